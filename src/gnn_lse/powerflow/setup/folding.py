"""A grid's constants for `gnn_unrolled`, and folding them into a model's weights. NumPy only."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.io.model_file import ModelFile
from gnn_lse.powerflow.kernels.unrolled import GAIN, INPUTS, OUTPUTS, FoldedModel
from gnn_lse.powerflow.setup.prepared import PreparedGrid
from gnn_lse.powerflow.setup.system import interleaved

ARCHITECTURE = "gnn_unrolled"
FEATURES = 9


class BranchEnds(NamedTuple):
    """Each closed branch seen from each end that is not a slack, at the reference point."""

    near: Array
    far: Array
    branch: Array
    coupling: Array  # V_near conj(y_across V_far)
    flow: Array  # complex power into the branch
    features: Array  # (ends, FEATURES): bounded, and independent of the grid's size and base


def weight_shapes(steps: int, hidden: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each weight of a `gnn_unrolled` model with these settings."""
    return {
        "inward": (steps, INPUTS, hidden),
        "line": (steps, FEATURES, hidden),
        "bias": (steps, hidden),
        "outward": (steps, hidden, OUTPUTS),
        "direct": (steps, INPUTS, OUTPUTS),
        "drift": (steps, 2),
    }


def checked_weights(stored: ModelFile, path: Path) -> dict[str, Array]:
    """A model file's weights, once they are known to fit: the kernel checks no bounds."""
    steps = stored.settings.get("steps")
    hidden = stored.settings.get("hidden")
    weights = {name.removeprefix("weights."): array for name, array in stored.arrays.items()}
    shapes = {name: array.shape for name, array in weights.items()}
    if not (isinstance(steps, int) and isinstance(hidden, int) and min(steps, hidden) >= 1) or (
        shapes != weight_shapes(steps, hidden)
    ):
        raise InputError(f"{path}: its contents do not fit {ARCHITECTURE} with {stored.settings}.")
    return weights


def branch_ends(network: Network, reference: Array) -> BranchEnds:
    """Return the branch ends of `network` at `reference`, the (buses,) phasors of its base case."""
    near, far, branch = network.closed_ends()
    stamps = network.stamps[network.branch_on]
    own, across = (stamps[:, columns].T.ravel() for columns in ([0, 3], [1, 2]))
    coupling = reference[near] * np.conj(across * reference[far])
    flow = coupling + np.abs(reference[near]) ** 2 * own.conj()

    strength = np.abs(coupling)
    bus_strength = np.bincount(near, strength, network.n_bus)
    features = np.column_stack(
        [
            coupling.real / strength,
            coupling.imag / strength,
            np.tanh(GAIN * flow.real / strength),
            np.tanh(GAIN * flow.imag / strength),
            strength / bus_strength[near],
            strength / bus_strength[far],
            network.kind[near] == BusType.PV,
            network.kind[far] == BusType.PV,
            network.kind[far] == BusType.SLACK,
        ]
    )
    keep = network.kind[near] != BusType.SLACK
    return BranchEnds._make(part[keep] for part in (near, far, branch, coupling, flow, features))


def fold(weights: Mapping[str, Array], prepared: PreparedGrid) -> FoldedModel:
    """`weights` has the shapes of `weight_shapes`."""
    system = prepared.compiled.system
    ends = branch_ends(prepared.network, prepared.base_voltage)
    ends = BranchEnds._make(part[np.argsort(system.position[ends.near], kind="stable")] for part in ends)
    bias = ends.features @ weights["line"] + weights["bias"][:, None]

    def per_step(*parts: Array) -> Array:
        joined = np.concatenate(parts, axis=-1)
        return np.ascontiguousarray(joined.reshape(len(joined), -1), np.float32)

    return FoldedModel(
        start=np.searchsorted(system.position[ends.near], np.arange(system.n_unknown + 1)).astype(np.uint32),
        far=system.position[ends.far],
        branch=ends.branch.astype(np.uint32),
        constants=interleaved(np.column_stack([ends.coupling, ends.flow]) / GAIN).ravel().astype(np.float32),
        # relu(a + b) - relu(b) = max(a + min(b, 0), -max(b, 0))
        thresholds=per_step(np.minimum(bias, 0)[..., None], -np.maximum(bias, 0)[..., None]),
        weights=per_step(weights["inward"].transpose(0, 2, 1), weights["outward"]),
        direct=per_step(per_step(weights["direct"]), weights["drift"]),
    )
