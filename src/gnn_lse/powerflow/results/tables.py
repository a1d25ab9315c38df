"""The columns of the result tables."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.ma import masked_array

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.grid.limits import is_overloaded, max_loading, outside_band
from gnn_lse.powerflow.results.solution import Solution

ELEMENT_TABLES = ("bus", "branch", "gen")


def row_extreme(values: Array, lowest: bool = False) -> tuple[Array, Array]:
    """Each row's highest or `lowest` value and its first column; NaN if the row has nothing else."""
    if not values.shape[1]:
        return np.full(len(values), np.nan), np.zeros(len(values), int)
    column = values.argmin(axis=1) if lowest else values.argmax(axis=1)
    best = values[np.arange(len(values)), column]
    if len(rows := np.flatnonzero(np.isnan(best))):  # those two stop at a NaN, but are far quicker
        with_nan = values[rows]
        best[rows] = (np.fmin if lowest else np.fmax).reduce(with_nan, axis=1)
        column[rows] = (with_nan == best[rows, None]).argmax(axis=1)
    return best, column


def name_columns(grid: Grid, unknown: Array | None = None, **buses: Array) -> dict[str, pa.Array]:
    """The names of the given bus rows; nothing if the case has none."""
    if (names := _names(grid)) is None:
        return {}
    return {column: names.take(pa.array(rows, mask=unknown)) for column, rows in buses.items()}


@cache_per_grid
def _names(grid: Grid) -> pa.Array | None:
    return pa.array(grid.bus_names.tolist(), pa.string()) if any(grid.bus_names) else None


def summary_columns(solution: Solution, counts: tuple[Array, Array] | None = None) -> dict[str, Any]:
    """`counts` are each scenario's voltage violations and overloads, if already known.

    The columns are NumPy's. Making an Arrow array imports pandas, for which a run with no files need not
    wait.
    """
    grid = solution.grid
    solution.compute_together()
    counts = counts or (
        outside_band(grid, solution.vm).sum(axis=1),
        is_overloaded(solution.loading, max_loading(grid)).sum(axis=1),
    )
    low, low_bus = row_extreme(solution.vm, lowest=True)
    high, high_bus = row_extreme(solution.vm)
    loading, branch = row_extreme(solution.loading)
    unsolved = ~solution.converged
    return {
        "converged": solution.converged,
        "status": solution.status,
        "mismatch": solution.mismatch,
        "iterations": solution.iterations,
        "unserved_mw": solution.unserved_mw,
        "losses_mw": solution.losses,
        "vm_min_pu": low,
        "vm_min_bus": masked_array(grid.bus_ids[low_bus], mask=np.isnan(low)),
        "vm_max_pu": high,
        "vm_max_bus": masked_array(grid.bus_ids[high_bus], mask=np.isnan(high)),
        "loading_max_percent": loading,
        "loading_max_branch": masked_array(branch + 1, mask=np.isnan(loading)),
        "voltage_violations": masked_array(counts[0], mask=unsolved),
        "overloads": masked_array(counts[1], mask=unsolved),
        "q_violations": masked_array(solution.q_violations.sum(axis=1), mask=unsolved),
        "p_violations": masked_array(solution.p_violations.sum(axis=1), mask=unsolved),
        "lost_generation_mw": solution.lost_generation_mw,
        **name_columns(grid, np.isnan(low), vm_min_bus_name=low_bus, vm_max_bus_name=high_bus),
    }


def element_columns(solution: Solution, table: str, pd: Array, qd: Array) -> tuple[Array, dict[str, Any]]:
    """Each row's scenario, and the columns of the bus, branch or gen table."""
    grid = solution.grid
    network = network_of(solution.grid)
    vm = solution.vm
    va = solution.va
    if table == "bus":
        columns = {"bus": grid.bus_ids, "vm_pu": vm, "va_deg": va, "pd_mw": pd, "qd_mvar": qd}
        buses = {"bus_name": np.arange(network.n_bus)}
    elif table == "branch":
        columns = {
            "branch": np.arange(network.n_branch) + 1,
            "from_bus": grid.from_bus_ids,
            "to_bus": grid.to_bus_ids,
            "pf_mw": solution.flows.pf,
            "qf_mvar": solution.flows.qf,
            "pt_mw": solution.flows.pt,
            "qt_mvar": solution.flows.qt,
            "loading_percent": solution.loading,
        }
        buses = {"from_bus_name": network.from_bus, "to_bus_name": network.to_bus}
    else:
        columns = {
            "gen": np.arange(network.n_gen) + 1,
            "bus": grid.gen_bus_ids,
            "pg_mw": solution.pg,
            "qg_mvar": solution.qg,
            "q_violation": solution.q_violations,
            "p_violation": solution.p_violations & solution.converged[:, None],
        }
        buses = {"bus_name": network.gen_bus}
    shape = (len(solution), len(columns[table]))
    flat = {key: np.broadcast_to(values, shape).ravel() for key, values in columns.items()}
    tiled = {key: np.tile(rows, shape[0]) for key, rows in buses.items()} if _names(grid) else {}
    return np.repeat(np.arange(shape[0]), shape[1]), flat | name_columns(grid, None, **tiled)


def data_frame(solution: Solution, table: str, labels: Any) -> Any:
    """Return one `table` of `solution` as a DataFrame, with the scenarios' `labels` if there are any."""

    def rows() -> tuple[Array, dict[str, Any]]:
        if table == "summary":
            return np.arange(len(solution)), summary_columns(solution)
        return element_columns(solution, table, *solution.loads())

    return as_frame(table, rows, labels, len(solution))


def as_frame(
    table: str,
    rows: Callable[[], tuple[Array, dict[str, Any]]],
    labels: Any,
    count: int,
    more: tuple[str, ...] = (),
) -> Any:
    """`rows` gives each row's scenario and the columns. `more` names tables beyond the usual four."""
    known = ("summary", *ELEMENT_TABLES, *more)
    if table not in known:
        *others, last = known
        raise InputError(f"""The tables are "{'", "'.join(others)}" and "{last}", not {table!r}.""")
    try:
        import_module("pandas")
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas") from None
    which, columns = rows()
    frame = pa.table(columns).to_pandas()
    frame.insert(0, "scenario", scenario_column(which, labels, count))
    return frame


def scenario_column(which: Array, labels: Any, count: int) -> Any:
    """A DataFrame's row `labels`, if they are those of the `count` scenarios; else numbers from 1."""
    return labels.to_flat_index()[which] if labels is not None and len(labels) == count else which + 1
