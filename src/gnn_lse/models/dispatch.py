"""The models of `Dispatcher`: `gnn_dispatch` and `mlp_dispatch`.

From a scenario's loads and outages, they predict how the generators' P and voltage set-points should differ
from the optimum of the base case. `gnn_lse.opf.approximate` computes their features and applies the change.
"""

from typing import Any

import numpy as np
from torch import Tensor

from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.inference.model_kinds import DISPATCH_GNN, DISPATCH_MLP
from gnn_lse.models.layers import KernelBackedModel
from gnn_lse.opf.approximate import features
from gnn_lse.opf.approximate.base_optimum import DispatchBaseOptimum, find_base_optimum
from gnn_lse.opf.approximate.kernels.features import DispatchFeatureScaling
from gnn_lse.opf.approximate.linearised import LinearisedDispatch
from gnn_lse.opf.approximate.policy import constant_shapes, control_buses, weight_shapes
from gnn_lse.opf.problem.structure import problem_of

_SCALING_SAMPLES = 512
_SCALING_STREAM = 4  # of random numbers; 0 to 3 draw the three parts of the data and the outages held out


class DispatchModel(KernelBackedModel):
    """The base class of both models, which takes a `grid` with costs and the sizes of the layers.

    `forward` returns the (scenarios, outputs) change that `LinearisedDispatch` describes. An untrained
    model's is near zero.
    """

    def __init__(self, grid: Grid, **settings: int) -> None:
        super().__init__(grid, **settings)
        problem = problem_of(grid)
        self._register_arrays(
            constants=constant_shapes(self.architecture, problem.network),
            weights=weight_shapes(self.architecture, problem, settings),
        )
        self._cache: dict[str, Any] = {}  # what is computed from the buffers, until they change
        self.register_load_state_dict_post_hook(_clear_cache)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

    def digest(self) -> str:
        """A hash of the grid's network, costs and limits, to all of which the weights are tied."""
        return problem_of(self.grid).digest

    @property
    def linearised(self) -> LinearisedDispatch:
        """The problem at the base optimum that `prepare` found, or that a state dict brought."""
        if "linearised" not in self._cache:
            arrays = {
                name: self.get_buffer(name).numpy(force=True).copy() for name in DispatchBaseOptimum._fields
            }
            self._cache["linearised"] = LinearisedDispatch(
                problem_of(self.grid), DispatchBaseOptimum(**arrays)
            )
        return self._cache["linearised"]

    def prepare(self, sampler: ScenarioSampler) -> None:
        """Find the base optimum, and record the range of loads that `sampler` draws. Call before training."""
        grid = self.grid
        base_optimum = find_base_optimum(problem_of(grid), grid)
        self._set_constants(
            **base_optimum._asdict(),
            nominal_loads=[grid.pd, grid.qd],
            load_range=sampler.settings.load_range,
            level_range=sampler.settings.level_range,
        )
        self._cache.clear()


class DispatchMLP(DispatchModel):
    """A perceptron that reads the loads, their total and which branches are open.

    Args:
        grid: A grid with generator costs.
        hidden: The width of its two hidden layers.
    """

    architecture = DISPATCH_MLP

    def __init__(self, grid: Grid, hidden: int = 64) -> None:
        super().__init__(grid, hidden=hidden)

    def forward(self, scenarios: Scenarios) -> Tensor:
        """Predict the (scenarios, outputs) change of the base optimum's controls."""
        inputs = np.zeros((len(scenarios), len(self.weights["first"])), np.float32)
        features.write_mlp_features(self.linearised, scenarios, inputs)
        return self._run_head(self._to_tensor(inputs))


class DispatchGNN(DispatchModel):
    """A graph network that reads each bus and branch end after two steps of a power flow.

    The steps are taken on the scenario's own topology, so it sees an outage by its effects. Each control's
    output is the sum of a local one, from its own bus, and one from a head that reads every bus.

    Args:
        grid: A grid with generator costs.
        hidden: The channels of each bus and branch end.
        rounds: The rounds of message passing.
        summary: The channels of each bus that the head reads.
        head: The width of the head.
    """

    architecture = DISPATCH_GNN

    def __init__(
        self, grid: Grid, hidden: int = 16, rounds: int = 2, summary: int = 4, head: int = 64
    ) -> None:
        super().__init__(grid, hidden=hidden, rounds=rounds, summary=summary, head=head)
        problem = problem_of(grid)
        self._register_graph(problem.network, control_buses(problem))

    def prepare(self, sampler: ScenarioSampler) -> None:
        """As in `DispatchModel`, and fit the features' scaling to scenarios without outages."""
        super().prepare(sampler)
        intact = sampler.draw(_SCALING_SAMPLES, [sampler.settings.seed, _SCALING_STREAM], [1])
        self._set_constants(**features.fit_scaling(self.linearised, intact))

    def forward(self, scenarios: Scenarios) -> Tensor:
        """Predict the (scenarios, outputs) change of the base optimum's controls."""
        linearised = self.linearised
        buses, ends = features.gnn_features(linearised, scenarios, self._feature_scaling())
        total_load = features.TOTAL_LOAD_GAIN * linearised.load_change(scenarios)
        return self._run_gnn(self._to_tensor(buses), self._to_tensor(ends), self._to_tensor(total_load))

    def _feature_scaling(self) -> DispatchFeatureScaling:
        if "scaling" not in self._cache:
            names = features.scaling_shapes(self.linearised.network)
            arrays = {name: self.get_buffer(name).numpy(force=True) for name in names}
            self._cache["scaling"] = features.pack_scaling(arrays)
        return self._cache["scaling"]


def _clear_cache(model: DispatchModel, _incompatible_keys: object) -> None:
    model._cache.clear()
