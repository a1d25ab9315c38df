"""The loop over a batch: step all lanes, check those that look finished, and refill those that are."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.check import Verdict, check
from gnn_lse.opf.interior_point.kernels.exchange import Batch, put, take
from gnn_lse.opf.interior_point.kernels.records import (
    CONVERGED,
    DIVERGED,
    GAVE_UP,
    WIDTH,
    Found,
    Layout,
    Pattern,
    Rules,
    Softness,
    Tables,
    Work,
    double,
    load,
    store,
)
from gnn_lse.opf.interior_point.kernels.step import iterate
from gnn_lse.simd.jit import inlined, kernel
from gnn_lse.simd.lanes import Lanes, absolute, any_lane, where

# What the loop keeps for each lane. The scenario is -1 if it is idle, and the outcome -1 if it goes on.
_SCENARIO, _STEPS, _BARRIER, _STIFFNESS, _OUTCOME, _MISMATCH, _VIOLATION = range(_KEPT := 7)


@inlined
def _passes(rules: Rules, verdict: Verdict) -> Lanes:
    holds = (verdict.mismatch <= rules.mismatch) & (verdict.violation <= rules.violation)
    closed = verdict.gap <= rules.gap + rules.relative_gap * absolute(verdict.cost)
    return holds & (verdict.gradient <= rules.gradient) & closed


@inlined
def _begin(lanes: Array, lane: int, scenario: int, rules: Rules) -> None:
    lanes[_SCENARIO, lane] = scenario
    lanes[_BARRIER, lane] = rules.barrier
    lanes[_STEPS, lane] = lanes[_STIFFNESS, lane] = 0.0


@kernel
def optimise(
    layout: Layout,
    pattern: Pattern,
    batch: Batch,
    rules: Rules,
    tables: Tables,
    work: Work,
    soft: Softness | None,
    found: Found,
) -> None:
    lanes = np.empty((_KEPT, WIDTH))
    count = len(batch.rows)
    waiting = WIDTH
    for pair in range(len(work.is_watched)):
        work.is_watched[pair] = False
    for lane in range(WIDTH):  # a spare lane holds a copy, and stands still
        put(layout, batch, min(lane, count - 1), tables, work, soft, lane, np.bool_(True))
        _begin(lanes, lane, lane if lane < count else -1, rules)
    while any_lane(load(lanes, _SCENARIO) > -1.0):
        busy = settled = load(lanes, _SCENARIO) > -1.0
        outcome = double(GAVE_UP)
        if rules.iterations:
            barrier = load(lanes, _BARRIER)
            stiffness = load(lanes, _STIFFNESS)
            steps = load(lanes, _STEPS) + 1.0
            progress = iterate(layout, pattern, tables, rules, work, soft, barrier, stiffness, busy)
            store(lanes, _BARRIER, progress.barrier)
            store(lanes, _STIFFNESS, progress.stiffness)
            store(lanes, _STEPS, steps)
            settled = busy & progress.settled
            outcome = where(progress.diverged, DIVERGED, where(steps < rules.iterations, -1.0, GAVE_UP))
        if any_lane(settled):
            verdict = check(layout, tables, work, soft)
            outcome = where(settled & _passes(rules, verdict), CONVERGED, outcome)
            store(lanes, _MISMATCH, verdict.mismatch)
            store(lanes, _VIOLATION, verdict.violation)
        store(lanes, _OUTCOME, where(busy, outcome, -1.0))

        for lane in range(WIDTH):
            if lanes[_OUTCOME, lane] < 0:
                continue
            scenario = int(lanes[_SCENARIO, lane])
            row = batch.rows[scenario]
            found.outcome[row] = lanes[_OUTCOME, lane]
            found.iterations[row] += int(lanes[_STEPS, lane])
            if found.outcome[row] == CONVERGED:
                found.mismatch[row], found.violation[row] = lanes[_MISMATCH, lane], lanes[_VIOLATION, lane]
                take(layout, batch, scenario, work, lane, found)
            if waiting < count:
                put(layout, batch, waiting, tables, work, soft, lane, np.bool_(False))
            _begin(lanes, lane, waiting if waiting < count else -1, rules)
            waiting += 1
