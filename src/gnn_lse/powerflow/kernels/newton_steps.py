"""Newton's steps on a block, in which each scenario has its own Jacobian.

    J(V) d = S_specified - S(V),    V <- V advanced by a d

Undamped, a is 1. Otherwise it shortens d to a largest change of angle and of magnitude. Under two-way
reactive limits, `solve_with_switching` solves, switches buses between PV and PQ, and solves again.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import CONTINUATION, DAMPED, UNDAMPED, PowerFlowSystem, TopologyArrays
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, max_abs, maximum, negate, where

from .conditions import note_signs, share_out, switch
from .devices import VoltageDevices, add_device_derivatives, hold_targets, update_device_power
from .lu import factorise, substitute
from .physics import advance, jacobian, mismatch, step_lengths
from .ports import LowRankCorrection, factorise_ports, reset_ports, solve_columns, substitute_with_ports
from .width import double, load

_MAX_ANGLE_STEP = 1.5  # radians, when damped
_MAX_MAGNITUDE_STEP = 0.3  # relative
_MAX_REUSED_STEP = 0.3  # a step on old factors is taken only if shorter than this fraction of the last
_MAX_SETBACKS = 3  # damped Newton allows this many steps that are no shorter than the one before
_ROUNDING_STEP = 1e-7  # Newton's steps stop shrinking below this only because of rounding
_STEEPNESS = 1e6  # of a remote control's droop; see `devices.py`
_MAX_SWITCH_ROUNDS = 16  # rounds of switching buses at their limits
_MAX_SWITCH_ROUNDS_PER_STRIDE = 8
_EAGER_SWITCH_ROUNDS = 5  # rounds that may hold and release at once


class NewtonRules(NamedTuple):
    """How Newton's method steps, and when it gives up. The defaults take no short cut."""

    mode: int  # UNDAMPED, DAMPED or CONTINUATION
    factorisations: int  # at most, in one solve
    reuse: bool = False  # whether a full step is followed by a second with the same factors
    rough_tol: float = 0.0  # p.u.: buses may switch at this mismatch, before the solve is finished
    turns: float = np.inf  # switching counts as a cycle once it has changed the pivots' signs this often
    dead_end: float = 0.0  # a path ends when a stride under this fraction of what remains is refused


class NewtonWorkspace(NamedTuple):
    """The row arrays of Newton's method. The first six are as in `TopologyArrays` and `IterationState`."""

    y: Array
    free: Array
    factors: Array
    v: Array
    power: Array
    step: Array
    first_residual: Array  # continuation: the mismatch of the start
    anchor_v: Array  # continuation: copies from the last point solved on the path, the *anchor*
    anchor_power: Array
    anchor_free: Array
    anchor_side: Array
    anchor_imbalance: Array
    anchor_signs: Array
    path: Array  # (3,) continuation: the fraction that remains, the next stride, and the strides tried
    marks: Array  # (1,) a mask stored as 0 and 1, so that it can be read lane by lane
    rows: Array  # (1,) each lane's row in the tables


@inner
def update_residual(
    system: PowerFlowSystem,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    residual: Array,
) -> Lanes:
    """Update the devices' power, and write the mismatch to `residual`. Returns its largest entry, p.u."""
    if devices is not None:
        update_device_power(system, devices, work.y, work.v, work.power)
    if adaptation is None:
        return mismatch(system, work.y, work.free, work.v, work.power, residual)
    return mismatch(system, work.y, adaptation.controls.counted, work.v, work.power, residual)


@inner
def _factorise(
    system: PowerFlowSystem,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    lanes: Lanes,
) -> Lanes:
    """Factorise the Jacobian. Returns the count of negative pivots, and records it for the mask `lanes`."""
    jacobian(system, work.y, work.free, work.v, work.factors)
    if devices is not None:
        add_device_derivatives(system, devices, work.free, work.v, _STEEPNESS, work.factors)
    signs = factorise(system.pattern, work.factors)
    if adaptation is not None:
        note_signs(adaptation.controls, lanes, signs)
    return signs


@inner
def _substitute(
    system: PowerFlowSystem, work: NewtonWorkspace, adaptation: LowRankCorrection | None, rows: Array
) -> None:
    """Turn the mismatch in `work.step` into the step. A shared slack's extra unknowns enter as ports."""
    if adaptation is None:
        substitute(system.pattern, work.factors, work.step)
        return
    reset_ports(system, adaptation, rows)
    solve_columns(system, adaptation, work.factors)
    topology = TopologyArrays(work.y, work.free, work.factors)
    no_outages = rows[:0]  # `work.y` has them already
    for lane in range(len(rows)):
        factorise_ports(system, adaptation, topology, work.v, no_outages, lane)
    substitute_with_ports(system, adaptation, work.factors, work.step, work.step, False)


