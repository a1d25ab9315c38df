"""Chord iteration where the matrix changes: by outages, other roles, a shared slack or reactive limits.

The reference's factors serve through `ports`. Branch data, devices or many outages need a scenario's own.
"""

from typing import NamedTuple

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
from gnn_lse.simd.lanes import Lanes, any_lane, gather, negate, where

from .block import load_admittance, load_power, load_roles, load_start, save
from .chord import GRACE_ITERATIONS, next_relaxation
from .conditions import count_rows, hold_at_start, load_controls, note_signs, save_controls, share_out, switch
from .devices import VoltageDevices, add_device_derivatives, hold_targets, load_devices, update_device_power
from .lu import factorise
from .physics import advance, chord_mismatch, jacobian
from .ports import (
    LowRankCorrection,
    add_changed_roles,
    add_port,
    factorise_ports,
    lane_value,
    reset_ports,
    solve_columns,
    substitute_with_ports,
)
from .width import WIDTH, double, load, single, store

_ISOLATED = 4
_STEEPNESS = 300.0  # of a remote control's droop, in float32 factors
_SWITCH_BELOW = 0.1  # p.u. of mismatch: from here on a bus's Q says enough
_LATE_SWITCH_BELOW, _EARLY_SWITCHES = 1e-5, 6  # after so many rounds, noise may be what switches


class AdaptedWorkspace(NamedTuple):
    """The memory that adapted chord steps need beyond that of plain ones."""

    spare: Array  # as the step
    factored: Array  # `free` as the factors have it
    restored: Array  # (WIDTH, most outages, 4): what each open branch has added to the specified power


@inner
def _factorise(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    job: IterationJob,
    block: int,
    v: Array,
    topology: TopologyArrays,
    y: Array,
    devices: VoltageDevices | None,
) -> Lanes:
    """Each scenario's own Jacobian at v, unless y is shared. Returns the lanes whose branches are usable."""
    valid = double(1.0) > 0.0
    if y.ndim == 2:
        valid = load_admittance(system, inputs, job.blocks, block, y)
        jacobian(system, y, topology.free, v, topology.factors)
        if devices is not None:
            add_device_derivatives(system, devices, topology.free, v, _STEEPNESS, topology.factors)
        factorise(system.pattern, topology.factors)
    return valid


@inner
def _cancel_open_branches(
    system: PowerFlowSystem,
    ends: Array,
    outages: Array,
    rows: Array,
    state: IterationState,
    restored: Array,
    active: Array,
) -> None:
    """The shared admittances still carry an open branch's flow, so specify that flow at its ends too."""
    v = state.v
    power = state.power
    stamp = system.stamp
    for lane in range(WIDTH):
        for slot in range(outages.shape[1] if active[0, lane] else 0):
            branch = outages[rows[lane] if len(outages) > 1 else 0, slot]
            if branch >= 0 and ends[branch, 0] >= 0:
                at_from, at_to = lane_value(v, ends[branch, 0], lane), lane_value(v, ends[branch, 1], lane)
                for side in range(2):
                    current = complex(stamp[branch, 4 * side], stamp[branch, 4 * side + 1]) * at_from
                    current += complex(stamp[branch, 4 * side + 2], stamp[branch, 4 * side + 3]) * at_to
                    flow = (at_to if side else at_from) * current.conjugate()
                    i = ends[branch, side]
                    power[2 * i, lane] += flow.real - restored[lane, slot, 2 * side]
                    power[2 * i + 1, lane] += flow.imag - restored[lane, slot, 2 * side + 1]
                    restored[lane, slot, 2 * side] = flow.real
                    restored[lane, slot, 2 * side + 1] = flow.imag


