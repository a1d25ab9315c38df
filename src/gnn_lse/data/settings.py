"""The `data.*` keys that every task has, with their checks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from gnn_lse.data.labels import LABELLERS
from gnn_lse.data.recipes import Recipe
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid
from gnn_lse.opf.problem.structure import problem_of

TRAINING, VALIDATION, TEST = range(3)  # the parts of a split

# These keys say how scenarios are drawn, so they mean nothing for stored data.
_SAMPLING_KEYS = (
    "independent_q",
    "scale_generation",
    "labeller",
    "gen_outage_share",
    "impedance_spread",
    "dispatch",
)


@dataclass
class DataSettings:
    """How a run's scenarios are drawn, labelled, split and batched.

    The fields are the `data.*` keys, and `PowerFlowDataModule` documents each. A value that cannot be used
    raises `InputError`.
    """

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
    labeller: str = "pypower"
    gen_outage_share: float = 0.0
    impedance_spread: float = 0.0
    dispatch: str = "fixed"
    path: str | None = None

    def __post_init__(self) -> None:
        split = self.split
        require(
            len(split) == 3 and min(split) > 0 and math.isclose(sum(split), 1),
            "data.split",
            split,
            "three positive shares (training, validation, test) that sum to 1",
        )
        require(
            min(self.counts) >= 1, "data.samples", self.samples, "enough to leave no part of the split empty"
        )
        self.require_ranges(("load_range", "level_range"), "the nominal load")
        shares = self.outage_shares
        require(
            len(shares) > 0 and min(shares) >= 0 and math.isclose(sum(shares), 1),
            "data.outage_shares",
            shares,
            "the shares of intact, N-1 and N-2 scenarios, summing to 1",
        )
        require(self.labeller in LABELLERS, "data.labeller", self.labeller, " or ".join(LABELLERS))
        require(self.dispatch in ("fixed", "opf"), "data.dispatch", self.dispatch, "fixed or opf")
        require(0 <= self.gen_outage_share <= 1, "data.gen_outage_share", self.gen_outage_share, "in [0, 1]")
        require(0 <= self.impedance_spread < 1, "data.impedance_spread", self.impedance_spread, "in [0, 1)")
        if self.dispatch == "opf":
            self.require_defaults(["scale_generation"], "with data.dispatch=opf")
        if self.path is not None:
            self.require_defaults(_SAMPLING_KEYS, "with data.path, whose scenarios are not sampled")
        require(self.batch_size >= 1, "data.batch_size", self.batch_size, "at least 1")
        require(self.seed >= 0, "data.seed", self.seed, "0 or more")
        require(
            self.workers is None or self.workers >= 1, "data.workers", self.workers, "at least 1, or null"
        )

    @property
    def counts(self) -> tuple[int, int, int]:
        """The numbers of training, validation and test scenarios."""
        validation = round(self.samples * self.split[VALIDATION])
        test = round(self.samples * self.split[TEST])
        return self.samples - validation - test, validation, test

    def require_ranges(self, keys: Iterable[str], unit: str) -> None:
        """Refuse any of `keys` that is not a range of factors. `unit` names what they multiply."""
        for key in keys:
            bounds = getattr(self, key)
            require(
                len(bounds) == 2 and 0 <= bounds[0] <= bounds[1] < math.inf,
                f"data.{key}",
                bounds,
                f"[low,high] with 0 <= low <= high, as multiples of {unit}",
            )

    def require_defaults(self, keys: Iterable[str], when: str) -> None:
        """Refuse any of `keys` that is away from its default. `when` ends the message with the reason."""
        for key in keys:
            value = getattr(self, key)
            default = getattr(type(self), key)
            as_yaml = "null" if default is None else str(default).lower()
            require(value == default, f"data.{key}", value, f"{as_yaml} {when}")

    def recipe(self, grid: Grid, count: int, stream: Sequence[int], outage_shares: Sequence[float]) -> Recipe:
        """Return the recipe of scenarios with these settings' loads, impedances and dispatch.

        Args:
            grid: The grid of the scenarios.
            count: The number of scenarios.
            stream: The integers that seed the random generator.
            outage_shares: Entry k is the share of the scenarios that have k outages.
        """
        recipe: Recipe = {
            "count": count,
            "stream": list(stream),
            "load_range": [float(bound) for bound in self.load_range],
            "independent_q": self.independent_q,
            "scale_generation": self.scale_generation,
            "outage_shares": [float(share) for share in outage_shares],
        }
        # These join the recipe only away from their defaults, so that older cached files are still found.
        if list(self.level_range) != [1, 1]:
            recipe["level_range"] = [float(bound) for bound in self.level_range]
        if self.gen_outage_share and len(outage_shares) > 1:
            recipe["gen_outage_share"] = float(self.gen_outage_share)
        if self.impedance_spread:
            recipe["impedance_spread"] = float(self.impedance_spread)
        if self.dispatch == "opf":
            recipe["dispatch"] = problem_of(grid).digest
        return recipe
