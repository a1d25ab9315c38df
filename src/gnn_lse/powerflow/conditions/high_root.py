"""Keeping reactive limits off the low-voltage root.

A set-point can hold a bus below the nose of its Q-V curve. Once its Q is fixed instead, the nearest root is
the low one, and a pivot of the Jacobian changes its sign though no step has crossed a singularity. Q is
convex in |V|, so Newton's method finds the high root from above.
"""

from functools import partial

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.conditions import Conditions
from gnn_lse.powerflow.kernels.layout import DAMPED, FAILED, SOLVED, Inputs, Output
from gnn_lse.powerflow.setup.compiled import new_output, start_table
from gnn_lse.powerflow.setup.prepared import PreparedGrid
from gnn_lse.powerflow.status import STATUS_CODE, Status

_LIFTS = (1.25, 1.6, 2.5)  # of the magnitudes
_ITERATIONS = 25
_SAME_ROOT = 1e-4  # p.u.
_FOUND = ("imbalance", "side", "signs")


def guard_root(
    prepared: PreparedGrid, inputs: Inputs, conditions: Conditions, out: Output, codes: Array, tol: float
) -> None:
    """After two-way limits: replace each low root by the high one, or refuse it."""
    if not len(conditions.q_low):
        return
    first, last = conditions.signs.T
    flips = last - first
    # Newton's start may itself lie past the nose. Its count, unlike that of chord steps, is of all pivots.
    past = (codes > STATUS_CODE[Status.CHORD]) & (last > prepared.negative_pivots)
    rows = np.flatnonzero(((flips != 0) | past) & (out.outcome[:, 0] == SOLVED))
    rows = seek_high_root(
        prepared, inputs, conditions, rows[conditions.side[rows].any(axis=1)], out, codes, tol
    )
    # An even number of flips may be harmless, and behind a series capacitor any number.
    if len(rows) and (prepared.network.x >= 0).all() and not len(inputs.stamps):
        low = rows[(flips[rows] > 0) & (flips[rows] % 2 == 1)]
        out.outcome[low], codes[low] = FAILED, STATUS_CODE[Status.NO_SOLUTION]
        if len(out.vm):
            out.vm[low] = out.va[low] = np.nan


def seek_high_root(
    prepared: PreparedGrid,
    inputs: Inputs,
    conditions: Conditions | None,
    rows: Array,
    out: Output,
    codes: Array,
    tol: float,
) -> Array:
    """Solve some solved rows again from above, and keep a higher answer. Returns the rows that found none."""
    count = len(codes)
    network = prepared.network
    newton = partial(prepared.compiled.newton, inputs, tol=tol, iterations=_ITERATIONS, mode=DAMPED)
    for lift in _LIFTS:
        if not len(rows):
            break
        voltage = solved_phasors(out, rows)
        start = np.empty((count, network.n_bus), complex)
        slack = voltage[:, network.first_slacks.take(network.island, mode="clip")]
        start[rows] = slack * lift + (voltage - slack) / lift  # smaller currents carry the same power
        trial = new_output(count, network.n_bus, phasors=len(out.phasors) > 0, polar=len(out.vm) > 0)
        found = {name: getattr(conditions, name).copy() for name in _FOUND if conditions is not None}
        adapted = None if conditions is None else (conditions._replace(**found), conditions.side)
        newton(rows, start_table(start), trial, adapted=adapted)
        out.iterations[rows] += trial.iterations[rows]
        solved = trial.outcome[rows, 0] == SOLVED
        if len(found.get("signs", ())):
            solved &= np.ptp(found["signs"][rows], axis=1) == 0
        gain = np.abs(solved_phasors(trial, rows)) - np.abs(voltage)
        higher = rows[solved & (gain.max(axis=1) > np.maximum(-gain.min(axis=1), _SAME_ROOT))]
        pairs = [(getattr(out, name), getattr(trial, name)) for name in ("phasors", "vm", "va", "mismatch")]
        for table, new in pairs + [(getattr(conditions, name), new) for name, new in found.items()]:
            if len(table):
                table[higher] = new[higher]
        codes[higher] = np.maximum(codes[higher], STATUS_CODE[Status.NEWTON])
        rows = rows[~solved]
    return rows


def solved_phasors(out: Output, rows: Array) -> Array:
    """(rows, buses), with 1 where there is no answer."""
    if len(out.phasors):
        return out.phasors.view(complex)[rows]
    return np.nan_to_num(out.vm[rows] * np.exp(1j * np.deg2rad(out.va[rows])), nan=1.0)
