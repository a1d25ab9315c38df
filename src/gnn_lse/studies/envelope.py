"""Each element's range over the solved scenarios, in memory that does not grow with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import generator_limits
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.results.solution import Solution

RowLabeller = Callable[[int], Any]  # of a row


def power_limits(grid: Grid, scenarios: Scenarios, in_dispatch: bool = True) -> tuple[Array, Array]:
    """(rows, generators) PMIN and PMAX. As in `OPF`, a `pmax` under the case's PMIN lowers that too.

    The case's limits are those of dispatch, or else those that a power flow checks.
    """
    pmin, pmax = (grid.pmin, grid.pmax) if in_dispatch else generator_limits(grid)[:2]
    low = pmin[None] if scenarios.pmin is None else scenarios.pmin
    if scenarios.pmax is None:
        return low, pmax[None]
    if (is_under := scenarios.pmax < low).any():
        low = np.where(is_under & (low == pmin), scenarios.pmax, low)
    return low, scenarios.pmax


class Extremes:
    """Lowest, mean and highest value of each element, with the scenarios of the extremes. NaN is skipped."""

    def __init__(self, elements: int) -> None:
        self.low, self.high = np.full((2, elements), np.nan)
        self.low_label, self.high_label = np.full((2, elements), "", dtype=object)
        self.sum, self._count = np.zeros((2, elements))

    @property
    def mean(self) -> Array:
        return self.sum / np.where(self._count > 0, self._count, np.nan)

    def add(self, values: Array, label: RowLabeller, weights: Array | None = None) -> None:
        """`weights` are those of the rows in the sum and the mean."""
        if not values.size:
            return
        for better, record, named in self._ends():
            best = better(record, better.reduce(values, axis=0))
            beaten = np.flatnonzero((best != record) & ~np.isnan(best))
            rows, which = np.unique((values == best).argmax(axis=0)[beaten], return_inverse=True)
            record[beaten] = best[beaten]
            named[beaten] = np.fromiter(map(label, rows.tolist()), object, len(rows))[which]
        known = ~np.isnan(values)
        if weights is None:
            self.sum += values.sum(axis=0, where=known)
            self._count += np.count_nonzero(known, axis=0)
        else:
            self.sum += weights @ np.where(known, values, 0)
            self._count += weights @ known

    def merge(self, later: "Extremes") -> None:
        for (better, record, named), (_, values, labels) in zip(self._ends(), later._ends(), strict=True):
            beaten = (better(record, values) != record) & ~np.isnan(values)
            record[beaten], named[beaten] = values[beaten], labels[beaten]
        self.sum += later.sum
        self._count += later._count

    def _ends(self) -> tuple[tuple[np.ufunc, Array, Array], ...]:
        return (np.fmax, self.high, self.high_label), (np.fmin, self.low, self.low_label)


class GeneratorViolation(NamedTuple):
    """A generator's furthest step beyond one of its limits."""

    excess: float
    value: float
    limit: float
    label: Any


class Envelope:
    """The lowest and highest voltages, loadings and losses on `grid`, and the scenarios that had them."""

    def __init__(self, grid: Grid) -> None:
        self.solved = 0
        self.worst_mismatch = 0.0
        self.vm = Extremes(len(grid.bus_ids))
        self.losses = Extremes(1)
        # A grid with no ratings at all has its branches compared by MVA.
        self.rated = bool((grid.rating > 0).any())
        self.own_ratings = False  # the table gives some
        self.flow = Extremes(len(grid.rating))
        self.breaches: dict[
            tuple[int, str, int], GeneratorViolation
        ] = {}  # by generator, MW or MVAr, and side

    def add(self, solution: Solution, label: RowLabeller) -> None:
        grid = solution.grid
        solved = solution.converged
        self.solved += int(solved.sum())
        self.worst_mismatch = solution.mismatch[solved].max(initial=self.worst_mismatch)
        self.own_ratings = solution.scenarios.rating is not None
        self.rated |= self.own_ratings
        if self.rated:
            flow = solution.loading
        else:
            pf, qf, pt, qt = solution.flows[:4]
            flow = np.sqrt(np.maximum(pf**2 + qf**2, pt**2 + qt**2))
        for extremes, values in (
            (self.vm, solution.vm),
            (self.losses, solution.losses[:, None]),
            (self.flow, flow),
        ):
            extremes.add(values if solved.all() else np.where(solved[:, None], values, np.nan), label)
        p_limits = solution.p_limits or power_limits(grid, solution.scenarios, in_dispatch=False)
        for unit, marked, output, limits in (
            ("MW", solution.p_violations, solution.pg, p_limits),
            ("MVAr", solution.q_violations, solution.qg, generator_limits(grid)[2:, None]),
        ):
            rows, gens = np.divmod(np.flatnonzero(marked & solved[:, None]), marked.shape[1])
            values = output[rows, gens]
            for side, table in zip((-1, 1), limits, strict=True):
                limit = table[rows % len(table), gens]
                largest = np.zeros(marked.shape[1])
                np.fmax.at(largest, gens, excess := side * (values - limit))
                worst = np.flatnonzero((excess == largest[gens]) & (excess > 0))
                for k in worst[np.unique(gens[worst], return_index=True)[1]].tolist():
                    self._note(
                        (int(gens[k]), unit, side),
                        GeneratorViolation(excess[k], values[k], limit[k], label(rows[k])),
                    )

    def merge(self, later: "Envelope") -> None:
        self.solved += later.solved
        self.worst_mismatch = max(self.worst_mismatch, later.worst_mismatch)
        self.rated |= later.rated
        self.own_ratings |= later.own_ratings
        for own, other in ((self.vm, later.vm), (self.losses, later.losses), (self.flow, later.flow)):
            own.merge(other)
        for key, breach in later.breaches.items():
            self._note(key, breach)

    def _note(self, key: tuple[int, str, int], breach: GeneratorViolation) -> None:
        if key not in self.breaches or breach.excess > self.breaches[key].excess:
            self.breaches[key] = breach

    def most_loaded(self, count: int) -> Array:
        """Branch rows, the most loaded first."""
        order = np.argsort(-self.flow.high, kind="stable")[:count]
        return order[~np.isnan(self.flow.high[order])]
