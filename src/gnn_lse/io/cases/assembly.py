"""From lists of elements to MATPOWER's three tables and the devices beside them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import NO_ANGLE_LIMITS, Branch, Bus, BusType, Gen
from gnn_lse.grid.devices import Couplers, Devices
from gnn_lse.grid.grid import Tables
from gnn_lse.io.cases.elements import LEAST_IMPEDANCE, BranchElement, BusElement, GeneratorElement

_TIE_REACTANCE = 1e-5  # p.u.; a tie carries no current, so its value does not touch the voltages


class CaseAssembly:
    """What joined buses carry moves onto one of them. The others stay, each on an unloaded tie."""

    def __init__(
        self, base_mva: float, buses: dict[int, BusElement], joins: Iterable[tuple[int, int]]
    ) -> None:
        self._base_mva = base_mva
        self.buses = dict(buses)
        self._given = buses
        self._joins = list(joins)
        joined = DisjointSet()
        home = {}
        for first, second in self._joins:
            joined.add(first)
            joined.add(second)
            joined.merge(first, second)
        for group in joined.subsets():
            kept, *others = sorted(group, key=lambda number: (not buses[number].load, number))
            target = self.buses[kept] = copy(buses[kept])
            for number in others:
                node = self.buses[number] = copy(buses[number])
                home[number] = kept
                if node.kind > target.kind:
                    target.kind = node.kind
                    target.angle = node.angle
                for part in ("load", "shunt", "current_load", "impedance_load"):
                    setattr(target, part, getattr(target, part) + getattr(node, part))
                    setattr(node, part, 0j)
                node.kind = BusType.PQ
        self.home = dict(sorted(home.items()))  # where each of the others went

    def at(self, number: int) -> int:
        return self.home.get(number, number)

    def first_reading(
        self, generators: Sequence[GeneratorElement], branches: Sequence[BranchElement]
    ) -> Tables:
        """End shunts are bus shunts here. Stored runs hold a digest of these tables, so they never change."""
        bus = self._bus_table()
        row_of = self._rows()
        rows = []
        for link in branches:
            row, shunts, energised = self._branch_row(link, link.z)
            rows.append(row)
            if energised and any(shunts):
                added = shunts[0] / link.tap**2 * self._base_mva, shunts[1] * self._base_mva
                for end, shunt in zip((link.start, link.end), added, strict=True):
                    bus[row_of[self.at(end)], [Bus.GS, Bus.BS]] += shunt.real, shunt.imag
        branch = _table(rows + [self._tie_row(number) for number in self.home], len(Branch))
        branch[:, [Branch.RATE_B, Branch.RATE_C]] = 0
        return Tables(bus, self._gen_table(generators), branch)

    def tables(
        self, generators: Sequence[GeneratorElement], branches: Sequence[BranchElement | int]
    ) -> tuple[Array, Array, Array, Devices]:
        """A number among the branches stands for that bus's tie."""
        devices = Devices.none(len(self.buses), len(generators), len(branches))
        rows = []
        for k, link in enumerate(branches):
            if isinstance(link, int):
                rows.append(self._tie_row(link))
                continue
            z = link.z * link.correction
            row, devices.end_shunts[k], energised = self._branch_row(
                link, 1j * link.least if abs(z) < link.least else z
            )
            devices.hanging[k] = energised and not row[Branch.STATUS]
            rows.append(row)
        for k, node in enumerate(self.buses.values()):
            if node.current_load or node.impedance_load:
                parts = np.array([node.load, node.current_load, node.impedance_load], complex)
                for shares, (whole, *dependent) in zip(
                    devices.load_shares, (parts.real, parts.imag), strict=True
                ):
                    shares[:, k] = np.divide(dependent, whole) if whole else 0
        row_of = self._rows()
        for k, unit in enumerate(generators):
            if unit.regulated_bus is not None:
                devices.regulated_bus[k] = row_of.get(self.at(unit.regulated_bus), -1)
            devices.reactive_share[k] = unit.reactive_share
            devices.converter[k] = unit.converter
            devices.passive[k] = unit.vg is None
        return self._bus_table(), self._gen_table(generators), _table(rows, len(Branch)), devices

    def couplers(
        self, generators: Sequence[GeneratorElement], branches: Sequence[BranchElement | int]
    ) -> Couplers | None:
        """A bus's tie stands for the first switch on its shortest way to the bus that has its elements."""
        if not self.home:
            return None
        at_bus = defaultdict(list)
        towards = {}
        for k, (first, second) in enumerate(self._joins):
            at_bus[first].append((k, second))
            at_bus[second].append((k, first))
        for number in (reached := list(dict.fromkeys(self.home.values()))):
            for k, other in at_bus[number]:
                if other in self.home and other not in towards:
                    towards[other] = k, number
                    reached.append(other)
        ties = {row: tie for row, tie in enumerate(branches) if isinstance(tie, int)}
        used = {k for k, _ in towards.values()}
        row_of = self._rows()
        ends = [(towards[tie][1], tie) for tie in ties.values()]
        switched = list(branches)
        for row, (start, end) in zip(ties, ends, strict=True):
            switched[row] = BranchElement("switch", start, end, 1j * LEAST_IMPEDANCE)
        ends += [join for k, join in enumerate(self._joins) if k not in used]
        return Couplers(
            np.array(list(ties)),
            np.array([[row_of[number] for number in pair] for pair in ends]),
            np.array([row_of[self.at(number)] for number in self.buses]),
            CaseAssembly(self._base_mva, self._given, ()).tables(generators, switched),
        )

    def _rows(self) -> dict[int, int]:
        return {number: row for row, number in enumerate(self.buses)}

    def _bus_table(self) -> Array:
        bus = np.ones((len(self.buses), len(Bus)))
        columns = [Bus.ID, Bus.TYPE, Bus.VA, Bus.BASE_KV, Bus.VMIN, Bus.VMAX]
        for row, (number, node) in zip(bus, self.buses.items(), strict=True):
            row[columns] = number, node.kind, node.angle, node.kv, node.vmin, node.vmax
            row[Bus.PD : Bus.BS + 1] = node.load.real, node.load.imag, node.shunt.real, node.shunt.imag
        return bus

    def _gen_table(self, generators: Sequence[GeneratorElement]) -> Array:
        held = {self.at(g.bus): g.vg for g in generators if g.on and g.vg is not None}
        rows = []
        for g in generators:
            at = self.at(g.bus)
            p = g.power.real
            q = g.power.imag
            # Beside a regulating generator, a fixed source agrees with its set-point and has no range.
            control = [q, q, held.get(at, 1.0)] if g.vg is None else [g.qmax, g.qmin, g.vg]
            rows.append([at, p, q, *control, self._base_mva, g.on, g.pmax, g.pmin])
        return _table(rows, len(Gen))

    def _tie_row(self, number: int) -> list[float]:
        return [self.home[number], number, 0, _TIE_REACTANCE, 0, 0, 0, 0, 0, 0, 1, *NO_ANGLE_LIMITS]

    def _branch_row(
        self, link: BranchElement, z: complex
    ) -> tuple[list[float], tuple[complex, complex], bool]:
        """The MATPOWER row, the end shunts that it cannot hold, and whether those are energised."""
        start = self.at(link.start)
        end = self.at(link.end)
        at_start = link.start not in link.open_at
        at_end = link.end not in link.open_at
        y_start = link.y_start
        y_end = link.y_end
        on = energised = link.on and BusType.ISOLATED not in (self.buses[start].kind, self.buses[end].kind)
        charging = 2 * y_start.imag if y_start.imag == y_end.imag else 0.0
        if at_start and at_end and start != end:
            shunts = y_start - 0.5j * charging, y_end - 0.5j * charging
        elif at_start and at_end:  # bypassed by a closed switch
            ratio = link.tap * np.exp(1j * np.deg2rad(link.shift))
            circulating = abs(1 / ratio - 1) ** 2 / z if ratio != 1 else 0
            shunts = (y_start, y_end + circulating)
            on = False
        else:  # the open end's shunt is seen through the series impedance
            seen = y_start + y_end / (1 + z * y_end), y_end + y_start / (1 + z * y_start)
            shunts = (seen[0] * at_start, seen[1] * at_end)
            on = False
            energised = link.on
        ratings = (link.rating, *link.emergency_ratings)
        tap = 0.0 if link.tap == 1 else link.tap
        return (
            [start, end, z.real, z.imag, charging, *ratings, tap, link.shift, on, *NO_ANGLE_LIMITS],
            shunts,
            energised,
        )


def _table(rows: list[list[float]], width: int) -> Array:
    return np.array(rows, np.float64).reshape(-1, width)
