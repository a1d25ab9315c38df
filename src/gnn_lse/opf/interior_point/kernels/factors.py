"""Solving the KKT system by symmetric elimination of 4x4 blocks in a fixed order: A = (D + W) D^-1 (D + W)'.

W is strictly lower triangular, and takes the place of A's blocks. D is block diagonal, and each of its blocks
(the pivots) is replaced by its inverse. There is no pivoting, so all lanes follow the same pattern.
"""

from itertools import combinations, pairwise
from math import isqrt
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import InteriorPointWorkspace, KKTPattern
from gnn_lse.simd.formulas import vector, where
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes

from .width import double, formula

LOWER = np.tril_indices(4)  # the ten entries of a pivot that are stored


@inner
def factorise(pattern: KKTPattern, work: InteriorPointWorkspace, x: Array) -> Lanes:
    """Factorise the workspace's matrix in place.

    It does the forward substitution on the row array `x` too, while each column is in the cache.

    Returns:
        The number of negative eigenvalues beyond one for each power balance. If there are any, the step may
        lead to a saddle point.
    """
    start, row, target, source = pattern
    product = 0
    surplus = double(0.0)
    for bus in range(len(start) - 1):
        surplus += _invert_pivot(work, bus)
        _divide_by_pivot(work, x, bus)
        for slot in range(start[bus], start[bus + 1]):
            _substitute_slot(work, x, bus, slot, row[slot])
            scaled = _update_pivot(work, bus, slot, row[slot])
            for other in range(start[bus], slot):
                _update_block(work, scaled, other, source[np.uint64(product)], target[np.uint64(product)])
                product += 1
    return surplus


@inner
def substitute_forward(pattern: KKTPattern, work: InteriorPointWorkspace, x: Array) -> None:
    """Replace the buses' rows of the right-hand side `x` by (D + W)^-1 x."""
    start = pattern.start
    row = pattern.row
    for bus in range(len(start) - 1):
        _divide_by_pivot(work, x, bus)
        for slot in range(start[bus], start[bus + 1]):
            _substitute_slot(work, x, bus, slot, row[slot])


@inner
def substitute_backward(pattern: KKTPattern, work: InteriorPointWorkspace, x: Array) -> None:
    """Finish the solve that the forward substitution began, and leave the solution in `x`."""
    start = pattern.start
    row = pattern.row
    for bus in range(len(start) - 2, -1, -1):
        if start[bus] < start[bus + 1]:
            total = _add_transposed_product(work, x, start[bus], row[start[bus]], None)
            for slot in range(start[bus] + 1, start[bus + 1]):
                total = _add_transposed_product(work, x, slot, row[slot], total)
            _subtract_divided(work, x, bus, total)


def symmetric(lower: Array) -> Array:
    """Return the symmetric matrix whose lower triangle, row by row, is `lower`."""
    size = isqrt(2 * len(lower))
    matrix = np.empty((size, size), object)
    matrix.T[np.tril_indices(size)] = lower
    matrix[np.tril_indices(size)] = lower
    return matrix


def _inverse_and_inertia(a: Array) -> tuple[Array, Any]:
    """The lower triangle of a symmetric 4x4 matrix's inverse, and the number of its negative eigenvalues.

    The cofactors come from the 2x2 minors of the upper two rows and of the lower two. The number of negative
    eigenvalues is that of the changes of sign among the leading principal minors.
    """

    def minors_of_rows(first: int, second: int) -> dict[tuple[int, int], Any]:
        columns = combinations(range(4), 2)
        return {(i, k): a[first, i] * a[second, k] - a[first, k] * a[second, i] for i, k in columns}

    upper_minors = minors_of_rows(0, 1)
    lower_minors = minors_of_rows(2, 3)

    def cofactor(row: int, column: int) -> Any:
        """Expanded along the row that is left in the same half."""
        i, j, k = (other for other in range(4) if other != column)
        partner = a[(1, 0, 3, 2)[row]]
        minor = lower_minors if row < 2 else upper_minors
        determinant = partner[i] * minor[j, k] - partner[j] * minor[i, k] + partner[k] * minor[i, j]
        return determinant * (-1) ** (row + column)

    cofactors = symmetric(vector(cofactor(k, i) for i in range(4) for k in range(i + 1)))
    determinant = a[0] @ cofactors[0]
    leading_minors = [1, a[0, 0], upper_minors[0, 1], cofactors[3, 3], determinant]
    negative = sum(where(x * y < 0.0, 1.0, 0.0) for x, y in pairwise(leading_minors))
    return cofactors[LOWER] * (1.0 / determinant), negative


def _block(work: Any, slot: int) -> Array:
    return work.blocks.read(slot, 16).reshape(4, 4)


def _pivot(work: Any, bus: int) -> Array:
    return symmetric(work.pivots.read(bus, 10))


@formula
def _invert_pivot(work: Any, bus: int) -> Any:
    """Returns its negative eigenvalues beyond the two that the bus's power balances account for."""
    inverse, negative = _inverse_and_inertia(_pivot(work, bus))
    work.pivots.write(bus, inverse)
    return negative - 2.0


@formula
def _divide_by_pivot(work: Any, x: Any, bus: int) -> None:
    """x[bus] = D^-1 x[bus]"""
    x.write(bus, _pivot(work, bus) @ x.read(bus, 4))


@formula
def _substitute_slot(work: Any, x: Any, bus: int, slot: int, row: int) -> None:
    """x[row] -= W x[bus]"""
    x.write(row, x.read(row, 4) - _block(work, slot) @ x.read(bus, 4))


@formula
def _update_pivot(work: Any, bus: int, slot: int, row: int) -> Array:
    """Take W D^-1 W' from the pivot of `row`, and return W D^-1."""
    block = _block(work, slot)
    scaled = block @ _pivot(work, bus)
    work.pivots.write(row, work.pivots.read(row, 10) - (scaled @ block.T)[LOWER])
    return scaled.ravel()


@formula
def _update_block(work: Any, scaled: Array, other: int, source: int, target: int) -> None:
    """blocks[target] = blocks[source] - scaled blocks[other]'"""
    for column in range(4):  # one at a time, which keeps `scaled` in registers
        product = scaled.reshape(4, 4) @ work.blocks.read(4 * other + column, 4)
        for row in range(4):
            entry = 4 * row + column
            work.blocks[16 * target + entry] = work.blocks[16 * source + entry] - product[row]


@formula
def _add_transposed_product(work: Any, x: Any, slot: int, row: int, total: Any) -> Array:
    """total + W' x[row], where a total of None is zero."""
    return x.read(row, 4) @ _block(work, slot) + (0 if total is None else total)


@formula
def _subtract_divided(work: Any, x: Any, bus: int, total: Array) -> None:
    """x[bus] -= D^-1 total"""
    x.write(bus, x.read(bus, 4) - _pivot(work, bus) @ total)
