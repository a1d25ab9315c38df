"""Putting one scenario into a lane, and taking its answer out."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.limits import MULTIPLIER, ROWS, SLACK
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    PRICE_P,
    PRICE_Q,
    Found,
    Layout,
    Softness,
    Start,
    Tables,
    Work,
)
from gnn_lse.simd.jit import inlined, inner


class Batch(NamedTuple):
    rows: Array  # (scenarios,) where each one's answer goes
    tables: Tables
    columns: Tables  # for each row of a row array, its column in the table
    start: Start
    typical_price: Array  # (scenarios, 1), or one row for all


@inlined
def own(table: Array, scenario: int) -> int:
    """Its row, in a table that may have one for all."""
    return scenario if len(table) > 1 else 0


@inlined
def _forget(work: Work, soft: Softness | None, pair: int, lane: int) -> None:
    for limit in range(2 * pair, 2 * pair + 2):
        work.limits[np.uint64(ROWS * limit + SLACK), lane] = 1.0
        work.limits[np.uint64(ROWS * limit + MULTIPLIER), lane] = 0.0
        if soft is not None:
            soft.rows[2 * limit, lane] = 0.0


@inner
def put(
    layout: Layout,
    batch: Batch,
    scenario: int,
    tables: Tables,
    work: Work,
    soft: Softness | None,
    lane: int,
    first_use: bool,
) -> None:
    for k in range(len(tables)):
        table = batch.tables[k]
        columns = batch.columns[k]
        lanes = tables[k]
        if first_use or len(table) > 1:
            given = table[own(table, scenario)]
            for row in range(len(columns)):
                lanes[row, lane] = given[columns[row]]

    start = batch.start
    first_output = 4 * layout.n_bus
    given = start.state[own(start.state, scenario)]
    for row in range(first_output):
        work.state[row, lane] = given[row]
    for output in range(layout.n_output):
        y = max(given[np.uint64(first_output + output)], tables.low[output, lane])
        work.state[np.uint64(first_output + output), lane] = min(y, tables.high[output, lane])

    bounded = layout.n_bus + layout.n_output
    for pair in range(bounded if start.has_bounds else 0, bounded + len(work.is_watched)):
        if first_use or pair < bounded or work.is_watched[np.uint64(pair - bounded)]:
            _forget(work, soft, pair, lane)
    slack = start.slack[own(start.slack, scenario)]
    multiplier = start.multiplier[own(start.multiplier, scenario)]
    for k in range(len(start.limit)):
        limit = start.limit[k]
        watched = multiplier[k] > 0.0
        work.limits[np.uint64(ROWS * limit + SLACK), lane] = slack[k] if watched else 1.0
        work.limits[np.uint64(ROWS * limit + MULTIPLIER), lane] = multiplier[k] if watched else 0.0
        if limit >= 2 * bounded and watched:
            work.is_watched[np.uint64(limit // 2 - bounded)] = True


@inner
def take(layout: Layout, batch: Batch, scenario: int, work: Work, lane: int, found: Found) -> None:
    """After `check`, whose phasors it reads."""
    row = batch.rows[scenario]
    state = work.state
    buses = batch.columns.pd
    branches = batch.columns.closed
    typical = batch.typical_price[own(batch.typical_price, scenario), 0]
    vm = found.vm[row]
    va = found.va[row]
    price = found.price[row]
    price_q = found.price_q[row]
    for position in range(layout.n_bus):
        bus = buses[position]
        angle = state[4 * position + ANGLE, lane] * (180.0 / np.pi)
        vm[bus] = np.sqrt(work.phasor[2 * position, lane] ** 2 + work.phasor[2 * position + 1, lane] ** 2)
        va[bus] = angle - 360.0 * np.ceil(angle * (1.0 / 360.0) - 0.5)
        price[bus] = state[4 * position + PRICE_P, lane] * typical
        price_q[bus] = state[4 * position + PRICE_Q, lane] * typical

    supply = found.supply[row]
    congestion = found.congestion_price[row]
    for column in range(len(supply)):
        supply[column] = 0.0
    for output in range(layout.n_output):
        supply[layout.output_column[output]] += state[4 * layout.n_bus + output, lane] * layout.base_mva
    for column in range(len(congestion)):
        congestion[column] = 0.0
    for branch in range(len(branches)):
        if work.is_watched[2 * branch]:
            first = 2 * ROWS * (layout.n_bus + layout.n_output + 2 * branch) + MULTIPLIER
            congestion[branches[branch]] = (
                work.limits[first, lane] + work.limits[first + ROWS, lane]
            ) * typical

    if len(found.flexible):
        flexible = found.flexible[row]
        for k in range(len(flexible)):
            flexible[k] = state[len(state) - len(flexible) + k, lane]
    if len(found.state):
        whole = found.state[row]
        for k in range(len(state)):
            whole[k] = state[k, lane]
        for limit in range((len(whole) - len(state)) // 2):
            whole[len(state) + 2 * limit] = work.limits[ROWS * limit + SLACK, lane]
            whole[len(state) + 2 * limit + 1] = work.limits[ROWS * limit + MULTIPLIER, lane]
