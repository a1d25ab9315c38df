"""A study's course over its rows, in memory that does not grow with them."""

import re
from collections import Counter
from contextlib import suppress
from datetime import datetime
from itertools import pairwise

import numpy as np

from gnn_lse.arrays import Array

POWERS = ("load", "generation", "free", "curtailed", "shed")  # MW; `free` is from units that can be curtailed
PRICES = ("lowest", "mean", "highest")  # among a row's buses
_MOST_POINTS = 20_000
_TIMED_ROWS = 200
_TIME_FORMS = (
    "%H:%M",
    "%H:%M:%S",
    *(f"{day} %H:%M{end}" for day in ("%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y") for end in ("", ":%S")),
)


def _parse_time(label: str) -> datetime | None:
    if re.search(r"[0-9]:[0-9]{2}", label):
        with suppress(ValueError):
            return datetime.fromisoformat(label.replace(" 00:00:00 ", " "))
        for form in _TIME_FORMS:
            with suppress(ValueError):
                return datetime.strptime(label, form)
    return None


class DispatchTimeSeries:
    """Powers and prices over a study's rows. As the rows grow in number, neighbours are merged."""

    def __init__(self) -> None:
        self.count = 0
        self.stride = 1
        self.labels: list[str] = []  # the first of each `stride` rows
        self.energy = dict.fromkeys(POWERS, 0.0)  # sums over the solved rows
        self.prices = np.empty((0, len(PRICES)))  # of all solved rows, or of a random sample
        self._sums = np.zeros((_MOST_POINTS, len(POWERS) + 1))  # the last counts the solved rows
        self._first: list[str] = []
        self._keys = np.empty(0)
        self._rng = np.random.default_rng(0)

    def add(self, labels: list[str], powers: Array, prices: Array) -> None:
        """A row for each label, of NaN where it is not solved."""
        self._first += labels[: _TIMED_ROWS - len(self._first)]
        while self.count + len(labels) > self.stride * _MOST_POINTS:
            merged = self._sums[::2] + self._sums[1::2]
            self._sums, self.labels = np.vstack([merged, np.zeros_like(merged)]), self.labels[::2]
            self.stride *= 2
        rows = np.flatnonzero(np.isfinite(powers).all(axis=1))
        np.add.at(
            self._sums,
            (self.count + rows) // self.stride,
            np.column_stack([powers[rows], np.ones(len(rows))]),
        )
        self.energy = dict(zip(POWERS, self._sums[:, :-1].sum(axis=0).tolist(), strict=True))
        self.labels += labels[-self.count % self.stride :: self.stride]
        self.count += len(labels)
        keys = np.concatenate([self._keys, self._rng.random(len(rows))])
        kept = np.argsort(keys)[:_MOST_POINTS]
        self._keys, self.prices = keys[kept], np.vstack([self.prices, prices[rows]])[kept]

    def means(self, points: int) -> dict[str, Array]:
        """Of `POWERS`, over each so many of the `labels`."""
        sums = np.add.reduceat(self._sums[: len(self.labels)], np.arange(0, len(self.labels), points))
        return dict(
            zip(POWERS, (sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)).T, strict=True)
        )

    def step_hours(self) -> float | None:
        """How far apart the labels are, if they are times of day that mostly follow at one step."""
        times = [time for time in map(_parse_time, self._first) if time]
        if len(times) < max(len(self._first), 2) or len({time.tzinfo is None for time in times}) > 1:
            return None
        steps = Counter((late - early).total_seconds() / 3600 for early, late in pairwise(times))
        ((step, count),) = steps.most_common(1)
        return step if 0 < step <= 24 and count >= 0.8 * steps.total() else None
