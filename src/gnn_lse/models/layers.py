"""The head and the trunk of `dispatch.learned.network` in torch, for the models that kernels run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network
from gnn_lse.inference.network import Shapes, graph_of, is_size
from gnn_lse.models.base import Model
from gnn_lse.models.physics import constant

_PER_ROUND = ("near_in", "far_in", "gathered_in", "update_bias")


class LayeredModel(Model):
    """Its buffers and `weights` are the arrays of its file."""

    def __init__(self, grid: Grid, **settings: int) -> None:
        for key, value in settings.items():
            require(is_size(value), f"model.{key}", value, "a whole number of at least 1")
        super().__init__(grid, **settings)

    def _hold(self, constants: Shapes, weights: Shapes) -> None:
        for name, shape in constants.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.weights = nn.ParameterDict({name: _initial(name, shape) for name, shape in weights.items()})

    def _hold_graph(self, network: Network, target_bus: Array) -> None:
        self._near, self._far, self._spread, self._target_bus = map(
            constant, (*graph_of(network), target_bus)
        )

    def _keep(self, **constants: Any) -> None:
        for name, values in constants.items():
            self.get_buffer(name).copy_(torch.from_numpy(np.array(values, np.float64)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.weights["last"])

    def _head(self, x: Tensor) -> Tensor:
        w = self.weights
        z = torch.addmm(w["first_bias"], x, w["first"]).relu()
        z = z + torch.addmm(w["second_bias"], z, w["second"]).relu()
        return torch.addmm(w["last_bias"], z, w["last"])

    def _gnn(self, buses: Tensor, ends: Tensor, level: Tensor) -> Tensor:
        """From (scenarios, features, buses), (scenarios, features, 2, branches) and (scenarios,)."""
        w = self.weights
        # (elements, scenarios, channels), so that a gather moves whole rows.
        h = (buses.permute(2, 0, 1).contiguous() @ w["bus_in"] + w["bus_embedding"][:, None]).relu()
        lines = (
            ends.permute(2, 3, 0, 1).flatten(0, 1).contiguous() @ w["end_in"] + w["end_embedding"][:, None]
        )
        for near_in, far_in, gathered_in, bias in zip(*(w[name] for name in _PER_ROUND), strict=True):
            messages = (h @ near_in).index_select(0, self._near)
            messages = messages.add_((h @ far_in).index_select(0, self._far)).add_(lines).relu_()
            gathered = messages.new_zeros(h.shape).index_add_(0, self._near, messages)
            h = h + ((gathered * self._spread[:, None, None]) @ gathered_in + bias)
        x = torch.cat([(h @ w["summary"]).transpose(0, 1).flatten(1), level[:, None]], dim=1)
        local = (h.index_select(0, self._target_bus) * w["local"][:, None]).sum(2).T
        return self._head(x) + nn.functional.pad(local, (0, 1))


def _initial(name: str, shape: tuple[int, ...]) -> Tensor:
    if name.endswith("bias") or name in ("local", "doubt"):
        return torch.zeros(shape)
    if name.endswith("embedding"):
        return 0.3 * torch.randn(shape)
    return (2 * torch.rand(shape) - 1) * shape[-2] ** -0.5 * (0.01 if name == "last" else 1)
