"""The LightningDataModule: batches are sliced whole from tensors in memory, never collated."""

from collections.abc import Iterator

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer

from gnn_lse.data.batch import Batch
from gnn_lse.data.dataset import Dataset
from gnn_lse.data.labels import Labelled
from gnn_lse.grid.grid import network_of


class PowerFlowData(LightningDataModule):
    def __init__(self, dataset: Dataset, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size, self.seed = batch_size, seed
        network = network_of(dataset.grid)
        self.train, self.val = (
            Batch.of(network, part.scenarios, part.voltage)
            if isinstance(part, Labelled)
            else Batch.of(network, part)
            for part in (dataset.train, dataset.val)
        )

    def train_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        return _Batches(self.train, self.batch_size, self.trainer, self.seed)

    def val_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        return _Batches(self.val, self.batch_size, self.trainer, None)


class _Batches:
    """One rank's share of a part. Seed and epoch alone fix the order, so a resumed run repeats it."""

    def __init__(self, whole: Batch, batch_size: int, trainer: Trainer, seed: int | None) -> None:
        self.whole, self.batch_size, self.trainer, self.seed = whole, batch_size, trainer, seed
        # Every rank takes the same number of steps, or the others would wait for ever.
        self.share = -(-whole.size // trainer.world_size)

    def __len__(self) -> int:
        return -(-self.share // self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        order = np.arange(self.whole.size)
        if self.seed is not None:
            np.random.default_rng([self.seed, self.trainer.current_epoch]).shuffle(order)
        mine = np.resize(order, (self.share, self.trainer.world_size))[:, self.trainer.global_rank]
        for rows in torch.tensor(mine).split(self.batch_size):
            yield self.whole.take(rows)
