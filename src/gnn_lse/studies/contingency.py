"""Every outage of every scenario, judged against that scenario's base case and ranked."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.names import counted, gen_name
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import ScenarioChunk
from gnn_lse.powerflow.conditions.stated_start import has_start, without_needless_starts
from gnn_lse.powerflow.outage_list import OutageList
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.results.tables import name_columns, summary_columns
from gnn_lse.powerflow.solver import Solver
from gnn_lse.studies.envelope import Envelope
from gnn_lse.studies.jobs import StudyJob, TableRows
from gnn_lse.studies.ranking import Finding, Ranking
from gnn_lse.studies.study import FAILURE_MESSAGES, PowerFlowStudy, chunk_rows, element_rows, failure_reason
from gnn_lse.studies.violations import LimitViolations

_WORSE_BY = 0.1  # percent; a base-case violation that grows by less is unchanged
_WORST_FIRST = [("at", "ascending"), ("converged", "ascending")] + [
    (key, "descending") for key in ("unserved_mw", "severity", "buses_cut_off")
]
_LEAST_LOST = 1e-4  # MW; an optimum leaves a trace on a unit that is at rest
_CHANGES = ["worse", "new", "base"]
_JOBS_IN_A_STEP = 2  # of a small grid: smaller jobs repeat more Python, and larger ones only take more memory
_SOLVES_IN_A_JOB = 16  # of a scenario whose outages are too many for one


class _BaseCases(NamedTuple):
    """Each base case, under the limits that hold after an outage. Buses and branches stand side by side."""

    value: Array
    excess: Array
    dead: Array  # how many buses have no supply
    beyond: Array  # (scenarios, generators): outside their P or Q limits
    solved: Array
    lost: Array  # MW of the scenario's own generator outages


class _JobOutages(NamedTuple):
    """A job's share of its scenarios' outages."""

    at: Array  # for each solve, its scenario
    which: Array  # and its outage
    first: bool
    last: bool


class ContingencyFindings:
    """These findings keep each outage's worst scenario only; the rows hold them all."""

    def __init__(self, grid: Grid) -> None:
        self.envelope = Envelope(grid)
        self.scenarios = self.outages = self.unsolved_bases = self.violating_bases = 0
        self.worst_base: Finding | None = None
        self.rankings = tuple(Ranking() for _ in range(5))
        self.unsolved, self.islanding, self.violating, self.losing, self.straining = self.rankings

    def merge(self, later: "ContingencyFindings") -> None:
        self.envelope.merge(later.envelope)
        self.scenarios += later.scenarios
        self.outages += later.outages
        self.unsolved_bases += later.unsolved_bases
        self.violating_bases += later.violating_bases
        if later.worst_base and (not self.worst_base or later.worst_base.weight > self.worst_base.weight):
            self.worst_base = later.worst_base
        for own, other in zip(self.rankings, later.rankings, strict=True):
            own.merge(other)


