"""The smallest scaled change of the controls that meets the watched limits, linearised at each scenario.

Where that change is long, it is measured from a point downhill in cost, so the cheap way out is preferred.
A quantity with gradient c over angles and log magnitudes has the sensitivities w, where M^T w = c and M is
the Jacobian with a row of the identity for each held magnitude: one substitution serves a block's sixteen
scenarios, each for a quantity of its own.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.approximate.kernels.limits import ANGLE, S_FROM, VM, DispatchLimits, MonitoredLimits, P, Q
from gnn_lse.opf.approximate.kernels.shortest_step import StepProblem, dot, new_workspace, shortest_step
from gnn_lse.powerflow.kernels.chord import factorise_own
from gnn_lse.powerflow.kernels.flows import FlowConstants
from gnn_lse.powerflow.kernels.layout import KernelInputs, PowerFlowSystem, TopologyArrays
from gnn_lse.powerflow.kernels.lu import substitute_transposed
from gnn_lse.powerflow.kernels.ports import lane_value
from gnn_lse.simd.jit import inlined, inner, kernel
from gnn_lse.simd.lanes import gather
from gnn_lse.simd.views import flat
from gnn_lse.simd.wide import WIDTH, load, store

PULL_FROM = 0.01  # p.u.; a smaller violation is mended for next to nothing whichever way
_LONGEST_PULL = 0.1


class RepairControls(NamedTuple):
    """The P of some generators, then the set-point of others."""

    n_power: int
    gen: Array  # (controls,)
    row: Array  # in a row array of buses: that of its P or its magnitude
    scale: Array  # p.u. for a step of 1
    low: Array  # p.u.
    high: Array
    balancing: Array  # (slacks,) generators


class RepairRound(NamedTuple):
    """The scenarios of one round of repair, and how boldly it steps."""

    blocks: Array  # (blocks, WIDTH) scenario rows, none of which splits the grid
    phasors: Array  # (scenarios, 2 buses): their solutions
    margin: float  # p.u. to keep from each limit
    pull: float  # of the cost on the step; 0 leaves it the shortest
    marginal: Array  # (scenarios, generators) costs, about 1 for a step of 1
    pg: Array  # (scenarios, generators): changed in place
    vg: Array


@inlined
def _seed_term(x: Array, lane: int, i: int, k: int, weighted: complex) -> None:
    """Add the gradient of Re(weighted), a multiple of V_i conj(V_k)."""
    x[2 * i, lane] -= weighted.imag
    x[2 * k, lane] += weighted.imag
    x[2 * i + 1, lane] += weighted.real
    x[2 * k + 1, lane] += weighted.real


@inlined
def _seed_injection(
    system: PowerFlowSystem, y: Array, v: Array, i: int, weight: complex, x: Array, lane: int
) -> None:
    """Add the gradient of Re(weight S_i)."""
    weighted = lane_value(v, i, lane) * weight
    for entry in range(system.y_start[i], system.y_start[i + 1]):
        k = system.y_column[entry]
        _seed_term(
            x, lane, i, k, weighted * (lane_value(y, entry, lane) * lane_value(v, k, lane)).conjugate()
        )


@inlined
def _seed(
    system: PowerFlowSystem,
    terms: FlowConstants,
    limits: DispatchLimits,
    y: Array,
    v: Array,
    kind: int,
    element: int,
    x: Array,
    lane: int,
) -> None:
    if kind == VM:
        i = system.position[element]
        x[2 * i + 1, lane] = abs(lane_value(v, i, lane))
    elif kind <= Q:
        _seed_injection(system, y, v, system.position[element], 1.0 + 0j if kind == P else -1j, x, lane)
    else:
        i = system.position[terms.from_bus[element]]
        k = system.position[terms.to_bus[element]]
        if kind == ANGLE:
            x[2 * i, lane] = 1.0
            x[2 * k, lane] = -1.0
            return
        i, k, own, across = (i, k, 0, 2) if kind == S_FROM else (k, i, 6, 4)
        stamp = system.stamp
        near = lane_value(v, i, lane)
        own_term = near * (complex(stamp[element, own], stamp[element, own + 1]) * near).conjugate()
        far_term = (
            near
            * (
                complex(stamp[element, across], stamp[element, across + 1]) * lane_value(v, k, lane)
            ).conjugate()
        )
        flow = own_term + far_term
        weight = flow.conjugate() * (1.0 / np.sqrt(flow.real**2 + flow.imag**2 + 1e-30))
        if limits.by_current[element]:
            weight /= abs(near)
            x[2 * i + 1, lane] -= (weight * flow).real
        _seed_term(x, lane, i, i, weight * own_term)
        _seed_term(x, lane, i, k, weight * far_term)


@inner
def _back_substitute(system: PowerFlowSystem, topology: TopologyArrays, x: Array) -> None:
    """A slack's first row is its angle, not its P: the other units on its bus move nothing in the network."""
    substitute_transposed(system.pattern, topology.factors, x)
    for i in system.gen_position:
        if i >= 0:
            store(x, 2 * i, load(x, 2 * i) * load(topology.free, 2 * i))


