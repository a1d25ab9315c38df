"""A trained dispatch model, read from its file and run by the kernels."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gnn_lse.arrays import Array, aligned
from gnn_lse.dispatch.learned.anchor import Anchor
from gnn_lse.dispatch.learned.features import (
    LEVEL_GAIN,
    grid_features,
    load_features,
    packed,
    scaling_shapes,
    whole_blocks,
)
from gnn_lse.dispatch.learned.kernels import layers
from gnn_lse.dispatch.learned.kernels.features import BUS_FEATURES, END_FEATURES
from gnn_lse.dispatch.learned.linearised import Linearised
from gnn_lse.dispatch.problem.structure import Problem, problem_of
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.simd.wide import WIDTH

GNN, MLP = ARCHITECTURES = ("gnn_dispatch", "mlp_dispatch")
Shapes = dict[str, tuple[int, ...]]
_SETTINGS = {GNN: {"hidden", "rounds", "summary", "head"}, MLP: {"hidden"}}
_FEATURES_AT_ONCE = 2**16  # they stay in the cache
_DEVIATIONS = 5  # of the total load, beyond which it is not one that training drew


def constant_shapes(architecture: str, network: Network) -> Shapes:
    """What a model holds beside its weights: its anchor, its training range and how it scales features."""
    buses = (network.n_bus,)
    shapes: Shapes = dict.fromkeys(Anchor._fields, buses) | {"pg": (network.n_gen,)}
    shapes |= {"nominal_loads": (2, *buses), "load_range": (2,), "level_range": (2,)}
    return shapes | (scaling_shapes(network) if architecture == GNN else {})


def weight_shapes(architecture: str, problem: Problem, settings: Mapping[str, int]) -> Shapes:
    """Matrices are (inputs, outputs)."""
    network, hidden, controls = problem.network, settings["hidden"], len(problem.units) + len(problem.held)
    shapes: Shapes = {}
    inputs, width = 2 * network.n_bus + network.n_branch + 1, hidden
    if architecture == GNN:
        inputs, width = network.n_bus * settings["summary"] + 1, settings["head"]
        shapes = dict.fromkeys(("near_in", "far_in", "gathered_in"), (settings["rounds"], hidden, hidden)) | {
            "bus_in": (BUS_FEATURES, hidden),
            "bus_embedding": (network.n_bus, hidden),
            "end_in": (END_FEATURES, hidden),
            "end_embedding": (2 * network.n_branch, hidden),
            "update_bias": (settings["rounds"], hidden),
            "summary": (hidden, settings["summary"]),
            "local": (controls, hidden),
        }
    for name, shape in {
        "first": (inputs, width),
        "second": (width, width),
        "last": (width, controls + 1),
    }.items():
        shapes |= {name: shape, f"{name}_bias": shape[1:]}
    return shapes


def graph_of(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Each branch end's near and far bus, 1 / sqrt(degree) of each bus, and each control's bus."""
    network = problem.network
    near = np.concatenate([network.from_bus, network.to_bus])
    spread = np.maximum(np.bincount(near, minlength=network.n_bus), 1) ** -0.5
    control_bus = np.concatenate([network.gen_bus[problem.units], problem.held])
    return near, np.roll(near, network.n_branch), spread.astype(np.float32), control_bus


