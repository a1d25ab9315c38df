"""The shortest step d with low <= A d <= high and floor <= d <= ceiling.

Given multipliers mu for the rows, d = clip(-A^T mu). With the clipped controls pinned, the rest is a small
problem for Lawson and Hanson's active-set method: (A A^T + E) mu = -b over the rows that bind. A line search
on the true dual then moves mu, until the same controls stay clipped. The small diagonal E lets dependent or
conflicting rows stand together, and a step that cannot meet them all comes as near as it can.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.simd.jit import allocating, inlined, inner, summing

_REGULARISATION = 1e-7  # E, for rows of unit length
_SLACK = 1e-9  # an excess below this is met
_MOST_PINNINGS = 24


class StepProblem(NamedTuple):
    """Find the shortest d with low <= rows d <= high and floor <= d <= ceiling."""

    rows: Array  # (most rows, controls), each of unit length
    low: Array
    high: Array
    floor: Array  # (controls,)
    ceiling: Array


class ActiveSetWorkspace(NamedTuple):
    """The memory of the active-set method that solves a `StepProblem`."""

    member: Array  # the rows that bind, each as sign a d <= bound
    sign: Array
    bound: Array
    multiplier: Array
    trial: Array
    forward: Array  # L^-1 (-bound)
    gram: Array
    cholesky: Array
    masked: Array  # the members' rows, zero at the pinned controls
    by_row: Array  # (2, rows): mu, and where the pinned problem has it
    by_control: Array  # (4, controls), as named below


_UNCLIPPED, _TARGET, _LOOSE, _PINNED = range(4)  # -A^T mu at both; 1 where not pinned; d where pinned


@allocating
def new_workspace(rows: int, controls: int) -> ActiveSetWorkspace:
    """Allocate the memory for a problem of at most this many `rows` and `controls`."""
    each = np.empty((5, rows))
    square = np.empty((2, rows, rows))
    tables = np.empty((rows, controls)), np.empty((2, rows)), np.empty((4, controls))
    return ActiveSetWorkspace(
        np.empty(rows, np.int64), each[0], each[1], each[2], each[3], each[4], square[0], square[1], *tables
    )


@summing
def dot(a: Array, i: int, b: Array, j: int, length: int) -> float:
    """Of the first entries of a[i] and b[j]."""
    total = 0.0
    for k in range(length):
        total += a[i, k] * b[j, k]
    return total


@inlined
def _factorise_row(work: ActiveSetWorkspace, k: int) -> None:
    gram = work.gram
    cholesky = work.cholesky
    forward = work.forward
    rest = -work.bound[k]
    for j in range(k):
        cholesky[k, j] = (gram[k, j] - dot(cholesky, k, cholesky, j, j)) * cholesky[j, j]
        rest -= cholesky[k, j] * forward[j]
    # The diagonal holds inverses.
    cholesky[k, k] = 1.0 / np.sqrt(max(gram[k, k] - dot(cholesky, k, cholesky, k, k), _REGULARISATION))
    forward[k] = rest * cholesky[k, k]


@inner
def _enter(program: StepProblem, work: ActiveSetWorkspace, size: int, j: int, sign: float) -> None:
    rows = program.rows
    masked = work.masked
    vectors = work.by_control
    n = len(program.floor)
    for c in range(n):
        masked[j, c] = rows[j, c] * vectors[_LOOSE, c]
    limit = (program.high[j] if sign > 0.0 else program.low[j]) - dot(rows, j, vectors, _PINNED, n)
    work.member[size] = j
    work.sign[size] = sign
    work.bound[size] = sign * limit
    work.multiplier[size] = 0.0
    for k in range(size + 1):
        work.gram[size, k] = dot(masked, j, masked, work.member[k], n) * sign * work.sign[k]
    work.gram[size, size] += _REGULARISATION
    _factorise_row(work, size)


@inner
def _settle(work: ActiveSetWorkspace, size: int) -> int:
    """Move the multipliers to the members' solution, dropping any that reach zero. Returns the new size."""
    member, sign, bound, multiplier, trial, forward, gram, cholesky, _, _, _ = work
    while True:
        for k in range(size):
            trial[k] = forward[k]
        for k in range(size - 1, -1, -1):
            solved = trial[k] = trial[k] * cholesky[k, k]
            for j in range(k):
                trial[j] -= cholesky[k, j] * solved
        share = 1.0
        leaving = -1
        for k in range(size):
            if trial[k] < 0.0 and multiplier[k] / (multiplier[k] - trial[k]) < share:
                share = multiplier[k] / (multiplier[k] - trial[k])
                leaving = k
        for k in range(size):
            multiplier[k] += share * (trial[k] - multiplier[k])
        if leaving < 0:
            return size
        size -= 1
        for k in range(leaving, size):
            member[k] = member[k + 1]
            sign[k] = sign[k + 1]
            bound[k] = bound[k + 1]
            multiplier[k] = multiplier[k + 1]
            for j in range(k + 1):
                gram[k, j] = gram[k + 1, j if j < leaving else j + 1]
            _factorise_row(work, k)


