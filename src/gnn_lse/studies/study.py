"""What every study has: a solver, the range of what it has solved, and rows to hand on."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.api import Solver
from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.result import Result, Status
from gnn_lse.studies.columns import element_tables
from gnn_lse.studies.envelope import Envelope

_ELEMENTS_PER_CHUNK = 500_000  # scenarios x (buses + generators + branches); sets the memory used
_MOST_ROWS_PER_CHUNK = 20_000
SLACK_OVERDRIVEN = "slack"
WHY_NOT = {
    Status.NO_SOLUTION.value: "no solution found; the load may be past voltage collapse",
    Status.PRECISION_LIMIT.value: "rounding on a near-zero impedance exceeds the tolerance; raise --tol",
    Status.INVALID_INPUT.value: "a value is out of range",
    Status.LIMIT_CYCLE.value: "no solution keeps the reactive limits; the load may be past voltage collapse",
    SLACK_OVERDRIVEN: "the slack would run far outside its P limits; share the imbalance with --slack pg",
}


def why_not(result: Result, row: int) -> str:
    """The key in `WHY_NOT` of a scenario that is not solved."""
    return SLACK_OVERDRIVEN if result.p_violations[row].any() else str(result.status[row])


class Rows(NamedTuple):
    """Rows to append to one of a study's tables."""

    table: str
    labels: list[str]  # of scenarios
    which: Array  # (rows,) the position of each row's label
    columns: Mapping[str, Any]
    done: float | None = None  # the share of the scenarios given that is now finished


def chunk_rows(grid: Grid) -> int:
    """How many scenarios to solve at once."""
    elements = len(grid.pd) + len(grid.pg) + len(grid.rating)
    return min(max(_ELEMENTS_PER_CHUNK // elements, 8), _MOST_ROWS_PER_CHUNK)


def element_rows(
    grid: Grid, labels: list[str], scenarios: Scenarios, result: Result, **keys: Array
) -> Iterator[Rows]:
    """The bus, branch and gen tables. `keys` are further columns that tell the scenarios apart."""
    for name, columns in element_tables(grid, scenarios, result).items():
        shape = (len(result), np.shape(columns[name])[-1])
        which = np.repeat(np.arange(shape[0]), shape[1])
        flat = {key: np.broadcast_to(values, shape).ravel() for key, values in columns.items()}
        yield Rows(name, labels, which, {key: values[which] for key, values in keys.items()} | flat)


class Study:
    """`elements` asks for the bus, branch and gen tables; `options` are keywords of `Solver.solve`."""

    def __init__(self, solver: Solver, elements: bool, **options: Any) -> None:
        self.grid = solver.grid
        self.envelope = Envelope(self.grid)
        self._solver, self._elements, self._options = solver, elements, options

    def run(self, labels: list[str], scenarios: Scenarios) -> Iterator[Rows]:
        """Take in more scenarios. Their findings join the study's as their rows are drawn."""
        raise NotImplementedError

    def _solve(self, scenarios: Scenarios) -> Result:
        tables = scenarios.pd, scenarios.qd, scenarios.pg, scenarios.vg
        return self._solver.solve(*tables, scenarios.opened(), **self._options)
