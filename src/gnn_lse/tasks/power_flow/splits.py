"""The training, validation and test parts of a run's data."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from gnn_lse.data.cache import load_or_generate
from gnn_lse.data.labels import LabelledScenarios, label_with_pypower, label_with_solver
from gnn_lse.data.recipes import Recipe, draw_scenarios, generate_labelled
from gnn_lse.data.sampling import max_outage_count
from gnn_lse.data.scenario_table import is_scenario_table, split_scenario_table
from gnn_lse.data.settings import TEST, TRAINING, VALIDATION, DataSettings
from gnn_lse.data.stored import split_power_flows
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios

_PARTS = ("training", "validation", "test")
_PROBE = 40  # scenarios solved first, to find a hopeless load range early
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataSplits:
    """The training, validation and test scenarios of a run on `grid`."""

    grid: Grid
    train: LabelledScenarios | Scenarios  # bare scenarios under data.labels=false
    val: LabelledScenarios
    test: LabelledScenarios

    @property
    def baseline_labels(self) -> LabelledScenarios:
        """The labels that a baseline may learn from: the training part's, if it has any."""
        return self.train if isinstance(self.train, LabelledScenarios) else self.val


def build_splits(grid: Grid, settings: DataSettings) -> DataSplits:
    """Read each part from `data.path` or the cache, or generate it."""
    if is_scenario_table(settings.path):
        return DataSplits(
            grid,
            *map(partial(_label_table_rows, grid, settings), split_scenario_table(grid, settings), range(3)),
        )
    if settings.path is not None:
        return DataSplits(grid, *split_power_flows(grid, settings))
    labelled = settings.labels or settings.dispatch == "opf"  # optima are worth caching
    train = (
        _labelled(grid, settings, TRAINING)
        if labelled
        else draw_scenarios(grid, _recipe(grid, settings, TRAINING))
    )
    return DataSplits(grid, train, _labelled(grid, settings, VALIDATION), sampled_test_part(grid, settings))


def _label_table_rows(
    grid: Grid, settings: DataSettings, scenarios: Scenarios, part: int
) -> LabelledScenarios:
    """Up to the part's share of `data.samples`, at even intervals."""
    rows = np.linspace(0, len(scenarios) - 1, min(len(scenarios), settings.counts[part])).round().astype(int)
    flows = replace(scenarios, pmin=None, pmax=None, cost_scale=None, rating=None)
    if not len(labelled := label_with_solver(grid, flows[rows], settings.workers)):
        raise InputError(
            f"{settings.path}: no {_PARTS[part]} scenario has a power flow. Try `gnn-lse solve` on it."
        )
    return labelled


def sampled_test_part(grid: Grid, settings: DataSettings) -> LabelledScenarios:
    """The sampled test part. It has no outages, so models trained with and without them share it."""
    return _labelled(grid, settings, TEST)


def _recipe(grid: Grid, settings: DataSettings, part: int) -> Recipe:
    shares = settings.outage_shares
    deepest = max_outage_count(network_of(grid), settings.gen_outage_share)
    intact = part == TEST or shares[0] == 1 or not deepest
    recipe = settings.recipe(grid, settings.counts[part], [settings.seed, part], [1] if intact else shares)
    return recipe | ({} if settings.labeller == "pypower" else {"labeller": settings.labeller})


def _labelled(grid: Grid, settings: DataSettings, part: int) -> LabelledScenarios:
    recipe = _recipe(grid, settings, part)

    def make() -> LabelledScenarios:
        # The same probe for every part, so that all or none are refused.
        probe = generate_labelled(grid, _recipe(grid, settings, TEST) | {"count": _PROBE})
        if probe.unsolved > len(probe):
            raise _unsolvable(grid, settings, probe)
        labelled = generate_labelled(grid, recipe, settings.workers, f"{_PARTS[part]} data")
        if not len(labelled):
            raise _unsolvable(grid, settings, labelled)
        return labelled

    labelled = load_or_generate(Path(settings.cache_dir).expanduser(), grid, recipe, make)
    if labelled.unsolved:
        _log.info(
            "Left out %d of %d %s samples: no solution found.",
            labelled.unsolved,
            recipe["count"],
            _PARTS[part],
        )
    return labelled


def _unsolvable(grid: Grid, settings: DataSettings, tried: LabelledScenarios) -> InputError:
    if not len(label_with_pypower(grid, Scenarios.of(grid))):
        return InputError(
            f"{grid.name}: Newton's method solves neither the case as it stands nor most samples. "
            "Check it with `gnn-lse solve`, or lower data.load_range."
        )
    low, high = settings.load_range
    other = "data.scale_generation=true" if settings.dispatch == "fixed" else "data.dispatch=fixed"
    return InputError(
        f"{grid.name}: {tried.unsolved} of {tried.unsolved + len(tried)} samples have no solution with "
        f"loads at {low:.0%} to {high:.0%} of nominal. Narrow the range, for example "
        f"'data.load_range=[0.9,1.1]', or set {other}."
    )
