"""Chord iteration for N-1: the case itself with one branch open, and no bus cut off.

Outages need unlike numbers of steps, so a lane that is done takes the next from the queue. Its first
residual is known, so it steps along with the others at once.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import (
    FAILED,
    SOLVED,
    ChordReference,
    IterationState,
    KernelOutput,
    PowerFlowSystem,
)
from gnn_lse.simd.angles import degrees
from gnn_lse.simd.jit import inlined, kernel
from gnn_lse.simd.lanes import any_lane, negate, sqrt, where
from gnn_lse.simd.views import as_planes

from .chord import GRACE_ITERATIONS, next_relaxation
from .compensation import CompensationTables, branch_terms, compensate, open_branch
from .lu import backward, forward
from .physics import advance, chord_mismatch
from .ports import lane_value
from .width import WIDTH, double, load, single, store

_DONE, _WORST, _STEPS, _PLACE = range(4)  # the rows of `OutageQueue.lanes`


class OutageQueue(NamedTuple):
    """The single outages that wait for a lane, with what all of them share."""

    rows: Array  # of the output
    branches: Array
    order: Array  # (positions,) each one's bus
    power: Array  # (2 positions,) the case's specified injections
    lanes: Array  # (4, WIDTH) work space, to read lane by lane; the place in the queue is -1 if idle
    planes: Array  # (2, blocks, WIDTH) work space: one scenario's voltages in file order


@inlined
def _cancel_flows(
    system: PowerFlowSystem, queue: OutageQueue, ends: Array, branch: int, state: IterationState, lane: int
) -> None:
    """The shared admittances still carry the open branch's flow, so specify that flow at its ends too."""
    for side in range(2):
        i = ends[branch, side]
        near, far = lane_value(state.v, i, lane), lane_value(state.v, ends[branch, 1 - side], lane)
        own, across = branch_terms(system.stamp[branch], side, near, far)
        state.power[2 * i, lane] = queue.power[2 * i] + (own + across).real
        state.power[2 * i + 1, lane] = queue.power[2 * i + 1] + (own + across).imag


@inlined
def _save(
    system: PowerFlowSystem,
    reference: ChordReference,
    queue: OutageQueue,
    v: Array,
    lane: int,
    row: int,
    out: KernelOutput,
) -> None:
    """The lane's voltages, which then return to the reference's."""
    order = queue.order
    flat = as_planes(queue.planes)
    column = np.uint64(lane)
    start = reference.v
    real = flat[0]
    imaginary = flat[1]
    for i in range(system.n_unknown):
        even = np.uint64(2 * i)
        odd = np.uint64(2 * i + 1)
        real[order[i]], imaginary[order[i]] = v[even, column], v[odd, column]
        v[even, column], v[odd, column] = start[even], start[odd]
    for bus in order[system.n_unknown :]:
        real[bus] = 1.0
        imaginary[bus] = 0.0
    for bus in range(len(order) if len(out.phasors) else 0):
        out.phasors[row, 2 * bus], out.phasors[row, 2 * bus + 1] = real[bus], imaginary[bus]
    if len(out.vm):
        first = queue.planes[0]
        second = queue.planes[1]
        for block in range(len(first)):
            e, f = load(first, block), load(second, block)
            store(first, block, sqrt(e * e + f * f))
            store(second, block, degrees(e, f))
        vm, va = out.vm[row], out.va[row]
        for bus in range(len(order)):
            vm[bus], va[bus] = real[bus], imaginary[bus]
        for bus in order[system.n_unknown :]:
            vm[bus] = va[bus] = np.nan


@kernel
def outages(
    system: PowerFlowSystem,
    queue: OutageQueue,
    tol: float,
    max_iterations: int,
    stall_ratio: float,
    reference: ChordReference,
    state: IterationState,
    tables: CompensationTables,
    out: KernelOutput,
) -> None:
    """As `chord`, but `out.unserved` is the caller's to write, and an unsolved row holds its last iterate."""
    v, power, step, last_step = state
    lanes = queue.lanes
    ends = tables.ends
    taken = 0
    for row in range(len(v)):
        store(v, row, load(reference.v, row))
        store(power, row, load(queue.power, row))
    store(lanes, _PLACE, -1.0)
    worst = last = before_last = double(np.inf)
    steps = double(0.0)
    relaxation = single(1.0)
    going = worst < 0.0
    while True:
        store(lanes, _DONE, where(going, 0.0, 1.0))
        store(lanes, _WORST, worst)
        store(lanes, _STEPS, steps)
        forward(system.pattern, reference.factors, step, going)
        for lane in range(WIDTH):
            place = int(lanes[_PLACE, lane])
            done = lanes[_DONE, lane] > 0.0
            if done and place >= 0:
                row = queue.rows[place]
                _save(system, reference, queue, v, lane, row, out)
                out.mismatch[row, 0] = lanes[_WORST, lane]
                out.outcome[row, 0] = SOLVED if lanes[_WORST, lane] <= tol else FAILED
                out.iterations[row, 0] += int(lanes[_STEPS, lane])
                for i in ends[queue.branches[place]]:
                    power[2 * i, lane], power[2 * i + 1, lane] = queue.power[2 * i], queue.power[2 * i + 1]
            if done:
                lanes[_PLACE, lane] = place = taken if taken < len(queue.rows) else -1
                taken += 1
                if place >= 0:
                    open_branch(system, reference, tables, lane, queue.branches[place])
            if place >= 0:
                compensate(tables, lane, done, step)
        busy = load(lanes, _PLACE) > -1.0
        if not any_lane(busy):
            break
        backward(system.pattern, reference.factors, step)
        steps = where(going, steps, 0.0)
        relaxation = where(steps > 1.0, next_relaxation(system, step, last_step, relaxation), single(1.0))
        advance(system, v, step, relaxation, v)
        for lane in range(WIDTH):
            if lanes[_PLACE, lane] >= 0:
                _cancel_flows(system, queue, ends, queue.branches[int(lanes[_PLACE, lane])], state, lane)
        steps = steps + 1.0
        before_last = last
        last = worst
        worst = chord_mismatch(system, system.admittance, reference.free, v, power, reference.square, step)
        stalled = (steps > GRACE_ITERATIONS - 1.0) & negate(worst <= stall_ratio * before_last)
        going = busy & (worst > tol) & (worst < np.inf) & (steps < max_iterations) & negate(stalled)
