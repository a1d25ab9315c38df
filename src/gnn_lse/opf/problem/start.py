"""Voltages to optimise from. At flat ones, taps and phase shifts would drive huge circulating flows."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.opf.problem.structure import OPFProblem

_MID_BAND_PULL = 10.0  # an admittance, on the problem's `power_base`
_PIN = 1e12


def no_load_voltages(problem: OPFProblem) -> tuple[Array, Array]:
    """The angles and log magnitudes that make the branches' series currents least, near mid-band."""
    network = problem.network
    near, far, branch = network.closed_ends()
    weight = np.abs(network.stamps[branch, 1])
    sign = np.repeat([1, -1], len(branch) // 2)
    laplacian = sparse.coo_array((-weight, (near, far)), shape=(network.n_bus,) * 2)

    def nearest(across: Array, pull: Array, wanted: Array) -> Array:
        matrix = laplacian + sparse.diags_array(np.bincount(near, weight, network.n_bus) + pull)
        return spsolve(
            sparse.csc_array(matrix), np.bincount(near, weight * across, network.n_bus) + pull * wanted
        )

    shift = sign * network.shift[branch]
    slack = network.kind == BusType.SLACK
    va = _along_a_tree(network, near, far, shift)
    left = (shift - va[near] + va[far] + np.pi) % (2 * np.pi) - np.pi  # round a loop, 150 degrees may be -210
    va += nearest(left, np.where(slack, _PIN, 1e-6), np.zeros(1)) * ~slack

    low = np.where(problem.vmin > 0, problem.vmin, np.minimum(0.9, problem.vmax))
    high = np.where(problem.vmax < np.inf, problem.vmax, np.maximum(1.1, low))
    middle = np.log(np.clip(np.clip(np.sqrt(low * high), 0.95, 1.05), low, high))
    pull = np.full(network.n_bus, _MID_BAND_PULL * problem.power_base)
    return va, nearest(sign * np.log(network.tap[branch]), pull, middle)


def _along_a_tree(network: Network, near: Array, far: Array, shift: Array) -> Array:
    """Angles that follow the shifts outwards from the slacks."""
    root = network.n_bus
    va = np.where(network.kind == BusType.SLACK, network.stored_va, 0)
    starts = np.append(near, [root] * len(network.slack))
    ends = np.append(far, network.slack)
    links = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(root + 1,) * 2)
    order, parent = breadth_first_order(links, root)
    step = np.zeros(root)
    step[near[parent[near] == far]] = shift[parent[near] == far]
    for bus in order[1 + len(network.slack) :].tolist():
        va[bus] = va[parent[bus]] + step[bus]
    return va
