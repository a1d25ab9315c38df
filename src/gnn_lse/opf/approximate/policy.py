"""A trained dispatch model, read from its file and run by the kernels."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.inference.kernels import layers
from gnn_lse.inference.network import (
    GNN_SETTINGS,
    MLP_SETTINGS,
    Shapes,
    checked_contents,
    gnn_shapes,
    head_of,
    head_shapes,
    trunk_of,
    whole_channels,
)
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.approximate.anchor import Anchor
from gnn_lse.opf.approximate.features import (
    LEVEL_GAIN,
    grid_features,
    load_features,
    packed,
    scaling_shapes,
)
from gnn_lse.opf.approximate.kernels.features import BUS_FEATURES, END_FEATURES
from gnn_lse.opf.approximate.linearised import Linearised
from gnn_lse.opf.problem.structure import Problem, problem_of

GNN, MLP = ARCHITECTURES = ("gnn_dispatch", "mlp_dispatch")
_FEATURES_AT_ONCE = 2**16  # they stay in the cache
_DEVIATIONS = 5  # of the total load, beyond which it is not one that training drew


def constant_shapes(architecture: str, network: Network) -> Shapes:
    """What a model holds beside its weights: its anchor, its training range and how it scales features."""
    buses = (network.n_bus,)
    shapes: Shapes = dict.fromkeys(Anchor._fields, buses) | {"pg": (network.n_gen,)}
    shapes |= {"nominal_loads": (2, *buses), "load_range": (2,), "level_range": (2,)}
    return shapes | (scaling_shapes(network) if architecture == GNN else {})


def weight_shapes(architecture: str, problem: Problem, settings: Mapping[str, int]) -> Shapes:
    network = problem.network
    controls = len(problem.units) + len(problem.held)
    if architecture == GNN:
        return gnn_shapes(network, settings, (BUS_FEATURES, END_FEATURES), controls)
    return head_shapes(2 * network.n_bus + network.n_branch + 1, settings["hidden"], controls + 1)


def control_buses(problem: Problem) -> Array:
    return np.concatenate([problem.network.gen_bus[problem.units], problem.held])


class Policy:
    def __init__(self, problem: Problem, constants: dict[str, Array], weights: dict[str, Array]) -> None:
        self.linearised = Linearised(problem, Anchor._make(constants[name] for name in Anchor._fields))
        self._inputs = len(weights["first"])
        self._head = head_of(weights)
        self._trunk = (
            trunk_of(problem.network, weights, control_buses(problem)) if "local" in weights else None
        )
        self._scaling = packed(constants) if self._trunk else None

        loads = constants["nominal_loads"]
        (low, high) = constants["load_range"]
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
    def read(cls, path: Path, grid: Grid) -> "Policy":
        return cls.of(ModelFile.read(path), path, grid)

    @classmethod
    def of(cls, stored: ModelFile, path: Path, grid: Grid) -> "Policy":
        problem = problem_of(grid)
        architecture = stored.architecture
        if architecture not in ARCHITECTURES:
            raise InputError(
                f"{path}: {stored.purpose}. Dispatch needs one trained with model={GNN} or {MLP}."
            )
        if stored.provenance.get("network") not in (problem.digest, problem.first_digest):
            raise InputError(
                f"{path}: this model was trained for another grid ({stored.provenance.get('case')}); "
                f"the buses, branches, costs or limits of {grid.name} differ. Train a model for this grid."
            )
        constants = constant_shapes(architecture, problem.network)
        weights = partial(weight_shapes, architecture, problem)
        settings = GNN_SETTINGS if architecture == GNN else MLP_SETTINGS
        return cls(problem, *checked_contents(stored, path, settings, constants, weights))

    def predict(self, scenarios: Scenarios) -> Array:
        """(scenarios, changes), as `Linearised.controlled` takes them."""
        count = len(scenarios)
        linearised = self.linearised
        x = np.zeros((count + -count % layers.ROWS, self._inputs), np.float32)
        local = np.zeros((count, linearised.changes), np.float32)
        if self._trunk is None or self._scaling is None:
            load_features(linearised, scenarios, x[:count])
        else:
            at_once = max(1, _FEATURES_AT_ONCE // self._scaling.centre.size)
            for rows, table in grid_features(linearised, scenarios, self._scaling, at_once):
                layers.trunk(self._trunk, table, linearised.network.n_bus, x[rows], local[rows])
            x[:count, -1] = LEVEL_GAIN * linearised.level(scenarios)
        out = np.empty((len(x), whole_channels(linearised.changes)), np.float32)
        layers.head(self._head, x, out)
        return out[:count, : linearised.changes] + local

    def unfamiliar(self, scenarios: Scenarios) -> Array:
        """(scenarios,): a bus's load, or the total, is outside what training drew."""
        with np.errstate(all="ignore"):
            total = scenarios.pd.sum(axis=1)
        outside = (total < self._total_bounds[0]) | (total > self._total_bounds[1])
        for load, low, high in zip((scenarios.pd, scenarios.qd), *self._load_bounds, strict=True):
            outside = outside | ((load < low) | (load > high)).any(axis=1)
        return np.broadcast_to(outside, len(scenarios))
