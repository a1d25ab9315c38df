"""Every outage of every scenario, judged against that scenario's base case and ranked."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnn_lse.api import Solver
from gnn_lse.arrays import Array
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.results.solution import Solution
from gnn_lse.solvers.results.tables import name_columns, summary_columns
from gnn_lse.studies.outages import OutageList
from gnn_lse.studies.ranking import Finding, Ranking
from gnn_lse.studies.study import WHY_NOT, Rows, Study, chunk_rows, element_rows, why_not
from gnn_lse.studies.violations import Excesses, gen_name

_WORSE_BY = 0.1  # percent; a base-case violation that grows by less is unchanged
_WORST_FIRST = [("converged", "ascending")] + [
    (key, "descending") for key in ("unserved_mw", "severity", "buses_cut_off")
]


class _Base(NamedTuple):
    """A base case under the limits that hold after an outage. Buses and branches stand side by side."""

    value: Array
    excess: Array
    dead: int  # buses with no supply
    beyond: Array  # (generators,): outside their P or Q limits


def _counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count} {noun}{plural * int(count != 1)}"


class Screening(Study):
    """Its findings keep each outage's worst scenario only; the rows hold them all.

    `solver` has the limits that hold after an outage, and `normal` those before.
    """

    def __init__(
        self, solver: Solver, elements: bool, normal: Solver, outages: OutageList, **options: Any
    ) -> None:
        super().__init__(solver, elements, **options)
        self._normal, self.list = normal, outages
        self.scenarios = self.outages = self.unsolved_bases = 0
        self.worst_base: Finding | None = None
        self.unsolved, self.islanding, self.violating, self.losing, self.straining = (
            Ranking(len(outages)) for _ in range(5)
        )

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        self._check_units(scenarios)
        for position, label in enumerate(labels):
            for rows in self._screen(label, scenarios[position : position + 1]):
                yield rows if rows.done is None else rows._replace(done=(position + rows.done) / len(labels))

    def _screen(self, label: str, scenario: Scenarios) -> Iterator[Rows]:
        base = yield from self._base_case(label, scenario)
        chosen, step = self.list.possible_in(scenario), chunk_rows(self.grid, self._elements)
        parts = []
        for first in range(0, len(chosen), step):
            which = chosen[first : first + step]
            done = (first + len(which)) / len(chosen)
            parts.append(pa.table((yield from self._take_out(label, scenario, which, base, done))))
        if parts:
            table = pa.concat_tables(parts).sort_by(_WORST_FIRST)
            columns = dict(zip(table.column_names, table.columns, strict=True))
            yield Rows(
                "summary", [label], np.zeros(len(chosen)), {"rank": np.arange(len(chosen)) + 1, **columns}
            )
        self.scenarios += 1
        self.outages += len(chosen)

    def _base_case(self, label: str, scenario: Scenarios) -> Generator[Rows, None, _Base]:
        solution = self._solve(scenario, self._normal)
        found = Excesses(solution)
        self._note_base(label, solution, found)
        every, ids = np.arange(len(found.row)), self.list.columns(np.empty(0, int))
        keys = {"outage": np.zeros(len(every), np.int64), "change": np.full(len(every), "base")}
        blank = {key: pa.array([""] * len(every), pa.string()) for key in ids}
        yield self._violation_rows(label, keys, found, every, found.value, blank)

        if self._normal is not self._solver:
            solution = self._solve(scenario)
            found = Excesses(solution)
        value = np.concatenate([solution.vm[0], solution.loading[0]])
        excess, solved = np.zeros(len(value)), solution.converged[0]
        excess[found.column] = found.excess
        dead = np.isnan(solution.vm) if solved else ~network_of(self.grid).supplied
        beyond = (solution.p_violations | solution.q_violations)[0] & solved
        return _Base(value, excess, int(dead.sum()), beyond)

    def _note_base(self, label: str, solution: Solution, found: Excesses) -> None:
        weight, texts = found.excess.sum(), []
        if not solution.converged[0]:
            self.unsolved_bases += 1
            weight = np.inf
            texts = [f"not solved ({WHY_NOT[why_not(solution, 0)]}), so all violations count as new"]
        else:
            if len(found.row):
                worst = found.described(int(found.excess.argmax()))
                texts.append(f"{_counted(len(found.row), 'violation')}, the worst {worst}")
            for power, marked in (("P", solution.p_violations), ("Q", solution.q_violations)):
                if count := int(marked.sum()):
                    weight += 1e-9 * count
                    texts.append(f"{_counted(count, 'generator')} outside {power} limits")
        if texts and (self.worst_base is None or weight > self.worst_base.weight):
            self.worst_base = Finding(weight, label, "; ".join(texts))

    def _take_out(
        self, label: str, scenario: Scenarios, which: Array, base: _Base, done: float
    ) -> Generator[Rows, None, dict[str, Any]]:
        """Solve these outages, yield their details and return their summary rows."""
        grid, count = self.grid, len(which)
        gens = _on_top(scenario.gen_outages, self.list.gens[which])
        outages = _on_top(scenario.outages, self.list.branches[which])
        scenarios = replace(scenario, outages=outages, gen_outages=gens if (gens >= 0).any() else None)
        solution = self._solve(scenarios)
        state, unsolved, unserved = Excesses(solution), ~solution.converged, solution.unserved_mw
        summary = summary_columns(solution, state.counts)
        before = base.excess[state.column]
        new, worse = before == 0, (before > 0) & (state.excess - before > _WORSE_BY)
        added = np.where(new | worse, state.excess - before, 0.0)
        severity = np.bincount(state.row, added, count).astype(float)
        news, worses = (np.bincount(state.row[kind], minlength=count) for kind in (new, worse))
        cut_off = np.where(unsolved, 0, np.isnan(solution.vm).sum(axis=1) - base.dead)
        pushed = (solution.p_violations | solution.q_violations) & ~base.beyond & ~unsolved[:, None]
        strained = pushed.sum(axis=1)

        def violation(row: int) -> str:
            worst = state.described(int(np.where(state.row == row, added, -1).argmax()))
            return f"severity {severity[row]:.2f}, {news[row]} new, {worses[row]} worse; {worst}"

        def islanding(row: int) -> str:
            return f"{_counted(cut_off[row], 'bus', 'es')} cut off, {unserved[row]:.5g} MW unserved"

        def straining(row: int) -> str:
            return f"{strained[row]} more, such as {gen_name(grid, int(pushed[row].argmax()))}"

        lost = solution.lost_generation_mw
        lost_before = (
            0
            if scenario.gen_outages is None
            else scenario.pg[0, scenario.gen_outages[scenario.gen_outages >= 0]].sum()
        )
        self.unsolved.add(label, which, unsolved, np.zeros(count), lambda k: WHY_NOT[why_not(solution, k)])
        self.islanding.add(label, which, cut_off > 0, unserved, islanding)
        self.violating.add(label, which, severity > 0, severity, violation)
        self.losing.add(label, which, lost > lost_before + 1e-9, lost, lambda k: f"{lost[k]:.5g} MW")
        self.straining.add(label, which, strained > 0, strained, straining)
        self.envelope.add(solution, [(label, k) for k in which.tolist()])

        branch, ids = self.list.first_branch(which), self.list.columns(which)
        outage = pa.array(branch.astype(np.int64) + 1, mask=branch < 0)
        if self._elements:
            for rows in element_rows([label] * count, solution):
                last = {} if self.list.single_branches else {k: v.take(rows.which) for k, v in ids.items()}
                yield rows._replace(columns={"outage": outage.take(rows.which), **rows.columns, **last})
        entries = np.flatnonzero(new | worse)
        at = state.row[entries]
        keys = {"outage": outage.take(at), "change": np.where(new[entries], "new", "worse")}
        last = {key: values.take(at) for key, values in ids.items()}
        values = base.value[state.column[entries]]
        yield self._violation_rows(label, keys, state, entries, values, last)._replace(done=done)

        network = network_of(grid)
        start, end = (np.append(ends, 0)[branch] for ends in (network.from_bus, network.to_bus))
        return {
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

    def _violation_rows(
        self,
        label: str,
        first: dict[str, Any],
        found: Excesses,
        entries: Array,
        before: Array,
        last: dict[str, Any],
    ) -> Rows:
        column = found.column[entries]
        names = name_columns(self.grid, column >= len(self.grid.bus_ids), bus_name=column)
        columns = {**first, **found.violations(entries), "base_value": before, **last, **names}
        return Rows("violations", [label], np.zeros(len(entries)), columns)


def _on_top(own: Array | None, more: Array) -> Array:
    """A scenario's own outages with each row of further ones; one that is in both counts once."""
    if own is None or not own.size:
        return more
    return np.hstack([np.tile(own, (len(more), 1)), np.where(np.isin(more, own), -1, more)])
