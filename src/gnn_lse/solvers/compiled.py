"""Calling the kernels from Python: their arguments and work space."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.chunks import in_threads, try_pop
from gnn_lse.solvers.kernels import chord, lse, newton, supply
from gnn_lse.solvers.kernels.lanes import WIDTH
from gnn_lse.solvers.kernels.layout import Batch, Output, System
from gnn_lse.solvers.kernels.unrolled import Folded, Scratch
from gnn_lse.solvers.system import build_system, interleaved

_NOT_WANTED = np.empty((0, 0))


def read_only(table: Array) -> Array:
    """Numba compiles anew for each mix of writable and read-only arguments, so inputs are all the latter."""
    table = np.ascontiguousarray(table)
    if table.flags.writeable:
        table = table.view()
        table.setflags(write=False)
    return table


def new_output(count: int, n_bus: int, *, phasors: bool, polar: bool) -> Output:
    vm, va = np.empty((2, count, n_bus)) if polar else (_NOT_WANTED, _NOT_WANTED)
    return Output(
        np.empty((count, 2 * n_bus)) if phasors else _NOT_WANTED,
        vm,
        va,
        np.empty((count, 1)),
        np.empty((count, 1)),
        np.zeros((count, 1), np.int64),
        np.empty((count, 1), np.int8),
    )


def output_rows(out: Output, rows: slice) -> Output:
    return Output._make(table[rows] for table in out)


def blocks_of(rows: Array) -> Array:
    """(blocks, WIDTH) scenario rows; the last row fills any spare lanes."""
    return rows.take(_lane_numbers(-(-len(rows) // WIDTH)), mode="clip")


@lru_cache(maxsize=8)
def _lane_numbers(blocks: int) -> Array:
    return np.arange(blocks * WIDTH).reshape(blocks, WIDTH)


def _shares(blocks: Array, threads: int) -> list[Array]:
    """The calling thread takes two blocks more than the others, which have to wake first."""
    size = -(-max(len(blocks) - 2, 1) // threads)
    return [
        blocks[: size + 2],
        *(blocks[first : first + size] for first in range(size + 2, len(blocks), size)),
    ]


class Reference(NamedTuple):
    """The point at which chord steps are linearised."""

    start: Array  # (1, 2 buses) phasors in file order
    v: Array  # (2 positions,)
    square: Array  # (positions,) float32 |V|^2
    factors: Array  # (4 slots,) float32: the intact grid's Jacobian there


class Workspace:
    """One thread's row arrays, made on first use and kept."""

    def __init__(self, system: System, idle: list["Workspace"]) -> None:
        self._idle = idle
        self._heights = {"y": len(system.admittance), "factors": 4 * len(system.pattern.column)}
        self._bus_rows = 2 * len(system.position)
        self._scratch: Scratch | None = None
        self._arrays: dict[tuple[str, type], Array] = {}

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, *_: object) -> None:
        self._idle.append(self)

    def rows(self, name: str, dtype: type = np.float64, height: int | None = None) -> Array:
        if (name, dtype) not in self._arrays:
            size = (self._heights.get(name, self._bus_rows) if height is None else height) * WIDTH
            spare: Array = np.zeros(size + 16, dtype)
            first = -spare.ctypes.data % 64 // spare.itemsize  # a row never straddles a cache line
            self._arrays[name, dtype] = spare[first : first + size].reshape(-1, WIDTH)
        return self._arrays[name, dtype]

    def scratch(self, n_branch: int) -> Scratch:
        if self._scratch is None:
            closed = self.rows("closed", np.float32, n_branch)
            closed[:] = 1
            steps = [self.rows(name, np.float32) for name in Scratch._fields[1:-1]]
            self._scratch = Scratch._make([closed, *steps, self.rows("plain_v")])
        return self._scratch


