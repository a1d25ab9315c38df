"""A residual network of one of PyTorch Geometric's layers, on the batch as one graph of disjoint grids."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn import conv as geometric

from gnn_lse.errors import InputError, require, require_counts, suggestion
from gnn_lse.grid.grid import Grid
from gnn_lse.models.graph import EDGE_FEATURES, GraphModel
from gnn_lse.models.scaled import FEATURES, TARGETS

_LAYERS = {
    name: kind
    for name, kind in vars(geometric).items()
    if isinstance(kind, type) and issubclass(kind, nn.Module) and name != "MessagePassing"
}
_HOPS = 3  # for a layer that needs K and has no default


class PyGNetwork(GraphModel):
    """`options` are further arguments of the layer, such as `heads`."""

    architecture = "pyg"

    def __init__(
        self,
        grid: Grid,
        conv: str = "GATv2Conv",
        hidden: int = 32,
        layers: int = 4,
        options: dict[str, Any] | None = None,
        target_scaling: str = "per_bus",
    ) -> None:
        require_counts("model", hidden=hidden, layers=layers)
        require(isinstance(options, dict | None), "model.options", options, "a group of keys")
        if not isinstance(conv, str) or conv not in _LAYERS:
            raise InputError(
                f"model.conv={conv} is not a layer of torch_geometric.nn.{suggestion(str(conv), _LAYERS)}"
            )
        super().__init__(grid, target_scaling, conv=conv, hidden=hidden, layers=layers, options=options)
        self._takes = set(inspect.signature(_LAYERS[conv].forward).parameters)
        self.encoder = nn.Linear(FEATURES, hidden)
        self.decoder = nn.Linear(hidden, TARGETS)
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(layers + 1))
        try:
            self.convs = nn.ModuleList(_layer(_LAYERS[conv], hidden, options or {}) for _ in range(layers))
            with torch.no_grad():
                self.eval().regress(
                    torch.ones(2, len(grid.pd), FEATURES), torch.empty(2, 0, dtype=torch.int64)
                )
        except Exception as error:  # a layer that needs more than a graph fails in many ways
            raise InputError(
                f"model.conv={conv} cannot be used ({type(error).__name__}: {error}). It must map {hidden} "
                "channels to as many, given only edges and their features; +model.options.NAME=VALUE sets "
                "its arguments."
            ) from None
        self.train()

    def propagate(self, x: Tensor, lines: Tensor, closed: Tensor | None) -> Tensor:
        buses, count, _ = x.shape
        edges = (self.branch_ends[..., None] * count + torch.arange(count, device=x.device)).flatten(1)
        lines = (lines if lines.ndim == 3 else lines[:, None].expand(-1, count, -1)).flatten(0, 1)
        if closed is not None:
            edges = edges[:, closed.flatten()]
            lines = lines[closed.flatten()]
        edges = torch.cat([edges, edges.flip(0)], 1)
        given = {}
        if "edge_attr" in self._takes:
            given["edge_attr"] = lines.repeat(2, 1)
        elif "edge_weight" in self._takes:
            given["edge_weight"] = self.admittance(lines).repeat(2)
        h = self.encoder(x.flatten(0, 1))
        for conv, norm in zip(self.convs, self.norms, strict=False):
            h = h + conv(norm(h).relu(), edges, **given)
        return self.decoder(self.norms[-1](h).relu()).view(buses, count, TARGETS)


def _layer(kind: type, width: int, options: dict[str, Any]) -> nn.Module:
    takes = inspect.signature(kind).parameters
    offered: dict[str, Any] = dict.fromkeys(("in_channels", "out_channels", "channels"), width)
    offered |= dict.fromkeys(("edge_dim", "in_edge_channels", "dim"), EDGE_FEATURES) | {"concat": False}
    if "K" in takes and takes["K"].default is inspect.Parameter.empty:
        offered["K"] = _HOPS
    if "nn" in takes and "out_channels" not in takes:  # the GIN layers
        offered["nn"] = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
    return kind(**{key: value for key, value in offered.items() if key in takes} | options)
