"""NNConv's sum, out[i] = x[i] root + bias + the sum over branches (i, j) of x[j] W, and its derivatives.

A branch's matrix is W = the sum over k of mix[branch, k] basis[k]: the edge network's last layer is linear.
Activations are (buses, scenarios, channels). A call handles the scenarios from `first` up to `last`.
With `bfloat16`, the large products round their factors to bfloat16.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.models.compiled.kernels.product import (
    ROWS,
    Prefetch,
    paired_columns,
    paired_rows,
    prefetch_ranges,
    prefetching_product,
    product,
)
from gnn_lse.powerflow.kernels.flows import new_aligned
from gnn_lse.simd.jit import allocating, inlined, inner, kernel, summing

_BUSES = 4  # that share a term of the basis while it is in the cache


@allocating
def _table(rows: int, columns: int) -> Array:
    return new_aligned((1, rows, columns), np.float32)[0]


@allocating
def _bfloat16_buffers(rows: int, inputs: int, outputs: int, bfloat16: bool) -> tuple[Array, Array]:
    """Room for the factors of (rows, inputs) times (inputs, outputs) in bfloat16; none without `bfloat16`."""
    pairs = (inputs + 1) // 2 * bfloat16
    return _table(rows, pairs), _table(pairs, outputs)


@allocating
def _outer_bfloat16_buffers(rows: int, inputs: int, outputs: int, bfloat16: bool) -> tuple[Array, Array]:
    pairs = (rows + 1) // 2 * bfloat16
    return _table(pairs, inputs), _table(pairs, outputs)


@inner
def _apply(
    out: Array, x: Array, matrix: Array, rounded: tuple[Array, Array], same_matrix: bool, prefetch: Prefetch
) -> None:
    """out += x matrix. `same_matrix` says that it is the last call's."""
    bfloat16 = rounded[1].size > 0
    if bfloat16:
        paired_columns(x, rounded[0])
        if not same_matrix:
            paired_rows(matrix, rounded[1])
    prefetching_product(
        out, rounded[0] if bfloat16 else x, rounded[1] if bfloat16 else matrix, True, bfloat16, prefetch
    )


@inner
def _outer(
    out: Array, x: Array, d_out: Array, rounded: tuple[Array, Array], accumulate: bool, prefetch: Prefetch
) -> None:
    """out = x' d_out, added to out if `accumulate`."""
    bfloat16 = rounded[1].size > 0
    if bfloat16:
        paired_rows(x, rounded[0])
        paired_rows(d_out, rounded[1])
    prefetching_product(
        out,
        (rounded[0] if bfloat16 else x).T,
        rounded[1] if bfloat16 else d_out,
        accumulate,
        bfloat16,
        prefetch,
    )


@inner
def _mask_open_scenarios(x: Array, closed: Array, branch: int, first: int, spare: Array) -> bool:
    """If the branch is open in any of x's scenarios, copy x to `spare` with those zeroed, and say so."""
    opened = 0
    for row in range(len(x) if closed.size else 0):
        opened += not closed[branch, first + row]
    for row in range(len(x) if opened else 0):
        kept = closed[branch, first + row]
        source = x[row]
        target = spare[row]
        for channel in range(len(source)):
            target[channel] = source[channel] if kept else np.float32(0)
    return opened > 0


@inlined
def _next_bus(x: Array, out: Array, bus: int, first: int, last: int) -> Prefetch:
    following = min(bus + 1, len(x) - 1)
    return prefetch_ranges(x[following][first:last], out[following][first:last])


@inlined
def _next_end(x: Array, out: Array, ends: Array, branch: int, side: int, first: int, last: int) -> Prefetch:
    following = min(branch + side, ends.shape[1] - 1)
    return prefetch_ranges(x[ends[1 - side, following]][first:last], out[ends[side, following]][first:last])


