"""Training with PyTorch Lightning.

The paper's three classes work in any `Trainer`, and `train.py` uses the same ones:

- `PowerFlowModule` is the LightningModule, and `CompositeLoss` is its default loss;
- `PowerFlowDataModule` draws scenarios and solves them, and `ManyGridDataModule` draws them on many grids;
- `EMALossWeights` is the callback that moves the weights of the physics terms.

They are defined in `gnn_lse.tasks.power_flow`. This package holds what all tasks share. Start with `module`,
the base LightningModule, and `objective`, the base of every loss. `fit` is what `train.py` adds around
`Trainer.fit`: checkpoints, resuming and early stopping.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gnn_lse.tasks.power_flow.callbacks import EMALossWeights
    from gnn_lse.tasks.power_flow.data import PowerFlowDataModule
    from gnn_lse.tasks.power_flow.loss import CompositeLoss, MismatchLoss
    from gnn_lse.tasks.power_flow.many_grids.data import ManyGridDataModule
    from gnn_lse.tasks.power_flow.module import PowerFlowModule

__all__ = [
    "CompositeLoss",
    "EMALossWeights",
    "ManyGridDataModule",
    "MismatchLoss",
    "PowerFlowDataModule",
    "PowerFlowModule",
]

# Each name is imported on first use, because its module builds on this package.
_MODULE_OF = {
    "CompositeLoss": "loss",
    "EMALossWeights": "callbacks",
    "ManyGridDataModule": "many_grids.data",
    "MismatchLoss": "loss",
    "PowerFlowDataModule": "data",
    "PowerFlowModule": "module",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'gnn_lse.training' has no attribute {name!r}")
    return getattr(import_module(f"gnn_lse.tasks.power_flow.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
