"""Calling the kernels from Python: from scenarios' data to their tables, and the memory that they work in."""

from collections.abc import Callable

import numpy as np

from gnn_lse.arrays import Array, aligned_zeros, read_only, row_sums
from gnn_lse.opf.interior_point import kernels
from gnn_lse.opf.interior_point.kernels import WIDTH, limits
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    CONVERGED,
    LOG_VM,
    PRICE_P,
    DenseLimits,
    ElasticLimits,
    InteriorPointBatch,
    InteriorPointStart,
    InteriorPointTables,
    InteriorPointWorkspace,
    OPFKernelOutput,
)
from gnn_lse.opf.interior_point.layout import KKTOrdering, log_band, unsigned_indices
from gnn_lse.opf.interior_point.outputs import OutputTables, OutputVariables, linear_cost, side_by_side
from gnn_lse.opf.interior_point.scaling import PowerScaling, clearing_price, typical_price
from gnn_lse.opf.interior_point.settings import ELASTIC_PENALTIES, InteriorPointSettings
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.optimum import KKTPoint
from gnn_lse.opf.problem.start import no_load_voltages
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.chunks import try_pop
from gnn_lse.simd.widths import kernel_at_width

_MOST_SHED_PRICE = 3.0  # typical prices; the iteration comes down to lower prices more easily than it climbs
_LEAST_LOAD = 0.01  # of the power base: it stands in where a scenario has none
_NARROW_WIDTH = 2  # one lane is no quicker than two
_NARROW_FROM_BUSES = 200  # on a smaller grid, the time saved does not repay compiling a second kernel
_NO_VALUES = read_only(np.empty((1, 0), np.float32))
_NO_START = InteriorPointStart(np.empty((1, 0)), unsigned_indices(np.empty(0)), _NO_VALUES, _NO_VALUES)

ThreadMemory = tuple[InteriorPointTables, InteriorPointWorkspace, ElasticLimits | None]


