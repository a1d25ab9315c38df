"""The LightningDataModules: batches are sliced whole from tensors in memory, never collated."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer

from gnn_lse.data.batch import AnyBatch, Batch, Examples, Loads
from gnn_lse.data.labels import Labelled
from gnn_lse.data.sampler import Sampler
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.opf.warm_start.space import Space
from gnn_lse.tasks.dispatch.data import DispatchDataSettings
from gnn_lse.tasks.opf.data import TRAINING, VALIDATION, Labeller, OPFSampler
from gnn_lse.tasks.power_flow.dataset import Dataset

# On a grid of up to this many buses, each epoch has new labels and passes over them this often. On a larger
# one, labels and steps are dear: a draw serves for several epochs, which pass over it once.
_SMALL_GRID = 250
_PASSES = 3
_MOST_FEATURES = 2**28  # in memory at once


class PowerFlowData(LightningDataModule):
    def __init__(self, dataset: Dataset, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.seed = seed
        network = network_of(dataset.grid)
        self.train, self.val = (
            Batch.of(network, part.scenarios, part.voltage)
            if isinstance(part, Labelled)
            else Batch.of(network, part)
            for part in (dataset.train, dataset.val)
        )

    def train_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        return _Batches(lambda _: self.train, self.train.size, self.batch_size, self.trainer, self.seed)

    def val_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        return _Batches(lambda _: self.val, self.val.size, self.batch_size, self.trainer, None)


class DispatchData(LightningDataModule):
    """Nothing is labelled, so every epoch draws new scenarios."""

    def __init__(self, grid: Grid, settings: DispatchDataSettings, seed: int) -> None:
        super().__init__()
        self.sampler = Sampler(grid, settings)
        self.settings = settings
        self.seed = seed

    def train_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        settings = self.settings
        count = self.settings.counts[0]

        def fresh(epoch: int) -> Loads:
            return Loads.of(
                self.sampler.draw(count, [settings.seed, 0, self.seed, epoch], settings.outage_shares)
            )

        return _Batches(fresh, count, settings.batch_size, self.trainer, None)

    def val_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        settings = self.settings
        val = Loads.of(self.sampler.draw(settings.counts[1], [settings.seed, 1], settings.outage_shares))
        return _Batches(lambda _: val, val.size, settings.batch_size, self.trainer, None)


class OPFData(LightningDataModule):
    """Labels are cheap, so new scenarios are drawn all through training."""

    def __init__(self, space: Space, sampler: OPFSampler, seed: int) -> None:
        super().__init__()
        self.sampler = sampler
        self.seed = seed
        self.labeller = Labeller(space, sampler)
        self._epochs_a_draw = -(-space.problem.network.n_bus // _SMALL_GRID)
        self._count = min(sampler.settings.counts[0], _MOST_FEATURES // space.n_feature)
        self._drawn: dict[int, Examples] = {}

    def _examples(self, part: int, count: int, *stream: int) -> Examples:
        return Examples._make(
            map(torch.from_numpy, self.labeller.examples(self.sampler.part(part, count, stream)))
        )

    def _fresh(self, epoch: int) -> Examples:
        if (draw := epoch // self._epochs_a_draw) not in self._drawn:
            self._drawn.clear()
            self._drawn[draw] = self._examples(TRAINING, self._count, self.seed, draw)
        return self._drawn[draw]

    def train_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        settings = self.sampler.settings
        passes = _PASSES if self._epochs_a_draw == 1 else 1
        return _Batches(
            self._fresh,
            passes * settings.counts[0],
            settings.batch_size,
            self.trainer,
            self.seed,
        )

    def val_dataloader(self) -> "_Batches":
        assert self.trainer is not None
        settings = self.sampler.settings
        val = self._examples(VALIDATION, settings.counts[1])
        return _Batches(lambda _: val, val.size, settings.batch_size, self.trainer, None)


class _Batches:
    """One rank's share of a part. Seed and epoch alone fix its batches, so a resumed run repeats them."""

    def __init__(
        self,
        part: Callable[[int], AnyBatch],
        size: int,
        batch_size: int,
        trainer: Trainer,
        seed: int | None,
    ) -> None:
        self.part = part
        self.batch_size = batch_size
        self.trainer = trainer
        self.seed = seed
        # Every rank takes the same number of steps, or the others would wait for ever.
        self.share = -(-size // trainer.world_size)

    def __len__(self) -> int:
        return -(-self.share // self.batch_size)

    def __iter__(self) -> Iterator[AnyBatch]:
        whole = self.part(self.trainer.current_epoch)
        order = np.arange(whole.size)
        if self.seed is not None:
            np.random.default_rng([self.seed, self.trainer.current_epoch]).shuffle(order)
        mine = np.resize(order, (self.share, self.trainer.world_size))[:, self.trainer.global_rank]
        for rows in torch.tensor(mine).split(self.batch_size):
            yield whole.take(rows)
