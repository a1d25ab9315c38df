"""Which buses keep a path to a slack."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.network import Network
from gnn_lse.powerflow.kernels import supply


def bus_types_after_outages(network: Network, outages: Array) -> Array:
    """(rows, buses) BusType, ISOLATED where the row's outages cut a bus off."""
    kind = np.empty((len(outages), network.n_bus), np.int8)
    opened = outages.astype(np.int64, copy=False)
    supply.mark_isolated_buses(network.kind, *network.links, network.n_branch, read_only(opened), kind)
    return read_only(kind)
