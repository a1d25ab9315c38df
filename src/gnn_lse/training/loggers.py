"""Where Lightning sends losses, weights and the learning rate."""

from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only


def is_first_rank() -> bool:
    """Tell whether this process is rank 0. The launcher's environment says so before any Trainer exists."""
    return getattr(rank_zero_only, "rank", 0) == 0


def build_loggers(folder: Path, wandb_run: Any = None) -> list[Logger]:
    """Return a CSV logger in `folder`, which the report reads, and a W&B logger if `wandb_run` is open."""
    csv = CSVLogger(folder, name="csv")
    return [csv] if wandb_run is None else [csv, WandbLogger(experiment=wandb_run, save_dir=folder)]
