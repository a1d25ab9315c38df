"""Which buses each scenario's outages cut off from every slack."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.solvers.kernels.jit import kernel

_SLACK, _ISOLATED = int(BusType.SLACK), int(BusType.ISOLATED)


@kernel
def roles_after_outages(
    intact: Array, start: Array, neighbour: Array, branch: Array, n_branch: int, outages: Array, kind: Array
) -> None:
    """Breadth-first from the slacks. `start`, `neighbour` and `branch` list each bus's closed branches."""
    is_open = np.zeros(n_branch + 1, np.bool_)  # the padding, -1, lands on the spare last entry
    queue = np.empty(len(intact), np.int64)
    for row in range(len(outages)):
        for slot in range(outages.shape[1]):
            is_open[outages[row, slot]] = True
        head = tail = 0
        for bus in range(len(intact)):
            kind[row, bus] = _ISOLATED
            if intact[bus] == _SLACK:
                kind[row, bus] = _SLACK
                queue[tail] = bus
                tail += 1
        while head < tail:
            bus = queue[head]
            head += 1
            for link in range(start[bus], start[bus + 1]):
                other = neighbour[link]
                if kind[row, other] == _ISOLATED and not is_open[branch[link]]:
                    kind[row, other] = intact[other]
                    queue[tail] = other
                    tail += 1
        for slot in range(outages.shape[1]):
            is_open[outages[row, slot]] = False
