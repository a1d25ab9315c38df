"""The forward pass of the dispatch and warm-start models, in float32.

`gnn_lse.inference.weights` states the equations and packs the weights. A *lane*, which is one element of a
SIMD vector, holds a channel here, and a *block* is one vector of channels. Widths are padded to whole
blocks, and tables to a multiple of `ROWS_AT_ONCE` rows.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.flows import new_aligned
from gnn_lse.simd import formulas
from gnn_lse.simd.formulas import formula_decorator
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import lane_sum, maximum
from gnn_lse.simd.rows import of_width
from gnn_lse.simd.views import flat, rows_view

CHANNEL_LANES = 8  # the narrowest default GNN has no more channels than this
load, store, _, _ = of_width(CHANNEL_LANES)
as_rows = rows_view(CHANNEL_LANES)
ROWS_AT_ONCE = 8  # in a matrix product, which keeps both of a core's multipliers busy


class MessagePassingWeights(NamedTuple):
    """A GNN's weights before its head, and its graph. A matrix is (output blocks, inputs, CHANNEL_LANES)."""

    bus_in: Array  # a matrix
    bus_embedding: Array  # (buses, channels)
    end_in: Array  # a matrix
    end_embedding: Array  # (ends, channels)
    near_in: Array  # a matrix for each round
    far_in: Array  # the same
    gathered_in: Array  # the same
    update_bias: Array  # (rounds, channels)
    summary: Array  # a matrix
    local: Array  # (targets, channels)
    near: Array  # (ends,) the bus at which each branch end lies
    far: Array  # (ends,) the bus at its branch's other end
    degree_scale: Array  # (buses,) 1 / sqrt(degree)
    target_bus: Array  # (targets,) the bus whose state gives each local output


class DenseHeadWeights(NamedTuple):
    """The three dense layers. Each matrix is (output blocks, inputs, CHANNEL_LANES)."""

    first: Array
    second: Array
    last: Array
    biases: Array  # (3, the widest layer's channels)


@inner
def _multiply(x: Array, matrix: Array, base: Array, floor: float, out: Array) -> None:
    """out = max(base + x @ matrix, floor), so a floor of 0 is a ReLU and one of -inf is none.

    `base` is one row for all, or a table of the shape of `out`, which it may be. The sums of eight rows,
    a to h, stay in registers.
    """
    out_rows = as_rows(out)
    base_rows = as_rows(base)
    blocks = len(matrix)
    base_stride = blocks if base.ndim == 2 else 0
    for block in range(blocks):
        weights = matrix[block]
        for first in range(0, len(out), ROWS_AT_ONCE):
            at = first * base_stride + block
            a = load(base_rows, at)
            b = load(base_rows, at + base_stride)
            c = load(base_rows, at + 2 * base_stride)
            d = load(base_rows, at + 3 * base_stride)
            e = load(base_rows, at + 4 * base_stride)
            f = load(base_rows, at + 5 * base_stride)
            g = load(base_rows, at + 6 * base_stride)
            h = load(base_rows, at + 7 * base_stride)
            x_rows = x[first : first + ROWS_AT_ONCE]
            for k in range(len(weights)):
                w = load(weights, k)
                a = a + w * x_rows[0, k]
                b = b + w * x_rows[1, k]
                c = c + w * x_rows[2, k]
                d = d + w * x_rows[3, k]
                e = e + w * x_rows[4, k]
                f = f + w * x_rows[5, k]
                g = g + w * x_rows[6, k]
                h = h + w * x_rows[7, k]
            _store_rows(out_rows, first * blocks + block, blocks, (a, b, c, d, e, f, g, h), floor)


@formula_decorator(CHANNEL_LANES)
def _store_rows(rows: Array, first: int, step: int, totals: Array, floor: float) -> None:
    for offset, total in enumerate(totals):
        rows[first + offset * step] = formulas.maximum(total, floor)


@inner
def _pass_messages(
    model: MessagePassingWeights, ends: Array, at_near: Array, at_far: Array, gathered: Array
) -> None:
    """gathered = each bus's sum of relu(at_near[near] + at_far[far] + ends), over sqrt(degree)."""
    near = model.near
    far = model.far
    degree_scale = model.degree_scale
    blocks = ends.shape[1] // CHANNEL_LANES
    near_rows = as_rows(at_near)
    far_rows = as_rows(at_far)
    end_rows = as_rows(ends)
    total = as_rows(gathered)
    for k in range(len(total)):
        store(total, k, 0.0)
    for block in range(blocks):
        for end in range(len(near)):
            i = near[end] * blocks + block
            k = far[end] * blocks + block
            message = maximum(
                load(near_rows, i) + load(far_rows, k) + load(end_rows, end * blocks + block), 0.0
            )
            store(total, i, load(total, i) + message * degree_scale[near[end]])


