"""The order in which methods are tried on a scenario: chord steps, then damped Newton, then continuation.

Whichever method finds it, an answer counts as solved only if its float64 power mismatch is within the
tolerance. Read `PowerFlowEngine.solve` first: the private methods below it follow in the order of their use.

The methods here and in `conditions/` return little. They fill in two things, which have a row for each
scenario: `out`, the kernels' record of voltages, mismatches and outcomes, and `codes`, the `STATUS_CODE`s.
An argument `rows` says which of those scenarios to work on.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.chunks import run_in_chunks, thread_count, try_pop
from gnn_lse.powerflow.conditions.high_root import reject_low_roots
from gnn_lse.powerflow.conditions.one_way import OneWayLimitEnforcer
from gnn_lse.powerflow.conditions.operation import (
    DEFAULT_OPTIONS,
    NO_CONDITIONS,
    ONE_WAY,
    TWO_WAY,
    PowerFlowOptions,
    PreparedScenarios,
    join_chunks,
)
from gnn_lse.powerflow.conditions.references import LoadLevelReferences, ReferenceGroup
from gnn_lse.powerflow.conditions.remote_limits import enforce_remote_limits
from gnn_lse.powerflow.conditions.stated_start import has_start, solve_from_start
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.layout import ChordReference, KernelInputs, KernelOutput
from gnn_lse.powerflow.kernels.unrolled import FoldedModel
from gnn_lse.powerflow.results.generators import build_schedule
from gnn_lse.powerflow.results.solution import Solution, build_solution
from gnn_lse.powerflow.setup.compiled import new_output, output_rows, start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.setup.single_outages import SingleOutageSolver
from gnn_lse.powerflow.setup.single_scenario import SingleScenarioSolver
from gnn_lse.powerflow.status import STATUS_CODE, Status

DEFAULT_TOL = 1e-8  # p.u.
# Chord steps stop after `iterations`, or once two steps fail to shrink the mismatch to `stall_ratio` of what
# it was. From there, Newton's method is the cheaper way to finish.
_CHORD_LIMITS: dict[str, Any] = {"iterations": 30, "stall_ratio": 0.5}
# Corrected factors are allowed more steps, since their few failures would not fill a block of Newton's
# method.
_ADAPTED_CHORD_LIMITS: dict[str, Any] = {"iterations": 40, "stall_ratio": 0.8}
# Up to this many 2x2 blocks in the LU factors, factorising for an outage is cheaper than correcting for it.
_SMALL_FACTOR_SIZE = 1000
_LOWEST_TRUSTED_VM = 0.5  # as a share of the base case's magnitude


class VoltagePredictor(NamedTuple):
    """A source of start voltages that runs outside the kernels, such as a torch model."""

    predict: Callable[[Scenarios], Array]  # returns (scenarios, buses) phasors in p.u.
    rough: bool  # whether its predictions need one LSE pass (see refine.py) before chord steps converge
    n_gen: int | None = None  # it sees only the first so many generators, if trained without the converters


class PowerFlowEngine:
    """Solves scenarios whose arrays are already checked. `Solver` is its public face.

    Args:
        grid: The grid.
        threads: The most threads that one call uses; None for every available core.
        model: Where start voltages come from: the weights of a model that runs inside the chord kernel, or a
            `VoltagePredictor`. With None, a scenario starts from its reference.
    """

    def __init__(
        self, grid: Grid, threads: int | None = None, model: FoldedModel | VoltagePredictor | None = None
    ) -> None:
        self._grid = grid
        self._network = network_of(grid)
        self._arguments = (grid, threads, model)
        self._threads = thread_count(threads)
        self._prepared = prepare(grid)
        self._references = LoadLevelReferences(grid)
        self._compiled = self._prepared.compiled
        self._model = model
        self._idle_single_solvers: list[SingleScenarioSolver] = []

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy prepares its grid again, because work space and SuperLU's factors cannot be pickled."""
        return PowerFlowEngine, self._arguments

    def solve(
        self, scenarios: Scenarios, tol: float, options: PowerFlowOptions = DEFAULT_OPTIONS
    ) -> Solution:
        """Solve every scenario to a largest power mismatch of `tol` p.u., or record why that fails."""
        count = len(scenarios)
        prepared = self._prepared
        # Below the grid's rounding error, a mismatch within `tol` is luck that no re-check would confirm.
        tol_is_reachable = tol >= prepared.resolution
        stopping_tol = prepared.stopping_tol(tol if tol_is_reachable else None)
        codes = np.zeros(count, np.int8)  # `Status.CHORD`, until a scenario needs more
        use_load_levels = self._references.use_load_levels(scenarios, options)

        suits_short_cut = (
            count == 1
            and tol_is_reachable
            and options is DEFAULT_OPTIONS
            and self._model is None
            and scenarios.keeps_network()
            and scenarios.qg is None
            and not has_start(scenarios)
            and not self._network.voltage_devices
        )
        if suits_short_cut:
            out = self._solve_single(scenarios, use_load_levels, stopping_tol)
            if out is not None:
                return Solution(self._grid, scenarios, out, codes, build_schedule(self._grid, scenarios))

        out = new_output(count, self._network.n_bus, phasors=False, polar=True)
        chunks = self._solve_in_chunks(scenarios, options, use_load_levels, out, codes, stopping_tol)
        if not tol_is_reachable:
            np.maximum(out.mismatch, prepared.resolution, out=out.mismatch)
        if not chunks or (chunks[0].conditions is None and options.q_rule is None):
            return self.solution(scenarios, out, codes)

        # The options or the outages have changed which generators run, balance or are at a limit.
        schedule, stamps = join_chunks(chunks)
        return build_solution(self._grid, scenarios, out, codes, schedule, stamps, self._threads)

    def _solve_single(self, scenario: Scenarios, use_load_levels: bool, tol: float) -> KernelOutput | None:
        """Try the short cut for a lone scenario. Returns None unless chord steps solve it."""
        if use_load_levels:
            reference = self._references.group_by_level(scenario, DEFAULT_OPTIONS)[0].reference
        else:
            reference = self._prepared.reference
        solver = try_pop(self._idle_single_solvers) or SingleScenarioSolver(self._compiled, **_CHORD_LIMITS)
        out = solver.solve(scenario, reference, tol)
        self._idle_single_solvers.append(solver)
        return out

    def _solve_in_chunks(
        self,
        scenarios: Scenarios,
        options: PowerFlowOptions,
        use_load_levels: bool,
        out: KernelOutput,
        codes: Array,
        tol: float,
    ) -> list[PreparedScenarios]:
        """Share the scenarios among the threads and solve them. Returns the solved chunks, in order."""
        chunks: dict[int, PreparedScenarios] = {}  # by first row, since threads finish in any order
        on_wrong_side: list[bool] = []

        def solve_chunk(rows: slice, threads: int) -> None:
            is_whole_batch = rows.stop - rows.start == len(codes)
            chunk_scenarios = scenarios if is_whole_batch else scenarios[rows]
            chunk_out = out if is_whole_batch else output_rows(out, rows)
            chunk_codes = codes[rows]
            chunk = PreparedScenarios(self._grid, self._compiled, chunk_scenarios, options)

            if has_start(chunk_scenarios):
                self._solve_from_stated_start(chunk, options, chunk_out, chunk_codes, tol, threads)
            elif self._model is not None and chunk.conditions is None:
                self._solve_from_model(chunk, chunk_out, chunk_codes, tol, threads)
            else:
                self._solve_from_references(
                    chunk, options, use_load_levels, chunk_out, chunk_codes, tol, threads
                )

            if options.q_rule == ONE_WAY:
                on_wrong_side.append(OneWayLimitEnforcer(chunk, chunk_out, chunk_codes, tol).enforce())
            elif options.q_rule == TWO_WAY and len(self._network.remote.plant):
                enforce_remote_limits(chunk, self._references.base(options), chunk_out, chunk_codes, tol)
            if chunk.conditions is not None:
                chunk.align_angles(chunk_out.va)
            chunks[rows.start] = chunk

        # A torch model brings its own threads.
        threads = 1 if isinstance(self._model, VoltagePredictor) else self._threads
        run_in_chunks(scenarios, threads, solve_chunk, long=use_load_levels or scenarios.outages.size > 0)
        if any(on_wrong_side):
            warnings.warn(
                f"{self._grid.name}: MATPOWER's one-way rule left a generator at a reactive limit with its "
                'voltage on the wrong side of its set-point. q_limits="two_way" (--q-rule two-way) '
                "releases such units.",
                GridWarning,
                stacklevel=5,  # the caller of `Solver.solve`
            )
        return [chunks[first_row] for first_row in sorted(chunks)]

    def _solve_from_stated_start(
        self,
        chunk: PreparedScenarios,
        options: PowerFlowOptions,
        out: KernelOutput,
        codes: Array,
        tol: float,
        threads: int,
    ) -> None:
        """Take Newton steps from each scenario's own start. What that leaves is solved as if it had none."""
        rows = solve_from_start(self._prepared, chunk, out, codes, tol)
        if len(rows):
            use_load_levels = self._references.use_load_levels(chunk.scenarios, options)
            self._solve_from_references(chunk, options, use_load_levels, out, codes, tol, threads, rows)

    def _solve_from_references(
        self,
        chunk: PreparedScenarios,
        options: PowerFlowOptions,
        use_load_levels: bool,
        out: KernelOutput,
        codes: Array,
        tol: float,
        threads: int,
        only_rows: Array | None = None,
    ) -> None:
        """Take chord steps from each scenario's reference, and fall back where they stall."""
        inputs = chunk.inputs
        conditions = chunk.conditions
        base = self._references.base(options)
        if use_load_levels:
            groups = self._references.group_by_level(chunk.scenarios, options)
        else:
            groups = [ReferenceGroup(base, np.arange(len(codes)), last_resort=True)]

        left_for_base = []  # the rows that fall back from the base case, all together at the end
        for reference, rows, last_resort in groups:
            if only_rows is not None:
                rows = rows[np.isin(rows, only_rows)]
            chord_rows = rows
            if conditions is None and inputs.outages.size and reference is base:
                # N-1 of the case itself has a quicker kernel, which returns the rows that it leaves.
                chord_rows = self._single_outages.solve(inputs, rows, out, tol, threads)
            if len(chord_rows):
                self._take_chord_steps(inputs, conditions, chord_rows, reference, out, tol, threads)

            unsolved = _unsolved_rows(out, rows)
            if len(unsolved) and reference is not base:
                fall_back(self._compiled, inputs, conditions, unsolved, reference, out, codes, tol)
                if last_resort:
                    continue
                unsolved = _unsolved_rows(out, unsolved)
            if len(unsolved):
                left_for_base.append(unsolved)

        if left_for_base:
            rows = np.concatenate(left_for_base)
            codes[rows] = STATUS_CODE[Status.CHORD]  # forget any failure from another reference
            fall_back(self._compiled, inputs, conditions, rows, base, out, codes, tol)
        if conditions is not None:
            reject_low_roots(self._prepared, inputs, conditions, out, codes, tol, only_rows)

    @cached_property
    def _single_outages(self) -> SingleOutageSolver:
        return SingleOutageSolver(self._grid, **_ADAPTED_CHORD_LIMITS)

    def _take_chord_steps(
        self,
        inputs: KernelInputs,
        conditions: ConditionTables | None,
        rows: Array,
        reference: ChordReference,
        out: KernelOutput,
        tol: float,
        threads: int,
    ) -> None:
        """Run the chord kernel that suits each row. The adapted one corrects the reference's factors."""
        compiled = self._compiled
        if conditions is not None:
            compiled.adapted_chord(
                inputs, conditions, rows, reference, out, tol=tol, threads=threads, **_ADAPTED_CHORD_LIMITS
            )
            return

        if inputs.outages.size and len(compiled.system.pattern.column) > _SMALL_FACTOR_SIZE:
            opened = inputs.outages[rows if len(inputs.outages) > 1 else [0] * len(rows)]
            severity = self._prepared.severity[opened].sum(axis=1)  # 0 for a row with no outage
            # A block takes as many steps as its slowest scenario, so like outages go together.
            order = np.argsort(severity)
            n_intact = np.searchsorted(severity[order], 0, side="right")
            rows, outage_rows = np.split(rows[order], [n_intact])
            compiled.adapted_chord(
                inputs,
                NO_CONDITIONS,
                outage_rows,
                reference,
                out,
                tol=tol,
                threads=threads,
                **_ADAPTED_CHORD_LIMITS,
            )
            inputs = compiled.intact(inputs)
        if len(rows):
            compiled.chord(
                inputs, reference.start, reference, out, tol=tol, rows=rows, threads=threads, **_CHORD_LIMITS
            )

    def _solve_from_model(
        self, chunk: PreparedScenarios, out: KernelOutput, codes: Array, tol: float, threads: int
    ) -> None:
        """Take chord steps from the model's prediction. What that leaves is solved from the base case."""
        inputs = chunk.inputs
        model = self._model
        reference = self._prepared.reference
        start = reference.start
        kernel_model = model if isinstance(model, FoldedModel) else None
        if isinstance(model, VoltagePredictor):
            pg = inputs.pg[:, : model.n_gen]
            vg = inputs.vg[:, : model.n_gen]
            start = start_table(model.predict(replace(chunk.scenarios, qd=inputs.qd, pg=pg, vg=vg, qg=None)))
            if model.rough:
                start = self._prepared.after_lse_pass(inputs, start, out)
        self._compiled.chord(
            inputs, start, reference, out, tol=tol, model=kernel_model, threads=threads, **_CHORD_LIMITS
        )
        if kernel_model is None:
            out.outcome[self._is_implausible(out)] = layout.FAILED

        unsolved = np.flatnonzero(out.outcome)  # `SOLVED` is 0
        if len(unsolved):
            fall_back(self._compiled, inputs, None, unsolved, reference, out, codes, tol)

        # Last comes the attempt that the model replaced: chord steps from the base case.
        unsolved = np.flatnonzero(out.outcome)
        if len(unsolved):
            self._take_chord_steps(inputs, None, unsolved, reference, out, tol, threads=1)
            solved = unsolved[out.outcome[unsolved, 0] == layout.SOLVED]
            codes[solved] = STATUS_CODE[Status.CHORD]

    def _is_implausible(self, out: KernelOutput) -> Array:
        """Mark roots that a wild prediction may lead to: sunken voltages, or angles wound round a loop."""
        network = self._network
        base = self._prepared.base_voltage
        angle_change = (out.va - np.angle(base, deg=True) + 180) % 360 - 180
        across_branches = angle_change[:, network.from_bus] - angle_change[:, network.to_bus]
        wound = (np.abs(across_branches[:, network.branch_on]) > 90).any(axis=1)
        sunken = (out.vm < _LOWEST_TRUSTED_VM * np.abs(base)).any(axis=1)
        return wound | sunken

    # `Solver` does not call the methods below. They serve training labels and the learned dispatch.

    def phasors(self, scenarios: Scenarios, tol: float) -> tuple[Array, Array]:
        """Solve to `tol` p.u. with the default options and no model, and skip the `Solution`.

        Returns:
            The (scenarios, buses) voltage phasors in p.u., and a (scenarios,) mask of those that are solved.
        """
        out = new_output(len(scenarios), self._network.n_bus, phasors=True, polar=False)
        codes = np.zeros(len(scenarios), np.int8)
        options = DEFAULT_OPTIONS
        use_load_levels = self._references.use_load_levels(scenarios, options)
        stopping_tol = self._prepared.stopping_tol(tol)

        def solve_chunk(rows: slice, threads: int) -> None:
            chunk = PreparedScenarios(self._grid, self._compiled, scenarios[rows], options)
            self._solve_from_references(
                chunk, options, use_load_levels, output_rows(out, rows), codes[rows], stopping_tol, threads
            )

        long = use_load_levels or scenarios.outages.size > 0
        run_in_chunks(scenarios, self._threads, solve_chunk, long=long)
        return out.phasors.view(complex), out.outcome[:, 0] == layout.SOLVED

    def solve_rows(
        self, inputs: KernelInputs, rows: Array, start: Array, out: KernelOutput, codes: Array
    ) -> None:
        """Solve `rows` again to `DEFAULT_TOL`, and update `out` and `codes` in place.

        `start` holds voltages near their answer, as `start_table` lays them out. Continuation is not tried,
        because the caller has a better last resort.
        """
        base = self._prepared.reference
        tol = self._prepared.stopping_tol(DEFAULT_TOL)
        self._take_chord_steps(inputs, None, rows, base._replace(start=start), out, tol, threads=1)
        codes[rows] = STATUS_CODE[Status.CHORD]
        unsolved = _unsolved_rows(out, rows)
        if len(unsolved):
            fall_back(self._compiled, inputs, None, unsolved, base, out, codes, tol, continuation=False)

    def solution(self, scenarios: Scenarios, out: KernelOutput, codes: Array) -> Solution:
        """Wrap `out` and `codes` in a `Solution`, for scenarios with the case's own generators and slacks."""
        schedule = build_schedule(self._grid, scenarios)
        return build_solution(self._grid, scenarios, out, codes, schedule, None, self._threads)


def _unsolved_rows(out: KernelOutput, rows: Array) -> Array:
    return rows[out.outcome[rows, 0] != layout.SOLVED]
