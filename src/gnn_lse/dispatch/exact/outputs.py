"""The outputs among which the optimiser chooses, and their ranges and costs in each scenario."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.problem.data import Data
from gnn_lse.dispatch.problem.structure import Problem

_DIRECTIONS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


class Offers(NamedTuple):
    """(rows, outputs) in p.u., as in the kernels' `Tables`."""

    low: Array
    high: Array
    p_share: Array
    q_share: Array
    cost: Array  # (rows, outputs, powers)


class Outputs:
    """Each running unit's P and Q, cut at the knees of its cost; then, if asked, shed load and sources.

    The first segment of a curve holds the output up to its knee, and each later one what is above its own.
    """

    def __init__(self, problem: Problem, sheds: bool, sources: bool) -> None:
        network, costs = problem.network, problem.convex_costs
        self._base, self._sheds = network.base_mva, np.flatnonzero(network.supplied & sheds)
        self._sources = np.repeat(np.flatnonzero(network.supplied & sources), len(_DIRECTIONS))
        whole = np.flatnonzero(np.tile(network.gen_on, 2))
        self._curve = curve = np.concatenate([whole, costs.unit])  # among each unit's P, then each one's Q
        self._first = np.arange(len(curve)) < len(whole)
        self._from = np.concatenate([np.full(len(whole), -np.inf), costs.knee / self._base])
        self._to, bends = np.full(len(curve), np.inf), []
        own = {unit: [int(np.searchsorted(whole, unit))] for unit in costs.unit.tolist()}
        for hinge, unit in enumerate(costs.unit.tolist()):  # a unit's knees rise
            segment = len(whole) + hinge
            self._to[own[unit][-1]] = self._from[segment]
            own[unit].append(segment)
            bends += [(segment, earlier - len(whole)) for earlier in own[unit][1:]]
        self._bends = np.array(bends, np.int64).reshape(-1, 2).T  # a segment, and a knee at or below it
        self._reactive = curve >= network.n_gen

        rest = 2 * network.n_gen
        self.bus = np.concatenate([network.gen_bus[curve % network.n_gen], self._sheds, self._sources])
        self.column = np.concatenate([curve, rest + 1 + self._sheds, np.full(len(self._sources), rest)])

    def of_units(self, data: Data) -> Offers:
        low, high = (self.split(p, q) for p, q in ((data.pmin, data.qmin), (data.pmax, data.qmax)))
        rows, powers, priced = data.polynomial[:, :-1].shape
        cost = np.zeros((rows, len(self._curve), max(powers, 2)))
        has_cost = np.flatnonzero(self._curve < priced)
        cost[:, has_cost, -powers:] = data.polynomial[:, :-1, self._curve[has_cost]].swapaxes(1, 2)
        cost[:, ~self._first, :-1] = 0
        np.add.at(cost[..., -1].T, self._bends[0], data.bend.T[self._bends[1]])
        cost *= self._base ** np.arange(cost.shape[2] - 1, -1, -1.0)  # per MWh, of outputs in p.u.
        return Offers(low, high, ~self._reactive[None] * 1.0, self._reactive[None] * 1.0, cost)

    def of_shedding(self, data: Data, powers: int) -> Offers:
        pd, qd = (load[:, self._sheds] for load in (data.pd, data.qd))
        high = np.maximum(pd, 0) * data.live[:, self._sheds]
        ratio = qd / np.where(pd > 0, pd, np.inf)
        ones = np.ones((1, len(self._sheds)))
        return Offers(0 * ones, high, ones, ratio, linear_cost(ones * (data.shed_price or 0), powers))

    def of_sources(self, price: float, powers: int) -> Offers:
        p_share, q_share = np.resize(_DIRECTIONS, (len(self._sources), 2)).T[:, None]
        zeros = np.zeros((1, len(self._sources)))
        return Offers(zeros, zeros + np.inf, p_share, q_share, linear_cost(zeros + price, powers))

    def split(self, pg: Array, qg: Array) -> Array:
        """(rows, segments) from the units' own output."""
        whole = joined([pg, qg])[:, self._curve]
        return np.clip(whole, self._from, self._to) - np.where(self._first, 0, self._from)


def linear_cost(price: Array, powers: int) -> Array:
    cost = np.zeros((*price.shape, powers))
    cost[..., -1] = price
    return cost


def joined(parts: list[Array]) -> Array:
    """Tables side by side, where some may have one row for all."""
    if len(parts := [part for part in parts if part.shape[1]] or parts[:1]) == 1:
        return parts[0]
    rows = max(map(len, parts))
    return np.concatenate([np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts], axis=1)
