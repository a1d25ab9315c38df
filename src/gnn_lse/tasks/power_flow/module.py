"""The paper's LightningModule."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gnn_lse.errors import InputError
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.grid.grid import network_digest
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.description import describe_model, rebuild_model
from gnn_lse.models.scaled import ScaledModel
from gnn_lse.tasks.power_flow.data import PowerFlowDataModule
from gnn_lse.tasks.power_flow.loss import CompositeLoss, MismatchLoss, UserLoss
from gnn_lse.tasks.power_flow.many_grids.data import ManyGridDataModule
from gnn_lse.tasks.power_flow.prediction import PowerFlowModel, Predictor, require_any_grid
from gnn_lse.training.checkpoint import FORMAT, FORMAT_KEY, read_checkpoint
from gnn_lse.training.module import TrainingModule, scenario_count
from gnn_lse.training.objective import Objective
from gnn_lse.training.optimizers import OptimizerFactory, SchedulerFactory

_MODEL_KEY = "gnn_lse_model"
_LOSS_KEY = "gnn_lse_loss"


class PowerFlowModule(TrainingModule):
    """Trains a model to predict the voltages of a power flow. The defaults are those of `train.py`.

    `fit` logs each term of the loss as `train/NAME` and `val/NAME`. `test` logs `test/vm_mae` in p.u.,
    `test/va_mae_deg`, and `test/power_balance`, the mean of sqrt(dP^2 + dQ^2) over the buses in p.u.
    `predict` returns each batch's complex voltages in p.u.

    Before its first fit, a model that standardises its inputs is prepared on the DataModule's training part.

    Args:
        model: A model for one grid, such as `EdgeGNN(grid)`, or one for any grid, such as `GlobalGNN()`.
        loss: An `Objective`, a function of `(model, batch)` that returns a scalar or a dict of them, or a
            loss of `torch.nn`. None means the paper's `CompositeLoss` for a `ScaledModel`, and otherwise
            `MismatchLoss`.
        optimizer: A class or function that takes the parameters, such as `partial(SGD, momentum=0.9)`. It
            also gets `lr` and `weight_decay` if it takes them. None means AdamW.
        scheduler: A function that takes the optimiser, such as `partial(StepLR, step_size=10)`. None means
            one cycle over the whole fit.
        lr: The learning rate, which is the peak of the one cycle. None takes the model's `default_lr`.
        weight_decay: The optimiser's weight decay.
        warmup: The share of the steps that come before the peak of the one cycle.
        scheduler_interval: Whether `scheduler` advances with each "epoch" or each "step".
        seed: The seed of dropout. None takes torch's current seed.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from gnn_lse import load_case
        >>> from gnn_lse.models import EdgeGNN
        >>> from gnn_lse.training import EMALossWeights
        >>> grid = load_case("ieee33")
        >>> module = PowerFlowModule(EdgeGNN(grid))
        >>> data = PowerFlowDataModule(grid, samples=4000)
        >>> trainer = Trainer(max_epochs=50, callbacks=[EMALossWeights()])
        >>> trainer.fit(module, data)  # doctest: +SKIP
    """

    def __init__(
        self,
        model: PowerFlowModel,
        loss: Objective | Callable[..., Any] | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        *,
        lr: float | None = None,
        weight_decay: float = 0.01,
        warmup: float = 0.3,
        scheduler_interval: str = "epoch",
        seed: int | None = None,
    ) -> None:
        if not isinstance(model, VoltageModel | AnyGridModel):
            raise InputError(
                f"PowerFlowModule needs a VoltageModel or an AnyGridModel, not a {type(model).__name__}."
            )
        if loss is None:
            loss = CompositeLoss() if isinstance(model, ScaledModel) else MismatchLoss()
        elif not isinstance(loss, Objective):
            loss = UserLoss(loss)
        super().__init__(
            model,
            loss,
            optimizer,
            scheduler,
            lr=model.default_lr if lr is None else lr,
            weight_decay=weight_decay,
            warmup=warmup,
            scheduler_interval=scheduler_interval,
            seed=seed,
        )
        # Only plain values are saved, so that loading a checkpoint never unpickles an object.
        settings = self.optimizer_settings
        plain = {key: float(getattr(settings, key)) for key in ("lr", "weight_decay", "warmup")}
        self.save_hyperparameters(
            plain | {"scheduler_interval": scheduler_interval, "seed": self.seed}, logger=False
        )
        self._predictor = Predictor()

    def forward(self, batch: Any) -> Tensor:
        """Predict complex voltages in p.u.: (scenarios, buses) for a `Batch`, and (nodes,) for graphs."""
        return self._predictor.voltage(self.model, batch)

    def setup(self, stage: str) -> None:
        """Check that the data is of the model's grid, and before a fit prepare the model."""
        data = getattr(self.trainer, "datamodule", None)
        model = self.model
        if not isinstance(model, VoltageModel):
            return
        if isinstance(data, ManyGridDataModule):
            require_any_grid(type(model), type(model).__name__)
        elif isinstance(data, PowerFlowDataModule):
            if network_digest(data.grid) != network_digest(model.grid):
                raise InputError(
                    f"The model was built for {model.grid.name}, but the data is of another grid, "
                    f"{data.grid.name}."
                )
            if stage == "fit":
                self.prepare_model(data)
        elif stage == "fit" and isinstance(model, ScaledModel) and not model.is_prepared:
            warnings.warn(
                "The model's inputs are not standardised: call model.prepare(batch) first.", stacklevel=2
            )

    def prepare_model(self, data: PowerFlowDataModule) -> None:
        """Fit the model's constants to the training part of `data`, unless it has them or was loaded."""
        if isinstance(self.model, VoltageModel) and not self.model.is_prepared:
            self.model.prepare(data.training_batch())
            self.model.is_prepared = True

    def test_step(self, batch: Any, batch_idx: int) -> None:
        """Log the errors of the raw prediction on `batch`. Without labels, that is only its power balance."""
        errors = self._predictor.errors(self.model, batch)
        named = {f"test/{name}": values.mean() for name, values in errors.items()}
        self.log_dict(named, batch_size=scenario_count(batch), sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Return the voltages of `batch`, as `forward` does."""
        return self(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what `load_from_checkpoint` needs to build the model and the loss again."""
        checkpoint[FORMAT_KEY] = FORMAT
        checkpoint[_MODEL_KEY] = describe_model(self.model)
        checkpoint[_LOSS_KEY] = _describe_loss(self.loss)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        strict: bool | None = None,
        **arguments: Any,
    ) -> "PowerFlowModule":
        """Build the module from a checkpoint of any `Trainer`, or of `train.py`.

        The file is read as tensors and plain values, and nothing that it names is imported. So import the
        module of a model of your own first. To train on, pass your own loss, optimiser and schedule again.

        Args:
            checkpoint_path: The checkpoint. One of release 0.3 or earlier needs the argument `model`.
            map_location: The device for the module. None means the CPU.
            strict: False loads the weights that match and ignores the rest.
            **arguments: Arguments of the constructor, in place of the saved ones.
        """
        path = Path(checkpoint_path)
        checkpoint = read_checkpoint(path)
        arguments.pop("weights_only", None)  # Lightning's argument; nothing but weights is ever loaded
        state = checkpoint["state_dict"]
        if "model" not in arguments:
            if _MODEL_KEY not in checkpoint:
                raise InputError(
                    f"{path} does not describe a power-flow model. Pass one, as in model=EdgeGNN(grid)."
                )
            arguments["model"] = rebuild_model(checkpoint[_MODEL_KEY], path)
        if "loss" not in arguments:
            arguments["loss"] = _rebuild_loss(checkpoint.get(_LOSS_KEY, {}), path)

        module = cls(**checkpoint.get("hyper_parameters", {}) | arguments)
        # Another loss than the saved one keeps its own state.
        own = module.loss.state_dict(prefix="loss.")
        state = own | {
            name: value for name, value in state.items() if name in own or name.startswith("model.")
        }
        try:
            module.load_state_dict(state, strict=strict is not False)
        except RuntimeError as error:
            raise InputError(f"{path}: its weights do not fit the model. {error}") from None
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module


def _describe_loss(loss: Objective) -> dict[str, Any]:
    if type(loss) is CompositeLoss:
        arguments = {name: getattr(loss, name) for name in ("penalty", "huber_delta", "residual_scale")}
        return {"name": "composite", "arguments": arguments}
    return {"name": "log_mismatch" if type(loss) is MismatchLoss else "user"}


def _rebuild_loss(description: dict[str, Any], path: Path) -> Objective | None:
    """None stands for the model's default loss."""
    name = description.get("name")
    if name == "composite":
        return CompositeLoss(**description["arguments"])
    if name == "user":
        warnings.warn(
            f"{path} was trained with a loss of your own. To train on, pass it as loss=.", stacklevel=3
        )
    return MismatchLoss() if name == "log_mismatch" else None
