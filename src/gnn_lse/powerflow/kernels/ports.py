"""Solving with factors of a matrix M that differs from a scenario's own in a few rows.

Each such row is a *port* with a column u: its unit vector, or for a shared slack the units' shares. The step
is x = M^-1 (r + sum c u), and a small dense system gives the c with which every port's own equation holds.
An outage has four ports, a bus that changes its role one, and a shared slack one for each island.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import PowerFlowSystem, TopologyArrays
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, any_lane, where

from .conditions import ConditionTables, ControlState, GridPositions
from .lu import substitute
from .width import WIDTH, load, store

_SMALL_PIVOT = 1e-5  # of its column. Rows that stay in order let each pivot's sign speak for its port


class Ports(NamedTuple):
    """By lane, and then by port."""

    size: Array  # -1 once there are too many
    solved: Array  # how many have their column
    row: Array
    island: Array  # whose imbalance c is; -1 for a unit vector
    column: Array  # where its M^-1 u is
    length: Array  # of the equation: sum(value x[unknown]) - (its row's share of any imbalance) = r[row]
    unknown: Array
    value: Array
    lu: Array  # (WIDTH, most, most)
    pivot: Array
    target: Array  # r[row], and then c
    columns: Array  # (2 most, 2 positions, WIDTH) in the steps' precision
    weights: Array  # (2 most, WIDTH): c by column
    used: Array  # (1,) columns
    marks: Array  # (1, WIDTH): a mask, to read lane by lane


class LowRankCorrection(NamedTuple):
    """All that a block needs to correct shared factors for its own outages, roles and slack."""

    places: GridPositions
    conditions: ConditionTables
    controls: ControlState
    ports: Ports


@inlined
def lane_value(rows: Array, row: int, lane: int) -> complex:
    """A complex number from two rows of a row array."""
    if rows.ndim == 2:
        return complex(rows[2 * row, lane], rows[2 * row + 1, lane])
    return complex(rows[2 * row], rows[2 * row + 1])


@inlined
def add_port(ports: Ports, lane: int, row: int, island: int) -> None:
    """Give a lane a port at `row`, unless it has that one. A lane with too many gets the size -1."""
    size = ports.size[lane]
    for port in range(size):
        if ports.row[lane, port] == row and ports.island[lane, port] == island:
            return
    if size < 0 or size == ports.row.shape[1]:
        ports.size[lane] = -1
        return
    ports.row[lane, size] = row
    ports.island[lane, size] = island
    ports.size[lane] = size + 1


@inner
def reset_ports(system: PowerFlowSystem, adaptation: LowRankCorrection, rows: Array) -> None:
    """Begin with those of a shared slack."""
    ports = adaptation.ports
    slack = adaptation.conditions.slack
    ports.used[0] = 0
    for lane in range(WIDTH):
        ports.size[lane] = ports.solved[lane] = 0
        for island in range(slack.shape[1] if len(adaptation.conditions.share) else 0):
            bus = slack[rows[lane] if len(slack) > 1 else 0, island]
            if bus >= 0:
                add_port(ports, lane, 2 * np.int64(system.position[bus]), island)


@inlined
def add_changed_roles(ports: Ports, row: int, differs: Lanes) -> None:
    """Add a port at `row` in each lane where the bus's role `differs` from that in the factors."""
    if any_lane(differs):
        store(ports.marks, 0, where(differs, 1.0, 0.0))
        for lane in range(WIDTH):
            if ports.marks[0, lane]:
                add_port(ports, lane, row, -1)


@inlined
def _add_term(ports: Ports, lane: int, port: int, k: int, term: complex) -> None:
    """Of Re(term), a multiple of V_i conj(V_k). The first two entries are those of bus i."""
    at = ports.length[lane, port]
    ports.value[lane, port, 0] -= term.imag
    ports.value[lane, port, 1] += term.real
    ports.unknown[lane, port, at] = 2 * k
    ports.value[lane, port, at] = term.imag
    ports.unknown[lane, port, at + 1] = 2 * k + 1
    ports.value[lane, port, at + 1] = term.real
    ports.length[lane, port] = at + 2


