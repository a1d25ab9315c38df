"""Using a model that works on any grid wherever a model of one grid is taken, as by `Solver`."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array
from gnn_lse.data.batch import Batch
from gnn_lse.graphs.convert import graphs_of_union
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.union import union_of
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.base import VoltageModel

_LARGE_BLOCK_BYTES = 30 * 2**20


class ModelOnGrid(VoltageModel):
    """An `AnyGridModel` as a `VoltageModel` of one grid. `load_model` returns such a model's file as this.

    Its predictions are differentiable in the weights, but not in the batch.

    Args:
        grid: The grid whose voltages it predicts.
        any_grid_model: The model, which gets each batch as graphs.
    """

    sees_outages = True
    tied_to_grid = False
    buses_at_once = 2**14
    least_batch_size = 1

    def __init__(self, grid: Grid, any_grid_model: AnyGridModel) -> None:
        super().__init__(grid)
        self.any_grid_model = any_grid_model
        self.needs_lse_pass = any_grid_model.needs_lse_pass

    def predict(self, scenarios: Scenarios) -> Array:
        """Predict as `VoltageModel.predict` does."""
        # glibc returns freed memory to the system beyond twice the largest block that it has seen freed. This
        # block, which is never touched, keeps it from doing so between layers, which costs a third of the
        # time.
        np.empty(_LARGE_BLOCK_BYTES, np.uint8)
        return super().predict(scenarios)

    def stored_module(self) -> AnyGridModel:
        """Return the network alone, so that its file serves any grid."""
        return self.any_grid_model

    def forward(self, batch: Batch) -> Tensor:
        """Predict the batch's voltages: (scenarios, buses) complex128 phasors in p.u."""
        outages = batch.outages.numpy(force=True)
        scenarios = replace(Scenarios.of(self.grid), pd=np.zeros(batch.power.shape), outages=outages)
        if batch.impedance is not None:
            impedance = batch.impedance.numpy(force=True)
            scenarios = replace(scenarios, r=impedance.real, x=impedance.imag)

        # A scenario with unusable numbers gets NaN, and must not spoil the solves that it shares with others.
        usable = (torch.isfinite(batch.power) & torch.isfinite(batch.setpoint) & (batch.setpoint > 0)).all(1)
        power = torch.where(usable[:, None], batch.power, 0)
        setpoint = torch.where(usable[:, None], batch.setpoint, 1)
        union = union_of([(self.grid, scenarios)])
        union = union._replace(
            power=power.numpy(force=True).ravel(), vm_setpoint=setpoint.numpy(force=True).ravel()
        )
        if batch.kind is not None:
            union = union._replace(bus_type=batch.kind.numpy(force=True).ravel())
        voltage = self.any_grid_model(graphs_of_union(union).to(batch.power.device))
        return torch.where(usable[:, None], voltage.view(batch.power.shape), torch.nan)
