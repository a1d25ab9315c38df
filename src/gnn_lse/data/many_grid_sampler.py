"""Fresh, unlabelled scenarios of many grids, one batch at a time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.errors import InputError, require, require_counts
from gnn_lse.grid.grid import Grid, refuse_voltage_devices
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.engine import PowerFlowEngine

LARGE_GRID = 600  # buses
_DRAWS = 8  # of a grid, in a batch of 16 or more; fewer calls make a batch cheaper to draw
_WIDTHS = (1, 0.7, 0.5, 0.35, 0.25, 0.125, 0.06, 0.03, 0)  # shares of the given ranges, tried in turn
_TRIALS = 32
_SOLVED_SHARE = 0.5
_TOLERANCE = 1e-6  # p.u.; rounding keeps grids with tiny impedances from 1e-8

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScenarioRanges:
    """How far scenarios stray from a case. The fields are the `data.*` keys of the same names.

    Args:
        load_range: Each bus's load is scaled by its own uniform factor from this range.
        level_range: All loads of a scenario are scaled by one more factor, from this range.
        scale_generation: Whether generation follows the total load. If not, the slack covers the change.
        independent_q: Whether a bus's Q has a factor of its own.
        outage_shares: The shares of scenarios with no outage, with one, with two and so on.
        gen_outage_share: The chance that an outage takes a generator instead of a branch.
        impedance_spread: Each r and x is scaled by a factor within this distance of 1.
    """

    load_range: Sequence[float] = (0.0, 2.0)
    level_range: Sequence[float] = (0.6, 1.4)
    scale_generation: bool = False
    independent_q: bool = False
    outage_shares: Sequence[float] = (0.4, 0.3, 0.3)
    gen_outage_share: float = 0.2
    impedance_spread: float = 0.5

    def narrowed(self, width: float) -> "ScenarioRanges":
        """Shrink the loads' and impedances' ranges towards the case, to a share `width` of what they are."""
        return replace(
            self,
            load_range=tuple(1 + width * (bound - 1) for bound in self.load_range),
            level_range=tuple(1 + width * (bound - 1) for bound in self.level_range),
            impedance_spread=width * self.impedance_spread,
        )

    def draw(self, grid: Grid, count: int, rng: np.random.Generator) -> Scenarios:
        """Draw `count` scenarios of `grid`. No outage splits the grid."""
        return sample_scenarios(grid, count, rng, **vars(self))


def solvable_ranges(grid: Grid, ranges: ScenarioRanges) -> ScenarioRanges | None:
    """Narrow the ranges until half of some trial scenarios have a solution, and log a note of it.

    If even the case's own loads are not enough, the outages are left out and the search starts again.

    Args:
        grid: The grid to try.
        ranges: The widest ranges.

    Returns:
        The ranges to use, or None if not even the case has a solution. They depend on no seed.
    """
    engine = PowerFlowEngine(grid, threads=1)
    intact = replace(ranges, outage_shares=(1.0,))
    for widest in (ranges, intact):
        for width in _WIDTHS:
            narrower = widest if width == 1 else widest.narrowed(width)
            if not _mostly_solved(engine, narrower.draw(grid, _TRIALS, np.random.default_rng(0))):
                continue
            if narrower is not ranges:
                _log.info(
                    "%s: too many scenarios have no solution, so %s.", grid.name, _describe(narrower, ranges)
                )
            return narrower
    return None


def _describe(narrower: ScenarioRanges, given: ScenarioRanges) -> str:
    changes = ["each load is drawn at {:.0%} to {:.0%}".format(*narrower.load_range)]
    if tuple(given.level_range) != (1, 1):
        changes.append("the whole load at {:.0%} to {:.0%}".format(*narrower.level_range))
    if given.impedance_spread:
        changes.append(f"impedances within {narrower.impedance_spread:.0%}")
    if any(given.outage_shares[1:]) and not any(narrower.outage_shares[1:]):
        changes.append("with no outages")
    return ", ".join(changes)


def _mostly_solved(engine: PowerFlowEngine, trials: Scenarios) -> bool:
    """A few at a time, because a scenario with no solution is slow to give up on."""
    failures = 0
    for first in range(0, _TRIALS, 8):
        _, solved = engine.phasors(trials[first : first + 8], _TOLERANCE)
        failures += int((~solved).sum())
        if failures > (1 - _SOLVED_SHARE) * _TRIALS:
            return False
    return True


class ManyGridSampler:
    """Draws batch number n from the seed and n alone, and stores no scenario.

    A batch has `batch_size` scenarios of small grids, drawn from about eight grids picked at random. A grid
    of more than 600 buses is large. If there are any, each batch also has one scenario of one of them. It is
    picked with a chance inverse to its size, so that each takes the same share of the time.

    Each grid's ranges are narrowed once, by `solvable_ranges`. A scenario with no solution is then left out
    of its batch, because its gradients would swamp the others'. The compiled solver tells which those are,
    and its voltages are not kept.

    Args:
        grids: The grids to train on.
        ranges: How far scenarios stray from each case.
        feeders: More small grids, as from `random_feeders`, which together get `feeder_share` of the draws.
        feeder_share: From 0 to 1.
        batch_size: The scenarios of small grids in a batch.
        seed: 0 or more.

    Attributes:
        ranges_of: The ranges of each grid that is used. One whose case has no solution is left out.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.data.feeders import random_feeders
        >>> sampler = ManyGridSampler([load_case("ieee14"), load_case("ieee30")], feeders=random_feeders(20))
        >>> sum(len(scenarios) for grid, scenarios in sampler.scenarios(0)) <= 16
        True
    """

    def __init__(
        self,
        grids: Sequence[Grid],
        ranges: ScenarioRanges | None = None,
        *,
        feeders: Sequence[Grid] = (),
        feeder_share: float = 0.25,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        require_counts("data", batch_size=batch_size)
        require(0 <= feeder_share <= 1, "data.feeder_share", feeder_share, "in [0, 1]")
        require(seed >= 0, "data.seed", seed, "0 or more")
        self.batch_size = batch_size
        self.seed = seed

        for grid in (*grids, *feeders):
            refuse_voltage_devices(grid, "training on many grids")
        found = {grid: solvable_ranges(grid, ranges or ScenarioRanges()) for grid in (*grids, *feeders)}
        self.ranges_of = {grid: usable for grid, usable in found.items() if usable is not None}
        for grid in found:
            if grid not in self.ranges_of:
                _log.warning("warning: %s is left out of training: its own case has no solution.", grid.name)
        if not self.ranges_of:
            raise InputError("There is no grid to train on: give at least one whose case has a solution.")

        self._engines = {grid: PowerFlowEngine(grid, threads=1) for grid in self.ranges_of}
        grids = [grid for grid in grids if grid in self.ranges_of]
        feeders = [grid for grid in feeders if grid in self.ranges_of]
        small = [grid for grid in grids if len(grid.pd) <= LARGE_GRID]
        if not small or not feeders:
            feeder_share = float(not small)
        self._small = [*small, *feeders]
        self._small_chances = [(1 - feeder_share) / len(small) for _ in small]
        self._small_chances += [feeder_share / len(feeders) for _ in feeders]
        self._large = [grid for grid in grids if len(grid.pd) > LARGE_GRID]
        inverse_sizes = np.array([1 / len(grid.pd) for grid in self._large])
        self._large_chances = inverse_sizes / inverse_sizes.sum()

    def scenarios(self, number: int, stream: Sequence[int] = ()) -> list[tuple[Grid, Scenarios]]:
        """Draw one batch.

        Args:
            number: Which batch, 0 or more. Processes that train together take different numbers.
            stream: More integers for the seed. Other ones give independent batches, as for validation.

        Returns:
            Each grid of the batch once, with its scenarios.
        """
        rng = np.random.default_rng([self.seed, number, *stream])
        parts: list[tuple[Grid, Scenarios]] = []
        while not parts:
            for grid, count in self._pick_grids(rng):
                drawn = self.ranges_of[grid].draw(grid, count, rng)
                _, solved = self._engines[grid].phasors(drawn, _TOLERANCE)
                if solved.any():
                    parts.append((grid, drawn[np.flatnonzero(solved)]))
        return parts

    def _pick_grids(self, rng: np.random.Generator) -> list[tuple[Grid, int]]:
        """Return the grids of one batch, each with its number of scenarios."""
        counts: list[tuple[Grid, int]] = []
        if self._small:
            draws = rng.choice(len(self._small), self.batch_size, p=self._small_chances)
            picks = np.bincount(draws.repeat(max(2, self.batch_size // _DRAWS))[: self.batch_size])
            counts += [(self._small[pick], int(picks[pick])) for pick in np.flatnonzero(picks)]
        if self._large:
            counts.append((self._large[rng.choice(len(self._large), p=self._large_chances)], 1))
        return counts
