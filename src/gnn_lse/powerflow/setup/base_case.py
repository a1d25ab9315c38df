"""Finding the operating point from which every scenario starts."""

from collections.abc import Iterable, Iterator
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
from gnn_lse.powerflow.setup.starts import ColdStarts

_TOL = 1e-10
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
    for voltage in _roots(compiled, operation.inputs, [*_stored(network), plain], operation.conditions):
        if _within_90_degrees(network, voltage) and np.abs(voltage).min() > _LOWEST_PLAUSIBLE_VM:
            return voltage
    return plain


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
        for voltage in _roots(
            compiled, compiled.inputs(scaled), _candidates(compiled.network, starts, scaled)
        ):
            if _within_90_degrees(compiled.network, voltage):
                if np.abs(voltage).min() > _LOWEST_PLAUSIBLE_VM:
                    return voltage
                low_voltage_roots.append(voltage)
        if low_voltage_roots:
            return max(low_voltage_roots, key=lambda voltage: np.abs(voltage).min())
    return starts.flat(case)[0]


def _roots(
    compiled: CompiledGrid,
    inputs: KernelInputs,
    starts: Iterable[Array],
    conditions: ConditionTables | None = None,
) -> Iterator[Array]:
    for start in starts:
        for mode, iterations in ((DAMPED, 30), (CONTINUATION, 10)):
            out = new_output(1, len(start), phasors=True, polar=False)
            compiled.newton(
                inputs,
                np.arange(1),
                start_table(start[None]),
                out,
                tol=_TOL,
                iterations=iterations,
                mode=mode,
                adapted=conditions
                and (conditions, np.zeros((1, len(compiled.grid_positions.regulated)), np.int8)),
            )
            if out.outcome[0, 0] in (SOLVED, AT_PRECISION_LIMIT):
                yield out.phasors.view(complex)[0]
                break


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