class CompiledGrid:
    """A grid laid out for the kernels. Its methods may be called from several threads at once."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.system = build_system(network)
        self.order = np.argsort(self.system.position)  # position -> bus
        roles = network.kind[self.order]
        self.free = np.column_stack([roles <= BusType.PV, roles == BusType.PQ]).ravel().astype(np.float64)
        self._intact = read_only(network.kind[None])
        self._idle: list[Workspace] = []

    def workspace(self) -> Workspace:
        """An idle one, to use in a `with` block."""
        return try_pop(self._idle) or Workspace(self.system, self._idle)

    def batch(self, scenarios: Scenarios) -> Batch:
        outages = read_only(scenarios.outages.astype(np.int64, copy=False))
        kind = self._intact
        if outages.size:
            kind = np.empty((len(outages), self.network.n_bus), np.int8)
            supply.roles_after_outages(
                self.network.kind, *self._adjacency, self.network.n_branch, outages, kind
            )
            kind = read_only(kind)
        tables = (scenarios.pd, scenarios.qd, scenarios.pg, scenarios.vg)
        return Batch._make((*map(read_only, tables), outages, kind))

    @cached_property
    def _adjacency(self) -> tuple[Array, Array, Array]:
        near, far, branch = self.network.closed_ends()
        by_bus = np.argsort(near, kind="stable")
        return np.searchsorted(near[by_bus], np.arange(self.network.n_bus + 1)), far[by_bus], branch[by_bus]

    def by_topology(self, batch: Batch, rows: Array) -> Iterator[tuple[Array, bool]]:
        """Blocks of the rows that share the intact grid's factors (True), and of the rest."""
        if not batch.outages.size:
            yield blocks_of(rows), True
            return
        intact = (batch.outages.take(rows, axis=0, mode="clip") < 0).all(axis=1)
        for shared in (True, False):
            if len(chosen := rows[intact == shared]):
                yield blocks_of(chosen), shared

    def reference(self, voltage: Array) -> Reference:
        v = interleaved(voltage[self.order])
        with self.workspace() as space:
            factors = space.rows("factors")
            newton.factorise_jacobian(self.system, self.free, v, factors)
            with np.errstate(over="ignore"):
                rounded = factors[:, 0].astype(np.float32)
        return Reference(
            start_table(voltage[None]), v, (np.abs(voltage[self.order]) ** 2).astype(np.float32), rounded
        )

    def _topology(
        self, space: Workspace, shared_factors: Array | None, dtype: type
    ) -> tuple[Array, Array, Array]:
        if shared_factors is not None:
            return self.system.admittance, self.free, shared_factors
        return space.rows("y"), space.rows("free"), space.rows("factors", dtype)

    def chord(
        self,
        batch: Batch,
        start: Array,
        reference: Reference,
        out: Output,
        *,
        tol: float,
        iterations: int,
        stall_ratio: float = np.inf,
        model: Folded | None = None,
        rows: Array | None = None,
        threads: int = 1,
    ) -> None:
        def run(part: tuple[Array, bool]) -> None:
            blocks, shared = part
            with self.workspace() as space:
                topology = self._topology(space, reference.factors if shared else None, np.float32)
                steps = space.rows("step", np.float32), space.rows("last", np.float32)
                scratch = None if model is None else space.scratch(self.network.n_branch)
                chord.chord(
                    self.system, batch, blocks, start, reference.v, reference.square, *topology,
                    space.rows("v"), space.rows("power"), *steps,
                    model, scratch, tol, iterations, stall_ratio, out,
                )  # fmt: skip

        parts = list(self.by_topology(batch, np.arange(len(out.outcome)) if rows is None else rows))
        if threads > 1:
            parts = [(share, shared) for blocks, shared in parts for share in _shares(blocks, threads)]
        in_threads(parts, threads, run)

    def linear_step(self, batch: Batch, reference: Reference, table: Array, transposed: bool) -> None:
        with self.workspace() as space:
            work = *self._topology(space, None, np.float64), space.rows("step")
            blocks = blocks_of(np.arange(len(table)))
            chord.linear_step(self.system, batch, blocks, reference.v, *work, transposed, table)

    @cached_property
    def _pq_factors(self) -> Array:
        with self.workspace() as space:
            lse.factorise_pq_admittance(self.system, self.free, space.rows("factors"))
            return space.rows("factors")[:, 0].copy()

    def lse(self, batch: Batch, start: Array, out: Output, *, tol: float, iterations: int) -> None:
        with self.workspace() as space:
            state = space.rows("v"), space.rows("power"), space.rows("step")
            for blocks, shared in self.by_topology(batch, np.arange(len(out.outcome))):
                topology = self._topology(space, self._pq_factors if shared else None, np.float64)
                lse.lse(self.system, batch, blocks, start, *topology, *state, tol, iterations, out)

    def newton(
        self, batch: Batch, rows: Array, start: Array, out: Output, *, tol: float, iterations: int, mode: int
    ) -> None:
        with self.workspace() as space:
            work = newton.Work._make(map(space.rows, newton.Work._fields))
            newton.newton(self.system, batch, blocks_of(rows), start, work, tol, iterations, mode, out)


def start_table(voltage: Array) -> Array:
    """(rows, buses) phasors as the kernels take a start."""
    return read_only(interleaved(voltage))
