"""The paper's refinement of predicted voltages (LSE), and the methods that an evaluation compares with it.

LSE, the paper's linear state estimation, is its Algorithm 1. It keeps the voltages of the slack (s) and PV
(v) buses, and repeatedly solves a linear system for those of the PQ (p) buses:

    Y_pp V_p = conj(S_p / V_p) - Y_pv V_v - Y_ps V_s

The right-hand side uses the previous V_p. Since the angles of PV buses never move, LSE cannot remove an error
in them. Chord steps and Newton's method can.

Unlike `Solver`, `Refiner` runs exactly the method asked for, with no fallback, and returns its last iterate
whether or not that has converged. The arithmetic of LSE is in `kernels/lse.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.chunks import run_in_chunks, thread_count
from gnn_lse.powerflow.conditions.operation import DEFAULT_OPTIONS, PreparedScenarios
from gnn_lse.powerflow.kernels.layout import UNDAMPED, KernelInputs, KernelOutput
from gnn_lse.powerflow.kernels.unrolled import FoldedModel
from gnn_lse.powerflow.setup.compiled import new_output, output_rows, start_table
from gnn_lse.powerflow.setup.prepared import prepare

_NEVER_STOP = -1.0  # a tolerance that no mismatch meets


class RefinedVoltages(NamedTuple):
    """Where a refinement ended."""

    voltage: Array  # (scenarios, buses) phasors in p.u.: the last iterate, converged or not
    iterations: Array  # (scenarios,) steps taken


class Refiner:
    """Runs one iterative method on a batch of scenarios, from given start voltages.

    In every method, `start` holds complex voltages in p.u., of shape (scenarios, buses), or (buses,) for all
    scenarios. A scenario stops after `iterations` steps, or once its largest power mismatch is within `tol`
    p.u. With `tol=None` it takes all the steps.

    Args:
        grid: The grid.
        threads: The most threads to use; None for every available core.

    Attributes:
        flat: A function from scenarios to their flat start.
        dc: A function from scenarios to their start from a DC power flow.
        base_voltage: The (buses,) phasors of the solved base case.

    Examples:
        >>> import gnn_lse
        >>> grid = gnn_lse.load_case("ieee33")
        >>> scenarios = Scenarios.of(grid, pd=[grid.pd, 1.1 * grid.pd])
        >>> refiner = Refiner(grid)
        >>> refined = refiner.lse(scenarios, refiner.flat(scenarios), iterations=3)
        >>> refined.voltage.shape, refined.iterations.tolist()
        ((2, 33), [3, 3])
    """

    def __init__(self, grid: Grid, threads: int | None = None) -> None:
        self._grid = grid
        self._threads = thread_count(threads)
        self._prepared = prepare(grid)
        self._compiled = self._prepared.compiled
        self.flat = self._prepared.starts.flat
        self.dc = self._prepared.starts.dc
        self.base_voltage = self._prepared.base_voltage

    def lse(
        self, scenarios: Scenarios, start: Array, iterations: int = 3, tol: float | None = None
    ) -> RefinedVoltages:
        """Refine `start` by the paper's Algorithm 1, for `iterations` passes or to `tol`."""
        stopping_tol = self._prepared.stopping_tol(tol)

        def method(inputs: KernelInputs, start: Array, out: KernelOutput) -> None:
            self._compiled.lse(inputs, start, out, tol=stopping_tol, iterations=iterations)

        return self._run(scenarios, start, method)

    def chord(
        self,
        scenarios: Scenarios,
        start: Array | None = None,
        rough: bool = False,
        iterations: int = 100,
        tol: float | None = 1e-8,
    ) -> RefinedVoltages:
        """Take steps with the base case's Jacobian, for `iterations` steps or to `tol`.

        `start` defaults to the base case. With `rough`, one LSE pass comes first and is counted as a step:
        chord steps may not converge from a noisy prediction.
        """
        stopping_tol = self._prepared.stopping_tol(tol)
        reference = self._prepared.reference

        def method(inputs: KernelInputs, start: Array, out: KernelOutput) -> None:
            if rough:
                start = self._prepared.after_lse_pass(inputs, start, out)
            self._compiled.chord(inputs, start, reference, out, tol=stopping_tol, iterations=iterations)

        return self._run(scenarios, self.base_voltage if start is None else start, method)

    def predict(self, scenarios: Scenarios, model: FoldedModel) -> Array:
        """Return the (scenarios, buses) phasors after a `gnn_unrolled` model's steps, with no refinement."""
        reference = self._prepared.reference

        def method(inputs: KernelInputs, start: Array, out: KernelOutput) -> None:
            self._compiled.chord(inputs, start, reference, out, tol=_NEVER_STOP, iterations=0, model=model)

        return self._run(scenarios, self.base_voltage, method).voltage

    def newton(
        self, scenarios: Scenarios, start: Array, iterations: int = 20, tol: float | None = 1e-8
    ) -> RefinedVoltages:
        """Refine `start` by undamped Newton-Raphson, for `iterations` steps or to `tol`."""
        stopping_tol = self._prepared.stopping_tol(tol)

        def method(inputs: KernelInputs, start: Array, out: KernelOutput) -> None:
            rows = np.arange(len(out.outcome))
            self._compiled.newton(
                inputs, rows, start, out, tol=stopping_tol, iterations=iterations, mode=UNDAMPED
            )

        return self._run(scenarios, start, method)

    def _run(
        self, scenarios: Scenarios, start: Array, method: Callable[[KernelInputs, Array, KernelOutput], None]
    ) -> RefinedVoltages:
        """Call `method` on each chunk, with the chunk's inputs, start voltages and output."""
        count = len(scenarios)
        n_bus = self._compiled.network.n_bus
        starts = start_table(np.atleast_2d(start))
        if starts.shape not in ((1, 2 * n_bus), (count, 2 * n_bus)):  # the kernels check no bounds
            raise ValueError(
                f"a start of shape {start.shape} does not fit {count} scenarios of {n_bus} buses"
            )
        out = new_output(count, n_bus, phasors=True, polar=False)

        def refine_chunk(rows: slice, _threads: int) -> None:
            chunk = PreparedScenarios(self._grid, self._compiled, scenarios[rows], DEFAULT_OPTIONS)
            chunk_starts = starts[rows] if len(starts) > 1 else starts
            method(chunk.inputs, chunk_starts, output_rows(out, rows))

        run_in_chunks(scenarios, self._threads, refine_chunk)
        return RefinedVoltages(out.phasors.view(complex), out.iterations[:, 0])