class RepairWorkspace(NamedTuple):
    """Per-scenario row arrays."""

    topology: TopologyArrays
    v: Array
    x: Array


@inner
def _sensitivities(
    system: PowerFlowSystem,
    terms: FlowConstants,
    limits: DispatchLimits,
    monitored: MonitoredLimits,
    rows: Array,
    work: RepairWorkspace,
    slot: int,
) -> None:
    """work.x: for the quantity in this slot of each scenario's list."""
    (topology, v, x) = work
    first = limits.first
    for k in range(len(x)):
        store(x, k, 0.0)
    for lane in range(WIDTH):
        if slot < monitored.length[rows[lane]]:
            index = monitored.quantity[rows[lane], slot]
            kind = 0
            while index >= first[kind + 1] * WIDTH:
                kind += 1
            _seed(system, terms, limits, topology.y, v, kind, index - first[kind] * WIDTH, x, lane)
    _back_substitute(system, topology, x)
    for lane in range(WIDTH):  # the balancing unit gives way to the others on its bus
        bus = monitored.quantity[rows[lane], slot] - first[P] * WIDTH
        if slot < monitored.length[rows[lane]] and 0 <= bus < len(system.position):
            x[2 * system.position[bus], lane] = -1.0


@inner
def _cost_slopes(
    system: PowerFlowSystem,
    controls: RepairControls,
    marginal: Array,
    rows: Array,
    work: RepairWorkspace,
    out: Array,
) -> None:
    """out[lane]: what a unit of each control costs, in its own generator and in those that balance."""
    topology, v, x = work
    for k in range(len(x)):
        store(x, k, 0.0)
    for lane in range(WIDTH):
        for gen in controls.balancing:
            _seed_injection(
                system, topology.y, v, system.gen_position[gen], marginal[rows[lane], gen], x, lane
            )
    _back_substitute(system, topology, x)
    for lane in range(WIDTH):
        for gen in controls.balancing:
            x[2 * system.gen_position[gen], lane] = -marginal[rows[lane], gen]
        for c in range(len(controls.gen)):
            own = marginal[rows[lane], controls.gen[c]] if c < controls.n_power else 0.0
            out[lane, c] = x[controls.row[c], lane] + own


