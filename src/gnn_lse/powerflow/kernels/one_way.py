"""The rounds of MATPOWER's one-way rule, for scenarios in which nothing remarkable happens.

A round holds every bus that is beyond a limit, factorises the scenario's Jacobian in float32 and takes chord
steps. A long step, slow steps or a pivot that changes its sign leave the scenario as it came, for Newton's
method to decide.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import KernelInputs, KernelOutput, PowerFlowSystem, TopologyArrays
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, gather, minimum, negate, scatter, where

from .block import copy_where, load_admittance, load_power, load_roles, load_solution, save
from .conditions import ConditionTables, ControlState, GridPositions, load_controls, save_controls
from .lu import factorise, substitute
from .physics import advance, chord_mismatch, injection, jacobian, step_lengths
from .width import double, load, single, store

_MAX_ROUNDS, _MAX_STALLS = 30, 2  # a round that stalls is taken up again with new factors
_STALL_RATIO = 0.5  # of one mismatch to the one before
_LONGEST_STEP = 0.3  # radians, or relative
# Who is beyond a limit is clear before `tol`: once no Q is within this many mismatches of one.
_DECISION_MARGIN = 30.0
_DECIDE_BELOW = 1e-4


class OneWayWorkspace(NamedTuple):
    """Per-scenario row arrays."""

    v: Array
    power: Array
    first_v: Array
    excess: Array  # (regulated,) p.u. beyond the upper limit, or if negative the lower; else 0
    step: Array
    square: Array  # (positions,) |V|^2 where the factors were made


class OneWayLimits(NamedTuple):
    """The reactive limits of a block of scenarios, for MATPOWER's rule."""

    places: GridPositions
    conditions: ConditionTables  # with the limits, and for the sides found
    controls: ControlState
    margin: float  # p.u. beyond a limit that do not count
    signs: float  # how many pivots are negative on the high-voltage branch


@inner
def _find_excess(
    system: PowerFlowSystem, limits: OneWayLimits, y: Array, work: OneWayWorkspace
) -> tuple[Lanes, Lanes]:
    """Returns the lanes with a bus beyond a limit, and the least distance of any Q from one."""
    controls = limits.controls
    gap = double(np.inf)
    beyond = gap < 0.0
    for k, i in enumerate(limits.places.regulated):
        supply = injection(system, y, work.v, i)[1] - load(work.power, 2 * i + 1)
        supply = where(load(controls.side, k) == 0.0, supply, np.nan)
        over = supply - load(controls.high, k)
        under = supply - load(controls.low, k)
        excess = where(over > limits.margin, over, where(under < -limits.margin, under, 0.0))
        store(work.excess, k, excess)
        beyond |= absolute(excess) > 0.0
        gap = minimum(minimum(absolute(over - limits.margin), absolute(under + limits.margin)), gap)
    return beyond, gap


@inner
def _hold_violators(limits: OneWayLimits, work: OneWayWorkspace, free: Array, lanes: Lanes) -> None:
    controls = limits.controls
    for k, i in enumerate(limits.places.regulated):
        over = lanes & (load(work.excess, k) > 0.0)
        under = lanes & (load(work.excess, k) < 0.0)
        if any_lane(over | under):
            limit = where(over, load(controls.high, k), where(under, load(controls.low, k), 0.0))
            store(work.power, 2 * i + 1, load(work.power, 2 * i + 1) + limit)
            store(controls.side, k, where(over, 1.0, where(under, -1.0, load(controls.side, k))))
            store(free, 2 * i + 1, where(over | under, 1.0, load(free, 2 * i + 1)))


@inner
def _run_round(
    system: PowerFlowSystem,
    limits: OneWayLimits,
    topology: TopologyArrays,
    work: OneWayWorkspace,
    active: Lanes,
    tol: float,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Returns the lanes that have held more buses and those that went astray, the mismatch and the steps."""
    y, free, factors = topology
    v = work.v
    step = work.step
    jacobian(system, y, free, v, factors)
    astray = active & negate(factorise(system.pattern, factors) == limits.signs)
    for i in range(system.n_unknown):
        store(work.square, i, load(v, 2 * i) * load(v, 2 * i) + load(v, 2 * i + 1) * load(v, 2 * i + 1))
    active, decided = active & negate(astray), active & negate(active)
    steps = double(0.0)
    last = double(np.inf)
    while True:
        worst = chord_mismatch(system, y, free, v, work.power, work.square, step)
        near = active & ((worst <= _DECIDE_BELOW) | (worst <= tol))
        if any_lane(near):
            beyond, gap = _find_excess(system, limits, y, work)
            decided |= near & beyond & ((worst <= tol) | (gap > _DECISION_MARGIN * worst))
        # The first step may well raise the mismatch.
        active &= negate(decided) & (worst > tol) & (worst < where(steps > 1.0, _STALL_RATIO * last, np.inf))
        if not any_lane(active):
            break
        substitute(system.pattern, factors, step)
        if any_lane(active & (steps == 0.0)):
            angle, magnitude = step_lengths(system, step)
            astray |= active & negate((angle < _LONGEST_STEP) & (magnitude < _LONGEST_STEP))
            active &= negate(astray)
        advance(system, v, step, where(active, single(1.0), 0.0), v)
        steps = steps + where(active, 1.0, 0.0)
        last = worst
    _hold_violators(limits, work, free, decided)
    return decided, astray, worst, steps


@inner
def _load_admittance(
    system: PowerFlowSystem, inputs: KernelInputs, blocks: Array, block: int, y: Array
) -> None:
    """Unless y is shared. Numba prunes only on an argument."""
    if y.ndim == 2:
        load_admittance(system, inputs, blocks, block, y)


@kernel
def one_way(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    blocks: Array,
    tol: float,
    limits: OneWayLimits,
    topology: TopologyArrays,
    work: OneWayWorkspace,
    left: Array,
    out: KernelOutput,
) -> None:
    """From the answers in `out`, which have no limits. `left` (scenarios, 1) marks those that keep them."""
    for block in range(len(blocks)):
        rows = load(blocks, block)
        load_roles(system, inputs, rows, topology.free)
        _load_admittance(system, inputs, blocks, block, topology.y)
        load_power(system, inputs, rows, work.power)
        load_controls(system, inputs, limits.places, limits.conditions, rows, limits.controls)
        load_solution(system, out.vm, out.va, rows, work.v)
        for row in range(len(work.v)):
            store(work.first_v, row, load(work.v, row))

        active = _find_excess(system, limits, topology.y, work)[0]
        _hold_violators(limits, work, topology.free, active)
        unsolved = active
        worst = gather(out.mismatch, rows, 0)
        iterations = stalls = double(0.0)
        for _ in range(_MAX_ROUNDS):
            if not any_lane(active):
                break
            held, astray, reached, steps = _run_round(system, limits, topology, work, active, tol)
            solved = active & negate(held | astray) & (reached <= tol)
            unsolved = unsolved & negate(solved)
            worst = where(solved, reached, worst)
            iterations = iterations + steps
            stalls = where(held, 0.0, stalls + 1.0)
            active &= negate(solved | astray) & (stalls <= _MAX_STALLS)
        if any_lane(unsolved):
            copy_where(unsolved, work.first_v, work.v)
        scatter(left, rows, 0, where(unsolved, 1.0, 0.0))
        save(system, inputs, rows, work.v, worst, iterations, double(layout.SOLVED), out)
        save_controls(limits.conditions, rows, limits.controls)
