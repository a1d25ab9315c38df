"""The outputs among which the optimiser chooses, and their ranges and costs in each scenario."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.problem.costs import CostFunction
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.structure import OPFProblem

_DIRECTIONS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
_ABSORBS_P = 2  # among those


class OutputTables(NamedTuple):
    """(rows, outputs) in p.u., as in the kernels' `InteriorPointTables`."""

    low: Array
    high: Array
    p_share: Array
    q_share: Array
    cost: Array  # (rows, outputs, powers)


class CostSegments:
    """Some elements' P and then their Q, cut at the knees of their costs.

    The first segment of a curve holds the output up to its knee, and each later one what is above its own.
    """

    def __init__(self, on: Array, costs: CostFunction, base_mva: float) -> None:
        self._base = base_mva
        whole = np.flatnonzero(np.tile(on, 2))
        self.curve = curve = np.concatenate([whole, costs.unit])
        self._first = np.arange(len(curve)) < len(whole)
        self._from = np.concatenate([np.full(len(whole), -np.inf), costs.breakpoint_mw / self._base])
        self._to = np.full(len(curve), np.inf)
        bends = []
        own = {unit: [int(np.searchsorted(whole, unit))] for unit in costs.unit.tolist()}
        for hinge, unit in enumerate(costs.unit.tolist()):  # a unit's knees rise
            segment = len(whole) + hinge
            self._to[own[unit][-1]] = self._from[segment]
            own[unit].append(segment)
            bends += [(segment, earlier - len(whole)) for earlier in own[unit][1:]]
        self._bends = np.array(bends, np.int64).reshape(-1, 2).T  # a segment, and a knee at or below it
        self._knees = costs.breakpoint_mw
        self._reactive = curve >= len(on)
        self._curves = 2 * len(on)

    def tables(
        self, low: Array, high: Array, polynomial: Array, slope_change: Array, powers: int
    ) -> OutputTables:
        """From tables with a row per scenario, or one for all."""
        rows, given, priced = polynomial[:, :-1].shape
        cost = np.zeros((rows, len(self.curve), powers))
        has_cost = np.flatnonzero(self.curve < priced)
        cost[:, has_cost, -given:] = polynomial[:, :-1, self.curve[has_cost]].swapaxes(1, 2)
        later = cost[:, np.count_nonzero(self._first) :]
        for last in range(powers, 0, -1):  # Taylor's shift, to start at the knee
            for k in range(1, min(last + 1, powers)):
                later[..., k] += self._knees * later[..., k - 1]
        np.add.at(cost[..., -1].T, self._bends[0], slope_change.T[self._bends[1]])
        cost *= self._base ** np.arange(powers - 1, -1, -1.0)  # per MWh, of outputs in p.u.
        shares = ~self._reactive[None] * 1.0, self._reactive[None] * 1.0
        return OutputTables(self.split(low), self.split(high), *shares, cost)

    def split(self, whole: Array) -> Array:
        parts = whole.take(self.curve, axis=1)  # which, unlike indexing, leaves them in the kernels' order
        if len(self._knees):
            np.clip(parts, self._from, self._to, out=parts)
            parts -= np.where(self._first, 0, self._from)
        return parts

    def summed(self, segments: Array) -> Array:
        whole = np.zeros((len(segments), self._curves))
        np.add.at(whole.T, self.curve, segments.T)
        return whole


class OutputVariables:
    """The running units' segments; then, if asked, shed load and sources; then the controllable loads'."""

    def __init__(self, problem: OPFProblem, sheds: bool, sources: bool) -> None:
        network = problem.network
        loads = problem.flexible
        self._problem = problem
        self._sheds = np.flatnonzero(network.supplied & sheds)
        self._sources = np.repeat(np.flatnonzero(network.supplied & sources), len(_DIRECTIONS))
        self._units = CostSegments(network.gen_on, problem.convex_costs, network.base_mva)
        self.flexible = CostSegments(np.ones(len(loads), bool), loads.convex_costs, network.base_mva)
        self.powers = max(len(problem.convex_costs.polynomial), len(loads.convex_costs.polynomial), 3) - 1

        curve = self._units.curve
        rest = 2 * network.n_gen
        at_loads = np.tile(loads.bus, 2)[self.flexible.curve]
        self.bus = np.concatenate(
            [network.gen_bus[curve % network.n_gen], self._sheds, self._sources, at_loads]
        )
        counts = len(curve), len(self._sheds) + len(self._sources), len(at_loads)
        self.is_ordinary = np.repeat([1.0, 0.0, 1.0], counts)  # shedding and sources are last resorts
        others = np.full(len(self._sources) + len(at_loads), rest)
        self.column = np.concatenate([curve, rest + 1 + self._sheds, others])

    def of_units(self, data: OPFData) -> OutputTables:
        """A follower stands at its offset, and its leader injects the rest."""
        low = side_by_side([data.pmin, data.qmin])
        high = side_by_side([data.pmax, data.qmax])
        linked = self._problem.linked
        if len(linked.leader):
            low[:, linked.follower] = high[:, linked.follower] = linked.offsets(data.running)
        tables = self._units.tables(low, high, data.polynomial, data.slope_change, self.powers)
        for leader, share in zip(
            linked.leader[~linked.is_dc_line], linked.share[~linked.is_dc_line], strict=True
        ):
            tables.q_share[:, self._units.curve == leader] = share
        return tables

    def of_flexible_loads(self, data: OPFData) -> OutputTables:
        costs = self._problem.flexible.convex_costs
        limits = data.flexible_low, data.flexible_high
        return self.flexible.tables(*limits, costs.polynomial[None], costs.slope_change[None], self.powers)

    def of_shedding(self, data: OPFData, powers: int) -> OutputTables:
        pd, qd = (load[:, self._sheds] for load in (data.pd, data.qd))
        high = np.maximum(pd, 0) * data.live[:, self._sheds]
        ratio = qd / np.where(pd > 0, pd, np.inf)
        ones = np.ones((1, len(self._sheds)))
        return OutputTables(0 * ones, high, ones, ratio, linear_cost(ones * (data.shed_price or 0), powers))

    def of_sources(self, price: float, powers: int) -> OutputTables:
        p_share, q_share = np.resize(_DIRECTIONS, (len(self._sources), 2)).T[:, None]
        zeros = np.zeros((1, len(self._sources)))
        return OutputTables(zeros, zeros + np.inf, p_share, q_share, linear_cost(zeros + price, powers))

    def sinks(self) -> tuple[Array, Array]:
        """The numbers of the fictitious sources that absorb P, and their buses."""
        first = len(self._units.curve) + len(self._sheds)
        own = np.arange(_ABSORBS_P, len(self._sources), len(_DIRECTIONS))
        return first + own, self._sources[own]

    def split(self, pg: Array, qg: Array) -> Array:
        """(rows, segments) from the units' own output."""
        return self._units.split(side_by_side([pg, qg]))


def linear_cost(price: Array, powers: int) -> Array:
    """Return cost coefficients with `powers` entries, of which only the linear one, `price`, is set."""
    cost = np.zeros((*price.shape, powers))
    cost[..., -1] = price
    return cost


def side_by_side(parts: list[Array]) -> Array:
    """Tables side by side, where some may have one row for all."""
    if len(parts := [part for part in parts if part.shape[1]] or parts[:1]) == 1:
        return parts[0]
    rows = max(map(len, parts))
    return np.concatenate([np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts], axis=1)
