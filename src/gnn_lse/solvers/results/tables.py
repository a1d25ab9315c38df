"""The columns of the result tables."""

from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, network_of, per_grid
from gnn_lse.grid.limits import outside_band, overloaded
from gnn_lse.solvers.results.result import Result

ELEMENT_TABLES = ("bus", "branch", "gen")


def highest(values: Array, axis: int) -> tuple[Array, Array]:
    """The largest value along `axis` and its position; NaN where there is none."""
    if values.shape[axis] == 0:
        return np.full(values.shape[1 - axis], np.nan), np.zeros(values.shape[1 - axis], int)
    return _extreme(np.fmax, values, axis)


def _extreme(better: np.ufunc, values: Array, axis: int) -> tuple[Array, Array]:
    best = better.reduce(values, axis=axis, keepdims=True)
    return best.squeeze(axis), (values == best).argmax(axis=axis)


def name_columns(grid: Grid, unknown: Array | None = None, **buses: Array) -> dict[str, pa.Array]:
    """The names of the given bus rows; nothing if the case has none."""
    if (names := _names(grid)) is None:
        return {}
    return {column: names.take(pa.array(rows, mask=unknown)) for column, rows in buses.items()}


@per_grid
def _names(grid: Grid) -> pa.Array | None:
    return pa.array(grid.bus_names.tolist(), pa.string()) if any(grid.bus_names) else None


def summary_columns(grid: Grid, result: Result, counts: tuple[Array, Array] | None = None) -> dict[str, Any]:
    """`counts` are each scenario's voltage violations and overloads, if already known."""
    result._compute_together()
    counts = counts or (outside_band(grid, result._vm).sum(axis=1), overloaded(result.loading).sum(axis=1))
    (low, low_bus), (high, high_bus) = (_extreme(better, result._vm, 1) for better in (np.fmin, np.fmax))
    loading, branch = highest(result.loading, 1)
    unsolved = ~result.converged
    return {
        "converged": result.converged,
        "status": result.status,
        "mismatch": result.mismatch,
        "iterations": result.iterations,
        "unserved_mw": result.unserved_mw,
        "losses_mw": result.losses,
        "vm_min_pu": low,
        "vm_min_bus": pa.array(grid.bus_ids[low_bus], mask=np.isnan(low)),
        "vm_max_pu": high,
        "vm_max_bus": pa.array(grid.bus_ids[high_bus], mask=np.isnan(high)),
        "loading_max_percent": loading,
        "loading_max_branch": pa.array(branch + 1, mask=np.isnan(loading)),
        "voltage_violations": pa.array(counts[0], mask=unsolved),
        "overloads": pa.array(counts[1], mask=unsolved),
        "q_violations": pa.array(result.q_violations.sum(axis=1), mask=unsolved),
        "p_violations": pa.array(result.p_violations.sum(axis=1), mask=unsolved),
        "lost_generation_mw": result.lost_generation_mw,
        **name_columns(grid, np.isnan(low), vm_min_bus_name=low_bus, vm_max_bus_name=high_bus),
    }


def element_columns(result: Result, table: str, pd: Array, qd: Array) -> tuple[Array, dict[str, Any]]:
    """Each row's scenario, and the columns of the bus, branch or gen table."""
    grid, network = result._grid, network_of(result._grid)
    if table == "bus":
        columns = {"bus": grid.bus_ids, "vm_pu": result._vm, "va_deg": result._va, "pd_mw": pd, "qd_mvar": qd}
        buses = {"bus_name": np.arange(network.n_bus)}
    elif table == "branch":
        columns = {
            "branch": np.arange(network.n_branch) + 1,
            "from_bus": grid.from_bus_ids,
            "to_bus": grid.to_bus_ids,
            "pf_mw": result.pf,
            "qf_mvar": result.qf,
            "pt_mw": result.pt,
            "qt_mvar": result.qt,
            "loading_percent": result.loading,
        }
        buses = {"from_bus_name": network.from_bus, "to_bus_name": network.to_bus}
    else:
        columns = {
            "gen": np.arange(network.n_gen) + 1,
            "bus": grid.gen_bus_ids,
            "pg_mw": result.pg,
            "qg_mvar": result.qg,
            "q_violation": result.q_violations,
            "p_violation": result.p_violations & result.converged[:, None],
        }
        buses = {"bus_name": network.gen_bus}
    shape = (len(result), len(columns[table]))
    flat = {key: np.broadcast_to(values, shape).ravel() for key, values in columns.items()}
    tiled = {key: np.tile(rows, shape[0]) for key, rows in buses.items()} if _names(grid) else {}
    return np.repeat(np.arange(shape[0]), shape[1]), flat | name_columns(grid, None, **tiled)


def data_frame(result: Result, table: str) -> Any:
    if table not in ("summary", *ELEMENT_TABLES):
        raise InputError(f'The tables are "summary", "bus", "branch" and "gen", not {table!r}.')
    try:
        import_module("pandas")
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas") from None
    if table == "summary":
        which, columns = np.arange(len(result)), summary_columns(result._grid, result)
    else:
        which, columns = element_columns(result, table, *result._given_loads())
    frame, labels = pa.table(columns).to_pandas(), result._labels
    labelled = labels is not None and len(labels) == len(result)
    frame.insert(0, "scenario", labels.to_flat_index()[which] if labelled else which + 1)
    return frame
