"""Making scenarios from a recipe.

A recipe is a dict of plain values that determines a set of scenarios, so its digest names their file in the
cache. It holds the arguments of `sample_scenarios`, a `stream` of integers that seeds the random generator,
and perhaps a `labeller` and a `dispatch`. A key that the first release lacked is left out at its default,
so that older cached files are still found.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LABELLERS, LabelledScenarios
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.problem.data import OPFData, data_of
from gnn_lse.opf.problem.structure import problem_of

Recipe = dict[str, Any]


def draw_scenarios(grid: Grid, recipe: Recipe, workers: int | None = None) -> Scenarios:
    """Draw the scenarios of `recipe`, without labels. An optimal dispatch is found on `workers` threads."""
    options = {key: value for key, value in recipe.items() if key not in ("stream", "labeller", "dispatch")}
    rng = np.random.default_rng(recipe["stream"])
    scenarios = sample_scenarios(grid, rng=rng, **options)
    if "dispatch" in recipe:
        return _dispatch_optimally(grid, scenarios, rng, workers)
    return scenarios


def generate_labelled(
    grid: Grid, recipe: Recipe, workers: int | None = None, name: str | None = None
) -> LabelledScenarios:
    """Draw the scenarios of `recipe` and solve them. Those with no solution are counted and left out.

    Args:
        grid: The grid of the scenarios.
        recipe: What to draw.
        workers: The most processes or threads to use. None means one for each core.
        name: What the progress bar calls these scenarios. None shows no bar.
    """
    scenarios = draw_scenarios(grid, recipe, workers)
    labeller = LABELLERS[recipe.get("labeller", "pypower")]
    labelled = labeller(grid, scenarios, workers, f"Labelling {name}" if name else None)
    return replace(labelled, unsolved=recipe["count"] - len(labelled))


def _dispatch_optimally(
    grid: Grid, scenarios: Scenarios, rng: np.random.Generator, workers: int | None
) -> Scenarios:
    """Give each scenario the optimal dispatch of its loads, and leave out those that have none.

    The optimum is that of the intact grid. The costs are shuffled among the units in each scenario, so that
    the dispatch varies as much as the loads.
    """
    problem = problem_of(grid)
    cost_orders = np.array([rng.permutation(problem.units) for _ in range(len(scenarios))])
    loads = Scenarios.of(grid, scenarios.pd, scenarios.qd)

    def data_with_shuffled_costs(rows: slice | Array) -> OPFData:
        data = data_of(problem, loads[rows])
        polynomial = np.repeat(data.polynomial, len(data), axis=0)
        polynomial[..., problem.units] = problem.convex_costs.polynomial[:, cost_orders[rows]].swapaxes(0, 1)
        return replace(data, polynomial=polynomial)

    optimum = Optimiser(problem, workers).optimise(len(scenarios), data_with_shuffled_costs).optimum
    return optimum.applied(scenarios, network_of(grid))[optimum.solved]
