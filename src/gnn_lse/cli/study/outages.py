"""`contingency`: every single-branch outage of every scenario, judged against that scenario's base case."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.cli.study.batch import WHY_NOT, headline
from gnn_lse.cli.study.columns import branch_name, overload, summary_columns, voltage_excess
from gnn_lse.cli.study.session import Session, open_session, print_report
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.result import Result

_SHOWN = 10
_WORSE_BY = 0.1  # percent; a base-case violation that grows by less is unchanged
_KINDS = np.array(["low_voltage", "high_voltage", "overload"])


class _State:
    """Buses and branches side by side: each one's voltage or loading, and its excess in percent."""

    def __init__(self, grid: Grid, result: Result) -> None:
        self._grid = grid
        self.value = np.hstack([result.vm, result.loading])
        self.excess = np.hstack([voltage_excess(grid, result.vm), overload(result.loading)])
        self.dead = np.isnan(result.vm).sum(axis=1)

    def violations(self, row: Array, column: Array) -> dict[str, Array]:
        grid, value = self._grid, self.value[row, column]
        is_branch = column >= len(grid.bus_ids)
        bus = np.where(is_branch, 0, column)
        kind = np.where(is_branch, 2, value > grid.vmin[bus])
        return {
            "kind": _KINDS[kind],
            "element": np.where(is_branch, column - len(grid.bus_ids) + 1, grid.bus_ids[bus]),
            "value": value,
            "limit": np.choose(kind, [grid.vmin[bus], grid.vmax[bus], 100.0]),
        }

    def described(self, row: int, column: int) -> str:
        buses, value = len(self._grid.bus_ids), self.value[row, column]
        if column < buses:
            return f"bus {self._grid.bus_ids[column]} at {value:.4f} p.u."
        return f"{branch_name(self._grid, column - buses)} at {value:.1f}%"


@dataclass(frozen=True)
class _Finding:
    weight: float
    label: str
    text: str


class _Screening:
    """For the printed summary it keeps each outage's worst scenario only."""

    def __init__(self, session: Session) -> None:
        self._session, self._grid = session, session.grid
        self.scenarios = self.outages = self.unsolved_bases = 0
        self.worst_base: _Finding | None = None
        self.unsolved: dict[int, _Finding] = {}
        self.islanding: dict[int, _Finding] = {}
        self.violating: dict[int, _Finding] = {}

    def screen(self, label: str, scenario: Scenarios, progress: tuple[float, float]) -> None:
        session = self._session
        base = self._base_case(label, scenario)
        rows = np.setdiff1d(np.flatnonzero(network_of(self._grid).branch_on), scenario.outages)
        parts = []
        for first in range(0, len(rows), session.chunk_rows):
            opened = rows[first : first + session.chunk_rows]
            outages = np.column_stack([np.tile(scenario.outages, (len(opened), 1)), opened])
            parts.append(pa.table(self._open(label, replace(scenario, outages=outages), opened, base)))
            session.progress(float(np.interp(first + len(opened), (0, len(rows)), progress)))
        if parts:
            worst_first = [(key, "descending") for key in ("unserved_mw", "severity", "buses_cut_off")]
            table = pa.concat_tables(parts).sort_by([("converged", "ascending"), *worst_first])
            columns = {
                "rank": np.arange(len(rows)) + 1,
                **dict(zip(table.column_names, table.columns, strict=True)),
            }
            session.write("summary", [label], np.zeros(len(rows)), columns)
        self.scenarios += 1
        self.outages += len(rows)

    def _base_case(self, label: str, scenario: Scenarios) -> _State:
        result = self._session.solve(scenario)
        base = _State(self._grid, result)
        self._write_violations(label, np.array([0]), base, base, base.excess > 0)
        count = int(np.count_nonzero(base.excess))
        if not result.converged[0]:
            self.unsolved_bases += 1
            finding = _Finding(
                np.inf, label, f"not solved ({_why_not(result, 0)}), so all violations count as new"
            )
        elif count:
            worst = base.described(0, int(base.excess.argmax()))
            finding = _Finding(
                base.excess.sum(), label, f"{count} violation{'s' * (count > 1)}, the worst {worst}"
            )
        else:
            return base
        self.worst_base = _heavier(self.worst_base, finding)
        return base

    def _open(self, label: str, scenarios: Scenarios, opened: Array, base: _State) -> dict[str, Any]:
        """Solve these outages and return their summary rows."""
        result, labels = self._session.solve(scenarios), [label] * len(opened)
        state = _State(self._grid, result)
        growth = state.excess - base.excess
        new = (state.excess > 0) & (base.excess == 0)
        worse = (base.excess > 0) & (growth > _WORSE_BY)
        added = np.where(new | worse, growth, 0.0)
        severity, unsolved = added.sum(axis=1), ~result.converged
        dead_before = base.dead if np.isfinite(base.value).any() else state.dead.min()
        cut_off = np.where(unsolved, 0, state.dead - dead_before)

        for row, branch in enumerate(opened.tolist()):
            if unsolved[row]:
                _keep(self.unsolved, branch, _Finding(0, label, _why_not(result, row)))
            if cut_off[row]:
                lost = result.unserved_mw[row]
                text = f"{cut_off[row]} bus{'es' * int(cut_off[row] > 1)} cut off, {lost:.5g} MW unserved"
                _keep(self.islanding, branch, _Finding(lost, label, text))
            if severity[row]:
                worst = state.described(row, int(added[row].argmax()))
                text = (
                    f"severity {severity[row]:.2f}, {new[row].sum()} new, {worse[row].sum()} worse; {worst}"
                )
                _keep(self.violating, branch, _Finding(severity[row], label, text))
        self._session.envelope.add(result, labels)
        self._session.write_elements(labels, scenarios, result, outage=opened + 1)
        self._write_violations(label, opened + 1, state, base, new | worse)
        return {
            "outage": opened + 1,
            "from_bus": self._grid.from_bus_ids[opened],
            "to_bus": self._grid.to_bus_ids[opened],
            "severity": np.where(unsolved, np.nan, severity),
            "new_violations": pa.array(new.sum(axis=1), mask=unsolved),
            "worse_violations": pa.array(worse.sum(axis=1), mask=unsolved),
            "buses_cut_off": pa.array(cut_off, mask=unsolved),
            **summary_columns(self._grid, result),
        }

    def _write_violations(
        self, label: str, outage: Array, state: _State, base: _State, listed: Array
    ) -> None:
        row, column = np.nonzero(listed)
        change = np.where(outage[row] == 0, "base", np.where(base.excess[0, column] > 0, "worse", "new"))
        columns = {"outage": outage[row], "change": change, **state.violations(row, column)}
        self._session.write(
            "violations", [label], np.zeros(len(row)), columns | {"base_value": base.value[0, column]}
        )


