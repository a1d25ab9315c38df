"""What every study has: a solver, the range of what it has solved, and rows to hand on."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnn_lse.api import Solver
from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import rating_notes
from gnn_lse.grid.scenarios import Scenarios, unpadded
from gnn_lse.simd.wide import WIDTH
from gnn_lse.solvers.results.result import solution_of
from gnn_lse.solvers.results.solution import Solution
from gnn_lse.solvers.results.tables import ELEMENT_TABLES, element_columns
from gnn_lse.solvers.status import Status
from gnn_lse.studies.envelope import Envelope

_ELEMENTS_PER_CHUNK = 500_000  # scenarios x (buses + generators + branches); sets the memory used
_LONGER_WITHOUT_TABLES = 8
_MOST_ROWS_PER_CHUNK = 20_000
_LIKELY_UNITS = {"pd": "kW", "qd": "kvar", "pg": "kW", "vg": "kV"}
_STATE_UNIT = "A column's name can state its unit, as in pd_5 (kW) or load_scale (%)"
SLACK_OVERDRIVEN = "slack"
WHY_NOT = {
    Status.NO_SOLUTION.value: "no solution found; the load may be past voltage collapse",
    Status.PRECISION_LIMIT.value: "rounding on a near-zero impedance exceeds the tolerance; raise --tol",
    Status.INVALID_INPUT.value: "a value is out of range",
    Status.LIMIT_CYCLE.value: "no solution keeps the reactive limits; the load may be past voltage collapse",
    SLACK_OVERDRIVEN: "the slack would run far outside its P limits; share the imbalance with --slack pg",
}


def why_not(solution: Solution, row: int) -> str:
    """The key in `WHY_NOT` of a scenario that is not solved."""
    return SLACK_OVERDRIVEN if solution.p_violations[row].any() else str(solution.status[row])


class Rows(NamedTuple):
    """Rows to append to one of a study's tables."""

    table: str
    labels: list[str]  # of scenarios
    which: Array  # (rows,) the position of each row's label
    columns: Mapping[str, Any]
    done: float | None = None  # the share of the scenarios given that is now finished

    def labelled(self) -> pa.Table:
        """With the `scenario` column first."""
        scenario = pa.array(self.labels, pa.string()).take(self.which.astype(np.int64))
        return pa.table({"scenario": scenario, **self.columns})


def chunk_rows(grid: Grid, element_tables: bool = True) -> int:
    """How many scenarios to solve at once, in whole blocks."""
    room = _ELEMENTS_PER_CHUNK * (1 if element_tables else _LONGER_WITHOUT_TABLES)
    elements = len(grid.pd) + len(grid.pg) + len(grid.rating)
    return min(max(room // elements // WIDTH, 1) * WIDTH, _MOST_ROWS_PER_CHUNK)


def element_rows(labels: list[str], solution: Solution) -> Iterator[Rows]:
    loads = solution.scenarios.pd, solution.scenarios.qd
    for table in ELEMENT_TABLES:
        yield Rows(table, labels, *element_columns(solution, table, *loads))


class Study:
    """`elements` asks for the bus, branch and gen tables; `options` are keywords of `Solver.solve`."""

    def __init__(self, solver: Solver, elements: bool, **options: Any) -> None:
        self.grid = solver.grid
        self.envelope = Envelope(self.grid)
        self.notes, self._wrong_unit = rating_notes(self.grid), ""
        self._solver, self._elements, self._options = solver, elements, options

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        """Take in more scenarios. Their findings join the study's as their rows are drawn."""
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """What a reader of the findings should know."""
        return self.notes + ([self._wrong_unit] if self._wrong_unit and not self.envelope.solved else [])

    def _solve(self, scenarios: Scenarios, solver: Solver | None = None) -> Solution:
        tables = scenarios.pd, scenarios.qd, scenarios.pg, scenarios.vg
        gens = None if scenarios.gen_outages is None else unpadded(scenarios.gen_outages)
        solve = (solver or self._solver).solve
        return solution_of(solve(*tables, scenarios.opened(), gen_outages=gens, **self._options))

    def _check_units(self, scenarios: Scenarios) -> None:
        """While nothing is solved, see whether the values that differ from the case's are in another unit."""
        for name in () if self.envelope.solved or self._wrong_unit else _LIKELY_UNITS:
            values, own = getattr(scenarios, name), getattr(self.grid, name)
            changed = (values != own) & (own != 0) & np.isfinite(values)
            ratio = np.median(np.abs(values / np.where(own == 0, 1, own))[changed]) if changed.any() else 1
            if ratio > 20:
                size, unit = ("1,000", _LIKELY_UNITS[name]) if ratio > 300 else ("100", "per cent")
                unit = "kV or per cent" if name == "vg" else unit
                self._wrong_unit = f"{name} is about {size} times the case's: is it in {unit}? {_STATE_UNIT}"
                return
