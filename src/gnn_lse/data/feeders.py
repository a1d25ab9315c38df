"""Random radial feeders, so that training sees distribution grids of many shapes."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import require
from gnn_lse.grid.columns import Branch, Bus, BusType, Gen
from gnn_lse.grid.grid import Grid

_BASE_MVA = 10.0
_BASE_KV = 12.66
_BUSES = (10, 150)
_LATERAL_SHARE = 0.25  # of the buses, those that branch off an earlier bus instead of extending a line
_LOADED_SHARE = 0.8
_IMPEDANCE_ANGLE = (0.2, 1.3)  # radians, of a feeder's typical line: R/X from 5 down to 0.3
_VOLTAGE_DROP = (0.02, 0.15)  # p.u. at the worst bus, to first order
_SOURCE_VOLTAGE = (1.0, 1.05)  # p.u.


def random_feeders(count: int, seed: int = 0) -> list[Grid]:
    """Make radial feeders of 10 to 150 buses, each with one source and a load of 1 p.u.

    A feeder has its own typical R/X ratio and spread of line lengths. Its impedances are scaled so that the
    voltage drops by 2% to 15% at the worst bus, to first order.

    Args:
        count: How many to make. A larger count keeps the earlier ones.
        seed: The same seed gives the same feeders.

    Returns:
        Grids named `feeder0`, `feeder1` and so on, supplied at bus 1.

    Examples:
        >>> [grid.name for grid in random_feeders(2)]
        ['feeder0', 'feeder1']
    """
    require(isinstance(count, int) and count >= 0, "feeders", count, "a whole number, 0 or more")
    require(seed >= 0, "seed", seed, "0 or more")
    return [_feeder(np.random.default_rng([seed, number]), f"feeder{number}") for number in range(count)]


def _feeder(rng: np.random.Generator, name: str) -> Grid:
    """Line k joins bus k + 1 to its parent, which has a lower number."""
    lines = round(np.exp(rng.uniform(*np.log(_BUSES)))) - 1
    previous = np.arange(lines)
    parent = np.where(rng.random(lines) < _LATERAL_SHARE, rng.integers(previous + 1), previous)

    length = rng.lognormal(0, rng.uniform(0.3, 1.5), lines)
    angle = rng.normal(rng.uniform(*_IMPEDANCE_ANGLE), 0.25, lines).clip(0.05, 1.55)
    impedance = length * np.exp(1j * angle)

    loaded = rng.random(lines) < _LOADED_SHARE
    loaded[-1] = True
    load = loaded * rng.lognormal(0, 1, lines) * np.exp(1j * rng.uniform(0, 0.8, lines))
    load = np.append(0, load / abs(load.sum()))

    impedance *= rng.uniform(*_VOLTAGE_DROP) / _largest_drop(parent, impedance, load)
    return Grid(_case(parent, impedance, load, rng.uniform(*_SOURCE_VOLTAGE)), name)


def _largest_drop(parent: Array, impedance: Array, load: Array) -> float:
    """The largest sum of |z S| on a path from the source, without losses."""
    carried = load.copy()
    for line in reversed(range(len(parent))):
        carried[parent[line]] += carried[line + 1]
    drop = np.zeros(len(load))
    for line in range(len(parent)):
        drop[line + 1] = drop[parent[line]] + abs(impedance[line] * carried[line + 1])
    return float(drop.max())


def _case(parent: Array, impedance: Array, load: Array, source_voltage: float) -> dict[str, object]:
    bus = np.zeros((len(load), len(Bus)))
    bus[:, Bus.ID] = np.arange(1, len(load) + 1)
    bus[:, [Bus.TYPE, Bus.AREA, Bus.VM, Bus.ZONE]] = 1
    bus[:, [Bus.BASE_KV, Bus.VMAX, Bus.VMIN]] = _BASE_KV, 1.1, 0.9
    bus[0, Bus.TYPE] = BusType.SLACK
    bus[:, Bus.PD] = load.real * _BASE_MVA
    bus[:, Bus.QD] = load.imag * _BASE_MVA

    gen = np.zeros((1, len(Gen)))
    gen[0, [Gen.BUS, Gen.STATUS]] = 1
    gen[0, [Gen.VG, Gen.MBASE]] = source_voltage, _BASE_MVA
    gen[0, [Gen.PMAX, Gen.QMAX, Gen.QMIN]] = np.array([5, 5, -5]) * _BASE_MVA

    branch = np.zeros((len(parent), len(Branch)))
    branch[:, Branch.FROM] = parent + 1
    branch[:, Branch.TO] = bus[1:, Bus.ID]
    branch[:, Branch.R] = impedance.real
    branch[:, Branch.X] = impedance.imag
    branch[:, [Branch.STATUS, Branch.ANGMIN, Branch.ANGMAX]] = 1, -360, 360
    return {"baseMVA": _BASE_MVA, "bus": bus, "gen": gen, "branch": branch}
