"""The paper's graph neural network: NNConv layers over the grid's branches.

The paper is M. Shamseldein, "A Hybrid GNN-LSE Method for Fast, Robust, and Physically-Consistent AC Power
Flow" (arXiv:2510.22020). docs/method.md lists the choices that it leaves open.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from gnn_lse.errors import require, require_counts
from gnn_lse.grid.grid import Grid
from gnn_lse.models.compiled import functions as compiled
from gnn_lse.models.conv import SharedEdgeConv
from gnn_lse.models.scaled import FEATURES, TARGETS
from gnn_lse.models.single_grid import EDGE_FEATURES, SingleGridGNN

# The settings that `EdgeGNN` gained after release 0.1. A user's subclass that was written for that release
# does not take them, so they are neither passed nor stored while they have these values.
ADDED_SETTING_DEFAULTS = {"layers": 3, "residual": False, "bfloat16": True}
_DROPOUT_CHUNK = 2**16  # elements at a time, so that the random mask stays in the cache


class EdgeGNN(SingleGridGNN):
    """The network of the paper's Section 2.2, which calls it DeeperEdgeGNN.

    Buses are nodes and branches are edges (Section 2.1). A bus has five features: its P and Q demand, its P
    generation, its voltage set-point and its type. A branch has three: R, X and B/2. Each layer computes

        x'[i] = x[i] @ root + bias + the sum over the branches (i, j) of x[j] @ W(R, X, B/2)

    where W is a small *edge network* that turns a branch's features into a matrix. Batch norm, ReLU and
    dropout follow every layer but the last. The last gives each bus's standardised voltage magnitude and
    the cosine and sine of its angle, which the data loss of Eq. (3) compares with the labels.

    Args:
        grid: The grid whose voltages it predicts.
        hidden: The channels of each bus between layers.
        edge_hidden: The width of the edge network's one hidden layer.
        dropout: The share of activations that training zeroes.
        target_scaling: "per_bus" standardises each bus's outputs with that bus's own mean and standard
            deviation. "pooled" uses one of each for all buses.
        layers: The number of NNConv layers, which is how many branches away a bus can see.
        residual: Whether each layer but the first and the last adds its result to its input.
        bfloat16: Whether training may round the factors of large matrix products to bfloat16, on CPUs
            where that is faster. Evaluation mode never does.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.grid.scenarios import Scenarios
        >>> from gnn_lse.models import EdgeGNN
        >>> grid = load_case("ieee118")
        >>> model = EdgeGNN(grid)  # untrained
        >>> sum(parameter.numel() for parameter in model.parameters())
        244627
        >>> voltage = model.predict(Scenarios.of(grid, pd=[0.9 * grid.pd, 1.1 * grid.pd]))
        >>> voltage.shape, voltage.dtype
        ((2, 118), dtype('complex128'))
    """

    architecture = "edge_gnn"

    def __init__(
        self,
        grid: Grid,
        hidden: int = 128,
        edge_hidden: int = 12,
        dropout: float = 0.2,
        target_scaling: str = "per_bus",
        layers: int = 3,
        residual: bool = False,
        bfloat16: bool = True,
    ) -> None:
        require_counts("model", hidden=hidden, edge_hidden=edge_hidden, layers=layers)
        require(isinstance(dropout, int | float) and 0 <= dropout < 1, "model.dropout", dropout, "in [0, 1)")
        require(isinstance(residual, bool), "model.residual", residual, "true or false")
        require(isinstance(bfloat16, bool), "model.bfloat16", bfloat16, "true or false")
        added = drop_added_defaults({"layers": layers, "residual": residual, "bfloat16": bfloat16})
        super().__init__(
            grid, target_scaling, hidden=hidden, edge_hidden=edge_hidden, dropout=dropout, **added
        )

        self.dropout = dropout
        self.residual = residual
        widths = [FEATURES] + [hidden] * (layers - 1) + [TARGETS]
        self.convs = nn.ModuleList(
            _build_conv(inputs, outputs, edge_hidden, bfloat16) for inputs, outputs in pairwise(widths)
        )
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(layers - 1))

    def propagate(self, x: Tensor, edge_features: Tensor, closed: Tensor | None) -> Tensor:
        """Run the layers. `x`, `edge_features` and `closed` are as in `SingleGridGNN.propagate`."""
        for depth, conv in enumerate(self.convs):
            assert isinstance(conv, SharedEdgeConv)
            inputs = x if depth == 0 else self._norm_relu_dropout(x, self.norms[depth - 1])
            outputs = conv.forward_batch(inputs, self.branch_ends, edge_features, closed)
            is_inner_layer = 0 < depth < len(self.norms)
            x = x + outputs if self.residual and is_inner_layer else outputs
        return x

    def _norm_relu_dropout(self, x: Tensor, norm: nn.Module) -> Tensor:
        rate = self.dropout if self.training else 0
        # Any other norm, such as the SyncBatchNorm that Lightning can swap in, has to run in torch.
        if compiled.supports(x) and type(norm) is nn.BatchNorm1d:
            return compiled.norm_relu_dropout(x, norm, rate)
        normalised = norm(x.flatten(0, 1))
        activated = ReluDropout.apply(normalised, rate) if rate else normalised.relu_()
        return activated.view(x.shape)


def _build_conv(inputs: int, outputs: int, edge_hidden: int, bfloat16: bool) -> SharedEdgeConv:
    # The last layer is built first. A seed's initial weights depend on that order.
    last = nn.Linear(edge_hidden, inputs * outputs)
    edge_network = nn.Sequential(nn.Linear(EDGE_FEATURES, edge_hidden), nn.ReLU(), last)
    conv = SharedEdgeConv(inputs, outputs, edge_network)
    conv.bfloat16 = bfloat16

    # As initialised, an edge's matrix ignores its fan-in and its messages drown the bus's own features.
    with torch.no_grad():
        for parameter in last.parameters():
            parameter.mul_(inputs**-0.5)
    return conv


def drop_added_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """A copy of `settings` without those that have their value in `ADDED_SETTING_DEFAULTS`."""
    defaults = ADDED_SETTING_DEFAULTS.items()
    return {key: value for key, value in settings.items() if (key, value) not in defaults}


class ReluDropout(torch.autograd.Function):
    """ReLU and dropout in place, from 16 random bits an element. torch's mask costs five times as much."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, rate: float) -> Tensor:
        """Overwrite the contiguous tensor `x`, dropping each element with probability `rate`."""
        ctx.gain = 1 / (1 - rate)
        threshold = int(rate * 2**16) - 2**15  # that share of all int16 values lies below it
        for chunk in x.view(-1).split(_DROPOUT_CHUNK):
            random_words = torch.empty((len(chunk) + 3) // 4, dtype=torch.int64, device=x.device)
            random_words.random_(-(2**63), None)  # all 64 bits, which serve four elements
            kept = random_words.view(torch.int16)[: len(chunk)].ge_(threshold)
            chunk.relu_().mul_(kept).mul_(ctx.gain)
        ctx.mark_dirty(x)
        ctx.save_for_backward(x)
        return x

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor, None]:
        (out,) = ctx.saved_tensors  # positive exactly where the input passed
        return torch.ops.aten.threshold_backward(d_out, out, 0).mul_(ctx.gain), None