@inner
def _add_initial_ports(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    adaptation: LowRankCorrection,
    outages: Array,
    job: IterationJob,
    block: int,
    free: Array,
    scratch: AdaptedWorkspace,
) -> None:
    """A bus with no supply needs none, but for the ends of open branches: holding those holds its island."""
    places = adaptation.places
    ports = adaptation.ports
    factored = scratch.factored
    rows = job.blocks[block]
    reset_ports(system, adaptation, rows)
    for lane in range(WIDTH):
        for slot in range(outages.shape[1]):
            branch = outages[rows[lane] if len(outages) > 1 else 0, slot]
            for part in range(4 if branch >= 0 and places.ends[branch, 0] >= 0 else 0):
                row = 2 * places.ends[branch, part // 2] + part % 2
                if free[row, lane] or factored[row, lane]:
                    add_port(ports, lane, row, -1)
            for part in range(4):
                scratch.restored[lane, slot, part] = 0.0
    for k, i in enumerate(places.regulated):
        for row in range(2 * i, 2 * i + 2):
            differs = negate(load(free, row) == load(factored, row))
            if any_lane(differs):
                kind = gather(inputs.kind, load(job.blocks, block), places.regulated_bus[k])
                add_changed_roles(ports, row, differs & (kind < _ISOLATED))


@inner
def _refresh_ports(
    system: PowerFlowSystem,
    adaptation: LowRankCorrection,
    topology: TopologyArrays,
    v: Array,
    outages: Array,
    rows: Array,
    changed: Lanes,
) -> Lanes:
    """Returns the lanes that had room for all their ports."""
    ports = adaptation.ports
    solve_columns(system, adaptation, topology.factors)
    store(ports.marks, 0, where(changed, 1.0, 0.0))
    for lane in range(WIDTH):
        if ports.marks[0, lane]:
            ports.marks[0, lane] = factorise_ports(
                system, adaptation, topology, v, outages[rows[lane] if len(outages) > 1 else 0], lane
            )
    note_signs(adaptation.controls, changed, load(ports.marks, 0))
    for lane in range(WIDTH):
        ports.marks[0, lane] = ports.size[lane]
    return load(ports.marks, 0) > -1.0


@kernel
def adapted_chord(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    job: IterationJob,
    stall_ratio: float,
    reference: ChordReference,
    topology: TopologyArrays,
    state: IterationState,
    adaptation: LowRankCorrection,
    devices: VoltageDevices | None,
    scratch: AdaptedWorkspace,
    out: KernelOutput,
) -> None:
    """As `chord`. A scenario is solved only once an iterate within `tol` also meets every limit condition."""
    blocks, start, tol, max_iterations = job
    y, free, factors = topology
    v, power, step, last_step = state
    places, conditions, controls, ports = adaptation
    limited = len(conditions.q_low) > 0
    sharing = len(conditions.share) > 0
    factored = scratch.factored
    counted = controls.counted if sharing else free
    outages = inputs.outages if y.ndim == 1 else inputs.outages[:0].reshape(1, 0)  # those that y lacks
    for block in range(len(blocks)):
        rows = load(blocks, block)
        load_roles(system, inputs, rows, free)
        valid = load_power(system, inputs, rows, power)
        load_controls(system, inputs, places, conditions, rows, controls)
        if limited:
            hold_at_start(places, reference.side, rows, controls, free, power)
        if sharing:
            count_rows(system, conditions, blocks[block], free, counted)
        load_start(system, inputs, rows, start, free, v)
        if devices is not None:
            valid &= load_devices(devices, rows, v)
        valid &= _factorise(system, inputs, job, block, reference.v, topology, y, devices)
        for row in range(len(free) if block == 0 or y.ndim == 2 else 0):
            store(factored, row, load(free, row) if y.ndim == 2 else single(load(reference.free, row)))
        _add_initial_ports(system, inputs, adaptation, outages, job, block, free, scratch)
        active = valid & _refresh_ports(
            system, adaptation, topology, reference.v, outages, blocks[block], valid
        )

        solved = active & negate(active)
        relaxation = single(1.0)
        iterations = age = switches = double(0.0)  # age: iterations since the last switch
        worst = last = before_last = double(np.inf)
        for iteration in range(max_iterations + 1):
            moved = active
            for checked in range(2):
                store(ports.marks, 0, where(moved, 1.0, 0.0))
                _cancel_open_branches(
                    system, places.ends, outages, blocks[block], state, scratch.restored, ports.marks
                )
                if devices is not None:
                    update_device_power(system, devices, y, v, power)
                worst = chord_mismatch(system, y, counted, v, power, reference.square, step)
                if checked or not limited:
                    moved &= double(checked) > 0.0
                    break
                near = worst <= where(switches < _EARLY_SWITCHES, _SWITCH_BELOW, _LATE_SWITCH_BELOW)
                ready = active & (near & (age > 0.0) | (worst <= tol))
                moved = (
                    switch(system, places, controls, y, free, v, power, ready, ready)
                    if any_lane(ready)
                    else ready
                )
                if not any_lane(moved):
                    break
            if any_lane(moved):
                for i in places.regulated:
                    differs = negate(load(free, 2 * i + 1) == load(factored, 2 * i + 1)) & (
                        load(free, 2 * i) > 0.0
                    )
                    add_changed_roles(ports, 2 * i + 1, moved & differs)
                active &= _refresh_ports(
                    system, adaptation, topology, reference.v, outages, blocks[block], moved
                )
                age = where(moved, 0.0, age)
                switches = switches + where(moved, 1.0, 0.0)
            solved |= active & (worst <= tol) & negate(moved)
            active &= (
                negate(solved)
                & ((age < GRACE_ITERATIONS) | (worst <= stall_ratio * before_last))
                & (worst < np.inf)
            )
            if iteration == max_iterations or not any_lane(active):
                break
            substitute_with_ports(system, adaptation, factors, step, scratch.spare, limited)
            if devices is not None:
                hold_targets(devices, step)
            if iteration > 0:
                relaxation = where(
                    age > 1.0, next_relaxation(system, step, last_step, relaxation), single(1.0)
                )
            fraction = where(active, relaxation, 0.0)
            advance(system, v, step, fraction, v)
            share_out(system, places, conditions, controls, double(fraction), power)
            iterations = iterations + where(active, 1.0, 0.0)
            age = age + 1.0
            before_last = last
            last = worst
        outcome = where(valid, where(solved & (worst <= tol), layout.SOLVED, layout.FAILED), layout.INVALID)
        save(system, inputs, rows, v, where(valid, worst, np.nan), iterations, outcome, out)
        save_controls(conditions, rows, controls)
