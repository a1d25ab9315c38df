"""The chord method: Newton's method with one Jacobian, factorised at a reference point, for every step.

    J_ref d = |V_ref / V|^2 (S_specified - S(V)),    V <- V advanced by w d

d is the step in angle and log|V|, and w is Aitken's relaxation factor. The mismatch is exact and in float64,
so the float32 factors affect how fast the steps converge, but not what they converge to.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import (
    ChordReference,
    IterationJob,
    IterationState,
    KernelInputs,
    KernelOutput,
    PowerFlowSystem,
    TopologyArrays,
)
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, any_lane, gather, maximum, minimum, scatter, where

from .block import load_power, load_start, load_topology, save
from .lu import factorise, substitute, substitute_transposed
from .physics import advance, chord_mismatch, jacobian
from .unrolled import LearnedSteps, learned_steps, mark_outages
from .width import double, load, single, store

GRACE_ITERATIONS = 4  # before a lane can count as stalled: the first steps often raise the mismatch
_MIN_RELAXATION = 0.5
_MAX_RELAXATION = 2.0


@inner
def next_relaxation(system: PowerFlowSystem, step: Array, last_step: Array, last_relaxation: Lanes) -> Lanes:
    """Return Aitken's relaxation factor for `step`, and copy that step to `last_step`.

        w = last_relaxation * last_step . (last_step - step) / |last_step - step|^2

    It cancels the slowest mode of the error. Kept positive, it leaves low-voltage roots as repellent as they
    are to plain chord steps.
    """
    numerator = denominator = single(0.0)
    for row in range(0, 2 * system.n_unknown, 2):
        last_angle, last_magnitude = load(last_step, row), load(last_step, row + 1)
        angle, magnitude = load(step, row), load(step, row + 1)
        store(last_step, row, angle)
        store(last_step, row + 1, magnitude)
        angle_change = last_angle - angle
        magnitude_change = last_magnitude - magnitude
        numerator += last_angle * angle_change + last_magnitude * magnitude_change
        denominator += angle_change * angle_change + magnitude_change * magnitude_change
    return minimum(maximum(last_relaxation * numerator / denominator, _MIN_RELAXATION), _MAX_RELAXATION)


@inner
def factorise_own(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    blocks: Array,
    block: int,
    v: Array,
    topology: TopologyArrays,
    y: Array,
) -> None:
    """Load the topology of `blocks[block]` and factorise each Jacobian at `v`. Do nothing if it is shared.

    `y` is `topology.y`. It is passed again because Numba drops a dead branch only if it tests an argument.
    """
    if y.ndim == 2:
        load_topology(system, inputs, blocks, block, topology)
        jacobian(system, y, topology.free, v, topology.factors)
        factorise(system.pattern, topology.factors)


@kernel
def chord(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    job: IterationJob,
    stall_ratio: float,
    reference: ChordReference,
    topology: TopologyArrays,
    state: IterationState,
    learning: LearnedSteps | None,
    out: KernelOutput,
) -> None:
    """Take chord steps on the job's scenarios, and write the answers to `out`.

    Args:
        stall_ratio: A scenario fails once its mismatch exceeds this fraction of that two steps before.
        topology: The reference's, if shared. A scenario's own is factorised at the reference voltages.
        learning: A model that takes the first steps, or None.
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
            iterations += where(valid, 2.0 * len(model.weights), 0.0)  # two substitutions to a learned step

        worst = last = before_last = double(np.inf)
        for iteration in range(max_iterations + 1):
            worst = chord_mismatch(system, y, free, v, power, reference_square, step)
            active &= worst > tol
            if iteration >= GRACE_ITERATIONS:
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
    system: PowerFlowSystem,
    inputs: KernelInputs,
    blocks: Array,
    reference: ChordReference,
    topology: TopologyArrays,
    x: Array,
    transposed: bool,
    table: Array,
) -> None:
    """Solve one linear system for each scenario, with its Jacobian at the reference voltages.

    Args:
        blocks: (blocks, WIDTH) scenario rows.
        x: A row array of work space.
        transposed: Whether to solve with the Jacobian's transpose, as a backward pass does.
        table: (scenarios, 2 buses) right-hand sides in file order. The solutions overwrite them, with zero
            for what is not free.
    """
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
