"""Ordering a grid's buses and laying its constants out for the kernels, once per grid."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.solvers.kernels.layout import Pattern, System


def interleaved(values: Array) -> Array:
    """Complex values as (real, imaginary) pairs along the last axis."""
    return np.ascontiguousarray(values, dtype=np.complex128).view(np.float64)


def build_system(network: Network) -> System:
    n = network.n_bus
    ends = (
        np.concatenate([network.from_bus, network.to_bus]),
        np.concatenate([network.to_bus, network.from_bus]),
    )
    closed = np.tile(network.branch_on, 2)
    links = sparse.csr_array((np.ones(closed.sum()), (ends[0][closed], ends[1][closed])), shape=(n, n))
    links = links + sparse.eye_array(n, format="csr")

    unknown = np.flatnonzero(network.kind <= BusType.PV)
    unknown = unknown[_elimination_order(links[unknown][:, unknown])]
    order = np.concatenate([unknown, np.flatnonzero(network.kind > BusType.PV)])
    position = np.argsort(order)
    links = links[order][:, order].sorted_indices()
    pattern = _fill(links[: len(unknown)][:, : len(unknown)])

    # Entries are found by searching their sorted keys, row * n + column.
    entries = _keys(links.indptr, links.indices, n)
    rows, columns = (position[index] for index in network.stamp_positions())
    stamp_entry = np.where(network.branch_on[:, None], np.searchsorted(entries, rows * n + columns), 0)
    admittance = np.zeros(len(entries), complex)
    np.add.at(admittance, stamp_entry, network.stamps)
    admittance[np.searchsorted(entries, position * (n + 1))] += network.shunt

    slack_angle = np.where(network.kind == BusType.SLACK, network.stored_va, 0.0)
    return System(
        n_unknown=len(unknown),
        base_mva=float(network.base_mva),
        position=position.astype(np.uint32),
        y_start=links.indptr.astype(np.uint32),
        y_column=links.indices.astype(np.uint32),
        y_slot=np.searchsorted(_keys(pattern.start, pattern.column, n), entries).astype(np.uint32),
        pattern=pattern,
        admittance=interleaved(admittance),
        stamp_entry=np.ascontiguousarray(stamp_entry),
        stamp=interleaved(network.stamps),
        gen_position=np.where(network.gen_on, position[network.gen_bus], -1),
        regulator=network.regulator[order],
        fixed_q=network.qg @ network.gen_to_bus * network.base_mva,
        slack_phasor=interleaved(np.exp(1j * slack_angle[order])),
    )


def _keys(start: Array, column: Array, n: int) -> Array:
    return np.repeat(np.arange(len(start) - 1), np.diff(start)) * n + column


def _elimination_order(links: sparse.csr_array) -> Array:
    """Minimum degree on A + A^T, borrowed from SuperLU by factorising a dominant matrix of that pattern."""
    if links.shape[0] == 0:
        return np.empty(0, np.int64)
    dominant = sparse.csc_array(links + sparse.diags_array(links.sum(axis=1)))
    lu = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(lu.perm_c)


def _fill(links: sparse.csr_array) -> Pattern:
    """The pattern of L + U: eliminating a bus hands its later neighbours to the first of them."""
    start, column = links.indptr.tolist(), links.indices.tolist()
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
    return Pattern(row_start.astype(np.uint32), diagonal.astype(np.uint32), columns)