@kernel
def root_terms(x: Array, root: Array, bias: Array, bfloat16: bool, out: Array, first: int, last: int) -> None:
    """out = x root + bias."""
    rounded = _bfloat16_buffers(last - first, len(root), len(bias), bfloat16)
    for bus in range(len(x)):
        for scenario in range(first, last):
            row = out[bus, scenario]
            for channel in range(len(bias)):
                row[channel] = bias[channel]
        _apply(
            out[bus][first:last],
            x[bus][first:last],
            root,
            rounded,
            bus > 0,
            _next_bus(x, out, bus, first, last),
        )


@kernel
def add_messages(
    x: Array,
    coefficients: Array,
    basis: Array,
    ends: Array,
    closed: Array,
    bfloat16: bool,
    out: Array,
    first: int,
    last: int,
) -> None:
    """Add the messages. Matrices are built a few at a time, and stay in the cache."""
    terms, inputs, outputs = basis.shape
    matrices = new_aligned((ROWS, inputs, outputs), np.float32)
    spare = _table(last - first, inputs)
    rounded = _bfloat16_buffers(last - first, inputs, outputs, bfloat16)
    for group in range(0, len(coefficients), ROWS):
        count = min(ROWS, len(coefficients) - group)
        product(matrices.reshape(ROWS, -1)[:count], coefficients[group:], basis.reshape(terms, -1), False)
        for branch in range(group, group + count):
            for side in range(2):
                source = x[ends[side, branch]][first:last]
                source = spare if _mask_open_scenarios(source, closed, branch, first, spare) else source
                target = out[ends[1 - side, branch]][first:last]
                prefetch = _next_end(x, out, ends, branch, side, first, last)
                _apply(target, source, matrices[branch - group], rounded, side == 1, prefetch)


@kernel
def root_gradients(
    x: Array, d_out: Array, bfloat16: bool, d_root: Array, d_bias: Array, first: int, last: int
) -> None:
    """Add the gradients of the root weight and the bias, from scenarios `first` up to `last`."""
    ones = np.ones((1, last - first), np.float32)
    rounded = _outer_bfloat16_buffers(last - first, x.shape[2], d_out.shape[2], bfloat16)
    for bus in range(len(x)):
        _outer(
            d_root,
            x[bus][first:last],
            d_out[bus][first:last],
            rounded,
            True,
            _next_bus(x, d_out, bus, first, last),
        )
        product(d_bias, ones, d_out[bus][first:last], True)


@kernel
def message_gradients(
    x: Array,
    d_out: Array,
    coefficients: Array,
    by_entry: Array,
    ends: Array,
    closed: Array,
    bfloat16: bool,
    d_coefficients: Array,
    d_basis: Array,
    first: int,
    last: int,
) -> None:
    """`by_entry` is the basis as (inputs x outputs, terms), without the last term, whose mix is always 1."""
    inputs = x.shape[2]
    outputs = d_out.shape[2]
    d_matrices = new_aligned((ROWS + 2, inputs, outputs), np.float32)
    spare = _table(last - first, inputs)
    rounded = _outer_bfloat16_buffers(last - first, inputs, outputs, bfloat16)
    for group in range(0, len(coefficients), len(d_matrices)):
        end = min(group + len(d_matrices), len(coefficients))
        for branch in range(group, end):
            for side in range(2):
                source = x[ends[side, branch]][first:last]
                source = spare if _mask_open_scenarios(source, closed, branch, first, spare) else source
                d_output = d_out[ends[1 - side, branch]][first:last]
                prefetch = _next_end(x, d_out, ends, branch, side, first, last)
                _outer(d_matrices[branch - group], source, d_output, rounded, side == 1, prefetch)
        flat = d_matrices.reshape(len(d_matrices), -1)[: end - group]
        product(d_basis.reshape(len(d_basis), -1), coefficients[group:end].T, flat, True)
        product(d_coefficients[group:end, :-1], flat, by_entry, False)


