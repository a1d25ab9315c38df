"""Which voltages and loadings are outside their limits, and by how much."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.solvers.result import Result

_KINDS = np.array(["low_voltage", "high_voltage", "overload"])
_ROUNDING = 1e-4  # percent; a voltage held exactly at its limit is no violation


def voltage_excess(grid: Grid, vm: Array) -> Array:
    """How far each voltage is outside its limits, in percent of nominal; else 0. A VMAX of 0 is no limit."""
    excess = 100 * np.maximum(grid.vmin - vm, vm - np.where(grid.vmax > 0, grid.vmax, np.inf))
    return np.where(excess > _ROUNDING, excess, 0.0)


def overload(loading: Array) -> Array:
    """How far each branch is over its rating, in percent; else 0."""
    return np.where(loading > 100 + _ROUNDING, loading - 100, 0.0)


def branch_name(grid: Grid, row: int) -> str:
    return f"branch {row + 1} ({grid.from_bus_ids[row]}-{grid.to_bus_ids[row]})"


class Excesses:
    """Buses and branches side by side: each one's voltage or loading, and its excess in percent."""

    def __init__(self, grid: Grid, result: Result) -> None:
        self._grid = grid
        self.value = np.hstack([result.vm, result.loading])
        self.excess = np.hstack([voltage_excess(grid, result.vm), overload(result.loading)])
        self.dead = np.isnan(result.vm).sum(axis=1)

    def violations(self, row: Array, column: Array) -> dict[str, Array]:
        grid, value = self._grid, self.value[row, column]
        is_branch = column >= len(grid.bus_ids)
        bus = np.where(is_branch, 0, column)
        kind = np.where(is_branch, 2, value > grid.vmin[bus])
        return {
            "kind": _KINDS[kind],
            "element": np.where(is_branch, column - len(grid.bus_ids) + 1, grid.bus_ids[bus]),
            "value": value,
            "limit": np.choose(kind, [grid.vmin[bus], grid.vmax[bus], 100.0]),
        }

    def described(self, row: int, column: int) -> str:
        buses, value = len(self._grid.bus_ids), self.value[row, column]
        if column < buses:
            return f"bus {self._grid.bus_ids[column]} at {value:.4f} p.u."
        return f"{branch_name(self._grid, column - buses)} at {value:.1f}%"
