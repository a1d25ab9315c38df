"""The short cut for one scenario that changes only loads and set-points.

Such a solve spends most of its time in Python, not in the kernel. So the kernel's records are built once and
reused, and the kernel is called without Numba's check of its argument types.
"""

from typing import Any

import numpy as np
from numba import typeof

from gnn_lse.arrays import NO_TABLE, read_only
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow import kernels
from gnn_lse.powerflow.kernels.layout import (
    SOLVED,
    ChordReference,
    IterationJob,
    IterationState,
    KernelInputs,
    KernelOutput,
    TopologyArrays,
)
from gnn_lse.powerflow.setup.compiled import CompiledGrid
from gnn_lse.simd.widths import kernel_at_width


class SingleScenarioSolver:
    """The chord kernel, one lane wide, with its own buffers. Only one thread may use it at a time.

    Args:
        compiled: The grid, laid out for the kernels.
        iterations: The most steps to take.
        stall_ratio: Give up once two steps fail to shrink the mismatch to this share of what it was.
    """

    def __init__(self, compiled: CompiledGrid, iterations: int, stall_ratio: float) -> None:
        network = compiled.network
        self._system = compiled.system
        self._free = compiled.free
        self._iterations = iterations
        self._stall_ratio = stall_ratio

        # Each scenario is copied into these buffers, which the kernel sees through read-only views.
        self._pd = np.empty((1, network.n_bus))
        self._qd = np.empty((1, network.n_bus))
        self._pg = np.empty((1, network.n_gen))
        self._vg = np.empty((1, network.n_gen))
        self._inputs = KernelInputs(
            pd=read_only(self._pd),
            qd=read_only(self._qd),
            pg=read_only(self._pg),
            vg=read_only(self._vg),
            outages=read_only(np.empty((1, 0), np.int64)),
            kind=read_only(network.kind[None]),
            stamps=read_only(NO_TABLE),
        )
        shape = (2 * network.n_bus, 1)
        self._state = IterationState(
            np.zeros(shape, np.float64),  # the voltages
            np.zeros(shape, np.float64),  # the specified injections
            np.zeros(shape, np.float32),  # the step
            np.zeros(shape, np.float32),  # the step before it
        )
        self._blocks = np.zeros((1, 1), np.int64)  # one block, which holds row 0
        self._kernel: Any = None

    def solve(self, scenario: Scenarios, reference: ChordReference, tol: float) -> KernelOutput | None:
        """Take chord steps from the reference to a mismatch of `tol` p.u. Returns None if they stall."""
        self._pd[:] = scenario.pd
        self._qd[:] = scenario.qd
        self._pg[:] = scenario.pg
        self._vg[:] = scenario.vg
        shape = self._pd.shape
        out = KernelOutput(  # keywords would be slower
            NO_TABLE,  # phasors
            np.empty(shape),  # vm
            np.empty(shape),  # va
            np.empty((1, 1)),  # unserved load
            np.empty((1, 1)),  # mismatch
            np.zeros((1, 1), np.int64),  # iterations
            np.empty((1, 1), np.int8),  # outcome
        )
        arguments = (
            self._system,
            self._inputs,
            IterationJob(self._blocks, reference.start, tol, self._iterations),
            self._stall_ratio,
            reference,
            TopologyArrays(self._system.admittance, self._free, reference.factors),
            self._state,
            None,  # no model
            out,
        )
        if self._kernel is None:
            self._kernel = kernel_at_width(kernels, "chord", 1).compile(
                tuple(typeof(argument) for argument in arguments)
            )
        self._kernel(*arguments)
        return out if out.outcome.item() == SOLVED else None
