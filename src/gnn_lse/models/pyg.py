"""A residual network around any suitable layer of PyTorch Geometric, to compare with the paper's."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn import conv as geometric

from gnn_lse.errors import InputError, require, require_counts, suggestion
from gnn_lse.grid.grid import Grid
from gnn_lse.models.scaled import FEATURES, TARGETS
from gnn_lse.models.single_grid import EDGE_FEATURES, SingleGridGNN

_CONV_CLASSES = {
    name: conv_class
    for name, conv_class in vars(geometric).items()
    if isinstance(conv_class, type) and issubclass(conv_class, nn.Module) and name != "MessagePassing"
}
_DEFAULT_HOPS = 3  # for a layer that needs K and has no default


class PyGNetwork(SingleGridGNN):
    """A linear layer, then residual blocks of batch norm, ReLU and a PyG layer, then a linear layer.

    A layer that takes `edge_attr` gets each branch's standardised R, X and B/2. One that takes only
    `edge_weight` gets a weight that falls with the branch's impedance. Any other sees only which branches
    are closed.

    Args:
        grid: The grid whose voltages it predicts.
        conv: The name of a class in `torch_geometric.nn.conv`.
        hidden: The channels of each bus.
        layers: The number of residual blocks.
        options: Further arguments of the layer, such as `{"heads": 2}`.
        target_scaling: "per_bus" or "pooled", as in `ScaledModel`.

    Raises:
        InputError: If there is no such layer, or it needs more than a graph.

    Examples:
        >>> from gnn_lse import load_case
        >>> model = PyGNetwork(load_case("ieee14"), conv="TransformerConv", options={"heads": 2})
        >>> model.convs[0]
        TransformerConv(32, 32, heads=2)
    """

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
        if not isinstance(conv, str) or conv not in _CONV_CLASSES:
            hint = suggestion(str(conv), _CONV_CLASSES)
            raise InputError(f"model.conv={conv} is not a layer of torch_geometric.nn.{hint}")
        super().__init__(grid, target_scaling, conv=conv, hidden=hidden, layers=layers, options=options)

        conv_class = _CONV_CLASSES[conv]
        self._forward_arguments = set(inspect.signature(conv_class.forward).parameters)
        self.encoder = nn.Linear(FEATURES, hidden)
        self.decoder = nn.Linear(hidden, TARGETS)
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(layers + 1))
        try:
            self.convs = nn.ModuleList(_build_conv(conv_class, hidden, options or {}) for _ in range(layers))
            # A trial on two scenarios refuses an unsuitable layer now, and not in the first epoch.
            trial_features = torch.ones(2, len(grid.pd), FEATURES)
            no_outages = torch.empty(2, 0, dtype=torch.int64)
            with torch.no_grad():
                self.eval().regress(trial_features, no_outages)
        except Exception as error:  # a layer that needs more than a graph fails in many ways
            raise InputError(
                f"model.conv={conv} cannot be used ({type(error).__name__}: {error}). It must map {hidden} "
                "channels to as many, given only edges and their features; +model.options.NAME=VALUE sets "
                "its arguments."
            ) from None
        self.train()

    def propagate(self, x: Tensor, edge_features: Tensor, closed: Tensor | None) -> Tensor:
        """Run the layers. `x`, `edge_features` and `closed` are as in `SingleGridGNN.propagate`."""
        # PyG takes a batch as one graph of disjoint copies. Node (bus, scenario) is bus * count + scenario.
        buses, count, _ = x.shape
        edge_index = (self.branch_ends[..., None] * count + torch.arange(count, device=x.device)).flatten(1)
        if edge_features.ndim != 3:
            edge_features = edge_features[:, None].expand(-1, count, -1)
        edge_features = edge_features.flatten(0, 1)
        if closed is not None:
            edge_index = edge_index[:, closed.flatten()]
            edge_features = edge_features[closed.flatten()]

        edge_index = torch.cat([edge_index, edge_index.flip(0)], 1)  # both directions
        edge_arguments = {}
        if "edge_attr" in self._forward_arguments:
            edge_arguments["edge_attr"] = edge_features.repeat(2, 1)
        elif "edge_weight" in self._forward_arguments:
            edge_arguments["edge_weight"] = self.edge_weights(edge_features).repeat(2)

        h = self.encoder(x.flatten(0, 1))
        for conv, norm in zip(self.convs, self.norms, strict=False):  # the last norm is the decoder's
            h = h + conv(norm(h).relu(), edge_index, **edge_arguments)
        return self.decoder(self.norms[-1](h).relu()).view(buses, count, TARGETS)


def _build_conv(conv_class: type, width: int, options: dict[str, Any]) -> nn.Module:
    """PyG's layers name their sizes in several ways, so each gets those of the names that it takes."""
    parameters = inspect.signature(conv_class).parameters
    candidates: dict[str, Any] = {
        "in_channels": width,
        "out_channels": width,
        "channels": width,
        "edge_dim": EDGE_FEATURES,
        "in_edge_channels": EDGE_FEATURES,
        "dim": EDGE_FEATURES,
        "concat": False,  # attention heads are averaged
    }
    if "K" in parameters and parameters["K"].default is inspect.Parameter.empty:
        candidates["K"] = _DEFAULT_HOPS
    if "nn" in parameters and "out_channels" not in parameters:  # the GIN layers
        candidates["nn"] = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
    arguments = {name: value for name, value in candidates.items() if name in parameters}
    return conv_class(**(arguments | options))
