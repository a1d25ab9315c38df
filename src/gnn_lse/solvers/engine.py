"""The guarantee: chord steps, then damped Newton, then continuation, and only checked answers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, injection
from gnn_lse.solvers import generators
from gnn_lse.solvers.chunks import in_chunks, thread_count
from gnn_lse.solvers.compiled import new_output, output_rows, start_table
from gnn_lse.solvers.kernels import layout
from gnn_lse.solvers.kernels.layout import Inputs, Output
from gnn_lse.solvers.kernels.newton import CONTINUATION, DAMPED
from gnn_lse.solvers.kernels.unrolled import Folded
from gnn_lse.solvers.prepared import prepare
from gnn_lse.solvers.result import STATUS_CODE, Result, Status

DEFAULT_TOL = 1e-8  # p.u.
# Past these, Newton's method is the cheaper way to finish.
_CHORD_ITERATIONS = 30
_CHORD_STALL_RATIO = 0.5

_FALLBACKS = ((DAMPED, 25, Status.NEWTON), (CONTINUATION, 10, Status.CONTINUATION))
_UNSOLVED = {
    layout.FAILED: Status.NO_SOLUTION,
    layout.INVALID: Status.INVALID_INPUT,
    layout.AT_PRECISION_LIMIT: Status.PRECISION_LIMIT,
}
_LOWEST_TRUSTED_VM = 0.5  # of the base case's magnitude


class Predictor(NamedTuple):
    """A start that is computed outside the kernels."""

    predict: Callable[[Scenarios], Array]  # (scenarios, buses) phasors
    rough: bool  # chord steps need an lse pass first


class Engine:
    def __init__(
        self, grid: Grid, threads: int | None = None, model: Folded | Predictor | None = None
    ) -> None:
        self._grid, self._network = grid, network_of(grid)
        self._arguments = (grid, threads, model)
        self._threads = thread_count(threads)
        self._prepared = prepare(grid)
        self._compiled = self._prepared.compiled
        self._folded = model if isinstance(model, Folded) else None
        self._predictor = None if isinstance(model, Folded) else model
        self._chord = partial(
            self._compiled.chord, iterations=_CHORD_ITERATIONS, stall_ratio=_CHORD_STALL_RATIO
        )
        self._scheduled_qg = generators.scheduled_reactive(grid)[None]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy prepares its grid again: work space and SuperLU's factors do not travel."""
        return Engine, self._arguments

    def solve(self, scenarios: Scenarios, tol: float, q_limits: bool) -> Result:
        network, count = self._network, len(scenarios)
        # Under the resolution a mismatch within `tol` is luck, which no re-check would confirm.
        checkable = tol >= self._prepared.resolution
        stop = self._prepared.stopping_tol(tol if checkable else None)
        out = new_output(count, network.n_bus, phasors=False, polar=True)
        codes = np.zeros(count, np.int8)
        fixed_qg = self._scheduled_qg.repeat(count, axis=0) if q_limits else self._scheduled_qg

        def work(rows: slice, threads: int) -> None:
            whole = rows.stop - rows.start == count
            part, answers = (scenarios, out) if whole else (scenarios[rows], output_rows(out, rows))
            inputs = self._compiled.inputs(part)
            self._first_attempt(part, inputs, answers, stop, threads)
            if np.count_nonzero(answers.outcome):
                unsolved = np.flatnonzero(answers.outcome)
                self._fall_back(inputs, unsolved, self._prepared.reference.start, answers, codes[rows], stop)
                if self._predictor or self._folded:
                    self._retry_without_model(inputs, answers, codes[rows], stop)
            if q_limits:
                self._enforce_limits(inputs, answers, codes[rows], fixed_qg[rows], stop)

        # A torch model brings its own threads.
        in_chunks(scenarios, 1 if self._predictor else self._threads, work)
        if not checkable:
            np.maximum(out.mismatch, self._prepared.resolution, out=out.mismatch)
        return self.result(scenarios, out, codes, fixed_qg)

    def solve_rows(self, inputs: Inputs, rows: Array, start: Array, out: Output, codes: Array) -> None:
        """Solve some rows again in place, from a start near their answer, to the default tolerance."""
        reference, stop = self._prepared.reference, self._prepared.stopping_tol(DEFAULT_TOL)
        self._chord(inputs, start, reference, out, tol=stop, rows=rows)
        codes[rows] = STATUS_CODE[Status.CHORD]
        if len(unsolved := rows[out.outcome[rows, 0] != layout.SOLVED]):
            self._fall_back(inputs, unsolved, reference.start, out, codes, stop)

    def result(
        self, scenarios: Scenarios, out: Output, codes: Array, fixed_qg: Array | None = None
    ) -> Result:
        network = self._network
        return Result(
            self._grid,
            scenarios,
            vm=out.vm,
            va=out.va,
            mismatch=out.mismatch[:, 0],
            iterations=out.iterations[:, 0],
            codes=codes,
            unserved_mw=out.unserved[:, 0],
            load_at_generators=(
                scenarios.pd.take(network.slack, axis=1),
                scenarios.qd.take(network.gen_bus, axis=1),
            ),
            fixed_qg=self._scheduled_qg if fixed_qg is None else fixed_qg,
            threads=self._threads,
        )

    def _first_attempt(
        self, scenarios: Scenarios, inputs: Inputs, out: Output, tol: float, threads: int
    ) -> None:
        reference = self._prepared.reference
        start = reference.start
        if self._predictor:
            start = start_table(self._predictor.predict(scenarios))
        if self._predictor and self._predictor.rough:
            start = self._prepared.smoothed(inputs, start, out)
        self._chord(inputs, start, reference, out, tol=tol, model=self._folded, threads=threads)
        if self._predictor:
            out.outcome[self._far_from_base(out)] = layout.FAILED

    def _retry_without_model(self, inputs: Inputs, out: Output, codes: Array, tol: float) -> None:
        """The one attempt that a model replaces, so that it never loses a scenario."""
        if len(rows := np.flatnonzero(out.outcome)):
            reference = self._prepared.reference
            self._chord(inputs, reference.start, reference, out, tol=tol, rows=rows)
            codes[rows[out.outcome[rows, 0] == layout.SOLVED]] = STATUS_CODE[Status.CHORD]

    def _far_from_base(self, out: Output) -> Array:
        """Roots that a wild prediction may have led to: sunken voltages, or angles wound round a loop."""
        network, base = self._network, self._prepared.base_voltage
        turned = (out.va - np.angle(base, deg=True) + 180) % 360 - 180
        across = (turned[:, network.from_bus] - turned[:, network.to_bus])[:, network.branch_on]
        return (np.abs(across) > 90).any(axis=1) | (out.vm < _LOWEST_TRUSTED_VM * np.abs(base)).any(axis=1)

    def _fall_back(
        self, inputs: Inputs, rows: Array, start: Array, out: Output, codes: Array, tol: float
    ) -> None:
        """Solve `rows` from a start that is itself a solution, on the high-voltage branch."""
        pending = rows[out.outcome[rows, 0] != layout.INVALID]
        for mode, iterations, status in _FALLBACKS:
            if len(pending):
                self._compiled.newton(inputs, pending, start, out, tol=tol, iterations=iterations, mode=mode)
                codes[pending] = np.maximum(codes[pending], STATUS_CODE[status])
                pending = pending[out.outcome[pending, 0] == layout.FAILED]
        for outcome, status in _UNSOLVED.items():
            codes[rows[out.outcome[rows, 0] == outcome]] = STATUS_CODE[status]

    def _enforce_limits(self, inputs: Inputs, out: Output, codes: Array, fixed_qg: Array, tol: float) -> None:
        """MATPOWER's rule: every violator is fixed at its limit at once, and its bus stays PQ."""
        grid, network, count = self._grid, self._network, len(codes)
        kind, qd, outages = (
            np.array(np.broadcast_to(table, (count, table.shape[1])), order="C")
            for table in (inputs.kind, inputs.qd, inputs.outages)
        )
        unchecked = np.tile(network.kind[network.gen_bus] != BusType.SLACK, (count, 1))
        voltage = np.ones((count, network.n_bus), complex)
        rows = np.arange(count)
        while len(rows := rows[out.outcome[rows, 0] == layout.SOLVED]):
            voltage[rows] = np.nan_to_num(out.vm[rows] * np.exp(1j * np.deg2rad(out.va[rows])), nan=1.0)
            supply = injection(network, voltage[rows], outages[rows]).imag * grid.base_mva + qd[rows]
            qg = generators.reactive_output(grid, fixed_qg[rows], supply[:, network.gen_bus])
            violating = generators.beyond_limits(grid, qg, kind[rows]) & unchecked[rows]
            unchecked[rows] &= ~violating  # once at a limit, a generator stays there
            switched = violating @ network.gen_to_bus > 0
            # A violator's neighbours on the bus keep the output they have.
            held = np.where(violating, np.minimum(np.maximum(qg, grid.qmin), grid.qmax), qg)
            fixed_qg[rows] = np.where(switched[:, network.gen_bus], held, fixed_qg[rows])
            kind[rows] = np.where(switched, BusType.PQ, kind[rows])
            rows = rows[violating.any(axis=1)]
            extra = (np.nan_to_num(fixed_qg) - np.nan_to_num(self._scheduled_qg)) @ network.gen_to_bus
            changed = inputs._replace(qd=read_only(qd - extra), kind=read_only(kind))
            self._fall_back(changed, rows, start_table(voltage), out, codes, tol)
