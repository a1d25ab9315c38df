"""A problem's structure laid out for the kernels, once."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.opf.interior_point.kernels.records import DCLineOutputs, KKTLayout, KKTPattern
from gnn_lse.opf.interior_point.outputs import OutputVariables
from gnn_lse.opf.problem.linked_outputs import LinkedOutputs
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.setup.system import build_system, interleaved

_PARTING = 1e-9  # between equal bounds on a voltage


class KKTOrdering:
    """`buses` and `branches` are the file's rows in the kernels' order; what has no supply is left out."""

    def __init__(self, problem: OPFProblem) -> None:
        self._problem = problem
        network = problem.network
        lines = LinkedOutputs._make(column[problem.linked.is_dc_line] for column in problem.linked)
        coupled = network.gen_bus[np.stack([lines.leader, lines.follower])]
        supplied = network.supplied[coupled].all(axis=0)  # the rest carry nothing
        self._lines = LinkedOutputs._make(column[supplied] for column in lines)
        coupled = coupled[:, supplied]
        system = build_system(network, coupled)
        self.position = position = system.position.astype(np.int64)
        self.buses = np.argsort(position)[: (n := system.n_unknown)]

        # By symmetry, a column under the diagonal is the power flow's row right of it.
        start, diagonal, column = (each.astype(np.int64) for each in system.pattern)
        own = np.repeat(np.arange(n), np.diff(start))
        row = column[column > own]
        own = own[column > own]
        start = np.append(0, np.cumsum(start[1:] - diagonal - 1))
        keys = own * n + row

        closed = np.flatnonzero(network.branch_on)
        ends = position[np.stack([network.from_bus[closed], network.to_bus[closed]])]
        order = np.lexsort((ends.max(axis=0), ends.min(axis=0)))
        self.branches = closed[order]
        self.is_reversed = (ends[0] > ends[1])[order]
        self._ends = near, far = np.sort(ends[:, order], axis=0)
        self._slot = np.searchsorted(keys, near * n + far)
        self._line_slot = np.searchsorted(keys, [n, 1] @ np.sort(position[coupled], axis=0))

        above = np.arange(len(row)) - start[own]  # slots before each in its column
        slot = np.repeat(np.arange(len(row)), above)
        other = start[own[slot]] + np.arange(len(slot)) - np.repeat(np.cumsum(above) - above, above)
        target = np.searchsorted(keys, row[other] * n + row[slot])
        source = np.concatenate([self._slot, self._line_slot, target])
        source[np.unique(source, return_index=True)[1]] = len(row)
        self._source, self._line_source, source = np.split(source, np.cumsum([len(near), coupled.shape[1]]))
        self.pattern = KKTPattern._make(map(unsigned_indices, (start, row, target, source)))

    def layout(self, outputs: OutputVariables) -> KKTLayout:
        problem = self._problem
        network = self._problem.network
        is_reversed = self.is_reversed[:, None]
        stamps = network.stamps[self.branches] / problem.power_base
        angles = np.column_stack([problem.angmin, problem.angmax])[self.branches]
        band = np.column_stack(log_band(problem.vmin, problem.vmax))[self.buses]
        strength = np.bincount(self._ends.ravel(), np.tile(np.abs(stamps[:, 1]), 2), len(self.buses))
        constants = (
            interleaved(np.where(is_reversed, stamps[:, ::-1], stamps)),
            np.where(is_reversed, -angles[:, ::-1], angles),
            band,
            np.maximum(strength, 1.0),
        )
        return KKTLayout._make(
            [
                *(
                    len(self.buses),
                    len(outputs.bus),
                    float(network.base_mva * problem.power_base),
                    problem.power_base,
                ),
                *map(unsigned_indices, (*self._ends, self._slot, self._source)),
                *(read_only(each.ravel()) for each in constants),
                *map(unsigned_indices, (self.position[outputs.bus], outputs.column)),
                read_only(problem.by_current[self.branches] * 1.0),
                self._links(outputs),
            ]
        )

    def _links(self, outputs: OutputVariables) -> DCLineOutputs:
        output, line = np.nonzero(outputs.column[:, None] == self._lines.leader)
        first = np.isin(np.arange(len(line)), np.unique(line, return_index=True)[1])  # of a line's segments
        other = self.position[self._problem.network.gen_bus[self._lines.follower[line]]]
        slot = self._line_slot[line]
        share = read_only(self._lines.share[line])
        source = np.where(first, self._line_source[line], slot)
        return DCLineOutputs(
            unsigned_indices(output),
            unsigned_indices(other),
            share,
            unsigned_indices(slot),
            unsigned_indices(source),
        )


def log_band(vmin: Array, vmax: Array) -> tuple[Array, Array]:
    """Return the logarithms of the voltage limits in p.u. Equal limits are parted by a trace."""
    with np.errstate(divide="ignore"):
        low, high = np.log(vmin.clip(min=0)), np.log(vmax)
    parting = _PARTING * (high - low < _PARTING)
    return low - parting, high + parting


def unsigned_indices(values: Array) -> Array:
    """Unsigned, which spares kernels the test for a negative index."""
    return read_only(values.astype(np.uint32))
