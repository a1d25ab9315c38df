"""Keeping a solve with reactive limits off the low-voltage root of the power flow equations.

A set-point can hold a bus below the nose of its Q-V curve. Once its Q is fixed instead, the nearest root is
the low one, and a pivot of the Jacobian changes its sign though no step has crossed a singularity. Q is
convex in |V|, so Newton's method finds the high root from above.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.conditions.operation import NO_CONDITIONS
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.layout import DAMPED, FAILED, SOLVED, KernelInputs, KernelOutput
from gnn_lse.powerflow.setup.compiled import new_output, start_table
from gnn_lse.powerflow.setup.prepared import PreparedGrid
from gnn_lse.powerflow.status import STATUS_CODE, Status

_START_SCALES = (1.25, 1.6, 2.5)  # by how much each attempt raises the voltages of its start
_ITERATIONS = 25
_SAME_ROOT_TOL = 1e-4  # p.u.


def reject_low_roots(
    prepared: PreparedGrid,
    inputs: KernelInputs,
    conditions: ConditionTables,
    out: KernelOutput,
    codes: Array,
    tol: float,
    only_rows: Array | None = None,
    trust_start: bool = False,
) -> None:
    """After a solve with two-way limits, replace each low root by the high one, or mark it as unsolved.

    `out` and `codes` are updated in place, and `tol` is the largest power mismatch allowed, in p.u. With
    `only_rows`, the other scenarios are left alone. With `trust_start`, a root on the start's own branch
    is kept.
    """
    if not len(conditions.q_low):
        return
    negative_at_start, negative_at_end = conditions.signs.T  # numbers of pivots
    flips = negative_at_end - negative_at_start
    # Newton's start may itself lie past the nose. Its count, unlike that of chord steps, is of all pivots.
    past_nose = (codes > STATUS_CODE[Status.CHORD]) & (negative_at_end > prepared.negative_pivots)
    past_nose &= not trust_start
    suspects = np.flatnonzero(((flips != 0) | past_nose) & (out.outcome[:, 0] == SOLVED))
    suspects = suspects[conditions.side[suspects].any(axis=1)]  # only a bus at a limit leads to a low root
    if only_rows is not None:
        suspects = np.intersect1d(suspects, only_rows)
    rows = seek_high_root(prepared, inputs, conditions, suspects, out, codes, tol)

    # An even number of flips may be harmless, and behind a series capacitor any number may be.
    if len(rows) and (prepared.network.x >= 0).all() and not len(inputs.stamps):
        low = rows[(flips[rows] > 0) & (flips[rows] % 2 == 1)]
        out.outcome[low] = FAILED
        codes[low] = STATUS_CODE[Status.NO_SOLUTION]
        if len(out.vm):
            out.vm[low] = np.nan
            out.va[low] = np.nan


def seek_high_root(
    prepared: PreparedGrid,
    inputs: KernelInputs,
    conditions: ConditionTables | None,
    rows: Array,
    out: KernelOutput,
    codes: Array,
    tol: float,
) -> Array:
    """Solve the solved `rows` again from higher voltages, to `tol` p.u., and keep any answer that is higher.

    `out`, `codes` and the tables that the kernels write in `conditions` are updated in place.

    Returns:
        The rows for which no attempt found a root.
    """
    count = len(codes)
    network = prepared.network
    for scale in _START_SCALES:
        if not len(rows):
            break
        voltage = solved_phasors(out, rows)
        slack_voltage = voltage[:, network.first_slacks.take(network.island, mode="clip")]
        start = np.empty((count, network.n_bus), complex)
        # At higher voltages, smaller currents carry the same power, so the drops shrink.
        start[rows] = slack_voltage * scale + (voltage - slack_voltage) / scale

        # The attempt writes to copies, since its answer may not be kept.
        trial = new_output(count, network.n_bus, phasors=len(out.phasors) > 0, polar=len(out.vm) > 0)
        tables_and_trials = [
            (out.phasors, trial.phasors),
            (out.vm, trial.vm),
            (out.va, trial.va),
            (out.mismatch, trial.mismatch),
        ]
        trial_conditions = NO_CONDITIONS
        adapted = None
        if conditions is not None:
            trial_conditions = conditions._replace(
                imbalance=conditions.imbalance.copy(),
                side=conditions.side.copy(),
                signs=conditions.signs.copy(),
            )
            adapted = (trial_conditions, conditions.side)
            tables_and_trials += [
                (conditions.imbalance, trial_conditions.imbalance),
                (conditions.side, trial_conditions.side),
                (conditions.signs, trial_conditions.signs),
            ]
        prepared.compiled.newton(
            inputs,
            rows,
            start_table(start),
            trial,
            tol=tol,
            iterations=_ITERATIONS,
            mode=DAMPED,
            adapted=adapted,
        )
        out.iterations[rows] += trial.iterations[rows]

        solved = trial.outcome[rows, 0] == SOLVED
        if len(trial_conditions.signs):  # as many pivots must be negative at the end as at the start
            solved &= np.ptp(trial_conditions.signs[rows], axis=1) == 0
        rise = np.abs(solved_phasors(trial, rows)) - np.abs(voltage)
        largest_fall = -rise.min(axis=1)
        higher = rows[solved & (rise.max(axis=1) > np.maximum(largest_fall, _SAME_ROOT_TOL))]
        for table, trial_table in tables_and_trials:
            if len(table):
                table[higher] = trial_table[higher]
        codes[higher] = np.maximum(codes[higher], STATUS_CODE[Status.NEWTON])
        rows = rows[~solved]
    return rows


def solved_phasors(out: KernelOutput, rows: Array) -> Array:
    """Return the complex voltages of `rows` in p.u., (rows, buses). A NaN in `out.vm` becomes 1."""
    if len(out.phasors):
        return out.phasors.view(complex)[rows]
    return np.nan_to_num(out.vm[rows] * np.exp(1j * np.deg2rad(out.va[rows])), nan=1.0)
