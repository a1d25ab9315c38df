"""One fit, from the start or from a checkpoint, ending with the best weights in the model."""

import inspect
import logging
import signal
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Callback, LightningDataModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from gnn_lse.data.dataset import DataSettings
from gnn_lse.errors import InputError, require
from gnn_lse.models.base import Model
from gnn_lse.training.callbacks import Record
from gnn_lse.training.checkpoint import SafeCheckpointIO, read_record
from gnn_lse.training.losses import Objective
from gnn_lse.training.module import Learner, OptimizerSettings

_QUIET = {"enable_model_summary": False, "num_sanity_val_steps": 0}
TRAINER_DEFAULTS = {key: each.default for key, each in inspect.signature(Trainer).parameters.items()} | _QUIET
_log = logging.getLogger(__name__)
# Lightning's advice that does not apply here.
_NOISE = "Checkpoint directory|The number of training batches|The dirpath has changed|.*LeafSpec"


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
        precision, clip = str(self.trainer.get("precision", 32)), self.trainer.get("gradient_clip_val")
        allowed = precision in ("32", "32-true") or precision.endswith("mixed")
        require(
            allowed, "trainer.precision", precision, "32-true or a mixed one: the physics stays in double"
        )
        require(
            not isinstance(clip, int | float) or clip >= 0, "trainer.gradient_clip_val", clip, "0 or more"
        )
        _trainer(self.trainer, [], [])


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
    trainer = _trainer(
        {"default_root_dir": last.parent} | plan.trainer,
        [record, *lesson.callbacks, *_callbacks(learner, plan, last)],
        loggers,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOISE)
        try:
            trainer.fit(learner, datamodule=lesson.data, ckpt_path=resume)
        except SIGTERMException:  # which by itself would exit with 0
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into exit status 1
            raise stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop from None
        except torch.multiprocessing.ProcessRaisedException as error:
            _, ours, message = str(error).rpartition(f"{InputError.__module__}.{InputError.__name__}: ")
            if ours:
                raise InputError(message.strip()) from None
            raise
    if not trainer.is_global_zero:
        return None
    # Spawned ranks hand back no callback state.
    return _adopt_best(model, record.state if trainer.world_size == 1 else read_record(last))


def _callbacks(learner: Learner, plan: Plan, last: Path) -> list[Callback]:
    callbacks: list[Callback] = []
    if plan.optimizer.patience is not None:
        stopping = EarlyStopping(
            learner.loss.monitor,
            patience=plan.optimizer.patience,
            strict=False,
            check_on_train_epoch_end=True,
        )
        callbacks.append(stopping)
    # No monitor: with one, Lightning would save only when the score improves.
    saving = ModelCheckpoint(
        last.parent, last.stem, save_on_train_epoch_end=True, enable_version_counter=False
    )
    return [*callbacks, saving]


def _trainer(options: dict[str, Any], callbacks: list[Callback], loggers: list[Logger]) -> Trainer:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    options = _QUIET | options
    if options.get("enable_progress_bar") is None:
        options["enable_progress_bar"] = sys.stdout.isatty()
    # Lightning's own requeueing would save mid-epoch; a repeated job resumes from its folder instead.
    slurm = [SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else []

    def build(**changes: Any) -> Trainer:
        return Trainer(
            **options | changes,
            callbacks=list(callbacks),
            logger=loggers or False,
            plugins=[SafeCheckpointIO(), *slurm],
            enable_checkpointing=True,
            use_distributed_sampler=False,
        )

    try:
        trainer = build()
        cluster = getattr(trainer.strategy, "cluster_environment", None)
        if (
            cluster
            and not cluster.creates_processes_externally
            and options.get("strategy") in ("auto", "ddp")
        ):
            # Plain ddp would start each rank by replaying the command line, the whole sweep included.
            trainer = build(strategy="ddp_spawn")
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer.* settings cannot be used: {error}") from None
    return trainer


def _adopt_best(model: Model, record: dict[str, Any]) -> dict[str, Any]:
    model.load_state_dict(record["best"])
    return {
        "epochs": record["epochs"],
        "best_epoch": record["best_epoch"],
        "train_seconds": record["seconds"],
        "train_cpu_seconds": record["cpu_seconds"],
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
    }
