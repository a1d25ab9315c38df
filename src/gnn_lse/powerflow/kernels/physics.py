"""The power-flow equations: the mismatch, its Jacobian, and the update of the voltages.

    S(V) = V conj(Y V),    r = S_specified - S(V),    J = dS / d(angle, log|V|)

Voltages are stored as e + jf, so that nothing here needs a sine, but steps are polar. All is in p.u.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import PowerFlowSystem
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, max_abs, where

from .width import double, load, single, store

_ROUND_UP = 1.0 + 2.0**-24  # rounding to float32 loses at most this share


@inlined
def injection(system: PowerFlowSystem, y: Array, v: Array, i: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return (P, Q, e, f) at position `i`: its injection V conj(Y V) for `y` and `v`, and its voltage."""
    real = imaginary = double(0.0)  # of the current, Y V
    entry = np.int64(system.y_start[i])
    while True:  # ends at the diagonal entry; a counted loop would be unrolled, which slows short rows
        k = system.y_column[np.uint64(entry)]
        g = load(y, 2 * entry)
        b = load(y, 2 * entry + 1)
        e = load(v, 2 * k)
        f = load(v, 2 * k + 1)
        real = real + g * e - b * f
        imaginary = imaginary + g * f + b * e
        if k == i:
            return e * real + f * imaginary, f * real - e * imaginary, e, f
        entry += 1


@inner
def mismatch(
    system: PowerFlowSystem, y: Array, free: Array, v: Array, power: Array, residual: Array
) -> Lanes:
    """Compute the power mismatch S_specified - V conj(Y V), in float64.

    Args:
        y: The admittance matrix.
        free: 1 in the rows that count. The others get a residual of zero.
        v: The voltages.
        power: The specified injections.
        residual: Receives the mismatch.

    Returns:
        Each scenario's largest mismatch, p.u.; NaN if any is NaN.
    """
    worst = double(0.0)
    for i in range(system.n_unknown):
        p, q, _, _ = injection(system, y, v, i)
        p = (load(power, 2 * i) - p) * load(free, 2 * i)
        q = (load(power, 2 * i + 1) - q) * load(free, 2 * i + 1)
        worst = max_abs(max_abs(worst, p), q)
        store(residual, 2 * i, p)
        store(residual, 2 * i + 1, q)
    return worst


@inner
def chord_mismatch(
    system: PowerFlowSystem,
    y: Array,
    free: Array,
    v: Array,
    power: Array,
    reference_square: Array,
    residual: Array,
) -> Lanes:
    """As `mismatch`, but the residual is scaled by |V_ref / V|^2, for `reference_square` = |V_ref|^2.

    A row of the Jacobian grows as |V|^2, so this makes the reference's a better fit. The difference is taken
    in float64 and only then rounded to float32, which halves the work that follows. The largest mismatch
    that is returned is not scaled, and is rounded up.
    """
    worst = single(0.0)
    for i in range(system.n_unknown):
        p, q, e, f = injection(system, y, v, i)
        p_error = single(load(power, 2 * i) - p) * single(load(free, 2 * i))
        q_error = single(load(power, 2 * i + 1) - q) * single(load(free, 2 * i + 1))
        worst = max_abs(max_abs(worst, p_error), q_error)
        scale = load(reference_square, i) / single(e * e + f * f)
        store(residual, 2 * i, p_error * scale)
        store(residual, 2 * i + 1, q_error * scale)
    return double(worst) * _ROUND_UP


@inner
def jacobian(system: PowerFlowSystem, y: Array, free: Array, v: Array, factors: Array) -> None:
    """Write d(P, Q) / d(angle, log|V|) for the admittances `y` at the voltages `v` to `factors`.

    An unknown that is not `free` gets a row of the identity. With T_ik = V_i conj(Y_ik V_k), S_i = sum_k
    T_ik:

        dS_i / d angle_k = j (S_i [i = k] - T_ik),    dS_i / d log|V_k| = S_i [i = k] + T_ik
    """
    start = system.y_start
    column = system.y_column
    y_slot = system.y_slot
    diagonal = system.pattern.diagonal
    for i in range(system.n_unknown):
        for row in range(4 * system.pattern.start[i], 4 * system.pattern.start[i + 1]):
            store(factors, row, 0.0)

        e, f = load(v, 2 * i), load(v, 2 * i + 1)
        p_free, q_free = load(free, 2 * i), load(free, 2 * i + 1)
        p = q = own_p = own_q = double(0.0)
        for entry in range(start[i], start[i + 1]):
            k = column[entry]
            g, b = load(y, 2 * entry), load(y, 2 * entry + 1)
            real = g * load(v, 2 * k) - b * load(v, 2 * k + 1)
            imaginary = g * load(v, 2 * k + 1) + b * load(v, 2 * k)
            term_p = e * real + f * imaginary
            term_q = f * real - e * imaginary
            p, q = p + term_p, q + term_q
            if k == i:
                own_p, own_q = term_p, term_q  # T_ii
            elif k < system.n_unknown:
                block = 4 * y_slot[entry]
                store(factors, block, term_q * p_free)
                store(factors, block + 1, term_p * p_free)
                store(factors, block + 2, 0.0 - term_p * q_free)
                store(factors, block + 3, term_q * q_free)

        block = 4 * diagonal[i]
        store(factors, block, where(p_free > 0.0, own_q - q, 1.0))
        store(factors, block + 1, (p + own_p) * p_free)
        store(factors, block + 2, (p - own_p) * q_free)
        store(factors, block + 3, where(q_free > 0.0, q + own_q, 1.0))


@inner
def step_lengths(system: PowerFlowSystem, step: Array) -> tuple[Lanes, Lanes]:
    """The largest change of an angle in `step`, in radians, and the largest relative one of a magnitude."""
    angle = magnitude = double(0.0)
    for i in range(system.n_unknown):
        angle = max_abs(angle, load(step, 2 * i))
        magnitude = max_abs(magnitude, load(step, 2 * i + 1))
    return angle, magnitude


@inner
def advance(system: PowerFlowSystem, v: Array, step: Array, fraction: Lanes, moved: Array) -> None:
    """Take a `fraction` of the `step` from `v`, and write the voltages to `moved`, which may be `v` itself.

        moved = v (1 + d_magnitude) exp(j d_angle),    d = fraction * step

    The rotation is Cayley's (1 + jh) / (1 - jh), with h near tan(d_angle / 2). Its modulus is exactly one, so
    PV buses keep their set-points, and it needs no sine. A fraction of 0 changes nothing.
    """
    for i in range(system.n_unknown):
        angle = load(step, 2 * i) * fraction
        growth = 1.0 + double(load(step, 2 * i + 1) * fraction)
        h = double(angle * (0.5 + angle * angle * (1.0 / 24.0)))  # two terms of tan(angle / 2)
        scale = (growth + growth) / (1.0 + h * h)
        cos, sin = scale - growth, scale * h  # both times the growth
        e, f = load(v, 2 * i), load(v, 2 * i + 1)
        store(moved, 2 * i, e * cos - f * sin)
        store(moved, 2 * i + 1, e * sin + f * cos)
