"""Symmetric elimination of 4x4 blocks in a fixed order: A = (D + W) D^-1 (D + W)'.

W is strictly lower and takes the place of A's blocks. Each pivot of D is replaced by its inverse.
"""

from itertools import combinations, pairwise
from math import isqrt
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import Pattern, Work, double, formula
from gnn_lse.simd.formulas import vector, where
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes

LOWER = np.tril_indices(4)


def symmetric(lower: Array) -> Array:
    size = isqrt(2 * len(lower))
    matrix = np.empty((size, size), object)
    matrix[np.tril_indices(size)] = matrix.T[np.tril_indices(size)] = lower
    return matrix


def _inverse(a: Array) -> tuple[Array, Any]:
    """Its lower triangle, by cofactors from the 2x2 minors of the upper and the lower two rows; and the count
    of negative eigenvalues, which is that of the changes of sign among the leading minors."""
    pairs = list(combinations(range(4), 2))
    minors = [{(i, k): a[r, i] * a[r + 1, k] - a[r, k] * a[r + 1, i] for i, k in pairs} for r in (0, 2)]

    def cofactor(row: int, column: int) -> Any:
        i, j, k = (each for each in range(4) if each != column)
        own = a[row ^ 1]
        minor = minors[row < 2]
        return (own[i] * minor[j, k] - own[j] * minor[i, k] + own[k] * minor[i, j]) * (-1) ** (row + column)

    cofactors = symmetric(vector(map(cofactor, *(index.tolist() for index in LOWER[::-1]))))
    leading = [a[0, 0], minors[0][0, 1], cofactors[3, 3], a[0] @ cofactors[0]]
    negative = sum(where(x * y < 0.0, 1.0, 0.0) for x, y in pairwise([1, *leading]))
    return cofactors[LOWER] * (1.0 / leading[3]), negative


def _block(work: Any, slot: int) -> Array:
    return work.blocks.read(slot, 16).reshape(4, 4)


def _pivot(work: Any, bus: int) -> Array:
    return symmetric(work.pivots.read(bus, 10))


@formula
def _invert(work: Any, bus: int) -> Any:
    inverse, negative = _inverse(_pivot(work, bus))
    work.pivots.write(bus, inverse)
    return negative - 2.0


@formula
def _divide(work: Any, x: Any, bus: int) -> None:
    x.write(bus, _pivot(work, bus) @ x.read(bus, 4))


@formula
def _carry(work: Any, x: Any, bus: int, slot: int, row: int) -> None:
    x.write(row, x.read(row, 4) - _block(work, slot) @ x.read(bus, 4))


@formula
def _eliminate(work: Any, bus: int, slot: int, row: int) -> Array:
    """Returns W D^-1 for this slot, after taking its square from the row's pivot."""
    block = _block(work, slot)
    scaled = block @ _pivot(work, bus)
    work.pivots.write(row, work.pivots.read(row, 10) - (scaled @ block.T)[LOWER])
    return scaled.ravel()


@formula
def _update(work: Any, scaled: Array, other: int, source: int, target: int) -> None:
    for column in range(4):  # one at a time, which keeps `scaled` in registers
        product = scaled.reshape(4, 4) @ work.blocks.read(4 * other + column, 4)
        for row in range(4):
            entry = 4 * row + column
            work.blocks[16 * target + entry] = work.blocks[16 * source + entry] - product[row]


@formula
def _gathered(work: Any, x: Any, slot: int, row: int, total: Any) -> Array:
    return x.read(row, 4) @ _block(work, slot) + (0 if total is None else total)


@formula
def _settle(work: Any, x: Any, bus: int, total: Array) -> None:
    x.write(bus, x.read(bus, 4) - _pivot(work, bus) @ total)


@inner
def factorise(pattern: Pattern, work: Work, x: Array) -> Lanes:
    """It does `forward` on x too, while each column is in the cache.

    Returns the negative eigenvalues beyond one for each balance: with any, the step may lead to a saddle.
    """
    start, row, target, source = pattern
    product = 0
    surplus = double(0.0)
    for bus in range(len(start) - 1):
        surplus += _invert(work, bus)
        _divide(work, x, bus)
        for slot in range(start[bus], start[bus + 1]):
            _carry(work, x, bus, slot, row[slot])
            scaled = _eliminate(work, bus, slot, row[slot])
            for other in range(start[bus], slot):
                _update(work, scaled, other, source[np.uint64(product)], target[np.uint64(product)])
                product += 1
    return surplus


@inner
def forward(pattern: Pattern, work: Work, x: Array) -> None:
    start = pattern.start
    row = pattern.row
    for bus in range(len(start) - 1):
        _divide(work, x, bus)
        for slot in range(start[bus], start[bus + 1]):
            _carry(work, x, bus, slot, row[slot])


@inner
def backward(pattern: Pattern, work: Work, x: Array) -> None:
    """After `forward`, it leaves the solution in x."""
    start = pattern.start
    row = pattern.row
    for bus in range(len(start) - 2, -1, -1):
        if start[bus] < start[bus + 1]:
            total = _gathered(work, x, start[bus], row[start[bus]], None)
            for slot in range(start[bus] + 1, start[bus + 1]):
                total = _gathered(work, x, slot, row[slot], total)
            _settle(work, x, bus, total)
