"""Reference voltages, from PYPOWER's Newton solver or from ours."""

import warnings
from dataclasses import dataclass

import numpy as np
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from tqdm import tqdm

from gnn_lse.arrays import Array, available_cores
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios, each_network, mismatch
from gnn_lse.powerflow.engine import Engine
from gnn_lse.workers import in_processes

_TOLERANCE = 1e-8
_OPTIONS = ppoption(PF_TOL=_TOLERANCE, PF_MAX_IT=10, VERBOSE=0)
_BUSES_A_CALL = 3000
_BUSES_A_WORKER = 50_000  # less work than this does not repay starting a process


@dataclass(frozen=True)
class Labelled:
    """Scenarios that have a solution, with it."""

    scenarios: Scenarios
    voltage: Array  # (scenarios, buses) phasors in p.u.; 1 at a bus with no supply
    unsolved: int = 0  # scenarios that were drawn but left out

    def __len__(self) -> int:
        return len(self.voltage)


def label(grid: Grid, scenarios: Scenarios, workers: int | None = None, title: str | None = None) -> Labelled:
    """Solve each scenario to 1e-8 from the solved base case. A `title` shows a progress bar."""
    network = network_of(grid)
    start = np.where(network.stored_vm > 0, network.stored_vm, 1) * np.exp(1j * network.stored_va)
    base = _solve(network, Scenarios.of(grid), start)[0]
    if np.isfinite(base).all():
        start = base

    count = len(scenarios)
    step = -(-_BUSES_A_CALL // network.n_bus)
    workers = min(workers or available_cores(), count * network.n_bus // _BUSES_A_WORKER)
    calls = ((network, scenarios[first : first + step], start) for first in range(0, count, step))
    solved = [np.empty((0, network.n_bus), complex)]
    with tqdm(total=count, desc=title, unit=" scenarios", disable=None if title else True) as bar:
        for chunk in in_processes(_solve, calls, workers):
            solved.append(chunk)
            bar.update(len(chunk))
    voltage = np.concatenate(solved)
    return _kept(scenarios, voltage, np.isfinite(voltage).all(axis=1))


def label_compiled(
    grid: Grid, scenarios: Scenarios, workers: int | None = None, title: str | None = None
) -> Labelled:
    """As `label`, by the checked solver. It is too quick to need a progress bar."""
    return _kept(scenarios, *Engine(grid, workers).phasors(scenarios, _TOLERANCE))


LABELLERS = {"pypower": label, "compiled": label_compiled}


def _kept(scenarios: Scenarios, voltage: Array, solved: Array) -> Labelled:
    if solved.all() and len(solved) > 1:
        return Labelled(scenarios, voltage)
    kept = np.flatnonzero(solved)
    return Labelled(scenarios[kept], voltage[kept], len(solved) - len(kept))


def _solve(network: Network, scenarios: Scenarios, start: Array) -> Array:
    """(scenarios, buses) phasors; NaN where Newton did not converge.

    The scenarios go to PYPOWER as islands of one large grid, since most of a small call is overhead.
    """
    count = len(scenarios)
    blocks, kinds = zip(*each_network(network, scenarios), strict=True)
    ybus = sparse.csr_matrix(sparse.block_diag(blocks))  # PYPOWER multiplies with `*`: not the array type
    magnitude = np.where(scenarios.regulators(network) >= 0, scenarios.setpoint(network), np.abs(start))
    first = np.where(network.supplied, magnitude * np.exp(1j * np.angle(start)), 1)
    roles = [np.flatnonzero(np.equal(kinds, role)) for role in (BusType.SLACK, BusType.PV, BusType.PQ)]
    with warnings.catch_warnings(action="ignore"):  # a diverging solve overflows on its way
        try:
            last = newtonpf(ybus, scenarios.power(network).ravel(), first.ravel(), *roles, _OPTIONS)[0]
        except RuntimeError:  # SuperLU found the Jacobian singular
            last = np.full(first.size, np.nan, complex)
        voltage = last.reshape(first.shape)
        if count > 1 and not np.isfinite(voltage).all():  # one island may have spoilt the others' steps
            return np.concatenate([_solve(network, scenarios[row : row + 1], start) for row in range(count)])
        error = mismatch(network, scenarios, voltage)
        solved = np.maximum(abs(error.real), abs(error.imag)).max(axis=1) < _TOLERANCE
    return np.where(solved[:, None], voltage, np.nan)
