"""Gradients of a `Solution`, in NumPy: from its fields to its voltages, and from those to the arguments."""

from collections.abc import Collection

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, read_only
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.kernels.adjoint import GradientTables
from gnn_lse.powerflow.kernels.layout import KernelInputs
from gnn_lse.powerflow.results.flows import flow_gradients
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.setup.prepared import prepare

ARGUMENTS = ("pd", "qd", "pg", "vg")


@cache_per_grid
def _case_inputs(grid: Grid) -> KernelInputs:
    return prepare(grid).compiled.inputs(Scenarios.of(grid))


class SolutionGradients:
    """Weights on what is NaN in the solution are ignored, whatever they are."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._grid = solution.grid
        self._voltages = solution.voltages
        self._threads = solution.threads

    def of_voltages(self, d_vm: Array, d_va: Array, wanted: Collection[str]) -> dict[str, Array]:
        """The gradient of sum(d_vm * vm + d_va * va) over each wanted argument, a row per scenario."""
        grid = self._grid
        count = len(self._solution)
        all_solved = self._solution.converged.all()
        found = {
            name: (np.empty if all_solved and name in ("pd", "qd") else np.zeros)(
                (count, len(getattr(grid, name)))
            )
            for name in wanted
        }
        tables = GradientTables._make(
            [read_only(d_vm), read_only(d_va)]
            + [found.get(name, NO_TABLE) for name in ARGUMENTS]
            + [np.ones((count, 1), np.int8)]
        )
        prepared = prepare(grid)
        outages = self._voltages.outages
        case = _case_inputs(grid)
        inputs = prepared.compiled.inputs(Scenarios(*case[:4], outages)) if outages.size else case
        prepared.compiled.adjoint(inputs, self._voltages, prepared.reference, tables, self._threads)
        return found

    def of_fields(self, weights: dict[str, Array]) -> tuple[Array, Array, dict[str, Array]]:
        """The gradient of sum(weights * fields) over `vm`, over `va`, and directly over the arguments."""
        direct: dict[str, Array] = {}
        if "pg" in weights:
            direct = self._of_generators(weights["pg"], weights["qg"])
            weights = {"p": direct["pd"], "q": direct["qd"]}  # a bus supplies its injection plus its load
        elif "losses" in weights:
            weights = {"losses": weights["losses"][:, None]}
        return *flow_gradients(self._grid, self._voltages, weights, self._threads), direct

    def _of_generators(self, d_pg: Array, d_qg: Array) -> dict[str, Array]:
        solution = self._solution
        network = network_of(self._grid)
        running = solution.running
        d_pg = np.where(running, d_pg, 0.0)
        d_pd = np.zeros(solution.vm.shape)
        d_pd[:, network.slack] = d_pg[:, network.balancing]
        slope = solution.reactive_slope()
        d_qd = np.where(running, d_qg * slope, 0.0) @ network.gen_to_bus
        return {"pd": d_pd, "qd": d_qd, "pg": d_pg - d_pd[:, network.gen_bus] * running}
