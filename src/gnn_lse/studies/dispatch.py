"""Every scenario dispatched at least cost, with a random sample kept for IPOPT to audit."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.learned.answer import Dispatch, cost_gap
from gnn_lse.dispatch.learned.dispatcher import DispatchEngine
from gnn_lse.dispatch.learned.pipeline import DEFAULT_TOL
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.results.result import solution_of
from gnn_lse.solvers.results.tables import highest
from gnn_lse.studies.envelope import Extremes
from gnn_lse.studies.study import Rows, element_rows

_NAMED = 3
_IPOPT_ROWS = 256  # between two signs of progress


class DispatchStudy:
    """`elements` asks for the bus, branch and gen tables; `audited` is the size of the sample."""

    def __init__(self, engine: DispatchEngine, elements: bool, audited: int) -> None:
        self.grid, self.learned = engine.grid, engine.policy is not None
        self.total = self.unfamiliar = 0
        self.counts: Counter[str] = Counter()  # scenarios, by status
        self.failed: dict[str, list[str]] = {}  # the first few labels of each status
        self.cost = Extremes(1)
        self.worst_violation = self.worst_mismatch = 0.0
        self._engine, self._elements, self._audited = engine, elements, audited
        self._rng = np.random.default_rng(0)
        # The feasible scenarios with the least random keys so far: (key, scenario, cost).
        self._sample: list[tuple[float, Scenarios, float]] = []

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        if scenarios.gen_outages is not None and (scenarios.gen_outages >= 0).any():
            raise InputError(
                f"{self.grid.name}: dispatch takes no gen_outages; switch the unit off in the case."
            )
        if not self.total and ((scenarios.pg != self.grid.pg).any() or (scenarios.vg != self.grid.vg).any()):
            message = "no effect from the table's pg and vg columns: dispatch chooses those."
            warnings.warn(f"{self.grid.name}: {message}", GridWarning, stacklevel=2)
        step = len(labels) if self.learned else _IPOPT_ROWS
        for first in range(0, len(labels), step):
            names, part = labels[first : first + step], scenarios[first : first + step]
            answer = self._engine.solve(replace(part, gen_outages=None))
            self._record(names, part, answer)
            if self._elements:
                for rows in element_rows(names, solution_of(answer.flow)):
                    setpoints = {"vg_pu": answer.vg.ravel()} if rows.table == "gen" else {}
                    columns = {
                        k: values for k, values in rows.columns.items() if not k.endswith("_violation")
                    }
                    names_last = {key: columns.pop(key) for key in list(columns) if key.endswith("name")}
                    yield rows._replace(columns=columns | setpoints | names_last)
            done = (first + len(names)) / len(labels)
            yield Rows("summary", names, np.arange(len(names)), _summary_columns(answer), done)

    def audit(self) -> Array:
        """Each sampled scenario's cost above IPOPT's in percent; NaN where IPOPT finds no dispatch."""
        if not self._sample:
            return np.empty(0)
        _, singles, costs = zip(*self._sample, strict=True)
        scenarios = Scenarios.of(
            self.grid,
            np.vstack([single.pd for single in singles]),
            np.vstack([single.qd for single in singles]),
            outages=[single.opened()[0] for single in singles],
        )
        return cost_gap(np.array(costs), self._engine.pipeline.solve(scenarios, None, DEFAULT_TOL).cost)

    def _record(self, labels: list[str], scenarios: Scenarios, answer: Dispatch) -> None:
        self.total += len(answer)
        self.unfamiliar += self._engine.unfamiliar(scenarios)
        self.counts.update(answer.status.tolist())
        self.cost.add(answer.cost[:, None], labels)
        self.worst_violation = answer.violation[answer.feasible].max(initial=self.worst_violation)
        self.worst_mismatch = answer.flow.mismatch[answer.feasible].max(initial=self.worst_mismatch)
        for row in np.flatnonzero(~answer.feasible):
            if len(named := self.failed.setdefault(str(answer.status[row]), [])) < _NAMED:
                named.append(labels[row])

        keys, rows = self._rng.random(len(answer)), np.flatnonzero(answer.feasible)
        loads = replace(scenarios, pg=self.grid.pg[None], vg=self.grid.vg[None])
        for row in rows[np.argsort(keys[rows])[: self._audited]]:
            self._sample.append((keys[row], loads[np.array([row])], answer.cost[row]))
        self._sample = sorted(self._sample, key=lambda entry: entry[0])[: self._audited]


def _summary_columns(answer: Dispatch) -> dict[str, Array]:
    flow = answer.flow
    return {
        "feasible": answer.feasible,
        "status": answer.status,
        "cost": answer.cost,
        "violation": answer.violation,
        "mismatch": flow.mismatch,
        "unserved_mw": flow.unserved_mw,
        "losses_mw": flow.losses,
        "vm_min_pu": -highest(-flow.vm, 1)[0],
        "vm_max_pu": highest(flow.vm, 1)[0],
        "loading_max_percent": highest(flow.loading, 1)[0],
    }
