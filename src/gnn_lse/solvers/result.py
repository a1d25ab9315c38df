"""What a solve returns."""

from enum import StrEnum
from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.solvers import generators
from gnn_lse.solvers.generators import Units
from gnn_lse.solvers.kernels.flows import Flows, Voltages
from gnn_lse.solvers.kernels.layout import Output
from gnn_lse.solvers.wiring import branch_flows, solved_voltages


class Status(StrEnum):
    """How a scenario was solved, or why it was not."""

    CHORD = "chord"
    NEWTON = "newton"  # chord steps stalled, or a reactive limit was enforced
    CONTINUATION = "continuation"
    NO_SOLUTION = "no_solution"  # the path from the base case ends before it, as past voltage collapse
    PRECISION_LIMIT = "precision_limit"  # float64 rounding on this grid exceeds the tolerance
    INVALID_INPUT = "invalid_input"  # NaN, infinity, or a voltage set-point that is not positive
    LIMIT_CYCLE = "limit_cycle"  # under two-way limits, buses are held and released in turn without end


STATUS_CODE = {status: code for code, status in enumerate(Status)}
_LAST_CONVERGED = STATUS_CODE[Status.CONTINUATION]
_STATUS_NAMES = np.array([status.value for status in Status])


class Result:
    """Answers of `Solver.solve`, one row per scenario. Everything but the voltages is computed on first use.

    A scenario that did not converge is NaN throughout. In one that did, a bus with no supply has NaN voltage,
    and generators and branches that are off, open or unsupplied carry zero.
    """

    def __init__(
        self,
        grid: Grid,
        out: Output,
        codes: Array,
        units: Units,
        branches: tuple[Array, Array],
        island_load: Array | None,
        threads: int,
    ) -> None:
        """`branches` is the outages and the stamps; `island_load` is needed if a scenario is unsolved."""
        self.vm = out.vm  # (scenarios, buses), p.u.
        self.va = out.va  # degrees, in (-180, 180]
        self.mismatch = out.mismatch[:, 0]  # largest |dP| or |dQ| in p.u.; if unsolved, the last attempt's
        self.iterations = out.iterations[:, 0]  # linear solves, over all methods tried
        self.converged = codes <= _LAST_CONVERGED
        self.unserved_mw = out.unserved[:, 0]
        self._grid, self._codes, self._units, self._branches = grid, codes, units, branches
        self._island_load, self._threads = island_load, threads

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
        return self._per_generator(
            generators.active_output(self._grid, self._units, self._injection.p, self.vm)
        )

    @cached_property
    def qg(self) -> Array:
        """(scenarios, generators), MVAr."""
        units = self._units
        return self._per_generator(
            generators.reactive_output(self._grid, units.on, units.fixed_qg, self._reactive_supply)
        )

    @cached_property
    def p_violations(self) -> Array:
        """(scenarios, generators): True where a running generator is outside its P limits.

        With no solution, it marks a single slack's units if the schedule drives them far outside theirs.
        """
        found = self._running & generators.beyond(self.pg, self._grid.pmin, self._grid.pmax)
        if self._island_load is not None:
            unsolved = np.isin(
                self._codes, (STATUS_CODE[Status.NO_SOLUTION], STATUS_CODE[Status.LIMIT_CYCLE])
            )
            found |= unsolved[:, None] & generators.overdriven_slacks(
                self._grid, self._units, self._island_load
            )
        return found

    @cached_property
    def q_violations(self) -> Array:
        """(scenarios, generators): True where a generator, at a slack too, is outside its reactive limits."""
        return self._running & generators.beyond(self.qg, self._grid.qmin, self._grid.qmax)

    @cached_property
    def lost_generation_mw(self) -> Array:
        """(scenarios,): the scheduled output of the generators that are switched off or cut off."""
        lost = np.where(network_of(self._grid).gen_on & ~self._running, self._units.scheduled, 0).sum(axis=1)
        return np.where(self.converged, lost, np.nan)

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
        return solved_voltages(self.vm, self.va, self.converged, *self._branches)

    @cached_property
    def _injection(self) -> Flows:
        return self._computed("p", "q")

    @cached_property
    def _flows(self) -> Flows:
        return self._computed("pf", "qf", "pt", "qt")

    @cached_property
    def _reactive_supply(self) -> Array:
        units = self._units
        return generators.reactive_supply(self._grid, units.on, units.gen_qd, self._injection.q, self.vm)

    @cached_property
    def _running(self) -> Array:
        return self._units.on & ~np.isnan(self.vm[:, network_of(self._grid).gen_bus])

    def _computed(self, *tables: str) -> Flows:
        return branch_flows(self._grid, self._voltages, tables, self._threads)

    def _per_generator(self, output: Array) -> Array:
        output[~self._running] = 0
        output[~self.converged] = np.nan
        return output
