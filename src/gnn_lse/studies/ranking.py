"""The outages with one kind of finding: how many, and the worst few in words."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array

SHOWN = 10


class Finding(NamedTuple):
    weight: float
    label: str  # of the scenario
    text: str


class Ranking:
    """Each outage counts once, in its worst scenario."""

    def __init__(self, outages: int) -> None:
        self.worst: dict[int, Finding] = {}  # by outage, the heaviest first
        self._weights = np.full(outages, -np.inf)

    def __len__(self) -> int:
        return int(np.count_nonzero(self._weights > -np.inf))

    def add(
        self, label: str, outages: Array, found: Array, weights: Array, text: Callable[[int], str]
    ) -> None:
        """`found` marks rows of `outages` and `weights`, and `text` describes one."""
        rows = np.flatnonzero(found & (weights > self._weights[outages]))
        self._weights[outages[rows]] = weights[rows]
        least = (
            min(finding.weight for finding in self.worst.values()) if len(self.worst) == SHOWN else -np.inf
        )
        for row in rows[np.argsort(-weights[rows], kind="stable")[:SHOWN]]:
            if weights[row] > least:
                self.worst[int(outages[row])] = Finding(weights[row], label, text(row))
        self.worst = dict(sorted(self.worst.items(), key=lambda entry: -entry[1].weight)[:SHOWN])
