"""The columns of the result tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.result import Result
from gnn_lse.studies.violations import overload, voltage_excess


def highest(values: Array, axis: int) -> tuple[Array, Array]:
    """The largest value along `axis` and its position; NaN where there is none."""
    if values.shape[axis] == 0:
        return np.full(values.shape[1 - axis], np.nan), np.zeros(values.shape[1 - axis], int)
    where = np.where(np.isnan(values), -np.inf, values).argmax(axis=axis, keepdims=True)
    return np.take_along_axis(values, where, axis).squeeze(axis), where.squeeze(axis)


def summary_columns(grid: Grid, result: Result) -> dict[str, Any]:
    (low, low_bus), (high, high_bus) = highest(-result.vm, 1), highest(result.vm, 1)
    loading, branch = highest(result.loading, 1)
    unsolved = ~result.converged
    return {
        "converged": result.converged,
        "status": result.status,
        "mismatch": result.mismatch,
        "iterations": result.iterations,
        "unserved_mw": result.unserved_mw,
        "losses_mw": result.losses,
        "vm_min_pu": -low,
        "vm_min_bus": pa.array(grid.bus_ids[low_bus], mask=unsolved),
        "vm_max_pu": high,
        "vm_max_bus": pa.array(grid.bus_ids[high_bus], mask=unsolved),
        "loading_max_percent": loading,
        "loading_max_branch": pa.array(branch + 1, mask=np.isnan(loading)),
        "voltage_violations": pa.array(
            np.count_nonzero(voltage_excess(grid, result.vm), axis=1), mask=unsolved
        ),
        "overloads": pa.array(np.count_nonzero(overload(result.loading), axis=1), mask=unsolved),
        "q_violations": pa.array(result.q_violations.sum(axis=1), mask=unsolved),
    }


def element_tables(grid: Grid, scenarios: Scenarios, result: Result) -> dict[str, dict[str, Array]]:
    """Each column broadcasts to (scenarios, elements)."""
    return {
        "bus": {
            "bus": grid.bus_ids,
            "vm_pu": result.vm,
            "va_deg": result.va,
            "pd_mw": scenarios.pd,
            "qd_mvar": scenarios.qd,
        },
        "branch": {
            "branch": np.arange(len(grid.rating)) + 1,
            "from_bus": grid.from_bus_ids,
            "to_bus": grid.to_bus_ids,
            "pf_mw": result.pf,
            "qf_mvar": result.qf,
            "pt_mw": result.pt,
            "qt_mvar": result.qt,
            "loading_percent": result.loading,
        },
        "gen": {
            "gen": np.arange(len(grid.pg)) + 1,
            "bus": grid.gen_bus_ids,
            "pg_mw": result.pg,
            "qg_mvar": result.qg,
            "q_violation": result.q_violations,
        },
    }
