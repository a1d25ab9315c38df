"""The weights of the dispatch and warm-start models: their shapes, and their packing for the kernels.

Every such model ends in a *head* of three dense layers, and an MLP is nothing more. A GNN first passes
messages along the branches. Each branch has two *ends*, one at each of its buses; an end's *near* bus is the
one at which it lies, and its *far* bus is the other. With h the state of a bus and e that of an end:

    h = relu(bus features @ bus_in + bus_embedding)
    e = end features @ end_in + end_embedding
    in each round:
        message = relu(h[near] @ near_in + h[far] @ far_in + e)
        h += (the sum of a bus's messages / sqrt(its degree)) @ gathered_in + update_bias

The head then reads `h @ summary` of every bus, and one number for the total load. Each *target*, which is a
predicted quantity that belongs to one bus, adds the local output `h[its bus] . local[target]` to the head's.
The head has one last output, which belongs to no bus.

These names are the keys of the weights in a model file. `gnn_lse.models.layers` trains the same layers.
"""

from collections.abc import Mapping

import numpy as np

from gnn_lse.arrays import Array, aligned_copy
from gnn_lse.grid.network import Network
from gnn_lse.inference.kernels.layers import CHANNEL_LANES, DenseHeadWeights, MessagePassingWeights
from gnn_lse.inference.loader import Shapes
from gnn_lse.simd.wide import WIDTH

GNN_SETTINGS = {"hidden", "rounds", "summary", "head"}
MLP_SETTINGS = {"hidden"}
_HEAD_LAYERS = ("first", "second", "last")


def padded_count(count: int) -> int:
    """A `count` of buses, branches or features, rounded up to whole SIMD vectors as in a feature table."""
    return -(-count // WIDTH) * WIDTH


def padded_width(channels: int) -> int:
    """A layer's number of `channels`, rounded up to whole SIMD vectors of the compiled layers."""
    return -(-channels // CHANNEL_LANES) * CHANNEL_LANES


def head_shapes(inputs: int, width: int, outputs: int) -> Shapes:
    """The weights of a head that maps `inputs` numbers, through two layers of `width`, to `outputs`."""
    return {
        "first": (inputs, width),
        "first_bias": (width,),
        "second": (width, width),
        "second_bias": (width,),
        "last": (width, outputs),
        "last_bias": (outputs,),
    }


def gnn_shapes(
    network: Network, settings: Mapping[str, int], bus_features: int, end_features: int, targets: int
) -> Shapes:
    """The weights of a GNN, in the order in which their initial values are drawn.

    Args:
        network: The grid's electrical network.
        settings: A value for each of `GNN_SETTINGS`.
        bus_features: The number of features of a bus.
        end_features: The number of features of a branch end.
        targets: The number of outputs that belong to a bus.
    """
    hidden = settings["hidden"]
    rounds = settings["rounds"]
    summary = settings["summary"]
    message_passing: Shapes = {
        "near_in": (rounds, hidden, hidden),
        "far_in": (rounds, hidden, hidden),
        "gathered_in": (rounds, hidden, hidden),
        "bus_in": (bus_features, hidden),
        "bus_embedding": (network.n_bus, hidden),
        "end_in": (end_features, hidden),
        "end_embedding": (2 * network.n_branch, hidden),
        "update_bias": (rounds, hidden),
        "summary": (hidden, summary),
        "local": (targets, hidden),
    }
    return message_passing | head_shapes(network.n_bus * summary + 1, settings["head"], targets + 1)


def branch_end_graph(network: Network) -> tuple[Array, Array, Array]:
    """Each branch end's near bus and far bus, with the from ends first, and each bus's 1 / sqrt(degree)."""
    near = np.concatenate([network.from_bus, network.to_bus])
    far = np.roll(near, network.n_branch)
    degree = np.maximum(np.bincount(near, minlength=network.n_bus), 1)
    return near, far, (degree**-0.5).astype(np.float32)


def pad_with_zeros(array: Array, *shape: int) -> Array:
    """An aligned float32 copy of `array`, whose last axes are lengthened with zeros to `shape`."""
    kept_axes = [(0, 0)] * (array.ndim - len(shape))
    padded_axes = [(0, new - old) for new, old in zip(shape, array.shape[-len(shape) :], strict=True)]
    return aligned_copy(np.pad(array.astype(np.float32), kept_axes + padded_axes))


def pack_head(weights: dict[str, Array]) -> DenseHeadWeights:
    """Lay out the head's part of a model's `weights` for the kernels."""
    biases = [weights[f"{layer}_bias"] for layer in _HEAD_LAYERS]
    widest = padded_width(max(len(bias) for bias in biases))
    return DenseHeadWeights(
        first=_pack_matrix(weights["first"]),
        second=_pack_matrix(weights["second"]),
        last=_pack_matrix(weights["last"]),
        biases=np.stack([pad_with_zeros(bias, widest) for bias in biases]),
    )


def pack_message_passing(
    network: Network, weights: dict[str, Array], target_bus: Array
) -> MessagePassingWeights:
    """Lay out the rest of a GNN's `weights` for the kernels; `target_bus` holds each target's bus row."""
    channels = padded_width(weights["local"].shape[1])
    spare_branches = padded_count(network.n_branch) - network.n_branch
    near, far, degree_scale = branch_end_graph(network)

    def pad_ends(values: Array, fill: float) -> Array:
        """Pad the from ends and the to ends separately, as a feature table does."""
        sides = values.reshape(2, network.n_branch, -1)
        return np.pad(sides, ((0, 0), (0, spare_branches), (0, 0)), constant_values=fill)

    # An end that is only padding sends relu(-inf), which is nothing, to the first bus.
    end_embedding = pad_ends(pad_with_zeros(weights["end_embedding"], channels), -np.inf)
    return MessagePassingWeights(
        bus_in=_pack_matrix(weights["bus_in"]),
        bus_embedding=pad_with_zeros(weights["bus_embedding"], padded_count(network.n_bus), channels),
        end_in=_pack_matrix(weights["end_in"]),
        end_embedding=aligned_copy(end_embedding.reshape(-1, channels)),
        near_in=_pack_matrix(weights["near_in"]),
        far_in=_pack_matrix(weights["far_in"]),
        gathered_in=_pack_matrix(weights["gathered_in"]),
        update_bias=pad_with_zeros(weights["update_bias"], channels),
        summary=_pack_matrix(weights["summary"]),
        local=pad_with_zeros(weights["local"], channels),
        near=pad_ends(near, 0).ravel().astype(np.uint32),
        far=pad_ends(far, 0).ravel().astype(np.uint32),
        degree_scale=degree_scale,
        target_bus=target_bus.astype(np.uint32),
    )


def _pack_matrix(matrix: Array) -> Array:
    """From (..., inputs, outputs) to (..., output blocks, inputs, CHANNEL_LANES)."""
    padded = pad_with_zeros(matrix, padded_width(matrix.shape[-1]))
    blocks = padded.reshape(*matrix.shape[:-1], -1, CHANNEL_LANES)
    return aligned_copy(blocks.swapaxes(-2, -3))
