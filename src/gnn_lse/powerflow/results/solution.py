"""The record in which solved scenarios travel, and what follows from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.kernels.flows import FlowTables, SolvedVoltages
from gnn_lse.powerflow.kernels.generators import GeneratorOutputs, GeneratorSchedule, SolvedBuses
from gnn_lse.powerflow.kernels.layout import KernelOutput
from gnn_lse.powerflow.results import generators
from gnn_lse.powerflow.results.flows import branch_flows, solved_voltages
from gnn_lse.powerflow.results.generators import load_factor
from gnn_lse.powerflow.status import STATUS_CODE, Status

LAST_CONVERGED = STATUS_CODE[Status.CONTINUATION]
_STATUS_NAMES = np.array([status.value for status in Status])


@dataclass(eq=False)
class Solution:
    """Its properties are those of `Result`, each computed on first use. Do not edit their arrays."""

    grid: Grid
    scenarios: Scenarios  # the caller's arrays, which may have changed since
    out: KernelOutput  # NaN where a scenario is unsolved or a bus has no supply
    codes: Array  # of `Status`
    units: GeneratorSchedule
    stamps: Array | None = None  # as `KernelInputs.stamps`, where the branches are not the case's
    island_load: Array | None = None  # (rows, islands), MW: to tell why a scenario is unsolved
    threads: int = 1
    p_limits: tuple[Array, Array] | None = None  # (rows, generators) PMIN and PMAX, if not the case's

    def __post_init__(self) -> None:
        self.vm, self.va = self.out.vm, self.out.va
        self.converged = self.codes <= LAST_CONVERGED

    def __len__(self) -> int:
        return len(self.codes)

    mismatch = property(lambda self: self.out.mismatch[:, 0])
    iterations = property(lambda self: self.out.iterations[:, 0])
    unserved_mw = property(lambda self: self.out.unserved[:, 0])

    @cached_property
    def status(self) -> Array:
        return _STATUS_NAMES[self.codes]

    @cached_property
    def pg(self) -> Array:
        return self._outputs.pg

    @cached_property
    def qg(self) -> Array:
        return self._outputs.qg

    @cached_property
    def running(self) -> Array:
        """(scenarios, generators): in service and supplied."""
        return generators.running_units(self.grid, self.units.on, self.vm)

    @cached_property
    def p_violations(self) -> Array:
        found = self._outputs.p_violations
        if self.island_load is None:
            return found
        unsolved = np.isin(self.codes, (STATUS_CODE[Status.NO_SOLUTION], STATUS_CODE[Status.LIMIT_CYCLE]))
        return found | unsolved[:, None] & generators.overloaded_slacks(
            self.grid, self.units, self.island_load
        )

    @cached_property
    def q_violations(self) -> Array:
        return self._outputs.q_violations

    def reactive_slope(self) -> Array:
        """(scenarios, generators): the derivative of each unit's Q by that of all which hold its bus."""
        return self._find_outputs(with_slope=True).slope

    @cached_property
    def lost_generation_mw(self) -> Array:
        is_lost = network_of(self.grid).gen_on & ~self.running
        lost = np.broadcast_to(self.units.scheduled, is_lost.shape).sum(axis=1, where=is_lost)
        return np.where(self.converged, lost, np.nan)

    @cached_property
    def flows(self) -> FlowTables:
        """With `pf`, `qf`, `pt` and `qt` only."""
        return self._computed("pf", "qf", "pt", "qt")

    @cached_property
    def loading(self) -> Array:
        return self._computed("loading").loading

    @cached_property
    def stated_loading(self) -> Array:
        """As `loading`, but of the scenarios' own ratings if they have any."""
        rating = self.scenarios.rating
        if rating is None:
            return self.loading
        pf, qf, pt, qt = self.flows[:4]
        return 100 * np.maximum(np.hypot(pf, qf), np.hypot(pt, qt)) / np.where(rating > 0, rating, np.nan)

    @cached_property
    def losses(self) -> Array:
        return self._computed("losses").losses[:, 0]

    @property
    def voltages(self) -> SolvedVoltages:
        stamps = NO_TABLE if self.stamps is None else self.stamps
        return solved_voltages(self.vm, self.va, self.converged, self.scenarios.outages, stamps)

    def loads(self) -> tuple[Array, Array]:
        """The caller's arrays, unless they have changed since: then what the solution's balance leaves."""
        network = network_of(self.grid)
        buses = np.arange(self.vm.shape[1])[None]
        tolerance = 1e-6 + 10 * self.grid.base_mva * self.out.mismatch
        loads = []
        for part, (given, output) in enumerate(((self.scenarios.pd, self.pg), (self.scenarios.qd, self.qg))):
            drawn = output @ network.gen_to_bus - (self._injection.p, self._injection.q)[part]
            found = np.where(np.isnan(self.vm), np.nan, drawn / load_factor(network, part, buses, self.vm))
            loads.append(found if (abs(found - given) > tolerance).any() else given)
        return loads[0], loads[1]

    def compute_together(self) -> None:
        """What a summary needs, in one pass over the branches."""
        if "_injection" not in vars(self):
            found = self._injection = self._computed("loading", "losses", "p", "q")
            self.loading = found.loading
            self.losses = found.losses[:, 0]

    @cached_property
    def _injection(self) -> FlowTables:
        return self._computed("p", "q")

    def _computed(self, *tables: str) -> FlowTables:
        return branch_flows(self.grid, self.voltages, tables, self.threads)

    @cached_property
    def _outputs(self) -> GeneratorOutputs:
        return self._find_outputs(with_slope=False)

    def _find_outputs(self, with_slope: bool) -> GeneratorOutputs:
        found = SolvedBuses(self.converged, self.running, self._injection.p, self._injection.q)
        return generators.find_outputs(self.grid, self.units, self.vm, found, self.p_limits, with_slope)


def build_solution(
    grid: Grid,
    scenarios: Scenarios,
    out: KernelOutput,
    codes: Array,
    schedule: GeneratorSchedule,
    stamps: Array | None,
    threads: int,
) -> Solution:
    """Build a `Solution`. If a scenario is unsolved, each island's load is kept, to tell why."""
    island_load = None
    if np.count_nonzero(codes > LAST_CONVERGED):
        network = network_of(grid)
        islands = range(len(network.first_slacks))
        with np.errstate(all="ignore"):
            island_load = np.stack([scenarios.pd.sum(axis=1, where=network.island == k) for k in islands], 1)
    return Solution(grid, scenarios, out, codes, schedule, stamps, island_load, threads)
