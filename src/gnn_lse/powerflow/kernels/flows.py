"""Branch flows and bus injections of solved scenarios, and the gradients of the voltages behind them.

Here a lane is a bus or a branch, not a scenario, so users' rows are read and written as they lie. With
c = V_f conj(V_t):  S_f = conj(y_ff) |V_f|^2 + conj(y_ft) c,  S_t = conj(y_tt) |V_t|^2 + conj(y_tf) conj(c).
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.simd.angles import cos_sin
from gnn_lse.simd.jit import allocating, inner, kernel, summing
from gnn_lse.simd.lanes import Lanes, maximum, sqrt, where
from gnn_lse.simd.views import as_planes, as_rows
from gnn_lse.simd.wide import WIDTH, load, store

# The planes of a scenario's `lines`, each (blocks, WIDTH): flows in p.u., then c and both |V|^2.
PF, QF, PT, QT, C_REAL, C_IMAGINARY, FROM_SQUARE, TO_SQUARE = range(8)


class FlowConstants(NamedTuple):
    """A grid's constants in file order. Branches are padded to whole blocks."""

    base_mva: float
    from_bus: Array  # (branches,)
    to_bus: Array
    stamp: Array  # (8 blocks, WIDTH): G and B of y_ff, y_ft, y_tf and y_tt
    percent: Array  # (blocks, WIDTH): loading for 1 p.u.; NaN if unrated
    shunt: Array  # (buses,) complex


class SolvedVoltages(NamedTuple):
    """Solved scenarios, as in `Result`."""

    vm: Array
    va: Array
    solved: Array  # (scenarios,)
    outages: Array  # a row per scenario, or one for all
    stamps: Array  # the same, as `Conditions.stamps`; no rows for the case's own


class FlowTables(NamedTuple):
    """MW, MVAr and percent, a row per scenario. A table with no rows is left out."""

    pf: Array
    qf: Array
    pt: Array
    qt: Array
    loading: Array
    losses: Array  # (scenarios, 1)
    p: Array  # (scenarios, buses): injection into the branches and the shunt
    q: Array


@allocating
def new_aligned(shape: tuple[int, int, int], dtype: type) -> Array:
    """Zeros that start on a cache line."""
    size = shape[0] * shape[1] * shape[2]
    spare: Array = np.zeros(size + WIDTH, dtype)
    first = -np.int64(spare.ctypes.data) % 64 // spare.itemsize
    return spare[first : first + size].reshape(shape)


