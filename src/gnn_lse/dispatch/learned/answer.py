"""What a dispatch returns."""

from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.problem.structure import Problem
from gnn_lse.solvers.results.result import Result

STATUSES = np.array(["learned", "repaired", "ipopt", "infeasible", "invalid_input"])
LEARNED, REPAIRED, IPOPT, INFEASIBLE, INVALID_INPUT = range(len(STATUSES))


class Dispatch:
    """Answers of `Dispatcher.solve`, one row per scenario. One that is not feasible is NaN throughout."""

    def __init__(self, problem: Problem, flow: Result, violation: Array, codes: Array) -> None:
        self.flow = flow
        self.violation = violation  # the largest excess over any limit: p.u., or radians
        self.feasible = codes <= IPOPT
        self._problem, self._codes = problem, codes

    def __len__(self) -> int:
        return len(self.feasible)

    def __repr__(self) -> str:
        return (
            f"Dispatch({self._problem.grid.name!r}: {self.feasible.sum()} of {len(self)} scenarios feasible)"
        )

    @cached_property
    def status(self) -> Array:
        return STATUSES[self._codes]

    @cached_property
    def pg(self) -> Array:
        """(scenarios, generators), MW."""
        return self.flow.pg.copy()

    @cached_property
    def qg(self) -> Array:
        """MVAr."""
        return self.flow.qg.copy()

    @cached_property
    def vg(self) -> Array:
        """The voltage at each unit's bus in p.u.; 1 where that has no supply."""
        vm = self.flow.vm[:, self._problem.network.gen_bus]
        return np.where(np.isnan(vm) & self.flow.converged[:, None], 1.0, vm)

    @cached_property
    def cost(self) -> Array:
        """(scenarios,), per hour, of the units that run."""
        running = ~np.isnan(self.flow.vm[:, self._problem.network.gen_bus])
        return self._problem.cost(self.flow.pg, self.flow.qg, running)


def cost_gap(cost: Array, optimum: Array) -> Array:
    """Percent above the optimum."""
    with np.errstate(all="ignore"):
        return np.where(cost == optimum, 0.0, 100 * (cost - optimum) / np.abs(optimum))
