"""What a model reads from one scenario, in float32.

Both models read the *merit order*: the price and the dispatch of a copper plate. The GNN also reads that
dispatch's DC flows, and how the scenario's outages move them. A flow f that leaves a branch turns angles by

    w f / (1 - b (w_from - w_to)),   where   B w = e_from - e_to

so it knows an outage by its effects. *Hints* are first guesses at some targets, which a model corrects.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import InteriorPointTables
from gnn_lse.simd.jit import inner, kernel, summing
from gnn_lse.simd.lanes import maximum, minimum
from gnn_lse.simd.tables import scenario_row
from gnn_lse.simd.views import as_rows
from gnn_lse.simd.wide import WIDTH, load, store

PD, QD, SUPPLY, MARGIN, CAPACITY, TURN = range(BUS_FEATURES := 6)
FLOW, MOVED, OVERLOAD, LOST_P, LOST_Q = range(END_FEATURES := 5)
_LEAST, _RANGE, _FIRST_PRICE, _STEEPNESS, _OUTPUT = range(_UNIT_ROWS := 5)
_LOSSES = 1.02  # generation over load
_BLUR = 0.05  # typical prices over which a unit with a flat cost comes on
_LINEAR_UP_TO = 4.0


class FeatureConstants(NamedTuple):
    """A grid's constants, in file order."""

    is_gnn: bool  # the GNN's features, or the MLP's
    max_output: float  # stands in for an endless range
    unit: Array  # the outputs that are a unit's P
    unit_bus: Array
    unit_target: Array
    kappa: Array  # for each of them
    supplied: Array  # bus rows
    from_bus: Array
    to_bus: Array
    susceptance: Array  # zero where the case has the branch open
    usual_flow: Array  # (2, branches): the optimum's mean P less the DC flow's, and its mean Q
    order: Array  # each bus's row in B = L D L'
    row: Array  # L's entries under its diagonal, by columns
    column: Array
    lower: Array
    inverse: Array  # of D
    centre: Array  # (features,), in whole blocks
    gain: Array


@summing
def _supply(units: Array, price: float) -> np.float32:
    total = np.float32(0)
    at = np.float32(price)
    zero = np.float32(0)
    one = np.float32(1)
    for k in range(units.shape[1]):
        share = (at - units[_FIRST_PRICE, k]) * units[_STEEPNESS, k]
        share = zero if share < zero else one if share > one else share
        units[_OUTPUT, k] = output = units[_LEAST, k] + units[_RANGE, k] * share
        total += output
    return total


@summing
def _copy(source: Array, target: Array) -> float:
    total = 0.0
    for k in range(len(source)):
        target[k] = source[k]
        total += source[k]
    return total


@inner
def _merit_order(
    feature_constants: FeatureConstants, low: Array, high: Array, cost: Array, demand: float, units: Array
) -> float:
    """Fills `units`, and returns the price."""
    powers = len(cost) // len(low)
    below = np.inf
    above = -np.inf
    for k in range(len(feature_constants.unit)):
        output = feature_constants.unit[k]
        least = max(low[output], -feature_constants.max_output)
        most = min(high[output], feature_constants.max_output)
        first = last = 0.0
        for power in range(powers):
            slope = (powers - power) * cost[np.uint64(powers * output + power)]
            first, last = first * least + slope, last * most + slope
        first, last = first - _BLUR, max(first, last) + _BLUR
        units[_LEAST, k] = least
        units[_RANGE, k] = most - least
        units[_FIRST_PRICE, k] = first
        units[_STEEPNESS, k] = 1.0 / (last - first)
        below = min(below, first)
        above = max(above, last)
    for _ in range(16):
        price = 0.5 * (below + above)
        below, above = (price, above) if _supply(units, price) < demand else (below, price)
    return price


@inner
def _solve(feature_constants: FeatureConstants, x: Array) -> None:
    row = feature_constants.row
    column = feature_constants.column
    lower = feature_constants.lower
    for k in range(len(lower)):
        x[row[k]] -= lower[k] * x[column[k]]
    for k in range(len(x)):
        x[k] *= feature_constants.inverse[k]
    for k in range(len(lower)):
        last = np.uint64(len(lower) - 1 - k)
        x[column[last]] -= lower[last] * x[row[last]]


