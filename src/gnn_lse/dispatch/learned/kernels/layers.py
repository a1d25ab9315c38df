"""The dispatch models in float32. `gnn_lse.models.dispatch` holds the same in torch.

Here a lane is a channel. Widths are padded to whole blocks of lanes, and rows to a multiple of `ROWS`.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.learned.kernels.features import BUS_FEATURES, END_FEATURES
from gnn_lse.dispatch.learned.kernels.nearest import dot
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import maximum
from gnn_lse.simd.views import as_rows, flat
from gnn_lse.simd.wide import WIDTH, load, store
from gnn_lse.solvers.kernels.flows import new_aligned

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
    local: Array  # (controls, channels)
    near: Array  # (ends,) buses
    far: Array
    spread: Array  # (buses,) 1 / sqrt(degree)
    control_bus: Array


class Head(NamedTuple):
    first: Array
    second: Array
    last: Array
    biases: Array  # (3, the most channels)


@inner
def _multiply(x: Array, matrix: Array, out: Array) -> None:
    """out += x matrix."""
    rows, blocks = as_rows(out), len(matrix)
    for block in range(blocks):
        weights = matrix[block]
        for first in range(0, len(out), ROWS):
            at = first * blocks + block
            a, b = load(rows, at), load(rows, at + blocks)
            c, d = load(rows, at + 2 * blocks), load(rows, at + 3 * blocks)
            e, f = load(rows, at + 4 * blocks), load(rows, at + 5 * blocks)
            g, h = load(rows, at + 6 * blocks), load(rows, at + 7 * blocks)
            part = x[first : first + ROWS]
            for k in range(len(weights)):
                w = load(weights, k)
                a, b, c, d = a + w * part[0, k], b + w * part[1, k], c + w * part[2, k], d + w * part[3, k]
                e, f, g, h = e + w * part[4, k], f + w * part[5, k], g + w * part[6, k], h + w * part[7, k]
            for offset, total in enumerate((a, b, c, d, e, f, g, h)):
                store(rows, at + offset * blocks, total)


@inner
def _set(target: Array, source: Array, floor: float) -> None:
    """target = max(source, floor)."""
    rows, given = as_rows(target), as_rows(source)
    for k in range(len(rows)):
        store(rows, k, maximum(load(given, k), floor))


@inner
def _add_row(table: Array, row: Array, keep: float) -> None:
    """table = keep table + row, where keep is 0 or 1."""
    rows, given, blocks = as_rows(table), as_rows(row), table.shape[1] // WIDTH
    for block in range(blocks):
        for k in range(block, len(rows), blocks):
            store(rows, k, load(rows, k) + load(given, block) if keep else load(given, block))


@inner
def _pass_messages(model: Trunk, ends: Array, at_near: Array, at_far: Array, gathered: Array) -> None:
    near, far, spread, blocks = model.near, model.far, model.spread, ends.shape[1] // WIDTH
    own, other = as_rows(at_near), as_rows(at_far)
    line, total = as_rows(ends), as_rows(gathered)
    for block in range(blocks):
        for end in range(len(near)):
            i, k = near[end] * blocks + block, far[end] * blocks + block
            message = maximum(load(own, i) + load(other, k) + load(line, end * blocks + block), 0.0)
            store(total, i, load(total, i) + message * spread[near[end]])


@kernel
def trunk(model: Trunk, features: Array, n_bus: int, summaries: Array, local: Array) -> None:
    """From `features` to each bus's few summary channels, end to end, and to each control's local output."""
    m, n, channels = len(model.bus_embedding), len(model.end_embedding), model.local.shape[1]
    tables, ends = new_aligned((4, m, channels), np.float32), new_aligned((1, n, channels), np.float32)[0]
    h, at_near, at_far, gathered = tables[0], tables[1], tables[2], tables[3]
    summary, zero = (
        new_aligned((1, m, len(model.summary) * WIDTH), np.float32)[0],
        np.zeros(max(channels, len(model.summary) * WIDTH), np.float32),
    )
    kept, control_bus, weights = (summaries.shape[1] - 1) // n_bus, model.control_bus, model.local
    for row in range(len(features)):
        values = flat(features[row])
        _set(h, model.bus_embedding, -np.inf)
        _multiply(values[: BUS_FEATURES * m].reshape(BUS_FEATURES, m).T, model.bus_in, h)
        _set(h, h, 0.0)
        _set(ends, model.end_embedding, -np.inf)
        _multiply(values[BUS_FEATURES * m :].reshape(END_FEATURES, n).T, model.end_in, ends)
        for k in range(len(model.gathered_in)):
            for table in (at_near, at_far, gathered):
                _add_row(table, zero, 0.0)
            _multiply(h, model.near_in[k], at_near)
            _multiply(h, model.far_in[k], at_far)
            _pass_messages(model, ends, at_near, at_far, gathered)
            _add_row(h, model.update_bias[k], 1.0)
            _multiply(gathered, model.gathered_in[k], h)
        _add_row(summary, zero, 0.0)
        _multiply(h, model.summary, summary)
        for channel in range(kept):
            for bus in range(n_bus):
                summaries[row, bus * kept + channel] = summary[bus, channel]
        for control in range(len(control_bus)):
            local[row, control] = dot(h, control_bus[control], weights, control, channels)


@kernel
def head(model: Head, x: Array, out: Array) -> None:
    """out = last(z + relu(second(z))), where z = relu(first(x))."""
    tables = new_aligned((2, ROWS, len(model.first) * WIDTH), np.float32)
    z, inner_z = tables[0], tables[1]
    for first in range(0, len(x), ROWS):
        _add_row(z, model.biases[0], 0.0)
        _multiply(x[first : first + ROWS], model.first, z)
        _set(z, z, 0.0)
        _add_row(inner_z, model.biases[1], 0.0)
        _multiply(z, model.second, inner_z)
        for row in range(ROWS):
            for k in range(z.shape[1]):
                z[row, k] += max(inner_z[row, k], np.float32(0.0))
        _add_row(out[first : first + ROWS], model.biases[2], 0.0)
        _multiply(z, model.last, out[first : first + ROWS])
