"""Models in the paper's form: five standardised features a bus in, standardised |V|, cos and sin out."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from gnn_lse.data.batch import Batch
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.physics import constant

FEATURES = 5  # P demand, Q demand, P generation, voltage set-point, bus type
TARGETS = 3  # |V|, cos and sin of the angle
_CONSTANT = 1e-12  # a spread below this is rounding


class Scaler(nn.Module):
    """Zero mean and unit variance for (scenarios, buses, channels), in double precision."""

    def __init__(self, buses: int, channels: int) -> None:
        super().__init__()
        self.mean: Tensor = nn.Buffer(torch.zeros(buses, channels, dtype=torch.float64))
        self.scale: Tensor = nn.Buffer(torch.ones(buses, channels, dtype=torch.float64))

    def fit(self, values: Tensor, per_bus: bool) -> None:
        spread, mean = torch.std_mean(values, 0 if per_bus else (0, 1), correction=0)
        spread = spread.expand_as(self.scale)
        varies = spread > _CONSTANT
        # What never varies, such as |V| at a PV bus, borrows the mean spread of its channel.
        typical = torch.where(varies.any(0), (spread * varies).sum(0) / varies.sum(0), 1)
        self.mean.copy_(mean)
        self.scale.copy_(torch.where(varies, spread, typical))

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.mean) / self.scale).float()

    def inverse(self, scaled: Tensor) -> Tensor:
        return scaled * self.scale + self.mean


class ScaledModel(VoltageModel):
    """Subclass this and write `regress` to train a network of your own on the composite loss."""

    # A network that shares weights between buses needs them on one scale; one that does not is hurt by it.
    per_bus_features: ClassVar[bool] = False

    def __init__(self, grid: Grid, target_scaling: str = "per_bus", **settings: Any) -> None:
        require(
            target_scaling in ("per_bus", "pooled"),
            "model.target_scaling",
            target_scaling,
            "per_bus or pooled",
        )
        super().__init__(grid, target_scaling=target_scaling, **settings)
        network = network_of(grid)
        self.bus_type = constant(network.kind.astype(float))
        self.feature_scaler = Scaler(network.n_bus, FEATURES)
        self.target_scaler = Scaler(network.n_bus, TARGETS)

    def regress(self, features: Tensor, outages: Tensor) -> Tensor:
        """(scenarios, buses, 5) to (scenarios, buses, 3), standardised float32. `outages` as in `Batch`."""
        raise NotImplementedError

    def prepare(self, train: Batch) -> None:
        assert train.voltage is not None
        self.feature_scaler.fit(self._features(train), self.per_bus_features)
        self.target_scaler.fit(_targets(train.voltage), self.settings["target_scaling"] == "per_bus")

    def forward(self, batch: Batch) -> Tensor:
        return self.phasors(self.scaled_output(batch), batch)

    def scaled_output(self, batch: Batch) -> Tensor:
        return self.regress(self.feature_scaler(self._features(batch)), batch.outages)

    def scaled_labels(self, voltage: Tensor) -> Tensor:
        return self.target_scaler(_targets(voltage))

    def phasors(self, scaled: Tensor, batch: Batch) -> Tensor:
        magnitude, cos, sin = self.target_scaler.inverse(scaled).unbind(-1)
        stretch = magnitude * (cos * cos + sin * sin).clamp(min=_CONSTANT).rsqrt()
        return self.physics.pin(torch.complex(stretch * cos, stretch * sin), batch)

    def _features(self, batch: Batch) -> Tensor:
        pd, qd = batch.demand.real, batch.demand.imag
        kind = self.bus_type.expand_as(pd) if batch.kind is None else batch.kind.to(pd)
        return torch.stack([pd, qd, batch.power.real + pd, batch.setpoint, kind], -1)


def _targets(voltage: Tensor) -> Tensor:
    magnitude = voltage.abs()
    return torch.stack([magnitude, voltage.real / magnitude, voltage.imag / magnitude], -1)
