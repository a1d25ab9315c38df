"""Training with PyTorch Lightning.

The paper's three classes work in any `Trainer`, and `train.py` uses the same ones:

- `PowerFlowModule` is the LightningModule, and `CompositeLoss` is its default loss;
- `PowerFlowDataModule` draws scenarios and solves them, and `ManyGridDataModule` draws them on many grids;
- `EMALossWeights` is the callback that moves the weights of the physics terms.

They are defined in `gnn_lse.tasks.power_flow`. This package holds what all tasks share. Start with `module`,
the base LightningModule, and `objective`, the base of every loss. `fit` is what `train.py` adds around
`Trainer.fit`: checkpoints, resuming and early stopping.
"""

from typing import TYPE_CHECKING

from gnn_lse.exports import import_on_first_use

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
    "CompositeLoss": "tasks.power_flow.loss",
    "EMALossWeights": "tasks.power_flow.callbacks",
    "ManyGridDataModule": "tasks.power_flow.many_grids.data",
    "MismatchLoss": "tasks.power_flow.loss",
    "PowerFlowDataModule": "tasks.power_flow.data",
    "PowerFlowModule": "tasks.power_flow.module",
}


__getattr__ = import_on_first_use(__name__, _MODULE_OF)


def __dir__() -> list[str]:
    return list(__all__)
