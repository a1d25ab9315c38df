"""Every scenario's optimum, with the range of its prices and the causes of what is infeasible."""

from collections import Counter
from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.exact.causes import KINDS
from gnn_lse.dispatch.exact.optimised import Optimised
from gnn_lse.dispatch.ipopt.optima import optima
from gnn_lse.dispatch.opf import OPFEngine
from gnn_lse.dispatch.problem.data import data_of
from gnn_lse.dispatch.tables import OPTIMUM_TABLES
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.results.tables import ELEMENT_TABLES
from gnn_lse.studies.dispatch import CostStudy
from gnn_lse.studies.envelope import Extremes


class OPFStudy(CostStudy):
    """`elements` asks for the bus, branch and gen tables, and `written` for the other two."""

    def __init__(
        self,
        engine: OPFEngine,
        written: bool,
        elements: bool,
        audited: int,
        shed_price: float | None,
        no_pmin: bool,
    ) -> None:
        super().__init__(engine.grid, ELEMENT_TABLES * elements + OPTIMUM_TABLES * written, audited)
        self.price, self.shed, self.used_ipopt = Extremes(len(self.grid.pd)), Extremes(1), 0
        # By (kind, element): the scenarios whose largest cause it is, and its largest amount.
        self.cause_counts: Counter[tuple[str, int]] = Counter()
        self.cause_amounts: dict[tuple[str, int], float] = {}
        self._engine, self._shed_price, self._no_pmin = engine, shed_price, no_pmin

    def _limited(self, scenarios: Scenarios) -> Scenarios:
        if not self._no_pmin:
            return scenarios
        return replace(
            scenarios, pmin=np.minimum(self.grid.pmin[None] if scenarios.pmin is None else scenarios.pmin, 0)
        )

    def _solve(self, scenarios: Scenarios) -> Optimised:
        return self._engine.solve(self._limited(scenarios), self._shed_price)

    def _audited_cost(self, record: Optimised) -> Array:
        return record.cost + (self._shed_price * record.shed_mw.sum(axis=1) if self._shed_price else 0)

    def _ipopt_cost(self, scenarios: Scenarios) -> Array:
        problem, scale = self._engine.problem, 1.0 if scenarios.cost_scale is None else scenarios.cost_scale
        data = data_of(problem, self._limited(scenarios), self._shed_price)
        found, _ = optima(problem, data, self._engine.threads)
        shed = found.shed + np.maximum(data.pd, 0) * ~data.live * self.grid.base_mva
        cost = problem.cost(found.pg, found.qg, np.where(data.running, scale, 0))
        return cost + (self._shed_price or 0) * shed.sum(axis=1)

    def _record(self, labels: list[str], scenarios: Scenarios, record: Optimised) -> None:
        super()._record(labels, scenarios, record)
        self.price.add(record.answers.found.price, labels)
        self.shed.add(record.shed_mw.sum(axis=1, keepdims=True), labels)
        self.used_ipopt += int(record.answers.used_ipopt.sum())
        largest = record.causes.picked(np.unique(record.causes.row, return_index=True)[1])
        for kind, element, amount in zip(
            KINDS[largest.kind].tolist(), largest.element.tolist(), largest.amount, strict=True
        ):
            self.cause_counts[kind, element] += 1
            self.cause_amounts[kind, element] = max(amount, self.cause_amounts.get((kind, element), 0))
