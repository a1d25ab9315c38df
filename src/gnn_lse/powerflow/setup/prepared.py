"""What every method needs of a grid, worked out once: its layout, its solved base case and the factors."""

from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.powerflow.kernels.layout import KernelInputs, KernelOutput
from gnn_lse.powerflow.setup.base_case import base_voltage
from gnn_lse.powerflow.setup.compiled import CompiledGrid, new_output
from gnn_lse.powerflow.setup.starts import ColdStarts


class PreparedGrid:
    """Get one from `prepare`. It holds no setting of its users, such as a thread count, so all share it."""

    def __init__(self, grid: Grid) -> None:
        self.network = network_of(grid)
        self.compiled = CompiledGrid(self.network)
        self.starts = ColdStarts(self.network)
        self.base_voltage = read_only(base_voltage(grid, self.compiled, self.starts))
        self.reference = self.compiled.reference(self.base_voltage, self.network.kind)
        # A mismatch is a sum of terms as large as |Y|. Rounding leaves about this much of it.
        self.resolution = float(np.finfo(float).eps * abs(self.network.ybus()).sum(axis=1).max() / 4)

    @cached_property
    def severity(self) -> Array:
        """(branches + 1,): a guess at how far each outage moves the voltages; 0 for the padding, -1."""
        network = self.network
        voltage = self.base_voltage
        drop = np.abs(
            voltage[network.from_bus] / (network.tap * np.exp(1j * network.shift)) - voltage[network.to_bus]
        )
        near, _, branch = network.closed_ends()
        own = np.abs(network.stamps[:, 1])
        at_bus = np.bincount(near, own[branch], network.n_bus)
        # The drop grows by about the ratio of the detour's impedance to the branch's own.
        detour = sum(1 / (at_bus[end] - own + 1e-6) for end in (network.from_bus, network.to_bus))
        return np.append(drop * np.sqrt(own) * (1 + own * detour) + 1e-12, 0)

    @cached_property
    def negative_pivots(self) -> float:
        """How many the base case's Jacobian has."""
        a, b, c, d = self.reference.factors.reshape(-1, 4)[self.compiled.system.pattern.diagonal].T
        return float(np.count_nonzero(a * d < b * c))

    def stopping_tol(self, tol: float | None) -> float:
        """A little under `tol`, so that rounding in anyone's re-check cannot lift a mismatch over it."""
        return -1.0 if tol is None else max(float(tol) - 16 * self.resolution, tol / 2)

    def after_lse_pass(self, inputs: KernelInputs, rough_start: Array, out: KernelOutput) -> Array:
        """The start after one lse pass, counted in `out`: from there chord steps converge."""
        passed = new_output(len(out.outcome), self.network.n_bus, phasors=True, polar=False)
        self.compiled.lse(
            inputs, rough_start, passed._replace(iterations=out.iterations), tol=-1.0, iterations=1
        )
        return read_only(passed.phasors)


@cache_per_grid
def prepare(grid: Grid) -> PreparedGrid:
    """Return what is worked out for `grid`. It is computed once, and kept as long as the grid."""
    return PreparedGrid(grid)
