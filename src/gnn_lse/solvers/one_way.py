"""MATPOWER's rule for reactive limits: every violator is fixed at its limit at once, and its bus stays PQ."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.solvers import generators
from gnn_lse.solvers.compiled import start_table
from gnn_lse.solvers.fallback import fall_back
from gnn_lse.solvers.kernels.layout import SOLVED, Output
from gnn_lse.solvers.operation import Operation
from gnn_lse.solvers.prepared import prepare
from gnn_lse.solvers.wiring import branch_flows, solved_voltages, voltage_rows

_WRONG_SIDE = 1e-6  # p.u. past the set-point


def enforce_limits(operation: Operation, out: Output, codes: Array, tol: float) -> bool:
    """Changes `operation.fixed_qg`. Returns whether it left a unit on the wrong side of its set-point."""
    grid, inputs, count = operation.grid, operation.inputs, len(codes)
    prepared = prepare(grid)
    network, before = prepared.network, np.nan_to_num(operation.fixed_qg)
    kind, gen_qd, on, fixed_qg = (
        np.array(np.broadcast_to(table, (count, table.shape[1])), order="C")
        for table in (
            inputs.kind,
            operation.scenarios.qd[:, network.gen_bus],
            operation.on,
            operation.fixed_qg,
        )
    )
    unchecked = on & (kind[:, network.gen_bus] < BusType.SLACK)
    regulating = unchecked & np.isnan(fixed_qg)
    voltages = solved_voltages(out.vm, out.va, np.ones(count, bool), inputs.outages, operation.stamps)
    voltage, rows = np.ones((count, network.n_bus), complex), np.arange(count)
    while len(rows := rows[out.outcome[rows, 0] == SOLVED]):
        injected = branch_flows(grid, voltage_rows(voltages, rows), ("p", "q"), threads=1).q
        qg = generators.reactive_output(
            grid, on[rows], fixed_qg[rows], injected[:, network.gen_bus] + gen_qd[rows]
        )
        violating = generators.beyond(qg, grid.qmin, grid.qmax) & unchecked[rows]
        unchecked[rows] &= ~violating  # once at a limit, a generator stays there
        switched = violating @ network.gen_to_bus > 0
        # A violator's neighbours on the bus keep the output they have.
        held = np.where(violating, np.minimum(np.maximum(qg, grid.qmin), grid.qmax), qg)
        fixed_qg[rows] = np.where(switched[:, network.gen_bus], held, fixed_qg[rows])
        kind[rows] = np.where(switched, BusType.PQ, kind[rows])
        rows = rows[violating.any(axis=1)]
        voltage[rows] = np.nan_to_num(out.vm[rows] * np.exp(1j * np.deg2rad(out.va[rows])), nan=1.0)
        qd = inputs.qd - (np.nan_to_num(fixed_qg) - before) @ network.gen_to_bus
        changed = inputs._replace(qd=read_only(qd), kind=read_only(kind))
        origin = prepared.reference._replace(start=start_table(voltage))
        fall_back(prepared.compiled, changed, operation.conditions, rows, origin, out, codes, tol)
    operation.fixed_qg = fixed_qg

    above = out.vm[:, network.gen_bus] - inputs.vg[:, network.regulator[network.gen_bus]]
    side = (fixed_qg == grid.qmax) * 1 - (fixed_qg == grid.qmin)
    return bool((regulating & (side * above > _WRONG_SIDE)).any())
