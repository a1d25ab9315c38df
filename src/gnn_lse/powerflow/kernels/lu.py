"""Sparse LU factorisation of a matrix of 2x2 blocks, and the triangular solves with its factors.

    A = L U,    where U has a unit diagonal

The order of the pivots is fixed for the grid, so all lanes take the same steps. `factors` holds four rows for
each slot of the pattern: a, b, c and d of the block [[a, b], [c, d]]. A pivot's slot holds its inverse.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import JacobianPattern
from gnn_lse.simd.jit import allocating, inlined, inner
from gnn_lse.simd.lanes import Lanes, absolute, where

from .width import double, load, store

# A pivot can vanish in a regular matrix, as between reactances that cancel. Shifting it this much makes
# the step inexact, which the next iteration corrects; the answer is judged by its mismatch alone.
_PIVOT_SHIFT = 1e-7


@allocating
def factorise(pattern: JacobianPattern, factors: Array) -> Lanes:
    """Overwrite the matrix in `factors` with L and U, row by row.

    Returns:
        How many pivots have a negative determinant. The count changes when the voltages cross a point where
        the Jacobian is singular, as on the way to a low-voltage solution.
    """
    start, diagonal, column = pattern
    slot_of = np.empty(len(diagonal), np.int64)  # column -> slot, within the current row
    negative_pivots = double(0.0)
    for i in range(len(diagonal)):
        for slot in range(start[i], start[i + 1]):
            slot_of[column[slot]] = slot

        # For each block L_ik left of the diagonal, subtract L_ik times row k of U.
        for lower in range(4 * start[i], 4 * diagonal[i], 4):
            a = load(factors, lower)
            b = load(factors, lower + 1)
            c = load(factors, lower + 2)
            d = load(factors, lower + 3)
            k = column[lower // 4]
            for slot in range(diagonal[k] + 1, start[k + 1]):
                target = 4 * slot_of[column[slot]]
                for part in range(2):
                    top = load(factors, 4 * slot + part)
                    bottom = load(factors, 4 * slot + 2 + part)
                    store(factors, target + part, load(factors, target + part) - a * top - b * bottom)
                    store(factors, target + 2 + part, load(factors, target + 2 + part) - c * top - d * bottom)

        # Invert the pivot.
        pivot = 4 * diagonal[i]
        a = load(factors, pivot)
        b = load(factors, pivot + 1)
        c = load(factors, pivot + 2)
        d = load(factors, pivot + 3)
        singular = absolute(a * d - b * c) < _PIVOT_SHIFT * _PIVOT_SHIFT
        a = where(singular, a + _PIVOT_SHIFT, a)
        d = where(singular, d + _PIVOT_SHIFT, d)
        inverse = 1.0 / (a * d - b * c)
        negative_pivots += where(inverse < 0.0, 1.0, 0.0)
        a, d = d * inverse, a * inverse
        b, c = 0.0 - b * inverse, 0.0 - c * inverse
        store(factors, pivot, a)
        store(factors, pivot + 1, b)
        store(factors, pivot + 2, c)
        store(factors, pivot + 3, d)

        # Row i of U is the inverse times the blocks right of the diagonal.
        for upper in range(pivot + 4, 4 * start[i + 1], 4):
            for part in range(2):
                top = load(factors, upper + part)
                bottom = load(factors, upper + 2 + part)
                store(factors, upper + part, a * top + b * bottom)
                store(factors, upper + 2 + part, c * top + d * bottom)
    return negative_pivots


@inner
def substitute(pattern: JacobianPattern, factors: Array, x: Array) -> None:
    """Solve L U x = b with the `factors`. `x` holds b on entry, and the solution on return."""
    forward(pattern, factors, x, None)
    backward(pattern, factors, x)


@inlined
def forward(pattern: JacobianPattern, factors: Array, x: Array, kept: Lanes | None) -> None:
    """Overwrite `x` with L^-1 x, for L in `factors`. Given a mask `kept`, other lanes of x count as zero."""
    start, diagonal, column = pattern
    # Rows are short. Ending each loop at the pivot, not by a count, keeps LLVM from unrolling it.
    for i in range(len(diagonal)):
        p, q = load(x, 2 * i), load(x, 2 * i + 1)
        if kept is not None:
            p, q = where(kept, p, 0.0), where(kept, q, 0.0)
        slot = np.int64(start[i])
        while column[np.uint64(slot)] != i:
            k = column[np.uint64(slot)]
            top = load(x, 2 * k)
            bottom = load(x, 2 * k + 1)
            p = p - load(factors, 4 * slot) * top - load(factors, 4 * slot + 1) * bottom
            q = q - load(factors, 4 * slot + 2) * top - load(factors, 4 * slot + 3) * bottom
            slot += 1
        store(x, 2 * i, load(factors, 4 * slot) * p + load(factors, 4 * slot + 1) * q)
        store(x, 2 * i + 1, load(factors, 4 * slot + 2) * p + load(factors, 4 * slot + 3) * q)


@inlined
def backward(pattern: JacobianPattern, factors: Array, x: Array) -> None:
    """Overwrite `x` with U^-1 x, for U in `factors`."""
    start, diagonal, column = pattern
    for i in range(len(diagonal) - 1, -1, -1):
        p, q = load(x, 2 * i), load(x, 2 * i + 1)
        slot = np.int64(start[i + 1]) - 1
        while column[np.uint64(slot)] != i:
            k = column[np.uint64(slot)]
            top = load(x, 2 * k)
            bottom = load(x, 2 * k + 1)
            p = p - load(factors, 4 * slot) * top - load(factors, 4 * slot + 1) * bottom
            q = q - load(factors, 4 * slot + 2) * top - load(factors, 4 * slot + 3) * bottom
            slot -= 1
        store(x, 2 * i, p)
        store(x, 2 * i + 1, q)


@inner
def substitute_transposed(pattern: JacobianPattern, factors: Array, x: Array) -> None:
    """As `substitute`, but solve (L U)^T x = b with the same `factors`."""
    start, diagonal, column = pattern
    for i in range(len(diagonal)):  # U^T
        _subtract_transposed(column, factors, np.int64(start[i + 1]) - 1, -1, i, x)
    for i in range(len(diagonal) - 1, -1, -1):  # L^T
        p = load(x, 2 * i)
        q = load(x, 2 * i + 1)
        pivot = 4 * diagonal[i]
        store(x, 2 * i, load(factors, pivot) * p + load(factors, pivot + 2) * q)
        store(x, 2 * i + 1, load(factors, pivot + 1) * p + load(factors, pivot + 3) * q)
        _subtract_transposed(column, factors, np.int64(start[i]), 1, i, x)


@inlined
def _subtract_transposed(
    column: Array, factors: Array, slot: int, towards_pivot: int, i: int, x: Array
) -> None:
    """x_k -= block^T x_i for the blocks of row i from `slot` up to the pivot, in steps of 1 or -1."""
    p, q = load(x, 2 * i), load(x, 2 * i + 1)
    while column[np.uint64(slot)] != i:
        k = column[np.uint64(slot)]
        for part in range(2):
            row = 2 * k + part
            top = 4 * slot + part
            bottom = 4 * slot + 2 + part
            store(x, row, load(x, row) - load(factors, top) * p - load(factors, bottom) * q)
        slot += towards_pivot
