"""The kernels' entry point: step all lanes, check those that look finished, and refill those that are."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import (
    CONVERGED,
    DIVERGED,
    GAVE_UP,
    DenseLimits,
    ElasticLimits,
    InteriorPointBatch,
    InteriorPointTables,
    InteriorPointWorkspace,
    KKTLayout,
    KKTPattern,
    OPFKernelOutput,
)
from gnn_lse.opf.interior_point.settings import InteriorPointSettings
from gnn_lse.simd.jit import inlined, kernel
from gnn_lse.simd.lanes import Lanes, any_lane, max_abs, where

from .check import KKTResiduals, gap_tolerance, measure_residuals
from .dense import load_dense_limits, store_dense_answer
from .exchange import load_scenario, store_answer
from .step import iterate
from .width import WIDTH, double, load, store

# The rows of the array in which the loop keeps track of each lane.
_LANE_ROWS = 7
_SCENARIO, _STEPS, _BARRIER, _HESSIAN_SHIFT, _OUTCOME, _MISMATCH, _VIOLATION = range(_LANE_ROWS)
_IDLE = -1  # in place of a scenario
_NO_OUTCOME = -1.0  # of a lane that goes on, or is idle


@inlined
def _within_tolerances(
    layout: KKTLayout, settings: InteriorPointSettings, residuals: KKTResiduals, gap_tol: Lanes
) -> Lanes:
    strictness = max(layout.power_base, 1.0)  # a tolerance on power holds on the case's base too
    violation = max_abs(residuals.violation, strictness * residuals.power_violation)
    feasible = (strictness * residuals.mismatch <= settings.mismatch_tol) & (
        violation <= settings.violation_tol
    )
    complementary = residuals.gap <= gap_tol
    stationary = residuals.gradient <= settings.gradient_tol_factor
    return feasible & stationary & complementary


@inlined
def _reset_lane(lanes: Array, lane: int, scenario: int, settings: InteriorPointSettings) -> None:
    lanes[_SCENARIO, lane] = scenario
    lanes[_BARRIER, lane] = settings.initial_barrier
    lanes[_STEPS, lane] = 0.0
    lanes[_HESSIAN_SHIFT, lane] = 0.0


@kernel
def optimise(
    layout: KKTLayout,
    pattern: KKTPattern,
    batch: InteriorPointBatch,
    settings: InteriorPointSettings,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    elastic: ElasticLimits | None,
    dense: DenseLimits | None,
    out: OPFKernelOutput,
) -> None:
    """Run one pass over a batch, which must not be empty, and write each scenario's answer to `out`.

    `tables`, `work` and `elastic` are the calling thread's own memory. What they hold on entry is ignored.
    """
    lanes = np.empty((_LANE_ROWS, WIDTH))
    count = len(batch.rows)
    next_scenario = WIDTH
    for pair in range(len(work.is_monitored)):
        work.is_monitored[pair] = False
    for lane in range(WIDTH):  # a spare lane holds a copy of the last scenario, and stands still
        load_scenario(layout, batch, min(lane, count - 1), tables, work, elastic, lane, True)
        if dense is not None:
            load_dense_limits(dense, min(lane, count - 1), lane)
        _reset_lane(lanes, lane, lane if lane < count else _IDLE, settings)

    while any_lane(load(lanes, _SCENARIO) > float(_IDLE)):
        busy = load(lanes, _SCENARIO) > float(_IDLE)
        worth_checking = busy
        outcome = double(GAVE_UP)
        if settings.max_iterations:
            barrier = load(lanes, _BARRIER)
            hessian_shift = load(lanes, _HESSIAN_SHIFT)
            steps = load(lanes, _STEPS) + 1.0
            progress = iterate(
                layout, pattern, tables, settings, work, elastic, dense, barrier, hessian_shift, busy
            )
            store(lanes, _BARRIER, progress.barrier)
            store(lanes, _HESSIAN_SHIFT, progress.hessian_shift)
            store(lanes, _STEPS, steps)
            worth_checking = busy & progress.worth_checking
            outcome = where(steps < settings.max_iterations, _NO_OUTCOME, GAVE_UP)
            outcome = where(progress.diverged, DIVERGED, outcome)

        if any_lane(worth_checking):
            residuals = measure_residuals(layout, tables, work, elastic, dense)
            gap_tol = gap_tolerance(layout, tables, settings, work, residuals.cost)
            passes = _within_tolerances(layout, settings, residuals, gap_tol)
            outcome = where(worth_checking & passes, CONVERGED, outcome)
            power_violation = layout.power_base * residuals.power_violation
            store(lanes, _MISMATCH, layout.power_base * residuals.mismatch)
            store(lanes, _VIOLATION, max_abs(residuals.violation, power_violation))
        store(lanes, _OUTCOME, where(busy, outcome, _NO_OUTCOME))

        # Each lane that has ended hands in its answer, and takes the next scenario.
        for lane in range(WIDTH):
            if lanes[_OUTCOME, lane] < 0:
                continue
            scenario = int(lanes[_SCENARIO, lane])
            row = batch.rows[scenario]
            out.outcome[row] = lanes[_OUTCOME, lane]
            out.iterations[row] += int(lanes[_STEPS, lane])
            if out.outcome[row] == CONVERGED:
                out.mismatch[row] = lanes[_MISMATCH, lane]
                out.violation[row] = lanes[_VIOLATION, lane]
                store_answer(layout, batch, scenario, work, lane, out)
                if dense is not None:
                    store_dense_answer(dense, scenario, lane)
            if next_scenario < count:
                load_scenario(layout, batch, next_scenario, tables, work, elastic, lane, False)
                if dense is not None:
                    load_dense_limits(dense, next_scenario, lane)
            _reset_lane(lanes, lane, next_scenario if next_scenario < count else _IDLE, settings)
            next_scenario += 1
