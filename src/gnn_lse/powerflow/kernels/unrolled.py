"""The steps of `gnn_unrolled` in lanes. `gnn_lse.models.unrolled` is the same network in torch."""

from typing import NamedTuple

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import IterationState, PowerFlowSystem, TopologyArrays
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, maximum, minimum, negate, where

from .block import copy_where
from .lu import substitute
from .physics import advance, chord_mismatch
from .width import WIDTH, load, single, store

INPUTS = 6
OUTPUTS = 8
GAIN = 8.0  # brings steps of a few degrees or percent near 1
INPUT_LIMIT = 4.0  # after the gain


class FoldedModel(NamedTuple):
    """A model on one grid, in float32, with all that does not depend on the scenario worked out."""

    start: Array  # (n_unknown + 1,) the first branch end of each position
    far: Array  # (ends,) the position at the other end
    branch: Array  # (ends,)
    constants: Array  # (4 ends,) coupling and flow, real and imaginary, over GAIN
    thresholds: Array  # (steps, ends * hidden * 2) the hidden bias b, as min(b, 0) and -max(b, 0)
    weights: Array  # (steps, hidden * (INPUTS + OUTPUTS)) into and out of each hidden unit
    direct: Array  # (steps, INPUTS * OUTPUTS + 2) the linear path, then the drift coefficient


class UnrolledWorkspace(NamedTuple):
    """Per-scenario row arrays."""

    closed: Array  # (branches,) 1, or 0 in an outage
    state: Array  # distance from the reference: angle and log magnitude
    learned_step: Array
    plain_residual: Array
    learned_residual: Array
    plain_v: Array


class LearnedSteps(NamedTuple):
    """A model that runs inside the chord kernel, with the memory that it works in."""

    model: FoldedModel
    scratch: UnrolledWorkspace


@inner
def _network_input(value: Lanes) -> Lanes:
    return minimum(maximum(value * GAIN, -INPUT_LIMIT), INPUT_LIMIT)


@inner
def _add_weighted(total: tuple, weights: Array, first: int, value: Lanes) -> tuple:
    """total + weights[first : first + OUTPUTS] * value."""
    return (
        total[0] + load(weights, first) * value,
        total[1] + load(weights, first + 1) * value,
        total[2] + load(weights, first + 2) * value,
        total[3] + load(weights, first + 3) * value,
        total[4] + load(weights, first + 4) * value,
        total[5] + load(weights, first + 5) * value,
        total[6] + load(weights, first + 6) * value,
        total[7] + load(weights, first + 7) * value,
    )


@inner
def _messages(model: FoldedModel, k: int, free: Array, step: Array, scratch: UnrolledWorkspace) -> None:
    """scratch.learned_step = the network's correction to the mismatch."""
    start = model.start
    far = model.far
    branch = model.branch
    constants = model.constants
    thresholds = model.thresholds[k]
    weights = model.weights[k]
    direct = model.direct[k]
    state = scratch.state
    closed = scratch.closed
    out = scratch.learned_step
    hidden = len(weights) // (INPUTS + OUTPUTS)
    drift_re, drift_im = load(direct, INPUTS * OUTPUTS), load(direct, INPUTS * OUTPUTS + 1)
    zero = single(0.0)
    for i in range(len(start) - 1):
        own = load(step, 2 * i + 1)
        p = q = zero
        for end in range(start[i], start[i + 1]):
            j = far[end]
            angle, magnitude = load(step, 2 * i) - load(step, 2 * j), load(step, 2 * j + 1) - own
            z = (
                _network_input(angle),
                _network_input(magnitude),
                _network_input(own),
                _network_input(load(state, 2 * i) - load(state, 2 * j)),
                _network_input(load(state, 2 * j + 1) - load(state, 2 * i + 1)),
                _network_input(load(state, 2 * i + 1)),
            )
            c = (zero, zero, zero, zero, drift_re, drift_im, zero, zero)
            for n in range(INPUTS):
                c = _add_weighted(c, direct, n * OUTPUTS, z[n])
            for unit in range(hidden):
                first = unit * (INPUTS + OUTPUTS)
                at = 2 * (end * hidden + unit)
                h = load(thresholds, at)
                for n in range(INPUTS):
                    h += load(weights, first + n) * z[n]
                c = _add_weighted(c, weights, first + INPUTS, maximum(h, load(thresholds, at + 1)))

            real = c[0] * angle + c[2] * magnitude + (c[4] * z[4] - c[5] * z[3]) * own
            imaginary = c[1] * angle + c[3] * magnitude + (c[4] * z[3] + c[5] * z[4]) * own
            g, b = load(constants, 4 * end), load(constants, 4 * end + 1)
            flow_p, flow_q = load(constants, 4 * end + 2), load(constants, 4 * end + 3)
            on = load(closed, branch[end])
            p += (g * real - b * imaginary + (flow_p * c[6] - flow_q * c[7]) * own) * on
            q += (g * imaginary + b * real + (flow_p * c[7] + flow_q * c[6]) * own) * on
        store(out, 2 * i, p * single(load(free, 2 * i)))
        store(out, 2 * i + 1, q * single(load(free, 2 * i + 1)))


@inner
def mark_outages(outages: Array, rows: Array, closed: Array, value: float) -> None:
    """Write `value` into `closed` for each branch that a lane's scenario opens."""
    for lane in range(WIDTH):
        for slot in range(outages.shape[1]):
            branch = outages[rows[lane] if len(outages) > 1 else 0, slot]
            if branch >= 0:
                closed[branch, lane] = value


@inner
def learned_steps(
    system: PowerFlowSystem,
    learning: LearnedSteps,
    reference_square: Array,
    topology: TopologyArrays,
    iterate: IterationState,
) -> None:
    """Move v by the model's steps. Where a step ends worse than the plain chord step, that one is taken."""
    model, scratch = learning
    y, free, factors = topology
    v, power, step, _ = iterate
    state = scratch.state
    learned = scratch.learned_step
    plain_v = scratch.plain_v
    plain_residual = scratch.plain_residual
    learned_residual = scratch.learned_residual
    for i in range(len(reference_square)):
        e, f = load(v, 2 * i), load(v, 2 * i + 1)
        store(plain_v, 2 * i, e)
        store(plain_v, 2 * i + 1, f)
        store(state, 2 * i, 0.0)
        store(state, 2 * i + 1, 0.5 * (single(e * e + f * f) / load(reference_square, i) - 1.0))

    chord_mismatch(system, y, free, v, power, reference_square, step)
    for k in range(len(model.weights)):
        substitute(system.pattern, factors, step)
        _messages(model, k, free, step, scratch)
        substitute(system.pattern, factors, learned)
        for row in range(2 * system.n_unknown):
            store(learned, row, load(learned, row) + load(step, row))

        advance(system, v, step, single(1.0), plain_v)
        advance(system, v, learned, single(1.0), v)
        plain_worst = chord_mismatch(system, y, free, plain_v, power, reference_square, plain_residual)
        better = chord_mismatch(system, y, free, v, power, reference_square, learned_residual) < plain_worst
        copy_where(negate(better), plain_v, v)
        for row in range(2 * system.n_unknown):
            taken = where(better, load(learned, row), load(step, row))
            if row % 2:
                taken -= 0.5 * taken * taken  # log(1 + d)
            store(state, row, load(state, row) + taken)
            store(step, row, where(better, load(learned_residual, row), load(plain_residual, row)))
