"""`gnn_dispatch` and `mlp_dispatch`: from loads and outages to a change of the base optimum's controls."""

from typing import Any

import numpy as np
from torch import Tensor

from gnn_lse.data.sampler import Sampler
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.layers import LayeredModel
from gnn_lse.opf.approximate import features, policy
from gnn_lse.opf.approximate.anchor import Anchor, find_anchor
from gnn_lse.opf.approximate.kernels.features import Scaling
from gnn_lse.opf.approximate.linearised import Linearised
from gnn_lse.opf.problem.structure import problem_of

_SCALING_SAMPLES = 512
_SCALING_STREAM = 4  # after those of the three parts and of the outages held out


class DispatchModel(LayeredModel):
    """It gives (scenarios, changes), as `Linearised.controlled` takes them: untrained, near zero."""

    def __init__(self, grid: Grid, **settings: int) -> None:
        super().__init__(grid, **settings)
        problem = problem_of(grid)
        constants = policy.constant_shapes(self.architecture, problem.network)
        self._hold(constants, policy.weight_shapes(self.architecture, problem, settings))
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
        grid = self.grid
        settings = sampler.settings
        self._keep(**find_anchor(problem_of(grid), grid)._asdict(), nominal_loads=[grid.pd, grid.qd])
        self._keep(load_range=settings.load_range, level_range=settings.level_range)
        self._derived.clear()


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
        self._hold_graph(problem_of(grid).network, policy.control_buses(problem_of(grid)))

    def prepare(self, sampler: Sampler) -> None:
        super().prepare(sampler)
        intact = sampler.draw(_SCALING_SAMPLES, [sampler.settings.seed, _SCALING_STREAM], [1])
        self._keep(**features.fitted_scaling(self.linearised, intact))

    def forward(self, scenarios: Scenarios) -> Tensor:
        linearised = self.linearised
        buses, ends = map(self._tensor, features.element_features(linearised, scenarios, self._scaling()))
        return self._gnn(buses, ends, self._tensor(features.LEVEL_GAIN * linearised.level(scenarios)))

    def _scaling(self) -> Scaling:
        if "scaling" not in self._derived:
            names = features.scaling_shapes(self.linearised.network)
            self._derived["scaling"] = features.packed(
                {n: self.get_buffer(n).numpy(force=True) for n in names}
            )
        return self._derived["scaling"]


def _forget(model: DispatchModel, _: object) -> None:
    model._derived.clear()
