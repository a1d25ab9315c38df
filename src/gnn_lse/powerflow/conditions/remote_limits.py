"""Two-way reactive limits for the plants that hold a remote voltage. `devices.py` explains plants and groups.

The kernels enforce two-way limits only where a generator holds its own bus. For plants, the loop here works
in rounds: it fixes or releases some, and solves again. A plant at a limit leaves the rest to its group. It is
released when its share would lie inside its limits or, if its whole group is at limits, when the voltage has
crossed the set-point.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.conditions.devices import remote_setpoints
from gnn_lse.powerflow.conditions.high_root import reject_low_roots, seek_high_root, solved_phasors
from gnn_lse.powerflow.conditions.operation import NO_CONDITIONS, PreparedScenarios
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.layout import CYCLING, SOLVED, ChordReference, KernelOutput
from gnn_lse.powerflow.setup.compiled import start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.status import STATUS_CODE, Status

_MAX_ROUNDS = 30
_EAGER_ROUNDS = 5  # after these, no plant is released while another is beyond a limit
_V_TOL = 1e-8  # p.u.
_Q_TOL = 1e-6  # MVAr


def enforce_remote_limits(
    chunk: PreparedScenarios, base: ChordReference, out: KernelOutput, codes: Array, tol: float
) -> None:
    """Solve a solved chunk again until its plants keep their limits, to a mismatch of `tol` p.u.

    `out`, `codes` and `chunk.fixed_qg` are updated. A scenario that never settles gets `Status.LIMIT_CYCLE`.
    """
    grid = chunk.grid
    count = len(codes)
    prepared = prepare(grid)
    network = prepared.network
    remote = network.remote
    units = np.broadcast_to(chunk.remote_units, (count, network.n_gen))

    def sum_per_plant(values: Array, rows: Array) -> Array:
        return (np.where(units[rows], values, 0) @ network.gen_to_bus)[:, remote.plant]

    setpoint = remote_setpoints(network, units, chunk.scenarios.vg)[:, remote.group]  # (scenarios, plants)
    same_group = remote.group[:, None] == remote.group  # multiplying by it sums over a plant's group
    side = np.zeros(setpoint.shape, np.int8)  # 1 at the upper limit, -1 at the lower, otherwise 0
    fixed_qg = np.broadcast_to(chunk.fixed_qg, units.shape)
    voltage = np.ones(out.vm.shape, complex)
    rows = np.arange(count)

    for round_number in range(_MAX_ROUNDS + 1):
        rows = rows[out.outcome[rows, 0] == SOLVED]
        q = sum_per_plant(chunk.reactive_output(out, rows, fixed_qg), rows)
        qmin = sum_per_plant(grid.qmin, rows)
        qmax = sum_per_plant(grid.qmax, rows)
        n_units = sum_per_plant(np.ones(1), rows)
        old_side = side[rows]
        controlling = (n_units > 0) & (old_side == 0)

        # Which plants to fix: 1 above the upper limit, -1 below the lower.
        violation = controlling * ((q > qmax + _Q_TOL).astype(int) - (q < qmin - _Q_TOL))

        # Which to release. `share` is what a plant would supply at the rate of those that still control.
        group_weight = (controlling * remote.weight) @ same_group
        group_q = (controlling * q) @ same_group
        share = remote.weight * group_q / np.where(group_weight > 0, group_weight, 1)
        share_inside = np.where(old_side > 0, share < qmax - _Q_TOL, share > qmin + _Q_TOL)
        held_vm = out.vm[rows][:, remote.target[remote.group]]
        voltage_crossed = old_side * (held_vm - setpoint[rows]) > _V_TOL
        released = (old_side != 0) & (qmin < qmax) & np.where(group_weight > 0, share_inside, voltage_crossed)
        released &= (round_number < _EAGER_ROUNDS) | ~violation.any(axis=1, keepdims=True)

        side[rows] = np.where(released, 0, old_side + violation)
        changed = (side[rows] != old_side).any(axis=1)
        fixed_without_range = ((violation != 0) & (qmin == qmax)).any(axis=1)[changed]
        rows = rows[changed]
        if not len(rows) or round_number == _MAX_ROUNDS:
            break

        # Solve again, from the last answer.
        gen_side = side[:, network.gen_plant] * units
        fixed_qg = np.where(gen_side != 0, np.where(gen_side > 0, grid.qmax, grid.qmin), chunk.fixed_qg)
        voltage[rows] = solved_phasors(out, rows)
        origin = base._replace(start=start_table(voltage))
        inputs, conditions = chunk.tables_with_fixed_qg(fixed_qg)
        fall_back(prepared.compiled, inputs, conditions, rows, origin, out, codes, tol)
        # A plant without a range is never released, so no later round would take it off a low root.
        suspects = rows[fixed_without_range & (out.outcome[rows, 0] == SOLVED)]
        seek_high_root(prepared, inputs, conditions, suspects, out, codes, tol)
        reject_low_roots(prepared, inputs, conditions or NO_CONDITIONS, out, codes, tol)

    chunk.fixed_qg = fixed_qg
    # Any rows that are left were still switching in the last round.
    out.vm[rows] = np.nan
    out.va[rows] = np.nan
    out.outcome[rows] = CYCLING
    codes[rows] = STATUS_CODE[Status.LIMIT_CYCLE]
