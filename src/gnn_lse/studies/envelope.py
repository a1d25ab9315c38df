"""Each bus's and branch's range over the solved scenarios, in memory that does not grow with them."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.solvers.result import Result
from gnn_lse.studies.columns import highest


class Extremes:
    """Lowest, mean and highest value of each element, with the scenarios of the extremes. NaN is skipped."""

    def __init__(self, elements: int) -> None:
        self.low, self.high = np.full((2, elements), np.nan)
        self.low_label, self.high_label = np.full((2, elements), "", dtype=object)
        self._sum, self._count = np.zeros((2, elements))

    @property
    def mean(self) -> Array:
        return self._sum / np.where(self._count > 0, self._count, np.nan)

    def add(self, values: Array, labels: list[str]) -> None:
        names = np.array(labels, dtype=object)
        for sign, record, record_label in ((1, self.high, self.high_label), (-1, self.low, self.low_label)):
            best, row = highest(sign * values, axis=0)
            beaten = np.isnan(record) | (best > sign * record)
            record[beaten], record_label[beaten] = sign * best[beaten], names[row[beaten]]
        self._sum += np.nansum(values, axis=0)
        self._count += np.count_nonzero(~np.isnan(values), axis=0)


class Envelope:
    def __init__(self, grid: Grid) -> None:
        self.solved = 0
        self.worst_mismatch = 0.0
        self.vm = Extremes(len(grid.bus_ids))
        self.losses = Extremes(1)
        # A grid with no ratings at all has its branches compared by MVA.
        self.rated = bool((grid.rating > 0).any())
        self.flow = Extremes(len(grid.rating))

    def add(self, result: Result, labels: list[str]) -> None:
        self.solved += int(result.converged.sum())
        self.worst_mismatch = result.mismatch[result.converged].max(initial=self.worst_mismatch)
        self.vm.add(result.vm, labels)
        self.losses.add(result.losses[:, None], labels)
        if self.rated:
            self.flow.add(result.loading, labels)
        else:
            self.flow.add(
                np.sqrt(np.maximum(result.pf**2 + result.qf**2, result.pt**2 + result.qt**2)), labels
            )

    def most_loaded(self, count: int) -> Array:
        """Branch rows, the most loaded first."""
        order = np.argsort(-self.flow.high, kind="stable")[:count]
        return order[~np.isnan(self.flow.high[order])]
