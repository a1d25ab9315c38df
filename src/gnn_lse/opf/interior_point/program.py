"""Calling the kernels from Python: from scenarios' data to their tables, and the memory that they work in."""

from collections.abc import Callable

import numpy as np

from gnn_lse.arrays import Array, aligned_zeros, read_only, row_sums
from gnn_lse.opf.interior_point.kernels import limits
from gnn_lse.opf.interior_point.kernels.exchange import Batch
from gnn_lse.opf.interior_point.kernels.optimise import optimise
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    CONVERGED,
    LOG_VM,
    PRICE_P,
    WIDTH,
    Found,
    Rules,
    Softness,
    Start,
    Tables,
    Work,
)
from gnn_lse.opf.interior_point.layout import Ordering, indices, log_band
from gnn_lse.opf.interior_point.outputs import Offers, Outputs, joined, linear_cost
from gnn_lse.opf.problem.data import Data
from gnn_lse.opf.problem.optimum import Stationary
from gnn_lse.opf.problem.start import quiet_voltages
from gnn_lse.opf.problem.structure import Problem
from gnn_lse.powerflow.chunks import try_pop

_NO_VALUES = read_only(np.empty((1, 0), np.float32))
_NO_START = Start(np.empty((1, 0)), indices(np.empty(0)), _NO_VALUES, _NO_VALUES)

# What an elastic program pays for each p.u. A flow counts at both ends, and is the plainer cause. Raised
# voltages cut losses, so they would be blamed for any shortage.
_SOURCE_COST = 1.0
_EXCESS_COSTS = {"low_voltage": 1.0, "high_voltage": 10.0, "flow": 0.25, "angle": 1.0}
GENERATION_COST = 1e-4  # it only breaks ties


