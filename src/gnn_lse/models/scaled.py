"""The base class of models with the paper's inputs and outputs (its Sections 2.1, 2.2 and 2.5).

Each bus has five features in, and its voltage magnitude and the cosine and sine of its angle out. The network
sees both standardised, to zero mean and unit variance over the training set.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from gnn_lse.data.batch import Batch
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.physics import constant_buffer

FEATURES = 5  # P demand, Q demand, P generation, voltage set-point, bus type
TARGETS = 3  # |V|, cos and sin of the angle
_NEGLIGIBLE = 1e-12  # a standard deviation or a squared length below this is rounding


class Scaler(nn.Module):
    """Standardises tensors of shape (scenarios, `buses`, `channels`), with statistics in float64."""

    def __init__(self, buses: int, channels: int) -> None:
        super().__init__()
        self.mean: Tensor = nn.Buffer(torch.zeros(buses, channels, dtype=torch.float64))
        self.scale: Tensor = nn.Buffer(torch.ones(buses, channels, dtype=torch.float64))

    def fit(self, values: Tensor, per_bus: bool) -> None:
        """Take the statistics of `values`: for each bus if `per_bus`, and otherwise over all buses."""
        std, mean = torch.std_mean(values, 0 if per_bus else (0, 1), correction=0)
        std = std.expand_as(self.scale)
        varies = std > _NEGLIGIBLE
        # What never varies, such as |V| at a PV bus, borrows its channel's mean deviation.
        typical = torch.where(varies.any(0), (std * varies).sum(0) / varies.sum(0), 1)
        self.mean.copy_(mean)
        self.scale.copy_(torch.where(varies, std, typical))

    def forward(self, values: Tensor) -> Tensor:
        """Standardise `values`, and round them to float32."""
        return ((values - self.mean) / self.scale).float()

    def inverse(self, scaled: Tensor) -> Tensor:
        """Return `scaled` values to their own units, in float64."""
        return scaled * self.scale + self.mean


class ScaledModel(VoltageModel):
    """Subclass this and write `regress` to train a network of your own on the paper's loss.

    It builds the features, standardises them, and turns the network's outputs into phasors.

    Args:
        grid: The grid whose voltages it predicts.
        target_scaling: "per_bus" standardises each bus's outputs with that bus's own mean and standard
            deviation. "pooled" uses one of each for all buses.
        **settings: The subclass's own arguments, to be saved with it.

    Attributes:
        per_bus_features: Whether the features are standardised for each bus, and not over all buses. A
            network that shares weights between buses needs them on one scale; any other is hurt by that.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.grid.scenarios import Scenarios
        >>> class PerBus(ScaledModel):
        ...     def __init__(self, grid, width=64):
        ...         super().__init__(grid, width=width)
        ...         self.net = nn.Sequential(nn.Linear(5, width), nn.ReLU(), nn.Linear(width, 3))
        ...
        ...     def regress(self, features, outages):
        ...         return self.net(features)
        >>> grid = load_case("ieee14")
        >>> PerBus(grid).predict(Scenarios.of(grid)).shape
        (1, 14)
    """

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
        self.bus_type = constant_buffer(network.kind.astype(float))
        self.feature_scaler = Scaler(network.n_bus, FEATURES)
        self.target_scaler = Scaler(network.n_bus, TARGETS)

    def regress(self, features: Tensor, outages: Tensor) -> Tensor:
        """The network itself.

        Args:
            features: (scenarios, buses, 5) standardised float32: P demand, Q demand, P generation, voltage
                set-point and bus type.
            outages: (scenarios, most outages) the zero-based rows of the open branches, padded with -1.

        Returns:
            (scenarios, buses, 3) standardised float32: |V|, and the cosine and sine of the angle.
        """
        raise NotImplementedError

    def prepare(self, train: Batch) -> None:
        """Fit both scalers to `train`, the whole training set, which must have labels."""
        assert train.voltage is not None
        self.feature_scaler.fit(self._features(train), self.per_bus_features)
        self.target_scaler.fit(_targets(train.voltage), self.settings["target_scaling"] == "per_bus")
        self.is_prepared = True

    def forward(self, batch: Batch) -> Tensor:
        """Predict the batch's voltages: (scenarios, buses) complex128 phasors in p.u."""
        return self.phasors(self.scaled_output(batch), batch)

    def scaled_output(self, batch: Batch) -> Tensor:
        """The network's (scenarios, buses, 3) standardised outputs for the batch."""
        return self.regress(self.feature_scaler(self._features(batch)), batch.outages)

    def scaled_labels(self, voltage: Tensor) -> Tensor:
        """The outputs that would be exactly right for `voltage`, (scenarios, buses) phasors in p.u."""
        return self.target_scaler(_targets(voltage))

    def phasors(self, scaled: Tensor, batch: Batch) -> Tensor:
        """Turn `scaled` outputs into (scenarios, buses) phasors in p.u., with the known ones filled in."""
        magnitude, cos, sin = self.target_scaler.inverse(scaled).unbind(-1)
        # The predicted cosine and sine give only a direction: their squares need not sum to 1.
        stretch = magnitude * (cos * cos + sin * sin).clamp(min=_NEGLIGIBLE).rsqrt()
        return self.physics.pin(torch.complex(stretch * cos, stretch * sin), batch)

    def _features(self, batch: Batch) -> Tensor:
        pd, qd = batch.demand.real, batch.demand.imag
        pg = batch.power.real + pd
        bus_type = self.bus_type.expand_as(pd) if batch.kind is None else batch.kind.to(pd)
        return torch.stack([pd, qd, pg, batch.setpoint, bus_type], -1)


def _targets(voltage: Tensor) -> Tensor:
    magnitude = voltage.abs()
    return torch.stack([magnitude, voltage.real / magnitude, voltage.imag / magnitude], -1)
