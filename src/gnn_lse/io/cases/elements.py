"""Buses, sources and branches as the formats that list them one by one describe them."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from gnn_lse.grid.columns import NO_ANGLE_LIMITS, BusType

LEAST_IMPEDANCE = 1e-6  # p.u.; it stands in for none. Less would lose the mismatch in rounding.


@dataclass
class BusElement:
    """A bus, with its nominal voltage in kV and its voltage limits in p.u."""

    kv: float
    kind: int = BusType.PQ
    angle: float = 0.0  # degrees
    vmin: float = 0.9
    vmax: float = 1.1
    load: complex = 0j  # MVA at 1 p.u.
    shunt: complex = 0j  # G + jB, in MVA at 1 p.u.
    _: KW_ONLY
    name: str = ""
    area: str = ""
    zone: str = ""
    vm: float = 1.0  # as stored
    current_load: complex = 0j  # the part of `load` that goes with |V|
    impedance_load: complex = 0j  # and with |V|^2
    band_of: int | None = None  # the bus whose voltage limits it has in dispatch


@dataclass
class GeneratorElement:
    """A generator, or anything else that injects a given power at a bus."""

    bus: int
    power: complex  # MVA
    on: bool
    vg: float | None = None  # None: it holds its reactive power, not a voltage
    qmin: float = -np.inf
    qmax: float = np.inf
    pmin: float = -np.inf
    pmax: float = np.inf
    _: KW_ONLY
    name: str = ""
    machine: str = ""  # its ID in a PSS/E file
    costs: dict[str, list[float]] = field(default_factory=dict)  # rows of `gencost`, for "p" and "q"
    dispatch_limits: tuple[float | None, ...] = (None,) * 4  # GEN_LIMITS, where they differ from the above
    flow_limits: tuple[float, ...] = (np.nan,) * 4  # as in `Terms`
    regulated_bus: int | None = None
    reactive_share: float = 100.0  # among the plants that hold that bus
    converter: bool = False
    band: tuple[float, float] = (-np.inf, np.inf)  # these two as in `Terms`
    setpoint: float = np.nan


@dataclass
class BranchElement:
    """A pi section in p.u., behind an ideal transformer at its start."""

    label: str
    start: int
    end: int
    z: complex
    on: bool = True
    y_start: complex = 0j
    y_end: complex = 0j
    tap: float = 1.0
    shift: float = 0.0  # degrees
    rating: float = 0.0  # MVA
    angle_limits: tuple[float, float] = NO_ANGLE_LIMITS
    open_at: set[int] = field(default_factory=set)  # buses from which it is switched off
    _: KW_ONLY
    circuit: str = ""  # its ID in a PSS/E file
    emergency_ratings: tuple[float, float] = (0.0, 0.0)  # B and C
    correction: complex = 1  # a factor on z, from a table
    least: float = 0.0  # an impedance below this is none, and is raised to it
    max_loading: tuple[float, float] = (100.0, 100.0)  # these three as in `Terms`
    dispatch_rating: float | None = None  # None: its rating
    by_current: bool = False


def least_leg(legs: list[complex]) -> float:
    """`BranchElement.least` for a star, one of whose legs may be zero."""
    return min(LEAST_IMPEDANCE, 1e-3 * max(map(abs, legs)))


def star_impedances(z12: complex, z23: complex, z31: complex) -> list[complex]:
    """Each winding's share of a three-winding transformer's pairwise impedances."""
    half = (z12 + z23 + z31) / 2
    return [half - z23, half - z31, half - z12]
