"""What every study has: a solver, the range of what it has solved, and rows to hand on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.limits import rating_notes
from gnn_lse.grid.scenarios import Scenarios, strip_padding
from gnn_lse.io.results import gen_name_column
from gnn_lse.io.tables.scenarios import ScenarioChunk
from gnn_lse.powerflow.conditions.slack import SINGLE, is_shared
from gnn_lse.powerflow.conditions.stated_start import starts_without_slack
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.results.tables import ELEMENT_TABLES, element_columns
from gnn_lse.powerflow.solver import Solver, solve_scenarios
from gnn_lse.powerflow.status import Status
from gnn_lse.simd.wide import WIDTH
from gnn_lse.studies.envelope import Envelope, power_limits
from gnn_lse.studies.jobs import ParallelStudy, StudyJob, TableRows

_ELEMENTS_PER_CHUNK = 500_000  # scenarios x (buses + generators + branches); sets the memory used
_LONGER_WITHOUT_TABLES = 8
_MOST_ROWS_PER_CHUNK = 20_000
_LIKELY_UNITS = {"pd": "kW", "qd": "kvar", "pg": "kW", "vg": "kV"}
_STATE_UNIT = "A column's name can state its unit, as in pd_5 (kW) or load_scale (%)"
SLACK_OVERLOADED = "slack"
FAILURE_MESSAGES = {
    Status.NO_SOLUTION.value: "no solution found; the load may be past voltage collapse",
    Status.PRECISION_LIMIT.value: "rounding on a near-zero impedance exceeds the tolerance; raise --tol",
    Status.INVALID_INPUT.value: "a value is out of range",
    Status.LIMIT_CYCLE.value: "no solution keeps the reactive limits; the load may be past voltage collapse",
    SLACK_OVERLOADED: "the slack would run far outside its P limits; share the imbalance with --slack pg",
}


def failure_reason(solution: Solution, row: int) -> str:
    """The key in `FAILURE_MESSAGES` of a scenario that is not solved."""
    return SLACK_OVERLOADED if solution.p_violations[row].any() else str(solution.status[row])


def chunk_rows(grid: Grid, element_tables: bool = True) -> int:
    """How many scenarios to solve at once, in whole blocks."""
    room = _ELEMENTS_PER_CHUNK * (1 if element_tables else _LONGER_WITHOUT_TABLES)
    elements = len(grid.pd) + len(grid.pg) + len(grid.rating)
    return min(max(room // elements // WIDTH, 1) * WIDTH, _MOST_ROWS_PER_CHUNK)


def element_rows(labels: list[str], solution: Solution) -> Iterator[TableRows]:
    """Yield the rows of the bus, branch and generator tables, for scenarios with these `labels`."""
    loads = solution.scenarios.pd, solution.scenarios.qd
    for table in ELEMENT_TABLES:
        which, columns = element_columns(solution, table, *loads)
        yield TableRows(table, labels, which, columns | gen_name_column(solution.grid, columns))


def _outage_argument(outages: Array, count: int) -> Any:
    """Return the array itself, which is far quicker, unless it is padded or could be read as a mask."""
    return (
        outages
        if outages.size and outages.min() >= 0 and outages.shape[1] != count
        else strip_padding(outages)
    )


def _with_own_limits(solution: Solution, given: Scenarios) -> Solution:
    """Judged by the scenarios' ratings and P limits, which change no flow."""
    solution.compute_together()
    solution.scenarios = replace(solution.scenarios, pmin=given.pmin, pmax=given.pmax, rating=given.rating)
    solution.loading = solution.stated_loading
    if given.pmin is not None or given.pmax is not None:
        solution.p_limits = power_limits(solution.grid, given, in_dispatch=False)
    return solution


class PowerFlowStudy(ParallelStudy):
    """`elements` asks for the bus, branch and gen tables; `options` are keywords of `Solver.solve`."""

    def __init__(self, solver: Solver, elements: bool, **options: Any) -> None:
        self.grid = solver.grid
        self.notes = rating_notes(self.grid)
        self._wrong_unit = ""
        self._solver = solver
        self._elements = elements
        self._options = options

    @property
    def envelope(self) -> Envelope:
        return self.findings.envelope

    def remarks(self) -> list[str]:
        """What a reader of the findings should know."""
        return self.notes + ([self._wrong_unit] if self._wrong_unit and not self.envelope.solved else [])

    def _split_into_jobs(self, chunk: ScenarioChunk, size: int) -> Iterator[StudyJob]:
        self._check_units(scenarios := chunk.scenarios)
        count = len(chunk.labels)
        size = 1 if self._lacks_its_slack(scenarios) else max(size, 1)
        for first in range(0, count, size):
            rows = slice(first, first + size)
            done = min(first + size, count) / count
            yield StudyJob(chunk.labels[rows], scenarios[rows], done, dates=chunk.dates and chunk.dates[rows])

    def _lacks_its_slack(self, scenarios: Scenarios) -> bool:
        """An optimum keeps the part of a split grid with the most load, and so does only a shared slack."""
        is_single = not is_shared(self._options.get("slack", SINGLE))
        return is_single and starts_without_slack(network_of(self.grid), scenarios)

    def _solve(self, scenarios: Scenarios, solver: Solver | None = None) -> Solution:
        solver = solver or self._solver
        options = self._options
        if self._lacks_its_slack(scenarios):
            options = options | {"slack": "pg"}
        tables = scenarios.pd, scenarios.qd, scenarios.pg, scenarios.vg
        gens = (
            None
            if scenarios.gen_outages is None
            else _outage_argument(scenarios.gen_outages, len(self.grid.pg))
        )
        outages = _outage_argument(scenarios.outages, len(self.grid.rating))
        others = {name: getattr(scenarios, name) for name in ("r", "x", "qg", "vm_start", "va_start")}
        flows = replace(Scenarios.of(self.grid, *tables, outages, gens, **others), pmax=scenarios.pmax)
        return _with_own_limits(solve_scenarios(solver, flows, **options), scenarios)

    def _check_units(self, scenarios: Scenarios) -> None:
        """While nothing is solved, see whether the values that differ from the case's are in another unit."""
        for name in () if self.envelope.solved or self._wrong_unit else _LIKELY_UNITS:
            values = getattr(scenarios, name)
            own = getattr(self.grid, name)
            changed = (values != own) & (own != 0) & np.isfinite(values)
            ratio = np.median(np.abs(values / np.where(own == 0, 1, own))[changed]) if changed.any() else 1
            if ratio > 20:
                size, unit = ("1,000", _LIKELY_UNITS[name]) if ratio > 300 else ("100", "per cent")
                unit = "kV or per cent" if name == "vg" else unit
                self._wrong_unit = f"{name} is about {size} times the case's: is it in {unit}? {_STATE_UNIT}"
                return
