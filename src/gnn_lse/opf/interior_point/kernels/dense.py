"""Soft limits on linear forms of the controls, which N-1-secure dispatch adds to the problem.

A *control* is log |V| of a bus, or a sum of outputs. A *form* is a constant plus a dense row times the
controls. A *straight* limit has one form u, and a *circular* one has two, which are a flow's P and Q:

    h = u - bound <= 0        or        h = sqrt(P^2 + Q^2) - bound <= 0

Either may be passed at a penalty, as in elastic mode (see `limits.py`).

Such a limit would fill the KKT matrix A, so it stays outside the factors. It adds w n n' to A, for its weight
w and its gradient n. A circular one also adds its curvature (mu / |S|) t t', where t is the gradient along
the circle. With all those vectors, times the roots of their weights, as the columns of U,

    (A + U U')^-1 = A^-1 - A^-1 U S^-1 U' A^-1,        S = I + U' A^-1 U

So each form costs one more solve with the factors of A, and the small matrix S is factorised densely.
"""

from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import (
    PRICE_P,
    DenseLimits,
    InteriorPointTables,
    InteriorPointWorkspace,
    KKTLayout,
    KKTPattern,
)
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, maximum, sqrt, where

from .equations import bus_prices, output_direction
from .factors import substitute_backward, substitute_forward
from .limits import (
    MULTIPLIER,
    ROWS,
    SLACK,
    ComplementarityGap,
    CorrectorTarget,
    InequalityLimit,
    LimitInitialisation,
    StepEffects,
)
from .width import double, formula, load, store

_SMOOTHING = 1e-12  # under the root of |S|, which has no gradient at zero


# Between a batch and the lanes


@inner
def load_dense_limits(dense: DenseLimits, scenario: int, lane: int) -> None:
    """Copy the limits of the batch's `scenario` into one `lane`, with none of them monitored yet."""
    for field in range(len(dense.tables)):
        values = dense.batch[field][scenario]
        row_array = dense.tables[field]
        for row in range(len(values)):
            row_array[row, lane] = values[row]
    for limit in range(len(dense.tables.bound)):
        dense.limits[ROWS * limit + SLACK, lane] = 1.0
        dense.limits[ROWS * limit + MULTIPLIER, lane] = 0.0
        dense.excess[2 * limit, lane] = 0.0


@inner
def store_dense_answer(dense: DenseLimits, scenario: int, lane: int) -> None:
    """Write each form's multiplier in `lane` to the row of the batch's `scenario`."""
    count = len(dense.tables.bound)
    for form in range(len(dense.direction)):
        limit = form if form < count else form - count
        multiplier = dense.limits[ROWS * limit + MULTIPLIER, lane]
        dense.found[scenario, form] = multiplier * dense.direction[form, lane]


# Between the controls and the KKT system


@inlined
def _dot(rows: Array, row: int, vector: Array) -> Lanes:
    """One of the `rows`, which are laid end to end, times `vector`. Four sums hide the latency of each."""
    size = len(vector)
    first = row * size
    a = b = c = d = double(0.0)
    for k in range(0, size, 4):  # the controls are padded to a multiple of 4
        a = a + load(rows, first + k) * load(vector, k)
        b = b + load(rows, first + k + 1) * load(vector, k + 1)
        c = c + load(rows, first + k + 2) * load(vector, k + 2)
        d = d + load(rows, first + k + 3) * load(vector, k + 3)
    return (a + b) + (c + d)


@inlined
def _add_row(rows: Array, row: int, factor: Lanes, vector: Array) -> None:
    size = len(vector)
    for k in range(size):
        store(vector, k, load(vector, k) + factor * load(rows, row * size + k))


@inlined
def _clear(vector: Array) -> None:
    for row in range(len(vector)):
        store(vector, row, 0.0)


@inner
def _gather_controls(dense: DenseLimits, x: Array) -> None:
    """Sum the rows of `x`, which is laid out as the state, into `dense.controls`."""
    _clear(dense.controls)
    for k in range(len(dense.state_row)):
        control = dense.control[k]
        store(dense.controls, control, load(dense.controls, control) + load(x, dense.state_row[k]))


@inner
def _gather_steps(
    layout: KKTLayout, tables: InteriorPointTables, work: InteriorPointWorkspace, dense: DenseLimits, x: Array
) -> None:
    """The same for a solution `x`, whose outputs' rows lack their response to the step of the prices."""
    _gather_controls(dense, x)
    for k in range(dense.n_voltage, len(dense.state_row)):
        _add_price_response(layout, tables, work, dense, x, k, dense.state_row[k] - 4 * layout.n_bus)
    lines = layout.dc_lines
    for line in range(len(lines.output)):
        output = lines.output[line]
        control = dense.control_of_output[output]
        price_step = lines.share[line] * load(x, 4 * lines.bus[line] + PRICE_P)
        response = load(work.inverse_curvature, output) * price_step
        store(dense.controls, control, load(dense.controls, control) + response)


