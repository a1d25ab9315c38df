"""Sparse factors of a batch's two grounded Laplacians, and their differentiable solve."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor
from torch_geometric.data import Data

from gnn_lse.arrays import Array

_NUDGE = 1e-12  # keeps weights that cancel from giving a pivot of exactly zero
_RESONANT = 1e8  # a gain this large comes from the nudge alone


class LaplacianFactors:
    """Factors of the matrices (L u)_i = shunt_i u_i + sum_j weight_ij (u_i - u_j), one for P and one for Q.

    Each is grounded where `graphs.unknown` is False. Both form one block-diagonal matrix, in which node i
    has the rows 2i and 2i + 1. If all graphs have the same matrices, only the first graph's are factorised.
    An island whose matrix is singular takes the absolute values of its weights and shunts instead.

    Args:
        graphs: One graph or a batch. No reference to it is kept.
        weight: (edges, 2) for P and for Q, the same in both directions of a branch.
        shunt: (nodes, 2), or None for zeros.
    """

    def __init__(self, graphs: Data, weight: Tensor, shunt: Tensor | None = None) -> None:
        ends = graphs.edge_index.numpy(force=True)
        unknown = graphs.unknown.numpy(force=True)
        weights = weight.numpy(force=True)
        shunts = np.zeros(unknown.shape) if shunt is None else shunt.numpy(force=True)
        count = 1 if graphs.batch is None else graphs.num_graphs
        self._copies = count if _all_alike(count, ends, unknown, weights, shunts) else 1

        nodes, edges = len(unknown) // self._copies, len(weights) // self._copies
        rows, columns = (2 * ends[:, :edges, None] + np.arange(2)).reshape(2, -1)
        island = (2 * graphs.island_index.numpy(force=True)[:nodes, None] + np.arange(2)).ravel()
        self._free = unknown[:nodes].flatten()
        self._lu = self._regular(rows, columns, weights[:edges].ravel(), shunts[:nodes].ravel(), island)

    def solve(self, sources: Tensor) -> Tensor:
        """Solve L u = sources, differentiably in `sources`.

        Args:
            sources: (nodes, 2 k) real. Even columns are for P's matrix, and odd ones for Q's.

        Returns:
            u, with the shape, type and device of `sources`. It is 0 at grounded nodes.
        """
        return _SymmetricSolve.apply(sources, self)

    def solve_array(self, sources: Array) -> Array:
        """As `solve`, for a float64 NumPy array."""
        if not sources.size:
            return np.zeros(sources.shape)
        pairs = sources.shape[1] // 2
        by_pair = sources.reshape(-1, pairs, 2).swapaxes(0, 1).reshape(pairs * self._copies, -1)
        solved = self._lu.solve(np.where(self._free, by_pair, 0).T).T
        return np.ascontiguousarray(solved.reshape(pairs, -1, 2).swapaxes(0, 1)).reshape(sources.shape)

    def _regular(self, rows: Array, columns: Array, weight: Array, shunt: Array, island: Array) -> SuperLU:
        """Only negative weights and shunts can make a matrix singular, so those are probed for resonance."""
        negative = np.flatnonzero((weight < 0) & (rows < columns))
        capacitive = np.flatnonzero(shunt < 0)
        if not len(negative) and not len(capacitive):
            return self._factorise(rows, columns, weight, shunt)
        lu = self._factorise(rows, columns, *(part + _NUDGE * np.abs(part) for part in (weight, shunt)))

        near, far = rows[negative], columns[negative]
        strength = np.random.default_rng(0).uniform(1, 2, len(negative) + len(capacitive))
        probe = np.zeros(len(shunt))
        probe[capacitive] = shunt[capacitive] * strength[len(negative) :]
        np.add.at(probe, near, weight[negative] * strength[: len(negative)])
        np.subtract.at(probe, far, weight[negative] * strength[: len(negative)])
        resonant = ~(np.abs(lu.solve(probe * self._free)) < _RESONANT)
        if not resonant.any():
            return lu
        singular = np.isin(island, island[resonant])
        weight = np.where(singular[rows], np.abs(weight), weight + _NUDGE * np.abs(weight))
        shunt = np.where(singular, np.abs(shunt), shunt + _NUDGE * np.abs(shunt))
        return self._factorise(rows, columns, weight, shunt)

    def _factorise(self, rows: Array, columns: Array, weight: Array, shunt: Array) -> SuperLU:
        size = len(shunt)
        diagonal = np.where(self._free, shunt + np.bincount(rows, weight, size), 1)
        inner = self._free[rows] & self._free[columns]
        nodes = np.arange(size)
        positions = np.append(rows[inner], nodes), np.append(columns[inner], nodes)
        matrix = sparse.csc_array((np.append(-weight[inner], diagonal), positions), shape=(size, size))
        # A grid's factors are too sparse to gain from supernodes or panels.
        options = {"SymmetricMode": True, "Equil": False}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1, options=options)


def _all_alike(count: int, ends: Array, *tables: Array) -> bool:
    """Whether the batch is `count` copies of its first graph."""
    if count < 2 or any(len(table) % count for table in tables):
        return False
    offsets = np.arange(count)[:, None] * (len(tables[0]) // count)
    blocks = [*(ends.reshape(2, count, ends.shape[1] // count) - offsets)]
    blocks += [table.reshape(count, table.size // count) for table in tables]
    return all((block == block[0]).all() for block in blocks)


class _SymmetricSolve(torch.autograd.Function):
    """The matrix is symmetric, so the backward pass is the same solve."""

    @staticmethod
    def forward(ctx: Any, sources: Tensor, factors: LaplacianFactors) -> Tensor:
        ctx.factors = factors
        solved = factors.solve_array(sources.detach().cpu().double().numpy(force=True))
        return torch.from_numpy(solved).to(sources)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SymmetricSolve.apply(gradient, ctx.factors), None
