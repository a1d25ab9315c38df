"""Newton's method across lanes, each with its own Jacobian, and continuation on top of it."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, maximum, minimum, negate, peak, where
from gnn_lse.solvers.kernels import layout
from gnn_lse.solvers.kernels.layout import Inputs, Job, Output, System, Topology

from .block import load_power, load_start, load_topology, save
from .conditions import count_rows, hold_as_reference, load_controls, save_controls, share_out, switch
from .devices import DeviceTerms, add_device_slopes, follow_voltages, hold_targets, load_devices
from .lu import factorise, substitute
from .physics import advance, jacobian, mismatch
from .ports import Adaptation, factorise_ports, open_ports, solve_columns, substitute_with_ports
from .width import double, load, store

UNDAMPED, DAMPED, CONTINUATION = range(3)

_LARGEST_ANGLE_STEP = 1.5  # radians, when damped
_LARGEST_MAGNITUDE_STEP = 0.3  # relative
_SETBACKS = 3  # steps longer than the one before, after which damped Newton gives up
_ROUNDING_STEP = 1e-7  # Newton's steps stop shrinking below this only because of rounding
_WAYPOINT_TOL = 1e-4  # p.u., on the way to the scenario itself
_SHORTEST_STRIDE = 1e-3  # share of the path
_MOST_STRIDES = 200
_STEEPNESS = 1e6  # of a remote control's droop
_MOST_SWITCHES = 16  # rounds of switching buses at their limits
_MOST_SWITCHES_A_STRIDE = 8
_EAGER_SWITCHES = 5  # after these, no bus is released while another is beyond a limit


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


@inner
def _mismatch(
    system: System, work: Work, adaptation: Adaptation | None, devices: DeviceTerms | None, residual: Array
) -> Lanes:
    if devices is not None:
        follow_voltages(system, devices, work.y, work.v, work.power)
    if adaptation is None:
        return mismatch(system, work.y, work.free, work.v, work.power, None, residual)
    return mismatch(system, work.y, adaptation.controls.counted, work.v, work.power, None, residual)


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
    max_iterations: int,
    mode: int,
) -> tuple[Lanes, Lanes]:
    """Returns the iterations taken and the outcome."""
    y, free, factors, v, power, step = work.y, work.free, work.factors, work.v, work.power, work.step
    worst = last_length = double(np.inf)
    iterations = setbacks = first_signs = signs = double(0.0)
    rounding = worst < 0.0
    for iteration in range(max_iterations + 1):
        worst = _mismatch(system, work, adaptation, devices, step)
        active &= worst > tol
        if iteration == max_iterations or not any_lane(active):
            break
        jacobian(system, y, free, v, factors)
        if devices is not None:
            add_device_slopes(system, devices, free, v, _STEEPNESS, factors)
        signs = where(active, factorise(system.pattern, factors), signs)
        if iteration == 0:
            first_signs = signs
        _substitute(system, work, adaptation, rows)
        if devices is not None:
            hold_targets(devices, step)
        share = double(1.0)
        if mode != UNDAMPED:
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
        if adaptation is not None:
            share_out(
                system,
                adaptation.places,
                adaptation.conditions,
                adaptation.controls,
                where(active, share, 0.0),
                power,
            )
        iterations += where(active, 1.0, 0.0)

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
def _settle(
    system: System,
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    rows: Array,
    active: Lanes,
    tol: Lanes,
    max_iterations: int,
    mode: int,
) -> tuple[Lanes, Lanes]:
    """Solve and switch buses in turn, until none switches. Returns the iterations taken and the outcome."""
    total, outcome = double(0.0), double(layout.FAILED)
    for switches in range(_MOST_SWITCHES if mode == DAMPED else _MOST_SWITCHES_A_STRIDE):
        iterations, reached = _iterate(
            system, work, adaptation, devices, rows, active, tol, max_iterations, mode
        )
        total, outcome = total + iterations, where(active, reached, outcome)
        if adaptation is None:
            break
        if not len(adaptation.conditions.q_low):
            break
        solved, state = active & (reached == layout.SOLVED), (work.y, work.free, work.v, work.power)
        eager = solved & (double(switches) < _EAGER_SWITCHES)
        active = switch(system, adaptation.places, adaptation.controls, *state, solved, eager)
        late = solved & negate(eager | active)
        if any_lane(late):
            active |= switch(system, adaptation.places, adaptation.controls, *state, late, late)
        outcome = where(active, layout.CYCLING, outcome)
        if not any_lane(active):
            break
    return total, outcome


@inner
def _exchange(
    work: Work, adaptation: Adaptation | None, devices: DeviceTerms | None, keep: Lanes, restore: Lanes
) -> None:
    """Keep the state as the anchor in some lanes, and go back to the anchor in others."""
    _exchange_rows(work.v, work.anchor_v, keep, restore)
    _exchange_rows(work.power, work.anchor_power, keep, restore)
    if devices is not None:
        _exchange_rows(devices.state.drawn, devices.state.anchor_drawn, keep, restore)
        _exchange_rows(devices.state.supplied, devices.state.anchor_supplied, keep, restore)
    if adaptation is not None:
        controls = adaptation.controls
        _exchange_rows(work.free, work.anchor_free, keep, restore)
        _exchange_rows(controls.side, work.anchor_side, keep, restore)
        _exchange_rows(controls.imbalance, work.anchor_imbalance, keep, restore)
        for i in adaptation.places.regulated:
            store(controls.counted, 2 * i + 1, load(work.free, 2 * i + 1))


@inner
def _exchange_rows(now: Array, anchor: Array, keep: Lanes, restore: Lanes) -> None:
    for row in range(len(now)):
        store(anchor, row, where(keep, load(now, row), load(anchor, row)))
        store(now, row, where(restore, load(anchor, row), load(now, row)))


@inner
def _shift_power(system: System, work: Work, share: Lanes) -> None:
    for row in range(2 * system.n_unknown):
        moved = where(absolute(share) > 0.0, share * load(work.first_residual, row), 0.0)
        store(work.power, row, load(work.power, row) + moved)


@inner
def _follow(
    system: System,
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    rows: Array,
    active: Lanes,
    tol: float,
    max_iterations: int,
) -> tuple[Lanes, Lanes]:
    """Move the injections in strides from those that the start satisfies to the scenario's."""
    _mismatch(system, work, adaptation, devices, work.first_residual)
    _shift_power(system, work, double(-1.0))
    _exchange(work, adaptation, devices, active, negate(active) & active)
    remaining, stride, total, outcome = double(1.0), double(0.5), double(0.0), double(layout.FAILED)
    for _ in range(_MOST_STRIDES):
        if not any_lane(active):
            break
        goal = maximum(remaining - stride, 0.0)
        last = goal == 0.0
        _shift_power(system, work, where(active, remaining - goal, 0.0))
        goal_tol = where(last, tol, max(tol, _WAYPOINT_TOL))
        iterations, reached = _settle(
            system, work, adaptation, devices, rows, active, goal_tol, max_iterations, CONTINUATION
        )
        total += iterations
        refused = active & ((reached == layout.FAILED) | (reached == layout.CYCLING))
        accepted = active & negate(refused)
        _exchange(work, adaptation, devices, accepted, refused)
        outcome = where(refused | (accepted & last), reached, where(accepted, layout.FAILED, outcome))
        stride = where(accepted, 1.5 * stride, 0.25 * minimum(stride, remaining))
        remaining = where(accepted, goal, remaining)
        active = (accepted & negate(last)) | (refused & (stride > _SHORTEST_STRIDE))
    _shift_power(system, work, remaining)  # so that the mismatch is the scenario's
    return total, outcome


