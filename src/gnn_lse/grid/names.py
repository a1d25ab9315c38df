"""What to call a bus, a branch or a generator in a message."""

from gnn_lse.grid.grid import Grid, network_of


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
