"""Scenarios for a learned start: drawn or taken from a table, and labelled by the optimiser."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array
from gnn_lse.data.module import BatchLoader, ScenarioDataModule
from gnn_lse.data.sampler import HoldOutSettings, ScenarioSampler
from gnn_lse.data.scenario_table import split_scenario_table
from gnn_lse.data.settings import TEST, TRAINING, VALIDATION
from gnn_lse.errors import InputError, require
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.warm_start.kernels.features import FeatureConstants
from gnn_lse.opf.warm_start.layout import WarmStartConstants, WarmStartLayout
from gnn_lse.opf.warm_start.targets import TrainingOptima, examples, fitted_constants, optima_of
from gnn_lse.powerflow.chunks import run_in_threads, thread_count

_FITTING_STREAM, _VARIABLE_STREAM = 4, 5  # after those of the three parts and of the outages held out
_CHUNK_BUSES = 2**18  # scenarios times buses
_FITTING_BUSES = 2**20
# On a grid of up to this many buses, each epoch has new labels and passes over them `_PASSES` times. On a
# larger one, labels and steps are dear: a draw serves for several epochs, which pass over it once.
_SMALL_GRID = 250
_PASSES = 3
_MOST_FEATURES = 2**28  # in memory at once


@dataclass
class OPFDataSettings(HoldOutSettings):
    """The `data.*` keys of the opf task."""

    cost_range: list[float] = field(default_factory=lambda: [1.0, 1.0])
    variable_share: float = 0.0
    availability_range: list[float] = field(default_factory=lambda: [0.3, 1.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.variable_share <= 1, "data.variable_share", self.variable_share, "in [0, 1]")
        self.require_ranges(("cost_range", "availability_range"), "the case's")
        self.require_defaults(
            ("scale_generation", "labeller", "labels", "impedance_spread", "dispatch"), "in opf"
        )
        if self.path is not None:
            unsampled = "with data.path, whose scenarios are not sampled"
            self.require_defaults(["variable_share"], unsampled)
            require(list(self.cost_range) == [1, 1], "data.cost_range", self.cost_range, f"[1,1] {unsampled}")


class OPFSampler(ScenarioSampler):
    """It also varies costs, and the output that some units have available."""

    settings: OPFDataSettings

    def draw(
        self, count: int, stream: Sequence[int], outage_shares: Sequence[float], among: str = "seen"
    ) -> Scenarios:
        grid = self.grid
        settings = self.settings
        scenarios = super().draw(count, stream, outage_shares, among)
        rng = np.random.default_rng([*stream, _VARIABLE_STREAM])
        shape = (count, len(grid.pg))
        if list(settings.cost_range) != [1, 1]:
            scenarios = replace(
                scenarios, cost_scale=rng.uniform(min(settings.cost_range), max(settings.cost_range), shape)
            )
        if settings.variable_share:
            able = np.flatnonzero(network_of(grid).gen_on & (grid.pmax > 0) & np.isfinite(grid.pmax))
            order = np.random.default_rng([settings.seed, _VARIABLE_STREAM]).permutation(able)
            variable = np.isin(
                np.arange(len(grid.pg)), order[: math.ceil(settings.variable_share * len(able))]
            )
            pmax = grid.pmax * np.where(
                variable,
                rng.uniform(min(settings.availability_range), max(settings.availability_range), shape),
                1,
            )
            scenarios = replace(
                scenarios, pmin=np.where(variable, np.minimum(grid.pmin, 0), grid.pmin)[None], pmax=pmax
            )
        return scenarios

    def part(self, part: int, count: int, stream: Sequence[int] = ()) -> Scenarios:
        """Of the training, validation or test scenarios. A drawn test part has no outages."""
        settings = self.settings
        stream = [self.settings.seed, part, *stream]
        if settings.path is None:
            return self.draw(count, stream, [1] if part == TEST else settings.outage_shares)
        table = replace(split_scenario_table(self.grid, settings)[part], qg=None)
        return table[np.sort(np.random.default_rng(stream).permutation(len(table))[:count])]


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