@inner
def _solve_pinned(program: StepProblem, count: int, work: ActiveSetWorkspace, step: Array) -> None:
    """Starts from the rows that mu has binding, and leaves its own multipliers and their target."""
    rows = program.rows
    low = program.low
    high = program.high
    n = len(program.floor)
    size = 0
    vectors = work.by_control
    mu = work.by_row
    for j in range(count):
        if mu[0, j]:
            _enter(program, work, size, j, np.sign(mu[0, j]))
            work.multiplier[size] = abs(mu[0, j])
            size = size + 1
    for _ in range(4 * count + 1):
        size = _settle(work, size)
        for j in range(count):
            mu[1, j] = 0.0
        for c in range(n):
            vectors[_TARGET, c] = 0.0
        for k in range(size):
            j = work.member[k]
            pull = work.sign[k] * work.multiplier[k]
            mu[1, j] = pull if pull else 1e-300 * work.sign[k]  # marks a member
            for c in range(n):
                vectors[_TARGET, c] -= pull * rows[j, c]
        for c in range(n):
            step[0, c] = vectors[_TARGET, c] * vectors[_LOOSE, c] + vectors[_PINNED, c]
        worst = _SLACK
        entering = -1
        sign = 0.0
        for j in range(count):
            if not mu[1, j]:
                value = dot(rows, j, step, 0, n)
                if max(value - high[j], low[j] - value) > worst:
                    worst = max(value - high[j], low[j] - value)
                    entering = j
                    sign = 1.0 if value > high[j] else -1.0
        if entering < 0:
            return
        _enter(program, work, size, entering, sign)
        size += 1


@summing
def _gain(program: StepProblem, vectors: Array, share: float) -> float:
    """The controls' part of the dual's slope, that share of the way to the target."""
    floor = program.floor
    ceiling = program.ceiling
    total = 0.0
    for c in range(len(floor)):
        change = vectors[_TARGET, c] - vectors[_UNCLIPPED, c]
        d = vectors[_UNCLIPPED, c] + share * change
        total -= change * (floor[c] if d < floor[c] else ceiling[c] if d > ceiling[c] else d)
    return total


@inner
def _best_share(program: StepProblem, count: int, work: ActiveSetWorkspace) -> float:
    mu = work.by_row
    vectors = work.by_control
    price = 0.0
    curvature = 0.0
    for j in range(count):
        for k in range(2):
            if mu[k, j]:
                price += (2 * k - 1) * mu[k, j] * (program.high[j] if mu[k, j] > 0.0 else program.low[j])
        price += _REGULARISATION * mu[0, j] * (mu[1, j] - mu[0, j])
        curvature += _REGULARISATION * (mu[1, j] - mu[0, j]) ** 2
    above = 1.0
    if _gain(program, vectors, above) - price - curvature >= -1e-9 * abs(price):
        return above
    while above > 1e-12 and _gain(program, vectors, above / 8) - price - curvature * above / 8 < 0.0:
        above /= 8
    below = above / 8
    for _ in range(6):
        middle = 0.5 * (below + above)
        rising = _gain(program, vectors, middle) - price - curvature * middle > 0.0
        below, above = (middle, above) if rising else (below, middle)
    return above  # just past the best, so that a control which is about to come loose does


@inner
def shortest_step(program: StepProblem, count: int, work: ActiveSetWorkspace, step: Array) -> None:
    """`step` is (1, controls); the first `count` rows apply."""
    floor = program.floor
    ceiling = program.ceiling
    vectors = work.by_control
    mu = work.by_row
    share = 0.0
    for j in range(count):
        mu[0, j] = 0.0
    for c in range(len(floor)):
        vectors[_UNCLIPPED, c] = 0.0
    for pinning in range(_MOST_PINNINGS + 1):
        changed = False
        for c in range(len(floor)):
            wanted = vectors[_UNCLIPPED, c]
            d = floor[c] if wanted < floor[c] else ceiling[c] if wanted > ceiling[c] else wanted
            loose = 1.0 if d == wanted else 0.0
            pinned = 0.0 if d == wanted else d
            changed |= (loose != vectors[_LOOSE, c]) | (pinned != vectors[_PINNED, c])
            step[0, c] = d
            vectors[_LOOSE, c] = loose
            vectors[_PINNED, c] = pinned
        if (share == 1.0 and not changed) or pinning == _MOST_PINNINGS:
            return
        _solve_pinned(program, count, work, step)
        share = _best_share(program, count, work)
        for j in range(count):
            mu[0, j] = mu[1, j] if share == 1.0 else mu[0, j] + share * (mu[1, j] - mu[0, j])
        for c in range(len(floor)):
            vectors[_UNCLIPPED, c] += share * (vectors[_TARGET, c] - vectors[_UNCLIPPED, c])