@allocating
def new_planes(count: int, length: int) -> Array:
    """Allocate `count` vectors of `length` values, each aligned and padded to whole blocks."""
    return new_aligned((count, -(-length // WIDTH), WIDTH), np.float64)


@inner
def _copy(source: Array, scale: float, target: Array, length: int) -> None:
    for k in range(length):
        target[k] = source[k] * scale


@inner
def load_solved(terms: FlowConstants, voltages: SolvedVoltages, row: int, buses: Array, lines: Array) -> None:
    """buses: two planes for the phasors, zero where unsupplied. Then `load_lines`."""
    real = buses[0]
    imaginary = buses[1]
    phasor = as_planes(buses)
    outages = voltages.outages
    _copy(voltages.vm[row], 1.0, phasor[0], len(terms.shunt))
    _copy(voltages.va[row], 1.0, phasor[1], len(terms.shunt))
    for block in range(len(real)):
        vm = load(real, block)
        cos, sin = cos_sin(load(imaginary, block))
        store(real, block, where(vm > 0.0, vm * cos, 0.0))
        store(imaginary, block, where(vm > 0.0, vm * sin, 0.0))
    load_lines(terms, buses, outages[row if len(outages) > 1 else 0], lines)


@inner
def load_lines(terms: FlowConstants, buses: Array, opened: Array, lines: Array) -> None:
    """An open branch's lines are zero."""
    from_bus = terms.from_bus
    to_bus = terms.to_bus
    stamp = terms.stamp
    phasor = as_planes(buses)
    line = as_planes(lines)
    e = phasor[0]
    f = phasor[1]
    pf = line[PF]
    qf = line[QF]
    pt = line[PT]
    qt = line[QT]
    for branch in range(len(from_bus)):  # the flows' planes hold the end voltages at first
        start = from_bus[branch]
        end = to_bus[branch]
        pf[branch], qf[branch] = e[start], f[start]
        pt[branch], qt[branch] = e[end], f[end]
    for branch in opened:
        if branch >= 0:
            pf[branch] = qf[branch] = pt[branch] = qt[branch] = 0.0

    rows = as_rows(lines)
    n = lines.shape[1]
    for block in range(n):
        ef = load(rows, PF * n + block)
        ff = load(rows, QF * n + block)
        et = load(rows, PT * n + block)
        ft = load(rows, QT * n + block)
        cr = ef * et + ff * ft
        ci = ff * et - ef * ft
        uf = ef * ef + ff * ff
        ut = et * et + ft * ft
        y = 8 * block
        p_from, q_from = _transfer_term(stamp, y + 2, cr, ci)
        p_to, q_to = _transfer_term(stamp, y + 4, cr, 0.0 - ci)
        store(rows, PF * n + block, p_from + load(stamp, y) * uf)
        store(rows, QF * n + block, q_from - load(stamp, y + 1) * uf)
        store(rows, PT * n + block, p_to + load(stamp, y + 6) * ut)
        store(rows, QT * n + block, q_to - load(stamp, y + 7) * ut)
        store(rows, C_REAL * n + block, cr)
        store(rows, C_IMAGINARY * n + block, ci)
        store(rows, FROM_SQUARE * n + block, uf)
        store(rows, TO_SQUARE * n + block, ut)


@inner
def _transfer_term(stamp: Array, row: int, real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes]:
    """conj(y) c."""
    g, b = load(stamp, row), load(stamp, row + 1)
    return g * real + b * imaginary, g * imaginary - b * real


@inner
def bus_injections(terms: FlowConstants, buses: Array, lines: Array, p: Array, q: Array) -> None:
    """p and q: each bus's injection in p.u., after `load_lines`."""
    from_bus = terms.from_bus
    to_bus = terms.to_bus
    shunt = terms.shunt
    phasor = as_planes(buses)
    line = as_planes(lines)
    for bus in range(len(shunt)):
        square = phasor[0, bus] ** 2 + phasor[1, bus] ** 2
        p[bus], q[bus] = shunt[bus].real * square, -shunt[bus].imag * square
    for branch in range(len(from_bus)):
        p[from_bus[branch]] += line[PF, branch]
        q[from_bus[branch]] += line[QF, branch]
        p[to_bus[branch]] += line[PT, branch]
        q[to_bus[branch]] += line[QT, branch]


@inner
def apparent_power_squared(rows: Array, n: int, block: int) -> tuple[Lanes, Lanes]:
    """|S|^2 at both ends. `rows` is `lines` as a row array, with n rows to a plane."""
    pf, qf = load(rows, PF * n + block), load(rows, QF * n + block)
    pt, qt = load(rows, PT * n + block), load(rows, QT * n + block)
    return pf * pf + qf * qf, pt * pt + qt * qt


@kernel
def flows(
    terms: FlowConstants, voltages: SolvedVoltages, buses: Array, lines: Array, out: FlowTables
) -> None:
    """Write each solved scenario's branch flows, loading, losses and injections to the tables in `out`.

    `buses` and `lines` are work space, as `new_planes` makes it. They are arguments because every command
    needs this kernel, and it compiles sooner if it makes no array. If the scenarios have stamps of their own,
    those of `terms` are overwritten.
    """
    n_bus = len(terms.shunt)
    n_branch = len(terms.from_bus)
    base = terms.base_mva
    percent = terms.percent
    line = as_planes(lines)
    rows = as_rows(lines)
    n = lines.shape[1]
    stamps = voltages.stamps
    stamp = terms.stamp
    for row in range(len(voltages.solved)):
        for branch in range(n_branch if row < len(stamps) else 0):
            for part in range(8):
                stamp[8 * (branch // WIDTH) + part, branch % WIDTH] = stamps[row, 8 * branch + part]
        load_solved(terms, voltages, row, buses, lines)
        known = 1.0 if voltages.solved[row] else np.nan
        if len(out.pf):
            for plane, table in enumerate((out.pf, out.qf, out.pt, out.qt)):
                _copy(line[plane], base * known, table[row], n_branch)
        if len(out.losses):
            out.losses[row, 0] = _total(line[PF], line[PT]) * base * known
        if len(out.p):
            p, q = out.p[row], out.q[row]
            bus_injections(terms, buses, lines, p, q)
            for bus in range(n_bus):
                p[bus], q[bus] = p[bus] * base * known, q[bus] * base * known
        if len(out.loading):
            for block in range(n):
                at_from, at_to = apparent_power_squared(rows, n, block)
                store(rows, block, sqrt(maximum(at_from, at_to)) * load(percent, block))
            _copy(line[0], known, out.loading[row], n_branch)


@summing
def _total(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] + second[k]
    return total


@kernel
def flow_gradients(
    terms: FlowConstants, voltages: SolvedVoltages, weights: FlowTables, d_vm: Array, d_va: Array
) -> None:
    """Add the gradient of sum(weights * flows) to d_vm and d_va, in the scenarios that are solved.

    A term T = V_i conj(y V_k) with weight w = w_P + j w_Q adds Re(conj(w) T) at both log|V|, and
    -Im(conj(w) T) at the angle of i and its negative at that of k.
    """
    from_bus = terms.from_bus
    to_bus = terms.to_bus
    shunt = terms.shunt
    base = terms.base_mva
    buses = new_planes(2, len(shunt))
    lines = new_planes(8, len(from_bus))
    line = as_planes(lines)
    percent = terms.percent.ravel()
    stamp = terms.stamp
    pf, qf, pt, qt, loading, losses, p, q = weights
    for row in range(len(voltages.solved)):
        if not voltages.solved[row]:
            continue
        load_solved(terms, voltages, row, buses, lines)
        vm = voltages.vm[row]
        magnitude = d_vm[row]
        angle = d_va[row]
        for branch in range(len(from_bus)):
            if line[FROM_SQUARE, branch] + line[TO_SQUARE, branch] == 0.0:  # open or unsupplied
                continue
            start = from_bus[branch]
            end = to_bus[branch]
            at_from = complex(line[PF, branch], line[QF, branch])
            at_to = complex(line[PT, branch], line[QT, branch])
            w_from = w_to = complex(losses[row, 0] if len(losses) else 0.0)
            if len(pf):
                w_from += complex(pf[row, branch], qf[row, branch])
                w_to += complex(pt[row, branch], qt[row, branch])
            if len(p):
                w_from += complex(p[row, start], q[row, start])
                w_to += complex(p[row, end], q[row, end])
            if len(loading) and percent[branch] > 0.0 and loading[row, branch] != 0.0:
                from_size = abs(at_from)
                to_size = abs(at_to)
                slope = loading[row, branch] * percent[branch]
                if from_size > to_size:
                    w_from += at_from * (slope / (base * from_size))
                elif to_size > 0.0:
                    w_to += at_to * (slope / (base * to_size))

            y = 8 * (branch // WIDTH)
            lane = branch % WIDTH
            own_from = complex(stamp[y, lane], -stamp[y + 1, lane]) * line[FROM_SQUARE, branch]
            own_to = complex(stamp[y + 6, lane], -stamp[y + 7, lane]) * line[TO_SQUARE, branch]
            w_from, w_to = w_from.conjugate() * base, w_to.conjugate() * base
            forward = w_from * (at_from - own_from)
            backward = w_to * (at_to - own_to)
            shared = forward.real + backward.real
            turn = (backward.imag - forward.imag) * (np.pi / 180.0)
            if vm[start] > 0.0:  # a branch can hang from one end
                magnitude[start] += (shared + 2.0 * (w_from * own_from).real) / vm[start]
            if vm[end] > 0.0:
                magnitude[end] += (shared + 2.0 * (w_to * own_to).real) / vm[end]
            angle[start] += turn
            angle[end] -= turn
        for bus in range(len(shunt) if len(p) else 0):
            if vm[bus] > 0.0:
                drawn = p[row, bus] * shunt[bus].real - q[row, bus] * shunt[bus].imag
                magnitude[bus] += 2.0 * base * vm[bus] * drawn
