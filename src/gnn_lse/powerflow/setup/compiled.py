"""Calling the kernels from Python."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow import kernels
from gnn_lse.powerflow.chunks import run_in_threads, try_pop, worthwhile_threads
from gnn_lse.powerflow.kernels import adjoint, chord, lse, newton
from gnn_lse.powerflow.kernels.adapted import AdaptedWorkspace, adapted_chord
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.flows import SolvedVoltages
from gnn_lse.powerflow.kernels.layout import (
    ChordReference,
    IterationJob,
    KernelInputs,
    KernelOutput,
    TopologyArrays,
)
from gnn_lse.powerflow.kernels.newton_steps import NewtonRules
from gnn_lse.powerflow.kernels.unrolled import FoldedModel, LearnedSteps
from gnn_lse.powerflow.setup.supply import bus_types_after_outages
from gnn_lse.powerflow.setup.system import (
    build_device_positions,
    build_grid_positions,
    build_system,
    interleaved,
)
from gnn_lse.powerflow.setup.workspace import KernelWorkspace
from gnn_lse.simd.wide import WIDTH
from gnn_lse.simd.widths import kernel_at_width

NOT_GIVEN = read_only(NO_TABLE)
MOST_ONE_BY_ONE = 3  # beyond these, a scenario's own factors are cheaper in a block
_FLOAT32_RANGE = 1e6  # of the buses' own admittances; beyond it, float32 factors lose the weak ones
_MANY_SLOTS = 5000  # of the factors, about 1,000 buses: a grid with more is `large`
_MOST_SHARED_OUTAGES = 3  # beyond these, a scenario's own factors are the cheaper


def new_output(count: int, n_bus: int, *, phasors: bool, polar: bool) -> KernelOutput:
    """Allocate the kernels' output for `count` scenarios, with `phasors`, `polar` voltages, or both."""
    vm, va = np.empty((2, count, n_bus)) if polar else (NO_TABLE, NO_TABLE)
    return KernelOutput(
        np.empty((count, 2 * n_bus)) if phasors else NO_TABLE,
        vm,
        va,
        np.empty((count, 1)),
        np.empty((count, 1)),
        np.zeros((count, 1), np.int64),
        np.empty((count, 1), np.int8),
    )


def output_rows(out: KernelOutput, rows: slice) -> KernelOutput:
    """Return a view of the scenarios `rows` of `out`."""
    return KernelOutput._make(table[rows] for table in out)


