"""The voltages and loadings that are outside their limits, as a list."""

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.grid.limits import is_overloaded, max_loading, outside_band, voltage_band
from gnn_lse.grid.names import element_name
from gnn_lse.powerflow.results.solution import Solution

_KINDS = ["low_voltage", "high_voltage", "overload"]


def _nonzero(marked: Array) -> tuple[Array, Array]:
    return np.divmod(np.flatnonzero(marked), max(marked.shape[1], 1))


class LimitViolations:
    """One entry for each violation, by scenario and then by column: buses, and after them branches."""

    def __init__(self, solution: Solution) -> None:
        grid = solution.grid
        count = len(solution)
        solution.compute_together()
        self._grid = grid
        buses = len(grid.bus_ids)
        low, high = voltage_band(grid)
        row, bus = _nonzero(outside_band(grid, solution.vm))
        line_row, line = _nonzero(is_overloaded(solution.loading, max_loading(grid)))
        vm = solution.vm[row, bus]
        loading = solution.loading[line_row, line]
        self.counts = np.bincount(row, minlength=count), np.bincount(line_row, minlength=count)
        order = np.argsort(np.concatenate([row, line_row]), kind="stable")
        self.row, self.column, self.value, self.excess = (
            np.concatenate(parts)[order]
            for parts in (
                (row, line_row),
                (bus, line + buses),
                (vm, loading),
                (
                    100 * np.maximum(low[bus] - vm, vm - high[bus]),
                    loading - max_loading(grid)[line],
                ),  # percent
            )
        )

    def violations(self, entries: Array) -> dict[str, Array]:
        grid = self._grid
        value = self.value[entries]
        column = self.column[entries]
        is_branch = column >= len(grid.bus_ids)
        bus = np.where(is_branch, 0, column)
        allowed = np.append(max_loading(grid), 0)[np.where(is_branch, column - len(grid.bus_ids), -1)]
        kind = np.where(is_branch, 2, value > grid.vmin[bus])
        return {
            "kind": pa.array(_KINDS).take(kind),
            "element": np.where(is_branch, column - len(grid.bus_ids) + 1, grid.bus_ids[bus]),
            "value": value,
            "limit": np.choose(kind, [grid.vmin[bus], grid.vmax[bus], allowed]),
        }

    def described(self, entry: int) -> str:
        column = self.column[entry]
        value = self.value[entry]
        amount = f"{value:.4f} p.u." if column < len(self._grid.bus_ids) else f"{value:.1f}%"
        return f"{element_name(self._grid, column)} at {amount}"
