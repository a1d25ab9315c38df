"""The LightningDataModule of many grids."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import cached_property
from math import ceil
from typing import Any

from pytorch_lightning import Trainer

from gnn_lse.data.batch import GridBatches
from gnn_lse.data.feeders import random_feeders
from gnn_lse.data.many_grid_sampler import ManyGridSampler, ScenarioRanges
from gnn_lse.data.module import ScenarioDataModule
from gnn_lse.data.settings import TEST, TRAINING, VALIDATION, DataSettings
from gnn_lse.errors import InputError
from gnn_lse.graphs.convert import graphs_of
from gnn_lse.grid.grid import Grid
from gnn_lse.tasks.power_flow.data import wants_graphs

_RANGE_KEYS = tuple(field.name for field in fields(ScenarioRanges))


class ManyGridDataModule(ScenarioDataModule):
    """Draws new, unlabelled scenarios of several grids for every batch, so it stores none.

    A batch is PyTorch Geometric graphs of different grids, less the scenarios that have no solution. A grid
    on which the ranges have too few solutions gets narrower ones, with a note in the log. The defaults are
    those of `case=many`, and `PowerFlowDataModule` documents the arguments that are not listed here.

    Args:
        grids: The grids to train on.
        samples: The scenarios of one epoch's training, and of validation and test, in the shares of `split`.
        feeders: How many random radial feeders join the grids.
        batch_size: The scenarios of small grids in a batch. Each also has one of a large grid, if there is
            any.
        seed: The seed of the feeders, and of the validation and test scenarios.
        run_seed: The seed of the training scenarios. None takes torch's current seed.
        as_graphs: Whether batches are graphs or `GridBatches`. None asks the model that the `Trainer` is
            running, and means graphs if there is none.

    Examples:
        >>> from gnn_lse import load_case
        >>> data = ManyGridDataModule([load_case("ieee14"), load_case("ieee30")], feeders=5, batch_size=8)
        >>> next(iter(data.train_dataloader())).num_graphs <= 8
        True
    """

    def __init__(
        self,
        grids: Sequence[Grid],
        samples: int = 4000,
        *,
        feeders: int = 60,
        batch_size: int = 32,
        split: Sequence[float] = (0.4, 0.05, 0.55),
        load_range: Sequence[float] = (0.0, 2.0),
        level_range: Sequence[float] = (0.6, 1.4),
        independent_q: bool = False,
        scale_generation: bool = True,
        outage_shares: Sequence[float] = (0.4, 0.3, 0.3),
        gen_outage_share: float = 0.2,
        impedance_spread: float = 0.5,
        seed: int = 0,
        run_seed: int | None = None,
        as_graphs: bool | None = None,
    ) -> None:
        if isinstance(grids, Grid | str) or not all(isinstance(grid, Grid) for grid in grids):
            raise InputError("ManyGridDataModule needs a list of grids, each from load_case(...).")
        settings = DataSettings(
            samples=samples,
            batch_size=batch_size,
            split=list(split),
            load_range=list(load_range),
            level_range=list(level_range),
            independent_q=independent_q,
            scale_generation=scale_generation,
            outage_shares=list(outage_shares),
            gen_outage_share=gen_outage_share,
            impedance_spread=impedance_spread,
            seed=seed,
        )
        super().__init__(settings, run_seed)
        self.grids = list(grids)
        self.feeders = feeders
        self.as_graphs = as_graphs

    @cached_property
    def sampler(self) -> ManyGridSampler:
        """What draws the batches. It is made on first use, when it tries each grid's ranges."""
        settings = self.settings
        return ManyGridSampler(
            self.grids,
            ScenarioRanges(**{key: getattr(settings, key) for key in _RANGE_KEYS}),
            feeders=random_feeders(self.feeders, settings.seed),
            batch_size=settings.batch_size,
            seed=settings.seed,
        )

    def setup(self, stage: str | None = None) -> None:
        """Find each grid's ranges, whatever the `stage`."""
        _ = self.sampler

    def train_dataloader(self) -> "_DrawnBatches":
        """Return batches of new scenarios in each epoch."""
        return self._loader(TRAINING)

    def val_dataloader(self) -> "_DrawnBatches":
        """Return batches of the same scenarios in each epoch."""
        return self._loader(VALIDATION)

    def test_dataloader(self) -> "_DrawnBatches":
        """Return further scenarios of the training grids. For an unseen grid, use `PowerFlowDataModule`."""
        return self._loader(TEST)

    def predict_dataloader(self) -> "_DrawnBatches":
        """Return the test batches too."""
        return self.test_dataloader()

    def _loader(self, part: int) -> "_DrawnBatches":
        as_graphs = wants_graphs(self, self.as_graphs) or (self.as_graphs is None and self.trainer is None)
        convert = graphs_of if as_graphs else GridBatches.of

        def draw(epoch: int, number: int) -> Any:
            stream = [part, self.run_seed, epoch] if part == TRAINING else [part]
            return convert(self.sampler.scenarios(number, stream))

        return _DrawnBatches(draw, ceil(self.settings.counts[part] / self.settings.batch_size), self.trainer)


class _DrawnBatches:
    """One rank's share of `count` batches. A batch depends only on its epoch and its number."""

    def __init__(self, draw: Callable[[int, int], Any], count: int, trainer: Trainer | None) -> None:
        self._draw = draw
        self._trainer = trainer
        self._passes = 0
        self._rank = 0 if trainer is None else trainer.global_rank
        self._steps = ceil(count / (1 if trainer is None else trainer.world_size))

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Any]:
        epoch = self._passes if self._trainer is None else self._trainer.current_epoch
        self._passes += 1
        for step in range(self._steps):
            yield self._draw(epoch, self._rank * self._steps + step)