@inner
def _linearise(
    limits: DispatchLimits,
    monitored: MonitoredLimits,
    row: int,
    margin: float,
    slope: Array,
    program: StepProblem,
) -> float:
    """Scale the rows to unit length and give them bounds. Returns the longest step that any one needs."""
    matrix = program.rows
    lower = program.low
    upper = program.high
    n = len(slope)
    low = flat(limits.low)
    high = flat(limits.high)
    longest = 0.0
    for slot in range(monitored.length[row]):
        for c in range(n):
            matrix[slot, c] *= slope[c]
        length = np.sqrt(dot(matrix, slot, matrix, slot, n))
        inverse = 1.0 / length if length > 1e-9 else 0.0  # else no control reaches it
        for c in range(n):
            matrix[slot, c] *= inverse
        quantity = monitored.quantity[row, slot]
        value = monitored.value[row, slot]
        kept = min(margin, 0.25 * (high[quantity] - low[quantity]))
        lower[slot] = (low[quantity] + kept - value) * inverse if inverse else -np.inf
        upper[slot] = (high[quantity] - kept - value) * inverse if inverse else np.inf
        longest = max(longest, lower[slot], -upper[slot])
    return longest


@kernel
def repair(
    system: PowerFlowSystem,
    terms: FlowConstants,
    limits: DispatchLimits,
    controls: RepairControls,
    inputs: KernelInputs,
    monitored: MonitoredLimits,
    job: RepairRound,
    work: RepairWorkspace,
) -> None:
    """Move each scenario's controls by the shortest step that meets its linearised limits."""
    blocks, phasors, margin, pull, marginal, pg, vg = job
    n_power, gen, control_row, scale, low, high, _ = controls
    position = system.position
    v = work.v
    x = work.x
    n = len(gen)
    base = system.base_mva
    most = max([monitored.length[row] for row in flat(blocks)])
    matrices = np.empty((WIDTH, most, n))
    costs = np.zeros((WIDTH, n))
    bounds = np.empty((2, most))
    vectors = np.empty((6, n))
    active = new_workspace(most, n)
    step = vectors[:1]
    downhill = vectors[1:2]
    floor = vectors[2]
    ceiling = vectors[3]
    now = vectors[4]
    slope = vectors[5]
    for block in range(len(blocks)):
        rows = blocks[block]
        lanes = load(blocks, block)
        for bus in range(len(position)):
            store(v, 2 * position[bus], gather(phasors, lanes, 2 * bus))
            store(v, 2 * position[bus] + 1, gather(phasors, lanes, 2 * bus + 1))
        factorise_own(system, inputs, blocks, block, v, work.topology, work.topology.y)
        if pull:
            _cost_slopes(system, controls, marginal, rows, work, costs)
        for slot in range(max([monitored.length[row] for row in rows])):
            _sensitivities(system, terms, limits, monitored, rows, work, slot)
            for lane in range(WIDTH):
                for c in range(n if slot < monitored.length[rows[lane]] else 0):
                    matrices[lane, slot, c] = x[control_row[c], lane]

        for lane in range(WIDTH):
            row = rows[lane]
            program = StepProblem(matrices[lane], bounds[0], bounds[1], floor, ceiling)
            if lane and row == rows[lane - 1]:  # spare lanes repeat the last row
                break
            for c in range(n):
                now[c] = pg[row, gen[c]] / base if c < n_power else vg[row, gen[c]]
                slope[c] = scale[c] if c < n_power else scale[c] / now[c]  # from log|V| to |V|
            longest = _linearise(limits, monitored, row, margin, slope, program)
            reach = pull * min(longest, _LONGEST_PULL) if monitored.violation[row] > PULL_FROM else 0.0
            for c in range(n):
                downhill[0, c] = -reach * costs[lane, c] * slope[c]
                floor[c] = (low[c] - now[c]) / scale[c] - downhill[0, c]
                ceiling[c] = (high[c] - now[c]) / scale[c] - downhill[0, c]
            for slot in range(monitored.length[row] if reach else 0):
                moved = dot(program.rows, slot, downhill, 0, n)
                bounds[0, slot] -= moved
                bounds[1, slot] -= moved
            shortest_step(program, monitored.length[row], active, step)
            for c in range(n):
                moved = min(max(now[c] + (step[0, c] + downhill[0, c]) * scale[c], low[c]), high[c])
                if c < n_power:
                    pg[row, gen[c]] = moved * base
                else:
                    vg[row, gen[c]] = moved
