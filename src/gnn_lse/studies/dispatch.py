"""Every scenario dispatched, with a random sample kept for IPOPT to audit."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import ScenarioChunk
from gnn_lse.io.tables.times.lengths import RowLengths
from gnn_lse.opf.approximate.dispatcher import DispatchEngine
from gnn_lse.opf.approximate.pipeline import DEFAULT_TOL
from gnn_lse.opf.problem.optimum import cost_gap
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.opf.record import DispatchRecord
from gnn_lse.opf.tables import dispatch_columns
from gnn_lse.powerflow.results.tables import ELEMENT_TABLES
from gnn_lse.studies.envelope import Extremes, power_limits
from gnn_lse.studies.jobs import ParallelStudy, StudyJob, TableRows
from gnn_lse.studies.ranking import Failures

_IPOPT_ROWS = 256  # between two signs of progress


class Imbalance(NamedTuple):
    """An infeasible scenario whose load lies outside what its units can give together. MW."""

    label: str
    load: float
    limit: float


class CostJobDetail(NamedTuple):
    """What a job of `opf` or `dispatch` carries beside its scenarios."""

    audit_keys: Array  # a random number for each scenario; those with the least are audited
    stated_columns: Mapping[str, Array]  # the elements that the user's tables set, by quantity
    lengths: RowLengths | None = None  # as in `ScenarioChunk`


class CostFindings:
    """What a study of dispatch has found so far, with a sample of `audited` scenarios for IPOPT."""

    def __init__(self, audited: int) -> None:
        self.total = self.unfamiliar = 0
        self.counts: Counter[str] = Counter()  # scenarios, by status
        self.failed = Failures()  # by status
        self.cost = Extremes(1)
        self.worst_violation = self.worst_mismatch = 0.0
        self.imbalance_counts: Counter[str] = Counter()  # by the limit: PMIN or PMAX
        self.imbalances: dict[str, Imbalance] = {}  # the largest
        # The feasible scenarios with the least random keys: (key, scenario, cost).
        self.sample: list[tuple[float, Scenarios, float]] = []
        self._audited = audited

    def merge(self, later: Any) -> None:
        self.total += later.total
        self.unfamiliar += later.unfamiliar
        self.counts.update(later.counts)
        self.failed.merge(later.failed)
        self.cost.merge(later.cost)
        self.worst_violation = max(self.worst_violation, later.worst_violation)
        self.worst_mismatch = max(self.worst_mismatch, later.worst_mismatch)
        self.imbalance_counts.update(later.imbalance_counts)
        for limit, other in later.imbalances.items():
            both = self.imbalances.get(limit, other), other
            self.imbalances[limit] = max(both, key=lambda each: abs(each.load - each.limit))
        self.sample = sorted(self.sample + later.sample, key=lambda entry: entry[0])[: self._audited]


class CostStudy(ParallelStudy):
    """What the studies of `dispatch` and `opf` share. `tables` are those beside the summary, and `audited` is
    the size of the sample."""

    findings: CostFindings

    def __init__(
        self, grid: Grid, tables: tuple[str, ...], audited: int, rows_at_once: int | None = None
    ) -> None:
        self.grid = grid
        self._begun = False
        self._tables = tables
        self._audited = audited
        self._rows_at_once = rows_at_once
        self._rng = np.random.default_rng(0)

    def jobs(self, chunk: ScenarioChunk) -> Iterator[StudyJob]:
        if not self._begun and chunk.stated.keys() & {"pg", "vg", "qg", "vm_start", "va_start"}:
            named = "pg and vg" if chunk.stated.keys() & {"pg", "vg"} else "qg and start"
            message = f"no effect from the table's {named} columns: dispatch chooses those."
            warnings.warn(f"{self.grid.name}: {message}", GridWarning, stacklevel=2)
        self._begun = True
        count = len(chunk.labels)
        for first in range(0, count, step := self._rows_at_once or count):
            labels = chunk.labels[first : first + step]
            part = replace(chunk.scenarios.without_start(), qg=None)[first : first + step]
            detail = CostJobDetail(self._rng.random(len(labels)), chunk.stated)
            if chunk.lengths:
                detail = detail._replace(lengths=chunk.lengths.part(slice(first, first + step)))
            dates = chunk.dates and chunk.dates[first : first + step]
            yield StudyJob(labels, part, (first + len(labels)) / count, detail, dates)

    def audit(self) -> Array:
        """Each sampled scenario's cost above IPOPT's in percent; NaN where IPOPT finds no dispatch."""
        if not self.findings.sample:
            return np.empty(0)
        _, singles, costs = zip(*self.findings.sample, strict=True)
        return cost_gap(np.array(costs), self._ipopt_cost(Scenarios.stacked(singles)))

    def _ipopt_cost(self, scenarios: Scenarios) -> Array:
        raise NotImplementedError

    def _rows(
        self, labels: list[str], record: DispatchRecord, stated: Mapping[str, Array]
    ) -> list[TableRows]:
        return [
            TableRows(table, labels, *dispatch_columns(record, table, stated))
            for table in (*self._tables, "summary")
        ]

    def _add_findings(
        self, findings: CostFindings, job: StudyJob, record: DispatchRecord, audited_cost: Array
    ) -> None:
        labels = job.names
        scenarios = job.scenarios
        keys = job.detail.audit_keys
        findings.total = len(record)
        findings.counts.update(record.status.tolist())
        findings.cost.add(record.cost[:, None], labels.__getitem__)
        findings.worst_violation = record.violation[record.feasible].max(initial=0)
        findings.worst_mismatch = record.solution.mismatch[record.feasible].max(initial=0)
        for row in np.flatnonzero(~record.feasible).tolist():
            findings.failed.add(str(record.status[row]), labels, row)
        if (infeasible := record.status == "infeasible").any():
            self._note_imbalances(findings, job, record.problem, infeasible)
        rows = np.flatnonzero(record.feasible)
        for row in rows[np.argsort(keys[rows])[: self._audited]]:
            findings.sample.append((keys[row], scenarios[np.array([row])], audited_cost[row]))

    def _note_imbalances(
        self, findings: CostFindings, job: StudyJob, problem: OPFProblem, infeasible: Array
    ) -> None:
        network = network_of(self.grid)
        running = job.scenarios.running(network)
        flexible = problem.flexible
        fixed_load = flexible.fixed(job.scenarios.pd, job.scenarios.qd)[0] @ network.supplied
        for name, side, limits in zip(
            ("PMIN", "PMAX"), (-1, 1), power_limits(self.grid, job.scenarios), strict=True
        ):
            # Controllable loads draw their most against a surplus, and their least against a shortage.
            injected = (flexible.low if name == "PMIN" else flexible.high)[: len(flexible)]
            load = fixed_load - injected.sum() * self.grid.base_mva
            loads, limit, _ = np.broadcast_arrays(load, np.where(running, limits, 0).sum(axis=1), infeasible)
            if (gap := np.where(infeasible, np.fmax(side * (loads - limit), 0), 0)).any():
                row = int(gap.argmax())
                findings.imbalance_counts[name] = int(np.count_nonzero(gap))
                findings.imbalances[name] = Imbalance(job.names[row], loads[row], limit[row])


class DispatchStudy(CostStudy):
    """`elements` asks for the bus, branch and gen tables."""

    def __init__(self, engine: DispatchEngine, elements: bool, audited: int) -> None:
        self.learned = engine.policy is not None
        self._engine = engine
        self.findings = CostFindings(audited)
        super().__init__(
            engine.grid, ELEMENT_TABLES * elements, audited, None if self.learned else _IPOPT_ROWS
        )

    def work(self, job: StudyJob) -> tuple[CostFindings, list[TableRows]]:
        findings = CostFindings(self._audited)
        scenarios = job.scenarios
        if scenarios.gen_outages is not None and (scenarios.gen_outages >= 0).any():
            raise InputError(f"{self.grid.name}: dispatch takes no gen_outages; `gnn-lse opf` does.")
        findings.unfamiliar = self._engine.unfamiliar(scenarios)
        record = self._engine.solve(replace(scenarios, gen_outages=None))
        self._add_findings(findings, job, record, record.cost)
        return findings, self._rows(job.labels, record, {})

    def _ipopt_cost(self, scenarios: Scenarios) -> Array:
        return self._engine.pipeline.solve(replace(scenarios, gen_outages=None), None, DEFAULT_TOL).cost
