"""Collects a case from a format that lists its elements one by one."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, format_list
from gnn_lse.grid.columns import NO_ANGLE_LIMITS, BusType
from gnn_lse.grid.devices import BusCouplers, FileIds, Switching
from gnn_lse.grid.grid import Tables
from gnn_lse.grid.offers import (
    GEN_LIMIT_COLUMNS,
    ZERO_COST_ROW,
    CostsAndLimits,
    DcLine,
    ExtraOPFData,
    FlexibleLoad,
    cost_table,
)
from gnn_lse.io.cases.assembly import CaseAssembly
from gnn_lse.io.cases.elements import BranchElement, BusElement, GeneratorElement

NOT_MODELLED = "not modelled, and left out"
_MOST_NAMED = 6


class CaseBuilder:
    """Readers call `keep_first_reading` before they add or change anything that stored runs never saw."""

    def __init__(self, source: str, base_mva: float) -> None:
        self.source = source
        self.base_mva = base_mva
        self.generators: list[GeneratorElement] = []
        self.branches: list[BranchElement] = []
        self.dispatch_notes: list[str] = []
        self.dc_lines: list[DcLine] = []
        self.flexible_loads: list[FlexibleLoad] = []  # each with its bus's number
        self.one_reference = False
        self.indexes: dict[str, dict[int, int]] = {}  # as in `FileIds`
        self.windings: list[tuple[int, ...]] = []
        self.first_reading: Tables | None = None
        self.buses: dict[int, BusElement] = {}
        self._highest = 0
        self._switches: list[BranchElement] = []
        self._notes: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)  # ordered sets

    def add_bus(self, node: BusElement, number: int | None = None) -> int:
        """Without a number the bus is internal to an element, and follows the highest so far."""
        number = self._highest + 1 if number is None else number
        if number in self.buses:
            raise InputError(f"{self.source}: duplicate bus number {number}.")
        self.buses[number] = node
        self._highest = max(self._highest, number)
        return number

    def bus(self, number: int, element: str) -> BusElement:
        if number not in self.buses:
            raise InputError(f"{self.source}: {element}: unknown bus {number}.")
        return self.buses[number]

    def live(self, number: int, element: str) -> bool:
        return self.bus(number, element).kind != BusType.ISOLATED

    def add_switch(self, switch: BranchElement) -> None:
        """A closed one. With no impedance it joins its buses."""
        if self.live(switch.start, switch.label) & self.live(switch.end, switch.label):
            self._switches.append(switch)

    def add_converters(self, label: str, *units: GeneratorElement) -> None:
        """The terminals of one device. One that has a set-point makes its bus hold a voltage."""
        on = BusType.ISOLATED not in [self.bus(unit.bus, label).kind for unit in units]
        for unit in units:
            unit.on = unit.on and on
            unit.converter = True
            node = self.buses[unit.bus]
            unit.dispatch_limits = (unit.power.real, unit.power.real, None, None)
            if unit.on and unit.vg is not None and node.kind == BusType.PQ:
                node.kind = BusType.PV
                for other in self.generators:
                    other.vg = None if other.bus == unit.bus and not other.converter else other.vg
            self.generators.append(unit)

    def mark_windings(self) -> list[BranchElement]:
        """The last three branches are one transformer."""
        self.windings.append(tuple(range(len(self.branches) - 3, len(self.branches))))
        return self.branches[-3:]

    def note(self, consequence: str, element: str, kind: str = "") -> None:
        """Record a departure from the file. Each consequence and kind is one warning, naming its elements."""
        self._notes[consequence, kind][element] = None

    def keep_first_reading(self) -> None:
        for link in self.branches:
            self.bus(link.start, link.label), self.bus(link.end, link.label)
        self.first_reading = self._assembly(self._switches).first_reading(self.generators, self.branches)

    def ppc(self) -> dict[str, Any]:
        assembly = self._assembly([switch for switch in self._switches if not switch.z])
        branches = [*self.branches, *self._switch_rows(assembly)]
        bus, gen, branch, devices = assembly.tables(self.generators, branches)
        for number, kept in assembly.home.items():
            if self.buses[number].load:
                moved = "loads on buses joined by closed switches are summed on one bus; set them there"
                self.note(moved, f"bus {number} on {kept}")
        for number, node in assembly.buses.items():
            dependent = node.current_load, node.impedance_load
            if any((z.real and not node.load.real) or (z.imag and not node.load.imag) for z in dependent):
                self.note("loads that sum to zero do not depend on voltage", f"bus {number}")
        for (consequence, _), elements in sorted(
            self._notes.items(), key=lambda note: note[0][0] != NOT_MODELLED
        ):
            named = format_list(list(elements), _MOST_NAMED)
            warnings.warn(f"{self.source}: {consequence} ({named}).", GridWarning, stacklevel=2)
        row_of = {number: row for row, number in enumerate(self.buses)}
        couplers = assembly.couplers(self.generators, branches)
        return {
            "baseMVA": self.base_mva,
            "bus": bus,
            "gen": gen,
            "branch": branch,
            "bus_name": [node.name for node in self.buses.values()],
            "bus_area": [node.area for node in self.buses.values()],
            "bus_zone": [node.zone for node in self.buses.values()],
            "gen_name": [unit.name for unit in self.generators],
            "offers": self._costs_and_limits(gen, branches),
            "terms": self._terms(branches, {number: row_of[assembly.at(number)] for number in row_of}),
            "switching": Switching(tuple(self.windings), couplers),
            "file_ids": self._file_ids(branches, couplers),
            "devices": devices,
            "first_reading": self.first_reading,
        }

    def _assembly(self, joining: list[BranchElement]) -> CaseAssembly:
        return CaseAssembly(self.base_mva, self.buses, ((switch.start, switch.end) for switch in joining))

    def _switch_rows(self, assembly: CaseAssembly) -> list[BranchElement | int]:
        """A row for each bus that closed switches join to another: its tie, or a switch with a reactance.

        So the rows are those of the first reading, where no switch has one. Any switch left over follows.
        """
        waiting = {k: switch for k, switch in enumerate(self._switches) if switch.z}
        if not waiting:
            return list(assembly.home)
        at_bus = defaultdict(list)
        for k, switch in waiting.items():
            for end in (switch.start, switch.end):
                at_bus[assembly.at(end)].append(k)
        numbers = self._assembly(self._switches).home
        rows: list[BranchElement | int] = []
        for number in numbers:
            if number in assembly.home:
                rows.append(number)
            else:
                rows.append(
                    waiting.pop(next((k for k in at_bus[number] if k in waiting), next(iter(waiting))))
                )
        return [*rows, *waiting.values()]

    def _file_ids(self, branches: list[BranchElement | int], couplers: BusCouplers | None) -> FileIds:
        circuits = ["" if isinstance(link, int) else link.circuit for link in branches]
        if couplers:  # a tie has the ID of the first switch between its buses
            numbers = np.array(list(self.buses))
            joining = [switch for switch in reversed(self._switches) if not switch.z]
            circuit_at = {frozenset((switch.start, switch.end)): switch.circuit for switch in joining}
            for row, ends in zip(couplers.rows, couplers.ends, strict=False):
                circuits[row] = circuit_at[frozenset(numbers[ends].tolist())]
        machines = [unit.machine for unit in self.generators]
        return FileIds(
            circuits=tuple(circuits) if any(circuits) else (),
            machines=tuple(machines) if any(machines) else (),
            indexes=self.indexes or None,
        )

    def _terms(self, branches: list[BranchElement | int], home: dict[int, int]) -> ExtraOPFData:
        links = [BranchElement("tie", 0, 0, 0j) if isinstance(link, int) else link for link in branches]
        limiting = [
            node if node.band_of is None else self.buses[node.band_of] for node in self.buses.values()
        ]
        return ExtraOPFData(
            np.reshape([link.max_loading for link in links], (-1, 2)),
            np.array(
                [link.rating if link.dispatch_rating is None else link.dispatch_rating for link in links]
            ),
            np.array([link.by_current for link in links], bool),
            np.reshape([(node.vmin, node.vmax) for node in limiting], (-1, 2)),
            np.reshape([unit.band for unit in self.generators], (-1, 2)),
            np.array([unit.setpoint for unit in self.generators]),
            tuple(self.dc_lines),
            tuple(load._replace(bus=home[load.bus]) for load in self.flexible_loads),
            self.one_reference,
            flow_limits=np.reshape([unit.flow_limits for unit in self.generators], (-1, 4)),
        )

    def _costs_and_limits(self, gen: Array, branches: list[BranchElement | int]) -> CostsAndLimits:
        """Beside units with a cost, one without is free."""
        priced = {power for source in self.generators for power in source.costs}
        powers = "pq" if "q" in priced else "p" if priced else ""
        costs = [g.costs.get(power, ZERO_COST_ROW) for power in powers for g in self.generators]
        limits = [
            [
                row[column] if own is None else own
                for column, own in zip(GEN_LIMIT_COLUMNS, g.dispatch_limits, strict=True)
            ]
            for row, g in zip(gen, self.generators, strict=True)
        ]
        angles = [NO_ANGLE_LIMITS if isinstance(link, int) else link.angle_limits for link in branches]
        tables = np.reshape(limits, (-1, len(GEN_LIMIT_COLUMNS))), np.reshape(angles, (-1, 2))
        return CostsAndLimits(cost_table(costs), *tables, tuple(self.dispatch_notes))
