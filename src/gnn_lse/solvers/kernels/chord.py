"""Chord iteration: exact mismatch, and one Jacobian factorised at a reference point."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.solvers.kernels.block import load_admittance, load_power, load_roles, load_start, save
from gnn_lse.solvers.kernels.jit import kernel
from gnn_lse.solvers.kernels.lanes import any_lane, double, load, where
from gnn_lse.solvers.kernels.layout import FAILED, INVALID, SOLVED, Batch, Output, System
from gnn_lse.solvers.kernels.lu import factorise, substitute
from gnn_lse.solvers.kernels.physics import advance, jacobian, mismatch

_GRACE = 4  # iterations before a lane is judged: the first ones often raise the mismatch


@kernel
def chord(
    system: System,
    batch: Batch,
    blocks: Array,
    start: Array,
    reference: Array,
    reference_vm: Array,
    y: Array,
    free: Array,
    factors: Array,
    v: Array,
    power: Array,
    step: Array,
    tol: float,
    max_iterations: int,
    stall_ratio: float,
    out: Output,
) -> None:
    """Iterate until the mismatch is within `tol`, or falls by less than `stall_ratio` in two iterations.

    Shared `y`, `free` and `factors` are the intact grid's. Per-scenario ones are work space, in which
    each scenario's own topology is factorised at the reference voltages.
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

        active, iterations = valid, double(0.0)
        worst = last = before_last = double(np.inf)
        for iteration in range(max_iterations + 1):
            worst = mismatch(system, y, free, v, power, reference_vm, step)
            active &= worst > tol
            if iteration >= _GRACE:
                active &= worst <= stall_ratio * before_last
            if iteration == max_iterations or not any_lane(active):
                break
            substitute(system.pattern, factors, step)
            advance(system, v, step, active, v)
            iterations += where(active, 1.0, 0.0)
            before_last, last = last, worst
        outcome = where(valid, where(worst <= tol, SOLVED, FAILED), INVALID)
        save(system, batch, rows, v, where(valid, worst, np.nan), iterations, outcome, out)
