"""Lightning's Trainer from the `trainer.*` keys, on devices and processes that can run our jobs."""

import inspect
import logging
import signal
import sys
import warnings
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from gnn_lse.errors import InputError, require
from gnn_lse.training.checkpoint import SafeCheckpointIO

_QUIET = {"enable_model_summary": False, "num_sanity_val_steps": 0}
TRAINER_DEFAULTS = {key: each.default for key, each in inspect.signature(Trainer).parameters.items()} | _QUIET
# The job sets these arguments itself. Each has what to use in its place.
_RESERVED = {
    "callbacks": "Add a callback with +callbacks.NAME._target_=CLASS.",
    "logger": "Choose logger=csv or logger=wandb.",
    "plugins": "Use trainer.precision or trainer.strategy, or put PowerFlowModule in a Trainer of your own.",
    "enable_checkpointing": "A job always keeps checkpoints/last.ckpt, from which it resumes.",
    "use_distributed_sampler": "The DataModule gives each rank its share of the scenarios.",
}
# These strategies would start each rank by replaying the command line, the whole sweep included.
_SPAWNED = {"auto": "ddp_spawn"} | {
    f"ddp{variant}": f"ddp_spawn{variant}"
    for variant in ("", "_find_unused_parameters_true", "_find_unused_parameters_false")
}
_MULTIPROCESSING = ("ddp_spawn", "ddp_fork", "ddp_notebook")


# Lightning's advice that does not apply here.
_IRRELEVANT = "Checkpoint directory|The number of training batches|The dirpath has changed|.*LeafSpec"


def ignore_irrelevant_warnings() -> None:
    """Silence Lightning's advice that does not apply to these jobs."""
    warnings.filterwarnings("ignore", _IRRELEVANT)


class _SpawnedRank(Callback):
    """Spawned processes inherit no settings of logging or warnings."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
        ignore_irrelevant_warnings()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's handler calls the other ranks, and fails with a traceback once one of them is dead.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def build_trainer(options: dict[str, Any], callbacks: list[Callback], loggers: list[Logger]) -> Trainer:
    """Build a `Trainer` with the `trainer.*` keys in `options`, and with `callbacks` and `loggers`."""
    for key, advice in _RESERVED.items():
        if key in options:
            raise InputError(f"trainer.{key} cannot be set. {advice}")
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    options = _QUIET | options | {"accelerator": _accelerator(options.get("accelerator", "auto"))}
    if options.get("enable_progress_bar") is None:
        has_own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        options["enable_progress_bar"] = has_own_bar or sys.stdout.isatty()
    # Lightning's own requeueing would save mid-epoch; a repeated job resumes from its folder instead.
    slurm = [SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else []

    def build(strategy: str, *more: Callback) -> Trainer:
        options["strategy"] = strategy
        try:
            return Trainer(
                **options,
                callbacks=[*callbacks, *more],
                logger=loggers or False,
                plugins=[SafeCheckpointIO(), *slurm],
                enable_checkpointing=True,
                use_distributed_sampler=False,
            )
        except (MisconfigurationException, ImportError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"The trainer.* settings cannot be used: {error}") from None

    strategy = options.get("strategy", "auto")
    trainer = build(strategy)
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    if not cluster or cluster.creates_processes_externally:
        return trainer
    known = strategy in _SPAWNED or strategy.startswith(_MULTIPROCESSING)
    require(known, "trainer.strategy", strategy, "a ddp one, unless Slurm or torchrun starts the ranks")
    return build(_SPAWNED.get(strategy, strategy), _SpawnedRank())


def _accelerator(name: str) -> str:
    apple = name == "mps" or (name in ("auto", "gpu") and MPSAccelerator.is_available())
    require(
        not apple or name == "auto", "trainer.accelerator", name, "cpu on a Mac: the physics needs float64"
    )
    return "cpu" if apple else name


def rank_failure(trainer: Trainer, error: Exception) -> Exception | None:
    """Return why a spawned rank of `trainer` raised `error`, or None if only its traceback can say."""
    _, is_ours, message = str(error).rpartition(f"{InputError.__module__}.{InputError.__name__}: ")
    if is_ours:
        return InputError(message.strip())
    codes = [process.exitcode or 0 for process in getattr(trainer.strategy.launcher, "procs", [])]
    # The others are then sent SIGTERM, or abort on losing their connection.
    first = getattr(error, "error_index", 0)
    for rank, code in sorted(enumerate(codes), key=lambda each: each[0] != first):
        if code < 0 and (rank == first or -code not in (signal.SIGTERM, signal.SIGABRT)):
            return ChildProcessError(
                f"Rank {rank} was killed by {signal.Signals(-code).name}, perhaps for lack of memory. A "
                "repeat in the same folder resumes after the last whole epoch."
            )
    return None
