"""The paper's network: three NNConv layers over the grid's branches."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.models.conv import SharedEdgeConv
from gnn_lse.models.physics import constant
from gnn_lse.models.scaled import FEATURES, TARGETS, ScaledModel

_EDGE_FEATURES = 3  # R, X and B/2


class EdgeGNN(ScaledModel):
    architecture = "edge_gnn"
    sees_outages = True

    def __init__(
        self,
        grid: Grid,
        hidden: int = 128,
        edge_hidden: int = 12,
        dropout: float = 0.2,
        target_scaling: str = "per_bus",
    ) -> None:
        for key, value in (("hidden", hidden), ("edge_hidden", edge_hidden)):
            require(
                isinstance(value, int) and value >= 1, f"model.{key}", value, "a whole number, at least 1"
            )
        require(isinstance(dropout, int | float) and 0 <= dropout < 1, "model.dropout", dropout, "in [0, 1)")
        super().__init__(grid, target_scaling, hidden=hidden, edge_hidden=edge_hidden, dropout=dropout)
        self.dropout = dropout

        # Each branch in service is two edges, one each way.
        network = network_of(grid)
        rows = np.flatnonzero(network.branch_on)
        ends = np.stack([network.from_bus[rows], network.to_bus[rows]])
        lines = np.stack([network.r, network.x, network.b / 2], axis=1)[rows]
        spread = lines.std(axis=0)
        lines = (lines - lines.mean(axis=0)) / np.where(spread > 1e-12, spread, 1)
        self.edge_branch = constant(np.tile(rows, 2))
        self.edge_index = constant(np.hstack([ends, ends[::-1]]))
        self.edge_attr = constant(np.tile(lines, (2, 1)).astype(np.float32))

        widths = pairwise([FEATURES, hidden, hidden, TARGETS])
        self.convs = nn.ModuleList(_layer(inputs, outputs, edge_hidden) for inputs, outputs in widths)
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(2))

    def regress(self, features: Tensor, outages: Tensor) -> Tensor:
        closed = (outages != self.edge_branch[:, None, None]).all(-1) if (outages >= 0).any() else None
        x = features.transpose(0, 1)
        for depth, conv in enumerate(self.convs):
            assert isinstance(conv, SharedEdgeConv)
            x = conv.shared(x, self.edge_index, self.edge_attr, closed)
            if depth < len(self.norms):
                flat = self.norms[depth](x.flatten(0, 1))
                x = relu_dropout(flat, self.dropout if self.training else 0).view(x.shape)
        return x.transpose(0, 1)


def relu_dropout(x: Tensor, rate: float) -> Tensor:
    """ReLU, then dropout from 16 random bits an element: a tenth of the cost of torch's mask on a CPU."""
    if not rate:
        return x.relu_()
    words = torch.empty(-(-x.numel() // 4), dtype=torch.int64, device=x.device).random_(-(2**63), None)
    noise = words.view(torch.int16)[: x.numel()].view(x.shape)
    gate = noise.ge_(int(rate * 2**16) - 2**15).to(x.dtype).mul_(1 / (1 - rate))
    return (x * gate).relu_()


def _layer(inputs: int, outputs: int, edge_hidden: int) -> SharedEdgeConv:
    last = nn.Linear(edge_hidden, inputs * outputs)
    conv = SharedEdgeConv(
        inputs, outputs, nn.Sequential(nn.Linear(_EDGE_FEATURES, edge_hidden), nn.ReLU(), last)
    )
    # As initialised, an edge's matrix ignores its fan-in and its messages drown the bus's own features.
    with torch.no_grad():
        for parameter in last.parameters():
            parameter.mul_(inputs**-0.5)
    return conv
