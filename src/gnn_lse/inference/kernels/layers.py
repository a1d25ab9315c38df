"""The dispatch models in float32. `gnn_lse.models.layers` holds the same in torch.

Here a lane is a channel. Widths are padded to whole blocks of lanes, and rows to a multiple of `ROWS`.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.flows import new_aligned
from gnn_lse.simd import formulas
from gnn_lse.simd.formulas import formulas_of
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import lane_sum, maximum
from gnn_lse.simd.rows import of_width
from gnn_lse.simd.views import flat, rows_view

WIDTH = 8  # channels: the narrowest GNN has no more
load, store, _, _ = of_width(WIDTH)
as_rows = rows_view(WIDTH)
ROWS = 8  # multiplied at once, which keeps both of a core's multipliers busy


class Trunk(NamedTuple):
    """A matrix is (output blocks, inputs, WIDTH); a table is (rows, channels)."""

    bus_in: Array
    bus_embedding: Array
    end_in: Array
    end_embedding: Array
    near_in: Array  # (rounds, matrix)
    far_in: Array
    gathered_in: Array
    update_bias: Array  # (rounds, channels)
    summary: Array
    local: Array  # (targets, channels)
    near: Array  # (ends,) buses
    far: Array
    spread: Array  # (buses,) 1 / sqrt(degree)
    target_bus: Array


class Head(NamedTuple):
    first: Array
    second: Array
    last: Array
    biases: Array  # (3, the most channels)


@inner
def _multiply(x: Array, matrix: Array, base: Array, floor: float, out: Array) -> None:
    """out = max(base + x matrix, floor). `base` is a table as `out`, which it may be, or one row for all."""
    rows = as_rows(out)
    given = as_rows(base)
    blocks = len(matrix)
    down = blocks if base.ndim == 2 else 0
    for block in range(blocks):
        weights = matrix[block]
        for first in range(0, len(out), ROWS):
            at = first * down + block
            a = load(given, at)
            b = load(given, at + down)
            c = load(given, at + 2 * down)
            d = load(given, at + 3 * down)
            e, f = load(given, at + 4 * down), load(given, at + 5 * down)
            g = load(given, at + 6 * down)
            h = load(given, at + 7 * down)
            part = x[first : first + ROWS]
            for k in range(len(weights)):
                w = load(weights, k)
                a = a + w * part[0, k]
                b = b + w * part[1, k]
                c = c + w * part[2, k]
                d = d + w * part[3, k]
                e = e + w * part[4, k]
                f = f + w * part[5, k]
                g = g + w * part[6, k]
                h = h + w * part[7, k]
            _store_rows(rows, first * blocks + block, blocks, (a, b, c, d, e, f, g, h), floor)


@formulas_of(WIDTH)
def _store_rows(rows: Array, first: int, step: int, totals: Array, floor: float) -> None:
    for offset, total in enumerate(totals):
        rows[first + offset * step] = formulas.maximum(total, floor)


@inner
def _pass_messages(model: Trunk, ends: Array, at_near: Array, at_far: Array, gathered: Array) -> None:
    near = model.near
    far = model.far
    spread = model.spread
    blocks = ends.shape[1] // WIDTH
    own = as_rows(at_near)
    other = as_rows(at_far)
    line = as_rows(ends)
    total = as_rows(gathered)
    for k in range(len(total)):
        store(total, k, 0.0)
    for block in range(blocks):
        for end in range(len(near)):
            i = near[end] * blocks + block
            k = far[end] * blocks + block
            message = maximum(load(own, i) + load(other, k) + load(line, end * blocks + block), 0.0)
            store(total, i, load(total, i) + message * spread[near[end]])


@inner
def _add_bias(table: Array, bias: Array) -> None:
    rows = as_rows(table)
    given = as_rows(bias)
    for block in range(len(given)):
        for k in range(block, len(rows), len(given)):
            store(rows, k, load(rows, k) + load(given, block))


@inner
def _read_out(model: Trunk, h: Array, local: Array) -> None:
    states = as_rows(h)
    weights = as_rows(model.local)
    target_bus = model.target_bus
    blocks = h.shape[1] // WIDTH
    for target in range(len(target_bus)):
        i = target_bus[target] * blocks
        k = target * blocks
        product = load(states, i) * load(weights, k)
        for block in range(1, blocks if blocks > 1 else 0):
            product += load(states, i + block) * load(weights, k + block)
        local[target] = lane_sum(product)


@kernel
def trunk(model: Trunk, features: Array, n_bus: int, summaries: Array, local: Array) -> None:
    """From `features` to each bus's few summary channels, end to end, and to each target's local output."""
    m = len(model.bus_embedding)
    n = len(model.end_embedding)
    channels = model.local.shape[1]
    tables = new_aligned((4, m, channels), np.float32)
    ends = new_aligned((1, n, channels), np.float32)[0]
    h = tables[0]
    at_near = tables[1]
    at_far = tables[2]
    gathered = tables[3]
    summary = new_aligned((1, m, len(model.summary) * WIDTH), np.float32)[0]
    zero = np.zeros(max(channels, summary.shape[1]), np.float32)
    kept = (summaries.shape[1] - 1) // n_bus
    at_buses = model.bus_in.shape[1]
    at_ends = model.end_in.shape[1]
    for row in range(len(features)):
        values = flat(features[row])
        of_buses = values[: at_buses * m]
        of_ends = values[at_buses * m : at_buses * m + at_ends * n]
        _multiply(of_buses.reshape(at_buses, m).T, model.bus_in, model.bus_embedding, 0.0, h)
        _multiply(of_ends.reshape(at_ends, n).T, model.end_in, model.end_embedding, -np.inf, ends)
        for k in range(len(model.gathered_in)):
            _multiply(h, model.near_in[k], zero, -np.inf, at_near)
            _multiply(h, model.far_in[k], zero, -np.inf, at_far)
            _pass_messages(model, ends, at_near, at_far, gathered)
            _multiply(gathered, model.gathered_in[k], h, -np.inf, h)
            _add_bias(h, model.update_bias[k])
        _multiply(h, model.summary, zero, -np.inf, summary)
        for channel in range(kept):
            line = summaries[row, channel:]
            for bus in range(n_bus):
                line[np.uint64(bus * kept)] = summary[bus, channel]
        _read_out(model, h, local[row])


@kernel
def head(model: Head, x: Array, out: Array) -> None:
    """out = last(z + relu(second(z))), where z = relu(first(x))."""
    tables = new_aligned((2, len(x), len(model.first) * WIDTH), np.float32)
    z = tables[0]
    inner_z = tables[1]
    _multiply(x, model.first, model.biases[0], 0.0, z)
    _multiply(z, model.second, model.biases[1], 0.0, inner_z)
    total = as_rows(z)
    added = as_rows(inner_z)
    for k in range(len(total)):
        store(total, k, load(total, k) + load(added, k))
    _multiply(z, model.last, model.biases[2], -np.inf, out)
