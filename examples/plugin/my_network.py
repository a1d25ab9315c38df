"""A network of your own: each bus sees its features and the mean over the grid."""

import torch
from torch import nn

from gnn_lse.models.scaled import ScaledModel


class MeanField(ScaledModel):
    def __init__(self, grid, width=64, target_scaling="per_bus"):
        super().__init__(grid, target_scaling, width=width)
        self.encode = nn.Sequential(nn.Linear(5, width), nn.ReLU())
        self.decode = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 3))

    def regress(self, features, outages):
        """(scenarios, buses, 5) to (scenarios, buses, 3), both standardised."""
        own = self.encode(features)
        return self.decode(torch.cat([own, own.mean(1, keepdim=True).expand_as(own)], -1))
