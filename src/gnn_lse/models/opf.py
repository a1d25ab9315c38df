"""`gnn_opf` and `mlp_opf`: from a scenario's features to its optimum's primal and dual values."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gnn_lse.grid.grid import Grid
from gnn_lse.models.layers import LayeredModel
from gnn_lse.opf.interior_point.engine import Optimiser
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.warm_start.space import GNN, MLP, Constants, Space


class OPFModel(LayeredModel):
    """It gives the scaled targets of `dispatch.warm`, then the log of its error over the usual."""

    def __init__(self, grid: Grid, **settings: int) -> None:
        super().__init__(grid, **settings)
        self._hold(self.space.constant_shapes(), self.space.weight_shapes(settings))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "space"}

    @cached_property
    def space(self) -> Space:
        problem = problem_of(self.grid)
        return Space(problem, Optimiser(problem, 1).program(), self.architecture)

    def digest(self) -> str:
        return self.space.digest

    def prepare(self, constants: Constants) -> None:
        """Called once before training."""
        self._keep(**constants)


class OPFMLP(OPFModel):
    """It reads the loads, the merit order and which branches are open."""

    architecture = MLP

    def __init__(self, grid: Grid, hidden: int = 128) -> None:
        super().__init__(grid, hidden=hidden)

    def forward(self, features: Tensor) -> Tensor:
        return self._head(features)


class OPFGNN(OPFModel):
    """It reads the loads and the merit order at each bus, and at each branch end the DC flow on the
    scenario's own topology. So it sees an outage by its effects."""

    architecture = GNN

    def __init__(
        self, grid: Grid, hidden: int = 8, rounds: int = 1, summary: int = 2, head: int = 64
    ) -> None:
        super().__init__(grid, hidden=hidden, rounds=rounds, summary=summary, head=head)
        self._hold_graph(self.space.problem.network, np.zeros(self.space.n_target, np.int64))
        self.register_load_state_dict_post_hook(_find_target_buses)

    def prepare(self, constants: Constants) -> None:
        super().prepare(constants)
        _find_target_buses(self)

    def forward(self, features: Tensor) -> Tensor:
        network = self.space.problem.network
        shapes = self.space.planes
        sizes = [int(np.prod(shape)) for shape in shapes]
        buses, ends = (
            part.unflatten(1, s)
            for part, s in zip(features[:, : sum(sizes)].split(sizes, 1), shapes, strict=True)
        )
        return self._gnn(buses[..., : network.n_bus], ends[..., : network.n_branch], features[:, -1])


def _find_target_buses(model: Any, *_: object) -> None:
    buses = model.space.target_buses(model.chosen.numpy(force=True))
    model.get_buffer("_target_bus").copy_(torch.from_numpy(buses))
