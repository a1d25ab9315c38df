"""Assembles MATPOWER tables from formats that list elements one by one."""

import warnings
from collections import defaultdict
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gnn_lse.errors import GridWarning, InputError, listed
from gnn_lse.grid.columns import NO_ANGLE_LIMITS, Bus, BusType
from gnn_lse.grid.offers import GEN_LIMITS, POLYNOMIAL, Offers, cost_table

NOT_MODELLED = "not modelled, and left out"
_TIE_REACTANCE = 1e-5  # p.u.; a tie carries no current, so its value does not touch the voltages
_MOST_NAMED = 6
_AS_BUS_SHUNTS = (
    "iron losses, unequal line shunts and open-ended branches became bus shunts: voltages are exact, "
    "but branch flows and losses leave them out, and outages do not remove them"
)


@dataclass
class Node:
    kv: float
    kind: int = BusType.PQ
    angle: float = 0.0  # degrees
    vmin: float = 0.9
    vmax: float = 1.1
    load: complex = 0j  # MVA
    shunt: complex = 0j  # G + jB, in MVA at 1 p.u.


@dataclass
class Source:
    bus: int
    power: complex  # MVA
    on: bool
    vg: float | None = None  # None: it holds its reactive power, not a voltage
    qmin: float = -np.inf
    qmax: float = np.inf
    pmin: float = -np.inf
    pmax: float = np.inf
    _: KW_ONLY
    costs: dict[str, list[float]] = field(default_factory=dict)  # rows of `gencost`, for "p" and "q"
    dispatch_limits: tuple[float | None, ...] = (None,) * 4  # GEN_LIMITS, where they differ from the above


@dataclass
class Link:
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


