"""Sparse factors of a batch's grounded Laplacian, and their differentiable solve."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor
from torch_geometric.data import Data

from gnn_lse.arrays import Array

_NUDGE = 1e-12  # keeps weights that cancel from giving a pivot of exactly zero
_RESONANT = 1e8  # a gain this large comes from the nudge alone


class LaplacianTerms(NamedTuple):
    """The matrix (L u)_i = S_i u_i + sum_j W_ij (u_i - u_j), where each u_i holds an angle and a magnitude.

    Each W_ij is the 2x2 matrix [[direct_P, -cross], [cross, direct_Q]], and is the same in both directions of
    a branch. Each S_i is diagonal.
    """

    direct: Array  # (edges, 2): P by angle, and Q by magnitude
    cross: Array  # (edges,): Q by angle, and minus P by magnitude
    shunt: Array  # (nodes, 2): the diagonal of S_i


class LaplacianFactors:
    """The LU factors of a matrix of `LaplacianTerms`, grounded where `graphs.unknown` is False.

    Node i has the rows 2i and 2i + 1. If all graphs have the same matrix, only the first graph's is
    factorised. An island whose matrix is singular takes the magnitudes of its terms instead.

    Args:
        graphs: One graph or a batch. No reference to it is kept.
        terms: The matrix.
    """

    def __init__(self, graphs: Data, terms: LaplacianTerms) -> None:
        ends = graphs.edge_index.numpy(force=True)
        unknown = graphs.unknown.numpy(force=True)
        count = 1 if graphs.batch is None else graphs.num_graphs
        self._copies = count if _all_alike(count, ends, unknown, *terms) else 1

        nodes = len(unknown) // self._copies
        self._near, self._far = ends[:, : ends.shape[1] // self._copies]
        self._free = unknown[:nodes].flatten()
        first = LaplacianTerms._make(table[: len(table) // self._copies] for table in terms)
        self._lu = self._regular_factors(first, graphs.island_index.numpy(force=True)[:nodes])

    def solve(self, sources: Tensor) -> Tensor:
        """Solve L u = sources, differentiably in `sources`.

        Args:
            sources: (nodes, 2 k) real. Each pair of columns is a P and a Q.

        Returns:
            u, with the shape, type and device of `sources`. It is 0 at grounded rows.
        """
        return _LinearSolve.apply(sources, self, False)

    def solve_array(self, sources: Array, transposed: bool) -> Array:
        """As `solve`, for a float64 NumPy array, and with L or its transpose."""
        if not sources.size:
            return np.zeros(sources.shape)
        pairs = sources.shape[1] // 2
        by_pair = sources.reshape(-1, pairs, 2).swapaxes(0, 1).reshape(pairs * self._copies, -1)
        solved = self._lu.solve(np.where(self._free, by_pair, 0).T, "T" if transposed else "N").T
        return np.ascontiguousarray(solved.reshape(pairs, -1, 2).swapaxes(0, 1)).reshape(sources.shape)

    def _regular_factors(self, terms: LaplacianTerms, island: Array) -> SuperLU:
        """Probe what can make L singular: branches with no positive reactance, and negative shunts."""
        size = np.hypot(terms.direct, terms.cross[:, None])
        suspect = (terms.direct <= _NUDGE * size) & (self._near < self._far)[:, None]
        if not suspect.any() and not (terms.shunt < 0).any():
            return self._factorise(terms)
        nudged = LaplacianTerms(terms.direct + _NUDGE * size, terms.cross, terms.shunt * (1 - _NUDGE))
        factors = self._factorise(nudged)

        # A source of each suspect's own size gives potentials of about 1, unless it is in resonance.
        rng = np.random.default_rng(0)
        probe = np.minimum(terms.shunt, 0) * rng.uniform(1, 2, terms.shunt.shape)
        edges = np.flatnonzero(suspect.any(axis=1))
        dipoles = (size * suspect)[edges] * rng.uniform(1, 2, (len(edges), 2))
        np.add.at(probe, self._near[edges], dipoles)
        np.subtract.at(probe, self._far[edges], dipoles)
        resonant = ~(np.abs(factors.solve(probe.ravel() * self._free)) < _RESONANT)
        if not resonant.any():
            return factors

        singular = np.isin(island, island[resonant.reshape(-1, 2).any(axis=1)])
        return self._factorise(
            LaplacianTerms(
                direct=np.where(singular[self._near, None], size, nudged.direct),
                cross=np.where(singular[self._near], 0, nudged.cross),
                shunt=np.where(singular[:, None], np.abs(terms.shunt), nudged.shunt),
            )
        )

    def _factorise(self, terms: LaplacianTerms) -> SuperLU:
        nodes = np.arange(len(terms.shunt))
        i, j = 2 * np.append(self._near, nodes), 2 * np.append(self._far, nodes)

        def entries(weight: Array, shunt: Array | float = 0.0) -> Array:
            return np.append(-weight, shunt + np.bincount(self._near, weight, len(nodes)))

        cross = entries(terms.cross)
        for_p, for_q = (entries(terms.direct[:, part], terms.shunt[:, part]) for part in range(2))
        rows = np.concatenate([i, i + 1, i, i + 1])
        columns = np.concatenate([j, j + 1, j + 1, j])
        values = np.concatenate([for_p, for_q, -cross, cross])

        # A grounded row is one of the identity.
        kept = self._free[rows] & self._free[columns] & (values != 0)
        grounded = np.flatnonzero(~self._free)
        positions = np.append(rows[kept], grounded), np.append(columns[kept], grounded)
        shape = (len(self._free), len(self._free))
        matrix = sparse.csc_array((np.append(values[kept], np.ones(len(grounded))), positions), shape=shape)
        # A grid's factors are too sparse to gain from supernodes or panels.
        options = {"SymmetricMode": True, "Equil": False}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1, options=options)


def _all_alike(count: int, ends: Array, *tables: Array) -> bool:
    """Tell whether the batch is `count` copies of its first graph. The first table is by node."""
    if count < 2 or any(len(table) % count for table in tables):
        return False
    offsets = np.arange(count)[:, None] * (len(tables[0]) // count)
    blocks = [*(ends.reshape(2, count, ends.shape[1] // count) - offsets)]
    blocks += [table.reshape(count, table.size // count) for table in tables]
    return all((block == block[0]).all() for block in blocks)


class _LinearSolve(torch.autograd.Function):
    """The backward pass of a solve is the solve with the transposed matrix."""

    @staticmethod
    def forward(ctx: Any, sources: Tensor, factors: LaplacianFactors, transposed: bool) -> Tensor:
        ctx.backward_arguments = (factors, not transposed)
        solved = factors.solve_array(sources.detach().cpu().double().numpy(force=True), transposed)
        return torch.from_numpy(solved).to(sources)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _LinearSolve.apply(gradient, *ctx.backward_arguments), None, None