class Program:
    """One choice of outputs on a problem. An `elastic` one seeks the least violation, whatever the costs.

    Its methods may be called from several threads at once.
    """

    def __init__(self, problem: Problem, ordering: Ordering, sheds: bool, elastic: bool) -> None:
        self._problem = problem
        self.ordering = ordering
        self._sheds = sheds
        self._elastic = elastic
        self.outputs = Outputs(problem, sheds, elastic)
        self.layout = layout = ordering.layout(self.outputs)
        self.n_state = 4 * layout.n_bus + layout.n_output
        self.n_limit = 2 * (layout.n_bus + layout.n_output + 2 * len(layout.near))
        self._powers = self.outputs.powers
        each = np.arange(layout.n_output)
        costs = np.arange(self._powers * layout.n_output)
        columns = [ordering.buses] * 5 + [ordering.branches] * 2 + [each] * 4 + [costs] + [ordering.buses] * 2
        self._columns = Tables._make(map(indices, columns))
        self.quiet_angles, log_vm = quiet_voltages(problem)
        self._quiet = np.zeros((layout.n_bus, 4))
        self._quiet[:, [ANGLE, LOG_VM]] = np.column_stack([self.quiet_angles, log_vm])[ordering.buses]
        self._quiet[:, PRICE_P] = GENERATION_COST if elastic else 1.0
        # It stands in for an endless range.
        self.reach = max(2 * np.abs(problem.grid.pd).sum() / layout.base_mva, 1.0)
        self._idle: list[tuple[Tables, Work, Softness | None]] = []

    def batch(self, data: Data, rows: Array, start: Callable[[Batch], Start] | None = None) -> Batch:
        """`rows` says where the answers go. Without a `start`, it has the cold one."""
        parts = [self.outputs.of_units(data)]
        sources = None
        if self._sheds:
            parts.append(self.outputs.of_shedding(data, self._powers))
        if self._elastic:
            parts.append(sources := self.outputs.of_sources(_SOURCE_COST, self._powers))
        if len(self._problem.flexible):
            parts.append(self.outputs.of_flexible_loads(data))
        typical = np.ones((1, 1)) if self._elastic else _typical_price(parts[0], self.reach)
        if self._elastic:
            parts = [
                p if p is sources else p._replace(cost=linear_cost(GENERATION_COST * p.p_share, self._powers))
                for p in parts
            ]
        else:
            parts = [part._replace(cost=part.cost / typical[..., None]) for part in parts]
        *ranges, cost = (joined(list(tables)) for tables in zip(*parts, strict=True))

        cut_off = not data.live.all()
        shunt = self._shunts(data)
        loads = (load * data.live if cut_off else load for load in (data.pd, data.qd))
        buses = *loads, shunt.real, shunt.imag, data.reference | ~data.live
        tables = *buses, data.closed, data.rating, *ranges, cost.reshape(len(cost), -1)
        tables += log_band(data.vmin, data.vmax)
        given = Tables._make(read_only(table.astype(np.float64, copy=False)) for table in tables)
        batch = Batch(read_only(rows), given, self._columns, _NO_START, read_only(typical))
        return batch._replace(start=(start or self._cold_start)(batch))

    def _cold_start(self, batch: Batch) -> Start:
        """The voltages of no load, with nothing shed, no source, and all else in the middle of its range."""
        low, high = (bound.clip(-self.reach, self.reach) for bound in (batch.tables.low, batch.tables.high))
        middle = (low + high) * self.outputs.is_wanted / 2
        return _NO_START._replace(state=read_only(joined([self._quiet.reshape(1, -1), middle])))

    def started_at(self, batch: Batch, point: Stationary) -> Batch:
        """The batch with another solver's answers in place of its start."""
        base = self.layout.base_mva
        ordering = self.ordering
        typical = batch.typical_price
        buses = np.deg2rad(point.va), np.log(point.vm), point.price / typical, point.price_q / typical
        state = [np.stack(buses, axis=-1)[:, ordering.buses].reshape(len(point.pg), -1)]
        state.append(self.outputs.split(point.pg / base, point.qg / base))
        if self._sheds:
            state.append(point.shed[:, self._problem.network.supplied] / base)
        state.append(self.outputs.flexible.split(point.flexible))
        pairs = point.limit_price.reshape(len(point.pg), -1, 2, 2)[:, ordering.branches]
        multiplier = np.where(ordering.turned[:, None, None], pairs[..., ::-1], pairs).reshape(len(pairs), -1)
        limit = np.arange(self.n_limit - multiplier.shape[1], self.n_limit)
        scaled = read_only((multiplier / typical).astype(np.float32))
        return batch._replace(start=Start(read_only(joined(state)), indices(limit), scaled, scaled))

    def run(self, batch: Batch, rules: Rules, found: Found) -> None:
        space = try_pop(self._idle) or self.new_space()
        optimise(self.layout, self.ordering.pattern, batch, rules, *space, found)
        self._idle.append(space)
        if len((ties := self._problem.ties).leader):
            rows = batch.rows[found.outcome[batch.rows] == CONVERGED, None]
            found.supply[rows, ties.follower] += ties.share * found.supply[rows, ties.leader]

    def _shunts(self, data: Data) -> Array:
        """A branch that hangs from one end is a shunt there."""
        network = self._problem.network
        shunt = network.shunt[None]
        if len(hanging := np.flatnonzero(network.hanging)):
            shunt = np.tile(shunt, (len(data.closed), 1))
            for end, own in ((network.from_bus, 0), (network.to_bus, 3)):
                np.add.at(shunt.T, end[hanging], (data.closed[:, hanging] * network.stamps[hanging, own]).T)
        return shunt * data.live

    def new_space(self) -> tuple[Tables, Work, Softness | None]:
        def rows(count: int) -> Array:
            return aligned_zeros((count, WIDTH), np.float64)

        n_bus = self.layout.n_bus
        pairs = 2 * len(self.layout.near)
        work = Work(
            state=rows(self.n_state),
            side=rows(self.n_state),
            trial=rows(self.n_state),
            phasor=rows(2 * n_bus),
            pivots=rows(10 * n_bus),
            blocks=rows(16 * (len(self.ordering.pattern.row) + 1)),
            give=rows(self.layout.n_output),
            limits=rows(limits.ROWS * self.n_limit),
            slopes=rows(6 * pairs),
            watched=np.zeros(pairs, np.uint32),
            is_watched=np.zeros(pairs, bool),
        )
        soft = Softness(**_EXCESS_COSTS, rows=rows(2 * self.n_limit)) if self._elastic else None
        return Tables._make(rows(len(columns)) for columns in self._columns), work, soft


def _typical_price(units: Offers, reach: float) -> Array:
    """(rows, 1): the outputs' mean price at full output, weighted by size."""
    active = np.flatnonzero(units.p_share[0])
    high = units.high.take(active, axis=1).clip(-reach, reach)
    cost = units.cost.take(active, axis=1)
    price = cost[..., 0]
    for power in range(1, cost.shape[2]):
        price = price * high + cost[..., power]
    weight = np.abs(high) + 1e-9
    typical = (row_sums(np.abs(price) * weight) / row_sums(weight))[:, None]
    return np.where(typical > 0, typical, 1.0)
