"""The callback that records a fit's best weights and its cost."""

import logging
import time
from math import ceil, inf
from typing import Any

from numba.core import event
from pytorch_lightning import Callback, LightningModule, Trainer

from gnn_lse.training.module import TrainingModule

RECORD_KEY = "Record"  # the name of the state in every released checkpoint
_COMPILER_LOCK = "numba:compiler_lock"  # held while a kernel is compiled or loaded
_PROGRESS_LINES = 10  # in a whole fit that has no progress bar
_log = logging.getLogger(__name__)


class FitRecord(Callback):
    """Keeps the best weights so far, and the epochs and time spent, inside the checkpoint.

    One file then holds all state, so no kill can leave a best and a last checkpoint that disagree. The time
    leaves out the compiling of kernels.

    Args:
        settings: The run's settings by dotted key. A run resumes from the checkpoint only if it has the same.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.state: dict[str, Any] = {
            "settings": settings,
            "best": None,
            "best_score": inf,
            "best_epoch": 0,
            "epochs": 0,
            "seconds": 0.0,
            "cpu_seconds": 0.0,
        }

    @property
    def state_key(self) -> str:
        return RECORD_KEY

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._started = time.perf_counter()
        self._cpu_started = time.process_time()
        self._compiling = event.TimingListener()
        event.register(_COMPILER_LOCK, self._compiling)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, TrainingModule)
        state = self.state
        epoch = trainer.current_epoch + 1
        state["epochs"] = epoch
        self._add_time()

        # Until the first validation, the newest weights are the best.
        monitor = pl_module.loss.monitor
        score = float(trainer.callback_metrics.get(monitor, inf))
        if score < state["best_score"] or state["best_score"] == inf:
            weights = pl_module.model.state_dict()
            state["best"] = {name: tensor.to("cpu", copy=True) for name, tensor in weights.items()}
            state["best_score"] = score
            state["best_epoch"] = epoch

        epochs = trainer.max_epochs or 0
        is_due = epoch % ceil(epochs / _PROGRESS_LINES) == 0
        if is_due and trainer.is_global_zero and trainer.progress_bar_callback is None:
            _log.info("Epoch %d/%d: %s %.4g, %.0f s", epoch, epochs, monitor, score, state["seconds"])

    def _add_time(self) -> None:
        event.unregister(_COMPILER_LOCK, self._compiling)
        seconds = time.perf_counter() - self._started
        cpu_seconds = time.process_time() - self._cpu_started
        compiling = self._compiling.duration if self._compiling.done else 0.0
        self.state["seconds"] += seconds - compiling
        # Compiling uses one thread at most.
        self.state["cpu_seconds"] += cpu_seconds - compiling * min(cpu_seconds / seconds, 1)
