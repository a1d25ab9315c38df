"""Loading what a scenario may change beyond loads and outages, and keeping to reactive limits both ways."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import Inputs, Settings, System
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, gather, negate, scatter, sqrt, where

from .physics import injection
from .width import load, store

_PV = 2
_Q_TOL, _V_TOL = 1e-9, 1e-8  # p.u. beyond a limit or a set-point, at which a bus switches


class Places(NamedTuple):
    """More of a grid's constants, by position."""

    regulated: Array  # the buses that can hold a voltage
    regulated_bus: Array  # the same, in file order's numbering
    island: Array  # (positions,)
    ends: Array  # (branches, 2); -1 for one that is off


class Conditions(NamedTuple):
    """A row per scenario, or one for all. A table with no rows does not apply."""

    share: Array  # (rows, generators) of their island's imbalance
    slack: Array  # (rows, islands): the bus whose angle is held, or -1; given with `share`
    q_low: Array  # (rows, regulated) p.u.: the two-way limits of the units in service
    q_high: Array
    imbalance: Array  # (scenarios, islands) p.u.: found, with `share`
    side: Array  # (scenarios, regulated): found, with limits; 1 or -1 where held at one, else 0
    signs: Array  # (scenarios, 2): found, with limits; as `Controls.signs`
    settings: Settings | None = None


class Controls(NamedTuple):
    """Per-scenario row arrays."""

    counted: Array  # as `free`, but 1 also for the P of a slack that shares
    share: Array  # (positions,)
    imbalance: Array  # (islands,)
    imbalance_step: Array
    low: Array  # (regulated,); endless for a bus that is not PV
    high: Array
    setpoint: Array
    side: Array
    signs: Array  # (2,): how many pivots were negative at first, and are now; -1 before the first


@inner
def load_controls(
    system: System, inputs: Inputs, places: Places, conditions: Conditions, rows: Lanes, controls: Controls
) -> None:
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
    for k in range(len(places.regulated) if len(conditions.q_low) else 0):
        limited = gather(inputs.kind, rows, places.regulated_bus[k]) == _PV
        store(controls.low, k, where(limited, gather(conditions.q_low, rows, k), -np.inf))
        store(controls.high, k, where(limited, gather(conditions.q_high, rows, k), np.inf))
        store(controls.setpoint, k, gather(inputs.vg, rows, system.regulator[places.regulated[k]]))
        store(controls.side, k, 0.0)


@inner
def hold_at_start(
    places: Places, sides: Array, rows: Lanes, controls: Controls, free: Array, power: Array
) -> None:
    """Begin at the limits that `sides` names. Call before the start is loaded."""
    for k, i in enumerate(places.regulated):
        side = gather(sides, rows, k)
        if any_lane(absolute(side) > 0.0):
            limit = where(
                side > 0.0, load(controls.high, k), where(side < 0.0, load(controls.low, k), np.inf)
            )
            held = absolute(limit) < np.inf
            store(controls.side, k, where(held, side, 0.0))
            store(free, 2 * i + 1, where(held, 1.0, load(free, 2 * i + 1)))
            store(power, 2 * i + 1, load(power, 2 * i + 1) + where(held, limit, 0.0))


@inner
def count_rows(system: System, conditions: Conditions, rows: Array, free: Array, counted: Array) -> None:
    for row in range(len(free)):
        store(counted, row, load(free, row))
    slack = conditions.slack
    for lane in range(len(rows) if len(conditions.share) else 0):
        for bus in slack[rows[lane] if len(slack) > 1 else 0]:
            if bus >= 0:
                counted[2 * system.position[bus], lane] = 1.0


@inner
def share_out(
    system: System, places: Places, conditions: Conditions, controls: Controls, fraction: Lanes, power: Array
) -> None:
    """Move the specified power by a fraction of the imbalance's step."""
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
    system: System,
    places: Places,
    controls: Controls,
    y: Array,
    free: Array,
    v: Array,
    power: Array,
    may_hold: Lanes,
    may_release: Lanes,
) -> Lanes:
    """Hold each bus that is beyond a limit, and release each whose voltage has crossed its set-point.

    Returns the lanes that changed. In the others, where both are allowed, every limit condition holds.
    """
    changed = may_hold & negate(may_hold)
    for k, i in enumerate(places.regulated):
        _, q, e, f = injection(system, y, v, i)
        side = load(controls.side, k)
        low = load(controls.low, k)
        high = load(controls.high, k)
        supply = q - load(power, 2 * i + 1)
        setpoint = load(controls.setpoint, k)
        regulating = may_hold & (side == 0.0)
        square = e * e + f * f
        over = regulating & (supply > high + _Q_TOL)
        under = regulating & (supply < low - _Q_TOL)
        # A bus with no range is at both of its limits, so either side of the set-point is right.
        released = (
            may_release & (side * (square - setpoint * setpoint) > 2 * _V_TOL * setpoint) & (low < high)
        )
        moved = over | under | released
        if any_lane(moved):
            changed |= moved
            gained = where(over, high, where(under, low, 0.0)) - where(
                released, where(side > 0.0, high, low), 0.0
            )
            store(power, 2 * i + 1, load(power, 2 * i + 1) + gained)
            store(controls.side, k, where(over, 1.0, where(under, -1.0, where(released, 0.0, side))))
            store(free, 2 * i + 1, where(moved, where(released, 0.0, 1.0), load(free, 2 * i + 1)))
            store(controls.counted, 2 * i + 1, load(free, 2 * i + 1))
            scale = where(released, setpoint / sqrt(square), 1.0)
            store(v, 2 * i, e * scale)
            store(v, 2 * i + 1, f * scale)
    return changed


@inner
def note_signs(controls: Controls, lanes: Lanes, negative_pivots: Lanes) -> None:
    first = load(controls.signs, 0)
    store(controls.signs, 0, where(lanes & (first < 0.0), negative_pivots, first))
    store(controls.signs, 1, where(lanes, negative_pivots, load(controls.signs, 1)))


@inner
def save_controls(conditions: Conditions, rows: Lanes, controls: Controls) -> None:
    for k in range(2 if len(conditions.q_low) else 0):
        scatter(conditions.signs, rows, k, load(controls.signs, k))
    for island in range(len(controls.imbalance) if len(conditions.share) else 0):
        scatter(conditions.imbalance, rows, island, load(controls.imbalance, island))
    for k in range(len(controls.side) if len(conditions.q_low) else 0):
        scatter(conditions.side, rows, k, load(controls.side, k))
