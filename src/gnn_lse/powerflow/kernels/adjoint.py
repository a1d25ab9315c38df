"""The exact gradient of a power flow: the multipliers w that solve J(V)^T w = -c at each solution V.

c is the gradient of a loss over angles and log magnitudes. The loss then changes by -w with the specified
injections, and by c + J^T w with a magnitude that is held. Factors only precondition the iteration: its
residual is computed from V, in float64.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.block import load_solution
from gnn_lse.powerflow.kernels.chord import GRACE_ITERATIONS, factorise_own, next_relaxation
from gnn_lse.powerflow.kernels.flows import SolvedVoltages
from gnn_lse.powerflow.kernels.layout import ChordReference, KernelInputs, PowerFlowSystem, TopologyArrays
from gnn_lse.powerflow.kernels.lu import substitute_transposed
from gnn_lse.powerflow.kernels.physics import injection
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import Lanes, any_lane, gather, max_abs, scatter, sqrt, where
from gnn_lse.simd.wide import double, load, single, store

_TOL = 1e-8  # of the largest entry of c; the solution itself is no more exact
_MAX_ITERATIONS = 30
_STALL_RATIO = 0.3  # over two iterations


class GradientTables(NamedTuple):
    """A row per scenario, or one for all if given; in users' units. A table with no rows is left out."""

    vm: Array  # given
    va: Array
    pd: Array  # found
    qd: Array
    pg: Array
    vg: Array
    settled: Array  # (scenarios, 1): the iteration converged


class AdjointWorkspace(NamedTuple):
    """Per-scenario row arrays."""

    v: Array
    power: Array  # S at the solution
    given: Array  # c
    multiplier: Array  # w
    turned: Array  # w conj(V)
    total: Array  # c + J^T w
    step: Array
    last_step: Array


@inner
def _injections(system: PowerFlowSystem, y: Array, v: Array, power: Array) -> None:
    for i in range(system.n_unknown):
        p, q, _, _ = injection(system, y, v, i)
        store(power, 2 * i, p)
        store(power, 2 * i + 1, q)


@inner
def _residual(system: PowerFlowSystem, y: Array, free: Array, work: AdjointWorkspace) -> Lanes:
    """With h_k = conj(w_k) S_k + V_k sum_i Y_ik w_i conj(V_i), J^T w is (-Im h, Re h)."""
    start = system.y_start
    column = system.y_column
    mirror = system.y_mirror
    v, power, given, multiplier, turned, total, step, _ = work
    worst = double(0.0)
    for k in range(len(start) - 1):
        real = imaginary = double(0.0)
        entry = np.int64(start[k])
        while True:
            i = column[np.uint64(entry)]
            across = mirror[np.uint64(entry)]
            g, b = load(y, 2 * across), load(y, 2 * across + 1)
            e, f = load(turned, 2 * i), load(turned, 2 * i + 1)
            real = real + g * e - b * f
            imaginary = imaginary + g * f + b * e
            if i == k:
                break
            entry += 1
        e = load(v, 2 * k)
        f = load(v, 2 * k + 1)
        p = load(power, 2 * k)
        q = load(power, 2 * k + 1)
        w_p, w_q = load(multiplier, 2 * k), load(multiplier, 2 * k + 1)
        angle = load(given, 2 * k) - w_p * q + w_q * p - e * imaginary - f * real
        magnitude = load(given, 2 * k + 1) + w_p * p + w_q * q + e * real - f * imaginary
        store(total, 2 * k + 1, magnitude)
        angle, magnitude = angle * load(free, 2 * k), magnitude * load(free, 2 * k + 1)
        store(step, 2 * k, angle)
        store(step, 2 * k + 1, magnitude)
        worst = max_abs(max_abs(worst, angle), magnitude)
    return worst


