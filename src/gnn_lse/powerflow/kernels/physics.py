"""The power-flow equations in lanes: mismatch, Jacobian and the polar update."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import System
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, peak, where

from .width import double, load, single, store


@inlined
def injection(system: System, y: Array, v: Array, i: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """P and Q of V conj(Y V) at one position, then its voltage's two parts."""
    real = imaginary = double(0.0)
    entry = np.int64(system.y_start[i])
    while True:  # the diagonal entry comes last; see `substitute` for why this is no counted loop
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
    system: System,
    y: Array,
    free: Array,
    v: Array,
    power: Array,
    reference_square: Array | None,
    residual: Array,
) -> Lanes:
    """residual = S_specified - V conj(Y V) on the free rows, times |V_ref / V|^2 if given a reference.

    Returns each scenario's largest unscaled mismatch, computed in float64.
    """
    worst = double(0.0)
    for i in range(system.n_unknown):
        p, q, e, f = injection(system, y, v, i)
        p = (load(power, 2 * i) - p) * load(free, 2 * i)
        q = (load(power, 2 * i + 1) - q) * load(free, 2 * i + 1)
        worst = peak(peak(worst, p), q)
        if reference_square is None:
            store(residual, 2 * i, p)
            store(residual, 2 * i + 1, q)
        else:
            scale = load(reference_square, i) / single(e * e + f * f)
            store(residual, 2 * i, single(p) * scale)
            store(residual, 2 * i + 1, single(q) * scale)
    return worst


@inner
def jacobian(system: System, y: Array, free: Array, v: Array, factors: Array) -> None:
    """d(P, Q) / d(angle, log|V|); an unknown that is not free gets a row of the identity.

    With T_ik = V_i conj(Y_ik V_k) and S_i = sum_k T_ik:
    dS_i/d angle_k = j (S_i [i = k] - T_ik),  dS_i/d log|V_k| = S_i [i = k] + T_ik.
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
            tp = e * real + f * imaginary
            tq = f * real - e * imaginary
            p, q = p + tp, q + tq
            if k == i:
                own_p, own_q = tp, tq
            elif k < system.n_unknown:
                block = 4 * y_slot[entry]
                store(factors, block, tq * p_free)
                store(factors, block + 1, tp * p_free)
                store(factors, block + 2, 0.0 - tp * q_free)
                store(factors, block + 3, tq * q_free)
        block = 4 * diagonal[i]
        store(factors, block, where(p_free > 0.0, own_q - q, 1.0))
        store(factors, block + 1, (p + own_p) * p_free)
        store(factors, block + 2, (p - own_p) * q_free)
        store(factors, block + 3, where(q_free > 0.0, q + own_q, 1.0))


@inner
def step_lengths(system: System, step: Array) -> tuple[Lanes, Lanes]:
    """The largest change of an angle, and of a magnitude."""
    angle = magnitude = double(0.0)
    for i in range(system.n_unknown):
        angle, magnitude = peak(angle, load(step, 2 * i)), peak(magnitude, load(step, 2 * i + 1))
    return angle, magnitude


@inner
def advance(system: System, v: Array, step: Array, share: Lanes, moved: Array) -> None:
    """moved = v (1 + d_magnitude) exp(j d_angle), where d = share * step. A share of 0 changes nothing.

    The rotation is Cayley's (1 + jh) / (1 - jh) with h near tan(d_angle / 2): its modulus is exactly one,
    so PV buses keep their set-points, and it needs no sine.
    """
    for i in range(system.n_unknown):
        angle = load(step, 2 * i) * share
        growth = 1.0 + double(load(step, 2 * i + 1) * share)
        h = double(angle * (0.5 + angle * angle * (1.0 / 24.0)))
        twice = (growth + growth) / (1.0 + h * h)
        cos, sin = twice - growth, twice * h
        e, f = load(v, 2 * i), load(v, 2 * i + 1)
        store(moved, 2 * i, e * cos - f * sin)
        store(moved, 2 * i + 1, e * sin + f * cos)
