"""A problem's structure laid out for the kernels, once."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.dispatch.exact.kernels.records import Layout, Pattern
from gnn_lse.dispatch.exact.outputs import Outputs
from gnn_lse.dispatch.problem.structure import Problem
from gnn_lse.solvers.setup.system import build_system, interleaved

_PARTING = 1e-9  # between equal bounds on a voltage


class Ordering:
    """`buses` and `branches` are the file's rows in the kernels' order; what has no supply is left out."""

    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        system = build_system(network)
        self.position = position = system.position.astype(np.int64)
        self.buses = np.argsort(position)[: (n := system.n_unknown)]

        # By symmetry, a column under the diagonal is the power flow's row right of it.
        start, diagonal, column = (each.astype(np.int64) for each in system.pattern)
        own = np.repeat(np.arange(n), np.diff(start))
        row, own = column[column > own], own[column > own]
        start, keys = np.append(0, np.cumsum(start[1:] - diagonal - 1)), own * n + row

        closed = np.flatnonzero(network.branch_on)
        ends = position[np.stack([network.from_bus[closed], network.to_bus[closed]])]
        order = np.lexsort((ends.max(axis=0), ends.min(axis=0)))
        self.branches, self.turned = closed[order], (ends[0] > ends[1])[order]
        self._ends = near, far = np.sort(ends[:, order], axis=0)
        self._slot = np.searchsorted(keys, near * n + far)

        above = np.arange(len(row)) - start[own]  # slots before each in its column
        slot = np.repeat(np.arange(len(row)), above)
        other = start[own[slot]] + np.arange(len(slot)) - np.repeat(np.cumsum(above) - above, above)
        target = np.searchsorted(keys, row[other] * n + row[slot])
        source = np.concatenate([self._slot, target])
        source[np.unique(source, return_index=True)[1]] = len(row)
        self._source = source[: len(near)]
        self.pattern = Pattern._make(map(indices, (start, row, target, source[len(near) :])))

    def layout(self, outputs: Outputs) -> Layout:
        problem, network, turned = self._problem, self._problem.network, self.turned[:, None]
        stamps, angles = (
            network.stamps[self.branches],
            np.column_stack([problem.angmin, problem.angmax])[self.branches],
        )
        with np.errstate(divide="ignore"):
            band = np.log(np.column_stack([problem.vmin, problem.vmax])[self.buses].clip(min=0))
        band += np.outer(band[:, 1] - band[:, 0] < _PARTING, [-_PARTING, _PARTING])
        strength = np.bincount(self._ends.ravel(), np.tile(np.abs(stamps[:, 1]), 2), len(self.buses))
        constants = (
            interleaved(np.where(turned, stamps[:, ::-1], stamps)),
            np.where(turned, -angles[:, ::-1], angles),
            band,
            np.maximum(strength, 1.0),
        )
        return Layout._make(
            [
                *(len(self.buses), len(outputs.bus), float(network.base_mva)),
                *map(indices, (*self._ends, self._slot, self._source)),
                *(read_only(each.ravel()) for each in constants),
                *map(indices, (self.position[outputs.bus], outputs.column)),
            ]
        )


def indices(values: Array) -> Array:
    """Unsigned, which spares kernels the test for a negative index."""
    return read_only(values.astype(np.uint32))
