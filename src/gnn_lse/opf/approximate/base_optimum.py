"""The anchor: the optimum of the base case, from which every scenario's learned dispatch is a change."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import Bus, Gen
from gnn_lse.grid.grid import Grid, ppc_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import OPFProblem

_LEVELS = (1.0, 0.9, 0.8, 0.7, 0.5, 1.1)


class DispatchBaseOptimum(NamedTuple):
    """The optimum of the base case, from which a model predicts changes."""

    pd: Array  # MW
    qd: Array
    pg: Array  # as in `Optimum`
    vm: Array
    va: Array


def find_base_optimum(problem: OPFProblem, grid: Grid) -> DispatchBaseOptimum:
    """The optimum of the case, or of a nearby loading if it has none."""
    for level in _LEVELS:
        loads = grid.pd * level, grid.qd * level
        scenarios = Scenarios.of(grid, *loads)
        data = data_of(problem, scenarios)
        held = problem.flexible.as_scheduled(scenarios.pd, scenarios.qd)
        found = ipopt_optima(problem, replace(data, flexible_low=held, flexible_high=held))[0].optimum
        if np.isfinite(found.pg).all():
            return DispatchBaseOptimum(*loads, *(table[0] for table in found))
    raise InputError(
        f"{grid.name}: IPOPT finds no dispatch within the limits, at any of 50% to 110% of its load. "
        "Check its ratings and its voltage and generator limits."
    )


def grid_at(problem: OPFProblem, base_optimum: DispatchBaseOptimum) -> Grid:
    """Its grid with the anchor as its base case, so that power flows are linearised there."""
    ppc = ppc_of(problem.grid)
    ppc["bus"][:, [Bus.PD, Bus.QD, Bus.VM]] = np.column_stack(
        [base_optimum.pd, base_optimum.qd, base_optimum.vm]
    )
    # The case may since have been given another slack angle.
    turn = (np.rad2deg(problem.network.stored_va) - base_optimum.va)[problem.network.slack[0]]
    keeps = problem.network.first_slacks if problem.has_free_slack_angles else problem.network.slack
    turned = np.setdiff1d(np.arange(len(base_optimum.va)), keeps)
    ppc["bus"][turned, Bus.VA] = base_optimum.va[turned] + turn
    ppc["gen"][:, Gen.PG], ppc["gen"][:, Gen.VG] = base_optimum.pg, base_optimum.vm[problem.network.gen_bus]
    return Grid(ppc, problem.grid.name)
