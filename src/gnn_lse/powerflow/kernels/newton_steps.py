"""Newton's steps across lanes, each with its own Jacobian, and switching at two-way limits between solves."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import CONTINUATION, DAMPED, UNDAMPED, System, Topology
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, maximum, negate, peak, where

from .conditions import note_signs, share_out, switch
from .devices import DeviceTerms, add_device_slopes, follow_voltages, hold_targets
from .lu import factorise, substitute
from .physics import advance, jacobian, mismatch, step_lengths
from .ports import Adaptation, factorise_ports, open_ports, solve_columns, substitute_with_ports
from .width import double, load

_LARGEST_ANGLE_STEP = 1.5  # radians, when damped
_LARGEST_MAGNITUDE_STEP = 0.3  # relative
_REUSED_STEP = 0.3  # of the step before: a longer one waits for new factors
_SETBACKS = 3  # steps longer than the one before, after which damped Newton gives up
_ROUNDING_STEP = 1e-7  # Newton's steps stop shrinking below this only because of rounding
_STEEPNESS = 1e6  # of a remote control's droop
_MOST_SWITCHES = 16  # rounds of switching buses at their limits
_MOST_SWITCHES_A_STRIDE = 8
_EAGER_SWITCHES = 5  # rounds that may hold and release at once


class Rules(NamedTuple):
    """How to step, and when to give up. The defaults spare no effort."""

    mode: int
    factorisations: int  # at most, in one solve
    reuse: bool = False  # a full step is followed by a second with the same factors
    rough_tol: float = 0.0  # p.u. of mismatch that suffice to tell which buses switch
    turns: float = np.inf  # switching is a cycle once it has changed the pivots' signs this often
    dead_end: float = 0.0  # refusing a stride of under this share of what remains ends the path


class Work(NamedTuple):
    """Per-scenario row arrays."""

    y: Array
    free: Array
    factors: Array
    v: Array
    power: Array
    step: Array
    first_residual: Array
    anchor_v: Array  # the last point solved on the path
    anchor_power: Array
    anchor_free: Array
    anchor_side: Array
    anchor_imbalance: Array
    anchor_signs: Array
    path: Array  # how far continuation has come
    marks: Array  # (1, WIDTH): a mask, to read lane by lane
    rows: Array  # (1, WIDTH): each lane's scenario


@inner
def residual_of(
    system: System, work: Work, adaptation: Adaptation | None, devices: DeviceTerms | None, residual: Array
) -> Lanes:
    if devices is not None:
        follow_voltages(system, devices, work.y, work.v, work.power)
    if adaptation is None:
        return mismatch(system, work.y, work.free, work.v, work.power, None, residual)
    return mismatch(system, work.y, adaptation.controls.counted, work.v, work.power, None, residual)


@inner
def _factorise(
    system: System, work: Work, adaptation: Adaptation | None, devices: DeviceTerms | None, lanes: Lanes
) -> Lanes:
    """Returns how many pivots are negative, which is noted for the `lanes`."""
    jacobian(system, work.y, work.free, work.v, work.factors)
    if devices is not None:
        add_device_slopes(system, devices, work.free, work.v, _STEEPNESS, work.factors)
    signs = factorise(system.pattern, work.factors)
    if adaptation is not None:
        note_signs(adaptation.controls, lanes, signs)
    return signs


@inner
def _substitute(system: System, work: Work, adaptation: Adaptation | None, rows: Array) -> None:
    """A shared slack borders the Jacobian."""
    if adaptation is None:
        substitute(system.pattern, work.factors, work.step)
        return
    open_ports(system, adaptation, rows)
    solve_columns(system, adaptation, work.factors)
    for lane in range(len(rows)):
        factorise_ports(system, adaptation, Topology(work.y, work.free, work.factors), work.v, rows[:0], lane)
    substitute_with_ports(system, adaptation, work.factors, work.step, work.step, False)


@inner
def _iterate(
    system: System,
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    rows: Array,
    active: Lanes,
    tol: Lanes,
    rules: Rules,
) -> tuple[Lanes, Lanes]:
    """Returns the steps taken and the outcome.

    While some lanes take a second step with their factors the others wait, so none depends on the rest.
    """
    v = work.v
    power = work.power
    step = work.step
    worst = last_length = double(np.inf)
    iterations = setbacks = first_signs = signs = double(0.0)
    rounding = reusing = worst < 0.0
    mode = rules.mode
    factorised = 0
    while True:
        worst = residual_of(system, work, adaptation, devices, step)
        active &= worst > tol
        reusing &= active
        new = not (rules.reuse and any_lane(reusing))
        if new:
            if factorised == rules.factorisations or not any_lane(active):
                break
            signs = where(active, _factorise(system, work, adaptation, devices, active), signs)
            if factorised == 0:
                first_signs = signs
            factorised += 1
        _substitute(system, work, adaptation, rows)
        if devices is not None:
            hold_targets(devices, step)
        share = double(1.0)
        moving = active
        if mode != UNDAMPED:
            # Step length judges progress: unlike the mismatch, it is blind to very stiff branches.
            angle, magnitude = step_lengths(system, step)
            length = peak(angle, magnitude)
            share = 1.0 / maximum(
                maximum(angle / _LARGEST_ANGLE_STEP, magnitude / _LARGEST_MAGNITUDE_STEP), 1.0
            )
            if new:
                setbacks += where(length < last_length, 0.0, 1.0)
                stopped = active & (setbacks > (_SETBACKS if mode == DAMPED else 0))
                rounding |= stopped & (length < _ROUNDING_STEP)
                moving = active = active & negate(stopped)
                reusing = active & (share == 1.0)
                last_length = length
            else:
                moving = reusing & (length < _REUSED_STEP * last_length)
                reusing = reusing & negate(reusing)
        share = where(moving, share, 0.0)
        advance(system, v, step, share, v)
        if adaptation is not None:
            share_out(system, adaptation.places, adaptation.conditions, adaptation.controls, share, power)
        iterations += where(moving, 1.0, 0.0)

    outcome = where(worst <= tol, layout.SOLVED, where(rounding, layout.AT_PRECISION_LIMIT, layout.FAILED))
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
    system: System,
    work: Work,
    adaptation: Adaptation,
    devices: DeviceTerms | None,
    lanes: Lanes,
    eager: Lanes,
) -> Lanes:
    """Returns the lanes that changed. Unless `eager`, they release no bus while another is beyond a limit."""
    if not len(adaptation.conditions.q_low):
        return lanes & negate(lanes)
    unsigned = lanes & (load(adaptation.controls.signs, 0) < 0.0)  # their start needed no step
    if any_lane(unsigned):
        _factorise(system, work, adaptation, devices, unsigned)
    state = (adaptation.places, adaptation.controls, work.y, work.free, work.v, work.power)
    switched = switch(system, *state, lanes, lanes & eager)
    late = lanes & negate(eager | switched)
    if any_lane(late):
        switched |= switch(system, *state, late, late)
    return switched


@inner
def settle(
    system: System,
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    rows: Array,
    active: Lanes,
    tol: Lanes,
    rules: Rules,
) -> tuple[Lanes, Lanes]:
    """Solve and switch buses in turn, until none switches. Returns the iterations taken and the outcome."""
    total = switches = turns = signs = double(0.0)
    outcome = double(layout.FAILED)
    switched = active
    rough_tol = 0.0
    most = _MOST_SWITCHES if rules.mode == DAMPED else _MOST_SWITCHES_A_STRIDE
    if adaptation is not None:
        rough_tol = rules.rough_tol if len(adaptation.conditions.q_low) else 0.0
    while any_lane(active):
        goal = where(switched, maximum(tol, rough_tol), tol) if rough_tol else tol
        iterations, reached = _iterate(system, work, adaptation, devices, rows, active, goal, rules)
        total = total + iterations
        outcome = where(active, reached, outcome)
        solved = active & (reached == layout.SOLVED)
        active = solved & (goal > tol)
        if adaptation is not None:
            switched = _switch(system, work, adaptation, devices, solved, switches < _EAGER_SWITCHES)
            signs, last_signs = load(adaptation.controls.signs, 1), signs
            turns += where((switches > 0.0) & negate(signs == last_signs), 1.0, 0.0)
            switches = switches + where(switched, 1.0, 0.0)
            outcome = where(switched, layout.CYCLING, outcome)
            active = (active & negate(switched)) | (switched & (switches < most) & (turns < rules.turns))
    return total, outcome
