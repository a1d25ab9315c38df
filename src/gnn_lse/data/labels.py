"""Labelling scenarios with their solved voltages, by PYPOWER's Newton solver or by ours."""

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
from gnn_lse.grid.scenarios import Scenarios, iter_ybus_and_types, mismatch
from gnn_lse.powerflow.engine import PowerFlowEngine
from gnn_lse.workers import map_in_processes

_TOLERANCE = 1e-8  # p.u.
_PYPOWER_OPTIONS = ppoption(PF_TOL=_TOLERANCE, PF_MAX_IT=10, VERBOSE=0)
_BUSES_PER_CALL = 3000  # scenarios times buses, in one call of PYPOWER
_BUSES_PER_WORKER = 50_000  # less work than this does not repay starting a process


@dataclass(frozen=True)
class LabelledScenarios:
    """Scenarios that have a power-flow solution, together with that solution.

    Attributes:
        scenarios: The operating points.
        voltage: (scenarios, buses) phasors in p.u. A bus with no supply has 1.
        unsolved: How many more scenarios were drawn, but left out because no solution was found.
    """

    scenarios: Scenarios
    voltage: Array
    unsolved: int = 0

    def __len__(self) -> int:
        return len(self.voltage)


def label_with_pypower(
    grid: Grid, scenarios: Scenarios, workers: int | None = None, title: str | None = None
) -> LabelledScenarios:
    """Solve each scenario to 1e-8 p.u. by PYPOWER's Newton method, starting from the solved base case.

    Args:
        grid: The grid of the scenarios.
        scenarios: What to solve. Those that do not converge in ten iterations are left out.
        workers: The most processes to use. None means one for each core.
        title: The text of a progress bar. None shows no bar.
    """
    network = network_of(grid)
    stored_vm = np.where(network.stored_vm > 0, network.stored_vm, 1)
    start = stored_vm * np.exp(1j * network.stored_va)
    base_case = _solve_with_pypower(network, Scenarios.of(grid), start)[0]
    if np.isfinite(base_case).all():
        start = base_case

    count = len(scenarios)
    per_call = -(-_BUSES_PER_CALL // network.n_bus)  # rounded up
    workers = min(workers or available_cores(), count * network.n_bus // _BUSES_PER_WORKER)
    calls = ((network, scenarios[first : first + per_call], start) for first in range(0, count, per_call))
    chunks = [np.empty((0, network.n_bus), complex)]
    with tqdm(total=count, desc=title, unit=" scenarios", disable=None if title else True) as bar:
        for chunk in map_in_processes(_solve_with_pypower, calls, workers):
            chunks.append(chunk)
            bar.update(len(chunk))
    voltage = np.concatenate(chunks)
    return _keep_solved(scenarios, voltage, np.isfinite(voltage).all(axis=1))


def label_with_solver(
    grid: Grid, scenarios: Scenarios, workers: int | None = None, title: str | None = None
) -> LabelledScenarios:
    """Do as `label_with_pypower`, by the compiled solver on `workers` threads.

    It is too quick to need a progress bar, so `title` is ignored.
    """
    voltage, solved = PowerFlowEngine(grid, workers).phasors(scenarios, _TOLERANCE)
    return _keep_solved(scenarios, voltage, solved)


LABELLERS = {"pypower": label_with_pypower, "compiled": label_with_solver}  # by the value of `data.labeller`


def _keep_solved(scenarios: Scenarios, voltage: Array, solved: Array) -> LabelledScenarios:
    if solved.all() and len(solved) > 1:
        return LabelledScenarios(scenarios, voltage)
    rows = np.flatnonzero(solved)
    return LabelledScenarios(scenarios[rows], voltage[rows], unsolved=len(solved) - len(rows))


def _solve_with_pypower(network: Network, scenarios: Scenarios, start: Array) -> Array:
    """Return (scenarios, buses) phasors, with NaN where Newton's method did not converge.

    The scenarios go to PYPOWER as the islands of one large grid, since most of a small call is overhead.
    """
    count = len(scenarios)
    blocks, kinds = zip(*iter_ybus_and_types(network, scenarios), strict=True)
    ybus = sparse.csr_matrix(sparse.block_diag(blocks))  # PYPOWER multiplies with `*`, so no sparse array
    slack, pv, pq = (
        np.flatnonzero(np.equal(kinds, kind)) for kind in (BusType.SLACK, BusType.PV, BusType.PQ)
    )
    magnitude = np.where(scenarios.regulators(network) >= 0, scenarios.setpoint(network), np.abs(start))
    guess = np.where(network.supplied, magnitude * np.exp(1j * np.angle(start)), 1)
    power = scenarios.power(network).ravel()

    with warnings.catch_warnings(action="ignore"):  # a diverging solve overflows on its way
        try:
            last_iterate = newtonpf(ybus, power, guess.ravel(), slack, pv, pq, _PYPOWER_OPTIONS)[0]
        except RuntimeError:  # SuperLU found the Jacobian singular
            last_iterate = np.full(guess.size, np.nan, complex)
        voltage = last_iterate.reshape(guess.shape)
        if count > 1 and not np.isfinite(voltage).all():  # one island may have spoilt the others' steps
            one_by_one = [_solve_with_pypower(network, scenarios[k : k + 1], start) for k in range(count)]
            return np.concatenate(one_by_one)
        error = mismatch(network, scenarios, voltage)
        solved = np.maximum(abs(error.real), abs(error.imag)).max(axis=1) < _TOLERANCE
    return np.where(solved[:, None], voltage, np.nan)
