"""The optimiser's answers as a record, with their power flows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.answers import INVALID_INPUT, OPTIMAL, STATUSES, OptimiserAnswers
from gnn_lse.opf.interior_point.causes import InfeasibilityCauses
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.opf.record import DispatchRecord, RatedSolution, with_flexible_loads
from gnn_lse.powerflow.kernels.layout import KernelOutput
from gnn_lse.powerflow.results.generators import fixed_schedule
from gnn_lse.powerflow.status import STATUS_CODE, Status

_FLOW_CODES = np.full(len(STATUSES), STATUS_CODE[Status.NO_SOLUTION], np.int8)
_FLOW_CODES[[OPTIMAL, INVALID_INPUT]] = STATUS_CODE[Status.NEWTON], STATUS_CODE[Status.INVALID_INPUT]


class _OptimalSolution(RatedSolution):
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


@dataclass(eq=False)
class OPFRecord(DispatchRecord):
    """`feasible` is optimal here, and the solution's loads are those that are served."""

    case: Grid
    answers: OptimiserAnswers
    security: Any = None  # the `SecurityFindings` of a secure dispatch

    def as_power_flows(self) -> Scenarios:
        """Return the scenarios whose power flows on the case are these optima, as in `scenarios.csv`."""
        solution = self.solution
        return replace(
            solution.scenarios,
            pg=solution.pg,
            vg=self.vg,
            qg=solution.qg,
            vm_start=np.nan_to_num(solution.vm),
            va_start=np.nan_to_num(solution.va),
            pmin=None,
            cost_scale=None,
        )

    @cached_property
    def shed_mw(self) -> Array:
        if self.answers.shed.shape[1]:
            return self.answers.shed
        return np.where(self.feasible[:, None], np.zeros(len(self.case.pd)), np.nan)

    @cached_property
    def causes(self) -> InfeasibilityCauses:
        return InfeasibilityCauses.concatenate(self.answers.causes)


def build_opf_record(
    case: Grid, problem: OPFProblem, scenarios: Scenarios, answers: OptimiserAnswers, threads: int
) -> OPFRecord:
    """Turn the optimiser's `answers` to `scenarios` into a record. `case` is the user's own grid."""
    found = answers.kernel_output
    # The caller may reuse its arrays before a field is read. The solution can work its loads out again.
    given = {name: getattr(scenarios, name) for name in ("pmin", "pmax", "cost_scale", "rating")}
    scenarios = replace(
        scenarios, **{name: table.copy() for name, table in given.items() if table is not None}
    )
    served: Array | float = 1.0
    if answers.shed.shape[1]:
        with np.errstate(all="ignore"):
            pd = problem.flexible.fixed(scenarios.pd, scenarios.qd)[0]
            served = np.where((pd > 0) & (found.vm > 0), 1 - answers.shed / pd, 1)
    if answers.shed.shape[1] or len(problem.flexible):
        scenarios = with_flexible_loads(problem, scenarios, answers.flexible, served)
    columns = (
        table[:, None] for table in (answers.unserved, found.mismatch, found.iterations, found.outcome)
    )
    out = KernelOutput(NO_TABLE, found.vm, found.va, *columns)
    units = fixed_schedule(problem.grid, scenarios, answers.pg, answers.qg)
    solution = _OptimalSolution(
        problem.grid, scenarios, out, _FLOW_CODES[answers.codes], units, threads=threads
    )
    return OPFRecord(
        problem,
        solution,
        found.violation,
        answers.codes == OPTIMAL,
        STATUSES[answers.codes],
        case,
        answers,
        flexible=answers.flexible,
    )
