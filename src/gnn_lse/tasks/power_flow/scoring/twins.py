"""Two baselines that mirror a model for any grid, and so show how much of its accuracy is learned."""

from math import ceil

import torch

from gnn_lse.graphs.decoupled import FastDecoupled
from gnn_lse.graphs.laplacian import LaplacianSolve
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.any_grid import ModelOnGrid
from gnn_lse.models.base import VoltageModel


def untrained_twin(model: VoltageModel) -> VoltageModel:
    """Return the same network with initial weights, which are the same for every run."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        if isinstance(model, ModelOnGrid):
            return ModelOnGrid(model.grid, type(model.any_grid_model)(**model.any_grid_model.settings))
        return type(model)(model.grid, **model.settings)


def decoupled_twin(model: VoltageModel) -> VoltageModel:
    """Return fast decoupled power flow with as many solves in sequence as `model`, and at least two."""
    return ModelOnGrid(model.grid, FastDecoupled(iterations=max(1, ceil(_count_solves(model) / 2))))


def _count_solves(model: VoltageModel) -> int:
    steps = getattr(model, "steps", None)
    if isinstance(steps, int):  # those of `UnrolledGNN`, which has its own solver
        return 2 * steps
    calls: list[None] = []
    layers = [layer for layer in model.modules() if isinstance(layer, LaplacianSolve)]
    hooks = [layer.register_forward_hook(lambda *_: calls.append(None)) for layer in layers]
    model.predict(Scenarios.of(model.grid))
    for hook in hooks:
        hook.remove()
    return len(calls)
