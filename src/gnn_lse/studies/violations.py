"""The voltages and loadings that are outside their limits, as a list; and what to call an element."""

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.limits import is_overloaded, max_loading, outside_band, voltage_band
from gnn_lse.powerflow.results.solution import Solution

_KINDS = pa.array(["low_voltage", "high_voltage", "overload"])


def counted(count: int, noun: str, plural: str = "s") -> str:
    """Return `count` with its `noun`, as in "1 bus" or "3 buses". `plural` is the ending."""
    return f"{count:,} {noun}{plural * int(count != 1)}"


def _name(grid: Grid, row: int) -> str:
    return " ".join(grid.bus_names[row].split())


def bus_name(grid: Grid, row: int) -> str:
    """Return the words for the bus in `row`: its number, and its name if it has one."""
    return f"bus {grid.bus_ids[row]}" + (f" ({name})" if (name := _name(grid, row)) else "")


def branch_name(grid: Grid, row: int) -> str:
    """Return the words for the branch in `row`: its number from 1, and its buses."""
    network = network_of(grid)
    start = _name(grid, network.from_bus[row])
    end = _name(grid, network.to_bus[row])
    named = f" {start} to {end}" if start and end else ""
    return f"branch {row + 1} ({grid.from_bus_ids[row]}-{grid.to_bus_ids[row]}){named}"


def gen_name(grid: Grid, row: int) -> str:
    """Return the words for the generator in `row`: its number from 1, any name, and its bus."""
    name = " ".join(grid.gen_names[row].split())
    return (
        f"generator {row + 1}{f' ({name})' * bool(name)} at {bus_name(grid, network_of(grid).gen_bus[row])}"
    )


def element_name(grid: Grid, column: int) -> str:
    """Columns count buses, then branches."""
    buses = len(grid.bus_ids)
    return bus_name(grid, column) if column < buses else branch_name(grid, column - buses)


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
            "kind": _KINDS.take(kind),
            "element": np.where(is_branch, column - len(grid.bus_ids) + 1, grid.bus_ids[bus]),
            "value": value,
            "limit": np.choose(kind, [grid.vmin[bus], grid.vmax[bus], allowed]),
        }

    def described(self, entry: int) -> str:
        column = self.column[entry]
        value = self.value[entry]
        amount = f"{value:.4f} p.u." if column < len(self._grid.bus_ids) else f"{value:.1f}%"
        return f"{element_name(self._grid, column)} at {amount}"
