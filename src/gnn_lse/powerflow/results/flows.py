"""Calling the flow kernels from Python."""

from collections.abc import Collection

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, aligned_copy, aligned_zeros, read_only
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.powerflow.chunks import run_in_slices, try_pop
from gnn_lse.powerflow.kernels import flows
from gnn_lse.powerflow.kernels.flows import FlowConstants, FlowTables, SolvedVoltages
from gnn_lse.powerflow.setup.system import interleaved
from gnn_lse.simd.wide import WIDTH


def in_blocks(table: Array) -> Array:
    """(elements, k) values as a row array with k rows to a block of elements, padded with zeros."""
    padded = np.pad(table, ((0, -len(table) % WIDTH), (0, 0))).reshape(-1, WIDTH, table.shape[1])
    return aligned_copy(padded.transpose(0, 2, 1)).reshape(-1, WIDTH)


@cache_per_grid
def flow_constants(grid: Grid) -> FlowConstants:
    """Return the constants of `grid` that the flow kernels take."""
    network = network_of(grid)
    percent = 100 * grid.base_mva / np.where(grid.rating > 0, grid.rating, np.nan)
    start, end = (end.astype(np.uint32) for end in (network.from_bus, network.to_bus))
    stamp = in_blocks(interleaved(network.stamps))
    return FlowConstants(float(grid.base_mva), start, end, stamp, in_blocks(percent[:, None]), network.shunt)


@cache_per_grid
def _idle_planes(grid: Grid) -> list[tuple[Array, Array]]:
    """Work space for the kernel `flows`, which no thread is using."""
    return []


def solved_voltages(
    vm: Array, va: Array, solved: Array, outages: Array, stamps: Array = NO_TABLE
) -> SolvedVoltages:
    """Gather the flow kernels' inputs as read-only tables. `vm` is in p.u., and `va` in degrees."""
    return SolvedVoltages._make(
        map(read_only, (vm, va, solved, outages.astype(np.int64, copy=False), stamps))
    )


def select_voltage_rows(voltages: SolvedVoltages, rows: slice | Array) -> SolvedVoltages:
    """Return the scenarios `rows` of `voltages`. A table that all share stays as it is."""
    vm, va, solved, *shared = voltages
    picked = vm[rows], va[rows], solved[rows], *(table[rows] if len(table) > 1 else table for table in shared)
    return SolvedVoltages._make(map(read_only, picked))


def branch_flows(grid: Grid, voltages: SolvedVoltages, wanted: Collection[str], threads: int) -> FlowTables:
    """The four flows come together, and so do `p` and `q`."""
    terms = flow_constants(grid)
    idle = _idle_planes(grid)
    count, n_bus = voltages.vm.shape
    widths = dict.fromkeys(FlowTables._fields, len(grid.rating)) | {"losses": 1, "p": n_bus, "q": n_bus}
    out = FlowTables._make(np.empty((count, widths[name])) if name in wanted else NO_TABLE for name in widths)

    def work(rows: slice) -> None:
        own_terms = terms._replace(stamp=aligned_copy(terms.stamp)) if len(voltages.stamps) else terms
        planes = try_pop(idle) or (
            aligned_zeros((2, -(-n_bus // WIDTH), WIDTH), np.float64),
            aligned_zeros((8, len(terms.percent), WIDTH), np.float64),
        )
        own_out = FlowTables._make(table[rows] for table in out)
        flows.flows(own_terms, select_voltage_rows(voltages, rows), *planes, own_out)
        idle.append(planes)

    run_in_slices(count, n_bus, threads, work)
    return out


def flow_gradients(
    grid: Grid, voltages: SolvedVoltages, weights: dict[str, Array], threads: int
) -> tuple[Array, Array]:
    """The gradient of sum(weights * flows) over `vm` and `va`. `weights` is keyed as `FlowTables`."""
    terms = flow_constants(grid)
    d_vm, d_va = np.zeros((2, *voltages.vm.shape))
    given = [read_only(weights.get(name, NO_TABLE)) for name in FlowTables._fields]

    def work(rows: slice) -> None:
        part = FlowTables._make(table[rows] for table in given)
        flows.flow_gradients(terms, select_voltage_rows(voltages, rows), part, d_vm[rows], d_va[rows])

    run_in_slices(len(d_vm), d_vm.shape[1], threads, work)
    return d_vm, d_va
