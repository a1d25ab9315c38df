"""What is tried when chord steps stall: damped Newton, and then continuation.

Continuation moves the injections in strides, from those of a solved case to the scenario's, and solves at
each stride. If that path ends early, the scenario is taken to have no solution.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.layout import CONTINUATION, DAMPED, ChordReference, KernelInputs, KernelOutput
from gnn_lse.powerflow.setup.compiled import CompiledGrid
from gnn_lse.powerflow.status import STATUS_CODE, Status

# The Newton kernel's mode, its most iterations in one solve, and the status of a scenario that it solves.
_FALLBACKS = ((DAMPED, 25, Status.NEWTON), (CONTINUATION, 10, Status.CONTINUATION))

# On a large grid, these rules of the Newton kernel save factorisations and give up sooner.
_LARGE_GRID_RULES = {"reuse": True, "rough_tol": 0.1}
# Switching at reactive limits counts as a cycle once it has changed the pivots' signs this often. Newton's
# method may pass one change, because that is how limits reach a second branch of solutions.
_MAX_SIGN_CHANGES = {DAMPED: 2.0, CONTINUATION: 1.0}
_DEAD_END = 0.15

_STATUS_OF_FAILURE = {
    layout.FAILED: Status.NO_SOLUTION,
    layout.INVALID: Status.INVALID_INPUT,
    layout.AT_PRECISION_LIMIT: Status.PRECISION_LIMIT,
    layout.CYCLING: Status.LIMIT_CYCLE,
}


def fall_back(
    compiled: CompiledGrid,
    inputs: KernelInputs,
    conditions: ConditionTables | None,
    rows: Array,
    origin: ChordReference,
    out: KernelOutput,
    codes: Array,
    tol: float,
    continuation: bool = True,
    dead_end: float = _DEAD_END,
) -> None:
    """Solve some scenarios by damped Newton, and by continuation where that fails.

    Args:
        compiled: The grid, laid out for the kernels.
        inputs: The loads, set-points and outages of all the chunk's scenarios.
        conditions: Their shared slack, two-way limits and devices, if they have any.
        rows: Which of the scenarios to solve.
        origin: Both methods begin at its `start`, which must itself be a high-voltage solution.
        out: Receives the voltages and outcomes of those rows.
        codes: (scenarios,). Receives their status codes, which also say why a row stays unsolved.
        tol: The largest power mismatch allowed, in p.u.
        continuation: Whether to go on to continuation.
        dead_end: On a large grid, the path ends at a refused stride of under this share of what remains.
    """
    pending = rows[out.outcome[rows, 0] != layout.INVALID]
    adapted = None if conditions is None else (conditions, origin.side)
    for mode, iterations, status in _FALLBACKS if continuation else _FALLBACKS[:1]:
        if not len(pending):
            break
        rules = _LARGE_GRID_RULES | {"turns": _MAX_SIGN_CHANGES[mode], "dead_end": dead_end}
        compiled.newton(
            inputs,
            pending,
            start=origin.start,
            out=out,
            tol=tol,
            iterations=iterations,
            mode=mode,
            adapted=adapted,
            reuse_rules=rules,
        )
        codes[pending] = np.maximum(codes[pending], STATUS_CODE[status])
        pending = pending[np.isin(out.outcome[pending, 0], (layout.FAILED, layout.CYCLING))]

    for outcome, status in _STATUS_OF_FAILURE.items():
        codes[rows[out.outcome[rows, 0] == outcome]] = STATUS_CODE[status]
