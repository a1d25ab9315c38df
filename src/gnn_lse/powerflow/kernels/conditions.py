"""A shared slack and two-way reactive limits: the *conditions* that a scenario may have beyond its loads.

With a shared (distributed) slack, each island has one more unknown, its imbalance, and one more equation, the
P balance of the bus that holds its angle:

    P_specified = P_scheduled + share * imbalance

Under two-way limits, each regulated bus ends in one of three states, which `side` records:

    side  0:  |V| = set-point    and  q_low <= Q <= q_high
    side  1:  Q = q_high         and  |V| <= set-point
    side -1:  Q = q_low          and  |V| >= set-point

To *hold* a bus is to fix its Q at a limit, as a PQ bus. To *release* it is to make it PV again.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.powerflow.kernels.layout import DeviceSettings, KernelInputs, PowerFlowSystem
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, gather, negate, scatter, sqrt, where

from .physics import injection
from .width import load, store

_PV = int(BusType.PV)
_Q_TOL = 1e-9  # p.u. beyond a limit, at which a bus is held
_V_TOL = 1e-8  # p.u. beyond its set-point, at which a bus is released


class GridPositions(NamedTuple):
    """Where a grid's regulated buses, islands and branches are among the positions."""

    regulated: Array  # (regulated,) the positions of the buses that can hold a voltage
    regulated_bus: Array  # (regulated,) the same buses, numbered in file order
    island: Array  # (positions,) each one's island
    ends: Array  # (branches, 2) the positions of the from and to buses; -1 for a branch that is off


class ConditionTables(NamedTuple):
    """The scenarios' conditions, and tables for what kernels find out about them.

    The slack is shared if `share` has rows, and limits apply if `q_low` has rows.
    """

    share: Array  # (rows, generators) each one's share of its island's imbalance
    slack: Array  # (rows, islands) the bus whose angle is held, or -1; given with `share`
    q_low: Array  # (rows, regulated) p.u.: the summed lower limits of a bus's units in service
    q_high: Array  # (rows, regulated) p.u.: their upper limits
    imbalance: Array  # output with `share`: (scenarios, islands) p.u.
    side: Array  # output with limits: (scenarios, regulated) 1 at the upper limit, -1 at the lower, else 0
    signs: Array  # output with limits: (scenarios, 2) as `ControlState.signs`
    settings: DeviceSettings | None = None  # None if the grid has no voltage devices


class ControlState(NamedTuple):
    """The row arrays of a block's shared slack and reactive limits, in p.u."""

    counted: Array  # (2 positions,) the rows whose mismatch counts: `free`, and the P of a slack that shares
    share: Array  # (positions,) each bus's share of its island's imbalance
    imbalance: Array  # (islands,) the power shared out so far
    imbalance_step: Array  # (islands,) its change in this step
    low: Array  # (regulated,) lower limits; infinite for a bus that is not PV in the scenario
    high: Array  # (regulated,) upper limits, likewise
    setpoint: Array  # (regulated,) voltage magnitudes
    side: Array  # (regulated,) as `ConditionTables.side`
    signs: Array  # (2,) the counts of negative pivots at the first and latest factorisation; -1 before any


@inner
def load_controls(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    places: GridPositions,
    conditions: ConditionTables,
    rows: Lanes,
    controls: ControlState,
) -> None:
    """Fill `controls` for the scenarios `rows`, with no imbalance yet and no bus at a limit."""
    for island in range(len(controls.imbalance)):
        store(controls.imbalance, island, 0.0)
    for row in range(2):
        store(controls.signs, row, -1.0)
    if len(conditions.share):
        for i in range(len(controls.share)):
            store(controls.share, i, 0.0)
        for gen, i in enumerate(system.gen_position):
            if i >= 0:
                store(controls.share, i, load(controls.share, i) + gather(conditions.share, rows, gen))
    n_limited = len(places.regulated) if len(conditions.q_low) else 0
    for k in range(n_limited):
        limited = gather(inputs.kind, rows, places.regulated_bus[k]) == _PV
        store(controls.low, k, where(limited, gather(conditions.q_low, rows, k), -np.inf))
        store(controls.high, k, where(limited, gather(conditions.q_high, rows, k), np.inf))
        store(controls.setpoint, k, gather(inputs.vg, rows, system.regulator[places.regulated[k]]))
        store(controls.side, k, 0.0)


@inner
def hold_at_start(
    places: GridPositions, sides: Array, rows: Lanes, controls: ControlState, free: Array, power: Array
) -> None:
    """Hold the buses that the `rows` of the table `sides` put at a limit, by changing `free` and `power`.

    Call it before `load_start`, which would otherwise move those buses to their set-points.
    """
    for k, i in enumerate(places.regulated):
        side = gather(sides, rows, k)
        if any_lane(absolute(side) > 0.0):
            high = load(controls.high, k)
            low = load(controls.low, k)
            limit = where(side > 0.0, high, where(side < 0.0, low, np.inf))
            held = absolute(limit) < np.inf
            store(controls.side, k, where(held, side, 0.0))
            store(free, 2 * i + 1, where(held, 1.0, load(free, 2 * i + 1)))
            store(power, 2 * i + 1, load(power, 2 * i + 1) + where(held, limit, 0.0))


