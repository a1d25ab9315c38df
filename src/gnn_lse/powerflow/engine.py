"""The guarantee: chord steps, then damped Newton, then continuation, and only checked answers."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.chunks import in_chunks, thread_count, try_pop
from gnn_lse.powerflow.conditions.high_root import guard_root
from gnn_lse.powerflow.conditions.one_way import OneWay
from gnn_lse.powerflow.conditions.operation import NO_CONDITIONS, ONE_WAY, PLAIN, TWO_WAY, Operation, Options
from gnn_lse.powerflow.conditions.references import Group, References
from gnn_lse.powerflow.conditions.remote_limits import keep_remote_limits
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.conditions import Conditions
from gnn_lse.powerflow.kernels.layout import Inputs, Output, Reference
from gnn_lse.powerflow.kernels.unrolled import Folded
from gnn_lse.powerflow.results import generators
from gnn_lse.powerflow.results.generators import Units
from gnn_lse.powerflow.results.solution import LAST_CONVERGED, Solution
from gnn_lse.powerflow.setup.compiled import new_output, output_rows, start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.setup.single_outages import SingleOutages
from gnn_lse.powerflow.single import SingleChord
from gnn_lse.powerflow.status import STATUS_CODE, Status

DEFAULT_TOL = 1e-8  # p.u.
# Past these, Newton's method is the cheaper way to finish.
_CHORD: dict[str, Any] = {"iterations": 30, "stall_ratio": 0.5}
_FEW_SLOTS = 1000  # of the factors; up to here an outage's own are cheaper than a correction
_LOWEST_TRUSTED_VM = 0.5  # of the base case's magnitude
_ADAPTED_CHORD: dict[str, Any] = {"iterations": 40, "stall_ratio": 0.8}  # its few failures fill no block


class Predictor(NamedTuple):
    """A start that is computed outside the kernels."""

    predict: Callable[[Scenarios], Array]  # (scenarios, buses) phasors
    rough: bool  # chord steps need an lse pass first
    units: int | None = None  # how many generators it knows, if it was trained without the converters


class Engine:
    def __init__(
        self, grid: Grid, threads: int | None = None, model: Folded | Predictor | None = None
    ) -> None:
        self._grid = grid
        self._network = network_of(grid)
        self._arguments = (grid, threads, model)
        self._threads = thread_count(threads)
        self._prepared = prepare(grid)
        self._references = References(grid)
        self._compiled = self._prepared.compiled
        self._model = model
        self._singles: list[SingleChord] = []  # idle ones

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy prepares its grid again: work space and SuperLU's factors do not travel."""
        return Engine, self._arguments

    @cached_property
    def _single_outages(self) -> SingleOutages:
        return SingleOutages(self._grid, **_ADAPTED_CHORD)

    def solve(self, scenarios: Scenarios, tol: float, options: Options = PLAIN) -> Solution:
        count = len(scenarios)
        prepared = self._prepared
        # Under the resolution a mismatch within `tol` is luck, which no re-check would confirm.
        checkable = tol >= prepared.resolution
        stop = prepared.stopping_tol(tol if checkable else None)
        codes = np.zeros(count, np.int8)
        levelled = self._references.has_levels(scenarios, options)
        alone = (
            count == 1
            and checkable
            and options is PLAIN
            and self._model is None
            and scenarios.keeps_network()
            and not self._network.voltage_devices
        )
        if alone and (single := self._solve_single(scenarios, levelled, stop)):
            units = generators.scheduled_units(self._grid, scenarios)
            return Solution(self._grid, scenarios, single, codes, units)
        out = new_output(count, self._network.n_bus, phasors=False, polar=True)
        operations: list[tuple[int, Operation]] = []
        misplaced: list[bool] = []

        def work(rows: slice, threads: int) -> None:
            whole = rows.stop - rows.start == count
            part, answers = (scenarios, out) if whole else (scenarios[rows], output_rows(out, rows))
            operation = Operation(self._grid, self._compiled, part, options)
            part_codes = codes[rows]
            if self._model is not None and operation.conditions is None:
                self._attempt_with_model(operation, answers, part_codes, stop, threads)
            else:
                self._attempt(operation, options, levelled, answers, part_codes, stop, threads)
            if options.q_rule == ONE_WAY:
                misplaced.append(OneWay(operation, answers, part_codes, stop).enforce())
            elif options.q_rule == TWO_WAY and len(self._network.remote.plant):
                keep_remote_limits(operation, self._references.base(options), answers, part_codes, stop)
            if operation.conditions is not None:
                operation.turn_angles(answers.va)
            operations.append((rows.start, operation))

        # A torch model brings its own threads.
        in_chunks(
            scenarios,
            1 if isinstance(self._model, Predictor) else self._threads,
            work,
            long=levelled or scenarios.outages.size > 0,
        )
        if any(misplaced):
            warnings.warn(
                f"{self._grid.name}: MATPOWER's one-way rule left a generator at a reactive limit with its "
                'voltage on the wrong side of its set-point. q_limits="two_way" (--q-rule two-way) '
                "releases such units.",
                GridWarning,
                stacklevel=3,
            )
        if not checkable:
            np.maximum(out.mismatch, prepared.resolution, out=out.mismatch)
        plain = not operations or (operations[0][1].conditions is None and options.q_rule is None)
        ordered = None if plain else [operation for _, operation in sorted(operations, key=itemgetter(0))]
        return self.solution(scenarios, out, codes, ordered)

    def phasors(self, scenarios: Scenarios, tol: float) -> tuple[Array, Array]:
        """(scenarios, buses) voltages and which scenarios are solved, with no model and no `Solution`."""
        out = new_output(len(scenarios), self._network.n_bus, phasors=True, polar=False)
        codes = np.zeros(len(scenarios), np.int8)
        levelled = self._references.has_levels(scenarios, PLAIN)
        stop = self._prepared.stopping_tol(tol)

        def work(rows: slice, threads: int) -> None:
            operation = Operation(self._grid, self._compiled, scenarios[rows], PLAIN)
            self._attempt(operation, PLAIN, levelled, output_rows(out, rows), codes[rows], stop, threads)

        in_chunks(scenarios, self._threads, work, long=levelled or scenarios.outages.size > 0)
        return out.phasors.view(complex), out.outcome[:, 0] == layout.SOLVED

    def solve_rows(self, inputs: Inputs, rows: Array, start: Array, out: Output, codes: Array) -> None:
        """Solve some rows again in place, from a start near their answer, to the default tolerance.

        There is no continuation: the caller has a better last resort.
        """
        reference = self._prepared.reference
        stop = self._prepared.stopping_tol(DEFAULT_TOL)
        self._chord(inputs, None, rows, reference._replace(start=start), out, stop, 1)
        codes[rows] = STATUS_CODE[Status.CHORD]
        if len(unsolved := _unsolved(out, rows)):
            fall_back(self._compiled, inputs, None, unsolved, reference, out, codes, stop, continuation=False)

    def solution(
        self, scenarios: Scenarios, out: Output, codes: Array, operations: list[Operation] | None = None
    ) -> Solution:
        """`operations` are those of consecutive chunks, where the units are not simply the case's."""
        grid = self._grid
        network = self._network
        stamps = None
        if not operations:
            units = generators.scheduled_units(grid, scenarios)
        else:
            counts = [operation.count for operation in operations]
            tables = zip(*(operation.units() for operation in operations), strict=True)
            units = Units._make(_joined(parts, counts) for parts in tables)
            if len(operations[0].inputs.stamps):
                stamps = _joined(tuple(operation.inputs.stamps for operation in operations), counts)
        load = None
        if np.count_nonzero(codes > LAST_CONVERGED):
            islands = range(len(network.first_slacks))
            with np.errstate(all="ignore"):
                load = np.stack(
                    [scenarios.pd.sum(axis=1, where=network.island == k) for k in islands], axis=1
                )
        return Solution(grid, scenarios, out, codes, units, stamps, load, self._threads)

    def _solve_single(self, scenario: Scenarios, levelled: bool, tol: float) -> Output | None:
        reference = self._references.nearest(scenario, PLAIN)[0][0] if levelled else self._prepared.reference
        single = try_pop(self._singles) or SingleChord(self._prepared, **_CHORD)
        out = single.solve(scenario, reference, tol)
        self._singles.append(single)
        return out

    def _attempt(
        self,
        operation: Operation,
        options: Options,
        levelled: bool,
        out: Output,
        codes: Array,
        tol: float,
        threads: int,
    ) -> None:
        inputs = operation.inputs
        conditions = operation.conditions
        base = self._references.base(options)
        groups = (
            self._references.nearest(operation.scenarios, options)
            if levelled
            else [Group(base, np.arange(len(codes)), True)]
        )
        again = []
        for reference, rows, last_resort in groups:
            others = rows
            if conditions is None and inputs.outages.size and reference is base:
                others = self._single_outages.solve(inputs, rows, out, tol, threads)
            if len(others):
                self._chord(inputs, conditions, others, reference, out, tol, threads)
            if len(rows := _unsolved(out, rows)) and reference is not base:
                fall_back(self._compiled, inputs, conditions, rows, reference, out, codes, tol)
                rows = rows[:0] if last_resort else _unsolved(out, rows)
            again += [rows] if len(rows) else []
        if again:
            rows = np.concatenate(again)
            codes[rows] = STATUS_CODE[Status.CHORD]
            fall_back(self._compiled, inputs, conditions, rows, base, out, codes, tol)
        if conditions is not None:
            guard_root(self._prepared, inputs, conditions, out, codes, tol)

    def _chord(
        self,
        inputs: Inputs,
        conditions: Conditions | None,
        rows: Array,
        reference: Reference,
        out: Output,
        tol: float,
        threads: int,
    ) -> None:
        compiled = self._compiled
        if conditions is None and inputs.outages.size and len(compiled.system.pattern.column) > _FEW_SLOTS:
            opened = inputs.outages[rows if len(inputs.outages) > 1 else [0] * len(rows)]
            severity = self._prepared.severity[opened].sum(axis=1)
            # A block takes as many steps as its slowest scenario, so like outages go together.
            order = np.argsort(severity)
            rows, changed = np.split(rows[order], [np.searchsorted(severity[order], 0, side="right")])
            compiled.adapted_chord(
                inputs, NO_CONDITIONS, changed, reference, out, tol=tol, threads=threads, **_ADAPTED_CHORD
            )
            inputs = compiled.intact(inputs)
        if conditions is not None:
            compiled.adapted_chord(
                inputs, conditions, rows, reference, out, tol=tol, threads=threads, **_ADAPTED_CHORD
            )
        elif len(rows):
            compiled.chord(
                inputs, reference.start, reference, out, tol=tol, rows=rows, threads=threads, **_CHORD
            )

    def _attempt_with_model(
        self, operation: Operation, out: Output, codes: Array, tol: float, threads: int
    ) -> None:
        inputs = operation.inputs
        model = self._model
        reference = self._prepared.reference
        start = reference.start
        folded = model if isinstance(model, Folded) else None
        if isinstance(model, Predictor):
            pg, vg = (table[:, : model.units] for table in (inputs.pg, inputs.vg))
            start = start_table(model.predict(replace(operation.scenarios, pg=pg, vg=vg)))
            start = self._prepared.smoothed(inputs, start, out) if model.rough else start
        self._compiled.chord(inputs, start, reference, out, tol=tol, model=folded, threads=threads, **_CHORD)
        if folded is None:
            out.outcome[self._far_from_base(out)] = layout.FAILED
        if len(rows := np.flatnonzero(out.outcome)):
            fall_back(self._compiled, inputs, None, rows, reference, out, codes, tol)
        if len(rows := np.flatnonzero(out.outcome)):  # the one attempt that a model replaces
            self._chord(inputs, None, rows, reference, out, tol, 1)
            codes[rows[out.outcome[rows, 0] == layout.SOLVED]] = STATUS_CODE[Status.CHORD]

    def _far_from_base(self, out: Output) -> Array:
        """Roots that a wild prediction may have led to: sunken voltages, or angles wound round a loop."""
        network = self._network
        base = self._prepared.base_voltage
        turned = (out.va - np.angle(base, deg=True) + 180) % 360 - 180
        across = (turned[:, network.from_bus] - turned[:, network.to_bus])[:, network.branch_on]
        return (np.abs(across) > 90).any(axis=1) | (out.vm < _LOWEST_TRUSTED_VM * np.abs(base)).any(axis=1)


def _unsolved(out: Output, rows: Array) -> Array:
    return rows[out.outcome[rows, 0] != layout.SOLVED]


def _joined(parts: tuple[Array, ...], counts: list[int]) -> Array:
    """The chunks' tables as one, which stays a single row if all share it."""
    if len(parts) == 1 or all(
        len(part) == 1 and np.array_equal(part, parts[0], equal_nan=True) for part in parts
    ):
        return parts[0]
    return np.concatenate([np.broadcast_to(p, (n, p.shape[1])) for p, n in zip(parts, counts, strict=True)])
