"""Scoring a dispatch model beside the same repair with no learning, the exact optimiser and IPOPT."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.dispatch import DispatchDataSettings, Sampler
from gnn_lse.data.labels import Labelled
from gnn_lse.data.sampling import loop_count
from gnn_lse.dispatch.dispatched import Dispatched
from gnn_lse.dispatch.exact.optimised import Optimised
from gnn_lse.dispatch.ipopt.optima import optima
from gnn_lse.dispatch.learned.pipeline import DEFAULT_TOL, Pipeline, Predict
from gnn_lse.dispatch.learned.policy import Policy
from gnn_lse.dispatch.opf import OPFEngine
from gnn_lse.dispatch.problem.data import data_of
from gnn_lse.dispatch.problem.optimum import Optimum, cost_gap
from gnn_lse.evaluation.run import Scores
from gnn_lse.evaluation.settings import SUITES, Protocol
from gnn_lse.evaluation.table import span
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios

Row = dict[str, float | None]
# The suites that each of `evaluation.suites` stands for: outages in a scenario, and among which branches.
_SUITES = {
    "test": {"test": (0, "seen")},
    "n1": {"n1": (1, "seen"), "n1_unseen": (1, "unseen")},
    "n2": {"n2": (2, "seen")},
}
_ENOUGH_SECONDS, _MOST_RUNS = 0.1, 5


def dispatch_scores(protocol: Protocol, policy: Policy, grid: Grid, data: DispatchDataSettings) -> Scores:
    sampler, notes, suites = Sampler(grid, data), {}, {}
    for asked in protocol.suites:
        if asked not in _SUITES:
            notes[asked] = "not a suite of dispatch."
        for name, (depth, among) in _SUITES.get(asked, {}).items():
            branches = len(sampler.branches[among])
            if min(branches, loop_count(network_of(grid))) < depth:
                notes[name] = f"too few {among} branches can open and leave the grid whole."
                continue
            count, stream = (
                protocol.scenarios,
                [protocol.seed, SUITES.index(asked), 1, int(among == "unseen")],
            )
            if not depth:
                count, stream = data.counts[2], [data.seed, 2]
            suite = sampler.references(name, count, stream, depth, among)
            notes[name] = _note(suite, data, depth, among, branches)
            if len(suite):
                suites[name] = compared(policy, suite, protocol.threads, protocol.pypower_scenarios)
    return Scores(notes, suites, {}, sees_outages=True)


def compared(policy: Policy, suite: Labelled, threads: int, ipopt_timed: int) -> dict[str, Row]:
    """A row for each method. IPOPT is timed afresh, on the first `ipopt_timed` scenarios."""
    pipeline, scenarios, problem = (
        Pipeline(policy.linearised, threads),
        suite.scenarios,
        policy.linearised.problem,
    )
    attempts = pipeline.begin(scenarios)
    found = Optimum(scenarios.pg, np.abs(suite.voltage), np.angle(suite.voltage, deg=True))
    pipeline.adopt(attempts, np.arange(len(suite)), found, DEFAULT_TOL)
    reference = pipeline.answer(attempts)
    ipopt_seconds = optima(problem, data_of(problem, scenarios[:ipopt_timed]))[1].seconds.mean()

    def raw(part: Scenarios) -> Dispatched:
        attempts = pipeline.begin(part)
        pipeline.learn(attempts, policy.predict, DEFAULT_TOL, repair=False)
        return pipeline.answer(attempts, keep_infeasible=True)

    def repaired(predict: Predict) -> Callable[[Scenarios], Dispatched]:
        return partial(pipeline.solve, predict=predict, tol=DEFAULT_TOL)

    methods = {
        "model": raw,
        "model+repair": repaired(policy.predict),
        "base+repair": repaired(lambda _: None),
        "opf": OPFEngine(problem.grid, None, threads).solve,
    }
    rows = {name: _row(*_timed(method, scenarios), reference.cost) for name, method in methods.items()}
    return rows | {"ipopt": _row(reference, ipopt_seconds, reference.cost)}


def _timed(method: Callable[[Scenarios], Dispatched], scenarios: Scenarios) -> tuple[Dispatched, float]:
    """Seconds per scenario in the fastest run. The first may compile, so there are at least two."""
    runs: list[float] = []
    while len(runs) < 2 or (len(runs) < _MOST_RUNS and sum(runs[1:]) < _ENOUGH_SECONDS):
        began = perf_counter()
        answer = method(scenarios)
        _ = answer.solution.pg, answer.solution.qg, answer.vg, answer.cost
        runs.append(perf_counter() - began)
    return answer, min(runs) / len(scenarios)


def _row(answer: Dispatched, seconds: float, optimum: Array) -> Row:
    """Gaps and violations are over the scenarios that have a power flow."""

    def over_answers(reduce: Callable[[Array], float], values: Array) -> float | None:
        return float(reduce(values[np.isfinite(values)])) if np.isfinite(values).any() else None

    gap = cost_gap(answer.cost, optimum)
    by_ipopt = answer.answers.used_ipopt if isinstance(answer, Optimised) else answer.status == "ipopt"
    return {
        "gap_percent": over_answers(np.mean, gap),
        "gap_max_percent": over_answers(np.max, gap),
        "feasible": float(answer.feasible.mean()),
        "without_ipopt": float((answer.feasible & ~by_ipopt).mean()),
        "violation": over_answers(np.max, answer.violation),
        "mismatch": over_answers(np.max, answer.solution.mismatch),
        "us_per_scenario": 1e6 * float(seconds),
        "scenarios": len(answer),
    }


def _note(suite: Labelled, data: DispatchDataSettings, depth: int, among: str, branches: int) -> str:
    what = (
        f"with the whole load at {span(*data.level_range)} and each bus's at {span(*data.load_range)} of that"
    )
    if depth:
        opened = "opened" if among == "seen" and any(data.outage_shares[1:]) else "never opened"
        what += f", and N-{depth} outages among {branches} branches {opened} in training"
    if not len(suite):
        return f"IPOPT solves none of {suite.unsolved:,} scenarios {what}."
    unsolved = f" IPOPT found no dispatch for {suite.unsolved:,} more." if suite.unsolved else ""
    return f"{len(suite):,} scenarios {what}.{unsolved}"
