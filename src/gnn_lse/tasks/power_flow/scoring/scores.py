"""Scoring a voltage model, raw and refined, beside the methods with no learning."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gnn_lse.data.settings import DataSettings
from gnn_lse.tasks.power_flow.scoring.details import examples, quantiles
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.evaluation.stored import Document
from gnn_lse.models.base import VoltageModel
from gnn_lse.tasks.power_flow.splits import build_splits
from gnn_lse.tasks.power_flow.scoring.methods import MethodComparison
from gnn_lse.tasks.power_flow.scoring.suites import build_suite


def power_flow_scores(settings: ScoringSettings, model: VoltageModel, data: DataSettings) -> Scores:
    grid = model.grid
    protocol = settings.evaluation
    dataset = build_splits(grid, data)
    notes = {}
    suites = {}
    details: Document = {"quantiles": {}, "examples": {}}
    with _torch_threads(protocol.threads):
        methods = MethodComparison(grid, model, dataset.known.voltage, settings)
        for name in protocol.suites:
            suite = build_suite(name, grid, dataset.test, data, protocol)
            notes[name] = suite.note
            if suite.labelled is not None:
                outcomes = methods.run(suite.labelled)
                suites[name] = {method: outcome.row for method, outcome in outcomes.items()}
                details["quantiles"][name] = quantiles(outcomes)
                details["examples"] = details["examples"] or {
                    name: examples(methods, suite.labelled, outcomes)
                }
    stored = None if data.path is None else len(dataset.train) + len(dataset.val) + len(dataset.test)
    return Scores(notes, suites, details, model.sees_outages, stored)


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    usual = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(usual)
