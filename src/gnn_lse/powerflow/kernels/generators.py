"""Each generator's P and Q in solved scenarios, by MATPOWER's rules. Everything is in MW and MVAr.

A unit gives its scheduled P, unless it balances a slack bus: then it gives what the others there leave. The
units that hold a bus's voltage give the Q that its fixed units leave, and `sharing.py` divides that.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.sharing import SharedBuses, share_reactive_power
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.tables import scenario_row
from gnn_lse.simd.wide import load

LIMIT_TOL = 5e-6  # MATPOWER's opf.violation


class GeneratorConstants(NamedTuple):
    """A grid's generators."""

    bus: Array  # (generators,) rows
    beside_holder: Array  # the units with a fixed Q at a bus whose voltage another holds
    case_qg: Array  # (generators,) that Q, unless a scenario states another
    shared: SharedBuses


class GeneratorSchedule(NamedTuple):
    """What decides the units' output, beside the voltages. A row per scenario, or one for all."""

    on: Array  # (rows, generators): in service, though an outage may cut it off
    scheduled: Array
    pg: Array  # the schedule, plus any share of the imbalance
    fixed_qg: Array  # NaN for those that regulate a voltage
    balancing: Array  # (rows, slacks): the unit that takes up what its bus's schedule leaves, or -1
    slack_pd: Array  # the load at its bus
    gen_qd: Array  # (rows, generators): the load at each one's bus
    stated_qg: Array  # as `Scenarios.qg`, with NaN where none is stated


class SolvedBuses(NamedTuple):
    """What the power flow has found, with a row for each scenario."""

    solved: Array  # (scenarios,)
    running: Array  # (scenarios, generators): in service and supplied
    p: Array  # (scenarios, buses): the injection into the network
    q: Array


class GeneratorOutputs(NamedTuple):
    """(scenarios, generators) tables. A unit that does not run gives zero, and an unsolved scenario NaN."""

    pg: Array
    qg: Array
    p_violations: Array  # whether a running unit is outside its limits
    q_violations: Array
    slope: Array  # with no rows, or see `share_reactive_power`


@inner
def _active_output(bus: Array, schedule: GeneratorSchedule, found: SolvedBuses, row: int, pg: Array) -> None:
    on = schedule.on[scenario_row(schedule.on, row)]
    given = schedule.pg[scenario_row(schedule.pg, row)]
    for gen in range(len(pg)):
        pg[gen] = given[gen] if on[gen] else 0.0
    for slack in range(schedule.balancing.shape[1]):
        unit = schedule.balancing[scenario_row(schedule.balancing, row), slack]
        if unit >= 0:
            pg[unit] = others = 0.0
            for gen in range(len(pg)):
                if bus[gen] == bus[unit]:
                    others += pg[gen]
            slack_pd = schedule.slack_pd[scenario_row(schedule.slack_pd, row), slack]
            pg[unit] = found.p[row, bus[unit]] + slack_pd - others


@inner
def _reactive_supply(
    units: GeneratorConstants, schedule: GeneratorSchedule, row: int, injection: Array, left: Array, qg: Array
) -> None:
    """Write, for each unit, the Q that those which hold its bus's voltage supply together."""
    bus = units.bus
    on = schedule.on[scenario_row(schedule.on, row)]
    stated = schedule.stated_qg[scenario_row(schedule.stated_qg, row)]
    gen_qd = schedule.gen_qd[scenario_row(schedule.gen_qd, row)]
    for k in range(len(left)):
        left[k] = injection[k]
    for gen in units.beside_holder:
        if on[gen]:
            left[bus[gen]] -= stated[gen] if stated[gen] == stated[gen] else units.case_qg[gen]
    for gen in range(len(qg)):
        qg[gen] = left[bus[gen]] + gen_qd[gen]


@inner
def _finish(running: Array, idle: float, low: Array, high: Array, output: Array, violations: Array) -> None:
    """Give the units that do not run the output `idle`, and mark those that run outside their limits."""
    for gen in range(len(output)):
        value = output[gen]
        violations[gen] = running[gen] & ((value > high[gen] + LIMIT_TOL) | (value < low[gen] - LIMIT_TOL))
        output[gen] = value if running[gen] else idle


@kernel
def generator_outputs(
    units: GeneratorConstants,
    schedule: GeneratorSchedule,
    limits: tuple[Array, Array, Array, Array],
    found: SolvedBuses,
    blocks: Array,
    work: tuple[Array, Array],
    out: GeneratorOutputs,
) -> None:
    """Fill `out`.

    Args:
        limits: The (rows, generators) tables of PMIN and PMAX, and one row each of QMIN and QMAX.
        blocks: (blocks, WIDTH) consecutive scenario rows, of which the last fills any spare lanes.
        work: A (buses,) vector, and the row array of `share_reactive_power`.
    """
    pmin, pmax, qmin, qmax = limits
    for block in range(len(blocks)):
        first, end = blocks[block, 0], blocks[block, -1] + 1
        for row in range(first, end):
            _reactive_supply(units, schedule, row, found.q[row], work[0], out.qg[row])
        rows = load(blocks, block)
        share_reactive_power(units.shared, rows, schedule.on, schedule.stated_qg, work[1], out.qg, out.slope)

        for row in range(first, end):
            pg, qg = out.pg[row], out.qg[row]
            fixed = schedule.fixed_qg[scenario_row(schedule.fixed_qg, row)]
            for gen in range(len(qg)):
                qg[gen] = fixed[gen] if fixed[gen] == fixed[gen] else qg[gen]
            _active_output(units.bus, schedule, found, row, pg)
            running = found.running[row]
            idle = 0.0 if found.solved[row] else np.nan
            low, high = pmin[scenario_row(pmin, row)], pmax[scenario_row(pmax, row)]
            _finish(running, idle, low, high, pg, out.p_violations[row])
            _finish(running, idle, qmin[0], qmax[0], qg, out.q_violations[row])
