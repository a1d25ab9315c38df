"""The short way for one scenario that changes only loads and set-points, whose time is mostly overhead."""

from typing import Any

import numpy as np
from numba import typeof

from gnn_lse.arrays import NO_TABLE, read_only
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.kernels.layout import SOLVED, Inputs, Job, Output, Reference, State, Topology
from gnn_lse.powerflow.one_lane import narrow
from gnn_lse.powerflow.setup.prepared import PreparedGrid


class SingleChord:
    """One thread's chord call, with every record built beforehand and its types checked once."""

    def __init__(self, prepared: PreparedGrid, iterations: int, stall_ratio: float) -> None:
        compiled = prepared.compiled
        network = prepared.network
        self._system = compiled.system
        self._free = compiled.free
        self._limits = (iterations, stall_ratio)
        self._tables = [np.empty((1, count)) for count in (network.n_bus,) * 2 + (network.n_gen,) * 2]
        fixed = np.empty((1, 0), np.int64), network.kind[None], NO_TABLE
        self._inputs = Inputs._make(map(read_only, (*self._tables, *fixed)))
        precisions = (np.float64, np.float64, np.float32, np.float32)
        self._state = State._make(np.zeros((2 * network.n_bus, 1), each) for each in precisions)
        self._blocks = np.zeros((1, 1), np.int64)
        self._kernel: Any = None

    def solve(self, scenarios: Scenarios, reference: Reference, tol: float) -> Output | None:
        """None unless chord steps suffice."""
        pd, qd, pg, vg = self._tables
        pd[:] = scenarios.pd
        qd[:] = scenarios.qd
        pg[:] = scenarios.pg
        vg[:] = scenarios.vg
        counts = np.zeros((1, 1), np.int64), np.empty((1, 1), np.int8)
        out = Output(
            NO_TABLE, np.empty(pd.shape), np.empty(pd.shape), np.empty((1, 1)), np.empty((1, 1)), *counts
        )
        job = Job(self._blocks, reference.start, tol, self._limits[0])
        topology = Topology(self._system.admittance, self._free, reference.factors)
        arguments = (
            self._system,
            self._inputs,
            job,
            self._limits[1],
            reference,
            topology,
            self._state,
            None,
            out,
        )
        if self._kernel is None:
            self._kernel = narrow("chord").compile(tuple(map(typeof, arguments)))
        self._kernel(*arguments)
        return out if out.outcome.item() == SOLVED else None
