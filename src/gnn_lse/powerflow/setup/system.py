"""Ordering a grid's buses and laying its constants out for the kernels, once per grid."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.powerflow.kernels.conditions import GridPositions
from gnn_lse.powerflow.kernels.devices import DevicePositions
from gnn_lse.powerflow.kernels.layout import JacobianPattern, PowerFlowSystem

_WINDOW = 128  # buses whose lanes about fill a first-level cache


def interleaved(values: Array) -> Array:
    """Complex values as (real, imaginary) pairs along the last axis."""
    return np.ascontiguousarray(values, dtype=np.complex128).view(np.float64)


def build_system(network: Network, coupled: Array | None = None) -> PowerFlowSystem:
    """`coupled` is (2, pairs): buses that get an entry in the pattern, though no branch joins them."""
    n = network.n_bus
    near, far, _ = network.closed_ends()
    plant = network.remote.plant
    target = network.remote.target[network.remote.group]
    near, far = np.concatenate([near, plant, target]), np.concatenate([far, target, plant])
    if coupled is not None:
        near, far = np.append(near, coupled), np.append(far, coupled[::-1])
    links = sparse.csr_array((np.ones(len(near)), (near, far)), shape=(n, n))
    links = links + sparse.eye_array(n, format="csr")

    unknown = np.flatnonzero(network.supplied)
    unknown = unknown[_elimination_order(links[unknown][:, unknown])]
    order = np.concatenate([unknown, np.flatnonzero(~network.supplied)])
    position = np.argsort(order)
    links = links[order][:, order].sorted_indices()
    pattern = _symbolic_factorisation(links[: len(unknown)][:, : len(unknown)])

    rows = np.repeat(np.arange(n), np.diff(links.indptr))
    y_column = links.indices[np.lexsort((links.indices == rows, rows))]
    entries = rows * n + y_column  # an entry's key
    stamp_rows, stamp_columns = (position[index] for index in network.stamp_positions())
    stamped = network.branch_on[:, None] | (network.stamps != 0)
    stamp_entry = _find(entries, stamp_rows * n + stamp_columns) * stamped
    admittance = np.zeros(len(entries), complex)
    np.add.at(admittance, stamp_entry, network.stamps)
    admittance[links.indptr[1:] - 1] += network.shunt[order]
    slots = np.repeat(np.arange(len(unknown)), np.diff(pattern.start)) * n + pattern.column

    slack_angle = np.where(network.kind == BusType.SLACK, network.stored_va, 0.0)
    slack_phasor = np.exp(1j * slack_angle) * (network.kind >= BusType.SLACK)
    return PowerFlowSystem(
        n_unknown=len(unknown),
        base_mva=float(network.base_mva),
        position=position.astype(np.uint32),
        y_start=links.indptr.astype(np.uint32),
        y_column=y_column.astype(np.uint32),
        y_mirror=_find(entries, y_column * np.int64(n) + rows).astype(np.uint32),
        y_slot=np.searchsorted(slots, entries).astype(np.uint32),
        pattern=pattern,
        admittance=interleaved(admittance),
        stamp_entry=np.ascontiguousarray(stamp_entry),
        stamp=interleaved(network.stamps),
        gen_position=np.where(network.gen_on, position[network.gen_bus], -1),
        regulator=network.regulator[order],
        fixed_q=network.qg @ network.gen_to_bus * network.base_mva,
        slack_phasor=interleaved(slack_phasor[order]),
    )


def build_grid_positions(network: Network, system: PowerFlowSystem) -> GridPositions:
    """Return the regulated buses, the islands and the branch ends, in the kernels' order."""
    position = system.position.astype(np.int64)
    regulated = np.flatnonzero(network.regulator >= 0)
    ends = np.where(
        network.branch_on[:, None], position[np.column_stack([network.from_bus, network.to_bus])], -1
    )
    return GridPositions(position[regulated], regulated, network.island[np.argsort(position)], ends)


def build_device_positions(network: Network, system: PowerFlowSystem) -> DevicePositions:
    """Return the voltage-dependent loads and the remote controls, in the kernels' order."""
    position = system.position.astype(np.int64)
    remote = network.remote
    n = network.n_bus
    plant = position[remote.plant]
    target = position[remote.target]
    entries = np.repeat(np.arange(n), np.diff(system.y_start)) * n + system.y_column
    slot = system.y_slot[_find(entries, plant * n + target[remote.group])].astype(np.int64)
    stiffness = np.abs(system.admittance.view(complex)[system.y_start[target + 1] - 1])
    return DevicePositions(position[network.dependent_buses], plant, remote.group, slot, target, stiffness)


def _find(keys: Array, wanted: Array) -> Array:
    by_key = np.argsort(keys)
    return by_key[np.searchsorted(keys, wanted, sorter=by_key)]


def _elimination_order(links: sparse.csr_array) -> Array:
    """Minimum degree on A + A^T, borrowed from SuperLU by factorising a dominant matrix of that pattern."""
    if links.shape[0] == 0:
        return np.empty(0, np.int64)
    dominant = sparse.csc_array(links + sparse.diags_array(links.sum(axis=1)))
    lu = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    order = np.argsort(lu.perm_c)
    return order[_cache_friendly_order(_symbolic_factorisation(links[order][:, order]))]


def _cache_friendly_order(pattern: JacobianPattern) -> Array:
    """An order with the same fill that suits the processor.

    Subtrees of the elimination tree stay together, for the cache. Within a window, buses that do not depend
    on each other are neighbours, and rows of one length follow each other, for the branch predictor.
    """
    n = len(pattern.diagonal)
    below = pattern.diagonal - pattern.start[:-1]
    above = pattern.start[1:] - pattern.diagonal - 1
    parents = np.where(above > 0, pattern.column.take(pattern.diagonal + 1, mode="clip"), n)
    children: list[list[int]] = [[] for _ in range(n + 1)]
    height = [0] * (n + 1)
    for bus, parent in enumerate(parents.tolist()):
        children[parent].append(bus)
        height[parent] = max(height[parent], height[bus] + 1)
    stack = [n]
    parents_first = []
    while stack:
        parents_first.append(stack.pop())
        stack += children[parents_first[-1]]
    window = np.argsort(parents_first[:0:-1]) // _WINDOW
    return np.lexsort((below, above, np.array(height[:n]), window))


def _symbolic_factorisation(links: sparse.csr_array) -> JacobianPattern:
    """The pattern of L + U: eliminating a bus hands its later neighbours to the first of them."""
    start = links.indptr.tolist()
    column = links.indices.tolist()
    later = [{k for k in column[start[i] : start[i + 1]] if k > i} for i in range(links.shape[0])]
    earlier: list[list[int]] = [[] for _ in later]
    for i, neighbours in enumerate(later):
        if neighbours:
            parent = min(neighbours)
            later[parent] |= neighbours - {parent}
        for k in neighbours:
            earlier[k].append(i)
    rows = [[*earlier[i], i, *sorted(later[i])] for i in range(len(later))]
    row_start = np.cumsum([0, *map(len, rows)])
    diagonal = row_start[:-1] + np.array([len(each) for each in earlier], np.int64)
    columns = np.array([k for row in rows for k in row], np.uint32)
    return JacobianPattern(row_start.astype(np.uint32), diagonal.astype(np.uint32), columns)
