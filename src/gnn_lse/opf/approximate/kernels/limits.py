"""Every limit of a solved scenario, in float64, and the list of those that a repair must watch.

A scenario's *quantities* are one row array of six segments, in p.u. and radians. For each bus: |V|, the P of
its balancing unit, and the Q of its units. For each branch: |S| at both ends, and the angle across it.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.flows import (
    C_IMAGINARY,
    C_REAL,
    FlowConstants,
    SolvedVoltages,
    apparent_power_squared,
    bus_injections,
    load_solved,
    new_planes,
)
from gnn_lse.powerflow.kernels.layout import KernelInputs
from gnn_lse.simd.angles import degrees
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import any_lane, maximum, sqrt, where
from gnn_lse.simd.views import as_rows, flat
from gnn_lse.simd.wide import WIDTH, double, load, store

VM, P, Q, S_FROM, S_TO, ANGLE = range(6)


class DispatchLimits(NamedTuple):
    """The bounds on every quantity that a dispatch must keep, in p.u. and radians."""

    first: Array  # (7,) the first row of each segment
    low: Array  # as the quantities
    high: Array
    share: Array  # of an excess that falls on one unit: below 1 only for the Q of a shared bus
    band: Array  # a repair watches what is this near its limit
    gen_bus: Array  # (generators,); -1 for one that is off or balances
    pmin: Array  # (generators,) p.u.
    pmax: Array
    currents: Array  # the branches whose rating is of |S| / |V|
    by_current: Array  # (branches,) the same, as a mask


class MonitoredLimits(NamedTuple):
    """A row per scenario."""

    violation: Array  # the largest excess; infinite without a power flow
    length: Array  # of the list, written where the violation is over the tolerance
    quantity: Array  # (scenarios, most watched)
    value: Array
    broken: Array  # (scenarios, *quantities) int8: over its limit in some round, so watched from then on


@inner
def measure(
    terms: FlowConstants,
    limits: DispatchLimits,
    inputs: KernelInputs,
    row: int,
    buses: Array,
    lines: Array,
    quantities: Array,
) -> None:
    """After `load_lines`. What has no supply or is open is NaN or zero, and so within its limits."""
    first = limits.first
    gen_bus = limits.gen_bus
    per_unit = 1.0 / terms.base_mva
    pd, qd = inputs.pd[row if len(inputs.pd) > 1 else 0], inputs.qd[row if len(inputs.qd) > 1 else 0]
    pg = inputs.pg[row if len(inputs.pg) > 1 else 0]
    p, q = flat(quantities[first[P] :]), flat(quantities[first[Q] :])
    bus_injections(terms, buses, lines, p, q)
    for bus in range(len(pd)):
        p[bus] += pd[bus] * per_unit
        q[bus] += qd[bus] * per_unit
    for gen in range(len(gen_bus)):
        if gen_bus[gen] >= 0:
            p[gen_bus[gen]] -= pg[gen] * per_unit
    real = buses[0]
    imaginary = buses[1]
    for block in range(len(real)):
        square = load(real, block) * load(real, block) + load(imaginary, block) * load(imaginary, block)
        store(quantities, block, where(square > 0.0, sqrt(square), np.nan))
        store(quantities, first[Q] + block, where(square > 0.0, load(quantities, first[Q] + block), np.nan))
    rows = as_rows(lines)
    n = lines.shape[1]
    for block in range(n):
        at_from, at_to = apparent_power_squared(rows, n, block)
        angle = degrees(load(rows, C_REAL * n + block), load(rows, C_IMAGINARY * n + block))
        store(quantities, first[S_FROM] + block, sqrt(at_from))
        store(quantities, first[S_TO] + block, sqrt(at_to))
        store(quantities, first[ANGLE] + block, angle * (np.pi / 180.0))


@kernel
def check(
    terms: FlowConstants,
    limits: DispatchLimits,
    inputs: KernelInputs,
    voltages: SolvedVoltages,
    rows: Array,
    tol: float,
    monitored: MonitoredLimits,
) -> None:
    """Write the largest violation of the scenarios `rows` to `monitored`, and list the limits near it."""
    low = limits.low
    high = limits.high
    share = limits.share
    band = limits.band
    buses = new_planes(2, len(terms.shunt))
    lines = new_planes(8, len(terms.from_bus))
    planes = new_planes(2, low.size)
    lanes = np.zeros((1, WIDTH))
    quantities = planes[0]
    excess = planes[1]
    gen_bus = limits.gen_bus
    pmin = limits.pmin
    pmax = limits.pmax
    per_unit = 1.0 / terms.base_mva
    for row in rows:
        monitored.violation[row] = np.inf
        if not voltages.solved[row]:
            continue
        load_solved(terms, voltages, row, buses, lines)
        measure(terms, limits, inputs, row, buses, lines, quantities)
        size = flat(quantities)
        start = limits.first[S_FROM] * WIDTH
        end = limits.first[S_TO] * WIDTH
        for branch in limits.currents:
            size[start + branch] /= size[terms.from_bus[branch]]
            size[end + branch] /= size[terms.to_bus[branch]]
        worst = double(0.0)
        for k in range(len(low)):
            over = maximum(load(quantities, k) - load(high, k), load(low, k) - load(quantities, k))
            store(excess, k, over)
            worst = maximum(over * load(share, k), worst)  # which passes over NaN
        store(lanes, 0, worst)
        violation = 0.0
        pg = inputs.pg[row]
        vm = voltages.vm[row]
        for lane in range(WIDTH):
            violation = max(violation, lanes[0, lane])
        for gen in range(len(gen_bus)):
            if gen_bus[gen] >= 0 and vm[gen_bus[gen]] > 0.0:
                violation = max(violation, pg[gen] * per_unit - pmax[gen], pmin[gen] - pg[gen] * per_unit)
        monitored.violation[row] = violation
        if violation > tol:
            monitored.length[row] = _select(
                quantities, excess, band, monitored.broken[row], monitored.quantity[row], monitored.value[row]
            )


@inner
def _select(quantities: Array, excess: Array, band: Array, broken: Array, index: Array, value: Array) -> int:
    """List what is near its limit or has been over it. When the list is full, the least excess gives way."""
    count = 0
    over = flat(excess)
    words = broken.view(np.int64)
    for k in range(len(excess)):
        if not (words[k, 0] | words[k, 1] or any_lane(load(excess, k) + load(band, k) > 0.0)):
            continue
        for lane in range(WIDTH):
            if excess[k, lane] > 0.0:
                broken[k, lane] = 1
            if broken[k, lane] or excess[k, lane] + band[k, lane] > 0.0:
                slot = count
                if count == len(index):
                    slot = 0
                    for other in range(count):
                        slot = other if over[index[other]] < over[index[slot]] else slot
                    if over[index[slot]] > excess[k, lane]:
                        continue
                count = max(count, slot + 1)
                index[slot], value[slot] = k * WIDTH + lane, quantities[k, lane]
    return count
