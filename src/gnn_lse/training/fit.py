"""One fit of `train.py`, from the start or from a checkpoint. It ends with the best weights in the model."""

import logging
import signal
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from pytorch_lightning import Callback, LightningDataModule
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import nn
from torch.multiprocessing.spawn import ProcessException

from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import require
from gnn_lse.training.callbacks import FitRecord
from gnn_lse.training.checkpoint import read_record
from gnn_lse.training.module import TrainingModule
from gnn_lse.training.optimizers import OptimizerFactory, OptimizerSettings, SchedulerFactory
from gnn_lse.training.trainer import build_trainer, ignore_irrelevant_warnings, rank_failure

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class UserComponents:
    """What the user's `_target_` keys built. None stands for the default.

    Attributes:
        optimizer: From `+optimizer._target_`.
        scheduler: From `+scheduler._target_`.
        scheduler_interval: Whether that schedule advances with each "epoch" or each "step".
        callbacks: From `+callbacks.NAME._target_`.
        loss: From `+loss._target_`.
    """

    optimizer: OptimizerFactory | None = None
    scheduler: SchedulerFactory | None = None
    scheduler_interval: str = "epoch"
    callbacks: tuple[Callback, ...] = ()
    loss: Callable[..., Any] | None = None


@dataclass(frozen=True)
class FitSettings:
    """Everything but the model that decides a fit.

    Attributes:
        seed: The seed of the weights, the batch order and dropout.
        data: The `data.*` keys.
        loss: The `loss.*` keys, in the task's own dataclass.
        optimizer: The `optimizer.*` keys.
        trainer: The `trainer.*` keys, which are arguments of Lightning's `Trainer`.
        components: The user's own optimiser, schedule, callbacks and loss.
        identity: The settings, by dotted key, that a checkpoint must share to be resumed.
    """

    seed: int
    data: DataSettings
    loss: Any
    optimizer: OptimizerSettings
    trainer: dict[str, Any]
    components: UserComponents
    identity: dict[str, Any]

    def check(self) -> None:
        """Refuse, before any work, `trainer.*` keys with which the fit could not finish."""
        epochs = self.trainer.get("max_epochs")
        require(isinstance(epochs, int) and epochs >= 1, "trainer.max_epochs", epochs, "at least 1")
        precision = str(self.trainer.get("precision", 32))
        is_allowed = precision in ("32", "32-true") or precision.endswith("mixed")
        require(
            is_allowed, "trainer.precision", precision, "32-true or a mixed one: the physics stays in double"
        )
        clip = self.trainer.get("gradient_clip_val")
        require(
            not isinstance(clip, int | float) or clip >= 0, "trainer.gradient_clip_val", clip, "0 or more"
        )
        build_trainer(self.trainer, list(self.components.callbacks), [])

    def module_arguments(self) -> dict[str, Any]:
        """Return the arguments of a `TrainingModule` that follow its model and loss."""
        return {
            "optimizer": self.components.optimizer,
            "scheduler": self.components.scheduler,
            "scheduler_interval": self.components.scheduler_interval,
            "lr": self.optimizer.lr,
            "weight_decay": self.optimizer.weight_decay,
            "warmup": self.optimizer.warmup,
            "seed": self.seed,
        }


class LightningParts(NamedTuple):
    """The LightningModule, DataModule and callbacks that a task builds for a fit."""

    module: TrainingModule
    data: LightningDataModule
    callbacks: tuple[Callback, ...] = ()


def fit(
    parts: LightningParts, settings: FitSettings, last: Path, resume: Path | None, loggers: list[Logger]
) -> dict[str, Any] | None:
    """Train, and leave the weights of the best epoch in the module's model.

    Args:
        parts: What to train, and on what.
        settings: How to train.
        last: The checkpoint to write after every epoch.
        resume: A checkpoint to continue from, or None.
        loggers: Where the losses go.

    Returns:
        The fit's epochs, best score, time and number of parameters. Ranks above 0 return None.
    """
    model = parts.module.model
    if resume is not None:
        before = read_record(resume)
        if before["stopped"] or before["epochs"] >= settings.trainer["max_epochs"]:
            return _restore_best(model, before)
        _log.info("Resuming after epoch %d from %s", before["epochs"], resume)

    record = FitRecord(settings.identity)
    callbacks = [record, *parts.callbacks, *settings.components.callbacks]
    patience = settings.optimizer.patience
    if patience is not None and not any(isinstance(each, EarlyStopping) for each in callbacks):
        # Checking after validation, and not after each epoch, makes the patience count validations.
        monitor = parts.module.loss.monitor
        callbacks.append(
            EarlyStopping(monitor, patience=patience, strict=False, check_on_train_epoch_end=False)
        )
    callbacks.append(_LastCheckpoint(last, {each.state_key for each in callbacks}))
    # On Slurm, Lightning would resume from any hpc_ckpt in its root folder, by default the working one.
    trainer = build_trainer({"default_root_dir": last.parent} | settings.trainer, callbacks, loggers)

    with warnings.catch_warnings():
        ignore_irrelevant_warnings()
        try:
            trainer.fit(parts.module, datamodule=parts.data, ckpt_path=resume)
        except SIGTERMException:  # which by itself would exit with 0
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into exit status 1
            raise stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop from None
        except ProcessException as error:
            cause = rank_failure(trainer, error)
            if cause is None:
                raise
            raise cause from None
    if not trainer.is_global_zero:
        return None
    # Spawned ranks hand back no callback state.
    return _restore_best(model, record.state if record.state["epochs"] else read_record(last))


class _LastCheckpoint(ModelCheckpoint):
    """Overwrites `path` after every epoch. It has no monitor, or it would save only when that improves."""

    def __init__(self, path: Path, taken_keys: set[str]) -> None:
        self._taken_keys = taken_keys
        super().__init__(path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False)

    @property
    def state_key(self) -> str:
        # Released checkpoints have a plain `ModelCheckpoint`'s key. A user's own may need that one.
        own = super().state_key
        released = own.replace(type(self).__qualname__, ModelCheckpoint.__qualname__)
        return own if released in self._taken_keys else released

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load nothing: the state names the file that was written, which may be another run's."""


def _restore_best(model: nn.Module, record: dict[str, Any]) -> dict[str, Any]:
    model.load_state_dict(record["best"])
    return {
        "epochs": record["epochs"],
        "best_epoch": record["best_epoch"],
        "best_score": record["best_score"] if record["best_score"] < inf else None,
        "train_seconds": record["seconds"],
        "train_cpu_seconds": record["cpu_seconds"],
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
    }
