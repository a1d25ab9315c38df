"""What the networks over the grid's branches share."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gnn_lse.data.batch import Batch
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.models.physics import constant
from gnn_lse.models.scaled import ScaledModel

EDGE_FEATURES = 3  # R, X and B/2


class GraphModel(ScaledModel):
    sees_outages = True

    def __init__(self, grid: Grid, target_scaling: str, **settings: Any) -> None:
        super().__init__(grid, target_scaling, **settings)
        network = network_of(grid)
        rows = np.flatnonzero(network.branch_on)
        lines = np.stack([network.r, network.x, network.b / 2], axis=1)[rows]
        mean = lines.mean(axis=0)
        spread = np.where(lines.std(axis=0) > 1e-12, lines.std(axis=0), 1)
        self.branch_rows = constant(rows)
        self.branch_ends = constant(np.stack([network.from_bus[rows], network.to_bus[rows]]))
        self.branch_features = constant(((lines - mean) / spread).astype(np.float32))
        self._mean = constant(mean[:2])
        self._spread = constant(spread[:2])
        self._typical = float(np.median(np.hypot(lines[:, 0], lines[:, 1]))) if len(rows) else 1.0

    def regress(self, features: Tensor, outages: Tensor, impedance: Tensor | None = None) -> Tensor:
        """`impedance` as in `Batch`."""
        closed = (outages != self.branch_rows[:, None, None]).all(-1) if (outages >= 0).any() else None
        lines = self.branch_features
        if impedance is not None:
            own = torch.view_as_real(impedance[:, self.branch_rows].T)
            charging = lines[:, None, 2:].expand(-1, len(features), 1)
            lines = torch.cat([((own - self._mean) / self._spread).to(lines), charging], -1)
        return self.propagate(features.transpose(0, 1), lines, closed).transpose(0, 1)

    def propagate(self, x: Tensor, lines: Tensor, closed: Tensor | None) -> Tensor:
        """(buses, scenarios, 5) to (buses, scenarios, 3). The others are as in `SharedEdgeConv.shared`."""
        raise NotImplementedError

    def admittance(self, lines: Tensor) -> Tensor:
        """From branch features, a weight that rises with the series admittance: 1 at the median, under 2."""
        impedance = (lines[..., :2] * self._spread + self._mean).norm(dim=-1)
        return (2 / (1 + impedance / self._typical)).to(lines)

    def scaled_output(self, batch: Batch) -> Tensor:
        if batch.impedance is None:
            return super().scaled_output(batch)
        return self.regress(self.feature_scaler(self._features(batch)), batch.outages, batch.impedance)
