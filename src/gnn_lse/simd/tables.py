"""Reading a table in compiled code. A table has a row for each scenario, or one row that all share."""

from gnn_lse.arrays import Array
from gnn_lse.simd.jit import inlined


@inlined
def scenario_row(table: Array, scenario: int) -> int:
    """Return the row that `scenario` has in a `table` that may have one row for all."""
    return scenario if len(table) > 1 else 0
