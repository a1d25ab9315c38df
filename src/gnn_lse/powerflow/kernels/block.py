"""Moving a block of scenarios between users' tables and lanes."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.powerflow.kernels.layout import SOLVED, Inputs, Output, System, Topology
from gnn_lse.simd.angles import cos_sin, degrees
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, gather, negate, scatter, sqrt, where

from .width import WIDTH, double, load, store

_PQ = int(BusType.PQ)
_PV = int(BusType.PV)
_ISOLATED = int(BusType.ISOLATED)


@inner
def load_roles(system: System, inputs: Inputs, rows: Lanes, free: Array) -> None:
    """free: 1 for each angle and magnitude that is unknown in the scenario, else 0."""
    position = system.position
    kind = inputs.kind
    for bus in range(len(position)):
        role = gather(kind, rows, bus)
        store(free, 2 * position[bus], where(role <= _PV, 1.0, 0.0))
        store(free, 2 * position[bus] + 1, where(role == _PQ, 1.0, 0.0))


@inner
def _load_stamps(system: System, inputs: Inputs, blocks: Array, block: int, y: Array) -> Lanes:
    """Turn each scenario's admittances into those of its own branches. Returns the lanes that are finite."""
    rows = load(blocks, block)
    entry = system.stamp_entry
    outages = inputs.outages
    total = double(0.0)
    for branch in range(len(entry)):
        opened = total > np.inf
        for slot in range(outages.shape[1]):
            opened |= gather(outages, rows, slot) == branch
        for part in range(8):
            change = gather(inputs.stamps, rows, 8 * branch + part) - system.stamp[branch, part]
            row = 2 * entry[branch, part // 2] + part % 2
            store(y, row, load(y, row) + where(opened, 0.0, change))
            total += change
    return absolute(total) < np.inf


@inner
def load_admittance(system: System, inputs: Inputs, blocks: Array, block: int, y: Array) -> Lanes:
    """y: each scenario's admittance matrix. Returns the lanes whose branches are usable."""
    rows = blocks[block]
    intact = system.admittance
    outages = inputs.outages
    for entry in range(len(intact)):
        store(y, entry, load(intact, entry))
    for lane in range(WIDTH):
        for slot in range(outages.shape[1]):
            branch = outages[rows[lane] if len(outages) > 1 else 0, slot]
            if branch >= 0:
                for part in range(8):
                    y[2 * system.stamp_entry[branch, part // 2] + part % 2, lane] -= system.stamp[
                        branch, part
                    ]
    return _load_stamps(system, inputs, blocks, block, y) if len(inputs.stamps) else double(1.0) > 0.0


@inner
def load_topology(system: System, inputs: Inputs, blocks: Array, block: int, topology: Topology) -> Lanes:
    load_roles(system, inputs, load(blocks, block), topology.free)
    return load_admittance(system, inputs, blocks, block, topology.y)


@inner
def load_power(system: System, inputs: Inputs, rows: Lanes, power: Array) -> Lanes:
    """power: specified injections in p.u. Returns the lanes whose inputs are all usable."""
    position = system.position
    fixed_q = system.fixed_q
    gen_position = system.gen_position
    pd = inputs.pd
    qd = inputs.qd
    pg = inputs.pg
    vg = inputs.vg
    per_unit = 1.0 / system.base_mva
    total = double(0.0)  # finite only if every input is
    for bus in range(len(position)):
        p, q = gather(pd, rows, bus), gather(qd, rows, bus)
        total += p + q
        store(power, 2 * position[bus], p * -per_unit)
        store(power, 2 * position[bus] + 1, (fixed_q[bus] - q) * per_unit)
    for gen in range(len(gen_position)):
        i = gen_position[gen]
        if i >= 0:
            p = gather(pg, rows, gen)
            total += p
            store(power, 2 * i, load(power, 2 * i) + p * per_unit)
            if system.regulator[i] == gen:
                held = gather(vg, rows, gen)
                total += where(held > 0.0, held, np.nan)
    return absolute(total) < np.inf


@inner
def load_start(system: System, inputs: Inputs, rows: Lanes, start: Array, free: Array, v: Array) -> None:
    """v: the start's phasors, with set-points applied and each slack pinned."""
    position = system.position
    regulator = system.regulator
    slack_phasor = system.slack_phasor
    vg = inputs.vg
    for bus in range(len(position)):
        i = position[bus]
        e, f = gather(start, rows, 2 * bus), gather(start, rows, 2 * bus + 1)
        if slack_phasor[2 * i] or slack_phasor[2 * i + 1]:
            pinned = load(free, 2 * i) == 0.0
            e, f = where(pinned, slack_phasor[2 * i], e), where(pinned, slack_phasor[2 * i + 1], f)
        if regulator[i] >= 0:
            scale = where(
                load(free, 2 * i + 1) > 0.0, 1.0, gather(vg, rows, regulator[i]) / sqrt(e * e + f * f)
            )
            e, f = e * scale, f * scale
        store(v, 2 * i, e)
        store(v, 2 * i + 1, f)


@inner
def load_solution(system: System, vm: Array, va: Array, rows: Lanes, v: Array) -> None:
    """v: the phasors of solved scenarios, and 1 at a bus with no supply."""
    position = system.position
    for bus in range(len(position)):
        magnitude = gather(vm, rows, bus)
        cos, sin = cos_sin(gather(va, rows, bus))
        store(v, 2 * position[bus], where(magnitude > 0.0, magnitude * cos, 1.0))
        store(v, 2 * position[bus] + 1, where(magnitude > 0.0, magnitude * sin, 0.0))


@inner
def save(
    system: System,
    inputs: Inputs,
    rows: Lanes,
    v: Array,
    worst: Lanes,
    iterations: Lanes,
    outcome: Lanes,
    out: Output,
) -> None:
    scatter(out.mismatch, rows, 0, worst)
    scatter(out.iterations, rows, 0, gather(out.iterations, rows, 0) + iterations)
    scatter(out.outcome, rows, 0, outcome)
    position = system.position
    kind = inputs.kind
    pd = inputs.pd
    phasors = out.phasors
    vm = out.vm
    va = out.va
    if len(phasors):
        for bus in range(len(position)):
            scatter(phasors, rows, 2 * bus, load(v, 2 * position[bus]))
            scatter(phasors, rows, 2 * bus + 1, load(v, 2 * position[bus] + 1))
    if len(vm):
        unserved = double(0.0)
        for bus in range(len(position)):
            e, f = load(v, 2 * position[bus]), load(v, 2 * position[bus] + 1)
            cut_off = gather(kind, rows, bus) == _ISOLATED
            if any_lane(cut_off):
                unserved += where(cut_off, gather(pd, rows, bus), 0.0)
            known = (outcome == SOLVED) & negate(cut_off)
            scatter(vm, rows, bus, where(known, sqrt(e * e + f * f), np.nan))
            scatter(va, rows, bus, where(known, degrees(e, f), np.nan))
        scatter(out.unserved, rows, 0, unserved)


@inner
def copy_where(mask: Lanes, source: Array, target: Array) -> None:
    for row in range(len(target)):
        store(target, row, where(mask, load(source, row), load(target, row)))
