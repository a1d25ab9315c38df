"""NNConv's sum, out[i] = x[i] root + bias + the sum over branches (i, j) of x[j] W, and its derivatives.

A branch's matrix is W = the sum over k of mix[branch, k] basis[k]: the edge network's last layer is linear.
Activations are (buses, scenarios, channels). A call handles the scenarios from `first` up to `last`.
With `half`, the large products round their factors to bfloat16.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.models.kernels.product import (
    ROWS,
    Ahead,
    fetching_product,
    paired_columns,
    paired_rows,
    product,
    upcoming,
)
from gnn_lse.powerflow.kernels.flows import new_aligned
from gnn_lse.simd.jit import allocating, inlined, inner, kernel, summing

_BUSES = 4  # that share a term of the basis while it is in the cache


@allocating
def _table(rows: int, columns: int) -> Array:
    return new_aligned((1, rows, columns), np.float32)[0]


@allocating
def _halves(rows: int, inputs: int, outputs: int, half: bool) -> tuple[Array, Array]:
    """Room for the factors of (rows, inputs) times (inputs, outputs) in bfloat16; none without `half`."""
    pairs = (inputs + 1) // 2 * half
    return _table(rows, pairs), _table(pairs, outputs)


@allocating
def _outer_halves(rows: int, inputs: int, outputs: int, half: bool) -> tuple[Array, Array]:
    pairs = (rows + 1) // 2 * half
    return _table(pairs, inputs), _table(pairs, outputs)


@inner
def _apply(
    out: Array, x: Array, matrix: Array, halves: tuple[Array, Array], same_matrix: bool, ahead: Ahead
) -> None:
    """out += x matrix. `same_matrix` says that it is the last call's."""
    half = halves[1].size > 0
    if half:
        paired_columns(x, halves[0])
        if not same_matrix:
            paired_rows(matrix, halves[1])
    fetching_product(out, halves[0] if half else x, halves[1] if half else matrix, True, half, ahead)


@inner
def _outer(out: Array, x: Array, d_out: Array, halves: tuple[Array, Array], keep: bool, ahead: Ahead) -> None:
    """out = x' d_out, added to out if `keep`."""
    half = halves[1].size > 0
    if half:
        paired_rows(x, halves[0])
        paired_rows(d_out, halves[1])
    fetching_product(out, (halves[0] if half else x).T, halves[1] if half else d_out, keep, half, ahead)


@inner
def _while_closed(x: Array, closed: Array, branch: int, first: int, spare: Array) -> bool:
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
def _next_bus(x: Array, out: Array, bus: int, first: int, last: int) -> Ahead:
    following = min(bus + 1, len(x) - 1)
    return upcoming(x[following][first:last], out[following][first:last])


@inlined
def _next_end(x: Array, out: Array, ends: Array, branch: int, side: int, first: int, last: int) -> Ahead:
    following = min(branch + side, ends.shape[1] - 1)
    return upcoming(x[ends[1 - side, following]][first:last], out[ends[side, following]][first:last])


@kernel
def own_terms(x: Array, root: Array, bias: Array, half: bool, out: Array, first: int, last: int) -> None:
    """out = x root + bias."""
    halves = _halves(last - first, len(root), len(bias), half)
    for bus in range(len(x)):
        for scenario in range(first, last):
            row = out[bus, scenario]
            for channel in range(len(bias)):
                row[channel] = bias[channel]
        _apply(
            out[bus][first:last],
            x[bus][first:last],
            root,
            halves,
            bus > 0,
            _next_bus(x, out, bus, first, last),
        )


@kernel
def exchange(
    x: Array,
    mix: Array,
    basis: Array,
    ends: Array,
    closed: Array,
    half: bool,
    out: Array,
    first: int,
    last: int,
) -> None:
    """Add the messages. Matrices are built a few at a time, and stay in the cache."""
    terms, inputs, outputs = basis.shape
    matrices = new_aligned((ROWS, inputs, outputs), np.float32)
    spare = _table(last - first, inputs)
    halves = _halves(last - first, inputs, outputs, half)
    for group in range(0, len(mix), ROWS):
        count = min(ROWS, len(mix) - group)
        product(matrices.reshape(ROWS, -1)[:count], mix[group:], basis.reshape(terms, -1), False)
        for branch in range(group, group + count):
            for side in range(2):
                source = x[ends[side, branch]][first:last]
                source = spare if _while_closed(source, closed, branch, first, spare) else source
                target = out[ends[1 - side, branch]][first:last]
                ahead = _next_end(x, out, ends, branch, side, first, last)
                _apply(target, source, matrices[branch - group], halves, side == 1, ahead)


