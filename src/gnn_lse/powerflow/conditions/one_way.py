"""MATPOWER's rule for reactive limits: every violator is fixed at its limit at once, and its bus stays PQ."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.powerflow.conditions.high_root import seek_high_root, solved_phasors
from gnn_lse.powerflow.conditions.operation import NO_CONDITIONS, Operation
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.conditions import Conditions
from gnn_lse.powerflow.kernels.layout import SOLVED, Output
from gnn_lse.powerflow.kernels.one_way import Limits, one_way
from gnn_lse.powerflow.one_lane import narrow
from gnn_lse.powerflow.results import generators
from gnn_lse.powerflow.setup.compiled import MOST_ONE_BY_ONE, start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.status import STATUS_CODE, Status
from gnn_lse.simd.wide import WIDTH

_NEAR = 0.01  # of a unit's range
# A round changes only Q, which is convex in |V|: if Newton's steps fail half way too, no stride helps.
_DEAD_END = 0.55
_WRONG_SIDE = 1e-6  # p.u. past the set-point


class OneWay:
    """The rounds for some solved scenarios, whose answers and `operation.fixed_qg` they change."""

    def __init__(self, operation: Operation, out: Output, codes: Array, tol: float) -> None:
        self._operation = operation
        self._out = out
        self._codes = codes
        self._tol = tol
        self._prepared = prepare(operation.grid)
        self._network = self._prepared.network
        self._unchecked = operation.on & (operation.inputs.kind[:, self._network.gen_bus] < BusType.SLACK)

    def enforce(self) -> bool:
        """Returns whether a unit is left on the wrong side of its set-point."""
        operation = self._operation
        out = self._out
        regulating = self._unchecked & np.isnan(operation.fixed_qg)
        rows = np.flatnonzero(out.outcome[:, 0] == SOLVED)
        limits = operation.limit_tables()
        side = limits["side"]
        suited = np.broadcast_to(self._suits_kernel(), len(self._codes))[rows]
        left = self._kernel_rounds(NO_CONDITIONS._replace(**limits), rows[suited])
        side[left] = 0
        np.maximum(self._codes, STATUS_CODE[Status.NEWTON], out=self._codes, where=side.any(axis=1))
        self._fixed_qg = operation.held_output(side)
        if len(rows := np.union1d(left, rows[~suited])):
            self._newton_rounds(rows)
        operation.fixed_qg = self._fixed_qg
        return bool((regulating & self._misplaced(slice(None))).any())

    def _suits_kernel(self) -> Array:
        """(rows,). The kernel knows a single slack, and limits only as sums over a regulated bus."""
        operation = self._operation
        grid = self._operation.grid
        odd = generators.beyond(operation.fixed_qg, grid.qmin, grid.qmax) | ~(grid.qmin <= grid.qmax)
        conditions = operation.conditions or NO_CONDITIONS
        plain = conditions.settings is None and not len(conditions.share) and len(self._network.pv) > 0
        return ~(odd & self._unchecked).any(axis=1) & plain

    def _kernel_rounds(self, conditions: Conditions, rows: Array) -> Array:
        """Returns the rows that the kernel leaves as they are."""
        compiled = self._prepared.compiled
        inputs = self._operation.inputs
        out = self._out
        system = compiled.system
        left = np.zeros((len(self._codes), 1), np.int8)
        margin = generators.LIMIT_TOL / system.base_mva
        few = len(rows) <= MOST_ONE_BY_ONE
        kernel = narrow("one_way") if few else one_way
        with compiled.workspace(1 if few else WIDTH) as space:
            controls = space.adaptation(conditions, np.float32).controls
            own = space.topology(np.float32)
            limits = Limits(compiled.places, conditions, controls, margin, self._prepared.negative_pivots)
            for blocks, shared in compiled.by_topology(inputs, rows) if len(rows) else ():
                topology = own._replace(y=system.admittance) if shared else own
                blocks = np.unique(blocks).reshape(-1, 1) if few else blocks
                kernel(system, inputs, blocks, self._tol, limits, topology, space.one_way, left, out)
        return np.flatnonzero(left)

    def _misplaced(self, rows: Array | slice) -> Array:
        """(rows, generators): at a limit, with the voltage on the wrong side of the set-point."""
        grid = self._operation.grid
        network = self._network
        vg = self._operation.inputs.vg
        setpoint = (vg[rows] if len(vg) > 1 else vg)[:, network.setter[network.held_bus]]
        above = self._out.vm[rows][:, network.held_bus] - setpoint
        fixed_qg = self._fixed_qg[rows]
        wrong = ((fixed_qg == grid.qmax) & (above > _WRONG_SIDE)) | (
            (fixed_qg == grid.qmin) & (above < -_WRONG_SIDE)
        )
        return wrong & (grid.qmin != grid.qmax)

    def _newton_rounds(self, rows: Array) -> None:
        operation = self._operation
        out = self._out
        fixed_qg = self._fixed_qg
        grid = operation.grid
        self._kind, self._unchecked = (
            np.array(np.broadcast_to(table, (len(fixed_qg), table.shape[1])), order="C")
            for table in (operation.inputs.kind, self._unchecked)
        )
        self._voltage = np.empty(out.vm.shape, complex)
        while len(rows := rows[out.outcome[rows, 0] == SOLVED]):
            qg = operation.reactive_output(out, rows, fixed_qg)
            violating = generators.beyond(qg, grid.qmin, grid.qmax) & self._unchecked[rows]
            rows, qg, violating = (table[violating.any(axis=1)] for table in (rows, qg, violating))
            self._voltage[rows] = solved_phasors(out, rows)
            self._hold(rows, qg, violating)

            # A round can have no solution only because a unit just missed being in it.
            room = np.minimum(grid.qmax - qg, qg - grid.qmin)
            near = (room < _NEAR * (grid.qmax - grid.qmin)) & np.isfinite(grid.qmax - grid.qmin)
            near &= self._unchecked[rows] & np.isnan(fixed_qg[rows]) & (out.outcome[rows] != SOLVED)
            if (again := near.any(axis=1)).any():
                self._codes[rows[again]] = STATUS_CODE[Status.NEWTON]
                self._hold(rows[again], qg[again], near[again])

    def _hold(self, rows: Array, qg: Array, chosen: Array) -> None:
        """Fix the chosen units at their nearer limit for good, and solve again."""
        if not len(rows):
            return
        operation = self._operation
        prepared = self._prepared
        fixed_qg = self._fixed_qg
        grid = operation.grid
        network = prepared.network
        self._unchecked[rows] &= ~chosen
        switched = chosen @ network.gen_to_bus > 0
        # Their neighbours on the bus keep the output they have.
        held = np.where(chosen, np.where(grid.qmax - qg < qg - grid.qmin, grid.qmax, grid.qmin), qg)
        fixed_qg[rows] = np.where(switched[:, network.gen_bus], held, fixed_qg[rows])
        self._kind[rows] = np.where(switched, BusType.PQ, self._kind[rows])
        inputs, conditions = operation.holding(fixed_qg)
        changed = inputs._replace(kind=read_only(self._kind))
        origin = prepared.reference._replace(start=start_table(self._voltage))
        out = self._out
        codes = self._codes
        tol = self._tol
        fall_back(prepared.compiled, changed, conditions, rows, origin, out, codes, tol, dead_end=_DEAD_END)

        # A low root shows as a misplaced unit, which is warned of, unless the unit has no range.
        hidden = (chosen & (grid.qmin == grid.qmax)).any(axis=1) & ~(chosen & self._misplaced(rows)).any(
            axis=1
        )
        rows = rows[hidden & (out.outcome[rows, 0] == SOLVED)]
        seek_high_root(prepared, changed, conditions, rows, out, codes, tol)
