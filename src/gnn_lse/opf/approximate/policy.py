"""A trained dispatch model, read from its file and run by the kernels."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.inference.kernels import layers
from gnn_lse.inference.loader import ModelLoader, Shapes
from gnn_lse.inference.model_kinds import DISPATCH_GNN, DISPATCH_MODEL
from gnn_lse.inference.weights import (
    GNN_SETTINGS,
    MLP_SETTINGS,
    gnn_shapes,
    head_shapes,
    pack_head,
    pack_message_passing,
    padded_width,
)
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.approximate.base_optimum import DispatchBaseOptimum
from gnn_lse.opf.approximate.features import (
    TOTAL_LOAD_GAIN,
    gnn_feature_tables,
    pack_scaling,
    scaling_shapes,
    write_mlp_features,
)
from gnn_lse.opf.approximate.kernels.features import BUS_FEATURES, END_FEATURES
from gnn_lse.opf.approximate.linearised import LinearisedDispatch
from gnn_lse.opf.problem.structure import OPFProblem, problem_of

_FEATURES_AT_ONCE = 2**16  # they stay in the cache
_DEVIATIONS = 5  # of the total load, beyond which it is not one that training drew


def constant_shapes(architecture: str, network: Network) -> Shapes:
    """What a model holds beside its weights: its anchor, its training range and how it scales features."""
    buses = (network.n_bus,)
    shapes: Shapes = dict.fromkeys(DispatchBaseOptimum._fields, buses) | {"pg": (network.n_gen,)}
    shapes |= {"nominal_loads": (2, *buses), "load_range": (2,), "level_range": (2,)}
    return shapes | (scaling_shapes(network) if architecture == DISPATCH_GNN else {})


def weight_shapes(architecture: str, problem: OPFProblem, settings: Mapping[str, int]) -> Shapes:
    """Return the shape of each learned array of a dispatch model with these `settings`."""
    network = problem.network
    controls = len(problem.units) + len(problem.held)
    if architecture == DISPATCH_GNN:
        return gnn_shapes(network, settings, BUS_FEATURES, END_FEATURES, controls)
    return head_shapes(2 * network.n_bus + network.n_branch + 1, settings["hidden"], controls + 1)


def control_buses(problem: OPFProblem) -> Array:
    """Return the bus row of each control: the units' outputs, and then the held voltages."""
    return np.concatenate([problem.network.gen_bus[problem.units], problem.held])


class DispatchPolicy:
    """A model's `constants` and `weights`, packed for the kernels. Get one from `read` or `of`."""

    def __init__(self, problem: OPFProblem, constants: dict[str, Array], weights: dict[str, Array]) -> None:
        self.linearised = LinearisedDispatch(
            problem, DispatchBaseOptimum._make(constants[name] for name in DispatchBaseOptimum._fields)
        )
        self._inputs = len(weights["first"])
        self._head = pack_head(weights)
        self._trunk = (
            pack_message_passing(problem.network, weights, control_buses(problem))
            if "local" in weights
            else None
        )
        self._scaling = pack_scaling(constants) if self._trunk else None

        loads = constants["nominal_loads"]
        low, high = constants["load_range"]
        level = constants["level_range"]
        self.load_factors = low * level[0], high * level[1]
        bounds = np.sort(loads * np.reshape(self.load_factors, (2, 1, 1)), axis=0)
        self._load_bounds = bounds + np.reshape([-1, 1], (2, 1, 1)) * (1e-3 * np.abs(bounds) + 1e-6)
        reach = (
            _DEVIATIONS * (high - low) * np.sqrt((loads[0] ** 2).sum() / 12) + 1e-6 * np.abs(loads[0]).sum()
        )
        totals = np.outer(level, loads[0].sum() * (low + high) / 2 + np.array([-reach, reach]))
        self._total_bounds = totals.min(), totals.max()

    @classmethod
    def read(cls, path: Path, grid: Grid) -> "DispatchPolicy":
        return cls.of(ModelFile.read(path), path, grid)

    @classmethod
    def of(cls, stored: ModelFile, path: Path, grid: Grid) -> "DispatchPolicy":
        """Check that `stored`, which was read from `path`, is a dispatch model for `grid`, and load it."""
        problem = problem_of(grid)
        architecture = stored.architecture
        loader = ModelLoader(stored, path, DISPATCH_MODEL)
        loader.require_grid(grid.name, [problem.digest, problem.first_digest])
        constants, weights = loader.read_arrays(
            GNN_SETTINGS if architecture == DISPATCH_GNN else MLP_SETTINGS,
            constant_shapes(architecture, problem.network),
            partial(weight_shapes, architecture, problem),
        )
        return cls(problem, constants, weights)

    def predict(self, scenarios: Scenarios) -> Array:
        """(scenarios, changes), as `LinearisedDispatch.controlled` takes them."""
        count = len(scenarios)
        linearised = self.linearised
        x = np.zeros((count + -count % layers.ROWS_AT_ONCE, self._inputs), np.float32)
        local = np.zeros((count, linearised.changes), np.float32)
        if self._trunk is None or self._scaling is None:
            write_mlp_features(linearised, scenarios, x[:count])
        else:
            at_once = max(1, _FEATURES_AT_ONCE // self._scaling.centre.size)
            for rows, table in gnn_feature_tables(linearised, scenarios, self._scaling, at_once):
                layers.run_message_passing(self._trunk, table, linearised.network.n_bus, x[rows], local[rows])
            x[:count, -1] = TOTAL_LOAD_GAIN * linearised.load_change(scenarios)
        out = np.empty((len(x), padded_width(linearised.changes)), np.float32)
        layers.run_head(self._head, x, out)
        return out[:count, : linearised.changes] + local

    def unfamiliar(self, scenarios: Scenarios) -> Array:
        """(scenarios,): a bus's load, or the total, is outside what training drew."""
        with np.errstate(all="ignore"):
            total = scenarios.pd.sum(axis=1)
        outside = (total < self._total_bounds[0]) | (total > self._total_bounds[1])
        for load, low, high in zip((scenarios.pd, scenarios.qd), *self._load_bounds, strict=True):
            outside = outside | ((load < low) | (load > high)).any(axis=1)
        return np.broadcast_to(outside, len(scenarios))
