"""Which buses each scenario's outages cut off from every slack."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.simd.jit import kernel

_SLACK = int(BusType.SLACK)
_ISOLATED = int(BusType.ISOLATED)


@kernel
def roles_after_outages(
    intact: Array, start: Array, neighbour: Array, branch: Array, n_branch: int, outages: Array, kind: Array
) -> None:
    """Flood from the slacks, 64 scenarios to a word. `start`, `neighbour`, `branch`: each bus's links."""
    n_bus = len(intact)
    queue, queued = np.empty(n_bus + 1, np.int64), np.zeros(n_bus, np.bool_)  # a ring
    for first in range(0, len(outages), 64):
        rows = range(first, min(first + 64, len(outages)))
        opened = np.zeros(n_branch + 1, np.int64)  # the padding, -1, lands on the spare last entry
        for row in rows:
            for slot in range(outages.shape[1]):
                opened[outages[row, slot]] |= 1 << (row - first)

        reached = np.zeros(n_bus, np.int64)
        head = tail = 0
        for bus in range(n_bus):
            if intact[bus] == _SLACK:
                reached[bus] = -1
                queue[tail] = bus
                queued[bus] = True
                tail += 1
        while head != tail:
            bus = queue[head]
            head = head + 1 if head < n_bus else 0
            queued[bus] = False
            for link in range(start[bus], start[bus + 1]):
                other = neighbour[link]
                gained = reached[bus] & ~opened[branch[link]] & ~reached[other]
                reached[other] |= gained
                if gained and not queued[other]:
                    queue[tail] = other
                    queued[other] = True
                    tail = tail + 1 if tail < n_bus else 0

        for row in rows:
            for bus in range(n_bus):
                kind[row, bus] = intact[bus] if reached[bus] >> (row - first) & 1 else _ISOLATED