class ContingencyStudy(PowerFlowStudy):
    """`solver` has the limits that hold after an outage, and `normal` those before.

    `emergency` marks the branches whose rating after an outage is the case's, whatever a scenario's is.
    """

    def __init__(
        self,
        solver: Solver,
        elements: bool,
        normal: Solver,
        outages: OutageList,
        emergency: Array,
        **options: Any,
    ) -> None:
        super().__init__(solver, elements, **options)
        self._normal = normal
        self.list = outages
        self._emergency = emergency
        self._step = chunk_rows(self.grid, elements)
        self._unranked: list[pa.Table] = []
        self.findings: ContingencyFindings = ContingencyFindings(self.grid)

    def jobs(self, chunk: ScenarioChunk) -> Iterator[StudyJob]:
        """Few outages are solved for several scenarios at once, and many in several jobs."""
        size = self._step * (1 if self._elements else _SOLVES_IN_A_JOB)
        for group in self._split_into_jobs(chunk, self._step // _JOBS_IN_A_STEP // len(self.list)):
            at, which = np.nonzero(self.list.possible(group.scenarios, len(group.labels)))
            for first in range(0, max(len(at), 1), size):
                left = max(len(at) - first - size, 0)
                rows = slice(first, first + size)
                done = group.done - left / max(len(at), 1) / len(chunk.labels)
                yield group._replace(
                    done=done, detail=_JobOutages(at[rows], which[rows], not first, not left)
                )

    def work(self, job: StudyJob) -> tuple[ContingencyFindings, list[TableRows]]:
        findings = ContingencyFindings(self.grid)
        rows = list[TableRows]()
        part = job.detail
        after = job.scenarios
        if has_start(after):
            after = without_needless_starts(after, self._solve(after.without_start(), self._normal))
        before = self._solve(job.scenarios, self._normal)
        state = LimitViolations(before)
        if part.first:
            self._note_bases(findings, job.names, before, state)
            every = np.arange(len(state.row))
            ids = self.list.columns(np.empty(0, int))
            keys = {
                "outage": np.zeros(len(every), np.int64),
                "change": pa.array(_CHANGES).take(np.full(len(every), 2)),
            }
            blank = {key: pa.array([""] * len(every), pa.string()) for key in ids}
            rows.append(self._violation_rows(job.labels, state.row, keys, state, every, state.value, blank))
        if self._normal is not self._solver:
            if after.rating is not None:
                after = replace(after, rating=np.where(self._emergency, self.grid.rating, after.rating))
            state = LimitViolations(before := self._solve(after))
        base = self._base(after, before, state)
        for batch in self.list.batches(self.grid, part.which, self._step):
            rows += self._take_out(findings, job, after, part.at[batch], part.which[batch], base)
        return findings, rows

    def take(self, job: StudyJob, findings: Any, rows: list[TableRows]) -> list[TableRows]:
        """Each scenario's violations stay together, and its summary waits until it can be ranked."""
        self.findings.merge(findings)
        self._unranked += [_to_arrow(each) for each in rows if each.table == "summary"]
        ready = [each for each in rows if each.table not in ("summary", "violations")]
        if violations := [_to_arrow(each) for each in rows if each.table == "violations"]:
            table = pa.concat_tables(violations)
            ready.append(
                _from_arrow("violations", job.labels, table.sort_by("at") if len(job.labels) > 1 else table)
            )
        if job.detail.last and self._unranked:
            table = pa.concat_tables(self._unranked).sort_by(_WORST_FIRST)
            self._unranked = []
            at = table["at"].to_numpy()
            rank = pa.array(np.arange(len(at)) - np.searchsorted(at, at) + 1)
            ready.append(_from_arrow("summary", job.labels, table.add_column(0, "rank", rank)))
        return ready

    def _base(self, scenarios: Scenarios, solution: Solution, state: LimitViolations) -> _BaseCases:
        value = np.hstack([solution.vm, solution.loading])
        solved = solution.converged[:, None]
        excess = np.zeros(value.shape)
        excess[state.row, state.column] = state.excess
        network = network_of(self.grid)
        dead = np.where(solved, np.isnan(solution.vm), ~network.supplied).sum(axis=1)
        lost = np.where(network.gen_on & ~scenarios.running(network), scenarios.pg, 0).sum(axis=1)
        beyond = (solution.p_violations | solution.q_violations) & solved
        return _BaseCases(value, excess, dead, beyond, solution.converged, np.broadcast_to(lost, len(value)))

    def _note_bases(
        self, findings: ContingencyFindings, labels: Sequence[str], solution: Solution, state: LimitViolations
    ) -> None:
        solved = solution.converged
        count = len(labels)
        units = {"P": solution.p_violations.sum(axis=1), "Q": solution.q_violations.sum(axis=1)}
        weights = np.bincount(state.row, state.excess, count) + 1e-9 * (units["P"] + units["Q"])
        findings.scenarios = count
        findings.unsolved_bases = int((~solved).sum())
        findings.violating_bases = len(np.unique(state.row))
        if not solved[row := int(np.where(solved, weights, np.inf).argmax())]:
            reason = FAILURE_MESSAGES[failure_reason(solution, row)]
            text = f"not solved ({reason}), so all violations count as new"
            findings.worst_base = Finding(np.inf, labels[row], text)
        elif weights[row] > 0:
            texts = []
            own = state.row == row
            if own.any():
                worst = state.described(int(np.where(own, state.excess, -1).argmax()))
                texts.append(f"{counted(int(own.sum()), 'violation')}, the worst {worst}")
            texts += [
                f"{counted(n[row], 'generator')} outside {power} limits"
                for power, n in units.items()
                if n[row]
            ]
            findings.worst_base = Finding(weights[row], labels[row], "; ".join(texts))

    def _take_out(
        self,
        findings: ContingencyFindings,
        job: StudyJob,
        bases: Scenarios,
        at: Array,
        which: Array,
        base: _BaseCases,
    ) -> Iterator[TableRows]:
        """Solve each of these outages in its scenario."""
        grid = self.grid
        labels = job.labels
        count = len(which)
        own = bases if len(labels) == 1 else bases[at]
        solution = self._solve(self.list.applied(own, which))
        state = LimitViolations(solution)
        unsolved = ~solution.converged
        unserved = solution.unserved_mw
        summary = summary_columns(solution, state.counts)
        before = base.excess[at[state.row], state.column]
        new = before == 0
        worse = (before > 0) & (state.excess - before > _WORSE_BY)
        added = np.where(new | worse, state.excess - before, 0.0)
        severity = np.bincount(state.row, added, count).astype(float)
        news, worses = (np.bincount(state.row[kind], minlength=count) for kind in (new, worse))
        dead = np.count_nonzero(np.isnan(solution.vm), axis=1) - self.list.stars_out(grid, which)
        cut_off = np.where(unsolved, 0, (dead - base.dead[at]).clip(min=0))
        pushed = (solution.p_violations | solution.q_violations) & ~base.beyond[at] & ~unsolved[:, None]
        strained = np.count_nonzero(pushed, axis=1)
        lost = solution.lost_generation_mw

        def violation(row: int) -> tuple[str, str]:
            worst = state.described(int(np.where(state.row == row, added, -1).argmax()))
            broken = counted(news[row] + worses[row], "limit")
            return (
                f"severity {severity[row]:.2f}, {news[row]} new, {worses[row]} worse; {worst}",
                f"it leaves {worst}, and breaks {broken} in all, for a severity of {severity[row]:.1f}",
            )

        def islanding(row: int) -> tuple[str]:
            return (f"{counted(cut_off[row], 'bus', 'es')} cut off, {unserved[row]:.5g} MW unserved",)

        def straining(row: int) -> tuple[str, str]:
            unit = gen_name(grid, int(pushed[row].argmax()))
            return (
                f"{strained[row]} more, such as {unit}",
                f"{counted(strained[row], 'generator')}, such as {unit}",
            )

        def failure(row: int) -> tuple[str]:
            # With the generation of a base case that is solved, the imbalance is not to blame.
            same = base.solved[at[row]] and not (self.list.gens[which[row]] >= 0).any()
            return (FAILURE_MESSAGES[str(solution.status[row]) if same else failure_reason(solution, row)],)

        def rank(
            ranking: Ranking, marked: Array, weights: Array, text: Callable[[int], tuple[str, ...]]
        ) -> None:
            ranking.add(which, marked, weights, lambda row: (job.names[at[row]], *text(row)))

        rank(findings.unsolved, unsolved, np.zeros(count), failure)
        rank(findings.islanding, cut_off > 0, unserved, islanding)
        rank(findings.violating, severity > 0, severity, violation)
        rank(findings.losing, lost > base.lost[at] + _LEAST_LOST, lost, lambda k: (f"{lost[k]:.5g} MW",))
        rank(findings.straining, strained > 0, strained, straining)
        findings.envelope.add(solution, lambda row: (job.names[at[row]], int(which[row])))
        findings.outages += count

        branch = self.list.first_branch(which)
        ids = self.list.columns(which)
        outage = pa.array(branch.astype(np.int64) + 1, mask=branch < 0)
        for rows in element_rows(labels, solution) if self._elements else ():
            columns = {"outage": outage.take(rows.which), **rows.columns}
            columns |= {} if self.list.single_branches else {k: v.take(rows.which) for k, v in ids.items()}
            if "gen_name" in columns:  # new columns go last
                columns["gen_name"] = columns.pop("gen_name")
            yield TableRows(rows.table, labels, at[rows.which], columns)
        entries = np.flatnonzero(new | worse)
        row = state.row[entries]
        keys = {"outage": outage.take(row), "change": pa.array(_CHANGES).take(new[entries].astype(np.int8))}
        last = {key: values.take(row) for key, values in ids.items()}
        values = base.value[at[row], state.column[entries]]
        yield self._violation_rows(labels, at[row], keys, state, entries, values, last)

        network = network_of(grid)
        start, end = (np.append(ends, 0)[branch] for ends in (network.from_bus, network.to_bus))
        columns = {
            "outage": outage,
            "from_bus": pa.array(grid.bus_ids[start], mask=branch < 0),
            "to_bus": pa.array(grid.bus_ids[end], mask=branch < 0),
            "severity": np.where(unsolved, np.nan, severity),
            "new_violations": pa.array(news, mask=unsolved),
            "worse_violations": pa.array(worses, mask=unsolved),
            "buses_cut_off": pa.array(cut_off, mask=unsolved),
            **summary,
            **ids,
            **name_columns(grid, branch < 0, from_bus_name=start, to_bus_name=end),
        }
        yield TableRows("summary", labels, at, columns)

    def _violation_rows(
        self,
        labels: list[str],
        at: Array,
        first: dict[str, Any],
        broken: LimitViolations,
        entries: Array,
        before: Array,
        last: dict[str, Any],
    ) -> TableRows:
        column = broken.column[entries]
        names = name_columns(self.grid, column >= len(self.grid.bus_ids), bus_name=column)
        columns = {**first, **broken.violations(entries), "base_value": before, **last, **names}
        return TableRows("violations", labels, at, columns)


def _to_arrow(rows: TableRows) -> pa.Table:
    return pa.table({**rows.columns, "at": rows.which.astype(np.int64)})


def _from_arrow(name: str, labels: list[str], table: pa.Table) -> TableRows:
    columns = dict(zip(table.column_names, table.columns, strict=True))
    return TableRows(name, labels, columns.pop("at").to_numpy(), columns)
