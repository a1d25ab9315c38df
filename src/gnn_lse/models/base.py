"""The base classes: `Model` for every network of one grid, and `VoltageModel` for those of voltages."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.data.batch import Batch
from gnn_lse.grid.grid import Grid, network_digest, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.physics import Physics

# Every model class that has been imported, by its `architecture`. A model file can only choose among these.
MODEL_CLASSES: dict[str, type["Model"]] = {}


class Model(nn.Module):
    """A network for a grid, which a model file can rebuild as `cls(grid, **settings)`.

    Args:
        grid: The grid that it is built for.
        **settings: The subclass's own arguments, as JSON values. It passes them on to be saved.
    """

    architecture: ClassVar[str]  # the name in a model file; the class's full name unless set

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "architecture" not in vars(cls):
            cls.architecture = f"{cls.__module__}.{cls.__qualname__}"
        MODEL_CLASSES[cls.architecture] = cls

    def __init__(self, grid: Grid, **settings: Any) -> None:
        super().__init__()
        self.grid = grid
        self.settings = settings

    def digest(self) -> str:
        """A hash of what the weights are tied to: here the grid's buses and branches, but not its loads."""
        return network_digest(self.grid)

    def stored_module(self) -> Any:
        """Return the module that a model file holds, which is this one unless it only wraps another."""
        return self


class VoltageModel(Model):
    """A model that predicts every bus's complex voltage in each scenario.

    To predict phasors directly, subclass this, write `forward`, and train with
    `loss.objective=log_mismatch`. The paper's loss needs a `ScaledModel`. `grid` and the settings are as
    in `Model`.

    Attributes:
        physics: The grid's power-flow equations.
        needs_lse_pass: Whether predictions are so far off that refinement by chord steps (Newton steps
            with a fixed Jacobian) must open with one pass of the paper's linear refinement, LSE. A subclass
            may set this, or `rough`, which is the same flag.
        sees_outages: Whether the prediction depends on which branches are open.
        tied_to_grid: Whether the weights mean nothing on another grid, so that loading them there is refused.
        default_lr: The learning rate that `PowerFlowModule` takes if it is given none.
        is_prepared: Whether `PowerFlowModule` has called `prepare`, or weights were loaded. It is then not
            called again, so that fine-tuning keeps the scales that the weights were trained with.
    """

    rough: bool = True  # holds the value of `needs_lse_pass`, since users' classes set it by this name
    sees_outages: ClassVar[bool] = False
    tied_to_grid: ClassVar[bool] = True
    default_lr: ClassVar[float] = 1e-2
    is_prepared: bool = False
    # `predict` takes this many buses of all scenarios at once, which keeps the activations near the cache.
    buses_at_once: ClassVar[int] = 2**15
    least_batch_size: ClassVar[int] = 32

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "needs_lse_pass" in vars(cls):  # move the value to `rough`, and uncover the property again
            cls.rough = vars(cls)["needs_lse_pass"]
            delattr(cls, "needs_lse_pass")

    def __init__(self, grid: Grid, **settings: Any) -> None:
        super().__init__(grid, **settings)
        self.physics = Physics(network_of(grid))
        self.register_load_state_dict_post_hook(_mark_prepared)

    @property
    def needs_lse_pass(self) -> bool:
        """Whether refinement by chord steps must open with one LSE pass."""
        return self.rough

    @needs_lse_pass.setter
    def needs_lse_pass(self, value: bool) -> None:
        self.rough = value

    def prepare(self, train: Batch) -> None:
        """Fit whatever is not learned to `train`, the whole training set. Called once, before training."""

    def forward(self, batch: Batch) -> Tensor:
        """Predict the batch's voltages: (scenarios, buses) complex128 phasors in p.u."""
        raise NotImplementedError

    def predict(self, scenarios: Scenarios) -> Array:
        """Run `forward` on any number of scenarios, in evaluation mode and without gradients.

        Returns:
            (scenarios, buses) complex voltages in p.u., as a NumPy array.
        """
        network = network_of(self.grid)
        device = self.physics.is_pq.device
        batch_size = max(self.least_batch_size, self.buses_at_once // network.n_bus)
        voltage = np.empty((len(scenarios), network.n_bus), complex)

        was_training = self.training
        self.eval()
        try:
            with torch.no_grad():
                for first in range(0, len(scenarios), batch_size):
                    rows = slice(first, first + batch_size)
                    batch = Batch.of(network, scenarios[rows]).to(device)
                    voltage[rows] = self(batch).numpy(force=True)
        finally:
            self.train(was_training)
        return voltage


def _mark_prepared(model: VoltageModel, _incompatible_keys: object) -> None:
    model.is_prepared = True
