"""Newton's method or continuation on a queue of scenarios. Lanes whose paths have ended take the next."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import CONTINUATION, Inputs, Output, System, Topology
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, any_lane, negate, where

from .block import load_power, load_start, load_topology, save
from .conditions import count_rows, hold_at_start, load_controls, save_controls
from .continuation import aim, join_path, judge, leave_path
from .devices import DeviceTerms, load_devices
from .lu import factorise
from .newton_steps import Rules, Work, residual_of, settle
from .physics import jacobian
from .ports import Adaptation
from .width import WIDTH, double, load, store

_REFILL = 3  # idle lanes that repay loading the block again


@inner
def _count_idle(active: Lanes, marks: Array) -> int:
    """Marks the idle lanes with 1."""
    store(marks, 0, where(active, 0.0, 1.0))
    idle = 0
    for lane in range(WIDTH):
        idle += marks[0, lane] > 0.0
    return idle


@inner
def _refill(queue: Array, taken: int, active: Lanes, work: Work) -> tuple[int, Lanes]:
    """Returns how many of the queue are taken, and the lanes that have a new scenario."""
    whole = _count_idle(active, work.marks) == WIDTH  # then the last scenario fills any spare lanes
    for lane in range(WIDTH):
        if work.marks[0, lane] and (whole or taken < len(queue)):
            work.rows[0, lane] = queue[min(taken, len(queue) - 1)]
            taken = taken + 1
        else:
            work.marks[0, lane] = 0.0
    return taken, load(work.marks, 0) > 0.0


@kernel
def newton(
    system: System,
    inputs: Inputs,
    queue: Array,
    start: Array,
    tol: float,
    rules: Rules,
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    start_side: Array,
    out: Output,
) -> None:
    """UNDAMPED is the textbook method. The other modes stay on the start's branch of solutions."""
    following = rules.mode == CONTINUATION
    taken = np.int64(0)
    block = np.int64(0)
    outcome = double(layout.FAILED)
    active = outcome < 0.0
    while taken < len(queue):
        taken, fresh = _refill(queue, taken, active, work)
        rows = load(work.rows, block)
        valid = load_topology(system, inputs, work.rows, block, Topology(work.y, work.free, work.factors))
        valid &= load_power(system, inputs, rows, work.power)
        if adaptation is not None:
            places, conditions, controls, _ = adaptation
            load_controls(system, inputs, places, conditions, rows, controls)
            if len(conditions.q_low):
                hold_at_start(places, start_side, rows, controls, work.free, work.power)
            count_rows(system, conditions, work.rows[block], work.free, controls.counted)
        load_start(system, inputs, rows, start, work.free, work.v)
        if devices is not None:
            valid &= load_devices(devices, rows, work.v)
        if following:
            join_path(system, work, adaptation, devices, fresh)

        active = active | (fresh & valid)
        iterations = double(0.0)
        while any_lane(active):
            goal_tol = aim(system, work, active, tol) if following else double(tol)
            steps, reached = settle(
                system, work, adaptation, devices, work.rows[block], active, goal_tol, rules
            )
            going = active & negate(active)
            if following:
                going, reached = judge(work, adaptation, devices, active, reached, rules)
            active, iterations, outcome = going, iterations + steps, where(active, reached, outcome)
            if taken < len(queue) and _count_idle(active, work.marks) >= _REFILL:
                break

        # Lanes that go on are saved too, and again later.
        if following:
            leave_path(system, work)
        worst = where(valid, residual_of(system, work, adaptation, devices, work.step), np.nan)
        save(system, inputs, rows, work.v, worst, iterations, where(valid, outcome, layout.INVALID), out)
        if adaptation is not None:
            save_controls(adaptation.conditions, rows, adaptation.controls)


@kernel
def factorise_jacobian(system: System, free: Array, v: Array, factors: Array) -> None:
    """The intact grid's factors at the voltages v, the same in every lane."""
    jacobian(system, system.admittance, free, v, factors)
    factorise(system.pattern, factors)
