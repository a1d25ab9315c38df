"""The sets of scenarios that methods are scored on, each with its solution."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.cache import load_or_generate
from gnn_lse.data.labels import LABELLERS, LabelledScenarios
from gnn_lse.data.recipes import generate_labelled
from gnn_lse.data.sampling import max_outage_count, sample_scenarios
from gnn_lse.data.settings import DataSettings
from gnn_lse.evaluation.numbers import span
from gnn_lse.evaluation.settings import SUITES, TOLERANCE, EvaluationSettings
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.refine import Refiner
from gnn_lse.tasks.power_flow.scoring.metrics import scenario_errors

_HEAVY = (1.2, 1.5)
_DEPTHS = {"n1": 1, "n2": 2}
_PATTERN = (0.8, 1.2)  # per-bus factors of the load pattern that is pushed towards collapse
_NEARNESS = (0.95, 0.99)  # share of that pattern's largest solvable load
_SEARCH_STEPS = 30
_SOLVER_NAMES = {"pypower": "PYPOWER", "compiled": "Solver"}


@dataclass(frozen=True)
class Suite:
    """A set of test scenarios with their solutions, and a sentence that describes them."""

    labelled: LabelledScenarios | None  # None when it has no scenario; the note says why
    note: str


def build_suite(
    name: str, grid: Grid, test: LabelledScenarios, data: DataSettings, settings: EvaluationSettings
) -> Suite:
    """Return the suite `name` of a run on one grid. `test` is the test part of the run's `data`."""
    if data.path is not None:
        return _stored_suite(name, test)
    if name == "test":
        return _described(
            test, f"from the test split, {_conditions(data)}", _solver_name(data, data.labeller)
        )
    return drawn_suite(name, grid, data, settings)


def drawn_suite(
    name: str, grid: Grid, data: DataSettings, settings: EvaluationSettings, labeller: str = "pypower"
) -> Suite:
    """Draw and solve new scenarios. They depart from the run's own only in what the suite is about.

    Args:
        name: One of `SUITES`.
        grid: The grid of the scenarios.
        data: How the run draws its scenarios.
        settings: The number of scenarios, and their seed.
        labeller: What solves them, as in `data.labeller`.
    """
    stream = [settings.seed, SUITES.index(name), 1]  # the 1 keeps off the dataset's streams
    if name == "collapse":
        scenarios = near_collapse(
            grid, settings.scenarios, np.random.default_rng(stream), data.scale_generation
        )
        what = f"at {span(*_NEARNESS)} of the largest solvable load"
        return _described(LABELLERS[labeller](grid, scenarios), what, _SOLVER_NAMES[labeller])
    if name == "heavy":
        data = replace(data, load_range=list(_HEAVY), level_range=[1, 1])

    depth = _DEPTHS.get(name, 0)
    deepest = max_outage_count(network_of(grid), data.gen_outage_share)
    if deepest < depth:
        shape = "can spare only one element" if data.gen_outage_share else "has only one loop"
        shape = shape if deepest else "is radial"
        return Suite(None, f"the grid {shape}, so no N-{depth} outage that keeps it whole exists.")
    recipe = data.recipe(grid, settings.scenarios, stream, [0] * depth + [1])
    if labeller != "pypower":
        recipe["labeller"] = labeller
    make = partial(generate_labelled, grid, recipe, data.workers)
    labelled = (
        load_or_generate(Path(data.cache_dir).expanduser(), grid, recipe, make)
        if "dispatch" in recipe
        else make()
    )
    units = f" ({data.gen_outage_share:.0%} of them generators)" if data.gen_outage_share else ""
    outages = f"N-{depth} outages{units} that keep the grid whole, " if depth else ""
    return _described(labelled, f"with {outages}{_conditions(data)}", _solver_name(data, labeller))


def _solver_name(data: DataSettings, labeller: str) -> str:
    return ("OPF or " if data.dispatch == "opf" else "") + _SOLVER_NAMES[labeller]


def _stored_suite(name: str, test: LabelledScenarios) -> Suite:
    if name == "test":
        return _described(test, "from the stored data's test split, with their own outages")
    if name not in _DEPTHS:
        return Suite(None, "not drawn for stored data.")
    tables = (test.scenarios.outage_rows(), test.scenarios.gen_outages)
    depths = sum((table >= 0).sum(axis=1) for table in tables if table is not None)
    if not len(rows := np.flatnonzero(depths == _DEPTHS[name])):
        return Suite(None, f"the stored data's test split has no N-{_DEPTHS[name]} scenario.")
    return _described(
        LabelledScenarios(test.scenarios[rows], test.voltage[rows]),
        f"of the test split that are N-{_DEPTHS[name]}",
    )


def near_collapse(
    grid: Grid, count: int, rng: np.random.Generator, scale_generation: bool = False
) -> Scenarios:
    """Random load patterns, each scaled to just under the point where its solution vanishes."""
    pattern = sample_scenarios(grid, count, rng, _PATTERN, scale_generation=scale_generation)

    def scaled(factor: Array) -> Scenarios:
        factor = factor[:, None]
        pg = pattern.pg * factor if scale_generation else pattern.pg
        return replace(pattern, pd=pattern.pd * factor, qd=pattern.qd * factor, pg=pg)

    # Continuation: step out from the last solution, lengthening the step until one fails, then halving it.
    network = network_of(grid)
    refiner = Refiner(grid)
    voltage = np.tile(refiner.base_voltage, (count, 1))
    reached = np.full(count, 0.75)
    step = np.full(count, 0.25)
    met_limit = np.zeros(count, bool)
    for _ in range(_SEARCH_STEPS):
        trial = scaled(reached + step)
        found = refiner.newton(trial, voltage, iterations=10).voltage
        solved = scenario_errors(network, trial, found, voltage).mismatch <= TOLERANCE
        voltage[solved] = found[solved]
        reached += step * solved
        met_limit |= ~solved
        step *= np.where(solved, np.where(met_limit, 1, 1.5), 0.5)
    return scaled(reached * rng.uniform(*_NEARNESS, count))


def _described(labelled: LabelledScenarios, what: str, solver: str = "PYPOWER") -> Suite:
    if not len(labelled):
        return Suite(None, f"{solver} solves none of {labelled.unsolved:,} scenarios {what}.")
    unsolved = f" {solver} found no solution for {labelled.unsolved:,} more." if labelled.unsolved else ""
    return Suite(labelled, f"{len(labelled):,} scenarios {what}.{unsolved}")


def _conditions(data: DataSettings) -> str:
    level = "" if list(data.level_range) == [1, 1] else f" of a level of {span(*data.level_range)}"
    spread = f", r and x within {100 * data.impedance_spread:g}%" if data.impedance_spread else ""
    dispatch = ", optimal dispatch under shuffled costs" if data.dispatch == "opf" else ""
    return f"each load at {span(*data.load_range)}{level}{spread}{dispatch}"
