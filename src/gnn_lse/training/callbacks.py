"""The paper's moving loss weights, and the record of a fit."""

import logging
import time
from typing import Any

import torch
from numba.core import event
from pytorch_lightning import Callback, LightningModule, Trainer

from gnn_lse.training.losses import EPSILON, TERMS, WEIGHTS, CompositeLoss
from gnn_lse.training.module import Learner

_log = logging.getLogger(__name__)
_COMPILING = "numba:compiler_lock"  # held while a kernel is compiled or loaded


class MovingWeights(Callback):
    """After each validation, w <- beta w + (1 - beta) L_data / (L_physics + epsilon).

    The weights are a buffer of the loss, so they are in every checkpoint. The validation terms that
    move them are already averaged across ranks.
    """

    def on_validation_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        loss = learner.loss
        assert isinstance(loss, CompositeLoss)
        if loss.settings.adaptive:
            terms = torch.stack([trainer.callback_metrics[f"val/{name}"] for name in TERMS])
            loss.weights.copy_(moved_weights(loss, terms.to(loss.weights)))
        named = {f"weight/{name}": weight for name, weight in zip(WEIGHTS, loss.weights, strict=True)}
        learner.log_dict(named, sync_dist=True)


def moved_weights(loss: CompositeLoss, terms: torch.Tensor) -> torch.Tensor:
    """The next weights, from validation terms in the order of `TERMS`."""
    settings = loss.settings
    weights = loss.weights
    data, p, q, v, slack = terms / loss.scales if settings.ratio == "scaled" else terms
    physics = torch.stack([p + q, v, slack])
    moved = settings.beta * weights + (1 - settings.beta) * data / (physics + EPSILON)
    if settings.max_weight is not None:
        moved = moved.clamp(max=settings.max_weight)
    # A term that is switched off stays off; one with no buses, as V on a feeder, keeps its weight.
    return torch.where((weights > 0) & (physics > 0), moved, weights)


class Record(Callback):
    """Keeps the best model so far, and the epochs and time spent, inside the checkpoint.

    One file then holds all state, so no kill can leave a best and a last checkpoint that disagree.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.state: dict[str, Any] = {
            "settings": settings,
            "best": None,
            "best_score": float("inf"),
            "best_epoch": 0,
            "epochs": 0,
            "seconds": 0.0,
            "cpu_seconds": 0.0,
        }

    def on_train_epoch_start(self, trainer: Trainer, learner: LightningModule) -> None:
        self._started = time.perf_counter(), time.process_time()
        self._compiling = event.TimingListener()
        event.register(_COMPILING, self._compiling)

    def on_train_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        assert isinstance(learner, Learner)
        state = self.state
        epoch = trainer.current_epoch + 1
        state["epochs"] = epoch
        event.unregister(_COMPILING, self._compiling)
        seconds = time.perf_counter() - self._started[0]
        cpu_seconds = time.process_time() - self._started[1]
        compiling = self._compiling.duration if self._compiling.done else 0.0
        state["seconds"] += seconds - compiling
        state["cpu_seconds"] += cpu_seconds - compiling * min(cpu_seconds / seconds, 1)  # on one thread
        # Until the first validation, the newest model is the best.
        score = float(trainer.callback_metrics.get(learner.loss.monitor, float("inf")))
        if score < state["best_score"] or state["best_score"] == float("inf"):
            best = {name: tensor.to("cpu", copy=True) for name, tensor in learner.model.state_dict().items()}
            state.update(best=best, best_score=score, best_epoch=epoch)

        epochs = trainer.max_epochs or 0
        if trainer.is_global_zero and trainer.progress_bar_callback is None and epoch % -(-epochs // 10) == 0:
            _log.info(
                "Epoch %d/%d: %s %.4g, %.0f s", epoch, epochs, learner.loss.monitor, score, state["seconds"]
            )

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict
