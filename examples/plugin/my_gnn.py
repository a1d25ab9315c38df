"""A PyG model of your own for any grid: a stock convolution, with or without `LaplacianSolve`."""

import torch
from torch import nn
from torch_geometric.nn import GINEConv

from gnn_lse.graphs import AnyGridModel, LaplacianSolve, mismatch, no_load_start, to_phasors
from gnn_lse.graphs.convert import EDGE_FEATURES, NODE_FEATURES


class StockGNN(AnyGridModel):
    """Each layer reads the mismatch, passes messages, and takes a step."""

    def __init__(self, layers=3, width=32, solve=True):
        super().__init__(layers=layers, width=width, solve=solve)
        self.encode = nn.Linear(NODE_FEATURES, width)
        self.read = nn.ModuleList(nn.Linear(4, width) for _ in range(layers))
        self.convs = nn.ModuleList(
            GINEConv(nn.Sequential(nn.Linear(width, width), nn.SiLU()), edge_dim=EDGE_FEATURES)
            for _ in range(layers)
        )
        self.gains = nn.ModuleList(nn.Linear(width, 2) for _ in range(layers))
        for layer in self.gains:  # training starts from a gain of 1
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)
        self.solve = LaplacianSolve() if solve else None

    def forward(self, graphs):
        degree = graphs.degree[:, None]
        output = no_load_start(graphs)  # (nodes, 2): each bus's angle and log magnitude
        hidden = self.encode(graphs.x)
        for read, conv, gain in zip(self.read, self.convs, self.gains, strict=True):
            missing_power = -torch.view_as_real(mismatch(graphs, to_phasors(output, graphs)))
            seen = torch.cat([output, missing_power / degree], dim=1).float().tanh()
            hidden = hidden + conv(hidden + read(seen), graphs.edge_index, graphs.edge_attr)
            source = missing_power * (1 + gain(hidden).tanh())
            # With the solve, a bus's mismatch moves the whole grid. Without it, only that bus moves.
            step = self.solve(source, graphs) if self.solve else source / degree
            output = output + step.clamp(-1, 1)
        return to_phasors(output, graphs)
