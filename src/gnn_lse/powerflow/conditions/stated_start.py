"""Solving from the voltages that a scenario states as its start.

The power flow equations have several roots, and an optimum need not lie on the one that the base case leads
to. A compensator that gives much Q, for example, has a second root with far higher voltages once that Q is
fixed. So the scenarios of an optimum carry its voltages, and Newton's method stays on their branch of roots.
"""

from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.conditions.high_root import reject_low_roots
from gnn_lse.powerflow.conditions.operation import PreparedScenarios
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.layout import SOLVED, KernelOutput
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.setup.compiled import start_table
from gnn_lse.powerflow.setup.prepared import PreparedGrid
from gnn_lse.powerflow.status import STATUS_CODE, Status

_SAME_VOLTAGE = 1e-6  # p.u.


def has_start(scenarios: Scenarios) -> bool:
    """Tell whether the scenarios have a table of start voltages."""
    return scenarios.vm_start is not None or scenarios.va_start is not None


def starts_without_slack(network: Network, scenarios: Scenarios) -> bool:
    """Tell whether a scenario's start has no supply at a slack bus, as when an outage cuts that bus off."""
    return scenarios.vm_start is not None and bool((scenarios.vm_start[:, network.slack] == 0).any())


def solve_from_start(
    prepared: PreparedGrid, chunk: PreparedScenarios, out: KernelOutput, codes: Array, tol: float
) -> Array:
    """Solve the scenarios that state a start, to a mismatch of `tol` p.u., and update `out` and `codes`.

    A voltage that the start leaves out is the base case's. Each slack keeps the angle that it starts with,
    since an optimum may have chosen the angles between the slacks of one island.

    Returns:
        The rows that state no start, or that are not solved from it.
    """
    base = prepared.base_voltage
    vm, va = _start_tables(chunk.scenarios, chunk.count)
    states_start = (~np.isnan(vm) | ~np.isnan(va)).any(axis=1)
    rows = np.flatnonzero(states_start)
    magnitude = np.where(vm[rows] > 0, vm[rows], np.abs(base))
    angle = np.where(np.isnan(va[rows]), np.angle(base), np.deg2rad(va[rows]))
    start = np.zeros(vm.shape, complex)
    start[rows] = magnitude * np.exp(1j * angle)
    origin = prepared.reference._replace(start=start_table(start))

    out.outcome[:] = SOLVED  # it is uninitialised, and `fall_back` skips a row that is marked invalid
    compiled = prepared.compiled.with_slack_angles_of_start()
    fall_back(compiled, chunk.inputs, chunk.conditions, rows, origin, out, codes, tol)
    if chunk.conditions is not None:
        reject_low_roots(prepared, chunk.inputs, chunk.conditions, out, codes, tol, rows, trust_start=True)
    left = np.flatnonzero(~states_start | (out.outcome[:, 0] != SOLVED))
    codes[left] = STATUS_CODE[Status.CHORD]
    return left


def without_needless_starts(scenarios: Scenarios, solution: Solution) -> Scenarios:
    """Drop the start of each scenario whose `solution`, found with no start, is that start.

    Chord steps then solve its outages, which is far quicker than Newton's method. That is safe only near the
    base case, so a scenario that needed more than chord steps keeps its start.
    """
    vm, va = _start_tables(scenarios, len(solution))
    distance = np.abs(vm * np.exp(1j * np.deg2rad(va)) - solution.vm * np.exp(1j * np.deg2rad(solution.va)))
    agrees = (distance < _SAME_VOLTAGE) | (np.isnan(solution.vm) & ~(vm > 0))
    is_needless = agrees.all(axis=1) & (solution.codes == STATUS_CODE[Status.CHORD])
    if is_needless.all():
        return scenarios.without_start()
    is_needless = is_needless[:, None]
    return replace(
        scenarios, vm_start=np.where(is_needless, np.nan, vm), va_start=np.where(is_needless, np.nan, va)
    )


def _start_tables(scenarios: Scenarios, count: int) -> tuple[Array, Array]:
    """Return the (count, buses) magnitudes and angles, with NaN for those that are not stated."""
    shape = (count, scenarios.pd.shape[1])
    vm = np.nan if scenarios.vm_start is None else scenarios.vm_start
    va = np.nan if scenarios.va_start is None else scenarios.va_start
    return np.broadcast_to(vm, shape), np.broadcast_to(va, shape)
