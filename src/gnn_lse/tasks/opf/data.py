"""Scenarios for a learned start: drawn or taken from a table, and labelled by the optimiser."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array
from gnn_lse.data.module import BatchLoader, ScenarioDataModule
from gnn_lse.data.opf_sampler import OPFSampler
from gnn_lse.data.settings import TRAINING, VALIDATION
from gnn_lse.errors import InputError
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.warm_start.kernels.features import FeatureConstants
from gnn_lse.opf.warm_start.layout import WarmStartConstants, WarmStartLayout
from gnn_lse.opf.warm_start.targets import TrainingOptima, examples, fitted_constants, optima_of
from gnn_lse.powerflow.chunks import run_in_threads, thread_count

_FITTING_STREAM = 4  # after those of the three parts and of the outages held out
_CHUNK_BUSES = 2**18  # scenarios times buses
_FITTING_BUSES = 2**20
# On a grid of up to this many buses, each epoch has new labels and passes over them `_PASSES` times. On a
# larger one, labels and steps are dear: a draw serves for several epochs, which pass over it once.
_SMALL_GRID = 250
_PASSES = 3
_MOST_FEATURES = 2**28  # in memory at once


class FeatureBatch(NamedTuple):
    """What a model of the optimum reads, and what it should predict. Both have a row for each scenario."""

    features: Tensor
    targets: Tensor

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return len(self.features)

    def take(self, rows: Tensor | slice) -> "FeatureBatch":
        """Return the scenarios at the positions `rows`."""
        return FeatureBatch(self.features[rows], self.targets[rows])


class WarmStartLabeller:
    """It fits a model's constants to some training scenarios, and then turns scenarios into its examples."""

    def __init__(self, layout: WarmStartLayout, sampler: OPFSampler) -> None:
        self._layout = layout
        self._settings = sampler.settings
        count = min(
            max(_FITTING_BUSES // layout.problem.network.n_bus, 256), 2048, sampler.settings.counts[0]
        )
        self.constants: WarmStartConstants = fitted_constants(
            layout, self._optima(sampler.part(TRAINING, count, [_FITTING_STREAM]))
        )

    def examples(self, scenarios: Scenarios) -> tuple[Array, Array]:
        """Features in half precision and targets, of those that have an optimum."""
        layout = self._layout
        step = max(_CHUNK_BUSES // self._layout.problem.network.n_bus, 32)
        feature_constants: FeatureConstants = layout.feature_constants(self.constants)
        parts: dict[int, tuple[Array, Array]] = {}

        def label(first: int) -> None:
            optima = optima_of(layout, data_of(layout.problem, scenarios[first : first + step]))
            if len(optima.free):
                features, targets = examples(layout, feature_constants, self.constants, optima)
                parts[first] = features.clip(-1e4, 1e4).astype(np.float16), targets

        run_in_threads(list(range(0, len(scenarios), step)), thread_count(self._settings.workers), label)
        if not parts:
            raise self._unsolvable(len(scenarios), 0)
        features, targets = (
            np.concatenate(tables) for tables in zip(*map(parts.pop, sorted(parts)), strict=True)
        )
        return features, targets

    def _optima(self, scenarios: Scenarios) -> TrainingOptima:
        optima = optima_of(self._layout, data_of(self._layout.problem, scenarios))
        if len(optima.free) < max(2, len(scenarios) / 10):
            raise self._unsolvable(len(scenarios), len(optima.free))
        return optima

    def _unsolvable(self, tried: int, solved: int) -> InputError:
        advice = (
            "Check data.level_range and data.load_range" if self._settings.path is None else "Check data.path"
        )
        return InputError(
            f"{self._layout.problem.grid.name}: only {solved} of {tried} scenarios have an optimum, "
            f"which is too few to learn from. {advice}; `gnn-lse opf` says why a scenario has none."
        )


class OPFDataModule(ScenarioDataModule):
    """Yields a `FeatureBatch`. Labels are cheap, so new scenarios are drawn all through training.

    Args:
        layout: The model's features and targets.
        sampler: Draws the scenarios.
        run_seed: The seed of the training scenarios and of their order.
    """

    def __init__(self, layout: WarmStartLayout, sampler: OPFSampler, run_seed: int) -> None:
        super().__init__(sampler.settings, run_seed)
        self.sampler = sampler
        self.labeller = WarmStartLabeller(layout, sampler)
        self._epochs_per_draw = math.ceil(layout.problem.network.n_bus / _SMALL_GRID)
        self._count = min(self.settings.counts[TRAINING], _MOST_FEATURES // layout.n_feature)
        self._latest_draw: dict[int, FeatureBatch] = {}

    def train_dataloader(self) -> BatchLoader:
        """Return shuffled batches of the epoch's draw."""
        passes = _PASSES if self._epochs_per_draw == 1 else 1
        return self.batches(self._training_examples, passes * self.settings.counts[TRAINING], shuffle=True)

    def val_dataloader(self) -> BatchLoader:
        """Return batches of the same scenarios in each epoch."""
        validation = self._examples(VALIDATION, self.settings.counts[VALIDATION])
        return self.batches(lambda _: validation, validation.size)

    def _training_examples(self, epoch: int) -> FeatureBatch:
        draw = epoch // self._epochs_per_draw
        if draw not in self._latest_draw:
            self._latest_draw.clear()  # first, so that two draws are never in memory
            self._latest_draw[draw] = self._examples(TRAINING, self._count, self.run_seed, draw)
        return self._latest_draw[draw]

    def _examples(self, part: int, count: int, *stream: int) -> FeatureBatch:
        features, targets = self.labeller.examples(self.sampler.part(part, count, stream))
        return FeatureBatch(torch.from_numpy(features), torch.from_numpy(targets))
