"""The smallest scaled change of the controls that meets the watched limits, linearised at each scenario.

A quantity with gradient c over angles and log magnitudes has the sensitivities w, where M^T w = c and M is
the Jacobian with a row of the identity for each held magnitude: one substitution serves a block's sixteen
scenarios, each for a quantity of its own.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.kernels.limits import ANGLE, S_FROM, VM, Limits, P, Q, Watch
from gnn_lse.dispatch.kernels.nearest import Program, dot, new_active_set, shortest_step
from gnn_lse.solvers.kernels.chord import factorise_own
from gnn_lse.solvers.kernels.flows import Wiring
from gnn_lse.solvers.kernels.jit import inner, kernel
from gnn_lse.solvers.kernels.lanes import WIDTH, double, gather, load, store
from gnn_lse.solvers.kernels.layout import Inputs, System, Topology
from gnn_lse.solvers.kernels.lu import substitute_transposed


class Controls(NamedTuple):
    """The P of some generators, then the set-point of others."""

    n_power: int
    gen: Array  # (controls,)
    row: Array  # in a row array of buses: that of its P or its magnitude
    scale: Array  # p.u. for a step of 1
    low: Array  # p.u.
    high: Array


class Round(NamedTuple):
    blocks: Array  # (blocks, WIDTH) scenario rows, none of which splits the grid
    phasors: Array  # (scenarios, 2 buses): their solutions
    margin: float  # p.u. to keep from each limit
    pg: Array  # (scenarios, generators): changed in place
    vg: Array


@inner
def _at(rows: Array, k: int, lane: int) -> complex:
    return complex(rows[2 * k, lane], rows[2 * k + 1, lane])


@inner
def _seed_term(x: Array, lane: int, i: int, k: int, weighted: complex) -> None:
    """Add the gradient of Re(weighted), a multiple of V_i conj(V_k)."""
    x[2 * i, lane] -= weighted.imag
    x[2 * k, lane] += weighted.imag
    x[2 * i + 1, lane] += weighted.real
    x[2 * k + 1, lane] += weighted.real


@inner
def _seed(
    system: System, wiring: Wiring, y: Array, v: Array, kind: int, element: int, x: Array, lane: int
) -> None:
    if kind == VM:
        i = system.position[element]
        x[2 * i + 1, lane] = abs(_at(v, i, lane))
    elif kind <= Q:
        i = system.position[element]
        weighted = _at(v, i, lane) * (1.0 if kind == P else -1j)
        for entry in range(system.y_start[i], system.y_start[i + 1]):
            k = system.y_column[entry]
            _seed_term(x, lane, i, k, weighted * (_at(y, entry, lane) * _at(v, k, lane)).conjugate())
    else:
        i, k = system.position[wiring.from_bus[element]], system.position[wiring.to_bus[element]]
        if kind == ANGLE:
            x[2 * i, lane], x[2 * k, lane] = 1.0, -1.0
            return
        i, k, own, across = (i, k, 0, 2) if kind == S_FROM else (k, i, 6, 4)
        stamp, near = system.stamp, _at(v, i, lane)
        own_term = near * (complex(stamp[element, own], stamp[element, own + 1]) * near).conjugate()
        far_term = (
            near * (complex(stamp[element, across], stamp[element, across + 1]) * _at(v, k, lane)).conjugate()
        )
        flow = own_term + far_term
        weight = flow.conjugate() * (1.0 / np.sqrt(flow.real**2 + flow.imag**2 + 1e-30))
        _seed_term(x, lane, i, i, weight * own_term)
        _seed_term(x, lane, i, k, weight * far_term)


@inner
def _reach_slacks(system: System, topology: Topology, v: Array, x: Array) -> None:
    """A slack is outside M. Its magnitude acts through its neighbours' balances, and its angle not at all."""
    y, free = topology.y, topology.free
    for k in range(system.n_unknown, len(system.position)):
        total = double(load(x, 2 * k + 1))
        for entry in range(system.y_start[k], system.y_start[k + 1]):
            i, across = system.y_column[entry], system.y_mirror[entry]
            g, b, e, f = load(y, 2 * across), load(y, 2 * across + 1), load(v, 2 * k), load(v, 2 * k + 1)
            real, imaginary, e, f = g * e - b * f, g * f + b * e, load(v, 2 * i), load(v, 2 * i + 1)
            total -= load(x, 2 * i) * load(free, 2 * i) * (e * real + f * imaginary)
            total -= load(x, 2 * i + 1) * load(free, 2 * i + 1) * (f * real - e * imaginary)
        store(x, 2 * k + 1, total)
        store(x, 2 * k, 0.0)


