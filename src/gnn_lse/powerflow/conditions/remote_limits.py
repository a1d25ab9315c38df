"""Two-way reactive limits for the plants that hold a remote voltage, around the kernels' own for the rest."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.conditions.devices import remote_setpoints
from gnn_lse.powerflow.conditions.high_root import guard_root, seek_high_root, solved_phasors
from gnn_lse.powerflow.conditions.operation import NO_CONDITIONS, Operation
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.layout import CYCLING, SOLVED, Output, Reference
from gnn_lse.powerflow.setup.compiled import start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.status import STATUS_CODE, Status

_MOST_ROUNDS = 30
_EAGER_ROUNDS = 5  # after these, no plant is released while another is beyond a limit
_V_TOL, _Q_TOL = 1e-8, 1e-6  # p.u. and MVAr


def keep_remote_limits(
    operation: Operation, origin: Reference, out: Output, codes: Array, tol: float
) -> None:
    """A plant at a limit leaves the rest to its group.

    It is released when its share would lie inside its limits or, if all are held, the voltage has crossed.
    """
    grid = operation.grid
    count = len(codes)
    prepared = prepare(operation.grid)
    network = prepared.network
    remote = prepared.network.remote
    units = np.broadcast_to(operation.controlling, (count, network.n_gen))

    def per_plant(values: Array, rows: Array) -> Array:
        return (np.where(units[rows], values, 0) @ network.gen_to_bus)[:, remote.plant]

    setpoint = remote_setpoints(network, units, operation.scenarios.vg)[:, remote.group]
    together = remote.group[:, None] == remote.group
    side = np.zeros(setpoint.shape, np.int8)
    fixed_qg = np.broadcast_to(operation.fixed_qg, units.shape)
    voltage = np.ones(out.vm.shape, complex)
    rows = np.arange(count)
    for attempt in range(_MOST_ROUNDS + 1):
        rows = rows[out.outcome[rows, 0] == SOLVED]
        q, low, high, able = (
            per_plant(values, rows)
            for values in (operation.reactive_output(out, rows, fixed_qg), grid.qmin, grid.qmax, np.ones(1))
        )
        was = side[rows]
        driving = (able > 0) & (was == 0)
        others = (driving * remote.weight) @ together
        wanted = remote.weight * ((driving * q) @ together) / np.where(others > 0, others, 1)
        inside = np.where(was > 0, wanted < high - _Q_TOL, wanted > low + _Q_TOL)
        crossed = was * (out.vm[rows][:, remote.target[remote.group]] - setpoint[rows]) > _V_TOL
        beyond = driving * ((q > high + _Q_TOL) * 1 - (q < low - _Q_TOL))
        released = (was != 0) & (low < high) & np.where(others > 0, inside, crossed)
        released &= (attempt < _EAGER_ROUNDS) | ~beyond.any(axis=1, keepdims=True)
        side[rows] = np.where(released, 0, was + beyond)
        changed = (side[rows] != was).any(axis=1)
        rigid = ((beyond != 0) & (low == high)).any(axis=1)[changed]
        if not len(rows := rows[changed]) or attempt == _MOST_ROUNDS:
            break
        held = side[:, network.gen_plant] * units
        fixed_qg = np.where(held != 0, np.where(held > 0, grid.qmax, grid.qmin), operation.fixed_qg)
        voltage[rows] = solved_phasors(out, rows)
        start = origin._replace(start=start_table(voltage))
        inputs, conditions = operation.holding(fixed_qg)
        fall_back(prepared.compiled, inputs, conditions, rows, start, out, codes, tol)
        # No release takes a plant without a range off a low root.
        doubtful = rows[rigid & (out.outcome[rows, 0] == SOLVED)]
        seek_high_root(prepared, inputs, conditions, doubtful, out, codes, tol)
        guard_root(prepared, inputs, conditions or NO_CONDITIONS, out, codes, tol)
    operation.fixed_qg = fixed_qg
    out.vm[rows] = out.va[rows] = np.nan
    out.outcome[rows], codes[rows] = CYCLING, STATUS_CODE[Status.LIMIT_CYCLE]