@formula
def _add_price_response(layout: Any, tables: Any, work: Any, dense: Any, x: Any, k: int, output: int) -> None:
    price_step = output_direction(tables, output) @ bus_prices(x, layout.output_bus[output])
    dense.controls[dense.control[k]] += work.inverse_curvature[output] * price_step


@inner
def _add_to_right_side(
    layout: KKTLayout, tables: InteriorPointTables, work: InteriorPointWorkspace, dense: DenseLimits, x: Array
) -> None:
    """Add `dense.controls` to the right-hand side `x`, with the outputs eliminated as `assemble` has them."""
    for k in range(dense.n_voltage):
        row = dense.state_row[k]
        store(x, row, load(x, row) + load(dense.controls, k))
    for k in range(dense.n_voltage, len(dense.state_row)):
        _add_output_step(layout, tables, work, dense, x, k, dense.state_row[k] - 4 * layout.n_bus)
    lines = layout.dc_lines
    for line in range(len(lines.output)):
        output = lines.output[line]
        row = 4 * lines.bus[line] + PRICE_P
        step = load(work.inverse_curvature, output) * load(dense.controls, dense.control_of_output[output])
        store(x, row, load(x, row) + lines.share[line] * step)


@formula
def _add_output_step(layout: Any, tables: Any, work: Any, dense: Any, x: Any, k: int, output: int) -> None:
    step = work.inverse_curvature[output] * dense.controls[dense.control[k]]
    x[4 * layout.n_bus + output] += step
    x.add(2 * layout.output_bus[output] + 1, output_direction(tables, output) * step)


@inner
def _solve_for_controls(
    layout: KKTLayout,
    pattern: KKTPattern,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    dense: DenseLimits,
) -> None:
    """Leave A^-1 times `dense.controls` in `dense.solution`."""
    _clear(dense.solution)
    _add_to_right_side(layout, tables, work, dense, dense.solution)
    substitute_forward(pattern, work, dense.solution)
    substitute_backward(pattern, work, dense.solution)


# The limits at the present state


@inner
def _evaluate(work: InteriorPointWorkspace, dense: DenseLimits) -> None:
    """Set each limit's `value` and `direction`, and turn its rows to the `normals` n and t."""
    _gather_controls(dense, work.state)
    gradient = dense.tables.gradient
    count = len(dense.tables.bound)
    size = len(dense.controls)
    for limit in range(count):
        value = load(dense.tables.constant, limit) + _dot(gradient, limit, dense.controls)
        first = limit * size
        if limit < len(dense.direction) - count:
            second = (count + limit) * size
            q = load(dense.tables.constant, count + limit) + _dot(gradient, count + limit, dense.controls)
            magnitude = sqrt(value * value + q * q + _SMOOTHING)
            cos, sin = value / magnitude, q / magnitude
            for k in range(size):
                by_p, by_q = load(gradient, first + k), load(gradient, second + k)
                store(dense.normals, first + k, cos * by_p + sin * by_q)
                store(dense.normals, second + k, cos * by_q - sin * by_p)
            store(dense.direction, limit, cos)
            store(dense.direction, count + limit, sin)
            value = magnitude
        else:
            for k in range(size):
                store(dense.normals, first + k, load(gradient, first + k))
            store(dense.direction, limit, 1.0)
        store(dense.value, limit, value)


def _limit(dense: Any, index: int) -> InequalityLimit:
    return InequalityLimit(dense, dense, index, dense.tables.penalty[0])


@formula
def _linearise(
    dense: Any, index: int, initial: LimitInitialisation, gap: ComplementarityGap
) -> tuple[Lanes, Lanes, ComplementarityGap]:
    h = dense.value[index] - dense.tables.bound[index]
    limit = _limit(dense, index)
    limit.monitor(h > -np.inf, h, initial)
    return limit.linearise(h, gap)


@inner
def linearise_dense_limits(
    layout: KKTLayout,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    dense: DenseLimits,
    initial: LimitInitialisation,
    gap: ComplementarityGap,
) -> ComplementarityGap:
    """Add the limits to the predictor's right-hand side, set their weights, and add them to the `gap`."""
    _evaluate(work, dense)
    count = len(dense.tables.bound)
    _clear(dense.controls)
    for limit in range(count):
        weight, factor, gap = _linearise(dense, limit, initial, gap)
        _add_row(dense.normals, limit, 0.0 - factor, dense.controls)
        store(dense.root_weight, limit, sqrt(weight))
        if count + limit < len(dense.direction):
            curvature = load(dense.limits, ROWS * limit + MULTIPLIER) / load(dense.value, limit)
            store(dense.root_weight, count + limit, sqrt(curvature))
    _add_to_right_side(layout, tables, work, dense, work.rhs)
    return gap


