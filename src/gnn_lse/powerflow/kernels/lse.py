"""The paper's Algorithm 1, the linear state estimation (LSE) that refines a prediction.

With the buses split into PQ (p), PV (v) and slack (s), it clips the PQ magnitudes and then repeats

    Y_pp V_p = conj(S_p / V_p) - Y_pv V_v - Y_ps V_s

Here that is solved for the change in V_p, which is the same iteration and yields the mismatch on the way:

    Y_pp dV = conj((S_specified - S(V)) / V),    V_p <- V_p + dV

PV angles never move, so a P mismatch remains at PV buses. `chord.py` extends the method to them.
"""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.block import load_power, load_start, load_topology, save
from gnn_lse.powerflow.kernels.layout import (
    IterationJob,
    IterationState,
    KernelInputs,
    KernelOutput,
    PowerFlowSystem,
    TopologyArrays,
)
from gnn_lse.powerflow.kernels.lu import factorise, substitute
from gnn_lse.powerflow.kernels.physics import mismatch
from gnn_lse.simd.jit import inner, kernel
from gnn_lse.simd.lanes import any_lane, maximum, minimum, sqrt, where
from gnn_lse.simd.wide import double, load, store

# The range to which the start's PQ magnitudes are clipped, p.u.
_MIN_START_VM = 0.8
_MAX_START_VM = 1.2


@inner
def _write_pq_admittance(system: PowerFlowSystem, y: Array, free: Array, factors: Array) -> None:
    """Write Y_pp of `y` to `factors`, as blocks [[G, -B], [B, G]].

    A bus whose magnitude is not `free` gets rows of the identity.
    """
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
def factorise_pq_admittance(system: PowerFlowSystem, free: Array, factors: Array) -> None:
    """Fill every lane of `factors` with those of the intact grid's Y_pp, for the roles `free`."""
    _write_pq_admittance(system, system.admittance, free, factors)
    factorise(system.pattern, factors)


@inner
def _factorise_per_scenario(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    blocks: Array,
    block: int,
    topology: TopologyArrays,
    y: Array,
) -> None:
    """Load the block's topology and factorise each Y_pp, unless `y`, which is `topology.y`, is shared."""
    if y.ndim == 2:
        load_topology(system, inputs, blocks, block, topology)
        _write_pq_admittance(system, y, topology.free, topology.factors)
        factorise(system.pattern, topology.factors)


@kernel
def lse(
    system: PowerFlowSystem,
    inputs: KernelInputs,
    job: IterationJob,
    topology: TopologyArrays,
    state: IterationState,
    out: KernelOutput,
) -> None:
    """Run Algorithm 1 on the job's scenarios, and write the answers to `out`.

    A shared `topology` must bring the factors of `factorise_pq_admittance`.
    """
    blocks, start, tol, max_iterations = job
    y, free, factors = topology
    v, power, change, _ = state
    for block in range(len(blocks)):
        rows = load(blocks, block)
        _factorise_per_scenario(system, inputs, blocks, block, topology, y)
        valid = load_power(system, inputs, rows, power)
        load_start(system, inputs, rows, start, free, v)

        # Clip the magnitudes of PQ buses.
        for i in range(system.n_unknown):
            e, f = load(v, 2 * i), load(v, 2 * i + 1)
            vm = sqrt(e * e + f * f)
            clipped = minimum(maximum(vm, _MIN_START_VM), _MAX_START_VM)
            scale = where(load(free, 2 * i + 1) > 0.0, clipped / vm, 1.0)
            store(v, 2 * i, where(vm == 0.0, _MIN_START_VM, e * scale))
            store(v, 2 * i + 1, where(vm == 0.0, 0.0, f * scale))

        active = valid
        iterations = double(0.0)
        worst = double(np.inf)
        for iteration in range(max_iterations + 1):
            worst = mismatch(system, y, free, v, power, change)
            active &= worst > tol
            if iteration == max_iterations or not any_lane(active):
                break

            # The current mismatch conj((p + jq) / V) at PQ buses, and from it dV.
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
