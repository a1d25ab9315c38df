"""PYPOWER's Newton and fast-decoupled solvers, one scenario at a time as it runs them."""

import warnings
from typing import Any

import numpy as np
from pypower.fdpf import fdpf
from pypower.makeB import makeB
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.evaluation.settings import TOLERANCE
from gnn_lse.grid.columns import Branch, Bus, BusType
from gnn_lse.grid.grid import Grid, network_of, ppc_of
from gnn_lse.grid.scenarios import Scenarios, iter_ybus_and_types

_XB = 2  # PYPOWER's number for the XB scheme
_NEWTON = ppoption(VERBOSE=0, PF_TOL=TOLERANCE, PF_MAX_IT=20)
# fdpf tests mismatch / |V|, so it needs a margin to meet the tolerance wherever |V| <= 1.2.
_DECOUPLED = ppoption(VERBOSE=0, PF_TOL=TOLERANCE / 1.2, PF_MAX_IT_FD=100)


class PypowerBaselines:
    """Calls the inner solvers: `runpf` would add its set-up to every scenario's time."""

    def __init__(self, grid: Grid) -> None:
        self._network = network = network_of(grid)
        case = ppc_of(grid)
        self._bus = case["bus"]
        self._branch = case["branch"]
        self._bus[:, Bus.ID] = np.arange(network.n_bus)
        self._branch[:, Branch.FROM], self._branch[:, Branch.TO] = network.from_bus, network.to_bus
        self._branch[:, Branch.STATUS] = network.branch_on
        self._intact = self._decoupled_matrices(np.empty(0, int), None)

    def newton(self, scenarios: Scenarios, start: Any) -> tuple[Array, Array]:
        return self._solve(scenarios, start, decoupled=False)

    def decoupled(self, scenarios: Scenarios, start: Any) -> tuple[Array, Array]:
        return self._solve(scenarios, start, decoupled=True)

    def _decoupled_matrices(self, opened: Array, impedance: Array | None) -> list[Any]:
        """B' and B''."""
        branch = self._branch.copy()
        if impedance is not None:
            branch[:, Branch.R], branch[:, Branch.X] = impedance.real, impedance.imag
        branch = np.delete(branch, np.r_[opened, np.flatnonzero(~self._network.branch_on)], axis=0)
        with np.errstate(all="ignore"):  # XB divides by X, which may be zero
            return list(makeB(self._network.base_mva, self._bus, branch, _XB))

    def _solve(self, scenarios: Scenarios, start: Array, decoupled: bool) -> tuple[Array, Array]:
        network = self._network
        solver, options = (fdpf, _DECOUPLED) if decoupled else (newtonpf, _NEWTON)
        power = scenarios.power(network)
        impedance = scenarios.impedance(network)
        outages = scenarios.outage_rows()
        voltage = np.full(start.shape, np.nan, np.complex128)
        iterations = np.zeros(len(start), int)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # divergence shows in the metrics
            for row, (ybus, kind) in enumerate(iter_ybus_and_types(network, scenarios)):
                b = self._intact if decoupled else []
                if decoupled and ybus is not network.intact_ybus:
                    own = None if impedance is None else impedance[row]
                    b = self._decoupled_matrices(outages[row][outages[row] >= 0], own)
                first = np.where(network.supplied, start[row], 1)
                roles = (np.flatnonzero(kind == role) for role in (BusType.SLACK, BusType.PV, BusType.PQ))
                try:  # PYPOWER needs a matrix, whose `*` is the product
                    voltage[row], _, iterations[row] = solver(
                        sparse.csr_matrix(ybus), power[row], first, *b, *roles, options
                    )
                except (RuntimeError, ValueError):
                    continue  # a singular or empty matrix: the row stays NaN and counts as failed
        return voltage, iterations
