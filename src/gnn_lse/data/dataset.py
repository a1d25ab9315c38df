"""The training, validation and test parts of a run's data."""

import logging
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gnn_lse.data.cache import cached
from gnn_lse.data.labels import Labelled, label
from gnn_lse.data.sampling import loop_count, sample_scenarios
from gnn_lse.errors import InputError, require
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios

_PARTS = ("training", "validation", "test")
_PROBE = 40  # scenarios solved first, to find a hopeless load range early
_log = logging.getLogger(__name__)


@dataclass
class DataSettings:
    """The `data.*` keys."""

    samples: int
    batch_size: int = 128
    split: list[float] = field(default_factory=lambda: [0.7, 0.15, 0.15])
    load_range: list[float] = field(default_factory=lambda: [0.0, 2.0])
    independent_q: bool = False
    scale_generation: bool = False
    outage_shares: list[float] = field(default_factory=lambda: [1.0, 0.0, 0.0])
    labels: bool = True
    seed: int = 0
    cache_dir: str = "outputs/cache"
    workers: int | None = None
    level_range: list[float] = field(default_factory=lambda: [1.0, 1.0])

    def __post_init__(self) -> None:
        split, shares = self.split, self.outage_shares
        require(
            len(split) == 3 and min(split) > 0 and math.isclose(sum(split), 1),
            "data.split",
            split,
            "three positive shares (training, validation, test) that sum to 1",
        )
        require(
            min(self.counts) >= 1, "data.samples", self.samples, "enough to leave no part of the split empty"
        )
        for key, loads in (("load_range", self.load_range), ("level_range", self.level_range)):
            require(
                len(loads) == 2 and 0 <= loads[0] <= loads[1] < math.inf,
                f"data.{key}",
                loads,
                "[low,high] with 0 <= low <= high, as multiples of the nominal load",
            )
        require(
            len(shares) > 0 and min(shares) >= 0 and math.isclose(sum(shares), 1),
            "data.outage_shares",
            shares,
            "the shares of intact, N-1 and N-2 scenarios, summing to 1",
        )
        require(self.batch_size >= 1, "data.batch_size", self.batch_size, "at least 1")
        require(self.seed >= 0, "data.seed", self.seed, "0 or more")
        require(
            self.workers is None or self.workers >= 1, "data.workers", self.workers, "at least 1, or null"
        )

    @property
    def counts(self) -> tuple[int, int, int]:
        val, test = (round(self.samples * share) for share in self.split[1:])
        return self.samples - val - test, val, test


@dataclass(frozen=True)
class Dataset:
    grid: Grid
    train: Labelled | Scenarios  # bare scenarios under data.labels=false
    val: Labelled
    test: Labelled

    @property
    def known(self) -> Labelled:
        """The labels that a baseline may learn from: the training part's, if it has any."""
        return self.train if isinstance(self.train, Labelled) else self.val


def build_dataset(grid: Grid, settings: DataSettings) -> Dataset:
    """Read each part from the cache, or generate it."""
    train = _labelled(grid, settings, 0) if settings.labels else _draw(grid, _recipe(grid, settings, 0))
    return Dataset(grid, train, _labelled(grid, settings, 1), held_out(grid, settings))


def held_out(grid: Grid, settings: DataSettings) -> Labelled:
    """The test part alone. It has no outages, so models trained with and without them share it."""
    return _labelled(grid, settings, 2)


def _recipe(grid: Grid, settings: DataSettings, part: int) -> dict[str, Any]:
    intact = _PARTS[part] == "test" or settings.outage_shares[0] == 1 or not loop_count(network_of(grid))
    level = [float(bound) for bound in settings.level_range]
    # The recipe names the cached file, so a key added since the first release is left out at its default.
    return ({} if level == [1, 1] else {"level_range": level}) | {
        "count": settings.counts[part],
        "stream": [settings.seed, part],
        "load_range": [float(bound) for bound in settings.load_range],
        "independent_q": settings.independent_q,
        "scale_generation": settings.scale_generation,
        "outage_shares": [1.0] if intact else [float(share) for share in settings.outage_shares],
    }


def _draw(grid: Grid, recipe: dict[str, Any]) -> Scenarios:
    options = dict(recipe)
    return sample_scenarios(grid, rng=np.random.default_rng(options.pop("stream")), **options)


def _labelled(grid: Grid, settings: DataSettings, part: int) -> Labelled:
    recipe = _recipe(grid, settings, part)

    def make() -> Labelled:
        # The same probe for every part, so that all or none are refused.
        probe = label(grid, _draw(grid, _recipe(grid, settings, 2) | {"count": _PROBE}))
        if probe.unsolved > len(probe):
            raise _unsolvable(grid, settings, probe)
        labelled = label(grid, _draw(grid, recipe), settings.workers, f"Labelling {_PARTS[part]} data")
        if not len(labelled):
            raise _unsolvable(grid, settings, labelled)
        return labelled

    labelled = cached(Path(settings.cache_dir).expanduser(), grid, recipe, make)
    if labelled.unsolved:
        _log.info(
            "Left out %d of %d %s samples: no solution found.",
            labelled.unsolved,
            recipe["count"],
            _PARTS[part],
        )
    return labelled


def _unsolvable(grid: Grid, settings: DataSettings, tried: Labelled) -> InputError:
    if not len(label(grid, Scenarios.of(grid))):
        return InputError(
            f"{grid.name}: Newton's method solves neither the case as it stands nor most samples. "
            "Check it with `gnn-lse solve`, or lower data.load_range."
        )
    low, high = settings.load_range
    return InputError(
        f"{grid.name}: {tried.unsolved} of {tried.unsolved + len(tried)} samples have no solution with "
        f"loads at {low:.0%} to {high:.0%} of nominal. Narrow the range, for example "
        "'data.load_range=[0.9,1.1]', or set data.scale_generation=true."
    )
