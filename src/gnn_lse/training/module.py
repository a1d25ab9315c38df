"""The LightningModule that trains every model."""

from dataclasses import dataclass
from functools import partial
from math import inf, isfinite

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor

from gnn_lse.data.batch import AnyBatch
from gnn_lse.errors import InputError, require
from gnn_lse.models.base import Model
from gnn_lse.training.losses import Objective


@dataclass
class OptimizerSettings:
    """The `optimizer.*` keys: AdamW under a one-cycle schedule, with early stopping."""

    lr: float
    weight_decay: float
    warmup: float
    patience: int | None

    def __post_init__(self) -> None:
        require(0 < self.lr < inf, "optimizer.lr", self.lr, "positive")
        require(0 <= self.weight_decay < inf, "optimizer.weight_decay", self.weight_decay, "0 or more")
        require(0 <= self.warmup < 1, "optimizer.warmup", self.warmup, "a share of the steps, in [0, 1)")
        patience = self.patience
        require(patience is None or patience >= 1, "optimizer.patience", patience, "at least 1, or null")


class Learner(LightningModule):
    def __init__(self, model: Model, loss: Objective, optimizer: OptimizerSettings, seed: int) -> None:
        super().__init__()
        self.model = model
        self.loss = loss
        self.optimizer_settings = optimizer
        self.seed = seed
        # DDP would send the grid's constants at every step, and older torch cannot send complex ones.
        saved = self.state_dict()
        self._ddp_params_and_buffers_to_ignore = [
            name for name, _ in self.named_buffers() if name not in saved
        ]
        # For each stage, its batches' sizes and terms so far: logging every step would cost a tenth of it.
        self._measured: dict[str, list[tuple[int, dict[str, float]]]] = {"train": [], "val": []}

    def on_train_epoch_start(self) -> None:
        # Dropout depends on nothing that a checkpoint lacks, so a resumed run equals an unbroken one.
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def training_step(self, batch: AnyBatch) -> Tensor:
        terms = self.loss.measure(self.model, batch)
        self.loss.calibrate(terms, partial(self.trainer.strategy.reduce, reduce_op="mean"))
        terms["total"] = self.loss.total(terms)
        self._record("train", terms, batch)
        return terms["total"]

    def validation_step(self, batch: AnyBatch, index: int) -> None:
        if not self.trainer.sanity_checking:
            terms = self.loss.measure(self.model, batch)
            self._record("val", terms | {"total": self.loss.total(terms)}, batch)
            if index + 1 == self.trainer.num_val_batches[0]:  # callbacks end the pass before this module does
                self._log_means("val")

    def on_train_epoch_end(self) -> None:
        self._log_means("train")
        self.log("lr", self.trainer.optimizers[0].param_groups[0]["lr"], sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings = self.optimizer_settings
        # Under mixed precision, Lightning does not clip the gradients of a fused optimiser.
        fused = self.trainer.precision == "32-true" and all(
            each.is_cpu and each.is_floating_point() and each.is_contiguous() for each in self.parameters()
        )
        optimizer = torch.optim.AdamW(
            self.parameters(), settings.lr, weight_decay=settings.weight_decay, fused=fused or None
        )
        steps = max(1, int(self.trainer.estimated_stepping_batches))
        # OneCycleLR divides by zero when the rise lasts exactly one step.
        warmup = 0.0 if settings.warmup * steps == 1 else settings.warmup
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, settings.lr, steps, pct_start=warmup)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _record(self, stage: str, terms: dict[str, Tensor], batch: AnyBatch) -> None:
        values = {f"{stage}/{name}": term.item() for name, term in terms.items()}
        if not isfinite(values[f"{stage}/total"]):
            faulty = ", ".join(f"{name}={value:.3g}" for name, value in values.items() if not isfinite(value))
            raise InputError(
                f"The loss is not finite in epoch {self.current_epoch + 1} ({faulty}). Any checkpoint of an "
                "earlier epoch is kept. Lower optimizer.lr, or set trainer.gradient_clip_val."
            )
        self._measured[stage].append((batch.size, values))

    def _log_means(self, stage: str) -> None:
        measured = self._measured[stage]
        self._measured[stage] = []
        if measured:
            sizes, terms = zip(*measured, strict=True)
            means = np.average([list(each.values()) for each in terms], axis=0, weights=sizes)
            named = dict(zip(terms[0], means.tolist(), strict=True))
            self.log_dict(named, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