@inner
def _load_loss_gradient(
    system: PowerFlowSystem,
    rows: Lanes,
    voltages: SolvedVoltages,
    tables: GradientTables,
    free: Array,
    work: AdjointWorkspace,
) -> Lanes:
    """Start from w = 0, with c scaled to a largest entry of 1 for the float32 steps. Returns the scale."""
    position = system.position
    given = work.given
    step = work.step
    free_rows = 2 * system.n_unknown
    size = double(0.0)
    for bus in range(len(position)):
        vm = gather(voltages.vm, rows, bus)
        angle = where(vm > 0.0, gather(tables.va, rows, bus) * (180.0 / np.pi), 0.0)
        magnitude = where(vm > 0.0, gather(tables.vm, rows, bus) * vm, 0.0)
        store(given, 2 * position[bus], angle)
        store(given, 2 * position[bus] + 1, magnitude)
        size = max_abs(max_abs(size, angle), magnitude)
    size = where(size < 1e-300, 1.0, size)
    inverse = 1.0 / size
    for row in range(len(given)):
        store(given, row, load(given, row) * inverse)
        store(work.multiplier, row, 0.0)
        store(work.turned, row, 0.0)
        store(work.total, row, load(given, row))
        store(step, row, load(given, row) * load(free, row))
        if row >= free_rows:
            store(work.power, row, 0.0)
    return size


@kernel
def adjoint(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    blocks: Array,
    voltages: SolvedVoltages,
    reference: ChordReference,
    topology: TopologyArrays,
    work: AdjointWorkspace,
    tables: GradientTables,
) -> None:
    """A shared topology brings the reference's factors; a scenario's own is factorised at its solution."""
    y, free, factors = topology
    v = work.v
    multiplier = work.multiplier
    turned = work.turned
    step = work.step
    square = reference.square
    for block in range(len(blocks)):
        rows = load(blocks, block)
        load_solution(system, voltages.vm, voltages.va, rows, v)
        factorise_own(system, inputs, blocks, block, v, topology, y)
        _injections(system, y, v, work.power)
        size = _load_loss_gradient(system, rows, voltages, tables, free, work)

        active = size > 0.0
        relaxation = single(1.0)
        worst = last = before_last = double(np.inf)
        for iteration in range(_MAX_ITERATIONS):
            substitute_transposed(system.pattern, factors, step)
            for row in range(2 * system.n_unknown):  # a held magnitude's row is no multiplier
                store(step, row, load(step, row) * single(load(free, row)))
            estimate = next_relaxation(system, step, work.last_step, relaxation)
            if iteration > 1 and y.ndim == 1:
                relaxation = estimate
            for i in range(system.n_unknown):
                e, f = load(v, 2 * i), load(v, 2 * i + 1)
                share = relaxation
                if y.ndim == 1:  # J is nearest the reference's once its rows are scaled as in chord steps
                    share = relaxation * load(square, i) / single(e * e + f * f)
                share = where(active, share, 0.0)
                w_p = load(multiplier, 2 * i) - load(step, 2 * i) * share
                w_q = load(multiplier, 2 * i + 1) - load(step, 2 * i + 1) * share
                store(multiplier, 2 * i, w_p)
                store(multiplier, 2 * i + 1, w_q)
                store(turned, 2 * i, w_p * e + w_q * f)
                store(turned, 2 * i + 1, w_q * e - w_p * f)
            worst = _residual(system, y, free, work)
            active &= worst > _TOL
            if iteration >= GRACE_ITERATIONS:
                active &= worst <= _STALL_RATIO * before_last
            if not any_lane(active):
                break
            before_last = last
            last = worst
        scatter(tables.settled, rows, 0, where(worst <= _TOL, 1.0, 0.0))
        _save(system, rows, size, work, tables)


@inner
def _save(
    system: PowerFlowSystem, rows: Lanes, size: Lanes, work: AdjointWorkspace, out: GradientTables
) -> None:
    position = system.position
    gen_position = system.gen_position
    multiplier = work.multiplier
    v = work.v
    per_mw = size / system.base_mva
    for part, table in enumerate((out.pd, out.qd)):
        for bus in range(len(position) if len(table) else 0):
            scatter(table, rows, bus, load(multiplier, 2 * position[bus] + part) * per_mw)
    for gen in range(len(gen_position)):
        i = gen_position[gen]
        if i >= 0 and len(out.pg):
            scatter(out.pg, rows, gen, (0.0 - load(multiplier, 2 * i)) * per_mw)
        if i >= 0 and len(out.vg) and system.regulator[i] == gen:
            e, f = load(v, 2 * i), load(v, 2 * i + 1)
            scatter(out.vg, rows, gen, load(work.total, 2 * i + 1) * size / sqrt(e * e + f * f))