class CaseBuilder:
    def __init__(self, source: str, base_mva: float) -> None:
        self.source = source
        self.base_mva = base_mva
        self.generators: list[Source] = []
        self.branches: list[Link] = []
        self.dispatch_notes: list[str] = []
        self._buses: dict[int, Node] = {}
        self._highest = 0
        self._joined = DisjointSet()
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)  # ordered sets

    def add_bus(self, node: Node, number: int | None = None) -> int:
        """Without a number the bus is internal to an element, and follows the highest so far."""
        number = self._highest + 1 if number is None else number
        if number in self._buses:
            raise InputError(f"{self.source}: duplicate bus number {number}.")
        self._buses[number] = node
        self._highest = max(self._highest, number)
        return number

    def bus(self, number: int, element: str) -> Node:
        if number not in self._buses:
            raise InputError(f"{self.source}: {element}: unknown bus {number}.")
        return self._buses[number]

    def live(self, number: int, element: str) -> bool:
        return self.bus(number, element).kind != BusType.ISOLATED

    def join(self, first: int, second: int, element: str) -> None:
        """A closed switch of no impedance."""
        if self.live(first, element) & self.live(second, element):
            self._joined.add(first)
            self._joined.add(second)
            self._joined.merge(first, second)

    def note(self, consequence: str, element: str) -> None:
        """Record a departure from the file. Each kind becomes one warning that names its elements."""
        self._notes[consequence][element] = None

    def ppc(self) -> dict[str, Any]:
        home = self._merge_joined()
        branch = [self._branch_row(link, home) for link in self.branches]
        branch += [[kept, number, 0, _TIE_REACTANCE, 0, 0, 0, 0, 0, 0, 1] for number, kept in home.items()]
        bus = np.ones((len(self._buses), len(Bus)))
        columns = [Bus.ID, Bus.TYPE, Bus.VA, Bus.BASE_KV, Bus.VMIN, Bus.VMAX]
        for row, (number, node) in zip(bus, self._buses.items(), strict=True):
            row[columns] = number, node.kind, node.angle, node.kv, node.vmin, node.vmax
            row[Bus.PD : Bus.BS + 1] = node.load.real, node.load.imag, node.shunt.real, node.shunt.imag
        for consequence, elements in self._notes.items():
            named = listed(list(elements), _MOST_NAMED)
            warnings.warn(f"{self.source}: {consequence} ({named}).", GridWarning, stacklevel=2)
        gen = self._gen_rows(home)
        offers = self._offers(gen, ties=len(home))
        return {"baseMVA": self.base_mva, "bus": bus, "gen": gen, "branch": branch, "offers": offers}

    def _offers(self, gen: list[list[float]], ties: int) -> Offers:
        """Beside units with a cost, one without is free."""
        priced = {power for source in self.generators for power in source.costs}
        powers = "pq" if "q" in priced else "p" if priced else ""
        costs = [g.costs.get(power, [POLYNOMIAL, 0, 0, 1, 0]) for power in powers for g in self.generators]
        limits = [
            [
                row[column] if own is None else own
                for column, own in zip(GEN_LIMITS, g.dispatch_limits, strict=True)
            ]
            for row, g in zip(gen, self.generators, strict=True)
        ]
        angles = [link.angle_limits for link in self.branches] + [NO_ANGLE_LIMITS] * ties
        tables = np.reshape(limits, (-1, len(GEN_LIMITS))), np.reshape(angles, (-1, 2))
        return Offers(cost_table(costs), *tables, tuple(self.dispatch_notes))

    def _merge_joined(self) -> dict[int, int]:
        """Move what joined buses carry onto one of them; returns where each of the others went.

        The others stay in the grid, on an unloaded tie, so that every bus still has its voltage.
        """
        home = {}
        for group in self._joined.subsets():
            kept, *others = sorted(group, key=lambda number: (not self._buses[number].load, number))
            target = self._buses[kept]
            for number in others:
                node, home[number] = self._buses[number], kept
                if node.load:
                    moved = "loads on buses joined by closed switches are summed on one bus; set them there"
                    self.note(moved, f"bus {number} on {kept}")
                if node.kind > target.kind:
                    target.kind, target.angle = node.kind, node.angle
                target.load += node.load
                target.shunt += node.shunt
                node.kind, node.load, node.shunt = BusType.PQ, 0j, 0j
        return dict(sorted(home.items()))

    def _gen_rows(self, home: dict[int, int]) -> list[list[float]]:
        held = {home.get(g.bus, g.bus): g.vg for g in self.generators if g.on and g.vg is not None}
        rows = []
        for g in self.generators:
            at, p, q = home.get(g.bus, g.bus), g.power.real, g.power.imag
            # Beside a regulating generator, a fixed source agrees with its set-point and has no range.
            control = [q, q, held.get(at, 1.0)] if g.vg is None else [g.qmax, g.qmin, g.vg]
            rows.append([at, p, q, *control, self.base_mva, g.on, g.pmax, g.pmin])
        return rows

    def _branch_row(self, link: Link, home: dict[int, int]) -> list[float]:
        """The MATPOWER row. What that cannot hold is added to the shunts of its buses."""
        start, end = home.get(link.start, link.start), home.get(link.end, link.end)
        at_start, at_end = link.start not in link.open_at, link.end not in link.open_at
        z, y_start, y_end = link.z, link.y_start, link.y_end
        on = link.on and self.live(start, link.label) & self.live(end, link.label)
        charging = 2 * y_start.imag if y_start.imag == y_end.imag else 0.0
        if at_start and at_end and start != end:
            spare = (y_start - 0.5j * charging, y_end - 0.5j * charging) if on else (0j, 0j)
        elif at_start and at_end:  # bypassed by a closed switch
            ratio = link.tap * np.exp(1j * np.deg2rad(link.shift))
            circulating = abs(1 / ratio - 1) ** 2 / z if ratio != 1 else 0
            spare, on = (y_start, y_end + circulating) if on else (0j, 0j), False
        else:  # the open end's shunt is seen through the series impedance
            seen = y_start + y_end / (1 + z * y_end), y_end + y_start / (1 + z * y_start)
            spare, on = (seen[0] * (link.on and at_start), seen[1] * (link.on and at_end)), False
        if any(spare):
            self.bus(start, link.label).shunt += spare[0] / link.tap**2 * self.base_mva
            self.bus(end, link.label).shunt += spare[1] * self.base_mva
            self.note(_AS_BUS_SHUNTS, link.label)
        tap = 0.0 if link.tap == 1 else link.tap
        return [start, end, z.real, z.imag, charging, link.rating, 0, 0, tap, link.shift, on]


def star_impedances(z12: complex, z23: complex, z31: complex) -> list[complex]:
    """Each winding's share of a three-winding transformer's pairwise impedances."""
    half = (z12 + z23 + z31) / 2
    return [half - z23, half - z31, half - z12]
