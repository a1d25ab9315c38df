"""When chord steps stall: damped Newton, then continuation."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.solvers.kernels import layout
from gnn_lse.solvers.kernels.conditions import Conditions
from gnn_lse.solvers.kernels.layout import Inputs, Output, Reference
from gnn_lse.solvers.kernels.newton import CONTINUATION, DAMPED
from gnn_lse.solvers.setup.compiled import CompiledGrid
from gnn_lse.solvers.status import STATUS_CODE, Status

_FALLBACKS = ((DAMPED, 25, Status.NEWTON), (CONTINUATION, 10, Status.CONTINUATION))
_UNSOLVED = {
    layout.FAILED: Status.NO_SOLUTION,
    layout.INVALID: Status.INVALID_INPUT,
    layout.AT_PRECISION_LIMIT: Status.PRECISION_LIMIT,
    layout.CYCLING: Status.LIMIT_CYCLE,
}


def fall_back(
    compiled: CompiledGrid,
    inputs: Inputs,
    conditions: Conditions | None,
    rows: Array,
    origin: Reference,
    out: Output,
    codes: Array,
    tol: float,
    continuation: bool = True,
) -> None:
    """Solve `rows` from the start of `origin`, which is itself a solution, on the high-voltage branch."""
    pending = rows[out.outcome[rows, 0] != layout.INVALID]
    for mode, iterations, status in _FALLBACKS if continuation else _FALLBACKS[:1]:
        if len(pending):
            adapted = None if conditions is None else (conditions, origin.side)
            compiled.newton(
                inputs, pending, origin.start, out, tol=tol, iterations=iterations, mode=mode, adapted=adapted
            )
            codes[pending] = np.maximum(codes[pending], STATUS_CODE[status])
            pending = pending[np.isin(out.outcome[pending, 0], (layout.FAILED, layout.CYCLING))]
    for outcome, status in _UNSOLVED.items():
        codes[rows[out.outcome[rows, 0] == outcome]] = STATUS_CODE[status]
