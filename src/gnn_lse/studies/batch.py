"""Every scenario solved as it stands, with a count of those that violate a limit or have no answer."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from gnn_lse.grid.grid import Grid
from gnn_lse.io.tables.scenarios import ScenarioChunk
from gnn_lse.powerflow.results.tables import summary_columns
from gnn_lse.powerflow.solver import Solver
from gnn_lse.studies.envelope import Envelope
from gnn_lse.studies.jobs import StudyJob, TableRows
from gnn_lse.studies.ranking import Failures
from gnn_lse.studies.study import PowerFlowStudy, element_rows, failure_reason

# Summary columns, and what a scenario has where one is above zero.
VIOLATION_DESCRIPTIONS = {
    "voltage_violations": "a voltage outside its limits",
    "overloads": "an overloaded branch",
    "q_violations": "a generator outside its reactive limits",
    "p_violations": "a generator outside its P limits",
    "unserved_mw": "load cut off from every slack",
    "lost_generation_mw": "generation lost",
}


class BatchFindings:
    """What a `BatchStudy` has found on `grid` so far. Each job's findings are merged into it."""

    def __init__(self, grid: Grid) -> None:
        self.envelope = Envelope(grid)
        self.total = 0
        self.counts: Counter[str] = Counter()  # scenarios, by summary column
        self.unsolved = Failures()  # by status and cause

    def merge(self, later: "BatchFindings") -> None:
        self.envelope.merge(later.envelope)
        self.total += later.total
        self.counts.update(later.counts)
        self.unsolved.merge(later.unsolved)


class BatchStudy(PowerFlowStudy):
    """The study of `gnn-lse solve`. The arguments are those of `PowerFlowStudy`."""

    def __init__(self, solver: Solver, elements: bool, **options: Any) -> None:
        super().__init__(solver, elements, **options)
        self.findings: BatchFindings = BatchFindings(self.grid)

    def jobs(self, chunk: ScenarioChunk) -> Iterator[StudyJob]:
        return self._split_into_jobs(chunk, len(chunk.labels))

    def work(self, job: StudyJob) -> tuple[BatchFindings, list[TableRows]]:
        findings = BatchFindings(self.grid)
        labels = job.labels
        solution = self._solve(job.scenarios)
        summary = summary_columns(solution)
        findings.envelope.add(solution, job.names.__getitem__)
        findings.total = len(solution)
        findings.counts.update(
            {key: np.count_nonzero(np.ma.filled(summary[key], 0) > 0) for key in VIOLATION_DESCRIPTIONS}
        )
        for row in np.flatnonzero(~solution.converged).tolist():
            findings.unsolved.add((str(solution.status[row]), failure_reason(solution, row)), job.names, row)
        rows = list(element_rows(labels, solution)) if self._elements else []
        return findings, [*rows, TableRows("summary", labels, np.arange(len(solution)), summary)]
