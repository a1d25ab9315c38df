"""Where Lightning sends losses, weights and the learning rate."""

from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only


def is_first_rank() -> bool:
    """Known from the launcher's environment, before any Trainer exists."""
    return getattr(rank_zero_only, "rank", 0) == 0


def loggers(folder: Path, wandb_run: Any = None) -> list[Logger]:
    """Always CSV, which the report reads; W&B too, given an open run."""
    csv = CSVLogger(folder, name="csv")
    return [csv] if wandb_run is None else [csv, WandbLogger(experiment=wandb_run, save_dir=folder)]
