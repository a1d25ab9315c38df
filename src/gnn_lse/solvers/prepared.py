"""What every method needs of a grid, worked out once: its layout, its solved base case and the factors."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.grid import Grid, network_of, per_grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.base_case import base_voltage
from gnn_lse.solvers.compiled import CompiledGrid, new_output
from gnn_lse.solvers.kernels.layout import Inputs, Output
from gnn_lse.solvers.starts import ColdStarts


class PreparedGrid:
    """Get one from `prepare`. It holds no setting of its users, such as a thread count, so all share it."""

    def __init__(self, grid: Grid) -> None:
        self.network = network_of(grid)
        self.compiled = CompiledGrid(self.network)
        self.starts = ColdStarts(self.network)
        self.base_voltage = read_only(base_voltage(self.compiled, self.starts, Scenarios.of(grid)))
        self.reference = self.compiled.reference(self.base_voltage)
        # A mismatch is a sum of terms as large as |Y|. Rounding leaves about this much of it.
        self.resolution = float(np.finfo(float).eps * abs(self.network.ybus()).sum(axis=1).max() / 4)

    def stopping_tol(self, tol: float | None) -> float:
        """A little under `tol`, so that rounding in anyone's re-check cannot lift a mismatch over it."""
        return -1.0 if tol is None else max(float(tol) - 16 * self.resolution, tol / 2)

    def smoothed(self, inputs: Inputs, rough_start: Array, out: Output) -> Array:
        """The start after one lse pass, counted in `out`: from there chord steps converge."""
        passed = new_output(len(out.outcome), self.network.n_bus, phasors=True, polar=False)
        self.compiled.lse(
            inputs, rough_start, passed._replace(iterations=out.iterations), tol=-1.0, iterations=1
        )
        return read_only(passed.phasors)


@per_grid
def prepare(grid: Grid) -> PreparedGrid:
    return PreparedGrid(grid)
