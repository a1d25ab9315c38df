"""Every scenario dispatched, with a random sample kept for IPOPT to audit."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.dispatched import Dispatched
from gnn_lse.dispatch.learned.dispatcher import DispatchEngine
from gnn_lse.dispatch.learned.pipeline import DEFAULT_TOL
from gnn_lse.dispatch.problem.optimum import cost_gap
from gnn_lse.dispatch.tables import dispatch_columns
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.results.tables import ELEMENT_TABLES
from gnn_lse.studies.envelope import Extremes
from gnn_lse.studies.study import Rows

_NAMED = 3
_IPOPT_ROWS = 256  # between two signs of progress


class CostStudy:
    """What the studies of `dispatch` and `opf` share. `tables` are those beside the summary, and `audited` is
    the size of the sample."""

    def __init__(
        self, grid: Grid, tables: tuple[str, ...], audited: int, rows_at_once: int | None = None
    ) -> None:
        self.grid, self.total = grid, 0
        self.counts: Counter[str] = Counter()  # scenarios, by status
        self.failed: dict[str, list[str]] = {}  # the first few labels of each status
        self.cost = Extremes(1)
        self.worst_violation = self.worst_mismatch = 0.0
        self._tables, self._audited, self._rows_at_once = tables, audited, rows_at_once
        self._rng = np.random.default_rng(0)
        # The feasible scenarios with the least random keys so far: (key, scenario, cost).
        self._sample: list[tuple[float, Scenarios, float]] = []

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        if not self.total and ((scenarios.pg != self.grid.pg).any() or (scenarios.vg != self.grid.vg).any()):
            message = "no effect from the table's pg and vg columns: dispatch chooses those."
            warnings.warn(f"{self.grid.name}: {message}", GridWarning, stacklevel=2)
        step = self._rows_at_once or len(labels)
        for first in range(0, len(labels), step):
            names, part = labels[first : first + step], scenarios[first : first + step]
            record = self._solve(part)
            self._record(names, part, record)
            for table in self._tables:
                yield Rows(table, names, *dispatch_columns(record, table))
            yield Rows(
                "summary", names, *dispatch_columns(record, "summary"), (first + len(names)) / len(labels)
            )

    def audit(self) -> Array:
        """Each sampled scenario's cost above IPOPT's in percent; NaN where IPOPT finds no dispatch."""
        if not self._sample:
            return np.empty(0)
        _, singles, costs = zip(*self._sample, strict=True)
        return cost_gap(np.array(costs), self._ipopt_cost(Scenarios.stacked(singles)))

    def _solve(self, scenarios: Scenarios) -> Dispatched:
        raise NotImplementedError

    def _ipopt_cost(self, scenarios: Scenarios) -> Array:
        raise NotImplementedError

    def _audited_cost(self, record: Any) -> Array:
        return record.cost

    def _record(self, labels: list[str], scenarios: Scenarios, record: Any) -> None:
        self.total += len(record)
        self.counts.update(record.status.tolist())
        self.cost.add(record.cost[:, None], labels)
        self.worst_violation = record.violation[record.feasible].max(initial=self.worst_violation)
        self.worst_mismatch = record.solution.mismatch[record.feasible].max(initial=self.worst_mismatch)
        for row in np.flatnonzero(~record.feasible):
            if len(named := self.failed.setdefault(str(record.status[row]), [])) < _NAMED:
                named.append(labels[row])

        keys, rows, cost = (
            self._rng.random(len(record)),
            np.flatnonzero(record.feasible),
            self._audited_cost(record),
        )
        for row in rows[np.argsort(keys[rows])[: self._audited]]:
            self._sample.append((keys[row], scenarios[np.array([row])], cost[row]))
        self._sample = sorted(self._sample, key=lambda entry: entry[0])[: self._audited]


class DispatchStudy(CostStudy):
    """`elements` asks for the bus, branch and gen tables."""

    def __init__(self, engine: DispatchEngine, elements: bool, audited: int) -> None:
        self.learned, self.unfamiliar, self._engine = engine.policy is not None, 0, engine
        super().__init__(
            engine.grid, ELEMENT_TABLES * elements, audited, None if self.learned else _IPOPT_ROWS
        )

    def _solve(self, scenarios: Scenarios) -> Dispatched:
        if scenarios.gen_outages is not None and (scenarios.gen_outages >= 0).any():
            raise InputError(f"{self.grid.name}: dispatch takes no gen_outages; `gnn-lse opf` does.")
        self.unfamiliar += self._engine.unfamiliar(scenarios)
        return self._engine.solve(replace(scenarios, gen_outages=None))

    def _ipopt_cost(self, scenarios: Scenarios) -> Array:
        return self._engine.pipeline.solve(replace(scenarios, gen_outages=None), None, DEFAULT_TOL).cost
