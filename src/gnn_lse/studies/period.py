"""A study's course over its rows, in memory that does not grow with them."""

from collections.abc import Sequence

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.io.tables.times.lengths import RowLengths

POWERS = ("load", "generation", "free", "curtailed", "shed")  # MW; `free` is from units that can be curtailed
PRICES = ("lowest", "mean", "highest")  # among a row's buses
_MOST_POINTS = 20_000
_SOLVED_HOURS = -2
_HOURS = -1


class DispatchTimeSeries:
    """Powers and prices over a study's rows, in order of time. As the rows grow in number, neighbours merge.

    Args:
        rates: The names of the quantities that are averaged over time, which `add` calls powers.
        sampled: The names of those that are kept as a sample, which it calls prices.

    Attributes:
        stride: How many rows make one point.
        energy: Each of `POWERS` in MWh, over the solved rows.
        solved_hours: How long those rows last together.
        shortest: The hours of the shortest row.
        longest: The hours of the longest row.
        source: What gives the rows' lengths: "labels", the "steps" between them, or "" for one hour each.
        gaps: How many stretches of time have no row.
        first_gap: The label of the first row that has a gap after it.
        prices: The `PRICES` and the hours of all solved rows, or of a random sample.
    """

    def __init__(self, rates: Sequence[str] = POWERS, sampled: Sequence[str] = PRICES) -> None:
        self._rates = rates
        self.count = 0
        self.stride = 1
        self.energy = dict.fromkeys(rates, 0.0)
        self.solved_hours = 0.0
        self.shortest = np.inf
        self.longest = 0.0
        self.source = ""
        self.gaps = 0
        self.first_gap = ""
        self.prices = np.empty((0, len(sampled) + 1))
        self._sums = np.zeros((_MOST_POINTS, len(rates) + 2))  # energies, solved hours and all hours
        self._labels: dict[int, Sequence[str]] = {}  # of the first row of each point, by that row's place
        self._keys = np.empty(0)
        self._rng = np.random.default_rng(0)

    def __len__(self) -> int:
        """The number of points."""
        return -(-self.count // self.stride)

    def add(self, labels: Sequence[str], lengths: RowLengths | None, powers: Array, prices: Array) -> None:
        """A row for each label, of NaN where it is not solved."""
        hours = lengths.hours if lengths else np.ones(len(labels))
        place = lengths.place if lengths else self.count + np.arange(len(labels))
        self.count += len(labels)
        self._note_lengths(labels, lengths, hours)
        while place.max() >= self.stride * _MOST_POINTS:
            merged = self._sums[::2] + self._sums[1::2]
            self._sums = np.vstack([merged, np.zeros_like(merged)])
            self.stride *= 2
            self._labels = {at: label for at, label in self._labels.items() if at % self.stride == 0}
        for row in np.flatnonzero(place % self.stride == 0).tolist():
            self._labels[int(place[row])] = labels[row : row + 1]  # spelt only if a figure shows it

        solved: Array = np.all(np.isfinite(powers), axis=1)
        rates = np.column_stack([np.where(solved[:, None], powers, 0), solved, np.ones(len(labels))])
        np.add.at(self._sums, place // self.stride, rates * hours[:, None])
        *energies, self.solved_hours, _ = self._sums.sum(axis=0).tolist()
        self.energy = dict(zip(self._rates, energies, strict=True))

        keys = np.concatenate([self._keys, self._rng.random(np.count_nonzero(solved))])
        kept = np.argsort(keys)[:_MOST_POINTS]
        self._keys = keys[kept]
        self.prices = np.vstack([self.prices, np.column_stack([prices, hours])[solved]])[kept]

    def _note_lengths(self, labels: Sequence[str], lengths: RowLengths | None, hours: Array) -> None:
        self.shortest = min(self.shortest, hours.min())
        self.longest = max(self.longest, hours.max())
        if lengths:
            self.source = lengths.source
            if lengths.before_gap.any() and not self.gaps:
                self.first_gap = labels[int(lengths.before_gap.argmax())]
            self.gaps += int(np.count_nonzero(lengths.before_gap))

    def label(self, point: int) -> str:
        """Of the point's first row."""
        return self._labels[point * self.stride][0]

    def means(self, points: int) -> dict[str, Array]:
        """Of the rates, over each so many points."""
        sums = self._merged(points)
        solved_hours = np.where(sums[:, _SOLVED_HOURS] > 0, sums[:, _SOLVED_HOURS], np.nan)
        return {name: sums[:, column] / solved_hours for column, name in enumerate(self._rates)}

    def edges(self, points: int) -> Array:
        """The hours at which each so many points begin, and at which the last ends. Gaps take no time."""
        return np.append(0, np.cumsum(self._merged(points)[:, _HOURS]))

    def _merged(self, points: int) -> Array:
        return np.add.reduceat(self._sums[: len(self)], np.arange(0, len(self), points))