@kernel
def newton(
    system: System,
    inputs: Inputs,
    job: Job,
    mode: int,
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    start_side: Array,
    out: Output,
) -> None:
    """UNDAMPED is the textbook method. The other modes stay on the start's branch of solutions."""
    blocks, start, tol, max_iterations = job
    for block in range(len(blocks)):
        rows = load(blocks, block)
        valid = load_topology(system, inputs, blocks, block, Topology(work.y, work.free, work.factors))
        valid &= load_power(system, inputs, rows, work.power)
        if adaptation is not None:
            places, conditions, controls, _ = adaptation
            load_controls(system, inputs, places, conditions, rows, controls)
            if len(conditions.q_low):
                hold_as_reference(places, start_side, controls, work.free, work.power)
            count_rows(system, conditions, blocks[block], work.free, controls.counted)
        load_start(system, inputs, rows, start, work.free, work.v)
        if devices is not None:
            valid &= load_devices(devices, rows, work.v)
        if mode == CONTINUATION:
            iterations, outcome = _follow(
                system, work, adaptation, devices, blocks[block], valid, tol, max_iterations
            )
        else:
            iterations, outcome = _settle(
                system, work, adaptation, devices, blocks[block], valid, double(tol), max_iterations, mode
            )
        worst = where(valid, _mismatch(system, work, adaptation, devices, work.step), np.nan)
        save(system, inputs, rows, work.v, worst, iterations, where(valid, outcome, layout.INVALID), out)
        if adaptation is not None:
            save_controls(adaptation.conditions, rows, adaptation.controls)


@kernel
def factorise_jacobian(system: System, free: Array, v: Array, factors: Array) -> None:
    """The intact grid's factors at the voltages v, the same in every lane."""
    jacobian(system, system.admittance, free, v, factors)
    factorise(system.pattern, factors)