@inner
def _read_flows(
    feature_constants: FeatureConstants, closed: Array, rating: Array, buses: Array, ends: Array, x: Array
) -> None:
    """buses: (features, buses); ends: (features, 2, branches), the from ends and the to ends."""
    order = feature_constants.order
    from_bus = feature_constants.from_bus
    to_bus = feature_constants.to_bus
    susceptance = feature_constants.susceptance
    for bus in range(len(order)):
        x[order[bus]] = buses[SUPPLY, bus] - _LOSSES * buses[PD, bus]
    _solve(feature_constants, x)
    for k in range(len(from_bus)):
        across = x[order[from_bus[k]]] - x[order[to_bus[k]]]
        ends[FLOW, 0, k] = susceptance[k] * across + feature_constants.usual_flow[0, k]
    intact = True
    for k in range(len(from_bus)):
        if closed[k] == 0.0 and susceptance[k] > 0.0:
            for bus in range(len(x)):
                x[bus] = 0.0
            x[order[from_bus[k]]] = 1.0
            x[order[to_bus[k]]] = -1.0
            intact = False
            _solve(feature_constants, x)
            p, q = ends[FLOW, 0, k], feature_constants.usual_flow[1, k]
            moved = p / max(1.0 - susceptance[k] * (x[order[from_bus[k]]] - x[order[to_bus[k]]]), 0.01)
            for bus in range(len(order)):
                buses[TURN, bus] += x[order[bus]] * moved
            ends[LOST_P, 0, k] = p
            ends[LOST_P, 1, k] = -p
            ends[LOST_Q, 0, k] = q
            ends[LOST_Q, 1, k] = -q
    for k in range(0 if intact else len(from_bus)):
        moved = susceptance[k] * (buses[TURN, from_bus[k]] - buses[TURN, to_bus[k]]) * closed[k]
        ends[MOVED, 0, k] = moved
        ends[MOVED, 1, k] = -moved
        ends[FLOW, 0, k] = (ends[FLOW, 0, k] + moved) * closed[k]
    for k in range(len(from_bus)):
        flow = ends[FLOW, 0, k]
        ends[FLOW, 1, k] = -flow
        ends[OVERLOAD, 0, k] = ends[OVERLOAD, 1, k] = max(abs(flow) - 0.9 * rating[k], 0.0)


@inner
def _read_units(
    feature_constants: FeatureConstants, units: Array, price: float, buses: Array, out: Array, hints: Array
) -> None:
    """A unit's *margin* is how far the price is beyond its own."""
    first_entry = 2 * len(feature_constants.order)
    n_unit = len(feature_constants.unit)
    for k in range(n_unit):
        first = units[_FIRST_PRICE, k]
        bus = feature_constants.unit_bus[k]
        own_price = min(max(price, first + _BLUR), first + 1.0 / units[_STEEPNESS, k] - _BLUR)
        margin = min(max(price - own_price, -1.0), 1.0)
        hints[feature_constants.unit_target[k]] = units[_OUTPUT, k] + feature_constants.kappa[k] * margin
        if feature_constants.is_gnn:
            buses[SUPPLY, bus] += units[_OUTPUT, k]
            buses[MARGIN, bus] += margin * units[_RANGE, k]
            buses[CAPACITY, bus] += units[_LEAST, k] + units[_RANGE, k]
        else:
            out[first_entry + k] = units[_OUTPUT, k]
            out[first_entry + n_unit + k] = margin


@inner
def _scale(feature_constants: FeatureConstants, table: Array) -> None:
    rows = as_rows(table)
    centre = as_rows(feature_constants.centre)
    gain = as_rows(feature_constants.gain)
    for k in range(len(rows)):
        x = (load(rows, k) - load(centre, k)) * load(gain, k)
        store(rows, k, 0.8 * minimum(maximum(x, -_LINEAR_UP_TO), _LINEAR_UP_TO) + 0.2 * x)


@kernel
def features(
    feature_constants: FeatureConstants, tables: InteriorPointTables, first: int, out: Array, hints: Array
) -> None:
    """A row of both for each scenario from `first` on. Hints that are never written must be zero.

    The GNN's features are planes of buses, then of branch ends, each in whole blocks. The MLP's are the
    loads, the units' outputs and margins, the statuses and the price. Both end with the total load.
    """
    n_bus = len(feature_constants.order)
    n_unit = len(feature_constants.unit)
    supplied = feature_constants.supplied
    units = np.empty((_UNIT_ROWS, n_unit), np.float32)
    x = np.empty(n_bus, np.float32)
    m, n = (
        (-(-n_bus // WIDTH) * WIDTH, -(-len(feature_constants.from_bus) // WIDTH) * WIDTH)
        if feature_constants.is_gnn
        else (0, 0)
    )
    for row in range(len(out)):
        table = out[row]
        hint = hints[row]
        at = first + row
        buses = table[: BUS_FEATURES * m].reshape(BUS_FEATURES, m)
        ends = table[buses.size : buses.size + END_FEATURES * 2 * n].reshape(END_FEATURES, 2, n)
        for k in range(len(table)):
            table[k] = 0.0
        table[-1] = demand = _copy(tables.pd[scenario_row(tables.pd, at)], table)
        _copy(tables.qd[scenario_row(tables.qd, at)], table[m if feature_constants.is_gnn else n_bus :])
        low, high = tables.low[scenario_row(tables.low, at)], tables.high[scenario_row(tables.high, at)]
        price = _merit_order(
            feature_constants, low, high, tables.cost[scenario_row(tables.cost, at)], _LOSSES * demand, units
        )
        _read_units(feature_constants, units, price, buses, table, hint)
        closed = tables.closed[scenario_row(tables.closed, at)]
        if feature_constants.is_gnn:
            _read_flows(
                feature_constants, closed, tables.rating[scenario_row(tables.rating, at)], buses, ends, x
            )
            for k in range(len(supplied)):
                hint[k] = buses[TURN, supplied[k]]
        else:
            _copy(closed, table[2 * (n_bus + n_unit) :])
            table[-2] = price
        for k in range(len(supplied)):
            hint[np.uint64(len(supplied) + k)] = price
        _scale(feature_constants, table)