@kernel
def own_gradients(
    x: Array, d_out: Array, half: bool, d_root: Array, d_bias: Array, first: int, last: int
) -> None:
    ones = np.ones((1, last - first), np.float32)
    halves = _outer_halves(last - first, x.shape[2], d_out.shape[2], half)
    for bus in range(len(x)):
        _outer(
            d_root,
            x[bus][first:last],
            d_out[bus][first:last],
            halves,
            True,
            _next_bus(x, d_out, bus, first, last),
        )
        product(d_bias, ones, d_out[bus][first:last], True)


@kernel
def exchange_gradients(
    x: Array,
    d_out: Array,
    mix: Array,
    by_entry: Array,
    ends: Array,
    closed: Array,
    half: bool,
    d_mix: Array,
    d_basis: Array,
    first: int,
    last: int,
) -> None:
    """`by_entry` is the basis as (inputs x outputs, terms), without the last term, whose mix is always 1."""
    inputs = x.shape[2]
    outputs = d_out.shape[2]
    d_matrices = new_aligned((ROWS + 2, inputs, outputs), np.float32)
    spare = _table(last - first, inputs)
    halves = _outer_halves(last - first, inputs, outputs, half)
    for group in range(0, len(mix), len(d_matrices)):
        end = min(group + len(d_matrices), len(mix))
        for branch in range(group, end):
            for side in range(2):
                source = x[ends[side, branch]][first:last]
                source = spare if _while_closed(source, closed, branch, first, spare) else source
                given = d_out[ends[1 - side, branch]][first:last]
                ahead = _next_end(x, d_out, ends, branch, side, first, last)
                _outer(d_matrices[branch - group], source, given, halves, side == 1, ahead)
        flat = d_matrices.reshape(len(d_matrices), -1)[: end - group]
        product(d_basis.reshape(len(d_basis), -1), mix[group:end].T, flat, True)
        product(d_mix[group:end, :-1], flat, by_entry, False)


@summing
def _gather(x: Array, mix: Array, term: int, links: Array, first: int, total: Array) -> None:
    """total = the sum over a bus's (far bus, branch) `links` of mix x[far]."""
    for row in range(len(total)):
        target = total[row]
        for channel in range(len(target)):
            target[channel] = 0
        for link in range(len(links)):
            source = x[links[link, 0], first + row]
            weight = mix[links[link, 1], first + row, term]
            for channel in range(len(target) if weight else 0):
                target[channel] += weight * source[channel]


@summing
def _scatter(
    x: Array, mix: Array, term: int, links: Array, first: int, d_total: Array, d_x: Array, d_mix: Array
) -> None:
    """The derivatives of `_gather`, added."""
    for link in range(len(links)):
        far = links[link, 0]
        branch = links[link, 1]
        for row in range(len(d_total)):
            given = d_total[row]
            source = x[far, first + row]
            target = d_x[far, first + row]
            weight = mix[branch, first + row, term]
            dot = np.float32(0)
            for channel in range(len(given)):
                dot += given[channel] * source[channel]
            for channel in range(len(given) if weight else 0):
                target[channel] += weight * given[channel]
            d_mix[branch, first + row, term] += dot


@kernel
def varied_exchange(
    x: Array,
    mix: Array,
    basis: Array,
    starts: Array,
    links: Array,
    half: bool,
    out: Array,
    first: int,
    last: int,
) -> None:
    """As `exchange`, with `mix` (branches, scenarios, terms): each term sums the neighbours first."""
    total = _table(last - first, x.shape[2])
    halves = _halves(last - first, x.shape[2], out.shape[2], half)
    for group in range(0, len(x), _BUSES):
        for term in range(len(basis)):
            for bus in range(group, min(group + _BUSES, len(x))):
                _gather(x, mix, term, links[starts[bus] : starts[bus + 1]], first, total)
                _apply(out[bus][first:last], total, basis[term], halves, bus > group, upcoming(total, total))


@kernel
def varied_gradients(
    x: Array,
    d_out: Array,
    mix: Array,
    transposed: Array,
    starts: Array,
    links: Array,
    half: bool,
    d_x: Array,
    d_mix: Array,
    d_basis: Array,
    first: int,
    last: int,
) -> None:
    rows = last - first
    inputs = x.shape[2]
    outputs = d_out.shape[2]
    total = _table(rows, inputs)
    halves = _halves(rows, outputs, inputs, half)
    outer_halves = _outer_halves(rows, inputs, outputs, half)
    for group in range(0, len(x), _BUSES):
        for term in range(len(transposed)):
            for bus in range(group, min(group + _BUSES, len(x))):
                own = links[starts[bus] : starts[bus + 1]]
                given = d_out[bus][first:last]
                _gather(x, mix, term, own, first, total)
                _outer(d_basis[term], total, given, outer_halves, True, upcoming(total, total))
                _gather(x, mix, term, own[:0], first, total)  # zeros
                _apply(total, given, transposed[term], halves, bus > group, upcoming(total, total))
                _scatter(x, mix, term, own, first, total, d_x, d_mix)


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
