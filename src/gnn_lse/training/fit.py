"""One fit, from the start or from a checkpoint, ending with the best weights in the model."""

import logging
import signal
import warnings
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from pytorch_lightning import Callback, LightningDataModule
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch.multiprocessing.spawn import ProcessException

from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import require
from gnn_lse.models.base import Model
from gnn_lse.training.callbacks import Record
from gnn_lse.training.checkpoint import read_record
from gnn_lse.training.losses import Objective
from gnn_lse.training.module import Learner, OptimizerSettings
from gnn_lse.training.trainer import build_trainer, quieten, rank_failure

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """Everything but the model that decides a fit."""

    seed: int
    data: DataSettings
    loss: Any  # the task's own settings
    optimizer: OptimizerSettings
    trainer: dict[str, Any]  # keyword arguments of Lightning's Trainer
    identity: dict[str, Any]  # flat settings that a checkpoint must share to be resumed

    def check(self) -> None:
        """Refuse, before any work, what could not finish."""
        epochs = self.trainer.get("max_epochs")
        require(isinstance(epochs, int) and epochs >= 1, "trainer.max_epochs", epochs, "at least 1")
        precision = str(self.trainer.get("precision", 32))
        clip = self.trainer.get("gradient_clip_val")
        allowed = precision in ("32", "32-true") or precision.endswith("mixed")
        require(
            allowed, "trainer.precision", precision, "32-true or a mixed one: the physics stays in double"
        )
        require(
            not isinstance(clip, int | float) or clip >= 0, "trainer.gradient_clip_val", clip, "0 or more"
        )
        build_trainer(self.trainer, [], [])


class Lesson(NamedTuple):
    """What a task brings to a fit."""

    data: LightningDataModule
    objective: Objective
    callbacks: tuple[Callback, ...] = ()


def fit(
    model: Model, lesson: Lesson, plan: Plan, last: Path, resume: Path | None, loggers: list[Logger]
) -> dict[str, Any] | None:
    """Train, saving to `last` after every epoch. Returns figures about the fit; None on ranks above 0."""
    if resume is not None:
        before = read_record(resume)
        if before["stopped"] or before["epochs"] >= plan.trainer["max_epochs"]:
            return _adopt_best(model, before)
        _log.info("Resuming after epoch %d from %s", before["epochs"], resume)

    learner = Learner(model, lesson.objective, plan.optimizer, plan.seed)
    record = Record(plan.identity)
    # On Slurm, Lightning would resume from any hpc_ckpt in its root folder, by default the working one.
    trainer = build_trainer(
        {"default_root_dir": last.parent} | plan.trainer,
        [record, *lesson.callbacks, *_callbacks(learner, plan, last)],
        loggers,
    )
    with warnings.catch_warnings():
        quieten()
        try:
            trainer.fit(learner, datamodule=lesson.data, ckpt_path=resume)
        except SIGTERMException:  # which by itself would exit with 0
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into exit status 1
            raise stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop from None
        except ProcessException as error:
            if (cause := rank_failure(trainer, error)) is None:
                raise
            raise cause from None
    if not trainer.is_global_zero:
        return None
    # Spawned ranks hand back no callback state.
    return _adopt_best(model, record.state if record.state["epochs"] else read_record(last))


def _callbacks(learner: Learner, plan: Plan, last: Path) -> list[Callback]:
    callbacks: list[Callback] = []
    if plan.optimizer.patience is not None:
        stopping = EarlyStopping(
            learner.loss.monitor,
            patience=plan.optimizer.patience,
            strict=False,
            check_on_train_epoch_end=False,  # so that it counts validations
        )
        callbacks.append(stopping)
    # No monitor: with one, Lightning would save only when the score improves.
    saving = ModelCheckpoint(
        last.parent, last.stem, save_on_train_epoch_end=True, enable_version_counter=False
    )
    return [*callbacks, saving]


def _adopt_best(model: Model, record: dict[str, Any]) -> dict[str, Any]:
    model.load_state_dict(record["best"])
    return {
        "epochs": record["epochs"],
        "best_epoch": record["best_epoch"],
        "best_score": record["best_score"] if record["best_score"] < inf else None,
        "train_seconds": record["seconds"],
        "train_cpu_seconds": record["cpu_seconds"],
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
    }
