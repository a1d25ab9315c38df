"""Scoring a dispatch model beside the same repair with no learning, the exact optimiser and IPOPT."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.data.sampling import loop_count
from gnn_lse.evaluation.run import Scores
from gnn_lse.evaluation.settings import SUITES, Protocol
from gnn_lse.evaluation.table import span
from gnn_lse.grid.grid import Grid, network_of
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

Row = dict[str, float | None]
Draw = tuple[int, list[int], int, str]  # the count, the stream, the outages in each and among which branches
# The suites that each of `evaluation.suites` stands for: outages in a scenario, and among which branches.
_SUITES = {
    "test": {"test": (0, "seen")},
    "n1": {"n1": (1, "seen"), "n1_unseen": (1, "unseen")},
    "n2": {"n2": (2, "seen")},
}
_ENOUGH_SECONDS = 0.1
_MOST_RUNS = 5


def suites_asked(protocol: Protocol, sampler: ScenarioSampler) -> tuple[dict[str, Draw], dict[str, str]]:
    """Those that can be drawn, and a note on every other. The notes keep a place for each."""
    data = sampler.settings
    notes = {}
    drawn: dict[str, Draw] = {}
    for asked in protocol.suites:
        if asked not in _SUITES:
            notes[asked] = "not a suite of dispatch."
        for name, (depth, among) in _SUITES.get(asked, {}).items():
            notes[name] = f"too few {among} branches can open and leave the grid whole."
            if not depth:
                drawn[name] = data.counts[2], [data.seed, 2], depth, among
            elif min(len(sampler.branches[among]), loop_count(network_of(sampler.grid))) >= depth:
                stream = [protocol.seed, SUITES.index(asked), 1, int(among == "unseen")]
                drawn[name] = protocol.scenarios, stream, depth, among
    return drawn, notes


def dispatch_scores(
    protocol: Protocol, policy: DispatchPolicy, grid: Grid, data: DispatchDataSettings
) -> Scores:
    sampler = ScenarioSampler(grid, data)
    suites = {}
    asked, notes = suites_asked(protocol, sampler)
    for name, (count, stream, depth, among) in asked.items():
        suite = sampler.references(name, count, stream, depth, among)
        notes[name] = _note(suite, data, outage_note(sampler, depth, among))
        if len(suite):
            suites[name] = compared(policy, suite, protocol.threads, protocol.pypower_scenarios)
    return Scores(notes, suites, {}, sees_outages=True)


def compared(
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
    answers = zip(methods, timed(list(methods.values()), scenarios), strict=True)
    rows = {name: _row(answer, seconds, reference.cost) for name, (answer, seconds) in answers}
    return rows | {"ipopt": _row(reference, ipopt_seconds, reference.cost)}


def timed(methods: list[Callable[[Scenarios], Any]], scenarios: Scenarios) -> list[tuple[Any, float]]:
    """Each one's answer, and its seconds per scenario in the fastest run.

    They take turns, so that all meet the same machine. The first run may compile, so there are at least two.
    """
    runs: list[list[float]] = []
    while len(runs) < 2 or (
        len(runs) < _MOST_RUNS and sum(map(sum, runs[1:])) < _ENOUGH_SECONDS * len(methods)
    ):
        answers = []
        runs.append([])
        for method in methods:
            began = perf_counter()
            answers.append(answer := method(scenarios))
            if isinstance(answer, DispatchRecord):  # its fields are made on first use
                _ = answer.solution.pg, answer.solution.qg, answer.vg, answer.cost
            runs[-1].append(perf_counter() - began)
    return list(zip(answers, np.min(runs, axis=0) / len(scenarios), strict=True))


def finite(reduce: Callable[[Array], Any], values: Array) -> float | None:
    """Over the scenarios that have an answer."""
    return float(reduce(values[np.isfinite(values)])) if np.isfinite(values).any() else None


def _row(answer: DispatchRecord, seconds: float, optimum: Array) -> Row:
    """Gaps and violations are over the scenarios that have a power flow."""
    gap = cost_gap(answer.cost, optimum)
    by_ipopt = answer.answers.used_ipopt if isinstance(answer, OPFRecord) else answer.status == "ipopt"
    return {
        "gap_percent": finite(np.mean, gap),
        "gap_max_percent": finite(np.max, gap),
        "feasible": float(answer.feasible.mean()),
        "without_ipopt": float((answer.feasible & ~by_ipopt).mean()),
        "violation": finite(np.max, answer.violation),
        "mismatch": finite(np.max, answer.solution.mismatch),
        "us_per_scenario": 1e6 * float(seconds),
        "scenarios": len(answer),
    }


def outage_note(sampler: ScenarioSampler, depth: int, among: str) -> str:
    if not depth:
        return ""
    opened = "opened" if among == "seen" and any(sampler.settings.outage_shares[1:]) else "never opened"
    return f", and N-{depth} outages among {len(sampler.branches[among])} branches {opened} in training"


def _note(suite: LabelledScenarios, data: DispatchDataSettings, outages: str) -> str:
    what = (
        f"with the whole load at {span(*data.level_range)} and each bus's at {span(*data.load_range)} of that"
    )
    what += outages
    if not len(suite):
        return f"IPOPT solves none of {suite.unsolved:,} scenarios {what}."
    unsolved = f" IPOPT found no dispatch for {suite.unsolved:,} more." if suite.unsolved else ""
    return f"{len(suite):,} scenarios {what}.{unsolved}"
