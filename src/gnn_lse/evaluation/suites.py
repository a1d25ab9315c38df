"""The sets of scenarios that methods are scored on, each with PYPOWER's solution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import Labelled, label
from gnn_lse.data.sampling import loop_count, sample_scenarios
from gnn_lse.evaluation.metrics import errors
from gnn_lse.evaluation.settings import SUITES, TOLERANCE, Protocol
from gnn_lse.evaluation.table import span
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.refine import Refiner

_HEAVY = (1.2, 1.5)
_DEPTHS = {"n1": 1, "n2": 2}
_PATTERN = (0.8, 1.2)  # per-bus factors of the load pattern that is pushed towards collapse
_NEARNESS = (0.95, 0.99)  # share of that pattern's largest solvable load
_SEARCH_STEPS = 30


@dataclass(frozen=True)
class Suite:
    labelled: Labelled | None  # None when it has no scenario; the note says why
    note: str


def build_suite(name: str, grid: Grid, test: Labelled, data: Mapping[str, Any], protocol: Protocol) -> Suite:
    """`data` is the run's `data.*` settings: a suite departs from them only in what it is about."""
    rng = np.random.default_rng(
        [protocol.seed, SUITES.index(name), 1]
    )  # the 1 keeps off the dataset's streams
    options = {key: data[key] for key in ("load_range", "independent_q", "scale_generation")}
    loads = _loads(*options["load_range"])
    if list(level := data.get("level_range", [1, 1])) != [1, 1] and name != "heavy":
        options["level_range"] = level
        loads += f" of a level of {span(*level)}"
    if name == "test":
        return _described(test, f"from the test split, {loads}")
    if name == "heavy":
        options["load_range"] = _HEAVY
        scenarios = sample_scenarios(grid, protocol.scenarios, rng, **options)
        return _described(label(grid, scenarios), f"with {_loads(*_HEAVY)}")
    if name == "collapse":
        scenarios = near_collapse(grid, protocol.scenarios, rng, options["scale_generation"])
        return _described(label(grid, scenarios), f"at {span(*_NEARNESS)} of the largest solvable load")

    depth, loops = _DEPTHS[name], loop_count(network_of(grid))
    if loops < depth:
        shape = "has only one loop" if loops else "is radial"
        return Suite(None, f"the grid {shape}, so no N-{depth} outage that keeps it whole exists.")
    scenarios = sample_scenarios(grid, protocol.scenarios, rng, outage_shares=[0] * depth + [1], **options)
    return _described(label(grid, scenarios), f"with N-{depth} outages that keep the grid whole, {loads}")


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
    network, refiner = network_of(grid), Refiner(grid)
    voltage = np.tile(refiner.base_voltage, (count, 1))
    reached, step, met_limit = np.full(count, 0.75), np.full(count, 0.25), np.zeros(count, bool)
    for _ in range(_SEARCH_STEPS):
        trial = scaled(reached + step)
        found = refiner.newton(trial, voltage, iterations=10).voltage
        solved = errors(network, trial, found, voltage).mismatch <= TOLERANCE
        voltage[solved] = found[solved]
        reached += step * solved
        met_limit |= ~solved
        step *= np.where(solved, np.where(met_limit, 1, 1.5), 0.5)
    return scaled(reached * rng.uniform(*_NEARNESS, count))


def _described(labelled: Labelled, what: str) -> Suite:
    if not len(labelled):
        return Suite(None, f"PYPOWER solves none of {labelled.unsolved:,} scenarios {what}.")
    unsolved = f" PYPOWER found no solution for {labelled.unsolved:,} more." if labelled.unsolved else ""
    return Suite(labelled, f"{len(labelled):,} scenarios {what}.{unsolved}")


def _loads(low: float, high: float) -> str:
    return f"each load at {span(low, high)}"