@inner
def dense_residuals(work: InteriorPointWorkspace, dense: DenseLimits) -> tuple[Lanes, Lanes]:
    """Return the limits' complementarity gap and their penalties, for the check of optimality.

    They are added to the Lagrangian's gradient by the voltages, in the rows of the predictor's step. What
    they add to that by the other controls is left in `dense.controls`.
    """
    _evaluate(work, dense)
    penalty = load(dense.tables.penalty, 0)
    gap = cost = double(0.0)
    _clear(dense.controls)
    for limit in range(len(dense.tables.bound)):
        mu = load(dense.limits, ROWS * limit + MULTIPLIER)
        h = load(dense.value, limit) - load(dense.tables.bound, limit)
        excess = maximum(0.0, h)
        gap = gap + where(mu > 0.0, mu * (excess - h), 0.0) + absolute(penalty - mu) * excess
        cost = cost + penalty * excess
        _add_row(dense.normals, limit, mu, dense.controls)
    for k in range(dense.n_voltage):
        row = dense.state_row[k]
        store(work.predictor, row, load(work.predictor, row) + load(dense.controls, k))
    return gap, cost


# Solving with them


@inner
def factorise_dense_limits(
    layout: KKTLayout,
    pattern: KKTPattern,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    dense: DenseLimits,
) -> Lanes:
    """Build S and factorise it as L D L', a row at a time, once A is factorised.

    Returns:
        The number of its negative eigenvalues. A + U U' has that many fewer than A.
    """
    forms = len(dense.direction)
    schur = dense.schur  # row i begins at i * forms; it holds L, with the inverse of D on the diagonal
    negative = double(0.0)
    for i in range(forms):
        _clear(dense.controls)
        if any_lane(load(dense.root_weight, i) > 0.0):
            _add_row(dense.normals, i, load(dense.root_weight, i), dense.controls)
            _solve_for_controls(layout, pattern, tables, work, dense)
            _gather_steps(layout, tables, work, dense, dense.solution)
        pivot = 1.0 + load(dense.root_weight, i) * _dot(dense.normals, i, dense.controls)
        for j in range(i):
            entry = load(dense.root_weight, j) * _dot(dense.normals, j, dense.controls)
            for k in range(j):
                entry = entry - load(dense.small, k) * load(schur, j * forms + k)
            store(dense.small, j, entry)  # L_ij D_j
            lower = entry * load(schur, j * forms + j)
            store(schur, i * forms + j, lower)
            pivot = pivot - entry * lower
        store(schur, i * forms + i, 1.0 / pivot)
        negative = negative + where(pivot < 0.0, 1.0, 0.0)
    return negative


@inner
def finish_dense_step(
    layout: KKTLayout,
    pattern: KKTPattern,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    dense: DenseLimits,
    step: Array,
    target: CorrectorTarget | None,
    effects: StepEffects,
) -> StepEffects:
    """Turn `step`, a solution for A, into that for A + U U', and store the steps of the limits.

    Returns:
        The `effects` with theirs.
    """
    forms = len(dense.direction)
    schur = dense.schur
    small = dense.small
    _gather_steps(layout, tables, work, dense, step)
    for i in range(forms):
        entry = load(dense.root_weight, i) * _dot(dense.normals, i, dense.controls)
        for k in range(i):
            entry = entry - load(schur, i * forms + k) * load(small, k)
        store(small, i, entry)
    _clear(dense.controls)
    for i in range(forms - 1, -1, -1):
        entry = load(small, i) * load(schur, i * forms + i)
        for k in range(i + 1, forms):
            entry = entry - load(schur, k * forms + i) * load(small, k)
        store(small, i, entry)
        _add_row(dense.normals, i, 0.0 - entry * load(dense.root_weight, i), dense.controls)
    _solve_for_controls(layout, pattern, tables, work, dense)
    for row in range(len(step)):
        store(step, row, load(step, row) + load(dense.solution, row))

    _gather_steps(layout, tables, work, dense, step)
    for limit in range(len(dense.tables.bound)):
        effects = _recover(dense, limit, _dot(dense.normals, limit, dense.controls), target, effects)
    return effects


@formula
def _recover(dense: Any, index: int, dh: Lanes, target: Any, effects: StepEffects) -> StepEffects:
    return _limit(dense, index).recover_step(dh, target, effects)


@inner
def correct_dense_limits(
    layout: KKTLayout,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    dense: DenseLimits,
    target: CorrectorTarget,
) -> None:
    """Add the limits' part of the corrector to the right-hand side."""
    _clear(dense.controls)
    for limit in range(len(dense.tables.bound)):
        _add_row(dense.normals, limit, 0.0 - _correction(dense, limit, target), dense.controls)
    _add_to_right_side(layout, tables, work, dense, work.rhs)


@formula
def _correction(dense: Any, index: int, target: CorrectorTarget) -> Lanes:
    return _limit(dense, index).correction(target)


@formula
def advance_dense_limit(dense: Any, index: int, primal: Lanes, dual: Lanes) -> None:
    """Take the stored steps of the limit `index` of `dense`, with the `primal` and the `dual` length."""
    _limit(dense, index).advance(primal, dual)