def blocks_of(rows: Array) -> Array:
    """(blocks, WIDTH) scenario rows; the last row fills any spare lanes."""
    return rows.take(_lane_numbers(-(-len(rows) // WIDTH)), mode="clip")


@lru_cache(maxsize=8)
def _lane_numbers(blocks: int) -> Array:
    return np.arange(blocks * WIDTH).reshape(blocks, WIDTH)


def _split_blocks(blocks: Array, threads: int) -> list[Array]:
    """The calling thread takes two blocks more than the others, which have to wake first."""
    size = -(-max(len(blocks) - 2, 1) // threads)
    return [
        blocks[: size + 2],
        *(blocks[first : first + size] for first in range(size + 2, len(blocks), size)),
    ]


def _split_among_threads(parts: Iterator[tuple[Array, bool]], threads: int) -> list[tuple[Array, bool]]:
    if threads == 1:
        return list(parts)
    return [
        (share, uses_base_factors)
        for blocks, uses_base_factors in parts
        for share in _split_blocks(blocks, threads)
    ]


class CompiledGrid:
    """A grid laid out for the kernels. Its methods may be called from several threads at once."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.system = build_system(network)
        self.large = len(self.system.pattern.column) > _MANY_SLOTS
        self.order = np.argsort(self.system.position)  # position -> bus
        self.free = self._free(network.kind)
        self.grid_positions = build_grid_positions(network, self.system)
        self.no_binding_limits = np.zeros((1, len(self.grid_positions.regulated)), np.int8)
        self.device_positions = build_device_positions(network, self.system)
        self._hanging = np.append(network.hanging, False) if network.hanging.any() else None
        self._intact = read_only(network.kind[None])
        self._idle: dict[int, list[KernelWorkspace]] = {1: [], WIDTH: []}

    def _free(self, kind: Array) -> Array:
        roles = kind[self.order]
        return np.column_stack([roles <= BusType.PV, roles == BusType.PQ]).ravel().astype(np.float64)

    def with_slack_angles_of_start(self) -> "CompiledGrid":
        """Return a copy in which each slack keeps the angle that it starts with, and not the case's."""
        compiled = copy(self)
        slack_phasor = self.system.slack_phasor.copy()
        slack_phasor.reshape(-1, 2)[self.system.position[self.network.slack]] = 0
        slack_phasor.flags.writeable = self.system.slack_phasor.flags.writeable  # it is part of Numba's type
        compiled.system = self.system._replace(slack_phasor=slack_phasor)
        return compiled

    def workspace(self, width: int = WIDTH) -> KernelWorkspace:
        """An idle one, to use in a `with` block."""
        return try_pop(self._idle[width]) or KernelWorkspace(
            self.system, self.grid_positions, width, self._idle[width]
        )

    def inputs(self, scenarios: Scenarios) -> KernelInputs:
        """Lay out the loads, set-points and branch outages. `PreparedScenarios` adds the rest."""
        outages = read_only(scenarios.outages.astype(np.int64, copy=False))
        kind = bus_types_after_outages(self.network, outages) if outages.size else self._intact
        tables = (scenarios.pd, scenarios.qd, scenarios.pg, scenarios.vg)
        return KernelInputs._make((*map(read_only, tables), outages, kind, NOT_GIVEN))

    def intact(self, inputs: KernelInputs) -> KernelInputs:
        """For the rows that have no outage."""
        return inputs._replace(outages=inputs.outages[:1, :0], kind=self._intact)

    def by_topology(self, inputs: KernelInputs, rows: Array) -> Iterator[tuple[Array, bool]]:
        """Blocks of the rows that share the intact grid's factors (True), and of the rest."""
        if inputs.kind is self._intact or len(inputs.stamps):
            yield blocks_of(rows), not len(inputs.stamps)
            return
        intact: Any = (inputs.outages.take(rows, axis=0, mode="clip") < 0).all(axis=1)
        intact[intact] = (inputs.kind.take(rows[intact], axis=0, mode="clip") == self._intact).all(axis=1)
        for uses_base_factors in (True, False):
            if len(chosen := rows[intact == uses_base_factors]):
                yield blocks_of(chosen), uses_base_factors

    def reference(self, voltage: Array, kind: Array, side: Array | None = None) -> ChordReference:
        """Factorise the Jacobian at the (buses,) phasors `voltage`, for chord steps from there.

        `side` says which buses are at a reactive limit, and `kind` must already have those as PQ.
        """
        v = interleaved(voltage[self.order])
        free = self._free(kind)
        with self.workspace() as space:
            factors = space.rows("factors")
            newton.factorise_jacobian(self.system, free, v, factors)
            with np.errstate(over="ignore"):
                rounded = factors[:, 0].astype(np.float32)
        return ChordReference(
            start_table(voltage[None]),
            v,
            (np.abs(voltage[self.order]) ** 2).astype(np.float32),
            rounded,
            free,
            self.no_binding_limits if side is None else side,
        )

    def chord(
        self,
        inputs: KernelInputs,
        start: Array,
        reference: ChordReference,
        out: KernelOutput,
        *,
        tol: float,
        iterations: int,
        stall_ratio: float = np.inf,
        model: FoldedModel | None = None,
        rows: Array | None = None,
        threads: int = 1,
    ) -> None:
        """Take chord steps on `rows` from `start`, with the factors of `reference`, and write to `out`.

        A scenario stops at a mismatch of `tol` p.u., after `iterations`, or once two steps fail to shrink its
        mismatch to `stall_ratio` of what it was. A `model` takes its learned steps first.
        """
        intact = TopologyArrays(self.system.admittance, self.free, reference.factors)
        model = None if model is None else FoldedModel._make(map(read_only, model))

        def run(part: tuple[Array, bool]) -> None:
            blocks, uses_base_factors = part
            with self.workspace() as space:
                chord.chord(
                    self.system,
                    inputs,
                    IterationJob(blocks, start, tol, iterations),
                    stall_ratio,
                    reference,
                    intact if uses_base_factors else space.topology(np.float32),
                    space.state(np.float32),
                    None if model is None else LearnedSteps(model, space.scratch(self.network.n_branch)),
                    out,
                )

        parts = self.by_topology(inputs, np.arange(len(out.outcome)) if rows is None else rows)
        run_in_threads(_split_among_threads(parts, threads), threads, run)

    def adapted_chord(
        self,
        inputs: KernelInputs,
        conditions: ConditionTables,
        rows: Array,
        reference: ChordReference,
        out: KernelOutput,
        *,
        tol: float,
        iterations: int,
        stall_ratio: float,
        threads: int,
    ) -> None:
        """As `chord`, with the factors corrected for each scenario's outages and `conditions`."""
        most_outages = inputs.outages.shape[1]

        def run(part: tuple[Array, bool]) -> None:
            blocks, uses_base_factors = part
            with self.workspace() as space:
                topology = TopologyArrays(
                    self.system.admittance, space.rows("free", np.float32), reference.factors
                )
                adapted_chord(
                    self.system,
                    inputs,
                    IterationJob(blocks, reference.start, tol, iterations),
                    stall_ratio,
                    reference,
                    topology if uses_base_factors else space.topology(np.float32),
                    space.state(np.float32),
                    space.adaptation(conditions, np.float32),
                    space.devices(self.device_positions, conditions.settings),
                    AdaptedWorkspace(
                        space.rows("spare", np.float32),
                        space.rows("factored", np.float32),
                        np.empty((WIDTH, most_outages, 4)),
                    ),
                    out,
                )

        may_share = not len(inputs.stamps) and conditions.settings is None
        parts = [(rows, may_share)]
        if may_share and (most_outages > _MOST_SHARED_OUTAGES or self._hanging is not None):
            opened = inputs.outages.take(rows, axis=0, mode="clip")
            few = (opened >= 0).sum(axis=1) <= _MOST_SHARED_OUTAGES
            if self._hanging is not None:  # the low-rank correction cannot open a half-open line
                few &= ~self._hanging[opened].any(axis=1)
            parts = [(rows[few], True), (rows[~few], False)]
        blocks = (
            (blocks_of(chosen), uses_base_factors) for chosen, uses_base_factors in parts if len(chosen)
        )
        run_in_threads(_split_among_threads(blocks, threads), threads, run)

    def adjoint(
        self,
        inputs: KernelInputs,
        voltages: SolvedVoltages,
        reference: ChordReference,
        tables: adjoint.GradientTables,
        threads: int,
    ) -> None:
        """The solved scenarios' gradients: on the reference's factors where those serve, else their own."""
        intact = TopologyArrays(self.system.admittance, self.free, reference.factors)

        def run(part: tuple[Array, bool]) -> None:
            blocks, uses_base_factors = part
            with self.workspace() as space:
                work = space.adjoint
                topology = intact if uses_base_factors else space.topology(np.float64)
                adjoint.adjoint(self.system, inputs, blocks, voltages, reference, topology, work, tables)
                if (
                    uses_base_factors
                    and not tables.settled.all()
                    and len(stalled := np.unique(blocks[tables.settled[blocks, 0] == 0]))
                ):
                    run((blocks_of(stalled), False))

        if len(rows := voltages.solved.nonzero()[0]):
            threads = worthwhile_threads(len(rows) * self.network.n_bus, threads)
            run_in_threads(_split_among_threads(self.by_topology(inputs, rows), threads), threads, run)

    def linear_step(
        self, inputs: KernelInputs, reference: ChordReference, table: Array, transposed: bool
    ) -> None:
        """Overwrite each row of `table` with its solve by the scenario's Jacobian, or its transpose."""
        with self.workspace() as space:
            work = space.topology(np.float64), space.rows("step")
            blocks = blocks_of(np.arange(len(table)))
            chord.linear_step(self.system, inputs, blocks, reference, *work, transposed, table)

    @cached_property
    def _pq_factors(self) -> Array:
        with self.workspace() as space:
            lse.factorise_pq_admittance(self.system, self.free, space.rows("factors"))
            return space.rows("factors")[:, 0].copy()

    def lse(
        self, inputs: KernelInputs, start: Array, out: KernelOutput, *, tol: float, iterations: int
    ) -> None:
        """Run the paper's refinement from `start`, for `iterations` or to `tol`, and write to `out`."""
        with self.workspace() as space:
            intact = TopologyArrays(self.system.admittance, self.free, self._pq_factors)
            for blocks, uses_base_factors in self.by_topology(inputs, np.arange(len(out.outcome))):
                topology = intact if uses_base_factors else space.topology(np.float64)
                job = IterationJob(blocks, start, tol, iterations)
                lse.lse(self.system, inputs, job, topology, space.state(np.float64), out)

    @cached_property
    def has_costly_factors(self) -> bool:
        """Whether a factorisation is dear, and may be in float32."""
        system = self.system
        own = np.abs(system.admittance.view(complex)[system.y_start[1 : system.n_unknown + 1] - 1])
        return self.large and not self.network.voltage_devices and own.max() < _FLOAT32_RANGE * own.min()

    def newton(
        self,
        inputs: KernelInputs,
        rows: Array,
        start: Array,
        out: KernelOutput,
        *,
        tol: float,
        iterations: int,
        mode: int,
        adapted: tuple[ConditionTables, Array] | None = None,
        reuse_rules: dict[str, Any] | None = None,
    ) -> None:
        """`adapted` gives further conditions, and the limits that bind at the start.

        `reuse_rules` has further fields of `NewtonRules`. They hold on a `has_costly_factors` grid, with
        factors in float32.
        """
        conditions, side = adapted or (None, np.empty((0, 0), np.int8))
        reuse_rules = (
            reuse_rules if reuse_rules and self.has_costly_factors and not len(inputs.stamps) else {}
        )
        rules = NewtonRules(mode, iterations, **reuse_rules)
        precision = np.float32 if reuse_rules else np.float64
        width = 1 if len(rows) <= MOST_ONE_BY_ONE else WIDTH
        kernel = kernel_at_width(kernels, "newton", width)
        with self.workspace(width) as space:
            adaptation = conditions and space.adaptation(conditions, precision)
            devices = conditions and space.devices(self.device_positions, conditions.settings)
            work = space.newton(precision)
            kernel(self.system, inputs, rows.copy(), start, tol, rules, work, adaptation, devices, side, out)


def start_table(voltage: Array) -> Array:
    """(rows, buses) phasors as the kernels take a start."""
    return read_only(interleaved(voltage))