class Policy:
    def __init__(self, problem: Problem, constants: dict[str, Array], weights: dict[str, Array]) -> None:
        self.linearised = Linearised(problem, Anchor._make(constants[name] for name in Anchor._fields))
        self._inputs = len(weights["first"])
        names = ("first", "second", "last")
        most = whole_blocks(max(len(weights[f"{name}_bias"]) for name in names))
        biases = np.stack([_padded(weights[f"{name}_bias"], most) for name in names])
        self._head = layers.Head._make([*(_matrix(weights[name]) for name in names), biases])
        self._trunk = _trunk(problem, weights) if "local" in weights else None
        self._scaling = packed(constants) if self._trunk else None

        loads, (low, high), level = (
            constants["nominal_loads"],
            constants["load_range"],
            constants["level_range"],
        )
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
        """Everything is checked here, since the kernels check no bounds."""
        problem, architecture, settings = problem_of(grid), stored.architecture, stored.settings
        if architecture not in ARCHITECTURES:
            raise InputError(
                f"{path}: a power-flow model. Dispatch needs one trained with model={GNN} or {MLP}."
            )
        if stored.provenance.get("network") != problem.digest:
            raise InputError(
                f"{path}: this model was trained for another grid ({stored.provenance.get('case')}); "
                f"the buses, branches, costs or limits of {grid.name} differ. Train a model for this grid."
            )
        if set(settings) == _SETTINGS[architecture] and all(map(is_size, settings.values())):
            constants, weights = (
                constant_shapes(architecture, problem.network),
                weight_shapes(architecture, problem, settings),
            )
            expected = constants | {f"weights.{name}": shape for name, shape in weights.items()}
            arrays = stored.arrays
            if {name: array.shape for name, array in arrays.items()} == expected and all(
                np.isfinite(array).all() for array in arrays.values()
            ):
                return cls(
                    problem,
                    {name: arrays[name].astype(np.float64) for name in constants},
                    {name: arrays[f"weights.{name}"] for name in weights},
                )
        raise InputError(f"{path}: its contents do not fit {architecture} with {settings}.")

    def predict(self, scenarios: Scenarios) -> Array:
        """(scenarios, changes), as `Linearised.controlled` takes them."""
        count, linearised = len(scenarios), self.linearised
        x = np.zeros((count + -count % layers.ROWS, self._inputs), np.float32)
        local = np.zeros((count, linearised.changes), np.float32)
        if self._trunk is None or self._scaling is None:
            load_features(linearised, scenarios, x[:count])
        else:
            at_once = max(1, _FEATURES_AT_ONCE // self._scaling.centre.size)
            for rows, table in grid_features(linearised, scenarios, self._scaling, at_once):
                layers.trunk(self._trunk, table, linearised.network.n_bus, x[rows], local[rows])
            x[:count, -1] = LEVEL_GAIN * linearised.level(scenarios)
        out = np.empty((len(x), whole_blocks(linearised.changes)), np.float32)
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


def is_size(value: Any) -> bool:
    return type(value) is int and value >= 1


def _padded(array: Array, *shape: int) -> Array:
    """Its last axes lengthened with zeros."""
    extra = [(0, new - old) for new, old in zip(shape, array.shape[-len(shape) :], strict=True)]
    return aligned(np.pad(array.astype(np.float32), [(0, 0)] * (array.ndim - len(shape)) + extra))


def _matrix(weights: Array) -> Array:
    """(..., inputs, outputs) as (..., output blocks, inputs, WIDTH)."""
    blocks = _padded(weights, whole_blocks(weights.shape[-1])).reshape(*weights.shape[:-1], -1, WIDTH)
    return aligned(blocks.swapaxes(-2, -3))


def _trunk(problem: Problem, weights: dict[str, Array]) -> layers.Trunk:
    network, channels = problem.network, whole_blocks(weights["local"].shape[1])
    buses, branches = whole_blocks(network.n_bus), whole_blocks(network.n_branch)
    near, far, spread, control_bus = graph_of(problem)

    def by_end(values: Array, spare: float) -> Array:
        sides = values.reshape(2, network.n_branch, -1)
        return np.pad(sides, ((0, 0), (0, branches - network.n_branch), (0, 0)), constant_values=spare)

    # A spare end sends relu(-inf), which is nothing, to the first bus.
    embedding = by_end(_padded(weights["end_embedding"], channels), -np.inf).reshape(-1, channels)
    return layers.Trunk(
        **{
            name: _matrix(weights[name])
            for name in ("bus_in", "end_in", "near_in", "far_in", "gathered_in", "summary")
        },
        bus_embedding=_padded(weights["bus_embedding"], buses, channels),
        end_embedding=aligned(embedding),
        update_bias=_padded(weights["update_bias"], channels),
        local=_padded(weights["local"], channels),
        near=by_end(near, 0).ravel().astype(np.uint32),
        far=by_end(far, 0).ravel().astype(np.uint32),
        spread=spread,
        control_bus=control_bus,
    )
