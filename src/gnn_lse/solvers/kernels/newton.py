"""Newton's method across lanes, each with its own Jacobian, and continuation on top of it."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.solvers.kernels.block import copy_where, load_power, load_start, load_topology, save
from gnn_lse.solvers.kernels.jit import inner, kernel
from gnn_lse.solvers.kernels.lanes import (
    Lanes,
    absolute,
    any_lane,
    double,
    load,
    maximum,
    minimum,
    negate,
    peak,
    store,
    where,
)
from gnn_lse.solvers.kernels.layout import (
    AT_PRECISION_LIMIT,
    FAILED,
    INVALID,
    SOLVED,
    Inputs,
    Job,
    Output,
    System,
    Topology,
)
from gnn_lse.solvers.kernels.lu import factorise, substitute
from gnn_lse.solvers.kernels.physics import advance, jacobian, mismatch

PLAIN, DAMPED, CONTINUATION = range(3)

_LARGEST_ANGLE_STEP = 1.5  # radians, when damped
_LARGEST_MAGNITUDE_STEP = 0.3  # relative
_SETBACKS = 3  # steps longer than the one before, after which damped Newton gives up
_ROUNDING_STEP = 1e-7  # Newton's steps stop shrinking below this only because of rounding
_WAYPOINT_TOL = 1e-4  # p.u., on the way to the scenario itself
_SHORTEST_STRIDE = 1e-3  # share of the path
_MOST_STRIDES = 200


class Work(NamedTuple):
    """Per-scenario row arrays."""

    y: Array
    free: Array
    factors: Array
    v: Array
    power: Array
    step: Array
    anchor: Array  # the last point solved on the path
    first_residual: Array
    waypoint: Array  # the power specified there


@inner
def _iterate(
    system: System, work: Work, power: Array, active: Lanes, tol: Lanes, max_iterations: int, mode: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Returns the mismatch, the iterations taken and the outcome."""
    y, free, factors, v, step = work.y, work.free, work.factors, work.v, work.step
    worst = last_length = double(np.inf)
    iterations = setbacks = first_signs = signs = double(0.0)
    rounding = worst < 0.0
    for iteration in range(max_iterations + 1):
        worst = mismatch(system, y, free, v, power, None, step)
        active &= worst > tol
        if iteration == max_iterations or not any_lane(active):
            break
        jacobian(system, y, free, v, factors)
        signs = where(active, factorise(system.pattern, factors), signs)
        if iteration == 0:
            first_signs = signs
        substitute(system.pattern, factors, step)
        share = double(1.0)
        if mode != PLAIN:
            angle = magnitude = double(0.0)
            for i in range(system.n_unknown):
                angle, magnitude = peak(angle, load(step, 2 * i)), peak(magnitude, load(step, 2 * i + 1))
            # Step length judges progress: unlike the mismatch, it is blind to very stiff branches.
            length = peak(angle, magnitude)
            setbacks += where(length < last_length, 0.0, 1.0)
            last_length = length
            stopped = active & (setbacks > (_SETBACKS if mode == DAMPED else 0))
            rounding |= stopped & (length < _ROUNDING_STEP)
            active &= negate(stopped)
            share = 1.0 / maximum(
                maximum(angle / _LARGEST_ANGLE_STEP, magnitude / _LARGEST_MAGNITUDE_STEP), 1.0
            )
        advance(system, v, step, where(active, share, 0.0), v)
        iterations += where(active, 1.0, 0.0)

    outcome = where(worst <= tol, SOLVED, where(rounding, AT_PRECISION_LIMIT, FAILED))
    # Crossing to a low-voltage root passes a singular Jacobian, which flips the sign of a pivot.
    # Two flips may cancel or be harmless: damped Newton leaves those to continuation's short strides.
    flips = absolute(signs - first_signs)
    if mode == DAMPED:
        outcome = where(flips == 0.0, outcome, FAILED)
    elif mode == CONTINUATION:
        outcome = where((flips == 0.0) | (flips == 2.0), outcome, FAILED)
    return worst, iterations, outcome


@inner
def _follow(
    system: System, work: Work, active: Lanes, tol: float, max_iterations: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Move the injections in strides from those that the start satisfies to the scenario's."""
    v, power, anchor, first_residual, waypoint = (
        work.v,
        work.power,
        work.anchor,
        work.first_residual,
        work.waypoint,
    )
    mismatch(system, work.y, work.free, v, power, None, first_residual)
    copy_where(active, v, anchor)
    remaining, stride, total, outcome = double(1.0), double(0.5), double(0.0), double(FAILED)
    for _ in range(_MOST_STRIDES):
        if not any_lane(active):
            break
        goal = maximum(remaining - stride, 0.0)
        last = goal == 0.0
        for row in range(2 * system.n_unknown):
            store(waypoint, row, load(power, row) - goal * load(first_residual, row))
        goal_tol = where(last, tol, max(tol, _WAYPOINT_TOL))
        _, iterations, reached = _iterate(
            system, work, waypoint, active, goal_tol, max_iterations, CONTINUATION
        )
        total += iterations
        accepted, refused = active & negate(reached == FAILED), active & (reached == FAILED)
        copy_where(accepted, v, anchor)
        copy_where(refused, anchor, v)
        outcome = where(accepted & last, reached, outcome)
        stride = where(accepted, 1.5 * stride, 0.25 * minimum(stride, remaining))
        remaining = where(accepted, goal, remaining)
        active = (accepted & negate(last)) | (refused & (stride > _SHORTEST_STRIDE))
    return mismatch(system, work.y, work.free, v, power, None, work.step), total, outcome


@kernel
def newton(system: System, inputs: Inputs, job: Job, mode: int, work: Work, out: Output) -> None:
    """PLAIN is the textbook method. The other modes stay on the start's branch of solutions."""
    blocks, start, tol, max_iterations = job
    for block in range(len(blocks)):
        rows = load(blocks, block)
        load_topology(system, inputs, blocks, block, Topology(work.y, work.free, work.factors))
        valid = load_power(system, inputs, rows, work.power)
        load_start(system, inputs, rows, start, work.free, work.v)
        if mode == CONTINUATION:
            worst, iterations, outcome = _follow(system, work, valid, tol, max_iterations)
        else:
            worst, iterations, outcome = _iterate(
                system, work, work.power, valid, double(tol), max_iterations, mode
            )
        save(
            system,
            inputs,
            rows,
            work.v,
            where(valid, worst, np.nan),
            iterations,
            where(valid, outcome, INVALID),
            out,
        )


@kernel
def factorise_jacobian(system: System, free: Array, v: Array, factors: Array) -> None:
    """The intact grid's factors at the voltages v, the same in every lane."""
    jacobian(system, system.admittance, free, v, factors)
    factorise(system.pattern, factors)