@inlined
def _write_equation(
    system: PowerFlowSystem,
    adaptation: LowRankCorrection,
    topology: TopologyArrays,
    v: Array,
    opened: Array,
    lane: int,
    port: int,
) -> None:
    """The row of the Jacobian at v, less the `opened` branches; or of the identity, if it is held."""
    ports = adaptation.ports
    ends = adaptation.places.ends
    stamp = system.stamp
    row = ports.row[lane, port]
    if ports.island[lane, port] < 0 and not topology.free[row, lane]:
        ports.unknown[lane, port, 0] = row
        ports.value[lane, port, 0] = 1.0
        ports.length[lane, port] = 1
        return
    i = row // 2
    for part in range(2):
        ports.unknown[lane, port, part] = 2 * i + part
        ports.value[lane, port, part] = 0.0
    ports.length[lane, port] = 2
    weighted = lane_value(v, i, lane) * (-1j if row % 2 else 1.0 + 0j)
    for entry in range(system.y_start[i], system.y_start[i + 1]):
        k = system.y_column[entry]
        y = lane_value(topology.y, entry, lane)
        for branch in opened:
            for part in range(4 if branch >= 0 and (ends[branch, 0] == i or ends[branch, 1] == i) else 0):
                if system.stamp_entry[branch, part] == entry:
                    y -= complex(stamp[branch, 2 * part], stamp[branch, 2 * part + 1])
        _add_term(ports, lane, port, k, weighted * (y * lane_value(v, k, lane)).conjugate())


@inlined
def _left_side(ports: Ports, lane: int, port: int, x: Array) -> float:
    total = 0.0
    value = ports.value[lane, port]
    unknown = ports.unknown[lane, port]
    for at in range(ports.length[lane, port]):
        total += value[at] * x[unknown[at], lane]
    return total


@inlined
def _write_column(
    system: PowerFlowSystem, adaptation: LowRankCorrection, lane: int, port: int, x: Array
) -> None:
    """u, into one lane of zeros. A slack's own row is no equation of M."""
    ports = adaptation.ports
    share = adaptation.controls.share
    island = adaptation.places.island
    if ports.island[lane, port] < 0:
        x[ports.row[lane, port], lane] = 1.0
        return
    for i in system.gen_position:
        if i >= 0 and island[i] == ports.island[lane, port] and 2 * i != ports.row[lane, port]:
            x[2 * i, lane] = share[i, lane]


@inner
def solve_columns(system: PowerFlowSystem, adaptation: LowRankCorrection, factors: Array) -> None:
    """M^-1 u for the new ports: one substitution serves the next port of every lane."""
    ports = adaptation.ports
    new = 0
    for lane in range(WIDTH):
        new = max(new, ports.size[lane] - ports.solved[lane])
    if ports.used[0] + new > len(ports.columns):  # close the gaps, by solving them all again
        ports.used[0] = new = 0
        for lane in range(WIDTH):
            ports.solved[lane], new = 0, max(new, ports.size[lane])
    for column in range(ports.used[0], ports.used[0] + new):
        x = ports.columns[column]
        for row in range(len(x)):
            store(x, row, 0.0)
        for lane in range(WIDTH):
            port = ports.solved[lane]
            if port < ports.size[lane]:
                _write_column(system, adaptation, lane, port, x)
                ports.column[lane, port] = column
                ports.solved[lane] = port + 1
        substitute(system.pattern, factors, x)
    ports.used[0] += new


@inlined
def factorise_ports(
    system: PowerFlowSystem,
    adaptation: LowRankCorrection,
    topology: TopologyArrays,
    v: Array,
    opened: Array,
    lane: int,
) -> int:
    """After `solve_columns`, and again whenever one of the lane's ports changes its role.

    Returns how many pivots are negative or swapped: the ports change the sign of det M that many times.
    """
    ports = adaptation.ports
    share = adaptation.controls.share
    island = adaptation.places.island
    size = ports.size[lane]
    lu = ports.lu[lane]
    pivot = ports.pivot[lane]
    for port in range(size):
        _write_equation(system, adaptation, topology, v, opened, lane, port)
        i = ports.row[lane, port] // 2
        balance = ports.length[lane, port] > 1 and ports.row[lane, port] % 2 == 0
        for other in range(size):
            lu[port, other] = _left_side(ports, lane, port, ports.columns[ports.column[lane, other]])
            if balance and ports.island[lane, other] == island[i]:
                lu[port, other] -= share[i, lane]
    negative = 0
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            best = row if abs(lu[row, k]) > abs(lu[best, k]) else best
        pivot[k] = best = best if abs(lu[k, k]) < _SMALL_PIVOT * abs(lu[best, k]) else k
        negative += (lu[best, k] < 0.0) != (best != k)
        for column in range(size):
            lu[k, column], lu[best, column] = lu[best, column], lu[k, column]
        lu[k, k] = 1.0 / lu[k, k]
        for row in range(k + 1, size):
            factor = lu[row, k] = lu[row, k] * lu[k, k]
            for column in range(k + 1, size):
                lu[row, column] -= factor * lu[k, column]
    return negative


