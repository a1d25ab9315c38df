"""The paper's network: three NNConv layers over the grid's branches."""

from itertools import pairwise
from typing import Any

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

        network = network_of(grid)
        rows = np.flatnonzero(network.branch_on)
        lines = np.stack([network.r, network.x, network.b / 2], axis=1)[rows]
        spread = lines.std(axis=0)
        lines = (lines - lines.mean(axis=0)) / np.where(spread > 1e-12, spread, 1)
        self.branch_rows = constant(rows)
        self.branch_ends = constant(np.stack([network.from_bus[rows], network.to_bus[rows]]))
        self.branch_features = constant(lines.astype(np.float32))

        widths = pairwise([FEATURES, hidden, hidden, TARGETS])
        self.convs = nn.ModuleList(_layer(inputs, outputs, edge_hidden) for inputs, outputs in widths)
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(2))

    def regress(self, features: Tensor, outages: Tensor) -> Tensor:
        closed = (outages != self.branch_rows[:, None, None]).all(-1) if (outages >= 0).any() else None
        x = features.transpose(0, 1)
        for depth, conv in enumerate(self.convs):
            assert isinstance(conv, SharedEdgeConv)
            x = conv.shared(x, self.branch_ends, self.branch_features, closed)
            if depth < len(self.norms):
                flat = self.norms[depth](x.flatten(0, 1))
                flat = ReluDropout.apply(flat, self.dropout) if self.training else flat.relu_()
                x = flat.view(x.shape)
        return x.transpose(0, 1)


class ReluDropout(torch.autograd.Function):
    """ReLU and dropout in place, from 16 random bits an element: torch's mask costs five times as much."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, rate: float) -> Tensor:
        ctx.gain = 1 / (1 - rate)
        for part in x.view(-1).split(2**16):  # temporaries stay in the cache
            words = torch.empty(-(-len(part) // 4), dtype=torch.int64, device=x.device).random_(
                -(2**63), None
            )
            kept = words.view(torch.int16)[: len(part)].ge_(int(rate * 2**16) - 2**15)
            part.relu_().mul_(kept).mul_(ctx.gain)
        ctx.mark_dirty(x)
        ctx.save_for_backward(x)
        return x

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor, None]:
        (out,) = ctx.saved_tensors  # positive exactly where the input passed
        return torch.ops.aten.threshold_backward(d_out, out, 0).mul_(ctx.gain), None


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
