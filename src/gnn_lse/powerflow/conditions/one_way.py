"""MATPOWER's one-way rule for reactive limits.

The rule starts from the solution without limits and works in *rounds*. Each round fixes every generator that
violates a limit at that limit, makes its bus PQ for good, and solves again. It ends when none violates.

A kernel runs the rounds for most scenarios. The rest go round by round in Python, with Newton's method.
"""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.powerflow import kernels
from gnn_lse.powerflow.conditions.high_root import seek_high_root, solved_phasors
from gnn_lse.powerflow.conditions.operation import NO_CONDITIONS, PreparedScenarios
from gnn_lse.powerflow.conditions.stated_start import has_start
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.generators import LIMIT_TOL
from gnn_lse.powerflow.kernels.layout import SOLVED, KernelOutput
from gnn_lse.powerflow.kernels.one_way import OneWayLimits
from gnn_lse.powerflow.results.generators import outside_limits
from gnn_lse.powerflow.setup.compiled import MOST_ONE_BY_ONE, start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.status import STATUS_CODE, Status
from gnn_lse.simd.wide import WIDTH
from gnn_lse.simd.widths import kernel_at_width

_NEAR_LIMIT = 0.01  # as a share of a unit's reactive range
# A round changes only Q, which is convex in |V|. If Newton's steps fail half way too, no stride helps.
_DEAD_END = 0.55
_SETPOINT_TOL = 1e-6  # p.u.


