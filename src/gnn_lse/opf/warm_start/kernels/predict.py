"""A model's start for each scenario of a batch.

For a limit with slack z and multiplier mu, a model predicts d = z - kappa mu. Unlike either, that runs on
through the point where the limit begins to bind. With an error estimate s of d, the start is the pair for
which

    z - kappa mu = d   and   z kappa mu = s^2 + kappa barrier

so a limit starts as far from its corner as the model is unsure. A bounded variable has one number for both
its bounds: its value, continued past each bound by kappa mu.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.inference.kernels.layers import (
    CHANNEL_LANES,
    ROWS_AT_ONCE,
    DenseHeadWeights,
    MessagePassingWeights,
    run_head,
    run_message_passing,
)
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    LOG_VM,
    PRICE_P,
    PRICE_Q,
    InteriorPointStart,
    InteriorPointTables,
)
from gnn_lse.opf.warm_start.kernels.features import FeatureConstants, features
from gnn_lse.powerflow.kernels.flows import new_aligned
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.tables import scenario_row

_AT_ONCE = 2 * ROWS_AT_ONCE


class StartDecoder(NamedTuple):
    """Targets are the supplied buses' angles and two prices, the bounded variables and the chosen limits."""

    centre: Array  # (targets,) float32
    scale: Array
    hint_gain: Array
    position: Array  # (supplied buses,) in the optimiser's order
    no_load_angle: Array  # the angle that a target is measured from
    angle_is_free: Array  # 0 at a slack, else 1
    band: Array  # (2, supplied buses) of log |V|
    far: Array  # (chosen limits,) a d that means "not near"
    kappa: Array  # as `InteriorPointStart.limit`: the lower bounds, the upper ones, the chosen limits
    variance: Array  # s^2 in a usual scenario
    barrier: float


@inner
def _place(decoder: StartDecoder, y: Array, low: Array, high: Array, state: Array, d: Array) -> None:
    """The state, and each limit's d. An endless one leaves it unwatched."""
    n = len(decoder.position)
    bounded = len(decoder.position) + len(low)
    price = y[n:]
    price_q = y[2 * n :]
    log_vm = y[3 * n :]
    outputs = y[4 * n :]
    limits = y[3 * n + bounded :]
    upper = d[bounded:]
    chosen = d[2 * bounded :]
    for k in range(n):
        bus = state[4 * decoder.position[k] :]
        least = decoder.band[0, k]
        most = decoder.band[1, k]
        bus[ANGLE], bus[LOG_VM] = (
            decoder.no_load_angle[k] + decoder.angle_is_free[k] * y[k],
            min(max(log_vm[k], least), most),
        )
        bus[PRICE_P], bus[PRICE_Q] = price[k], price_q[k]
        d[k], upper[k] = log_vm[k] - least, most - log_vm[k]
    supplied = state[4 * n :]
    lower = d[n:]
    upper = upper[n:]
    for k in range(len(low)):
        supplied[k], free = outputs[k], high[k] - low[k] > 1e-9
        lower[k], upper[k] = outputs[k] - low[k] if free else np.inf, high[k] - outputs[k] if free else np.inf
    for k in range(len(chosen)):
        chosen[k] = limits[k] if limits[k] < decoder.far[k] else np.inf


@inner
def _split(decoder: StartDecoder, variance_ratio: float, slack: Array, multiplier: Array) -> None:
    """`slack` holds d at first."""
    usual = np.float32(variance_ratio)
    barrier = np.float32(decoder.barrier)
    half = np.float32(0.5)
    four = np.float32(4)
    for k in range(len(slack)):
        d = slack[k]
        product = usual * decoder.variance[k] + decoder.kappa[k] * barrier
        larger = half * (np.sqrt(d * d + four * product) + abs(d))
        smaller = product / larger
        slack[k] = larger if d > 0 else smaller
        multiplier[k] = (smaller if d > 0 else larger) / decoder.kappa[k]


@inner
def _unscale(decoder: StartDecoder, y: Array, local: Array, hints: Array) -> None:
    for k in range(len(hints)):
        y[k] = decoder.centre[k] + decoder.scale[k] * (y[k] + local[k]) + decoder.hint_gain[k] * hints[k]


@kernel
def predict(
    feature_constants: FeatureConstants,
    graph: MessagePassingWeights | None,
    dense: DenseHeadWeights,
    decoder: StartDecoder,
    tables: InteriorPointTables,
    start: InteriorPointStart,
) -> None:
    """Fills `start`. The head's last output is the log of this scenario's error over the usual."""
    count = len(start.state)
    targets = len(decoder.centre)
    inputs = dense.first.shape[1]
    table = new_aligned((1, _AT_ONCE, len(feature_constants.centre)), np.float32)[0]
    out = new_aligned((1, _AT_ONCE, len(dense.last) * CHANNEL_LANES), np.float32)[0]
    x = table if graph is None else new_aligned((1, _AT_ONCE, inputs), np.float32)[0]
    hints = np.zeros((_AT_ONCE, targets), np.float32)
    local = np.zeros((_AT_ONCE, targets), np.float32)
    for first in range(0, count, _AT_ONCE):
        size = min(_AT_ONCE, count - first)
        features(feature_constants, tables, first, table[:size], hints)
        if graph is not None:
            run_message_passing(graph, table[:size], len(feature_constants.order), x, local)
            for k in range(size):
                x[k, -1] = table[k, -1]
        rows = -(-size // ROWS_AT_ONCE) * ROWS_AT_ONCE
        run_head(dense, x[:rows], out[:rows])
        for k in range(size):
            y = out[k]
            row = first + k
            _unscale(decoder, y, local[k], hints[k])
            low, high = tables.low[scenario_row(tables.low, row)], tables.high[scenario_row(tables.high, row)]
            _place(decoder, y, low, high, start.state[row], start.slack[row])
            _split(decoder, np.exp(2.0 * min(y[targets], 3.0)), start.slack[row], start.multiplier[row])
