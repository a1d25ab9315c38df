"""Scoring a dispatch model beside the same repair with no learning, the exact optimiser and IPOPT."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.evaluation.scores import Row, Scores
from gnn_lse.evaluation.settings import EvaluationSettings
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.approximate.pipeline import DEFAULT_TOL, DispatchPipeline, Predict
from gnn_lse.opf.approximate.policy import DispatchPolicy
from gnn_lse.opf.interior_point.result import OPFRecord
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.optimum import Optimum, cost_gap
from gnn_lse.opf.record import DispatchRecord
from gnn_lse.opf.solver import OPFEngine
from gnn_lse.tasks.dispatch.data import DispatchDataSettings
from gnn_lse.tasks.optimum_suites import (
    load_phrase,
    outage_phrase,
    over_finite,
    suite_recipes,
    time_per_scenario,
    with_progress,
)


def dispatch_scores(
    settings: EvaluationSettings, policy: DispatchPolicy, grid: Grid, data: DispatchDataSettings
) -> Scores:
    """Score `policy` on each suite that `settings` ask for, drawn on `grid` as `data` describes."""
    sampler = ScenarioSampler(grid, data)
    suites = {}
    asked, notes = suite_recipes(settings, sampler)
    for name, (count, stream, depth, among) in with_progress(asked):
        suite = sampler.references(name, count, stream, depth, among)
        notes[name] = _note(suite, data, outage_phrase(sampler, depth, among))
        if len(suite):
            suites[name] = compare_methods(policy, suite, settings.threads, settings.pypower_scenarios)
    return Scores(grid, notes, suites, {}, sees_outages=True)


def compare_methods(
    policy: DispatchPolicy, suite: LabelledScenarios, threads: int, ipopt_timed: int
) -> dict[str, Row]:
    """A row for each method. IPOPT is timed afresh, on the first `ipopt_timed` scenarios."""
    pipeline = DispatchPipeline(policy.linearised, threads)
    scenarios = suite.scenarios
    problem = policy.linearised.problem
    attempts = pipeline.begin(scenarios)
    found = Optimum(scenarios.pg, np.abs(suite.voltage), np.angle(suite.voltage, deg=True))
    pipeline.adopt(attempts, np.arange(len(suite)), found, DEFAULT_TOL)
    reference = pipeline.answer(attempts)
    ipopt_seconds = ipopt_optima(problem, data_of(problem, scenarios[:ipopt_timed]))[1].seconds.mean()

    def raw(part: Scenarios) -> DispatchRecord:
        attempts = pipeline.begin(part)
        pipeline.learn(attempts, policy.predict, DEFAULT_TOL, repair=False)
        return pipeline.answer(attempts, keep_infeasible=True)

    def repaired(predict: Predict) -> Callable[[Scenarios], DispatchRecord]:
        return partial(pipeline.solve, predict=predict, tol=DEFAULT_TOL)

    methods: dict[str, Any] = {
        "model": raw,
        "model+repair": repaired(policy.predict),
        "base+repair": repaired(lambda _: None),
        "opf": OPFEngine(problem.grid, None, threads).solve,
    }
    answers = zip(methods, time_per_scenario(list(methods.values()), scenarios), strict=True)
    rows = {name: _row(answer, seconds, reference.cost) for name, (answer, seconds) in answers}
    return rows | {"ipopt": _row(reference, ipopt_seconds, reference.cost)}


def _row(answer: DispatchRecord, seconds: float, optimum: Array) -> Row:
    """Gaps and violations are over the scenarios that have a power flow."""
    gap = cost_gap(answer.cost, optimum)
    by_ipopt = answer.answers.used_ipopt if isinstance(answer, OPFRecord) else answer.status == "ipopt"
    return {
        "gap_percent": over_finite(np.mean, gap),
        "gap_max_percent": over_finite(np.max, gap),
        "feasible": float(answer.feasible.mean()),
        "without_ipopt": float((answer.feasible & ~by_ipopt).mean()),
        "violation": over_finite(np.max, answer.violation),
        "mismatch": over_finite(np.max, answer.solution.mismatch),
        "us_per_scenario": 1e6 * float(seconds),
        "scenarios": len(answer),
    }


def _note(suite: LabelledScenarios, data: DispatchDataSettings, outages: str) -> str:
    what = load_phrase(data) + outages
    if not len(suite):
        return f"No dispatch was found for any of {suite.unsolved:,} scenarios {what}."
    unsolved = f" No dispatch was found for {suite.unsolved:,} more." if suite.unsolved else ""
    return f"{len(suite):,} scenarios {what}.{unsolved}"