@inlined
def _solve_ports(ports: Ports, lane: int, x: Array) -> None:
    size = ports.size[lane]
    lu = ports.lu[lane]
    pivot = ports.pivot[lane]
    c = ports.target[lane]
    for port in range(size):
        c[port] -= _left_side(ports, lane, port, x)
    for k in range(size):
        c[k], c[pivot[k]] = c[pivot[k]], c[k]
    for k in range(size):
        total = c[k]
        for j in range(k):
            total -= lu[k, j] * c[j]
        c[k] = total
    for k in range(size - 1, -1, -1):
        total = c[k]
        for j in range(k + 1, size):
            total -= lu[k, j] * c[j]
        c[k] = total * lu[k, k]


@inner
def substitute_with_ports(
    system: PowerFlowSystem, adaptation: LowRankCorrection, factors: Array, x: Array, spare: Array, many: bool
) -> None:
    """Overwrite the residual x with the step, and set the imbalance's step.

    With `many` ports, a second substitution is cheaper than adding up their columns. A shared slack's ports
    come first in every lane, so the first columns are theirs.
    """
    ports = adaptation.ports
    controls = adaptation.controls
    for lane in range(WIDTH):
        for port in range(ports.size[lane]):
            ports.target[lane, port] = x[ports.row[lane, port], lane] if ports.length[lane, port] > 1 else 0.0
        for port in range(ports.size[lane]):
            x[ports.row[lane, port], lane] = 0.0
    many &= ports.used[0] > 0
    for row in range(len(x) if many else 0):
        store(spare, row, load(x, row))
    substitute(system.pattern, factors, x)

    for column in range(ports.used[0]):
        store(ports.weights, column, 0.0)
    for island in range(len(controls.imbalance_step)):
        store(controls.imbalance_step, island, 0.0)
    for lane in range(WIDTH):
        _solve_ports(ports, lane, x)
        for port in range(ports.size[lane]):
            amount = ports.target[lane, port]
            island = ports.island[lane, port]
            if island >= 0:
                controls.imbalance_step[island, lane] = amount
            if many and island < 0:
                spare[ports.row[lane, port], lane] = amount
            else:
                ports.weights[ports.column[lane, port], lane] = amount
    summed = ports.used[0]
    if many:
        for row in range(len(x)):
            store(x, row, load(spare, row))
        substitute(system.pattern, factors, x)
        summed = min(summed, len(controls.imbalance_step) if len(adaptation.conditions.share) else 0)
    columns = ports.columns
    weights = ports.weights
    last = summed - 1
    for first in range(0, summed, 4):  # four at a time; past the end, the last again with no weight
        a = columns[first]
        b = columns[min(first + 1, last)]
        c = columns[min(first + 2, last)]
        d = columns[min(first + 3, last)]
        wa = load(weights, first)
        wb = load(weights, min(first + 1, last)) * (first + 1 <= last)
        wc = load(weights, min(first + 2, last)) * (first + 2 <= last)
        wd = load(weights, min(first + 3, last)) * (first + 3 <= last)
        for row in range(2 * system.n_unknown):
            total = load(x, row) + load(a, row) * wa + load(b, row) * wb
            store(x, row, total + load(c, row) * wc + load(d, row) * wd)
    for lane in range(WIDTH):  # what is held must not move, even by rounding
        for port in range(ports.size[lane]):
            if ports.length[lane, port] == 1:
                x[ports.row[lane, port], lane] = 0.0
