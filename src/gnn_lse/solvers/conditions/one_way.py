"""MATPOWER's rule for reactive limits: every violator is fixed at its limit at once, and its bus stays PQ."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.solvers.conditions.operation import Operation
from gnn_lse.solvers.fallback import fall_back
from gnn_lse.solvers.kernels.layout import SOLVED, Output
from gnn_lse.solvers.results import generators
from gnn_lse.solvers.setup.compiled import start_table
from gnn_lse.solvers.setup.prepared import prepare
from gnn_lse.solvers.status import STATUS_CODE, Status

_NEAR = 0.01  # of a unit's range
_WRONG_SIDE = 1e-6  # p.u. past the set-point


class OneWay:
    """The rounds for some solved scenarios, whose answers and `operation.fixed_qg` they change."""

    def __init__(self, operation: Operation, out: Output, codes: Array, tol: float) -> None:
        self._operation, self._out, self._codes, self._tol = operation, out, codes, tol
        self._prepared = prepare(operation.grid)
        gen_bus, count = self._prepared.network.gen_bus, len(codes)
        self._kind, self._fixed_qg = (
            np.array(np.broadcast_to(table, (count, table.shape[1])), order="C")
            for table in (operation.inputs.kind, operation.fixed_qg)
        )
        self._unchecked = operation.on & (self._kind[:, gen_bus] < BusType.SLACK)
        self._voltage = np.ones(out.vm.shape, complex)

    def enforce(self) -> bool:
        """Returns whether a unit is left on the wrong side of its set-point."""
        operation, out, network = self._operation, self._out, self._prepared.network
        grid, inputs, fixed_qg = operation.grid, operation.inputs, self._fixed_qg
        regulating, rows = self._unchecked & np.isnan(fixed_qg), np.arange(len(fixed_qg))
        while len(rows := rows[out.outcome[rows, 0] == SOLVED]):
            qg = operation.reactive_output(out, rows, fixed_qg)
            violating = generators.beyond(qg, grid.qmin, grid.qmax) & self._unchecked[rows]
            rows, qg, violating = (table[violating.any(axis=1)] for table in (rows, qg, violating))
            self._voltage[rows] = np.nan_to_num(out.vm[rows] * np.exp(1j * np.deg2rad(out.va[rows])), nan=1.0)
            self._hold(rows, qg, violating)

            # A round can have no solution only because a unit just missed being in it.
            room = np.minimum(grid.qmax - qg, qg - grid.qmin)
            near = (room < _NEAR * (grid.qmax - grid.qmin)) & np.isfinite(grid.qmax - grid.qmin)
            near &= self._unchecked[rows] & np.isnan(fixed_qg[rows]) & (out.outcome[rows] != SOLVED)
            if (again := near.any(axis=1)).any():
                self._codes[rows[again]] = STATUS_CODE[Status.NEWTON]
                self._hold(rows[again], qg[again], near[again])
        operation.fixed_qg = fixed_qg

        above = out.vm[:, network.held_bus] - inputs.vg[:, network.setter[network.held_bus]]
        side = (fixed_qg == grid.qmax) * 1 - (fixed_qg == grid.qmin)
        return bool((regulating & (side * above > _WRONG_SIDE)).any())

    def _hold(self, rows: Array, qg: Array, chosen: Array) -> None:
        """Fix the chosen units at their nearer limit for good, and solve again."""
        operation, prepared, fixed_qg = self._operation, self._prepared, self._fixed_qg
        grid, network = operation.grid, prepared.network
        self._unchecked[rows] &= ~chosen
        switched = chosen @ network.gen_to_bus > 0
        # Their neighbours on the bus keep the output they have.
        held = np.where(chosen, np.where(grid.qmax - qg < qg - grid.qmin, grid.qmax, grid.qmin), qg)
        fixed_qg[rows] = np.where(switched[:, network.gen_bus], held, fixed_qg[rows])
        self._kind[rows] = np.where(switched, BusType.PQ, self._kind[rows])
        inputs, conditions = operation.holding(fixed_qg)
        changed = inputs._replace(kind=read_only(self._kind))
        origin = prepared.reference._replace(start=start_table(self._voltage))
        fall_back(prepared.compiled, changed, conditions, rows, origin, self._out, self._codes, self._tol)
