"""The paper's baseline: a perceptron over the whole grid, blind to its topology."""

from itertools import pairwise

from torch import Tensor, nn

from gnn_lse.errors import require_counts
from gnn_lse.grid.grid import Grid
from gnn_lse.models.scaled import FEATURES, TARGETS, ScaledModel


class MLP(ScaledModel):
    """A multilayer perceptron from all buses' features to all buses' outputs.

    Args:
        grid: The grid whose voltages it predicts.
        hidden: The width of each hidden layer.
        layers: The number of hidden layers.
        target_scaling: "per_bus" or "pooled", as in `ScaledModel`.

    Examples:
        >>> from gnn_lse import load_case
        >>> model = MLP(load_case("ieee118"))
        >>> sum(parameter.numel() for parameter in model.parameters())  # as in the paper
        373858
    """

    architecture = "mlp"
    per_bus_features = True
    default_lr = 5e-3

    def __init__(
        self, grid: Grid, hidden: int = 256, layers: int = 3, target_scaling: str = "per_bus"
    ) -> None:
        require_counts("model", hidden=hidden, layers=layers)
        super().__init__(grid, target_scaling, hidden=hidden, layers=layers)
        buses = len(grid.bus_ids)
        self.layers = nn.Sequential()
        widths = [FEATURES * buses] + [hidden] * layers
        for inputs, outputs in pairwise(widths):
            self.layers.extend([nn.Linear(inputs, outputs), nn.ReLU()])
        self.layers.append(nn.Linear(hidden, TARGETS * buses))

    def regress(self, features: Tensor, outages: Tensor) -> Tensor:
        """Map (scenarios, buses, 5) `features` to (scenarios, buses, 3). It ignores `outages`."""
        return self.layers(features.flatten(1)).unflatten(1, (-1, TARGETS))