class InteriorPointProgram:
    """The optimisation problem laid out for the kernel, with or without load shedding.

    An *output* is a decision variable that injects power, such as a unit's P. An `elastic` program seeks the
    least violation, whatever the costs. Its methods may be called from several threads at once.
    """

    def __init__(self, problem: OPFProblem, ordering: KKTOrdering, sheds: bool, elastic: bool) -> None:
        self.problem = problem
        self.ordering = ordering
        self.sheds = sheds
        self._elastic = elastic
        self.outputs = OutputVariables(problem, sheds, elastic)
        self.layout = layout = ordering.layout(self.outputs)
        self._scaling = PowerScaling(layout)
        self.n_state = 4 * layout.n_bus + layout.n_output
        self.n_limit = 2 * (layout.n_bus + layout.n_output + 2 * len(layout.near))
        self._powers = self.outputs.powers
        each = np.arange(layout.n_output)
        costs = np.arange(self._powers * layout.n_output)
        columns = [ordering.buses] * 5 + [ordering.branches] * 2 + [each] * 4 + [costs] + [ordering.buses] * 2
        columns += [np.arange(1)] * 2
        self._columns = InteriorPointTables._make(map(unsigned_indices, columns))
        self.no_load_angles, log_vm = no_load_voltages(problem)
        self._no_load_state = np.zeros((layout.n_bus, 4))
        self._no_load_state[:, [ANGLE, LOG_VM]] = np.column_stack([self.no_load_angles, log_vm])[
            ordering.buses
        ]
        self._no_load_state[:, PRICE_P] = ELASTIC_PENALTIES.generation if elastic else 1.0
        twice_the_load = 2 * np.abs(problem.grid.pd).sum() / problem.network.base_mva
        self.endless_output = max(twice_the_load, problem.power_base)  # it stands in for an endless range
        self.max_output = max(twice_the_load, 1.0)  # the same, as stored models know it
        self._idle: dict[int, list[ThreadMemory]] = {WIDTH: [], _NARROW_WIDTH: []}

    def build_batch(
        self,
        data: OPFData,
        rows: Array,
        start: Callable[[InteriorPointBatch], InteriorPointStart] | None = None,
    ) -> InteriorPointBatch:
        """Lay out `data` for the kernel. `rows` says where the answers go. With no `start`, it is cold."""
        parts = [self.outputs.of_units(data)]
        sources = None
        if self.sheds:
            parts.append(self.outputs.of_shedding(data, self._powers))
        if self._elastic:
            parts.append(sources := self.outputs.of_sources(ELASTIC_PENALTIES.imbalance, self._powers))
        if len(self.problem.flexible):
            parts.append(self.outputs.of_flexible_loads(data))
        typical = np.ones((1, 1)) if self._elastic else typical_price(parts[0], self.max_output)
        if self.sheds and not self._elastic:
            typical = np.maximum(typical, (data.shed_price or 0) / _MOST_SHED_PRICE)
        if self._elastic:
            parts = [
                p
                if p is sources
                else p._replace(cost=linear_cost(ELASTIC_PENALTIES.generation * p.p_share, self._powers))
                for p in parts
            ]
        else:
            parts = [part._replace(cost=part.cost / typical[..., None]) for part in parts]
        outputs = OutputTables._make(side_by_side(list(tables)) for tables in zip(*parts, strict=True))
        *ranges, cost = outputs

        cut_off = not data.live.all()
        shunt = self._shunts(data)
        pd, qd = (load * data.live if cut_off else load for load in (data.pd, data.qd))
        buses = pd, qd, shunt.real, shunt.imag, data.reference | ~data.live
        tables = *buses, data.closed, data.rating, *ranges, cost.reshape(len(cost), -1)
        tables += log_band(data.vmin, data.vmax) + self._market(outputs, pd)
        given = InteriorPointTables._make(read_only(table.astype(np.float64, copy=False)) for table in tables)
        batch = InteriorPointBatch(read_only(rows), given, self._columns, _NO_START, read_only(typical))
        return batch._replace(start=(start or self._cold_start)(batch))

    def _market(self, outputs: OutputTables, pd: Array) -> tuple[Array, Array]:
        """The clearing price and the total load. Elastic mode has no market, only its penalties."""
        if self._elastic:
            return np.ones((1, 1)), np.full((1, 1), np.inf)
        price = clearing_price(outputs, row_sums(pd)[:, None], self.endless_output)
        return price, np.maximum(row_sums(np.abs(pd)), _LEAST_LOAD * self.problem.power_base)[:, None]

    def _cold_start(self, batch: InteriorPointBatch) -> InteriorPointStart:
        """The voltages of no load, with nothing shed, no source, and all else in the middle of its range."""
        low, high = (
            bound.clip(-self.endless_output, self.endless_output)
            for bound in (batch.tables.low, batch.tables.high)
        )
        middle = (low + high) * self.outputs.is_ordinary / 2
        return _NO_START._replace(state=read_only(side_by_side([self._no_load_state.reshape(1, -1), middle])))

    def with_start_at(self, batch: InteriorPointBatch, point: KKTPoint) -> InteriorPointBatch:
        """The batch with another solver's answers in place of its start."""
        base = self.problem.network.base_mva
        ordering = self.ordering
        typical = batch.typical_price
        buses = np.deg2rad(point.va), np.log(point.vm), point.price / typical, point.price_q / typical
        state = [np.stack(buses, axis=-1)[:, ordering.buses].reshape(len(point.pg), -1)]
        state.append(self.outputs.split(point.pg / base, point.qg / base))
        if self.sheds:
            state.append(point.shed[:, self.problem.network.supplied] / base)
        state.append(self.outputs.flexible.split(point.flexible))
        pairs = point.limit_price.reshape(len(point.pg), -1, 2, 2)[:, ordering.branches]
        multiplier = np.where(ordering.is_reversed[:, None, None], pairs[..., ::-1], pairs).reshape(
            len(pairs), -1
        )
        limit = np.arange(self.n_limit - multiplier.shape[1], self.n_limit)
        scaled = read_only((multiplier / typical).astype(np.float32))
        return batch._replace(
            start=InteriorPointStart(read_only(side_by_side(state)), unsigned_indices(limit), scaled, scaled)
        )

    def run(
        self,
        batch: InteriorPointBatch,
        settings: InteriorPointSettings,
        found: OPFKernelOutput,
        dense: DenseLimits | None = None,
    ) -> None:
        """Run one pass of the kernel on `batch` and any `dense` limits, and write the answers to `found`."""
        width = self.width_for(batch)
        space = try_pop(self._idle[width]) or self.new_workspace(width)
        optimise = kernel_at_width(kernels, "optimise", width)
        optimise(
            self.layout, self.ordering.pattern, self._scaling.convert(batch), settings, *space, dense, found
        )
        self._idle[width].append(space)
        rows = batch.rows[found.outcome[batch.rows] == CONVERGED]
        self._scaling.restore(found, rows)
        if len((linked := self.problem.linked).leader):
            rows = rows[:, None]
            found.supply[rows, linked.follower] += linked.share * found.supply[rows, linked.leader]

    def width_for(self, batch: InteriorPointBatch) -> int:
        """Return how many lanes `run` uses for `batch`. An idle lane takes as long as a busy one."""
        is_narrow = len(batch.rows) <= _NARROW_WIDTH and self.layout.n_bus >= _NARROW_FROM_BUSES
        return _NARROW_WIDTH if is_narrow else WIDTH

    def output_tables(self, batch: InteriorPointBatch) -> OutputTables:
        """Return the ranges, directions and costs of the outputs in `batch`."""
        tables = batch.tables
        cost = tables.cost.reshape(len(tables.cost), self.layout.n_output, self._powers)
        return OutputTables(tables.low, tables.high, tables.p_share, tables.q_share, cost)

    def unwrapped(self, va: Array) -> Array:
        """Return angles in degrees, which answers hold wrapped, as the radians nearest those of no load."""
        radians = np.deg2rad(va)
        return radians - 2 * np.pi * np.round((radians - self.no_load_angles) / (2 * np.pi))

    def _shunts(self, data: OPFData) -> Array:
        """A branch that hangs from one end is a shunt there."""
        network = self.problem.network
        shunt = network.shunt[None]
        if len(hanging := np.flatnonzero(network.hanging)):
            shunt = np.tile(shunt, (len(data.closed), 1))
            for end, own in ((network.from_bus, 0), (network.to_bus, 3)):
                np.add.at(shunt.T, end[hanging], (data.closed[:, hanging] * network.stamps[hanging, own]).T)
        return shunt * data.live

    def new_workspace(self, width: int = WIDTH) -> ThreadMemory:
        """Allocate the memory in which one thread runs the kernels on `width` lanes."""

        def rows(count: int) -> Array:
            return aligned_zeros((count, width), np.float64)

        n_bus = self.layout.n_bus
        branch_pairs = 2 * len(self.layout.near)
        work = InteriorPointWorkspace(
            state=rows(self.n_state),
            rhs=rows(self.n_state),
            predictor=rows(self.n_state),
            phasor=rows(2 * n_bus),
            pivots=rows(10 * n_bus),
            blocks=rows(16 * (len(self.ordering.pattern.row) + 1)),
            inverse_curvature=rows(self.layout.n_output),
            limits=rows(limits.ROWS * self.n_limit),
            limit_gradients=rows(6 * branch_pairs),
            monitored=np.zeros(branch_pairs, np.uint32),
            is_monitored=np.zeros(branch_pairs, bool),
        )
        elastic = None
        if self._elastic:
            elastic = ElasticLimits(
                low_voltage=ELASTIC_PENALTIES.low_voltage,
                high_voltage=ELASTIC_PENALTIES.high_voltage,
                flow=ELASTIC_PENALTIES.flow,
                angle=ELASTIC_PENALTIES.angle,
                excess=rows(2 * self.n_limit),
            )
        return InteriorPointTables._make(rows(len(columns)) for columns in self._columns), work, elastic
