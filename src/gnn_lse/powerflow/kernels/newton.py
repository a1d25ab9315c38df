"""The entry point of Newton's method and of continuation, in which each scenario has its own Jacobian.

    J(V) d = S_specified - S(V),    V <- V advanced by d

This file feeds a queue of scenarios through the lanes; `newton_steps.py` takes the steps. Continuation paths
differ much in length, so lanes whose paths have ended take the next scenarios while the others go on.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import (
    CONTINUATION,
    KernelInputs,
    KernelOutput,
    PowerFlowSystem,
    TopologyArrays,
)
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, any_lane, negate, where

from .block import load_power, load_start, load_topology, save
from .conditions import count_rows, hold_at_start, load_controls, save_controls
from .continuation import join_path, judge_stride, leave_path, move_to_waypoint
from .devices import VoltageDevices, load_devices
from .lu import factorise
from .newton_steps import NewtonRules, NewtonWorkspace, solve_with_switching, update_residual
from .physics import jacobian
from .ports import LowRankCorrection
from .width import WIDTH, double, load, store

_IDLE_LANES_TO_REFILL = 3  # fewer do not repay loading the block again


@inner
def _count_idle(active: Lanes, marks: Array) -> int:
    """Count the lanes that are not `active`, and set `marks` to 1 in them and 0 in the others."""
    store(marks, 0, where(active, 0.0, 1.0))
    idle = 0
    for lane in range(WIDTH):
        idle += marks[0, lane] > 0.0
    return idle


@inner
def _refill(queue: Array, taken: int, active: Lanes, work: NewtonWorkspace) -> tuple[int, Lanes]:
    """Give idle lanes the next scenarios. Returns the new count `taken`, and the mask of those lanes."""
    all_idle = _count_idle(active, work.marks) == WIDTH  # then the last scenario fills any spare lanes
    for lane in range(WIDTH):
        if work.marks[0, lane] and (all_idle or taken < len(queue)):
            work.rows[0, lane] = queue[min(taken, len(queue) - 1)]
            taken = taken + 1
        else:
            work.marks[0, lane] = 0.0
    return taken, load(work.marks, 0) > 0.0


@kernel
def newton(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    queue: Array,
    start: Array,
    tol: float,
    rules: NewtonRules,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    start_side: Array,
    out: KernelOutput,
) -> None:
    """Solve scenarios by Newton's method or by continuation, and write the answers to `out`.

    The mode UNDAMPED is the textbook method. The other modes stay on the start's branch of solutions.

    Args:
        queue: The rows of the scenarios to solve.
        start: (rows, 2 buses) starting phasors in file order.
        tol: The largest mismatch of a solved scenario, p.u.
        adaptation: For a shared slack or two-way limits, or None.
        devices: For voltage-dependent loads and remote control, or None.
        start_side: (rows, regulated) the two-way limits that bind at the start, as `ConditionTables.side`.
    """
    on_path = rules.mode == CONTINUATION
    taken = 0
    block = 0  # `work.rows` is a table of one block
    outcome = double(layout.FAILED)
    active = outcome < 0.0  # false in every lane
    while taken < len(queue):
        # Load every lane anew. Those that are part-way along a path then return to where they were.
        taken, fresh = _refill(queue, taken, active, work)
        rows = load(work.rows, block)
        topology = TopologyArrays(work.y, work.free, work.factors)
        valid = load_topology(system, inputs, work.rows, block, topology)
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
        if on_path:
            join_path(system, work, adaptation, devices, fresh)

        # One solve, or in continuation one for each stride.
        active = active | (fresh & valid)
        iterations = double(0.0)
        while any_lane(active):
            goal_tol = move_to_waypoint(system, work, active, tol) if on_path else double(tol)
            steps, solve_outcome = solve_with_switching(
                system, work, adaptation, devices, work.rows[block], active, goal_tol, rules
            )
            unfinished = active & negate(active)  # false in every lane
            if on_path:
                unfinished, solve_outcome = judge_stride(
                    work, adaptation, devices, active, solve_outcome, rules
                )
            iterations = iterations + steps
            outcome = where(active, solve_outcome, outcome)
            active = unfinished
            if taken < len(queue) and _count_idle(active, work.marks) >= _IDLE_LANES_TO_REFILL:
                break

        # Lanes that go on are saved too, and again later.
        if on_path:
            leave_path(system, work)
        worst = where(valid, update_residual(system, work, adaptation, devices, work.step), np.nan)
        save(system, inputs, rows, work.v, worst, iterations, where(valid, outcome, layout.INVALID), out)
        if adaptation is not None:
            save_controls(adaptation.conditions, rows, adaptation.controls)


@kernel
def factorise_jacobian(system: PowerFlowSystem, free: Array, v: Array, factors: Array) -> None:
    """Fill every lane of `factors` with those of the intact grid's Jacobian at `v`, for the roles `free`."""
    jacobian(system, system.admittance, free, v, factors)
    factorise(system.pattern, factors)
