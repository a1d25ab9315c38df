"""The layers of the dispatch and warm-start models, in torch.

These models are trained here and used without torch. `gnn_lse.inference.weights` states the layers'
equations and names their weights, and the kernels beside it compute the same.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network
from gnn_lse.inference.loader import Shapes, is_layer_size
from gnn_lse.inference.model_kinds import ERROR_ESTIMATE_KEY
from gnn_lse.inference.weights import branch_end_graph
from gnn_lse.models.base import Model
from gnn_lse.models.physics import constant_buffer

_EMBEDDING_STD = 0.3
_LAST_LAYER_GAIN = 0.01  # so that an untrained model's outputs are near zero


class KernelBackedModel(Model):
    """A model that compiled kernels can run from its file alone.

    Its parameters are the entries of `weights`, and its saved buffers are the constants that the kernels
    need, such as the scaling of features.

    Args:
        grid: The grid that it serves.
        **settings: The sizes of its layers, each a whole number of at least 1.
    """

    def __init__(self, grid: Grid, **settings: int) -> None:
        for key, value in settings.items():
            require(is_layer_size(value), f"model.{key}", value, "a whole number of at least 1")
        super().__init__(grid, **settings)

    def _register_arrays(self, constants: Shapes, weights: Shapes) -> None:
        """Create the constants as zeros, and draw the initial weights."""
        for name, shape in constants.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.weights = nn.ParameterDict(
            {name: _initial_weight(name, shape) for name, shape in weights.items()}
        )

    def _register_graph(self, network: Network, target_bus: Array) -> None:
        near, far, degree_scale = branch_end_graph(network)
        self._near = constant_buffer(near)
        self._far = constant_buffer(far)
        self._degree_scale = constant_buffer(degree_scale)
        self._target_bus = constant_buffer(target_bus)

    def _set_constants(self, **constants: ArrayLike) -> None:
        for name, values in constants.items():
            self.get_buffer(name).copy_(torch.from_numpy(np.array(values, np.float64)))

    def _to_tensor(self, values: Array) -> Tensor:
        """On the weights' device, and in their precision."""
        return torch.from_numpy(values).to(self.weights["last"])

    def _run_head(self, x: Tensor) -> Tensor:
        weights = self.weights
        z = torch.addmm(weights["first_bias"], x, weights["first"]).relu()
        z = z + torch.addmm(weights["second_bias"], z, weights["second"]).relu()
        return torch.addmm(weights["last_bias"], z, weights["last"])

    def _run_gnn(self, bus_features: Tensor, end_features: Tensor, total_load: Tensor) -> Tensor:
        """Pass messages, then add each target's local output to the head's.

        Args:
            bus_features: (scenarios, features, buses).
            end_features: (scenarios, features, 2, branches), for the from ends and the to ends.
            total_load: (scenarios,) the scaled total load, which only the head reads.

        Returns:
            (scenarios, targets + 1).
        """
        weights = self.weights
        # States are (buses or ends, scenarios, channels), so that a gather moves whole rows.
        by_bus = bus_features.permute(2, 0, 1).contiguous()
        h = (by_bus @ weights["bus_in"] + weights["bus_embedding"][:, None]).relu()
        by_end = end_features.permute(2, 3, 0, 1).flatten(0, 1).contiguous()
        end_states = by_end @ weights["end_in"] + weights["end_embedding"][:, None]

        rounds = zip(
            weights["near_in"], weights["far_in"], weights["gathered_in"], weights["update_bias"], strict=True
        )
        for near_in, far_in, gathered_in, bias in rounds:
            messages = (h @ near_in).index_select(0, self._near)
            messages = messages.add_((h @ far_in).index_select(0, self._far)).add_(end_states).relu_()
            gathered = messages.new_zeros(h.shape).index_add_(0, self._near, messages)
            h = h + ((gathered * self._degree_scale[:, None, None]) @ gathered_in + bias)

        summaries = (h @ weights["summary"]).transpose(0, 1).flatten(1)
        head_inputs = torch.cat([summaries, total_load[:, None]], dim=1)
        local = (h.index_select(0, self._target_bus) * weights["local"][:, None]).sum(2).T
        return self._run_head(head_inputs) + nn.functional.pad(local, (0, 1))


def _initial_weight(name: str, shape: tuple[int, ...]) -> Tensor:
    if name.endswith("bias") or name in ("local", ERROR_ESTIMATE_KEY):
        return torch.zeros(shape)
    if name.endswith("embedding"):
        return _EMBEDDING_STD * torch.randn(shape)
    fan_in = shape[-2]
    gain = _LAST_LAYER_GAIN if name == "last" else 1
    return (2 * torch.rand(shape) - 1) * fan_in**-0.5 * gain
