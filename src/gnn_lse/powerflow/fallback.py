"""When chord steps stall: damped Newton, then continuation."""

from functools import partial

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.conditions import Conditions
from gnn_lse.powerflow.kernels.layout import CONTINUATION, DAMPED, Inputs, Output, Reference
from gnn_lse.powerflow.setup.compiled import CompiledGrid
from gnn_lse.powerflow.status import STATUS_CODE, Status

_FALLBACKS = ((DAMPED, 25, Status.NEWTON), (CONTINUATION, 10, Status.CONTINUATION))
# On a large grid; see `Rules`. Newton's method may pass one turn: that is how limits reach a second branch.
_THRIFT = {"reuse": True, "rough_tol": 0.1}
_TURNS = {DAMPED: 2.0, CONTINUATION: 1.0}
_DEAD_END = 0.15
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
    dead_end: float = _DEAD_END,
) -> None:
    """Solve `rows` from the start of `origin`, which is itself a solution, on the high-voltage branch."""
    pending = rows[out.outcome[rows, 0] != layout.INVALID]
    adapted = None if conditions is None else (conditions, origin.side)
    newton = partial(compiled.newton, inputs, start=origin.start, out=out, tol=tol, adapted=adapted)
    for mode, iterations, status in _FALLBACKS if continuation else _FALLBACKS[:1]:
        if len(pending):
            thrift = _THRIFT | {"turns": _TURNS[mode], "dead_end": dead_end}
            newton(pending, iterations=iterations, mode=mode, thrift=thrift)
            codes[pending] = np.maximum(codes[pending], STATUS_CODE[status])
            pending = pending[np.isin(out.outcome[pending, 0], (layout.FAILED, layout.CYCLING))]
    for outcome, status in _UNSOLVED.items():
        codes[rows[out.outcome[rows, 0] == outcome]] = STATUS_CODE[status]
