"""The base LightningModule, which trains any model on any `Objective`."""

from functools import partial
from math import isfinite
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from gnn_lse.errors import InputError, require
from gnn_lse.training.objective import Objective
from gnn_lse.training.optimizers import (
    OptimizerFactory,
    OptimizerSettings,
    SchedulerFactory,
    build_optimizer,
    one_cycle,
)


class TrainingModule(LightningModule):
    """Minimises `loss` over the weights of `model`, and logs each term's mean once an epoch.

    `PowerFlowModule` is the subclass for power flow, and it documents the arguments. The other tasks use
    this class as it is.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Objective,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        *,
        lr: float = 1e-2,
        weight_decay: float = 0.01,
        warmup: float = 0.3,
        scheduler_interval: str = "epoch",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        is_known = scheduler_interval in ("epoch", "step")
        require(is_known, "scheduler.interval", scheduler_interval, "epoch or step")
        self.model: Any = model
        self.loss = loss
        self.optimizer_factory = optimizer
        self.scheduler_factory = scheduler
        self.optimizer_settings = OptimizerSettings(lr, weight_decay, warmup, patience=None)
        self.scheduler_interval = scheduler_interval
        self.seed = torch.initial_seed() if seed is None else seed

        # DDP would send the grid's constants at every step, and older torch cannot send complex ones.
        saved = self.state_dict()
        self._ddp_params_and_buffers_to_ignore = [
            name for name, _ in self.named_buffers() if name not in saved
        ]
        # Each stage's batch sizes and terms in this epoch. Logging every step would cost a tenth of the step.
        self._measured: dict[str, list[tuple[int, dict[str, float]]]] = {"train": [], "val": []}

    def forward(self, batch: Any) -> Any:
        """Run the model on `batch`."""
        return self.model(batch)

    def on_train_epoch_start(self) -> None:
        """Seed dropout from the epoch's number, so that a resumed run equals an unbroken one."""
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def training_step(self, batch: Any) -> Tensor:
        """Return the total loss on `batch`."""
        terms = self.loss.measure(self.model, batch)
        self.loss.calibrate(terms, partial(self.trainer.strategy.reduce, reduce_op="mean"))
        total = self.loss.total(terms)
        self._record("train", terms | {"total": total}, batch)
        return total

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """Measure the loss on `batch`, and log the means after the last batch."""
        if self.trainer.sanity_checking:
            return
        terms = self.loss.measure(self.model, batch)
        self._record("val", terms | {"total": self.loss.total(terms)}, batch)
        # Callbacks read the means in their `on_validation_epoch_end`, which runs before this module's.
        if batch_idx + 1 == self.trainer.num_val_batches[0]:
            self.log_means("val")

    def on_validation_epoch_end(self) -> None:
        """Log the means of a loader whose length was not known."""
        self.log_means("val")

    def on_train_epoch_end(self) -> None:
        """Log the epoch's means and the learning rate."""
        self.log_means("train")
        self.log("lr", self.trainer.optimizers[0].param_groups[0]["lr"], sync_dist=True)

    def configure_optimizers(self) -> Any:
        """Build the optimiser and its schedule: AdamW and one cycle, unless others were given."""
        # Under mixed precision, Lightning does not clip the gradients of a fused optimiser.
        may_fuse = self.trainer.precision == "32-true"
        settings = self.optimizer_settings
        optimizer = build_optimizer(self.optimizer_factory, self.parameters(), settings, may_fuse)

        if self.scheduler_factory is None:
            steps = self.trainer.estimated_stepping_batches
            if steps < 0 or not isfinite(steps):
                raise InputError(
                    "The one-cycle schedule needs an end: set the Trainer's max_epochs or max_steps."
                )
            scheduler = one_cycle(optimizer, max(1, int(steps)), settings.warmup)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

        scheduler = self.scheduler_factory(optimizer)
        schedule: dict[str, Any] = {"scheduler": scheduler, "interval": self.scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule |= {"monitor": self.loss.monitor, "strict": False}  # not every epoch need validate
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _record(self, stage: str, terms: dict[str, Tensor], batch: Any) -> None:
        values = {f"{stage}/{name}": term.item() for name, term in terms.items()}
        if not isfinite(values[f"{stage}/total"]):
            faulty = ", ".join(f"{name}={value:.3g}" for name, value in values.items() if not isfinite(value))
            raise InputError(
                f"The loss is not finite in epoch {self.current_epoch + 1} ({faulty}). Any checkpoint of an "
                "earlier epoch is kept. Lower optimizer.lr, or set trainer.gradient_clip_val."
            )
        self._measured[stage].append((scenario_count(batch), values))

    def log_means(self, stage: str) -> None:
        """Log the means of the terms that "train" or "val" has measured since this was last called."""
        measured = self._measured[stage]
        self._measured[stage] = []
        if measured:
            sizes, terms = zip(*measured, strict=True)
            means = np.average([list(each.values()) for each in terms], axis=0, weights=sizes)
            named = dict(zip(terms[0], means.tolist(), strict=True))
            self.log_dict(named, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)


def scenario_count(batch: Any) -> int:
    """Return the number of scenarios in one of our batches, or in a batch of PyTorch Geometric."""
    return int(batch.num_graphs if hasattr(batch, "num_graphs") else batch.size)
