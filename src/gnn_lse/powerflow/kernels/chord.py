"""Chord iteration: exact mismatch, and one Jacobian factorised at a reference point."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import Inputs, Job, Output, Reference, State, System, Topology
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, any_lane, gather, maximum, minimum, scatter, where

from .block import load_power, load_start, load_topology, save
from .lu import factorise, substitute, substitute_transposed
from .physics import advance, jacobian, mismatch
from .unrolled import Learning, learned_steps, mark_outages
from .width import double, load, single, store

GRACE = 4  # iterations before a lane is judged: the first ones often raise the mismatch


@inner
def next_relaxation(system: System, step: Array, last_step: Array, last_relaxation: Lanes) -> Lanes:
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


@inner
def factorise_own(
    system: System, inputs: Inputs, blocks: Array, block: int, v: Array, topology: Topology, y: Array
) -> None:
    """Each scenario's Jacobian at v, unless the topology is shared. Numba prunes only on an argument, y."""
    if y.ndim == 2:
        load_topology(system, inputs, blocks, block, topology)
        jacobian(system, y, topology.free, v, topology.factors)
        factorise(system.pattern, topology.factors)


@kernel
def chord(
    system: System,
    inputs: Inputs,
    job: Job,
    stall_ratio: float,
    reference: Reference,
    topology: Topology,
    state: State,
    learning: Learning | None,
    out: Output,
) -> None:
    """Iterate until the mismatch is within `tol`, or falls by less than `stall_ratio` in two iterations.

    A scenario's own topology is factorised at the reference voltages. A model takes the first steps.
    """
    blocks, start, tol, max_iterations = job
    y, free, factors = topology
    v, power, step, last_step = state
    reference_square = reference.square
    for block in range(len(blocks)):
        rows = load(blocks, block)
        factorise_own(system, inputs, blocks, block, reference.v, topology, y)
        valid = load_power(system, inputs, rows, power)
        load_start(system, inputs, rows, start, free, v)

        active = valid
        iterations = double(0.0)
        relaxation = single(1.0)
        if learning is not None:
            model, scratch = learning
            mark_outages(inputs.outages, blocks[block], scratch.closed, 0.0)
            learned_steps(system, learning, reference_square, topology, state)
            mark_outages(inputs.outages, blocks[block], scratch.closed, 1.0)
            iterations += where(valid, 2.0 * len(model.weights), 0.0)
        worst = last = before_last = double(np.inf)
        for iteration in range(max_iterations + 1):
            worst = mismatch(system, y, free, v, power, reference_square, step)
            active &= worst > tol
            if iteration >= GRACE:
                active &= worst <= stall_ratio * before_last
            if iteration == max_iterations or not any_lane(active):
                break
            substitute(system.pattern, factors, step)
            if iteration > 0:  # the first step says little about how the later ones shrink
                estimate = next_relaxation(system, step, last_step, relaxation)
                if iteration > 1:
                    relaxation = estimate
            advance(system, v, step, where(active, relaxation, 0.0), v)
            iterations += where(active, 1.0, 0.0)
            before_last = last
            last = worst
        outcome = where(valid, where(worst <= tol, layout.SOLVED, layout.FAILED), layout.INVALID)
        save(system, inputs, rows, v, where(valid, worst, np.nan), iterations, outcome, out)


@kernel
def linear_step(
    system: System,
    inputs: Inputs,
    blocks: Array,
    reference: Reference,
    topology: Topology,
    x: Array,
    transposed: bool,
    table: Array,
) -> None:
    """Solve in place with each scenario's chord matrix, or its transpose. `table` is (scenarios, 2 buses)."""
    position = system.position
    y, free, factors = topology
    for block in range(len(blocks)):
        rows = load(blocks, block)
        factorise_own(system, inputs, blocks, block, reference.v, topology, y)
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
