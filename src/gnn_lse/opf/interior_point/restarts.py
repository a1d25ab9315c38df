"""Starts from the optimum of a neighbouring problem, for scenarios that a cold start does not solve."""

from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.answers import OptimiserAnswers, new_answers
from gnn_lse.opf.interior_point.dear_outputs import run_without_dear_outputs
from gnn_lse.opf.interior_point.kernels.records import CONVERGED, InteriorPointBatch
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.interior_point.settings import NEIGHBOUR_PASS
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.optimum import KKTPoint

# Factors on the case's load. There is one for each lane, so together they cost one solve.
_LEVELS = np.array([0.5, 0.75, 1.0, 1.25, 1.6, 2.0, 2.6, 3.4])


def loaded_optimum(program: InteriorPointProgram) -> Array | None:
    """Return the state of `program` at the heaviest of a few load levels that has an optimum, if one has.

    A start there is a continuation in the load, in one step. It finds dispatches at light load, where the
    problem is far from convex. Shorter steps find fewer, since they follow a local optimum to its end.
    """
    problem = program.problem
    case = data_of(problem, Scenarios.of(problem.grid))
    data = replace(case, pd=case.pd * _LEVELS[:, None], qd=case.qd * _LEVELS[:, None])
    found = new_answers(problem.network, len(data), False, len(program.outputs.flexible.curve)).kernel_output
    found = found._replace(state=np.empty((len(data), program.n_state)))
    run_without_dear_outputs(program, program.build_batch(data, np.arange(len(data))), NEIGHBOUR_PASS, found)
    solved = found.state[found.outcome == CONVERGED]
    return read_only(solved[-1:].copy()) if len(solved) else None


def start_at_answers(
    program: InteriorPointProgram, batch: InteriorPointBatch, answers: OptimiserAnswers, rows: Array
) -> InteriorPointBatch:
    """Return the `batch` of `program` with the optima in these `rows` of `answers` as its start."""
    found = answers.kernel_output
    point = KKTPoint(
        pg=answers.pg[rows],
        vm=np.nan_to_num(found.vm[rows], nan=1.0),
        va=np.rad2deg(program.unwrapped(np.nan_to_num(found.va[rows]))),
        qg=answers.qg[rows],
        shed=answers.shed[rows],
        price=np.nan_to_num(found.price[rows]),
        price_q=np.nan_to_num(found.price_q[rows]),
        limit_price=np.zeros((len(rows), 4 * program.problem.network.n_branch)),
        flexible=program.outputs.flexible.summed(found.flexible[rows]),
    )
    return program.with_start_at(batch, point)
