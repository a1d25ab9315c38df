"""The optimiser's answers as a record, with their power flows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array
from gnn_lse.dispatch.dispatched import Dispatched
from gnn_lse.dispatch.exact.causes import Causes
from gnn_lse.dispatch.exact.engine import INVALID_INPUT, OPTIMAL, STATUSES, Answers
from gnn_lse.dispatch.problem.structure import Problem
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.kernels.layout import Output
from gnn_lse.solvers.results.generators import given_units
from gnn_lse.solvers.results.solution import Solution
from gnn_lse.solvers.status import STATUS_CODE, Status

_FLOW_CODES = np.full(len(STATUSES), STATUS_CODE[Status.NO_SOLUTION], np.int8)
_FLOW_CODES[[OPTIMAL, INVALID_INPUT]] = STATUS_CODE[Status.NEWTON], STATUS_CODE[Status.INVALID_INPUT]


class _OptimalSolution(Solution):
    """The outputs are the optimiser's, and they keep each scenario's own limits."""

    @cached_property
    def pg(self) -> Array:
        return self.units.pg

    @cached_property
    def qg(self) -> Array:
        return self.units.fixed_qg

    @cached_property
    def p_violations(self) -> Array:
        return np.zeros(self.pg.shape, bool)

    @cached_property
    def q_violations(self) -> Array:
        return np.zeros(self.pg.shape, bool)

    @cached_property
    def loading(self) -> Array:
        if (rating := self.scenarios.rating) is None:
            return super().loading
        larger = np.maximum(np.hypot(self.flows.pf, self.flows.qf), np.hypot(self.flows.pt, self.flows.qt))
        return 100 * larger / np.where((rating > 0) & (rating < np.inf), rating, np.nan)

    def compute_together(self) -> None:
        if self.scenarios.rating is None:
            super().compute_together()


@dataclass(eq=False)
class Optimised(Dispatched):
    """`feasible` is optimal here, and the solution's loads are those that are served."""

    case: Grid
    answers: Answers

    @cached_property
    def shed_mw(self) -> Array:
        if self.answers.shed.shape[1]:
            return self.answers.shed
        return np.where(self.feasible[:, None], np.zeros(len(self.case.pd)), np.nan)

    @cached_property
    def causes(self) -> Causes:
        return Causes.joined(self.answers.causes)


def optimised(
    case: Grid, problem: Problem, scenarios: Scenarios, answers: Answers, threads: int
) -> Optimised:
    found = answers.found
    # The caller may reuse its arrays before a field is read. The solution can work its loads out again.
    given = {name: getattr(scenarios, name) for name in ("pmin", "pmax", "cost_scale", "rating")}
    scenarios = replace(
        scenarios, **{name: table.copy() for name, table in given.items() if table is not None}
    )
    if answers.shed.shape[1]:
        with np.errstate(all="ignore"):
            served = np.where((scenarios.pd > 0) & (found.vm > 0), 1 - answers.shed / scenarios.pd, 1)
        scenarios = replace(scenarios, pd=scenarios.pd * served, qd=scenarios.qd * served)
    columns = (
        table[:, None] for table in (answers.unserved, found.mismatch, found.iterations, found.outcome)
    )
    out = Output(NO_TABLE, found.vm, found.va, *columns)
    units = given_units(problem.grid, scenarios, answers.pg, answers.qg)
    solution = _OptimalSolution(
        problem.grid, scenarios, out, _FLOW_CODES[answers.codes], units, threads=threads
    )
    return Optimised(
        problem, solution, found.violation, answers.codes == OPTIMAL, STATUSES[answers.codes], case, answers
    )
