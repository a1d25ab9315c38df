"""Copying one scenario into a lane, and copying its answer out.

Indices are cast to unsigned here and there, which spares Numba the test for a negative one.
"""

import numpy as np

from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    LOG_VM,
    PRICE_P,
    PRICE_Q,
    ElasticLimits,
    InteriorPointBatch,
    InteriorPointTables,
    InteriorPointWorkspace,
    KKTLayout,
    OPFKernelOutput,
)
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.tables import scenario_row

from .limits import MULTIPLIER, ROWS, SLACK


@inlined
def _stop_monitoring(
    work: InteriorPointWorkspace, elastic: ElasticLimits | None, pair: int, lane: int
) -> None:
    for limit in range(2 * pair, 2 * pair + 2):
        work.limits[np.uint64(ROWS * limit + SLACK), lane] = 1.0
        work.limits[np.uint64(ROWS * limit + MULTIPLIER), lane] = 0.0
        if elastic is not None:
            elastic.excess[2 * limit, lane] = 0.0


@inner
def load_scenario(
    layout: KKTLayout,
    batch: InteriorPointBatch,
    scenario: int,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    elastic: ElasticLimits | None,
    lane: int,
    first_use: bool,
) -> None:
    """Copy the data and the start of the batch's `scenario` into one `lane` of the row arrays.

    What all scenarios share is copied only on the lane's `first_use` in this batch.
    """
    for field in range(len(tables)):
        table = batch.tables[field]
        columns = batch.columns[field]
        row_array = tables[field]
        if first_use or len(table) > 1:
            values = table[scenario_row(table, scenario)]
            for row in range(len(columns)):
                row_array[row, lane] = values[columns[row]]

    # The state, with each output moved inside its bounds.
    start = batch.start
    first_output = 4 * layout.n_bus
    state = start.state[scenario_row(start.state, scenario)]
    for row in range(first_output):
        work.state[row, lane] = state[row]
    for output in range(layout.n_output):
        y = max(state[np.uint64(first_output + output)], tables.low[output, lane])
        work.state[np.uint64(first_output + output), lane] = min(y, tables.high[output, lane])

    # Clear the limits of the lane's last scenario, but for those that the start is about to overwrite.
    first_branch_pair = layout.n_bus + layout.n_output
    first_pair = first_branch_pair if start.has_bounds else 0
    for pair in range(first_pair, first_branch_pair + len(work.is_monitored)):
        if first_use or pair < first_branch_pair or work.is_monitored[np.uint64(pair - first_branch_pair)]:
            _stop_monitoring(work, elastic, pair, lane)

    slack = start.slack[scenario_row(start.slack, scenario)]
    multiplier = start.multiplier[scenario_row(start.multiplier, scenario)]
    for k in range(len(start.limit)):
        limit = start.limit[k]
        monitored = multiplier[k] > 0.0
        work.limits[np.uint64(ROWS * limit + SLACK), lane] = slack[k] if monitored else 1.0
        work.limits[np.uint64(ROWS * limit + MULTIPLIER), lane] = multiplier[k] if monitored else 0.0
        if limit >= 2 * first_branch_pair and monitored:
            work.is_monitored[np.uint64(limit // 2 - first_branch_pair)] = True


@inner
def store_answer(
    layout: KKTLayout,
    batch: InteriorPointBatch,
    scenario: int,
    work: InteriorPointWorkspace,
    lane: int,
    out: OPFKernelOutput,
) -> None:
    """Write the point in `lane` to the row that the batch's `scenario` has in `out`, in the file's units.

    Call it after `measure_residuals`, which brings the phasors up to date.
    """
    row = batch.rows[scenario]
    state = work.state
    file_buses = batch.columns.pd
    file_branches = batch.columns.closed
    typical_price = batch.typical_price[scenario_row(batch.typical_price, scenario), 0]

    vm = out.vm[row]
    va = out.va[row]
    price = out.price[row]
    price_q = out.price_q[row]
    for position in range(layout.n_bus):
        bus = file_buses[position]
        degrees = state[4 * position + ANGLE, lane] * (180.0 / np.pi)
        vm[bus] = np.sqrt(work.phasor[2 * position, lane] ** 2 + work.phasor[2 * position + 1, lane] ** 2)
        va[bus] = degrees - 360.0 * np.ceil(degrees * (1.0 / 360.0) - 0.5)
        price[bus] = state[4 * position + PRICE_P, lane] * typical_price
        price_q[bus] = state[4 * position + PRICE_Q, lane] * typical_price

    supply = out.supply[row]
    congestion_price = out.congestion_price[row]
    for column in range(len(supply)):
        supply[column] = 0.0
    for output in range(layout.n_output):
        supply[layout.output_column[output]] += state[4 * layout.n_bus + output, lane] * layout.base_mva

    for column in range(len(congestion_price)):
        congestion_price[column] = 0.0
    for branch in range(len(file_branches)):
        if work.is_monitored[2 * branch]:
            near_end = 2 * ROWS * (layout.n_bus + layout.n_output + 2 * branch) + MULTIPLIER
            both_ends = work.limits[near_end, lane] + work.limits[near_end + ROWS, lane]
            congestion_price[file_branches[branch]] = both_ends * typical_price

    if len(out.flexible):
        flexible = out.flexible[row]
        for k in range(len(flexible)):
            flexible[k] = state[len(state) - len(flexible) + k, lane]

    if len(out.limit_multipliers):
        multipliers = out.limit_multipliers[row]
        unit = typical_price * layout.base_mva
        for position in range(layout.n_bus):  # the check has left the Lagrangian's gradient there
            multipliers[position] = work.predictor[4 * position + LOG_VM, lane] * unit
        first_limit = 2 * (layout.n_bus + layout.n_output)
        for k in range(4 * len(file_branches)):
            multiplier = work.limits[ROWS * (first_limit + k) + MULTIPLIER, lane]
            multipliers[layout.n_bus + k] = multiplier * (unit if k & 2 else unit / layout.power_base)

    if len(out.state):
        raw = out.state[row]
        for k in range(len(state)):
            raw[k] = state[k, lane]
        for limit in range((len(raw) - len(state)) // 2):
            raw[len(state) + 2 * limit] = work.limits[ROWS * limit + SLACK, lane]
            raw[len(state) + 2 * limit + 1] = work.limits[ROWS * limit + MULTIPLIER, lane]
