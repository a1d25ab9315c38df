"""What every model is, and what a model of voltages is."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.data.batch import Batch
from gnn_lse.grid.grid import Grid, network_digest, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.physics import Physics

# Every model class that has been imported. A model file can only choose among these.
ARCHITECTURES: dict[str, type["Model"]] = {}
_BUS_SCENARIOS_AT_ONCE = 2**15  # keeps a wide network's activations near the cache


class Model(nn.Module):
    """Built as `cls(grid, **settings)`; a subclass passes its settings on, for the model file."""

    architecture: ClassVar[str]  # the name in a model file; the class's own name unless set

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "architecture" not in vars(cls):
            cls.architecture = f"{cls.__module__}.{cls.__qualname__}"
        ARCHITECTURES[cls.architecture] = cls

    def __init__(self, grid: Grid, **settings: Any) -> None:
        super().__init__()
        self.grid = grid
        self.settings = settings

    def digest(self) -> str:
        """Of what in its grid the weights are tied to."""
        return network_digest(self.grid)


class VoltageModel(Model):
    """Scenarios in, phasors out."""

    rough: ClassVar[bool] = True  # chord refinement must open with an lse pass
    sees_outages: ClassVar[bool] = False
    tied_to_grid: ClassVar[bool] = True  # its weights mean nothing on another grid

    def __init__(self, grid: Grid, **settings: Any) -> None:
        super().__init__(grid, **settings)
        self.physics = Physics(network_of(grid))

    def prepare(self, train: Batch) -> None:
        """Called once with the whole training part, before training."""

    def forward(self, batch: Batch) -> Tensor:
        """(scenarios, buses) complex128 phasors in p.u."""
        raise NotImplementedError

    def predict(self, scenarios: Scenarios) -> Array:
        """`forward` for any number of scenarios, in evaluation mode."""
        network = network_of(self.grid)
        device = self.physics.is_pq.device
        step = max(32, _BUS_SCENARIOS_AT_ONCE // network.n_bus)
        voltage = np.empty((len(scenarios), network.n_bus), complex)
        training = self.training
        self.eval()
        try:
            with torch.no_grad():
                for first in range(0, len(scenarios), step):
                    rows = slice(first, first + step)
                    voltage[rows] = self(Batch.of(network, scenarios[rows]).to(device)).numpy(force=True)
        finally:
            self.train(training)
        return voltage
