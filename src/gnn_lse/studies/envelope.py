"""Each bus's and branch's range over the solved scenarios, in memory that does not grow with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.solvers.results.solution import Solution


class Extremes:
    """Lowest, mean and highest value of each element, with the scenarios of the extremes. NaN is skipped."""

    def __init__(self, elements: int) -> None:
        self.low, self.high = np.full((2, elements), np.nan)
        self.low_label, self.high_label = np.full((2, elements), "", dtype=object)
        self._sum, self._count = np.zeros((2, elements))

    @property
    def mean(self) -> Array:
        return self._sum / np.where(self._count > 0, self._count, np.nan)

    def add(self, values: Array, labels: Sequence[Any]) -> None:
        if not values.size:
            return
        for better, record, named in (
            (np.fmax, self.high, self.high_label),
            (np.fmin, self.low, self.low_label),
        ):
            best = better(record, better.reduce(values, axis=0))
            beaten = np.flatnonzero((best != record) & ~np.isnan(best))
            rows = (values[:, beaten] == best[beaten]).argmax(axis=0)
            record[beaten], named[beaten] = best[beaten], np.fromiter(labels, object, len(labels))[rows]
        total, seen = values.sum(axis=0), ~np.isnan(self.high)
        gaps = np.flatnonzero(np.isnan(total) & seen)
        known = ~np.isnan(patchy := values[:, gaps])
        total[gaps] = np.where(known, patchy, 0).sum(axis=0)
        self._sum += np.where(seen, total, 0)
        self._count += len(values) * seen
        self._count[gaps] -= len(values) - known.sum(axis=0)


class Envelope:
    def __init__(self, grid: Grid) -> None:
        self.solved = 0
        self.worst_mismatch = 0.0
        self.vm = Extremes(len(grid.bus_ids))
        self.losses = Extremes(1)
        # A grid with no ratings at all has its branches compared by MVA.
        self.rated = bool((grid.rating > 0).any())
        self.flow = Extremes(len(grid.rating))
        self.pg, self.qg = Extremes(len(grid.pg)), Extremes(len(grid.pg))  # where outside their limits

    def add(self, solution: Solution, labels: Sequence[Any]) -> None:
        solved = solution.converged
        self.solved += int(solved.sum())
        self.worst_mismatch = solution.mismatch[solved].max(initial=self.worst_mismatch)
        if self.rated:
            flow = solution.loading
        else:
            pf, qf, pt, qt = solution.flows[:4]
            flow = np.sqrt(np.maximum(pf**2 + qf**2, pt**2 + qt**2))
        rows = slice(None) if solved.all() else solved
        labels = [label for label, kept in zip(labels, solved, strict=True) if kept]
        for extremes, values in (
            (self.vm, solution.vm),
            (self.losses, solution.losses[:, None]),
            (self.flow, flow),
            (self.pg, np.where(solution.p_violations, solution.pg, np.nan)),
            (self.qg, np.where(solution.q_violations, solution.qg, np.nan)),
        ):
            extremes.add(values[rows], labels)

    def most_loaded(self, count: int) -> Array:
        """Branch rows, the most loaded first."""
        order = np.argsort(-self.flow.high, kind="stable")[:count]
        return order[~np.isnan(self.flow.high[order])]
