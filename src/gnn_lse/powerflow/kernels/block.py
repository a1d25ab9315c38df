"""Loading a block of scenarios from the tables into row arrays, and saving its answers.

Tables are in file order and in MW, MVAr and degrees. Row arrays are by position and in p.u.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.powerflow.kernels.layout import (
    SOLVED,
    KernelInputs,
    KernelOutput,
    PowerFlowSystem,
    TopologyArrays,
)
from gnn_lse.simd.angles import cos_sin, degrees
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, gather, negate, scatter, sqrt, where

from .width import WIDTH, double, load, store

_PQ = int(BusType.PQ)
_PV = int(BusType.PV)
_ISOLATED = int(BusType.ISOLATED)


@inner
def load_roles(system: PowerFlowSystem, inputs: KernelInputs, rows: Lanes, free: Array) -> None:
    """Fill `free` for the scenarios `rows`: 1 for each angle and magnitude that is unknown, else 0."""
    position = system.position
    kind = inputs.kind
    for bus in range(len(position)):
        role = gather(kind, rows, bus)
        store(free, 2 * position[bus], where(role <= _PV, 1.0, 0.0))
        store(free, 2 * position[bus] + 1, where(role == _PQ, 1.0, 0.0))


@inner
def _load_stamps(system: PowerFlowSystem, inputs: KernelInputs, blocks: Array, block: int, y: Array) -> Lanes:
    """Replace the closed branches' stamps in `y` by the scenarios' own. Returns where those are finite."""
    rows = load(blocks, block)
    entry = system.stamp_entry
    outages = inputs.outages
    total = double(0.0)  # finite only if every stamp is
    for branch in range(len(entry)):
        opened = total > np.inf  # false in every lane
        for slot in range(outages.shape[1]):
            opened |= gather(outages, rows, slot) == branch
        for part in range(8):
            change = gather(inputs.stamps, rows, 8 * branch + part) - system.stamp[branch, part]
            row = 2 * entry[branch, part // 2] + part % 2
            store(y, row, load(y, row) + where(opened, 0.0, change))
            total += change
    return absolute(total) < np.inf


@inner
def load_admittance(
    system: PowerFlowSystem, inputs: KernelInputs, blocks: Array, block: int, y: Array
) -> Lanes:
    """Fill `y` with the admittance matrix of each scenario in `blocks[block]`.

    Returns:
        The mask of the scenarios whose branch data are finite.
    """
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
                    row = 2 * system.stamp_entry[branch, part // 2] + part % 2
                    y[row, lane] -= system.stamp[branch, part]
    if len(inputs.stamps):
        return _load_stamps(system, inputs, blocks, block, y)
    return double(1.0) > 0.0  # true in every lane


@inner
def load_topology(
    system: PowerFlowSystem, inputs: KernelInputs, blocks: Array, block: int, topology: TopologyArrays
) -> Lanes:
    """Load the roles and admittances of `blocks[block]`. Returns the mask of finite branch data."""
    load_roles(system, inputs, load(blocks, block), topology.free)
    return load_admittance(system, inputs, blocks, block, topology.y)


@inner
def load_power(system: PowerFlowSystem, inputs: KernelInputs, rows: Lanes, power: Array) -> Lanes:
    """Fill `power` with generation less load, in p.u., for the scenarios `rows`.

    The Q of generators that hold a voltage is unknown, and is left out.

    Returns:
        The mask of the scenarios whose inputs are all finite, and whose voltage set-points are positive.
    """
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
                setpoint = gather(vg, rows, gen)
                total += where(setpoint > 0.0, setpoint, np.nan)
    return absolute(total) < np.inf


@inner
def load_start(
    system: PowerFlowSystem, inputs: KernelInputs, rows: Lanes, start: Array, free: Array, v: Array
) -> None:
    """Fill `v` from the table of phasors `start`, for the scenarios `rows`.

    A magnitude that is not `free` is scaled to its set-point, and a slack gets its fixed angle.
    """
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
            is_pq = load(free, 2 * i + 1) > 0.0
            setpoint = gather(vg, rows, regulator[i])
            scale = where(is_pq, 1.0, setpoint / sqrt(e * e + f * f))
            e, f = e * scale, f * scale
        store(v, 2 * i, e)
        store(v, 2 * i + 1, f)


@inner
def load_solution(system: PowerFlowSystem, vm: Array, va: Array, rows: Lanes, v: Array) -> None:
    """Fill `v` from the `rows` of the tables `vm` (p.u.) and `va` (degrees). A bus with no supply gets 1."""
    position = system.position
    for bus in range(len(position)):
        magnitude = gather(vm, rows, bus)
        cos, sin = cos_sin(gather(va, rows, bus))
        store(v, 2 * position[bus], where(magnitude > 0.0, magnitude * cos, 1.0))
        store(v, 2 * position[bus] + 1, where(magnitude > 0.0, magnitude * sin, 0.0))


@inner
def save(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    rows: Lanes,
    v: Array,
    worst: Lanes,
    iterations: Lanes,
    outcome: Lanes,
    out: KernelOutput,
) -> None:
    """Write a block's answers to `out`.

    Args:
        rows: Each lane's row in the tables.
        v: The last iterate.
        worst: Its largest mismatch, p.u.
        iterations: The steps taken, which are added to those in `out`.
        outcome: SOLVED, FAILED and so on.
    """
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
    """Copy the row array `source` to `target` in the lanes of `mask`."""
    for row in range(len(target)):
        store(target, row, where(mask, load(source, row), load(target, row)))
