"""Every single-branch outage of every scenario, judged against that scenario's base case and ranked."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from gnn_lse.api import Solver
from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.studies.columns import summary_columns
from gnn_lse.studies.study import WHY_NOT, Rows, Study, chunk_rows, element_rows, why_not
from gnn_lse.studies.violations import Excesses

_WORSE_BY = 0.1  # percent; a base-case violation that grows by less is unchanged


@dataclass(frozen=True)
class Finding:
    weight: float
    label: str
    text: str


class Screening(Study):
    """Its findings keep each outage's worst scenario only; the rows hold them all."""

    def __init__(self, solver: Solver, elements: bool, **options: Any) -> None:
        super().__init__(solver, elements, **options)
        self._closed = np.flatnonzero(network_of(self.grid).branch_on)
        if not len(self._closed):
            raise InputError(f"{self.grid.name}: no branch is in service, so there is no outage to solve.")
        self.scenarios = self.outages = self.unsolved_bases = 0
        self.worst_base: Finding | None = None
        self.unsolved: dict[int, Finding] = {}
        self.islanding: dict[int, Finding] = {}
        self.violating: dict[int, Finding] = {}

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        for position, label in enumerate(labels):
            for rows in self._screen(label, scenarios[position : position + 1]):
                yield rows if rows.done is None else rows._replace(done=(position + rows.done) / len(labels))

    def _screen(self, label: str, scenario: Scenarios) -> Iterator[Rows]:
        base = self._base_case(label, scenario)
        yield _violation_rows(label, np.array([0]), base, base, base.excess > 0)
        rows, step = np.setdiff1d(self._closed, scenario.outages), chunk_rows(self.grid)
        parts = []
        for first in range(0, len(rows), step):
            opened = rows[first : first + step]
            outages = np.column_stack([np.tile(scenario.outages, (len(opened), 1)), opened])
            done = (first + len(opened)) / len(rows)
            summary = yield from self._open(label, replace(scenario, outages=outages), opened, base, done)
            parts.append(pa.table(summary))
        if parts:
            worst_first = [(key, "descending") for key in ("unserved_mw", "severity", "buses_cut_off")]
            table = pa.concat_tables(parts).sort_by([("converged", "ascending"), *worst_first])
            columns = {
                "rank": np.arange(len(rows)) + 1,
                **dict(zip(table.column_names, table.columns, strict=True)),
            }
            yield Rows("summary", [label], np.zeros(len(rows)), columns)
        self.scenarios += 1
        self.outages += len(rows)

    def _base_case(self, label: str, scenario: Scenarios) -> Excesses:
        result = self._solve(scenario)
        base = Excesses(self.grid, result)
        count = int(np.count_nonzero(base.excess))
        if not result.converged[0]:
            self.unsolved_bases += 1
            finding = Finding(
                np.inf, label, f"not solved ({WHY_NOT[why_not(result, 0)]}), so all violations count as new"
            )
        elif count:
            worst = base.described(0, int(base.excess.argmax()))
            finding = Finding(
                base.excess.sum(), label, f"{count} violation{'s' * (count > 1)}, the worst {worst}"
            )
        else:
            return base
        self.worst_base = _heavier(self.worst_base, finding)
        return base

    def _open(
        self, label: str, scenarios: Scenarios, opened: Array, base: Excesses, done: float
    ) -> Generator[Rows, None, dict[str, Any]]:
        """Solve these outages, yield their details and return their summary rows."""
        result, labels = self._solve(scenarios), [label] * len(opened)
        state = Excesses(self.grid, result)
        growth = state.excess - base.excess
        new = (state.excess > 0) & (base.excess == 0)
        worse = (base.excess > 0) & (growth > _WORSE_BY)
        added = np.where(new | worse, growth, 0.0)
        severity, unsolved = added.sum(axis=1), ~result.converged
        dead_before = base.dead if np.isfinite(base.value).any() else state.dead.min()
        cut_off = np.where(unsolved, 0, state.dead - dead_before)

        for row, branch in enumerate(opened.tolist()):
            if unsolved[row]:
                _keep(self.unsolved, branch, Finding(0, label, WHY_NOT[why_not(result, row)]))
            if cut_off[row]:
                lost = result.unserved_mw[row]
                text = f"{cut_off[row]} bus{'es' * int(cut_off[row] > 1)} cut off, {lost:.5g} MW unserved"
                _keep(self.islanding, branch, Finding(lost, label, text))
            if severity[row]:
                worst = state.described(row, int(added[row].argmax()))
                text = (
                    f"severity {severity[row]:.2f}, {new[row].sum()} new, {worse[row].sum()} worse; {worst}"
                )
                _keep(self.violating, branch, Finding(severity[row], label, text))
        self.envelope.add(result, labels)
        if self._elements:
            yield from element_rows(self.grid, labels, scenarios, result, outage=opened + 1)
        yield _violation_rows(label, opened + 1, state, base, new | worse)._replace(done=done)
        return {
            "outage": opened + 1,
            "from_bus": self.grid.from_bus_ids[opened],
            "to_bus": self.grid.to_bus_ids[opened],
            "severity": np.where(unsolved, np.nan, severity),
            "new_violations": pa.array(new.sum(axis=1), mask=unsolved),
            "worse_violations": pa.array(worse.sum(axis=1), mask=unsolved),
            "buses_cut_off": pa.array(cut_off, mask=unsolved),
            **summary_columns(self.grid, result),
        }


def _violation_rows(label: str, outage: Array, state: Excesses, base: Excesses, listed: Array) -> Rows:
    row, column = np.nonzero(listed)
    change = np.where(outage[row] == 0, "base", np.where(base.excess[0, column] > 0, "worse", "new"))
    columns = {"outage": outage[row], "change": change, **state.violations(row, column)}
    return Rows("violations", [label], np.zeros(len(row)), columns | {"base_value": base.value[0, column]})


def _heavier(kept: Finding | None, finding: Finding) -> Finding:
    return finding if kept is None or finding.weight > kept.weight else kept


def _keep(findings: dict[int, Finding], branch: int, finding: Finding) -> None:
    findings[branch] = _heavier(findings.get(branch), finding)
