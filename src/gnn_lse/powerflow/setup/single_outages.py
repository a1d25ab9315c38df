"""N-1 of the case itself, which has a kernel of its own."""

import numpy as np

from gnn_lse.arrays import Array, aligned_zeros
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.chunks import run_in_threads, try_pop
from gnn_lse.powerflow.kernels.compensation import CompensationTables
from gnn_lse.powerflow.kernels.layout import KernelInputs, KernelOutput
from gnn_lse.powerflow.kernels.outages import OutageQueue, outages
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.setup.system import interleaved
from gnn_lse.simd.wide import WIDTH


class SingleOutageSolver:
    """It may be called from several threads at once."""

    def __init__(self, grid: Grid, iterations: int, stall_ratio: float) -> None:
        self._prepared = prepare(grid)
        self._limits = (iterations, stall_ratio)
        network = self._prepared.network
        compiled = self._prepared.compiled
        self._case = (grid.pd, grid.qd, grid.pg, grid.vg)
        self._order = compiled.order.astype(np.uint32)
        self._power = interleaved(Scenarios.of(grid).power(network)[0, compiled.order])
        self._unserved = grid.pd[~network.supplied].sum()
        self._closed = np.append(network.branch_on & (network.from_bus != network.to_bus), False)
        pattern = compiled.system.pattern
        self._mirror = np.argsort(pattern.column, kind="stable").astype(np.uint32)
        self._idle: list[tuple[CompensationTables, Array, Array]] = []

    def solve(self, inputs: KernelInputs, rows: Array, out: KernelOutput, tol: float, threads: int) -> Array:
        """Take chord steps on the rows that are such scenarios. Returns the others."""
        prepared = self._prepared
        suited = np.ones(len(rows), bool)
        compiled = prepared.compiled
        for table, own in zip((*inputs[:4], inputs.kind), (*self._case, prepared.network.kind), strict=True):
            if table.base is not own and not (same := (table == own).all(axis=1)).all():
                suited &= same.take(rows, mode="clip")
                if not suited.any():
                    return rows
        opened = inputs.outages.take(rows, axis=0, mode="clip")
        branches = opened.max(axis=1)
        suited &= self._closed[branches]
        if opened.shape[1] > 1:
            suited &= (opened >= 0).sum(axis=1) == 1
        chosen = np.flatnonzero(suited)
        chosen = chosen[np.argsort(prepared.severity[branches[chosen]])[::-1]]  # so the lanes end together

        def run(part: Array) -> None:
            kept = tables, lanes, planes = try_pop(self._idle) or self._new_space()
            queue = OutageQueue(rows[part], branches[part], self._order, self._power, lanes, planes)
            with compiled.workspace() as space:
                state = space.state(np.float32)
                outages(compiled.system, queue, tol, *self._limits, prepared.reference, state, tables, out)
            out.unserved[queue.rows] = self._unserved
            self._idle.append(kept)

        run_in_threads([chosen[k::threads] for k in range(min(threads, len(chosen)))], threads, run)
        return rows[~suited]

    def _new_space(self) -> tuple[CompensationTables, Array, Array]:
        n = self._prepared.network.n_bus
        tables = CompensationTables(
            self._prepared.compiled.grid_positions.ends,
            self._mirror,
            np.zeros(WIDTH, np.int64),
            np.zeros((WIDTH, n), np.uint32),
            aligned_zeros((WIDTH, 2 * n, 4), np.float64),
            aligned_zeros((WIDTH, 2 * n, 4), np.float64),
            aligned_zeros((WIDTH, 4, 4), np.float64),
            np.zeros(n, np.uint32),
            aligned_zeros((8, 4), np.float64),
        )
        return tables, aligned_zeros((4, WIDTH), float), aligned_zeros((2, -(-n // WIDTH), WIDTH), float)
