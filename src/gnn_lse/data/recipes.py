"""Making labelled scenarios from a recipe: a JSON-like description that also names their cached file.

A recipe holds a `stream` of seeds, perhaps a `labeller` and a `dispatch`, and the arguments of
`sample_scenarios`. A key added since the first release is left out at its default.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LABELLERS, Labelled
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.engine import Optimiser
from gnn_lse.opf.problem.data import Data, data_of
from gnn_lse.opf.problem.structure import problem_of

Recipe = dict[str, Any]


def drawn(grid: Grid, recipe: Recipe, workers: int | None = None) -> Scenarios:
    options = {key: value for key, value in recipe.items() if key not in ("stream", "labeller", "dispatch")}
    rng = np.random.default_rng(recipe["stream"])
    scenarios = sample_scenarios(grid, rng=rng, **options)
    return _dispatched(grid, scenarios, rng, workers) if "dispatch" in recipe else scenarios


def made(grid: Grid, recipe: Recipe, workers: int | None = None, name: str | None = None) -> Labelled:
    """Those of the drawn scenarios that have a solution. A `name` shows progress bars."""
    scenarios = drawn(grid, recipe, workers)
    labelled = LABELLERS[recipe.get("labeller", "pypower")](
        grid, scenarios, workers, name and f"Labelling {name}"
    )
    return replace(labelled, unsolved=recipe["count"] - len(labelled))


def _dispatched(grid: Grid, scenarios: Scenarios, rng: np.random.Generator, workers: int | None) -> Scenarios:
    """Those whose loads have an optimum on the case's own network, with the units' costs shuffled."""
    problem = problem_of(grid)
    orders = np.array([rng.permutation(problem.units) for _ in range(len(scenarios))])
    loads = Scenarios.of(grid, scenarios.pd, scenarios.qd)

    def shuffled(rows: slice | Array) -> Data:
        data = data_of(problem, loads[rows])
        polynomial = np.repeat(data.polynomial, len(data), axis=0)
        polynomial[..., problem.units] = problem.convex_costs.polynomial[:, orders[rows]].swapaxes(0, 1)
        return replace(data, polynomial=polynomial)

    found = Optimiser(problem, workers).optimise(len(scenarios), shuffled).optimum
    return found.applied(scenarios, network_of(grid))[found.solved]
