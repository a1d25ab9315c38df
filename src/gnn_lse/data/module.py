"""The base of every task's LightningDataModule.

Scenarios on one grid all have the same shape. So a batch is sliced whole from tensors in memory, and needs
neither collating nor worker processes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer

from gnn_lse.data.batch import TensorRows
from gnn_lse.data.settings import DataSettings


class ScenarioDataModule(LightningDataModule):
    """A DataModule whose batches depend only on a seed and the epoch, so that a resumed run repeats them.

    A subclass writes `train_dataloader` and `val_dataloader`, usually with `batches`.

    Args:
        settings: The `data.*` keys.
        run_seed: The seed of the batch order, and of any scenarios that are drawn anew in each epoch. None
            takes torch's current seed, which `pytorch_lightning.seed_everything` sets.
    """

    def __init__(self, settings: DataSettings, run_seed: int | None = None) -> None:
        super().__init__()
        self.settings = settings
        self.run_seed = torch.initial_seed() if run_seed is None else run_seed

    def batches(self, rows_of_epoch: Callable[[int], Any], size: int, shuffle: bool = False) -> "BatchLoader":
        """Return a loader of batches of `data.batch_size`.

        Args:
            rows_of_epoch: Returns the scenarios of an epoch, as `TensorRows`, from the epoch's number.
            size: The scenarios in an epoch. If there are fewer, some are used more than once.
            shuffle: Whether each epoch has its own order.
        """
        seed = self.run_seed if shuffle else None
        return BatchLoader(rows_of_epoch, size, self.settings.batch_size, seed, self.trainer)


class BatchLoader:
    """An iterable over one rank's batches, which takes the place of a `DataLoader`.

    Args:
        rows_of_epoch: Returns the scenarios of an epoch from the epoch's number.
        size: The scenarios in an epoch, over all ranks.
        batch_size: The scenarios in one rank's batch.
        shuffle_seed: The seed of the order. None keeps the scenarios' own order.
        trainer: Tells the epoch and the rank. Without one, each pass is the next epoch of a single rank.
    """

    def __init__(
        self,
        rows_of_epoch: Callable[[int], TensorRows],
        size: int,
        batch_size: int,
        shuffle_seed: int | None,
        trainer: Trainer | None,
    ) -> None:
        self.batch_size = batch_size
        self._rows_of_epoch = rows_of_epoch
        self._shuffle_seed = shuffle_seed
        self._trainer = trainer
        self._passes = 0
        self._ranks = 1 if trainer is None else trainer.world_size
        self._rank = 0 if trainer is None else trainer.global_rank
        # This is rounded up: every rank must take the same number of steps, or the others wait for ever.
        self._size_per_rank = -(-size // self._ranks)

    def __len__(self) -> int:
        return -(-self._size_per_rank // self.batch_size)

    def __iter__(self) -> Iterator[Any]:
        epoch = self._passes if self._trainer is None else self._trainer.current_epoch
        self._passes += 1
        rows = self._rows_of_epoch(epoch)
        order = np.arange(rows.size)
        if self._shuffle_seed is not None:
            np.random.default_rng([self._shuffle_seed, epoch]).shuffle(order)
        dealt = np.resize(order, (self._size_per_rank, self._ranks))
        for positions in torch.tensor(dealt[:, self._rank]).split(self.batch_size):
            yield rows.take(positions)