@inner
def count_rows(
    system: PowerFlowSystem, conditions: ConditionTables, rows: Array, free: Array, counted: Array
) -> None:
    """Fill `counted` with `free`, and add the P of each slack that shares. `rows` is (WIDTH,) scenarios."""
    for row in range(len(free)):
        store(counted, row, load(free, row))
    slack = conditions.slack
    for lane in range(len(rows) if len(conditions.share) else 0):
        for bus in slack[rows[lane] if len(slack) > 1 else 0]:
            if bus >= 0:
                counted[2 * system.position[bus], lane] = 1.0


@inner
def share_out(
    system: PowerFlowSystem,
    places: GridPositions,
    conditions: ConditionTables,
    controls: ControlState,
    fraction: Lanes,
    power: Array,
) -> None:
    """Take a `fraction` of the imbalance's step, and share it out among the buses' specified `power`."""
    if not len(conditions.share):
        return
    imbalance = controls.imbalance
    step = controls.imbalance_step
    for island in range(len(step)):
        store(step, island, where(fraction > 0.0, load(step, island) * fraction, 0.0))
        store(imbalance, island, load(imbalance, island) + load(step, island))
    for i in range(system.n_unknown):
        store(power, 2 * i, load(power, 2 * i) + load(controls.share, i) * load(step, places.island[i]))


@inner
def switch(
    system: PowerFlowSystem,
    places: GridPositions,
    controls: ControlState,
    y: Array,
    free: Array,
    v: Array,
    power: Array,
    may_hold: Lanes,
    may_release: Lanes,
) -> Lanes:
    """Hold each bus that is beyond a limit, and release each whose voltage has crossed its set-point.

    Args:
        y: The admittance matrix.
        free: The roles, changed in place.
        v: The voltages. A released bus is moved to its set-point.
        power: The specified injections, which include the limit of each held bus.
        may_hold: The mask of the lanes in which a bus may be held.
        may_release: The mask of those in which one may be released.

    Returns:
        The mask of the lanes that changed. In the others, if both were allowed, every limit condition holds.
    """
    changed = may_hold & negate(may_hold)  # false in every lane
    for k, i in enumerate(places.regulated):
        _, q, e, f = injection(system, y, v, i)
        side = load(controls.side, k)
        low = load(controls.low, k)
        high = load(controls.high, k)
        qg = q - load(power, 2 * i + 1)
        setpoint = load(controls.setpoint, k)
        regulating = may_hold & (side == 0.0)
        square = e * e + f * f
        over = regulating & (qg > high + _Q_TOL)
        under = regulating & (qg < low - _Q_TOL)
        # |V|^2 - setpoint^2 is about 2 setpoint (|V| - setpoint), and needs no square root.
        crossed = side * (square - setpoint * setpoint) > 2 * _V_TOL * setpoint
        # A bus with no range is at both of its limits, so either side of the set-point is right.
        released = may_release & crossed & (low < high)

        switching = over | under | released
        if any_lane(switching):
            changed |= switching
            new_limit = where(over, high, where(under, low, 0.0))
            old_limit = where(released, where(side > 0.0, high, low), 0.0)
            store(power, 2 * i + 1, load(power, 2 * i + 1) + (new_limit - old_limit))
            store(controls.side, k, where(over, 1.0, where(under, -1.0, where(released, 0.0, side))))
            store(free, 2 * i + 1, where(switching, where(released, 0.0, 1.0), load(free, 2 * i + 1)))
            store(controls.counted, 2 * i + 1, load(free, 2 * i + 1))
            scale = where(released, setpoint / sqrt(square), 1.0)
            store(v, 2 * i, e * scale)
            store(v, 2 * i + 1, f * scale)
    return changed


@inner
def note_signs(controls: ControlState, lanes: Lanes, negative_pivots: Lanes) -> None:
    """Record the count `negative_pivots` in the mask `lanes`: as the latest, and as the first if it is."""
    first = load(controls.signs, 0)
    store(controls.signs, 0, where(lanes & (first < 0.0), negative_pivots, first))
    store(controls.signs, 1, where(lanes, negative_pivots, load(controls.signs, 1)))


@inner
def save_controls(conditions: ConditionTables, rows: Lanes, controls: ControlState) -> None:
    """Write the imbalances and the binding limits to the `rows` of the output tables in `conditions`."""
    if len(conditions.share):
        for island in range(len(controls.imbalance)):
            scatter(conditions.imbalance, rows, island, load(controls.imbalance, island))
    if len(conditions.q_low):
        for k in range(2):
            scatter(conditions.signs, rows, k, load(controls.signs, k))
        for k in range(len(controls.side)):
            scatter(conditions.side, rows, k, load(controls.side, k))
