"""The record in which dispatched scenarios travel, whoever found them, and what users see of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import extra_opf_data_of, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.results.result import Result
from gnn_lse.powerflow.results.solution import Solution


class RatedSolution(Solution):
    """Its loading is as dispatch limits it: of each scenario's ratings, and by current where those are."""

    @cached_property
    def loading(self) -> Array:
        if self._is_plain():
            return super().loading
        network = network_of(self.grid)
        by_current = extra_opf_data_of(self.grid).by_current
        flows = self.flows
        at_from, at_to = (
            np.hypot(p, q) / np.where(by_current & (self.vm[:, end] > 0), self.vm[:, end], 1)
            for p, q, end in ((flows.pf, flows.qf, network.from_bus), (flows.pt, flows.qt, network.to_bus))
        )
        rating = self.grid.rating if self.scenarios.rating is None else self.scenarios.rating
        return 100 * np.maximum(at_from, at_to) / np.where((rating > 0) & (rating < np.inf), rating, np.nan)

    def compute_together(self) -> None:
        if self._is_plain():
            super().compute_together()

    def _is_plain(self) -> bool:
        return self.scenarios.rating is None and not extra_opf_data_of(self.grid).by_current.any()


def with_flexible_loads(
    problem: OPFProblem, scenarios: Scenarios, outputs: Array | None, served: Array | float = 1.0
) -> Scenarios:
    """With the share `served` of the fixed loads, and the controllable ones at these outputs."""
    with np.errstate(all="ignore"):
        pd, qd = (load * served for load in problem.flexible.fixed(scenarios.pd, scenarios.qd))
    if outputs is not None:
        outputs = np.where(np.isnan(outputs), problem.flexible.scheduled, outputs)
        injected = problem.flexible.at_buses(outputs) * problem.network.base_mva
        pd, qd = pd - injected.real, qd - injected.imag
    return replace(scenarios, pd=pd, qd=qd)


@dataclass(eq=False)
class DispatchRecord:
    """A row per scenario. The arrays are not copies, so do not edit them."""

    problem: OPFProblem
    solution: Solution
    violation: Array  # the largest excess over any limit: p.u., or radians
    feasible: Array
    status: Array
    flexible: Array | None = field(default=None, kw_only=True)  # the outputs of `OPFProblem.flexible`

    def __len__(self) -> int:
        return len(self.feasible)

    @cached_property
    def vg(self) -> Array:
        """The voltage at each unit's bus in p.u.; 1 where that has no supply."""
        vm = self.solution.vm[:, self.problem.network.gen_bus]
        return np.where(np.isnan(vm) & self.solution.converged[:, None], 1.0, vm)

    @cached_property
    def cost(self) -> Array:
        """(scenarios,), per hour, of the units that run and the controllable loads."""
        solution = self.solution
        scale = self.solution.scenarios.cost_scale
        factor = solution.running if scale is None else np.where(solution.running, scale, 0)
        cost = self.problem.cost(solution.pg, solution.qg, factor)
        if self.flexible is None:
            return cost
        return cost + self.problem.flexible.cost(self.flexible, ~np.isnan(solution.vm))


def copied_field(name: str) -> Any:
    """A field of a `DispatchFields`, which users may edit."""
    return cached_property(lambda schedule: attrgetter(name)(record_of(schedule)).copy())


class DispatchFields:
    """The fields that all answers of dispatch have. Each is made on first use."""

    def __init__(self, record: DispatchRecord, labels: Any = None) -> None:
        """`labels` is a DataFrame's index."""
        self._record = record
        self._labels = labels

    status = copied_field("status")
    pg = copied_field("solution.pg")  # (scenarios, generators), MW
    qg = copied_field("solution.qg")  # MVAr
    vg = copied_field("vg")
    cost = copied_field("cost")
    violation = copied_field("violation")

    def __len__(self) -> int:
        return len(self._record)

    @cached_property
    def flow(self) -> Result:
        return Result(self._record.solution, self._labels)


def record_of(schedule: DispatchFields) -> Any:
    """Return the record behind an answer of `OPF` or `Dispatcher`. Its arrays are not copies."""
    return schedule._record
