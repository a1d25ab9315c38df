"""The models that give `OPF` a warm start: `gnn_opf` and `mlp_opf`.

From a scenario's features, they predict the primal and dual values of its optimum. `gnn_lse.opf.warm_start`
defines the features and the targets.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gnn_lse.grid.grid import Grid
from gnn_lse.inference.model_kinds import ERROR_ESTIMATE_KEY, WARM_START_GNN, WARM_START_MLP
from gnn_lse.models.layers import KernelBackedModel
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.warm_start.layout import WarmStartConstants, WarmStartLayout


class OPFModel(KernelBackedModel):
    """The base class of both models, which takes a `grid` with costs and the sizes of the layers.

    `forward` returns (scenarios, targets + 1). The targets are scaled. The last column estimates the
    logarithm of the model's error in this scenario over its usual error.
    """

    def __init__(self, grid: Grid, **settings: int) -> None:
        super().__init__(grid, **settings)
        self._register_arrays(self.layout.constant_shapes(), self.layout.weight_shapes(settings))

    def __getstate__(self) -> dict[str, Any]:
        # A copy builds its own layout on first use.
        state = super().__getstate__()
        return {name: value for name, value in state.items() if not isinstance(value, WarmStartLayout)}

    @cached_property
    def layout(self) -> WarmStartLayout:
        """The layout of this model's features and targets on its grid."""
        problem = problem_of(self.grid)
        return WarmStartLayout(problem, Optimiser(problem, 1).program(), self.architecture)

    @property
    def error_estimate(self) -> Tensor:
        """(targets,) the learned logarithm of each scaled target's usual error."""
        return self.weights[ERROR_ESTIMATE_KEY]

    def digest(self) -> str:
        """A hash of the grid's network and its units in service. Costs and limits may change."""
        return self.layout.digest

    def prepare(self, constants: WarmStartConstants) -> None:
        """Store the `constants` that were fitted to the training scenarios. Call before training."""
        self._set_constants(**constants)


class OPFMLP(OPFModel):
    """A perceptron that reads the loads, the merit order and which branches are open.

    Args:
        grid: A grid with generator costs.
        hidden: The width of its two hidden layers.
    """

    architecture = WARM_START_MLP

    def __init__(self, grid: Grid, hidden: int = 128) -> None:
        super().__init__(grid, hidden=hidden)

    def forward(self, features: Tensor) -> Tensor:
        """Map scaled `features`, a row for each scenario, to (scenarios, targets + 1)."""
        return self._run_head(features)


class OPFGNN(OPFModel):
    """A graph network that reads the loads and the merit order at each bus, and DC flows at each branch end.

    The flows are those of the scenario's own topology, so it sees an outage by its effects.

    Args:
        grid: A grid with generator costs.
        hidden: The channels of each bus and branch end.
        rounds: The rounds of message passing.
        summary: The channels of each bus that the head reads.
        head: The width of the head, which reads every bus.
    """

    architecture = WARM_START_GNN

    def __init__(
        self, grid: Grid, hidden: int = 8, rounds: int = 1, summary: int = 2, head: int = 64
    ) -> None:
        super().__init__(grid, hidden=hidden, rounds=rounds, summary=summary, head=head)
        # The targets' buses depend on the branch limits that `prepare` or a state dict chooses.
        self._register_graph(self.layout.problem.network, np.zeros(self.layout.n_target, np.int64))
        self.register_load_state_dict_post_hook(_update_target_buses)

    def prepare(self, constants: WarmStartConstants) -> None:
        """Store the `constants` as `OPFModel` does, and find each target's bus."""
        super().prepare(constants)
        _update_target_buses(self)

    def forward(self, features: Tensor) -> Tensor:
        """Map scaled `features`, a row for each scenario, to (scenarios, targets + 1)."""
        network = self.layout.problem.network
        bus_shape = self.layout.bus_feature_shape
        end_shape = self.layout.end_feature_shape
        sizes = [math.prod(bus_shape), math.prod(end_shape)]
        buses, ends = features[:, : sum(sizes)].split(sizes, 1)
        return self._run_gnn(
            bus_features=buses.unflatten(1, bus_shape)[..., : network.n_bus],
            end_features=ends.unflatten(1, end_shape)[..., : network.n_branch],
            total_load=features[:, -1],
        )


def _update_target_buses(model: OPFGNN, _incompatible_keys: object = None) -> None:
    buses = model.layout.target_buses(model.get_buffer("chosen").numpy(force=True))
    model.get_buffer("_target_bus").copy_(torch.from_numpy(buses))
