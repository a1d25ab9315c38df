"""`contingency`: the study of `gnn-lse contingency`, as tables in memory."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa
from numpy.typing import ArrayLike

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import has_emergency_rating, rating_notes, with_emergency_limits
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import ScenarioChunk, open_scenarios
from gnn_lse.powerflow.chunks import thread_count
from gnn_lse.powerflow.outage_list import OutageList, chosen_outages
from gnn_lse.powerflow.solver import Solver, solver_for_grid
from gnn_lse.studies.contingency import ContingencyStudy
from gnn_lse.studies.jobs import run_study, solver_threads
from gnn_lse.studies.study import chunk_rows

_MOST_JOBS = 4


@dataclass(frozen=True)
class Contingencies:
    """pyarrow tables with the command's columns; each has `to_pandas()`."""

    summary: pa.Table
    violations: pa.Table


def build_contingency_study(
    solver: Solver,
    elements: bool,
    outages: OutageList,
    rating: str,
    band: Any,
    threads: int | None,
    **options: Any,
) -> ContingencyStudy:
    """Set up the study of `outages`.

    Args:
        solver: Solves the base cases.
        elements: Whether to write the bus, branch and generator tables too.
        outages: What to take out.
        rating: The rating that holds after an outage: "A", "B" or "C".
        band: The lowest and highest voltage after an outage in p.u., or None for the case's limits.
        threads: The most threads to use. None means one for each core.
        **options: Keywords of `Solver.solve`.
    """
    after = solver_for_grid(solver, with_emergency_limits(solver.grid, rating, band))
    emergency = has_emergency_rating(solver.grid, rating)
    study = ContingencyStudy(after, elements, solver, outages, emergency, **options)
    # Half the time is spent outside the solver's threads, on one core for each job.
    study.at_once = min(thread_count(threads), _MOST_JOBS)
    study.notes = rating_notes(solver.grid, rating)
    return study


def contingency(
    grid: Grid,
    elements: Iterable[str] = ("branch",),
    depth: int = 1,
    rating: str = "A",
    *,
    voltage_band: Sequence[float] | None = None,
    outages: Outages | None = None,
    gen_outages: Outages | None = None,
    scenarios: str | PathLike[str] | None = None,
    pd: ArrayLike | None = None,
    qd: ArrayLike | None = None,
    pg: ArrayLike | None = None,
    vg: ArrayLike | None = None,
    slack: str | ArrayLike = "single",
    q_limits: bool | str = False,
    tol: float = 1e-8,
    model: str | PathLike[str] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Contingencies:
    """Take out each branch or generator in turn, solve the power flow, and rank the outages.

    Args:
        grid: A grid from `load_case`.
        elements: What to take out: "branch", "gen" or both.
        depth: 1 takes out each element alone, and 2 each pair.
        rating: The branch rating that holds after an outage: "A", "B" or "C".
        voltage_band: The lowest and highest voltage after an outage, in p.u. None keeps the case's limits.
        outages: Outages to try in place of `elements`: for each, the zero-based rows of its branches.
        gen_outages: For each of those outages, the zero-based rows of its generators.
        scenarios: The path of a scenario table. Every outage is tried in each of its rows.
        pd: (scenarios, buses) loads in MW, in place of a table. Without either, the case itself is studied.
        qd: (scenarios, buses) loads in MVAr.
        pg: (scenarios, generators) outputs in MW.
        vg: (scenarios, generators) voltage set-points in p.u.
        slack: Who covers the imbalance, as in `Solver.solve`.
        q_limits: Whether generators keep their reactive limits, as in `Solver.solve`.
        tol: The largest power mismatch of a solved scenario, in p.u.
        model: A model whose prediction is the start, as in `Solver`.
        threads: The most threads to use. None means one for each core.
        scheduler: The address of a Dask cluster to run on, which must be one that you trust.

    Returns:
        A table with a row for each outage of each scenario, and a table of the violations.

    Examples:
        >>> from gnn_lse import load_case
        >>> contingency(load_case("ieee14")).summary.num_rows
        20
    """
    grid, chunks = _scenario_chunks(grid, scenarios, (pd, qd, pg, vg))
    solver = Solver(grid, model, solver_threads(threads, scheduler))
    tried = chosen_outages(grid, elements, depth, outages, gen_outages)
    study = build_contingency_study(
        solver, False, tried, rating, voltage_band, threads, slack=slack, q_limits=q_limits, tol=tol
    )
    tables = defaultdict(list)
    for ready, _ in run_study(study, chunks, scheduler):
        for rows in ready:
            tables[rows.table].append(rows.labelled())
    if not tables["summary"]:
        raise InputError(f"{grid.name}: there is no scenario, or each has all of these elements out already.")
    for note in study.remarks():
        warnings.warn(f"{grid.name}: {note}.", GridWarning, stacklevel=2)
    return Contingencies(
        *(pa.concat_tables(tables[name]).combine_chunks() for name in ("summary", "violations"))
    )


def _scenario_chunks(grid: Grid, path: Any, arrays: tuple[Any, ...]) -> tuple[Grid, Iterator[ScenarioChunk]]:
    if not isinstance(grid, Grid):
        raise InputError(f"contingency needs a Grid from load_case(...), not a {type(grid).__name__}.")
    given = any(array is not None for array in arrays)
    if path is not None:
        if given or not isinstance(path, str | PathLike):
            raise InputError("`scenarios` is the path of a table, which replaces pd, qd, pg and vg.")
        return open_scenarios(grid, chunk_rows(grid), Path(path), use="flow")
    scenarios = Scenarios.of(grid, *arrays)
    labels = row_labels(*arrays)
    if labels is None or len(labels) != len(scenarios):
        labels = range(1, len(scenarios) + 1) if given else ["base"]
    return grid, iter([ScenarioChunk(list(map(str, labels)), scenarios, 1.0)])
