"""Finding the operating point from which every scenario starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.compiled import CompiledGrid, new_output, start_table
from gnn_lse.solvers.kernels.layout import AT_PRECISION_LIMIT, SOLVED
from gnn_lse.solvers.kernels.newton import CONTINUATION, DAMPED
from gnn_lse.solvers.starts import ColdStarts

_TOL = 1e-10
_LOWEST_PLAUSIBLE_VM = 0.5


def base_voltage(compiled: CompiledGrid, starts: ColdStarts, case: Scenarios) -> Array:
    """The case's solution, or that of a lighter loading if it has none.

    A small mismatch does not prove a root right, so starts are tried until one gives a plausible root.
    """
    network = compiled.network
    for loading in (1.0, 0.5, 0.1, 0.0):
        scaled = replace(case, pd=case.pd * loading, qd=case.qd * loading, pg=case.pg * loading)
        doubtful = []
        for voltage in _roots(compiled, starts, scaled):
            turned = voltage[network.from_bus] * np.conj(voltage[network.to_bus] * np.exp(1j * network.shift))
            if (turned.real[network.branch_on] > 0).all():  # every branch is within 90 degrees
                if np.abs(voltage).min() > _LOWEST_PLAUSIBLE_VM:
                    return voltage
                doubtful.append(voltage)
        if doubtful:
            return max(doubtful, key=lambda voltage: np.abs(voltage).min())
    return starts.flat(case)[0]


def _roots(compiled: CompiledGrid, starts: ColdStarts, case: Scenarios) -> Iterator[Array]:
    inputs = compiled.inputs(case)
    for start in _candidates(compiled, starts, case):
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
            )
            if out.outcome[0, 0] in (SOLVED, AT_PRECISION_LIMIT):
                yield out.phasors.view(complex)[0]
                break


def _candidates(compiled: CompiledGrid, starts: ColdStarts, case: Scenarios) -> Iterator[Array]:
    network = compiled.network
    vm, va = network.stored_vm[network.supplied], network.stored_va[network.supplied]
    angles_stored = len(np.unique(network.stored_va[network.kind <= BusType.PV])) > 1
    if angles_stored and np.isfinite(vm + va).all() and vm.min() > 0:
        yield np.where(network.supplied, network.stored_vm * np.exp(1j * network.stored_va), 1)
    with np.errstate(all="ignore"):  # a start that diverged is simply not solved from
        decoupled = starts.decoupled(case, iterations=8)
    yield decoupled
    yield starts.flat(case)[0]
    yield starts.dc(case)[0]
