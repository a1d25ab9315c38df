"""Chord iteration: exact mismatch, and one Jacobian factorised at a reference point."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.solvers.kernels.block import load_admittance, load_power, load_roles, load_start, save
from gnn_lse.solvers.kernels.jit import inner, kernel
from gnn_lse.solvers.kernels.lanes import (
    Lanes,
    any_lane,
    double,
    gather,
    load,
    maximum,
    minimum,
    scatter,
    single,
    store,
    where,
)
from gnn_lse.solvers.kernels.layout import FAILED, INVALID, SOLVED, Batch, Output, System
from gnn_lse.solvers.kernels.lu import factorise, substitute, substitute_transposed
from gnn_lse.solvers.kernels.physics import advance, jacobian, mismatch
from gnn_lse.solvers.kernels.unrolled import Folded, Scratch, learned_steps, mark_outages

_GRACE = 4  # iterations before a lane is judged: the first ones often raise the mismatch


@inner
def _relaxation(system: System, step: Array, last_step: Array, last_relaxation: Lanes) -> Lanes:
    """Aitken's factor for this step, which cancels the slowest mode of the error; remembers the step.

    Kept positive, it leaves low-voltage roots as repellent as they are to plain chord steps.
    """
    along = size = single(0.0)
    for row in range(0, 2 * system.n_unknown, 2):
        old_p, old_q = load(last_step, row), load(last_step, row + 1)
        p, q = load(step, row), load(step, row + 1)
        store(last_step, row, p)
        store(last_step, row + 1, q)
        p, q = old_p - p, old_q - q
        along += old_p * p + old_q * q
        size += p * p + q * q
    return minimum(maximum(last_relaxation * along / size, 0.5), 2.0)


@kernel
def chord(
    system: System,
    batch: Batch,
    blocks: Array,
    start: Array,
    reference: Array,
    reference_square: Array,
    y: Array,
    free: Array,
    factors: Array,
    v: Array,
    power: Array,
    step: Array,
    last_step: Array,
    model: Folded | None,
    scratch: Scratch | None,
    tol: float,
    max_iterations: int,
    stall_ratio: float,
    out: Output,
) -> None:
    """Iterate until the mismatch is within `tol`, or falls by less than `stall_ratio` in two iterations.

    Shared `y`, `free` and `factors` are the intact grid's. Per-scenario ones are work space, in which
    each scenario's own topology is factorised at the reference voltages. A model takes the first steps.
    """
    for block in range(len(blocks)):
        rows = load(blocks, block)
        if y.ndim == 2:
            load_roles(system, batch, rows, free)
            load_admittance(system, batch, blocks[block], y)
            jacobian(system, y, free, reference, factors)
            factorise(system.pattern, factors)
        valid = load_power(system, batch, rows, power)
        load_start(system, batch, rows, start, free, v)

        active, iterations, relaxation = valid, double(0.0), single(1.0)
        if model is not None and scratch is not None:
            mark_outages(batch.outages, blocks[block], scratch.closed, 0.0)
            learned_steps(system, model, scratch, reference_square, y, free, factors, v, power, step)
            mark_outages(batch.outages, blocks[block], scratch.closed, 1.0)
            iterations += where(valid, 2.0 * len(model.weights), 0.0)
        worst = last = before_last = double(np.inf)
        for iteration in range(max_iterations + 1):
            worst = mismatch(system, y, free, v, power, reference_square, step)
            active &= worst > tol
            if iteration >= _GRACE:
                active &= worst <= stall_ratio * before_last
            if iteration == max_iterations or not any_lane(active):
                break
            substitute(system.pattern, factors, step)
            if iteration > 0:  # the first step says little about how the later ones shrink
                estimate = _relaxation(system, step, last_step, relaxation)
                if iteration > 1:
                    relaxation = estimate
            advance(system, v, step, where(active, relaxation, 0.0), v)
            iterations += where(active, 1.0, 0.0)
            before_last, last = last, worst
        outcome = where(valid, where(worst <= tol, SOLVED, FAILED), INVALID)
        save(system, batch, rows, v, where(valid, worst, np.nan), iterations, outcome, out)


@kernel
def linear_step(
    system: System,
    batch: Batch,
    blocks: Array,
    reference: Array,
    y: Array,
    free: Array,
    factors: Array,
    x: Array,
    transposed: bool,
    table: Array,
) -> None:
    """Solve in place with each scenario's chord matrix, or its transpose. `table` is (scenarios, 2 buses)."""
    position = system.position
    for block in range(len(blocks)):
        rows = load(blocks, block)
        load_roles(system, batch, rows, free)
        load_admittance(system, batch, blocks[block], y)
        jacobian(system, y, free, reference, factors)
        factorise(system.pattern, factors)
        for column in range(table.shape[1]):
            row = 2 * position[column // 2] + column % 2
            store(x, row, gather(table, rows, column) * load(free, row))
        if transposed:
            substitute_transposed(system.pattern, factors, x)
        else:
            substitute(system.pattern, factors, x)
        for column in range(table.shape[1]):
            row = 2 * position[column // 2] + column % 2
            scatter(table, rows, column, load(x, row) * load(free, row))
