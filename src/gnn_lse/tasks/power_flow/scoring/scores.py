"""Scoring a voltage model, raw and refined, beside the methods with no learning."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gnn_lse.data.settings import DataSettings
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.evaluation.stored import Document
from gnn_lse.models.base import VoltageModel
from gnn_lse.tasks.power_flow.scoring.details import examples, quantiles
from gnn_lse.tasks.power_flow.scoring.methods import MethodComparison
from gnn_lse.tasks.power_flow.scoring.suites import build_suite
from gnn_lse.tasks.power_flow.splits import build_splits


def power_flow_scores(settings: ScoringSettings, model: VoltageModel, data: DataSettings) -> Scores:
    """Score `model` on each suite that `settings` ask for. `data` describes the scenarios of its run."""
    grid = model.grid
    evaluation = settings.evaluation
    splits = build_splits(grid, data)
    notes = {}
    suites = {}
    details: Document = {"quantiles": {}, "examples": {}}
    with torch_threads(evaluation.threads):
        methods = MethodComparison(grid, model, splits.baseline_labels.voltage, settings)
        for name in evaluation.suites:
            suite = build_suite(name, grid, splits.test, data, evaluation)
            notes[name] = suite.note
            if suite.labelled is not None:
                results = methods.run(suite.labelled)
                suites[name] = {method: result.row for method, result in results.items()}
                details["quantiles"][name] = quantiles(results)
                details["examples"] = details["examples"] or {
                    name: examples(methods, suite.labelled, results)
                }
    stored = None if data.path is None else len(splits.train) + len(splits.val) + len(splits.test)
    return Scores(grid, notes, suites, details, model.sees_outages, stored)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Let torch use `count` threads, as the methods that it is timed against do."""
    usual = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(usual)
