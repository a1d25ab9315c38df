"""The refinement methods one at a time, with no fallback: what an evaluation compares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.chunks import in_chunks, thread_count
from gnn_lse.powerflow.conditions.operation import PLAIN, Operation
from gnn_lse.powerflow.kernels.layout import UNDAMPED, Inputs, Output
from gnn_lse.powerflow.kernels.unrolled import Folded
from gnn_lse.powerflow.setup.compiled import new_output, output_rows, start_table
from gnn_lse.powerflow.setup.prepared import prepare


class Refined(NamedTuple):
    voltage: Array  # (scenarios, buses): the last iterate, converged or not
    iterations: Array  # (scenarios,)


class Refiner:
    """Starts are (scenarios, buses) phasors. `tol=None` runs exactly `iterations` steps."""

    def __init__(self, grid: Grid, threads: int | None = None) -> None:
        self._grid = grid
        self._threads = thread_count(threads)
        self._prepared = prepared = prepare(grid)
        self._compiled = prepared.compiled
        self.flat = prepared.starts.flat
        self.dc = prepared.starts.dc
        self.base_voltage = prepared.base_voltage

    def lse(
        self, scenarios: Scenarios, start: Array, iterations: int = 3, tol: float | None = None
    ) -> Refined:
        """The paper's Algorithm 1."""
        stop = self._prepared.stopping_tol(tol)
        return self._run(
            scenarios,
            start,
            lambda *arguments: self._compiled.lse(*arguments, tol=stop, iterations=iterations),
        )

    def chord(
        self,
        scenarios: Scenarios,
        start: Array | None = None,
        rough: bool = False,
        iterations: int = 100,
        tol: float | None = 1e-8,
    ) -> Refined:
        """Steps with the base case's Jacobian, from `start` or the base case; if rough, `lse` once first."""
        stop = self._prepared.stopping_tol(tol)

        def method(inputs: Inputs, start: Array, out: Output) -> None:
            if rough:
                start = self._prepared.smoothed(inputs, start, out)
            self._compiled.chord(
                inputs, start, self._prepared.reference, out, tol=stop, iterations=iterations
            )

        return self._run(scenarios, self.base_voltage if start is None else start, method)

    def predict(self, scenarios: Scenarios, model: Folded) -> Array:
        """The phasors after a `gnn_unrolled` model's steps, with no refinement."""

        def method(inputs: Inputs, start: Array, out: Output) -> None:
            self._compiled.chord(
                inputs, start, self._prepared.reference, out, tol=-1.0, iterations=0, model=model
            )

        return self._run(scenarios, self.base_voltage, method).voltage

    def newton(
        self, scenarios: Scenarios, start: Array, iterations: int = 20, tol: float | None = 1e-8
    ) -> Refined:
        """Undamped Newton-Raphson."""
        stop = self._prepared.stopping_tol(tol)

        def method(inputs: Inputs, start: Array, out: Output) -> None:
            rows = np.arange(len(out.outcome))
            self._compiled.newton(inputs, rows, start, out, tol=stop, iterations=iterations, mode=UNDAMPED)

        return self._run(scenarios, start, method)

    def _run(
        self, scenarios: Scenarios, start: Array, method: Callable[[Inputs, Array, Output], None]
    ) -> Refined:
        count = len(scenarios)
        n_bus = self._compiled.network.n_bus
        table = start_table(np.atleast_2d(start))
        if table.shape not in ((1, 2 * n_bus), (count, 2 * n_bus)):  # the kernels check no bounds
            raise ValueError(
                f"a start of shape {start.shape} does not fit {count} scenarios of {n_bus} buses"
            )
        out = new_output(count, n_bus, phasors=True, polar=False)

        def work(rows: slice, _: int) -> None:
            method(
                Operation(self._grid, self._compiled, scenarios[rows], PLAIN).inputs,
                table[rows] if len(table) > 1 else table,
                output_rows(out, rows),
            )

        in_chunks(scenarios, self._threads, work)
        return Refined(out.phasors.view(complex), out.iterations[:, 0])
