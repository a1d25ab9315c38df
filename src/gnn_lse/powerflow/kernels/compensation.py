"""Solving with the intact grid's factors M = L U when one branch is open.

The Jacobian is M - E D E^T, where E picks the four rows of the branch's ends and D is the slope of its flows.
With F = L^-1 E and W = U^-T E, the step for a residual r is

    x = U^-1 (z + F K W^T z),   z = L^-1 r,   K = (I - D W^T F)^-1 D.

F and W are zero off the path from the ends to the root of the elimination tree, so they are cheap to make
and to apply. Here a lane is one of E's four columns.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import ChordReference, JacobianPattern, PowerFlowSystem
from gnn_lse.simd.jit import inlined
from gnn_lse.simd.rows import of_width

from .ports import lane_value

load, store, _, double = of_width(4)


class CompensationTables(NamedTuple):
    """Constants, then tables by the scenario's lane, then work space."""

    ends: Array  # (branches, 2) positions
    mirror: Array  # (slots,) each one's transpose
    length: Array  # (WIDTH,) of the path
    path: Array  # (WIDTH, positions)
    f: Array  # (WIDTH, 2 positions, 4), along the path
    w: Array
    k: Array  # (WIDTH, 4, 4)
    on_path: Array  # (positions,) where each is
    small: Array  # (8, 4)


@inlined
def _follow_path(
    pattern: JacobianPattern, factors: Array, tables: CompensationTables, lane: int, branch: int
) -> None:
    """F and W."""
    start, diagonal, column = pattern
    path = tables.path[lane]
    f = tables.f[lane]
    w = tables.w[lane]
    on_path = tables.on_path
    i, length = min(tables.ends[branch, 0], tables.ends[branch, 1]), 0  # the other end is on its path
    while i >= 0:
        path[length] = i
        on_path[i] = length
        for row in range(2 * length, 2 * length + 2):
            store(f, row, 0.0)
            store(w, row, 0.0)
        i = np.int64(column[diagonal[i] + 1]) if diagonal[i] + 1 < start[i + 1] else -1
        length += 1
    tables.length[lane] = length
    for part in range(4):
        row = 2 * on_path[tables.ends[branch, part // 2]] + part % 2
        f[row, part] = w[row, part] = 1.0
    for at in range(length):
        pivot = diagonal[path[at]]
        top = load(f, 2 * at)
        bottom = load(f, 2 * at + 1)
        s = load(w, 2 * at)
        t = load(w, 2 * at + 1)
        p = load(factors, 4 * pivot) * top + load(factors, 4 * pivot + 1) * bottom
        q = load(factors, 4 * pivot + 2) * top + load(factors, 4 * pivot + 3) * bottom
        store(f, 2 * at, p)
        store(f, 2 * at + 1, q)
        for slot in range(pivot + 1, start[path[at] + 1]):
            row = 2 * on_path[column[slot]]
            upper = 4 * slot
            lower = 4 * tables.mirror[slot]
            for part in range(2):
                below = load(factors, lower + 2 * part) * p + load(factors, lower + 2 * part + 1) * q
                beside = load(factors, upper + part) * s + load(factors, upper + 2 + part) * t
                store(f, row + part, load(f, row + part) - below)
                store(w, row + part, load(w, row + part) - beside)


@inlined
def branch_terms(stamp: Array, side: int, near: complex, far: complex) -> tuple[complex, complex]:
    """The flow into one end, in two parts: that which goes with its own voltage alone, and the rest."""
    own = complex(stamp[6 * side], stamp[6 * side + 1]) * near
    across = complex(stamp[2 + 2 * side], stamp[3 + 2 * side]) * far
    return near * own.conjugate(), near * across.conjugate()


@inlined
def _write_flow_jacobian(
    system: PowerFlowSystem, reference: ChordReference, ends: Array, branch: int, d: Array
) -> None:
    for side in range(2):
        i = ends[branch, side]
        other = ends[branch, 1 - side]
        near, far = lane_value(reference.v, i, 0), lane_value(reference.v, other, 0)
        own, across = branch_terms(system.stamp[branch], side, near, far)
        for part in range(2):
            row = 2 * side + part
            weight = reference.free[2 * i + part] * (-1j if part else 1.0 + 0j)
            term = across * weight
            d[row, 2 * side] = -term.imag
            d[row, 2 * side + 1] = term.real + 2.0 * (own * weight).real
            d[row, 2 - 2 * side] = term.imag
            d[row, 3 - 2 * side] = term.real


@inlined
def open_branch(
    system: PowerFlowSystem, reference: ChordReference, tables: CompensationTables, lane: int, branch: int
) -> None:
    """Compute F, W and K of the module's docstring for the outage of `branch`, in one `lane`."""
    _follow_path(system.pattern, reference.factors, tables, lane, branch)
    f = tables.f[lane]
    w = tables.w[lane]
    k = tables.k[lane]
    a = tables.small
    _write_flow_jacobian(system, reference, tables.ends, branch, k)
    for part in range(4):
        total = double(0.0)
        for row in range(2 * tables.length[lane]):
            total += load(f, row) * w[row, part]
        store(a, 4 + part, total)
    for row in range(4):
        total = double(0.0)
        for part in range(4):
            total -= load(a, 4 + part) * k[row, part]
        store(a, row, total)
        a[row, row] += 1.0
    for part in range(4):  # Gauss-Jordan on (I - D W^T F | D)
        best = part
        for row in range(part + 1, 4):
            best = row if abs(a[row, part]) > abs(a[best, part]) else best
        inverse = 1.0 / a[best, part]
        left, right = load(a, best) * inverse, load(k, best) * inverse
        store(a, best, load(a, part))
        store(k, best, load(k, part))
        for row in range(4):
            factor = a[row, part]
            store(a, row, load(a, row) - left * factor)
            store(k, row, load(k, row) - right * factor)
        store(a, part, left)
        store(k, part, right)


@inlined
def compensate(tables: CompensationTables, lane: int, first: bool, z: Array) -> None:
    """z += F K W^T z, in one lane.

    The `first` residual is the branch's flows, and z comes as zero. Flows go with |V|^2, so they are D times
    a step of one half in both magnitudes.
    """
    path = tables.path[lane]
    f = tables.f[lane]
    w = tables.w[lane]
    k = tables.k[lane]
    small = tables.small
    even = odd = double(0.0)
    for at in range(0 if first else tables.length[lane]):
        even += load(w, 2 * at) * z[np.uint64(2 * path[at]), np.uint64(lane)]
        odd += load(w, 2 * at + 1) * z[np.uint64(2 * path[at] + 1), np.uint64(lane)]
    store(small, 0, even + odd)
    x = (small[0, 0], 0.5 if first else small[0, 1], small[0, 2], 0.5 if first else small[0, 3])
    c = _dot(k, 0, x), _dot(k, 1, x), _dot(k, 2, x), _dot(k, 3, x)
    for at in range(np.uint64(tables.length[lane])):
        for part in range(2):
            z[np.uint64(2 * path[at] + part), np.uint64(lane)] += _dot(f, 2 * np.int64(at) + part, c)


@inlined
def _dot(table: Array, row: int, x: tuple[float, float, float, float]) -> float:
    values = table[np.uint64(row)]
    return (values[0] * x[0] + values[1] * x[1]) + (values[2] * x[2] + values[3] * x[3])