@inner
def _add_bias(table: Array, bias: Array) -> None:
    rows = as_rows(table)
    bias_rows = as_rows(bias)
    for block in range(len(bias_rows)):
        for k in range(block, len(rows), len(bias_rows)):
            store(rows, k, load(rows, k) + load(bias_rows, block))


@inner
def _local_outputs(model: MessagePassingWeights, h: Array, local: Array) -> None:
    states = as_rows(h)
    weights = as_rows(model.local)
    target_bus = model.target_bus
    blocks = h.shape[1] // CHANNEL_LANES
    for target in range(len(target_bus)):
        i = target_bus[target] * blocks
        k = target * blocks
        product = load(states, i) * load(weights, k)
        for block in range(1, blocks if blocks > 1 else 0):
            product += load(states, i + block) * load(weights, k + block)
        local[target] = lane_sum(product)


@kernel
def run_message_passing(
    model: MessagePassingWeights, features: Array, n_bus: int, summaries: Array, local: Array
) -> None:
    """Run a GNN up to its head, one scenario at a time.

    Args:
        model: The packed weights.
        features: A row for each scenario: (features, padded buses) and then (features, padded ends), flat.
        n_bus: The number of buses, without padding.
        summaries: Receives (scenarios, buses x summary channels). Its one further column is left alone.
        local: Receives (scenarios, targets), the local outputs.
    """
    padded_buses = len(model.bus_embedding)
    padded_ends = len(model.end_embedding)
    channels = model.local.shape[1]
    tables = new_aligned((4, padded_buses, channels), np.float32)
    ends = new_aligned((1, padded_ends, channels), np.float32)[0]
    h = tables[0]
    at_near = tables[1]
    at_far = tables[2]
    gathered = tables[3]
    summary = new_aligned((1, padded_buses, len(model.summary) * CHANNEL_LANES), np.float32)[0]
    zero = np.zeros(max(channels, summary.shape[1]), np.float32)
    summary_channels = (summaries.shape[1] - 1) // n_bus
    n_bus_feature = model.bus_in.shape[1]
    n_end_feature = model.end_in.shape[1]

    for row in range(len(features)):
        values = flat(features[row])
        bus_features = values[: n_bus_feature * padded_buses]
        end_features = values[
            n_bus_feature * padded_buses : n_bus_feature * padded_buses + n_end_feature * padded_ends
        ]
        _multiply(
            bus_features.reshape(n_bus_feature, padded_buses).T, model.bus_in, model.bus_embedding, 0.0, h
        )
        _multiply(
            end_features.reshape(n_end_feature, padded_ends).T,
            model.end_in,
            model.end_embedding,
            -np.inf,
            ends,
        )

        for k in range(len(model.gathered_in)):
            _multiply(h, model.near_in[k], zero, -np.inf, at_near)
            _multiply(h, model.far_in[k], zero, -np.inf, at_far)
            _pass_messages(model, ends, at_near, at_far, gathered)
            _multiply(gathered, model.gathered_in[k], h, -np.inf, h)
            _add_bias(h, model.update_bias[k])

        _multiply(h, model.summary, zero, -np.inf, summary)
        for channel in range(summary_channels):
            channel_out = summaries[row, channel:]
            for bus in range(n_bus):
                channel_out[np.uint64(bus * summary_channels)] = summary[bus, channel]
        _local_outputs(model, h, local[row])


@kernel
def run_head(model: DenseHeadWeights, x: Array, out: Array) -> None:
    """out = last(z + relu(second(z))), where z = relu(first(x)).

    `x` is (rows, inputs) and `out` is (rows, padded outputs), with a multiple of `ROWS_AT_ONCE` rows.
    """
    tables = new_aligned((2, len(x), len(model.first) * CHANNEL_LANES), np.float32)
    z = tables[0]
    residual = tables[1]
    _multiply(x, model.first, model.biases[0], 0.0, z)
    _multiply(z, model.second, model.biases[1], 0.0, residual)
    total = as_rows(z)
    added = as_rows(residual)
    for k in range(len(total)):
        store(total, k, load(total, k) + load(added, k))
    _multiply(z, model.last, model.biases[2], -np.inf, out)
