"""The paper's dynamic loss weights, as a Lightning callback."""

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.trainer.states import TrainerFn
from torch import Tensor

from gnn_lse.tasks.power_flow.loss import EPSILON, TERMS, WEIGHTS, CompositeLoss, check_weight_update
from gnn_lse.training.module import TrainingModule


class EMALossWeights(Callback):
    """Moves the weight of each physics term of `CompositeLoss`, so that it keeps pace with the data term.

    After each validation of a fit, each weight takes one step of an exponential moving average:

        w <- beta w + (1 - beta) L_data / (L_physics + 1e-8)

    These are Eqs. (6) to (8) of M. Shamseldein, arXiv:2510.22020. The weights are a buffer of the loss, so
    they are in every checkpoint. They are logged as `weight/pq`, `weight/v` and `weight/slack`. With any
    other loss, the callback does nothing.

    Args:
        beta: The share of the old weight that is kept. 1 keeps the weights fixed.
        ratio: "scaled" takes the ratio of the terms after each is divided by its scale, as the loss does.
            "raw" takes it before, which is the paper's literal reading.
        max_weight: The most that a weight may reach, or None for no limit.

    Examples:
        >>> trainer = Trainer(max_epochs=50, callbacks=[EMALossWeights(beta=0.8)], logger=False)
    """

    def __init__(self, beta: float = 0.9, ratio: str = "scaled", max_weight: float | None = 1.0) -> None:
        check_weight_update(beta, ratio, max_weight)
        self.beta = beta
        self.ratio = ratio
        self.max_weight = max_weight

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Move the weights, and log them."""
        loss = getattr(pl_module, "loss", None)
        is_fitting = trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking
        if not is_fitting or not isinstance(loss, CompositeLoss):
            return
        if isinstance(pl_module, TrainingModule):
            pl_module.log_means("val")  # it has not done so yet if the loader has no length
        if self.beta < 1:
            # The logged terms are already averaged over the ranks, so every rank gets the same weights.
            terms = torch.stack([trainer.callback_metrics[f"val/{name}"] for name in TERMS])
            loss.weights.copy_(self._next_weights(loss, terms.to(loss.weights)))
        named = {f"weight/{name}": weight for name, weight in zip(WEIGHTS, loss.weights, strict=True)}
        pl_module.log_dict(named, sync_dist=True)

    def _next_weights(self, loss: CompositeLoss, terms: Tensor) -> Tensor:
        data, p, q, v, slack = terms / loss.scales if self.ratio == "scaled" else terms
        physics = torch.stack([p + q, v, slack])
        moved = self.beta * loss.weights + (1 - self.beta) * data / (physics + EPSILON)
        if self.max_weight is not None:
            moved = moved.clamp(max=self.max_weight)
        # A term that is switched off stays off. One with no buses, as V on a feeder, keeps its weight.
        return torch.where((loss.weights > 0) & (physics > 0), moved, loss.weights)
