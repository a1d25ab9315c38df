"""Finding the buses that each scenario's outages cut off from every slack.

It is a breadth-first search from the slacks, for 64 scenarios at once: each has one bit of a 64-bit word.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.simd.jit import kernel

_SLACK = int(BusType.SLACK)
_ISOLATED = int(BusType.ISOLATED)
_WORD_BITS = 64


@kernel
def mark_isolated_buses(
    intact: Array, start: Array, neighbour: Array, branch: Array, n_branch: int, outages: Array, kind: Array
) -> None:
    """Fill `kind` with the bus types, ISOLATED where a bus has no path to a slack.

    Args:
        intact: (buses,) the intact grid's bus types.
        start: (buses + 1,) the first link of each bus. A link is a branch seen from one end.
        neighbour: (links,) the bus at the other end.
        branch: (links,) the link's branch.
        n_branch: The number of branches.
        outages: (scenarios, most outages) the open branches, padded with -1.
        kind: (scenarios, buses) output.
    """
    n_bus = len(intact)
    queue = np.empty(n_bus + 1, np.int64)  # a ring buffer: a bus joins again whenever it gains a bit
    queued = np.zeros(n_bus, np.bool_)
    for first in range(0, len(outages), _WORD_BITS):
        rows = range(first, min(first + _WORD_BITS, len(outages)))
        opened = np.zeros(n_branch + 1, np.int64)  # the padding, -1, lands on the spare last entry
        for row in rows:
            for slot in range(outages.shape[1]):
                opened[outages[row, slot]] |= 1 << (row - first)

        reached = np.zeros(n_bus, np.int64)
        head = tail = 0
        for bus in range(n_bus):
            if intact[bus] == _SLACK:
                reached[bus] = -1  # every bit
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
                supplied = (reached[bus] >> (row - first)) & 1
                kind[row, bus] = intact[bus] if supplied else _ISOLATED
