"""Every scenario's optimum, with its energies, prices and congestion, or the causes of its having none."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, extra_opf_data_of, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import ScenarioChunk
from gnn_lse.opf.interior_point.causes import KINDS
from gnn_lse.opf.interior_point.result import OPFRecord
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.record import with_flexible_loads
from gnn_lse.opf.secure.settings import SecurityRules
from gnn_lse.opf.solver import OPFEngine
from gnn_lse.opf.tables import OPTIMUM_TABLES, SECURITY_TABLES
from gnn_lse.powerflow.results.tables import ELEMENT_TABLES, row_extreme
from gnn_lse.studies.dispatch import CostFindings, CostStudy
from gnn_lse.studies.envelope import Envelope, Extremes
from gnn_lse.studies.jobs import StudyJob, TableRows
from gnn_lse.studies.period import DispatchTimeSeries
from gnn_lse.studies.security import SecurityTotals

# An interior point leaves every limit a trace of a price.
_BINDS_FROM_PERCENT = 99.9
_BINDS_FROM_PRICE = 1e-3
_NEARLY_FREE = 0.1  # of the median cost per MWh
_UNITS_AT_ONCE = 256
_SECURE_BUSES = 2**15  # scenarios times buses, for each thread of a job
_SUMS = ("total_cost", "losses", "output", "unused", "binding", "binding_hours", "congestion")


def _hours_of(job: StudyJob) -> Array:
    """A row lasts one hour unless its label says otherwise."""
    return job.detail.lengths.hours if job.detail.lengths else np.ones(len(job.labels))


def _secure_rows(engine: OPFEngine) -> int:
    """A secure dispatch takes far longer than a plain one, so its jobs are small enough to show progress."""
    return engine.threads * max(_SECURE_BUSES // len(engine.grid.pd), 8)


class OPFFindings(CostFindings):
    """The `CostFindings` of exact optima, with their prices, congestion and causes of infeasibility."""

    def __init__(self, grid: Grid, audited: int) -> None:
        super().__init__(audited)
        self.envelope = Envelope(grid)
        self.price = Extremes(len(grid.pd))
        self.shed = Extremes(1)
        self.used_ipopt = 0
        # Sums over the optimal scenarios, each times its hours: in all, for each unit and for each branch.
        self.total_cost = self.losses = 0.0
        self.output, self.unused = np.zeros((2, len(grid.pg)))
        self.binding_hours, self.congestion = np.zeros((2, len(grid.rating)))
        self.binding = np.zeros(len(grid.rating))  # scenarios
        # By (kind, element): the scenarios whose largest cause it is, and its largest amount.
        self.cause_counts: Counter[tuple[str, int]] = Counter()
        self.cause_amounts: dict[tuple[str, int], float] = {}
        self.security: SecurityTotals | None = None
        self.time_series: tuple[Array, Array] | None = None  # of one job, for `DispatchTimeSeries.add`

    def merge(self, later: "OPFFindings") -> None:
        super().merge(later)
        self.envelope.merge(later.envelope)
        self.price.merge(later.price)
        self.shed.merge(later.shed)
        for name in ("used_ipopt", *_SUMS):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        if later.security is not None:
            self.security = self.security or SecurityTotals()
            self.security.merge(later.security)
        self.cause_counts.update(later.cause_counts)
        for cause, amount in later.cause_amounts.items():
            self.cause_amounts[cause] = max(amount, self.cause_amounts.get(cause, 0))


def _load_and_generation(record: OPFRecord, scenarios: Scenarios) -> tuple[Array, Array]:
    """Return each bus's load before any shedding, and each unit's output, in MW.

    A controllable load counts with what the optimum gives it. So does MATPOWER's dispatchable load, which the
    case lists among its generators.
    """
    case = record.case
    network = network_of(case)
    pg = record.solution.pg
    is_load = (case.pmin < 0) & (case.pmax == 0) & extra_opf_data_of(case).dispatchable_loads
    load = with_flexible_loads(record.problem, scenarios, record.flexible).pd * network.supplied
    return load - np.where(is_load, pg, 0) @ network.gen_to_bus, np.where(is_load, 0, pg)


class OPFStudy(CostStudy):
    """The study of `gnn-lse opf`.

    Args:
        engine: Solves the scenarios.
        optimum_tables: Whether to write the tables of causes and of optimal scenarios.
        elements: Whether to write the bus, branch and generator tables.
        audited: How many scenarios IPOPT solves again.
        shed_price: The price per MWh at which load may be shed, or None.
        no_pmin: Whether every unit may go down to 0 MW.
        security: The outages that each dispatch must survive, or None.
    """

    findings: OPFFindings

    def __init__(
        self,
        engine: OPFEngine,
        optimum_tables: bool,
        elements: bool,
        audited: int,
        shed_price: float | None,
        no_pmin: bool,
        security: SecurityRules | None = None,
    ) -> None:
        own_tables = OPTIMUM_TABLES + (SECURITY_TABLES if security else ())
        tables = ELEMENT_TABLES * elements + own_tables * optimum_tables
        super().__init__(engine.grid, tables, audited, _secure_rows(engine) if security else None)
        self.security = security
        self.security_period = (
            DispatchTimeSeries(["cost"], ["plain loading", "loading"]) if security else None
        )
        self._engine = engine
        self.shed_price = shed_price
        self.no_pmin = no_pmin
        self.findings = OPFFindings(self.grid, audited)
        self.period = DispatchTimeSeries()
        self.profiled = np.zeros(len(self.grid.pg), bool)  # the units that have a pmax column
        self._cheap = self._nearly_free()

    @property
    def curtailable(self) -> Array:
        """What such a unit leaves unused is curtailed; a costly one is just not needed."""
        return self.profiled & self._cheap

    def jobs(self, chunk: ScenarioChunk) -> Iterator[StudyJob]:
        self.profiled[chunk.stated.get("pmax", [])] = True
        for job in super().jobs(chunk):
            if self.no_pmin:
                pmin = self.grid.pmin[None] if job.scenarios.pmin is None else job.scenarios.pmin
                lowered = np.union1d(np.flatnonzero(self.grid.pmin > 0), chunk.stated.get("pmin", [])).astype(
                    int
                )
                detail = job.detail._replace(stated_columns={**chunk.stated, "pmin": lowered})
                job = job._replace(scenarios=replace(job.scenarios, pmin=np.minimum(pmin, 0)), detail=detail)
            yield job

    def work(self, job: StudyJob) -> tuple[OPFFindings, list[TableRows]]:
        findings = OPFFindings(self.grid, self._audited)
        label = job.names.__getitem__
        hours = _hours_of(job)
        record = self._engine.solve(job.scenarios, self.shed_price, security=self.security)
        rows = self._rows(job.labels, record, job.detail.stated_columns)
        shed = record.shed_mw.sum(axis=1)
        audited_cost = record.cost + (self.shed_price or 0) * shed
        if self.security:
            findings.security = SecurityTotals.of(record, job.names, hours)
            audited_cost = record.security.plain_cost  # IPOPT knows no outages
        self._add_findings(findings, job, record, audited_cost)
        findings.envelope.add(record.solution, label)
        findings.price.add(record.answers.kernel_output.price, label, hours)
        findings.shed.add(shed[:, None], label)
        findings.unfamiliar = self._engine.unfamiliar(job.scenarios)
        findings.used_ipopt = int(record.answers.used_ipopt.sum())
        self._note_energies(findings, job, record)
        worth = record.answers.kernel_output.congestion_price
        binds = (record.solution.loading > _BINDS_FROM_PERCENT * record.problem.max_loading) & (
            worth > _BINDS_FROM_PRICE
        )
        findings.binding = binds.sum(axis=0)
        findings.binding_hours = hours @ binds
        findings.congestion = hours @ np.where(binds, worth, 0)
        findings.total_cost = np.sum(hours * record.cost, where=record.feasible)
        findings.losses = np.sum(hours * record.solution.losses, where=record.feasible)
        largest = record.causes.picked(np.unique(record.causes.row, return_index=True)[1])
        for kind, element, amount in zip(
            KINDS[largest.kind].tolist(), largest.element.tolist(), largest.amount, strict=True
        ):
            findings.cause_counts[kind, element] += 1
            findings.cause_amounts[kind, element] = max(
                amount, findings.cause_amounts.get((kind, element), 0)
            )
        return findings, rows

    def take(self, job: StudyJob, findings: Any, rows: list[TableRows]) -> list[TableRows]:
        self.period.add(job.names, job.detail.lengths, *findings.time_series)
        if self.security_period is not None:
            self.security_period.add(job.names, job.detail.lengths, *findings.security.time_series)
        return super().take(job, findings, rows)

    def _note_energies(self, findings: OPFFindings, job: StudyJob, record: OPFRecord) -> None:
        pg = record.solution.pg
        price = record.answers.kernel_output.price
        optimal = record.feasible[:, None]
        profiled = np.isin(np.arange(pg.shape[1]), job.detail.stated_columns.get("pmax", []))
        unused = np.zeros(pg.shape)
        if job.scenarios.pmax is not None:
            unused = np.where(record.solution.running & profiled, np.maximum(job.scenarios.pmax - pg, 0), 0)
            unused[np.isinf(unused)] = 0
        findings.output = _hours_of(job) @ np.where(optimal, pg, 0)
        findings.unused = _hours_of(job) @ np.where(optimal, unused, 0)
        free = profiled & self._cheap
        load, generation = _load_and_generation(record, job.scenarios)
        parts = load, generation, pg[:, free], unused[:, free], record.shed_mw
        weights = np.where(np.isnan(price), 0, np.maximum(load, 1e-9))
        mean = np.nansum(price * weights, axis=1) / np.where(optimal[:, 0], weights.sum(axis=1), np.nan)
        prices = row_extreme(price, lowest=True)[0], mean, row_extreme(price)[0]
        findings.time_series = (
            np.where(optimal, np.column_stack([part.sum(axis=1) for part in parts]), np.nan),
            np.column_stack(prices),
        )

    def _nearly_free(self) -> Array:
        """By each unit's cost per MWh from 0 to its PMAX."""
        problem = self._engine.problem
        count = len(self.grid.pg)
        size = np.where((self.grid.pmax > 0) & (self.grid.pmax < np.inf), self.grid.pmax, 1.0)
        rates = []
        for first in range(0, count, _UNITS_AT_ONCE):
            alone = np.eye(min(count - first, _UNITS_AT_ONCE), count, first)
            full, idle = (problem.cost(pg, 0 * alone, alone) for pg in (alone * size, 0 * alone))
            rates.append((full - idle) / (alone @ size))
        rate = np.concatenate(rates)
        return rate <= (_NEARLY_FREE * np.median(rate[rate > 0]) if (rate > 0).any() else 0)

    def _ipopt_cost(self, scenarios: Scenarios) -> Array:
        problem = self._engine.problem
        scale = 1.0 if scenarios.cost_scale is None else scenarios.cost_scale
        data = data_of(problem, scenarios, self.shed_price)
        ipopt_point, _ = ipopt_optima(problem, data, self._engine.threads)
        shed = ipopt_point.shed + np.maximum(data.pd, 0) * ~data.live * self.grid.base_mva
        cost = problem.cost(ipopt_point.pg, ipopt_point.qg, np.where(data.running, scale, 0))
        cost += problem.flexible.cost(ipopt_point.flexible, data.live)
        return cost + (self.shed_price or 0) * shed.sum(axis=1)
