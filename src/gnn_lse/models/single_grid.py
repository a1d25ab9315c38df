"""The base class of the graph networks that are built for one grid: it turns that grid into a graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gnn_lse.data.batch import Batch
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.models.physics import constant_buffer
from gnn_lse.models.scaled import ScaledModel

EDGE_FEATURES = 3  # R, X and B/2
_LEAST_STD = 1e-12  # a standard deviation below this is rounding


class SingleGridGNN(ScaledModel):
    """A graph network whose edges are the branches that one grid has in service.

    All scenarios of a batch share that graph, and differ in which of its edges are open and in their
    impedances. A subclass writes `propagate`. `grid`, `target_scaling` and the settings are as in
    `ScaledModel`.

    Attributes:
        branch_rows: (edges,) each edge's row in the grid's table of branches.
        branch_ends: (2, edges) the rows of each edge's from bus and to bus.
        branch_features: (edges, 3) R, X and B/2, each standardised over the edges.
    """

    sees_outages = True

    def __init__(self, grid: Grid, target_scaling: str, **settings: Any) -> None:
        super().__init__(grid, target_scaling, **settings)
        network = network_of(grid)
        rows = np.flatnonzero(network.branch_on)
        features = np.stack([network.r, network.x, network.b / 2], axis=1)[rows]
        mean = features.mean(axis=0)
        std = features.std(axis=0)
        std = np.where(std > _LEAST_STD, std, 1)

        self.branch_rows = constant_buffer(rows)
        self.branch_ends = constant_buffer(np.stack([network.from_bus[rows], network.to_bus[rows]]))
        self.branch_features = constant_buffer(((features - mean) / std).astype(np.float32))
        self._impedance_mean = constant_buffer(mean[:2])
        self._impedance_std = constant_buffer(std[:2])
        impedance = np.hypot(features[:, 0], features[:, 1])
        self._median_impedance = float(np.median(impedance)) if len(rows) else 1.0

    def propagate(self, x: Tensor, edge_features: Tensor, closed: Tensor | None) -> Tensor:
        """Run the network's layers. Buses come first, so that an edge reads one block of memory.

        Args:
            x: (buses, scenarios, 5) standardised features.
            edge_features: (edges, 3), or (edges, scenarios, 3) where impedances vary; standardised.
            closed: (edges, scenarios), False where the branch is open; None if no scenario has an outage.

        Returns:
            (buses, scenarios, 3) standardised outputs.
        """
        raise NotImplementedError

    def regress(self, features: Tensor, outages: Tensor, impedance: Tensor | None = None) -> Tensor:
        """Map `features` and `outages` to standardised outputs, as `ScaledModel.regress` describes.

        `impedance` is (scenarios, branches) complex r + jx in p.u., or None for the grid's own.
        """
        closed = None
        if (outages >= 0).any():
            closed = (outages != self.branch_rows[:, None, None]).all(-1)

        edge_features = self.branch_features
        if impedance is not None:
            r_and_x = torch.view_as_real(impedance[:, self.branch_rows].T)
            r_and_x = (r_and_x - self._impedance_mean) / self._impedance_std
            charging = edge_features[:, None, 2:].expand(-1, len(features), 1)
            edge_features = torch.cat([r_and_x.to(edge_features), charging], -1)
        return self.propagate(features.transpose(0, 1), edge_features, closed).transpose(0, 1)

    def scaled_output(self, batch: Batch) -> Tensor:
        """As in `ScaledModel`, with each scenario's own impedances if the batch has them."""
        if batch.impedance is None:  # a subclass's `regress` need not take them
            return super().scaled_output(batch)
        return self.regress(self.feature_scaler(self._features(batch)), batch.outages, batch.impedance)

    def edge_weights(self, edge_features: Tensor) -> Tensor:
        """The weight 2 / (1 + |Z| / median |Z|) of each edge, from (..., 3) standardised `edge_features`."""
        impedance = (edge_features[..., :2] * self._impedance_std + self._impedance_mean).norm(dim=-1)
        return (2 / (1 + impedance / self._median_impedance)).to(edge_features)