@summing
def _gather(x: Array, coefficients: Array, term: int, neighbours: Array, first: int, total: Array) -> None:
    """total = the sum over a bus's (far bus, branch) `neighbours` of mix x[far]."""
    for row in range(len(total)):
        target = total[row]
        for channel in range(len(target)):
            target[channel] = 0
        for link in range(len(neighbours)):
            source = x[neighbours[link, 0], first + row]
            weight = coefficients[neighbours[link, 1], first + row, term]
            for channel in range(len(target) if weight else 0):
                target[channel] += weight * source[channel]


@summing
def _scatter(
    x: Array,
    coefficients: Array,
    term: int,
    neighbours: Array,
    first: int,
    d_total: Array,
    d_x: Array,
    d_coefficients: Array,
) -> None:
    """The derivatives of `_gather`, added."""
    for link in range(len(neighbours)):
        far = neighbours[link, 0]
        branch = neighbours[link, 1]
        for row in range(len(d_total)):
            d_output = d_total[row]
            source = x[far, first + row]
            target = d_x[far, first + row]
            weight = coefficients[branch, first + row, term]
            dot = np.float32(0)
            for channel in range(len(d_output)):
                dot += d_output[channel] * source[channel]
            for channel in range(len(d_output) if weight else 0):
                target[channel] += weight * d_output[channel]
            d_coefficients[branch, first + row, term] += dot


@kernel
def add_varying_messages(
    x: Array,
    coefficients: Array,
    basis: Array,
    starts: Array,
    neighbours: Array,
    bfloat16: bool,
    out: Array,
    first: int,
    last: int,
) -> None:
    """As `add_messages`, with (branches, scenarios, terms) `coefficients`. Neighbours are summed first."""
    total = _table(last - first, x.shape[2])
    rounded = _bfloat16_buffers(last - first, x.shape[2], out.shape[2], bfloat16)
    for group in range(0, len(x), _BUSES):
        for term in range(len(basis)):
            for bus in range(group, min(group + _BUSES, len(x))):
                _gather(x, coefficients, term, neighbours[starts[bus] : starts[bus + 1]], first, total)
                _apply(
                    out[bus][first:last],
                    total,
                    basis[term],
                    rounded,
                    bus > group,
                    prefetch_ranges(total, total),
                )


@kernel
def varying_message_gradients(
    x: Array,
    d_out: Array,
    coefficients: Array,
    transposed: Array,
    starts: Array,
    neighbours: Array,
    bfloat16: bool,
    d_x: Array,
    d_coefficients: Array,
    d_basis: Array,
    first: int,
    last: int,
) -> None:
    """Add the messages' gradients, where each scenario has its own edge coefficients."""
    rows = last - first
    inputs = x.shape[2]
    outputs = d_out.shape[2]
    total = _table(rows, inputs)
    rounded = _bfloat16_buffers(rows, outputs, inputs, bfloat16)
    outer_rounded = _outer_bfloat16_buffers(rows, inputs, outputs, bfloat16)
    for group in range(0, len(x), _BUSES):
        for term in range(len(transposed)):
            for bus in range(group, min(group + _BUSES, len(x))):
                own = neighbours[starts[bus] : starts[bus + 1]]
                d_output = d_out[bus][first:last]
                _gather(x, coefficients, term, own, first, total)
                _outer(d_basis[term], total, d_output, outer_rounded, True, prefetch_ranges(total, total))
                _gather(x, coefficients, term, own[:0], first, total)  # zeros
                _apply(total, d_output, transposed[term], rounded, bus > group, prefetch_ranges(total, total))
                _scatter(x, coefficients, term, own, first, total, d_x, d_coefficients)


@kernel
def transpose(source: Array, out: Array) -> None:
    """Swap the last two of three axes, several times faster than torch or NumPy."""
    for k in range(len(source)):
        for block in range(0, source.shape[1], 16):
            for strip in range(0, source.shape[2], 16):
                for column in range(strip, min(strip + 16, source.shape[2])):
                    for row in range(block, min(block + 16, source.shape[1])):
                        out[k, np.uint64(column), np.uint64(row)] = source[
                            k, np.uint64(row), np.uint64(column)
                        ]