class Work(NamedTuple):
    """Per-scenario row arrays."""

    topology: Topology
    v: Array
    x: Array


@inner
def _sensitivities(
    system: System, wiring: Wiring, first: Array, watch: Watch, rows: Array, work: Work, slot: int
) -> None:
    """work.x: for the quantity in this slot of each scenario's list."""
    topology, v, x = work
    for k in range(len(x)):
        store(x, k, 0.0)
    for lane in range(WIDTH):
        if slot < watch.length[rows[lane]]:
            index, kind = watch.quantity[rows[lane], slot], 0
            while index >= first[kind + 1] * WIDTH:
                kind += 1
            _seed(system, wiring, topology.y, v, kind, index - first[kind] * WIDTH, x, lane)
    substitute_transposed(system.pattern, topology.factors, x)
    _reach_slacks(system, topology, v, x)
    for lane in range(WIDTH):  # the balancing unit gives way to the others on its bus
        bus = watch.quantity[rows[lane], slot] - first[P] * WIDTH
        if slot < watch.length[rows[lane]] and 0 <= bus < len(system.position):
            x[2 * system.position[bus], lane] = -1.0


@kernel
def repair(
    system: System,
    wiring: Wiring,
    limits: Limits,
    controls: Controls,
    inputs: Inputs,
    watch: Watch,
    job: Round,
    work: Work,
) -> None:
    blocks, phasors, margin, pg, vg = job
    n_power, gen, control_row, scale, control_low, control_high = controls
    position, v, x, n, low, high = (
        system.position,
        work.v,
        work.x,
        len(gen),
        limits.low.ravel(),
        limits.high.ravel(),
    )
    most = max([watch.length[row] for row in blocks.ravel()])
    matrices, bounds, box = np.empty((WIDTH, most, n)), np.empty((2, most)), np.empty((5, n))
    active, step, now, slope = new_active_set(most + n), box[2:3], box[3], box[4]
    for block in range(len(blocks)):
        rows, lanes = blocks[block], load(blocks, block)
        for bus in range(len(position)):
            store(v, 2 * position[bus], gather(phasors, lanes, 2 * bus))
            store(v, 2 * position[bus] + 1, gather(phasors, lanes, 2 * bus + 1))
        factorise_own(system, inputs, blocks, block, v, work.topology, work.topology.y)
        for slot in range(max([watch.length[row] for row in rows])):
            _sensitivities(system, wiring, limits.first, watch, rows, work, slot)
            for lane in range(WIDTH):
                for c in range(n if slot < watch.length[rows[lane]] else 0):
                    matrices[lane, slot, c] = x[control_row[c], lane]

        for lane in range(WIDTH):
            row, matrix = rows[lane], matrices[lane]
            if lane and row == rows[lane - 1]:  # spare lanes repeat the last row
                break
            for c in range(n):
                now[c] = pg[row, gen[c]] / system.base_mva if c < n_power else vg[row, gen[c]]
                slope[c] = scale[c] if c < n_power else scale[c] / now[c]  # from log|V| to |V|
                box[0, c], box[1, c] = (
                    (control_low[c] - now[c]) / scale[c],
                    (control_high[c] - now[c]) / scale[c],
                )
            for slot in range(watch.length[row]):
                for c in range(n):
                    matrix[slot, c] *= slope[c]
                length = np.sqrt(dot(matrix, slot, matrix, slot, n))
                inverse = 1.0 / length if length > 1e-9 else 0.0  # else no control reaches it
                for c in range(n):
                    matrix[slot, c] *= inverse
                index, value = watch.quantity[row, slot], watch.value[row, slot]
                kept = min(margin, 0.25 * (high[index] - low[index]))
                bounds[0, slot] = (low[index] + kept - value) * inverse if inverse else -np.inf
                bounds[1, slot] = (high[index] - kept - value) * inverse if inverse else np.inf
            shortest_step(
                Program(matrix, bounds[0], bounds[1], box[0], box[1]), watch.length[row], active, step
            )
            for c in range(n):
                moved = min(max(now[c] + step[0, c] * scale[c], control_low[c]), control_high[c])
                if c < n_power:
                    pg[row, gen[c]] = moved * system.base_mva
                else:
                    vg[row, gen[c]] = moved
