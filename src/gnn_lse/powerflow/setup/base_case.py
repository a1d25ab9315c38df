"""Finding the operating point from which every scenario starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_with_local_control
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.conditions.operation import DEFAULT_OPTIONS, PreparedScenarios
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.layout import AT_PRECISION_LIMIT, CONTINUATION, DAMPED, SOLVED, KernelInputs
from gnn_lse.powerflow.setup.compiled import CompiledGrid, new_output, start_table
from gnn_lse.powerflow.setup.single_scenario import SingleScenarioSolver
from gnn_lse.powerflow.setup.starts import ColdStarts

_TOL = 1e-10
_ROUGH_TOL = 1e-5  # from here, factorising again takes chord steps to `_TOL` at once
_LOWEST_PLAUSIBLE_VM = 0.5


def base_voltage(grid: Grid, compiled: CompiledGrid, starts: ColdStarts) -> Array:
    """With voltage devices, the solution without them is only a start, after the stored voltages."""
    case = Scenarios.of(grid)
    network = compiled.network
    if not network.voltage_devices:
        return _plain_voltage(compiled, starts, case)
    local = network_with_local_control(grid)
    plain = _plain_voltage(CompiledGrid(local), ColdStarts(local), case)
    operation = PreparedScenarios(grid, compiled, case, DEFAULT_OPTIONS)
    for start in (*_stored(network), plain):
        voltage = _newton_root(compiled, operation.inputs, start, operation.conditions)
        if voltage is not None and _is_plausible(network, voltage):
            return voltage
    return plain


def _is_plausible(network: Network, voltage: Array) -> bool:
    return _within_90_degrees(network, voltage) and np.abs(voltage).min() > _LOWEST_PLAUSIBLE_VM


def _within_90_degrees(network: Network, voltage: Array) -> bool:
    turned = voltage[network.from_bus] * np.conj(voltage[network.to_bus] * np.exp(1j * network.shift))
    return bool((turned.real[network.branch_on] > 0).all())


def _plain_voltage(compiled: CompiledGrid, starts: ColdStarts, case: Scenarios) -> Array:
    """The case's solution, or that of a lighter loading if it has none.

    A small mismatch does not prove a root right, so starts are tried until one gives a plausible root.
    """
    for loading in (1.0, 0.5, 0.1, 0.0):
        scaled = replace(case, pd=case.pd * loading, qd=case.qd * loading, pg=case.pg * loading)
        low_voltage_roots = []
        for start in _candidates(compiled.network, starts, scaled):
            voltage = _chord_root(compiled, scaled, start)
            if voltage is None or not _is_plausible(compiled.network, voltage):
                voltage = _newton_root(compiled, compiled.inputs(scaled), start)
            if voltage is not None and _within_90_degrees(compiled.network, voltage):
                if np.abs(voltage).min() > _LOWEST_PLAUSIBLE_VM:
                    return voltage
                low_voltage_roots.append(voltage)
        if low_voltage_roots:
            return max(low_voltage_roots, key=lambda voltage: np.abs(voltage).min())
    return starts.flat(case)[0]


def _chord_root(compiled: CompiledGrid, case: Scenarios, start: Array) -> Array | None:
    """The root that chord steps reach from `start`, if any.

    Most cases end here, and so a first run need not wait for Newton's kernel, the slowest to compile.
    """
    network = compiled.network
    solver = SingleScenarioSolver(compiled, iterations=30, stall_ratio=0.5)
    voltage = start
    for tol in (_ROUGH_TOL, _TOL):
        out = solver.solve(case, compiled.reference(voltage, network.kind), tol)
        if out is None:
            return None
        voltage = np.where(network.supplied, out.vm[0] * np.exp(1j * np.deg2rad(out.va[0])), 1)
    return voltage


def _newton_root(
    compiled: CompiledGrid, inputs: KernelInputs, start: Array, conditions: ConditionTables | None = None
) -> Array | None:
    """The root that damped Newton or else continuation reaches from `start`, if any."""
    adapted = conditions and (conditions, compiled.no_binding_limits)
    table = start_table(start[None])
    for mode, iterations in ((DAMPED, 30), (CONTINUATION, 10)):
        out = new_output(1, len(start), phasors=True, polar=False)
        compiled.newton(
            inputs, np.arange(1), table, out, tol=_TOL, iterations=iterations, mode=mode, adapted=adapted
        )
        if out.outcome[0, 0] in (SOLVED, AT_PRECISION_LIMIT):
            return out.phasors.view(complex)[0]
    return None


def _stored(network: Network) -> Iterator[Array]:
    vm, va = network.stored_vm[network.supplied], network.stored_va[network.supplied]
    angles_stored = len(np.unique(network.stored_va[network.kind <= BusType.PV])) > 1
    if angles_stored and np.isfinite(vm + va).all() and vm.min() > 0:
        yield np.where(network.supplied, network.stored_vm * np.exp(1j * network.stored_va), 1)


def _candidates(network: Network, starts: ColdStarts, case: Scenarios) -> Iterator[Array]:
    yield from _stored(network)
    with np.errstate(all="ignore"):  # a start that diverged is simply not solved from
        decoupled = starts.decoupled(case, iterations=8)
    yield decoupled
    yield starts.flat(case)[0]
    yield starts.dc(case)[0]
