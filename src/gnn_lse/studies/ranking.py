"""Findings that are counted, with the worst or the first few kept by name."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array

SHOWN = 10
_NAMED = 3


class Finding(NamedTuple):
    """One thing worth reporting. A larger `weight` is worse."""

    weight: float
    label: str  # of the scenario
    text: str
    words: str = ""  # for a sentence, where the text is too terse


class Ranking:
    """The outages with one kind of finding. Each counts once, in its worst scenario."""

    def __init__(self) -> None:
        self.worst: dict[int, Finding] = {}  # by outage, the heaviest first
        self.scenarios: Counter[int] = Counter()  # by outage, how many have the finding

    def __len__(self) -> int:
        return len(self.scenarios)

    def add(
        self, outages: Array, found: Array, weights: Array, told: Callable[[int], tuple[str, ...]]
    ) -> None:
        """`found` marks rows of `outages` and `weights`, and `told` gives the rest of a row's `Finding`."""
        rows = np.flatnonzero(found)
        rows = rows[np.argsort(-weights[rows], kind="stable")]
        distinct, first, counts = np.unique(outages[rows], return_index=True, return_counts=True)
        self.scenarios.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
        self._keep(
            {int(outages[row]): Finding(weights[row], *told(row)) for row in rows[np.sort(first)[:SHOWN]]}
        )

    def merge(self, later: "Ranking") -> None:
        self.scenarios.update(later.scenarios)
        self._keep(later.worst)

    def _keep(self, more: dict[int, Finding]) -> None:
        for outage, finding in more.items():
            if outage not in self.worst or finding.weight > self.worst[outage].weight:
                self.worst[outage] = finding
        self.worst = dict(sorted(self.worst.items(), key=lambda entry: -entry[1].weight)[:SHOWN])


class Failures:
    """The scenarios that have no answer: how many for each reason, and the first few labels."""

    def __init__(self) -> None:
        self.counts: Counter[Any] = Counter()
        self.labels: dict[Any, list[str]] = {}

    def __len__(self) -> int:
        return self.counts.total()

    def add(self, reason: Hashable, labels: Sequence[str], row: int) -> None:
        self.counts[reason] += 1
        if len(named := self.labels.setdefault(reason, [])) < _NAMED:
            named.append(labels[row])

    def merge(self, later: "Failures") -> None:
        self.counts.update(later.counts)
        for reason, labels in later.labels.items():
            self.labels[reason] = (self.labels.get(reason, []) + labels)[:_NAMED]
