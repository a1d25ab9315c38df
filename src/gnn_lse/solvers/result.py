"""What a solve returns."""

from enum import StrEnum
from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers import generators
from gnn_lse.solvers.kernels.flows import Flows, Voltages
from gnn_lse.solvers.wiring import branch_flows, solved_voltages


class Status(StrEnum):
    """How a scenario was solved, or why it was not."""

    CHORD = "chord"
    NEWTON = "newton"  # chord steps stalled, or a reactive limit was enforced
    CONTINUATION = "continuation"
    NO_SOLUTION = "no_solution"  # the path from the base case ends before it, as past voltage collapse
    PRECISION_LIMIT = "precision_limit"  # float64 rounding on this grid exceeds the tolerance
    INVALID_INPUT = "invalid_input"  # NaN, infinity, or a voltage set-point that is not positive


STATUS_CODE = {status: code for code, status in enumerate(Status)}
_STATUS_NAMES = np.array([status.value for status in Status])


class Result:
    """Answers of `Solver.solve`, one row per scenario. Everything but the voltages is computed on first use.

    A scenario that did not converge is NaN throughout. In one that did, a bus with no supply has NaN voltage,
    and generators and branches that are off, open or unsupplied carry zero.
    """

    def __init__(
        self,
        grid: Grid,
        scenarios: Scenarios,
        *,
        vm: Array,
        va: Array,
        mismatch: Array,
        iterations: Array,
        codes: Array,
        unserved_mw: Array,
        load_at_generators: tuple[Array, Array],
        fixed_qg: Array,
        threads: int,
    ) -> None:
        self.vm = vm  # (scenarios, buses), p.u.
        self.va = va  # degrees, in (-180, 180]
        self.mismatch = mismatch  # largest |dP| or |dQ| in p.u.; of the last attempt where not converged
        self.iterations = iterations  # linear solves, over all methods tried
        self.converged = codes <= STATUS_CODE[Status.CONTINUATION]
        self.unserved_mw = unserved_mw
        self._grid, self._network, self._codes = grid, network_of(grid), codes
        # Copies: the caller may reuse its arrays before asking for flows.
        self._scheduled_pg, self._outages = scenarios.pg.copy(), scenarios.outages
        self._slack_pd, self._gen_qd = load_at_generators
        self._fixed_qg, self._threads = fixed_qg, threads

    def __len__(self) -> int:
        return len(self.vm)

    def __repr__(self) -> str:
        return f"Result({self._grid.name!r}: {self.converged.sum()} of {len(self)} scenarios converged)"

    @cached_property
    def status(self) -> Array:
        """A `Status` value for each scenario."""
        return _STATUS_NAMES[self._codes]

    @cached_property
    def pg(self) -> Array:
        """(scenarios, generators), MW."""
        supply = self._injection.p[:, self._network.slack] + self._slack_pd
        return self._per_generator(generators.active_output(self._grid, self._scheduled_pg, supply))

    @cached_property
    def qg(self) -> Array:
        """(scenarios, generators), MVAr."""
        return self._per_generator(
            generators.reactive_output(self._grid, self._fixed_qg, self._reactive_supply)
        )

    @cached_property
    def q_violations(self) -> Array:
        """(scenarios, generators): True where a generator, at a slack too, is outside its reactive limits."""
        kind = np.where(np.isnan(self.vm), BusType.ISOLATED, self._network.kind)
        return generators.beyond_limits(self._grid, self.qg, kind)

    @property
    def pf(self) -> Array:
        """(scenarios, branches), MW into each branch at its from end."""
        return self._flows.pf

    @property
    def qf(self) -> Array:
        """MVAr into each branch at its from end."""
        return self._flows.qf

    @property
    def pt(self) -> Array:
        """MW into each branch at its to end."""
        return self._flows.pt

    @property
    def qt(self) -> Array:
        """MVAr into each branch at its to end."""
        return self._flows.qt

    @cached_property
    def loading(self) -> Array:
        """(scenarios, branches): the larger end's MVA in percent of the rating; NaN if unrated."""
        return self._computed("loading").loading

    @cached_property
    def losses(self) -> Array:
        """(scenarios,), MW lost in all branches."""
        return self._computed("losses").losses[:, 0]

    @property
    def _voltages(self) -> Voltages:
        return solved_voltages(self.vm, self.va, self.converged, self._outages)

    @cached_property
    def _injection(self) -> Flows:
        return self._computed("p", "q")

    @cached_property
    def _flows(self) -> Flows:
        return self._computed("pf", "qf", "pt", "qt")

    @cached_property
    def _reactive_supply(self) -> Array:
        return self._injection.q[:, self._network.gen_bus] + self._gen_qd

    def _computed(self, *tables: str) -> Flows:
        return branch_flows(self._grid, self._voltages, tables, self._threads)

    def _per_generator(self, output: Array) -> Array:
        output[np.isnan(self.vm[:, self._network.gen_bus])] = 0
        output[~self.converged] = np.nan
        return output
