"""The paper's Algorithm 1: Y_pp V_pq = conj(S_pq / V_pq) - Y_pv V_pv - Y_ps V_s, repeated.

It is solved for the change in V_pq, Y_pp dV = conj(mismatch / V), which is the same iteration and yields
the mismatch on the way. PV angles never move.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.block import load_power, load_start, load_topology, save
from gnn_lse.powerflow.kernels.layout import Inputs, Job, Output, State, System, Topology
from gnn_lse.powerflow.kernels.lu import factorise, substitute
from gnn_lse.powerflow.kernels.physics import mismatch
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import any_lane, maximum, minimum, sqrt, where
from gnn_lse.simd.wide import double, load, store

_LOWEST_START, _HIGHEST_START = 0.8, 1.2  # p.u.


@inner
def pq_admittance(system: System, y: Array, free: Array, factors: Array) -> None:
    """Y_pp as real 2x2 blocks; a bus that is not PQ gets rows of the identity."""
    for row in range(len(factors)):
        store(factors, row, 0.0)
    for i in range(system.n_unknown):
        is_pq = load(free, 2 * i + 1) > 0.0
        for entry in range(system.y_start[i], system.y_start[i + 1]):
            k = system.y_column[entry]
            if k < system.n_unknown:
                g = where(is_pq, load(y, 2 * entry), 1.0 if k == i else 0.0)
                b = where(is_pq, load(y, 2 * entry + 1), 0.0)
                block = 4 * system.y_slot[entry]
                store(factors, block, g)
                store(factors, block + 1, 0.0 - b)
                store(factors, block + 2, b)
                store(factors, block + 3, g)


@kernel
def factorise_pq_admittance(system: System, free: Array, factors: Array) -> None:
    """The intact grid's factors, the same in every lane."""
    pq_admittance(system, system.admittance, free, factors)
    factorise(system.pattern, factors)


@inner
def _factorise_own(
    system: System, inputs: Inputs, blocks: Array, block: int, topology: Topology, y: Array
) -> None:
    if y.ndim == 2:
        load_topology(system, inputs, blocks, block, topology)
        pq_admittance(system, y, topology.free, topology.factors)
        factorise(system.pattern, topology.factors)


@kernel
def lse(system: System, inputs: Inputs, job: Job, topology: Topology, state: State, out: Output) -> None:
    blocks, start, tol, max_iterations = job
    y, free, factors = topology
    v, power, change, _ = state
    for block in range(len(blocks)):
        rows = load(blocks, block)
        _factorise_own(system, inputs, blocks, block, topology, y)
        valid = load_power(system, inputs, rows, power)
        load_start(system, inputs, rows, start, free, v)
        for i in range(system.n_unknown):
            e, f = load(v, 2 * i), load(v, 2 * i + 1)
            vm = sqrt(e * e + f * f)
            clipped = minimum(maximum(vm, _LOWEST_START), _HIGHEST_START)
            scale = where(load(free, 2 * i + 1) > 0.0, clipped / vm, 1.0)
            store(v, 2 * i, where(vm == 0.0, _LOWEST_START, e * scale))
            store(v, 2 * i + 1, where(vm == 0.0, 0.0, f * scale))

        active = valid
        iterations = double(0.0)
        worst = double(np.inf)
        for iteration in range(max_iterations + 1):
            worst = mismatch(system, y, free, v, power, None, change)
            active &= worst > tol
            if iteration == max_iterations or not any_lane(active):
                break
            for i in range(system.n_unknown):
                e, f = load(v, 2 * i), load(v, 2 * i + 1)
                p, q = load(change, 2 * i), load(change, 2 * i + 1)
                scale = load(free, 2 * i + 1) / (e * e + f * f)
                store(change, 2 * i, (p * e + q * f) * scale)
                store(change, 2 * i + 1, (p * f - q * e) * scale)
            substitute(system.pattern, factors, change)
            for row in range(2 * system.n_unknown):
                store(v, row, load(v, row) + where(active, load(change, row), 0.0))
            iterations += where(active, 1.0, 0.0)
        outcome = where(valid, where(worst <= tol, layout.SOLVED, layout.FAILED), layout.INVALID)
        save(system, inputs, rows, v, worst, iterations, outcome, out)