def _why_not(result: Result, row: int) -> str:
    status = str(result.status[row])
    return WHY_NOT.get(status, status)


def _heavier(kept: _Finding | None, finding: _Finding) -> _Finding:
    return finding if kept is None or finding.weight > kept.weight else kept


def _keep(findings: dict[int, _Finding], branch: int, finding: _Finding) -> None:
    findings[branch] = _heavier(findings.get(branch), finding)


def rank_outages(options: Namespace) -> int:
    with open_session(options) as session:
        if not network_of(session.grid).branch_on.any():
            raise InputError(f"{options.case}: no branch is in service, so there is no outage to solve.")
        screening, done = _Screening(session), 0.0
        for chunk in session.chunks():
            shares = np.linspace(done, chunk.share_read, len(chunk.labels) + 1)
            for row, label in enumerate(chunk.labels):
                screening.screen(label, chunk.scenarios[row : row + 1], (shares[row], shares[row + 1]))
            done = chunk.share_read
    print_report(options, _report(session, screening))
    return int(bool(screening.unsolved or screening.unsolved_bases))


def _report(session: Session, screening: _Screening) -> list[str]:
    several = screening.scenarios > 1

    def told(finding: _Finding) -> str:
        return finding.text + (f" (scenario {finding.label})" if several else "")

    lines = [
        headline(session.grid, session.envelope, screening.outages, "outage"),
        f"Base case: {told(screening.worst_base) if screening.worst_base else 'no violations'}",
    ]
    for title, findings in (
        ("Outages that add or worsen violations", screening.violating),
        ("Outages that cause islanding", screening.islanding),
        ("Outages not solved", screening.unsolved),
    ):
        lines.append(f"{title}: {len(findings) or 'none'}")
        ranked = sorted(findings, key=lambda branch: -findings[branch].weight)[:_SHOWN]
        names = [branch_name(session.grid, branch) for branch in ranked]
        for name, branch in zip(names, ranked, strict=True):
            lines.append(f"  {name:<{max(map(len, names))}}  {told(findings[branch])}")
        if len(findings) > _SHOWN:
            lines.append(f"  and {len(findings) - _SHOWN:,} more; the summary table of --out lists them all")
    return lines