class OneWayLimitEnforcer:
    """Applies the rule to a chunk that has been solved without limits. Call `enforce` once.

    Args:
        chunk: The scenarios. Its `fixed_qg` receives the output of the units that end at a limit.
        out: Their solution, which is updated in place.
        codes: Their (scenarios,) status codes, which are updated too.
        tol: The largest power mismatch allowed, in p.u.
    """

    def __init__(self, chunk: PreparedScenarios, out: KernelOutput, codes: Array, tol: float) -> None:
        self._chunk = chunk
        self._grid = chunk.grid
        self._out = out
        self._codes = codes
        self._tol = tol
        self._prepared = prepare(chunk.grid)
        self._network = self._prepared.network
        # (rows, generators): the units that may yet be fixed. They are on, and at a PQ or PV bus. A source
        # that never holds a voltage is left out, since its limits in the case are only its schedule.
        self._limitable = chunk.gen_on & (chunk.inputs.kind[:, self._network.gen_bus] < BusType.SLACK)
        self._limitable &= ~self._network.devices.passive

    def enforce(self) -> bool:
        """Run the rounds. Returns whether any unit's voltage ends on the wrong side of its set-point."""
        chunk = self._chunk
        regulating = self._limitable & np.isnan(chunk.fixed_qg)
        solved_rows = np.flatnonzero(self._out.outcome[:, 0] == SOLVED)
        suits_kernel = np.broadcast_to(self._suits_kernel(), len(self._codes))[solved_rows]

        conditions = NO_CONDITIONS._replace(**chunk.build_limit_tables())
        skipped_rows = self._run_kernel_rounds(conditions, solved_rows[suits_kernel])
        side = conditions.side  # the limit at which the kernel has fixed each bus
        side[skipped_rows] = 0
        np.maximum(self._codes, STATUS_CODE[Status.NEWTON], out=self._codes, where=side.any(axis=1))
        self._fixed_qg = chunk.fixed_qg_at_limits(side)

        newton_rows = np.union1d(skipped_rows, solved_rows[~suits_kernel])
        if len(newton_rows):
            self._run_newton_rounds(newton_rows)
        chunk.fixed_qg = self._fixed_qg
        return bool((regulating & self._on_wrong_side(slice(None))).any())

    def _suits_kernel(self) -> Array:
        """Mark the rows that the kernel can take. It knows one slack, and limits only as sums over a bus."""
        grid = self._grid
        irregular = outside_limits(self._chunk.fixed_qg, grid.qmin, grid.qmax) | ~(grid.qmin <= grid.qmax)
        conditions = self._chunk.conditions or NO_CONDITIONS
        supported = conditions.settings is None and not len(conditions.share) and len(self._network.pv) > 0
        return ~(irregular & self._limitable).any(axis=1) & supported

    def _run_kernel_rounds(self, conditions: ConditionTables, rows: Array) -> Array:
        """Run all the rounds of `rows` in the kernel. Returns those that it gave up on and left unchanged."""
        compiled = self._prepared.compiled
        system = compiled.system
        inputs = self._chunk.inputs
        skipped = np.zeros((len(self._codes), 1), np.int8)
        margin = LIMIT_TOL / system.base_mva
        width = 1 if len(rows) <= MOST_ONE_BY_ONE else WIDTH
        kernel = kernel_at_width(kernels, "one_way", width)
        with compiled.workspace(width) as space:
            controls = space.adaptation(conditions, np.float32).controls
            own_topology = space.topology(np.float32)
            limits = OneWayLimits(
                compiled.grid_positions, conditions, controls, margin, self._prepared.negative_pivots
            )
            groups = compiled.by_topology(inputs, rows) if len(rows) else ()
            for blocks, intact in groups:
                topology = own_topology._replace(y=system.admittance) if intact else own_topology
                if width == 1:
                    blocks = np.unique(blocks).reshape(-1, 1)
                kernel(system, inputs, blocks, self._tol, limits, topology, space.one_way, skipped, self._out)
        return np.flatnonzero(skipped)

    def _on_wrong_side(self, rows: Array | slice) -> Array:
        """Mark the units at QMAX with their voltage above the set-point, or at QMIN with it below."""
        grid = self._grid
        network = self._network
        vg = self._chunk.inputs.vg
        if len(vg) > 1:
            vg = vg[rows]
        setpoint = vg[:, network.setter[network.held_bus]]
        deviation = self._out.vm[rows][:, network.held_bus] - setpoint
        fixed_qg = self._fixed_qg[rows]
        too_high = (fixed_qg == grid.qmax) & (deviation > _SETPOINT_TOL)
        too_low = (fixed_qg == grid.qmin) & (deviation < -_SETPOINT_TOL)
        return (too_high | too_low) & (grid.qmin != grid.qmax)

    def _run_newton_rounds(self, rows: Array) -> None:
        """Run the rounds of `rows` one at a time, until each has no violation or no solution."""
        grid = self._grid
        out = self._out
        fixed_qg = self._fixed_qg
        self._kind = _copy_for_each_scenario(self._chunk.inputs.kind, len(fixed_qg))
        self._limitable = _copy_for_each_scenario(self._limitable, len(fixed_qg))
        self._last_voltage = np.empty(out.vm.shape, complex)  # the solution before the current round

        while True:
            rows = rows[out.outcome[rows, 0] == SOLVED]
            if not len(rows):
                return
            qg = self._chunk.reactive_output(out, rows, fixed_qg)
            violating = outside_limits(qg, grid.qmin, grid.qmax) & self._limitable[rows]
            has_violation = violating.any(axis=1)
            rows = rows[has_violation]
            qg = qg[has_violation]
            self._last_voltage[rows] = solved_phasors(out, rows)
            self._fix_and_solve(rows, qg, violating[has_violation])

            # A round may have no solution only because a unit just missed being in it. Try with that unit.
            q_range = grid.qmax - grid.qmin
            headroom = np.minimum(grid.qmax - qg, qg - grid.qmin)
            near_limit = (headroom < _NEAR_LIMIT * q_range) & np.isfinite(q_range)
            near_limit &= self._limitable[rows] & np.isnan(fixed_qg[rows]) & (out.outcome[rows] != SOLVED)
            retry = near_limit.any(axis=1)
            if retry.any():
                self._codes[rows[retry]] = STATUS_CODE[Status.NEWTON]
                self._fix_and_solve(rows[retry], qg[retry], near_limit[retry])

    def _fix_and_solve(self, rows: Array, qg: Array, chosen: Array) -> None:
        """Fix the `chosen` units for good at the limit nearer to their `qg`, and solve `rows` again."""
        if not len(rows):
            return
        grid = self._grid
        network = self._network
        prepared = self._prepared
        out = self._out
        codes = self._codes
        tol = self._tol
        fixed_qg = self._fixed_qg

        self._limitable[rows] &= ~chosen
        turns_pq = chosen @ network.gen_to_bus > 0  # (rows, buses)
        nearer_limit = np.where(grid.qmax - qg < qg - grid.qmin, grid.qmax, grid.qmin)
        new_qg = np.where(chosen, nearer_limit, qg)  # other units on the bus keep the output that they have
        fixed_qg[rows] = np.where(turns_pq[:, network.gen_bus], new_qg, fixed_qg[rows])
        self._kind[rows] = np.where(turns_pq, BusType.PQ, self._kind[rows])

        inputs, conditions = self._chunk.tables_with_fixed_qg(fixed_qg)
        inputs = inputs._replace(kind=read_only(self._kind))
        origin = prepared.reference._replace(start=start_table(self._last_voltage))
        compiled = prepared.compiled
        if has_start(self._chunk.scenarios):
            compiled = compiled.with_slack_angles_of_start()
        fall_back(compiled, inputs, conditions, rows, origin, out, codes, tol, dead_end=_DEAD_END)

        # A low-voltage root shows as a unit on the wrong side, which is warned of, unless it has no range.
        fixed_without_range = (chosen & (grid.qmin == grid.qmax)).any(axis=1)
        warned_of = (chosen & self._on_wrong_side(rows)).any(axis=1)
        suspect_rows = rows[fixed_without_range & ~warned_of & (out.outcome[rows, 0] == SOLVED)]
        seek_high_root(prepared, inputs, conditions, suspect_rows, out, codes, tol)


def _copy_for_each_scenario(table: Array, count: int) -> Array:
    return np.array(np.broadcast_to(table, (count, table.shape[1])), order="C")
