"""The paper's network: NNConv layers over the grid's branches."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from gnn_lse.errors import require, require_counts
from gnn_lse.grid.grid import Grid
from gnn_lse.models import compiled
from gnn_lse.models.conv import SharedEdgeConv
from gnn_lse.models.graph import EDGE_FEATURES, GraphModel
from gnn_lse.models.scaled import FEATURES, TARGETS

# Users' classes that were written for the settings of release 0.1 take none of these.
LATER_DEFAULTS = {"layers": 3, "residual": False, "bfloat16": True}


def without_later_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if (key, value) not in LATER_DEFAULTS.items()}


class EdgeGNN(GraphModel):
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
        switches = {"residual": residual, "bfloat16": bfloat16}
        for key, value in switches.items():
            require(isinstance(value, bool), f"model.{key}", value, "true or false")
        later = without_later_defaults({"layers": layers, **switches})
        super().__init__(
            grid, target_scaling, hidden=hidden, edge_hidden=edge_hidden, dropout=dropout, **later
        )
        self.dropout = dropout
        self.residual = residual
        widths = pairwise([FEATURES, *[hidden] * (layers - 1), TARGETS])
        self.convs = nn.ModuleList(_layer(*width, edge_hidden, bfloat16) for width in widths)
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(layers - 1))

    def propagate(self, x: Tensor, lines: Tensor, closed: Tensor | None) -> Tensor:
        for depth, conv in enumerate(self.convs):
            assert isinstance(conv, SharedEdgeConv)
            given = x if depth == 0 else self._activated(x, self.norms[depth - 1])
            passed = conv.shared(given, self.branch_ends, lines, closed)
            x = x + passed if self.residual and 0 < depth < len(self.norms) else passed
        return x

    def _activated(self, x: Tensor, norm: nn.Module) -> Tensor:
        rate = self.dropout if self.training else 0
        if compiled.suits(x) and type(norm) is nn.BatchNorm1d:
            return compiled.activated(x, norm, rate)
        flat = norm(x.flatten(0, 1))
        return (ReluDropout.apply(flat, rate) if rate else flat.relu_()).view(x.shape)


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


def _layer(inputs: int, outputs: int, edge_hidden: int, bfloat16: bool) -> SharedEdgeConv:
    last = nn.Linear(edge_hidden, inputs * outputs)
    conv = SharedEdgeConv(
        inputs, outputs, nn.Sequential(nn.Linear(EDGE_FEATURES, edge_hidden), nn.ReLU(), last)
    )
    conv.bfloat16 = bfloat16
    # As initialised, an edge's matrix ignores its fan-in and its messages drown the bus's own features.
    with torch.no_grad():
        for parameter in last.parameters():
            parameter.mul_(inputs**-0.5)
    return conv
