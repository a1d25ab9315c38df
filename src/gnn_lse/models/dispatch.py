"""`gnn_dispatch` and `mlp_dispatch`: from loads and outages to a change of the base optimum's controls."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.data.dispatch import Sampler
from gnn_lse.dispatch.learned import features, policy
from gnn_lse.dispatch.learned.anchor import Anchor, find_anchor
from gnn_lse.dispatch.learned.kernels.features import Scaling
from gnn_lse.dispatch.learned.linearised import Linearised
from gnn_lse.dispatch.problem.structure import problem_of
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.base import Model
from gnn_lse.models.physics import constant

_SCALING_SAMPLES = 512
_SCALING_STREAM = 4  # after those of the three parts and of the outages held out


class DispatchModel(Model):
    """It gives (scenarios, changes), as `Linearised.controlled` takes them: untrained, near zero."""

    def __init__(self, grid: Grid, **settings: int) -> None:
        for key, value in settings.items():
            require(policy.is_size(value), f"model.{key}", value, "a whole number of at least 1")
        super().__init__(grid, **settings)
        problem = problem_of(grid)
        for name, shape in policy.constant_shapes(self.architecture, problem.network).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        shapes = policy.weight_shapes(self.architecture, problem, settings)
        self.weights = nn.ParameterDict({name: _initial(name, shape) for name, shape in shapes.items()})
        self._derived: dict[str, Any] = {}  # from the buffers as they stand
        self.register_load_state_dict_post_hook(_forget)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_derived": {}}

    def digest(self) -> str:
        return problem_of(self.grid).digest

    @property
    def linearised(self) -> Linearised:
        if "linearised" not in self._derived:
            anchor = Anchor._make(self.get_buffer(name).numpy(force=True).copy() for name in Anchor._fields)
            self._derived["linearised"] = Linearised(problem_of(self.grid), anchor)
        return self._derived["linearised"]

    def prepare(self, sampler: Sampler) -> None:
        """Called once before training."""
        grid, settings = self.grid, sampler.settings
        self._keep(**find_anchor(problem_of(grid), grid)._asdict(), nominal_loads=[grid.pd, grid.qd])
        self._keep(load_range=settings.load_range, level_range=settings.level_range)
        self._derived.clear()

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


class DispatchMLP(DispatchModel):
    """It reads the loads, their total and which branches are open."""

    architecture = policy.MLP

    def __init__(self, grid: Grid, hidden: int = 64) -> None:
        super().__init__(grid, hidden=hidden)

    def forward(self, scenarios: Scenarios) -> Tensor:
        x = np.zeros((len(scenarios), len(self.weights["first"])), np.float32)
        features.load_features(self.linearised, scenarios, x)
        return self._head(self._tensor(x))


class DispatchGNN(DispatchModel):
    """It reads what two chord steps did to each bus and branch end, so it sees an outage by its effects.

    After the message rounds each control has a local output from its own bus, and a share in a global one
    that reads a few `summary` channels of every bus.
    """

    architecture = policy.GNN

    def __init__(
        self, grid: Grid, hidden: int = 16, rounds: int = 2, summary: int = 4, head: int = 64
    ) -> None:
        super().__init__(grid, hidden=hidden, rounds=rounds, summary=summary, head=head)
        self._near, self._far, self._spread, self._control_bus = map(
            constant, policy.graph_of(problem_of(grid))
        )

    def prepare(self, sampler: Sampler) -> None:
        super().prepare(sampler)
        intact = sampler.draw(_SCALING_SAMPLES, [sampler.settings.seed, _SCALING_STREAM], [1])
        self._keep(**features.fitted_scaling(self.linearised, intact))

    def forward(self, scenarios: Scenarios) -> Tensor:
        linearised, w = self.linearised, self.weights
        buses, ends = map(self._tensor, features.element_features(linearised, scenarios, self._scaling()))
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
        level = self._tensor(features.LEVEL_GAIN * linearised.level(scenarios))
        x = torch.cat([(h @ w["summary"]).transpose(0, 1).flatten(1), level[:, None]], dim=1)
        local = (h.index_select(0, self._control_bus) * w["local"][:, None]).sum(2).T
        return self._head(x) + nn.functional.pad(local, (0, 1))

    def _scaling(self) -> Scaling:
        if "scaling" not in self._derived:
            names = features.scaling_shapes(self.linearised.network)
            self._derived["scaling"] = features.packed(
                {n: self.get_buffer(n).numpy(force=True) for n in names}
            )
        return self._derived["scaling"]


_PER_ROUND = ("near_in", "far_in", "gathered_in", "update_bias")


def _forget(model: DispatchModel, _: object) -> None:
    model._derived.clear()


def _initial(name: str, shape: tuple[int, ...]) -> Tensor:
    if name.endswith("bias") or name == "local":
        return torch.zeros(shape)
    if name.endswith("embedding"):
        return 0.3 * torch.randn(shape)
    return (2 * torch.rand(shape) - 1) * shape[-2] ** -0.5 * (0.01 if name == "last" else 1)
