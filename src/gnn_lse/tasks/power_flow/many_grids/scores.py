"""Scoring one model on several grids. Each grid is a suite, named `unseen/NAME` or `seen/NAME`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from gnn_lse.data.grid_lists import GridLists
from gnn_lse.data.many_grid_sampler import ScenarioRanges, solvable_ranges
from gnn_lse.data.settings import DataSettings
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import EvaluationSettings, ScoringSettings
from gnn_lse.evaluation.stored import Document
from gnn_lse.grid.grid import Grid
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.file import find_model_class, load_model
from gnn_lse.tasks.power_flow.prediction import require_any_grid
from gnn_lse.tasks.power_flow.scoring.details import examples
from gnn_lse.tasks.power_flow.scoring.methods import MethodComparison
from gnn_lse.tasks.power_flow.scoring.scores import torch_threads
from gnn_lse.tasks.power_flow.scoring.suites import Suite, drawn_suite

_SEEN_BUSES = 50_000  # scenarios times buses in the suite of a seen grid, which only gives the scale


def many_grid_scores(
    settings: ScoringSettings, model_file: Path, grids: GridLists, data: DataSettings
) -> Scores:
    """Score a model on each of the `grids`.

    Args:
        settings: Which suites and refinements to run. Seen grids get only the suite "test".
        model_file: A model that is not tied to one grid.
        grids: The grids that it has seen, and those that it has not.
        data: The run's `data.*` keys. A suite takes only `load_range` and `labeller` from them.
    """
    every_grid = [*grids.unseen, *grids.train]
    model_class = find_model_class(ModelFile.read(model_file).architecture, model_file)
    require_any_grid(model_class, str(model_file))
    notes = {}
    suites = {}
    details: Document = {"examples": {}}
    suite_grids: dict[str, Document] = {}
    with torch_threads(settings.evaluation.threads):
        for grid, name in zip(every_grid, _distinct_names(every_grid), strict=True):
            seen = grid in grids.train
            methods = None
            asked = _for_seen(settings.evaluation, grid) if seen else settings.evaluation
            for kind, suite in _suites(grid, data, asked):
                key = "/".join(["seen" if seen else "unseen", name, *([] if kind == "test" else [kind])])
                notes[key] = suite.note
                if suite.labelled is None:
                    continue
                methods = methods or MethodComparison(grid, load_model(model_file, grid), None, settings)
                results = methods.run(suite.labelled)
                suites[key] = {method: result.row for method, result in results.items()}
                suite_grids[key] = {"name": name, "buses": len(grid.pd), "seen": seen}
                if not details["examples"]:
                    details["examples"] = {key: examples(methods, suite.labelled, results)}
    largest = max(every_grid, key=lambda grid: len(grid.pd))
    return Scores(largest, notes, suites, details, sees_outages=True, suite_grids=suite_grids)


def _for_seen(settings: EvaluationSettings, grid: Grid) -> EvaluationSettings:
    count = min(settings.scenarios, max(4, _SEEN_BUSES // len(grid.pd)))
    return replace(settings, suites=["test"], scenarios=count)


def _suites(grid: Grid, data: DataSettings, settings: EvaluationSettings) -> Iterator[tuple[str, Suite]]:
    """The paper's scenarios: each bus's load varies alone, and the slack covers the change."""
    loads_only = ScenarioRanges(data.load_range, (1, 1), outage_shares=(1,), impedance_spread=0)
    ranges = solvable_ranges(grid, loads_only)
    if ranges is None:
        yield "test", Suite(None, "the case itself has no solution.")
        return
    plain = DataSettings(
        data.samples,
        split=data.split,
        load_range=list(ranges.load_range),
        labeller=data.labeller,
        workers=data.workers,
    )
    for kind in settings.suites:
        yield kind, drawn_suite(kind, grid, plain, settings, data.labeller)


def _distinct_names(grids: list[Grid]) -> list[str]:
    """Files in different folders may share a name. The later ones get a number."""
    names: list[str] = []
    for grid in grids:
        name = grid.name
        number = 1
        while name in names:
            number += 1
            name = f"{grid.name}-{number}"
        names.append(name)
    return names
