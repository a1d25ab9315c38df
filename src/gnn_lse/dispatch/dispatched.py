"""The record in which dispatched scenarios travel, whoever found them, and what users see of it."""

from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.problem.structure import Problem
from gnn_lse.solvers.results.result import Result
from gnn_lse.solvers.results.solution import Solution


@dataclass(eq=False)
class Dispatched:
    """A row per scenario. Nothing here is a copy, so edit none."""

    problem: Problem
    solution: Solution
    violation: Array  # the largest excess over any limit: p.u., or radians
    feasible: Array
    status: Array

    def __len__(self) -> int:
        return len(self.feasible)

    @cached_property
    def vg(self) -> Array:
        """The voltage at each unit's bus in p.u.; 1 where that has no supply."""
        vm = self.solution.vm[:, self.problem.network.gen_bus]
        return np.where(np.isnan(vm) & self.solution.converged[:, None], 1.0, vm)

    @cached_property
    def cost(self) -> Array:
        """(scenarios,), per hour, of the units that run."""
        solution, scale = self.solution, self.solution.scenarios.cost_scale
        factor = solution.running if scale is None else np.where(solution.running, scale, 0)
        return self.problem.cost(solution.pg, solution.qg, factor)


def copied(name: str) -> Any:
    """A field of a `Schedule`, which users may edit."""
    return cached_property(lambda schedule: attrgetter(name)(record_of(schedule)).copy())


class Schedule:
    """The fields that all answers of dispatch have. Each is made on first use."""

    def __init__(self, record: Dispatched, labels: Any = None) -> None:
        """`labels` is a DataFrame's index."""
        self._record, self._labels = record, labels

    status = copied("status")
    pg = copied("solution.pg")  # (scenarios, generators), MW
    qg = copied("solution.qg")  # MVAr
    vg = copied("vg")
    cost = copied("cost")
    violation = copied("violation")

    def __len__(self) -> int:
        return len(self._record)

    @cached_property
    def flow(self) -> Result:
        return Result(self._record.solution, self._labels)


def record_of(schedule: Schedule) -> Any:
    return schedule._record
