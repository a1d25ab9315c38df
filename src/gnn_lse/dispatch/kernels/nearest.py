"""The shortest step d with low <= A d <= high and floor <= d <= ceiling.

Lawson and Hanson's active-set method on the dual: with the active constraints as rows s a d <= b,
(A A^T + E) mu = -b and d = -A^T mu. The small diagonal E lets dependent or conflicting rows stand together,
and a step that cannot meet them all comes as near as it can.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.solvers.kernels.jit import allocating, inner, summing

_GIVE, _BOUND_GIVE = 1e-7, 1e-9  # E, for rows of unit length
_SLACK = 1e-9  # an excess below this is met


class Program(NamedTuple):
    rows: Array  # (most rows, controls), each of unit length
    low: Array
    high: Array
    floor: Array  # (controls,)
    ceiling: Array


class ActiveSet(NamedTuple):
    """Work space. Constraint j is a row if j >= 0, else the bound of control -1 - j."""

    member: Array
    sign: Array
    bound: Array
    multiplier: Array
    trial: Array
    forward: Array  # L^-1 (-b)
    gram: Array
    cholesky: Array


@allocating
def new_active_set(size: int) -> ActiveSet:
    each, square = np.empty((5, size)), np.empty((2, size, size))
    return ActiveSet(
        np.empty(size, np.int64), each[0], each[1], each[2], each[3], each[4], square[0], square[1]
    )


@summing
def dot(a: Array, i: int, b: Array, j: int, length: int) -> float:
    """Of the first entries of a[i] and b[j]."""
    total = 0.0
    for k in range(length):
        total += a[i, k] * b[j, k]
    return total


@inner
def _factorise_row(gram: Array, cholesky: Array, bound: Array, forward: Array, k: int) -> None:
    rest = -bound[k]
    for j in range(k):
        entry = gram[k, j]
        for i in range(j):
            entry -= cholesky[k, i] * cholesky[j, i]
        cholesky[k, j] = entry * cholesky[j, j]  # the diagonal holds inverses
        rest -= cholesky[k, j] * forward[j]
    cholesky[k, k] = 1.0 / np.sqrt(max(gram[k, k] - dot(cholesky, k, cholesky, k, k), _BOUND_GIVE))
    forward[k] = rest * cholesky[k, k]


@inner
def _settle(work: ActiveSet, size: int) -> int:
    """Move the multipliers to the active set's solution, dropping those that reach zero. Returns its size."""
    member, sign, bound, multiplier, trial, forward, gram, cholesky = work
    while True:
        for k in range(size):
            trial[k] = forward[k]
        for k in range(size - 1, -1, -1):
            solved = trial[k] = trial[k] * cholesky[k, k]
            for j in range(k):
                trial[j] -= cholesky[k, j] * solved
        share, leaving = 1.0, -1
        for k in range(size):
            if trial[k] < 0.0 and multiplier[k] / (multiplier[k] - trial[k]) < share:
                share, leaving = multiplier[k] / (multiplier[k] - trial[k]), k
        for k in range(size):
            multiplier[k] += share * (trial[k] - multiplier[k])
        if leaving < 0:
            return size
        size -= 1
        for k in range(leaving, size):
            member[k], sign[k], bound[k], multiplier[k] = (
                member[k + 1],
                sign[k + 1],
                bound[k + 1],
                multiplier[k + 1],
            )
            for j in range(k + 1):
                gram[k, j] = gram[k + 1, j if j < leaving else j + 1]
            _factorise_row(gram, cholesky, bound, forward, k)


@inner
def shortest_step(program: Program, count: int, work: ActiveSet, step: Array) -> None:
    """`step` is (1, controls); the first `count` rows apply."""
    rows, low, high, floor, ceiling = program
    member, sign, bound, multiplier, _, forward, gram, cholesky = work
    n, size = len(floor), 0
    for c in range(n):
        step[0, c] = 0.0
    for _ in range(4 * len(member)):
        worst, entering, side, limit = _SLACK, 0, 0.0, 0.0
        for c in range(n):
            over = max(step[0, c] - ceiling[c], floor[c] - step[0, c])
            if over > worst and not _is_member(member, size, -1 - c):
                above = step[0, c] > ceiling[c]
                worst, entering, side, limit = (
                    over,
                    -1 - c,
                    1.0 if above else -1.0,
                    ceiling[c] if above else -floor[c],
                )
        for j in range(count):
            value = dot(rows, j, step, 0, n)
            over = max(value - high[j], low[j] - value)
            if over > worst and not _is_member(member, size, j):
                above = value > high[j]
                worst, entering, side, limit = over, j, 1.0 if above else -1.0, high[j] if above else -low[j]
        if side == 0.0 or size == len(member):
            return
        member[size], sign[size], bound[size], multiplier[size] = entering, side, limit, 0.0
        for k in range(size):
            first, second = max(entering, member[k]), min(entering, member[k])
            product = (
                0.0
                if first < 0
                else rows[first, -1 - second]
                if second < 0
                else dot(rows, first, rows, second, n)
            )
            gram[size, k] = product * side * sign[k]
        gram[size, size] = 1.0 + (_GIVE if entering >= 0 else _BOUND_GIVE)
        _factorise_row(gram, cholesky, bound, forward, size)
        size = _settle(work, size + 1)

        for c in range(n):
            step[0, c] = 0.0
        for k in range(size):
            j, pull = member[k], sign[k] * multiplier[k]
            if j < 0:
                step[0, -1 - j] -= pull
            else:
                for c in range(n):
                    step[0, c] -= pull * rows[j, c]


@inner
def _is_member(member: Array, size: int, j: int) -> bool:
    found = False
    for k in range(size):
        found |= member[k] == j
    return found