@inner
def _iterate(
    system: PowerFlowSystem,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    rows: Array,
    active: Lanes,
    tol: Lanes,
    rules: NewtonRules,
) -> tuple[Lanes, Lanes]:
    """Take Newton's steps with the roles fixed. Returns the number of steps and the outcome.

    While some lanes take a second step with their factors the others wait, so none depends on the rest.
    """
    v = work.v
    power = work.power
    step = work.step
    worst = last_length = double(np.inf)
    iterations = setbacks = first_signs = signs = double(0.0)
    at_precision_limit = reusing = worst < 0.0  # false in every lane
    mode = rules.mode
    factorisations = 0
    while True:
        worst = update_residual(system, work, adaptation, devices, step)
        active &= worst > tol
        reusing &= active
        refactorise = not (rules.reuse and any_lane(reusing))
        if refactorise:
            if factorisations == rules.factorisations or not any_lane(active):
                break
            signs = where(active, _factorise(system, work, adaptation, devices, active), signs)
            if factorisations == 0:
                first_signs = signs
            factorisations += 1
        _substitute(system, work, adaptation, rows)
        if devices is not None:
            hold_targets(devices, step)

        fraction = double(1.0)
        moving = active
        if mode != UNDAMPED:
            # Step length judges progress: unlike the mismatch, it is blind to very stiff branches.
            angle, magnitude = step_lengths(system, step)
            length = max_abs(angle, magnitude)
            overshoot = maximum(angle / _MAX_ANGLE_STEP, magnitude / _MAX_MAGNITUDE_STEP)
            fraction = 1.0 / maximum(overshoot, 1.0)
            if refactorise:
                setbacks += where(length < last_length, 0.0, 1.0)
                stopped = active & (setbacks > (_MAX_SETBACKS if mode == DAMPED else 0))
                at_precision_limit |= stopped & (length < _ROUNDING_STEP)
                moving = active = active & negate(stopped)
                reusing = active & (fraction == 1.0)
                last_length = length
            else:
                moving = reusing & (length < _MAX_REUSED_STEP * last_length)
                reusing = reusing & negate(reusing)  # no third step on these factors

        fraction = where(moving, fraction, 0.0)
        advance(system, v, step, fraction, v)
        if adaptation is not None:
            share_out(system, adaptation.places, adaptation.conditions, adaptation.controls, fraction, power)
        iterations += where(moving, 1.0, 0.0)

    outcome = where(
        worst <= tol, layout.SOLVED, where(at_precision_limit, layout.AT_PRECISION_LIMIT, layout.FAILED)
    )
    # Crossing to a low-voltage root passes a singular Jacobian, which flips the sign of a pivot.
    # Two flips may cancel or be harmless: damped Newton leaves those to continuation's short strides.
    flips = absolute(signs - first_signs)
    if mode == DAMPED:
        outcome = where(flips == 0.0, outcome, layout.FAILED)
    elif mode == CONTINUATION:
        outcome = where((flips == 0.0) | (flips == 2.0), outcome, layout.FAILED)
    return iterations, outcome


@inner
def _switch(
    system: PowerFlowSystem,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection,
    devices: VoltageDevices | None,
    lanes: Lanes,
    eager: Lanes,
) -> Lanes:
    """Switch buses at their limits in the mask `lanes`. Returns the mask of those that changed.

    A lane that is not `eager` releases no bus while another is beyond a limit, which breaks most cycles.
    """
    if not len(adaptation.conditions.q_low):
        return lanes & negate(lanes)
    never_factorised = lanes & (load(adaptation.controls.signs, 0) < 0.0)  # their start needed no step
    if any_lane(never_factorised):
        _factorise(system, work, adaptation, devices, never_factorised)

    places = adaptation.places
    controls = adaptation.controls
    switched = switch(system, places, controls, work.y, work.free, work.v, work.power, lanes, lanes & eager)
    late = lanes & negate(eager | switched)
    if any_lane(late):
        switched |= switch(system, places, controls, work.y, work.free, work.v, work.power, late, late)
    return switched


@inner
def solve_with_switching(
    system: PowerFlowSystem,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    rows: Array,
    active: Lanes,
    tol: Lanes,
    rules: NewtonRules,
) -> tuple[Lanes, Lanes]:
    """Solve, and switch buses at their two-way limits, in turn until none switches.

    Args:
        rows: (WIDTH,) each lane's row in the tables.
        active: The mask of the lanes to solve.
        tol: Each lane's tolerance, p.u.

    Returns:
        The number of steps that each lane took, and its outcome.
    """
    total_steps = switches = turns = signs = double(0.0)
    outcome = double(layout.FAILED)
    switched = active
    rough_tol = 0.0
    max_switches = _MAX_SWITCH_ROUNDS if rules.mode == DAMPED else _MAX_SWITCH_ROUNDS_PER_STRIDE
    if adaptation is not None:
        rough_tol = rules.rough_tol if len(adaptation.conditions.q_low) else 0.0

    while any_lane(active):
        round_tol = where(switched, maximum(tol, rough_tol), tol) if rough_tol else tol
        iterations, round_outcome = _iterate(
            system, work, adaptation, devices, rows, active, round_tol, rules
        )
        total_steps = total_steps + iterations
        outcome = where(active, round_outcome, outcome)
        solved = active & (round_outcome == layout.SOLVED)
        active = solved & (round_tol > tol)  # solved only roughly so far
        if adaptation is not None:
            switched = _switch(system, work, adaptation, devices, solved, switches < _EAGER_SWITCH_ROUNDS)
            last_signs = signs
            signs = load(adaptation.controls.signs, 1)
            turns += where((switches > 0.0) & negate(signs == last_signs), 1.0, 0.0)
            switches = switches + where(switched, 1.0, 0.0)
            outcome = where(switched, layout.CYCLING, outcome)
            solve_again = switched & (switches < max_switches) & (turns < rules.turns)
            active = (active & negate(switched)) | solve_again
    return total_steps, outcome
