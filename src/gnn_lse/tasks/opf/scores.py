"""Scoring a learned start beside the same optimiser with no learning, and beside IPOPT."""

from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from gnn_lse.arrays import Array
from gnn_lse.data.opf_sampler import OPFDataSettings, OPFSampler
from gnn_lse.data.settings import TEST
from gnn_lse.evaluation.numbers import span
from gnn_lse.evaluation.scores import Row, Scores
from gnn_lse.evaluation.settings import EvaluationSettings
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.kernels.records import ANGLE, LOG_VM, PRICE_P
from gnn_lse.opf.interior_point.result import OPFRecord
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.optimum import cost_gap
from gnn_lse.opf.solver import OPFEngine
from gnn_lse.tasks.optimum_suites import (
    load_phrase,
    outage_phrase,
    over_finite,
    suite_recipes,
    time_per_scenario,
    with_progress,
)

_OTHER_COST = 1e-5  # relative
_MOST_IPOPT_FAILURES = 2  # in a suite, among the scenarios for which the optimiser found no dispatch


def opf_scores(settings: EvaluationSettings, model_file: Path, grid: Grid, data: OPFDataSettings) -> Scores:
    """Score the model in `model_file` on each suite that `settings` ask for, drawn as `data` describes."""
    sampler = OPFSampler(grid, data)
    suites = {}
    learned, plain = (OPFEngine(grid, model, settings.threads) for model in (model_file, None))
    asked, notes = suite_recipes(settings, sampler)
    for name, (count, stream, depth, among) in with_progress(asked):
        if depth and data.path is not None:
            notes[name] = "not drawn for a table."
            continue
        scenarios = (
            sampler.draw(count, stream, [0] * depth + [1], among) if depth else sampler.part(TEST, count)
        )
        notes[name] = (
            f"{len(scenarios):,} scenarios {_conditions(data)}{outage_phrase(sampler, depth, among)}."
        )
        suites[name] = compare_methods(learned, plain, scenarios, settings.pypower_scenarios)
    return Scores(grid, notes, suites, {}, sees_outages=True)


def compare_methods(
    learned: OPFEngine, plain: OPFEngine, scenarios: Scenarios, by_ipopt: int
) -> dict[str, Row]:
    """A row for each method. Gaps are to IPOPT, which solves only the first `by_ipopt` scenarios.

    The optimiser does not fall back on IPOPT here, which would take seconds for a scenario with no solution.
    """
    methods = [partial(engine.solve, ipopt=False) for engine in (learned, plain)]
    (warm, warm_seconds), (cold, cold_seconds) = time_per_scenario(methods, scenarios)
    ipopt, reference = _ipopt_row(plain, scenarios[:by_ipopt], cold.feasible[:by_ipopt])

    def row(answer: OPFRecord, seconds: float) -> Row:
        return {
            "optimal": float(answer.feasible.mean()),
            "iterations": over_finite(np.mean, answer.solution.iterations[answer.feasible]),
            "gap_percent": over_finite(np.mean, cost_gap(answer.cost[:by_ipopt], reference)),
            "other_cost": float((np.abs(answer.cost - cold.cost) > _OTHER_COST * np.abs(cold.cost)).mean()),
            "mismatch": over_finite(np.max, answer.solution.mismatch),
            "us_per_scenario": 1e6 * seconds,
            "scenarios": len(answer),
        }

    rows = {"model+opf": row(warm, warm_seconds), "opf": row(cold, cold_seconds), "ipopt": ipopt}
    return {"model": _raw_errors(learned, scenarios, cold)} | rows


def _ipopt_row(plain: OPFEngine, scenarios: Scenarios, has_optimum: Array) -> tuple[Row, Array]:
    """And its costs. The time is that of the scenarios that it solves, cold or warm, whichever is faster."""
    problem = plain.problem
    data = data_of(problem, scenarios)
    wanted = np.broadcast_to(~data.strands_load(), len(scenarios))
    tried = []
    for mode in ("cold", "warm"):
        cost, seconds, iterations = np.full((3, len(scenarios)), np.nan)
        failures = 0
        for index in tqdm(np.flatnonzero(wanted), f"IPOPT, {mode}", leave=False, disable=None):
            if not has_optimum[index] and failures == _MOST_IPOPT_FAILURES:
                continue
            own = data[index : index + 1]
            found, effort = ipopt_optima(problem, own, mode=mode)
            cost[index] = problem.cost(found.pg, found.qg, own.running * own.cost_scale)[0]
            seconds[index] = effort.seconds[0]
            iterations[index] = effort.iterations[0]
            failures += not has_optimum[index] and np.isnan(cost[index])
        solved = np.isfinite(cost)
        wanted = solved | has_optimum
        row: Row = {
            "optimal": float(solved.mean()),
            "iterations": over_finite(np.mean, iterations[solved]),
            "gap_percent": 0.0 if solved.any() else None,
            "us_per_scenario": over_finite(np.mean, 1e6 * seconds[solved]),
            "scenarios": len(cost),
        }
        tried.append((row, cost))
    return min(tried, key=lambda each: each[0]["us_per_scenario"] or np.inf)


def _raw_errors(learned: OPFEngine, scenarios: Scenarios, best: OPFRecord) -> Row:
    """Of the prediction alone, over the scenarios that have an optimum."""
    assert learned.predictor is not None
    program = learned.predictor.layout.program
    network = learned.problem.network
    found = best.answers.kernel_output
    with np.errstate(all="ignore"):
        batch = program.build_batch(data_of(learned.problem, scenarios), np.arange(len(scenarios)))
    ((start, seconds),) = time_per_scenario([lambda _: learned.predictor.start(batch)], scenarios)  # type: ignore[union-attr]
    buses, outputs = np.split(start.state, [4 * program.layout.n_bus], axis=1)
    buses = buses.reshape(len(buses), -1, 4)
    order = program.ordering.buses
    pg = np.zeros(found.supply.shape)
    np.add.at(pg.T, program.outputs.column, np.clip(outputs, batch.tables.low, batch.tables.high).T)
    errors = {
        "vm_mae": np.exp(buses[..., LOG_VM]) - found.vm[:, order],
        "va_mae_deg": (np.rad2deg(buses[..., ANGLE]) - found.va[:, order] + 180) % 360 - 180,
        "pg_mae_mw": (pg * network.base_mva - found.supply)[:, np.flatnonzero(network.gen_on)],
        "price_mae": buses[..., PRICE_P] * batch.typical_price - found.price[:, order],
    }
    row = {name: over_finite(np.mean, np.abs(error)) for name, error in errors.items()}
    return row | {"us_per_scenario": 1e6 * seconds, "scenarios": len(scenarios)}


def _conditions(data: OPFDataSettings) -> str:
    if data.path is not None:
        return "from the table's test blocks"
    phrase = load_phrase(data)
    if list(data.cost_range) != [1, 1]:
        phrase += f", costs at {span(*data.cost_range)}"
    if data.variable_share:
        phrase += f", {data.variable_share:.0%} of the units at {span(*data.availability_range)} of PMAX"
    return phrase
