"""The two networks that dispatch's models are made of, from their weights to the kernels' records.

Both end in a *head* of three dense layers. The GNN's reads a few channels of every bus of a *trunk* of
message rounds, and each of its *targets* adds a local output from its own bus.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gnn_lse.arrays import Array, aligned
from gnn_lse.errors import InputError
from gnn_lse.grid.network import Network
from gnn_lse.inference.kernels import layers
from gnn_lse.io.model_file import ModelFile
from gnn_lse.simd.wide import WIDTH

Shapes = dict[str, tuple[int, ...]]
GNN_SETTINGS = {"hidden", "rounds", "summary", "head"}
MLP_SETTINGS = {"hidden"}
_DENSE = ("first", "second", "last")


def is_size(value: Any) -> bool:
    return type(value) is int and value >= 1


def whole_blocks(count: int) -> int:
    """Of buses or branches, as features are laid out."""
    return -(-count // WIDTH) * WIDTH


def whole_channels(count: int) -> int:
    return -(-count // layers.WIDTH) * layers.WIDTH


def head_shapes(inputs: int, width: int, outputs: int) -> Shapes:
    """Matrices are (inputs, outputs)."""
    shapes: Shapes = {}
    for name, shape in zip(_DENSE, ((inputs, width), (width, width), (width, outputs)), strict=True):
        shapes |= {name: shape, f"{name}_bias": shape[1:]}
    return shapes


def gnn_shapes(
    network: Network, settings: Mapping[str, int], features: tuple[int, int], targets: int
) -> Shapes:
    """`features` counts a bus's and a branch end's. The head has one more input and one more output."""
    hidden = settings["hidden"]
    rounds = settings["rounds"]
    summary = settings["summary"]
    trunk = dict.fromkeys(("near_in", "far_in", "gathered_in"), (rounds, hidden, hidden)) | {
        "bus_in": (features[0], hidden),
        "bus_embedding": (network.n_bus, hidden),
        "end_in": (features[1], hidden),
        "end_embedding": (2 * network.n_branch, hidden),
        "update_bias": (rounds, hidden),
        "summary": (hidden, summary),
        "local": (targets, hidden),
    }
    return trunk | head_shapes(network.n_bus * summary + 1, settings["head"], targets + 1)


def graph_of(network: Network) -> tuple[Array, Array, Array]:
    """Each branch end's near and far bus, and 1 / sqrt(degree) of each bus."""
    near = np.concatenate([network.from_bus, network.to_bus])
    spread = np.maximum(np.bincount(near, minlength=network.n_bus), 1) ** -0.5
    return near, np.roll(near, network.n_branch), spread.astype(np.float32)


def checked_contents(
    stored: ModelFile, path: Path, settings: set[str], constants: Shapes, weight_shapes: Any
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Its constants and weights, once they are known to fit: the kernels check no bounds."""
    arrays = stored.arrays
    if set(stored.settings) == settings and all(map(is_size, stored.settings.values())):
        weights = weight_shapes(stored.settings)
        expected = constants | {f"weights.{name}": shape for name, shape in weights.items()}
        fits = {name: array.shape for name, array in arrays.items()} == expected
        if fits and all(np.isfinite(array).all() for array in arrays.values()):
            numbers = {name: arrays[name].astype(np.float64) for name in constants}
            return numbers, {name: arrays[f"weights.{name}"] for name in weights}
    raise InputError(f"{path}: its contents do not fit {stored.architecture} with {stored.settings}.")


def head_of(weights: dict[str, Array]) -> layers.Head:
    most = whole_channels(max(len(weights[f"{name}_bias"]) for name in _DENSE))
    biases = np.stack([padded(weights[f"{name}_bias"], most) for name in _DENSE])
    return layers.Head._make([*(_matrix(weights[name]) for name in _DENSE), biases])


def padded(array: Array, *shape: int) -> Array:
    """Its last axes lengthened with zeros."""
    extra = [(0, new - old) for new, old in zip(shape, array.shape[-len(shape) :], strict=True)]
    return aligned(np.pad(array.astype(np.float32), [(0, 0)] * (array.ndim - len(shape)) + extra))


def _matrix(weights: Array) -> Array:
    """(..., inputs, outputs) as (..., output blocks, inputs, WIDTH)."""
    blocks = padded(weights, whole_channels(weights.shape[-1])).reshape(*weights.shape[:-1], -1, layers.WIDTH)
    return aligned(blocks.swapaxes(-2, -3))


def trunk_of(network: Network, weights: dict[str, Array], target_bus: Array) -> layers.Trunk:
    channels = whole_channels(weights["local"].shape[1])
    buses = whole_blocks(network.n_bus)
    branches = whole_blocks(network.n_branch)
    near, far, spread = graph_of(network)

    def by_end(values: Array, spare: float) -> Array:
        sides = values.reshape(2, network.n_branch, -1)
        return np.pad(sides, ((0, 0), (0, branches - network.n_branch), (0, 0)), constant_values=spare)

    # A spare end sends relu(-inf), which is nothing, to the first bus.
    embedding = by_end(padded(weights["end_embedding"], channels), -np.inf).reshape(-1, channels)
    return layers.Trunk(
        **{
            name: _matrix(weights[name])
            for name in ("bus_in", "end_in", "near_in", "far_in", "gathered_in", "summary")
        },
        bus_embedding=padded(weights["bus_embedding"], buses, channels),
        end_embedding=aligned(embedding),
        update_bias=padded(weights["update_bias"], channels),
        local=padded(weights["local"], channels),
        near=by_end(near, 0).ravel().astype(np.uint32),
        far=by_end(far, 0).ravel().astype(np.uint32),
        spread=spread,
        target_bus=target_bus.astype(np.uint32),
    )
