"""Every scenario solved as it stands, with a count of those that violate a limit or have no answer."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from gnn_lse.api import Solver
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.results.tables import summary_columns
from gnn_lse.studies.study import Rows, Study, element_rows, why_not

_NAMED = 3
_COUNTED = (
    "voltage_violations",
    "overloads",
    "q_violations",
    "p_violations",
    "unserved_mw",
    "lost_generation_mw",
)


class BatchStudy(Study):
    def __init__(self, solver: Solver, elements: bool, **options: Any) -> None:
        super().__init__(solver, elements, **options)
        self.total = 0
        self.counts: Counter[object] = Counter()  # scenarios, by summary column or by why they are unsolved
        self.unsolved: dict[tuple[str, str], list[str]] = {}  # the first few labels of each status and cause

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        self._check_units(scenarios)
        solution = self._solve(scenarios)
        summary = summary_columns(solution)
        self.envelope.add(solution, labels)
        self.total += len(solution)
        self.counts.update({key: np.count_nonzero(np.asarray(summary[key]) > 0) for key in _COUNTED})
        for row in np.flatnonzero(~solution.converged).tolist():
            cause = str(solution.status[row]), why_not(solution, row)
            self.counts[cause] += 1
            if self.counts[cause] <= _NAMED:
                self.unsolved.setdefault(cause, []).append(labels[row])
        if self._elements:
            yield from element_rows(labels, solution)
        yield Rows("summary", labels, np.arange(len(solution)), summary, done=1.0)
