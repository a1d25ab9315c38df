"""Finding one list's generators or branches in another's, where rows are missing or in another order."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of

_ORDER_WEIGHT = 1e-9  # among elements that are alike, it keeps the order


class Elements(NamedTuple):
    """Generators or branches, as far as needed to recognise them."""

    buses: Array  # (elements, 1 or 2) bus rows
    features: Array  # (elements, any) numbers that tell apart those at the same buses


class ElementMatcher:
    """Finds elements among the `known` ones. Only the rows that the mask `allowed` marks are candidates."""

    def __init__(self, known: Elements, allowed: Array | None = None) -> None:
        self._known = known
        self._rows_at = _rows_by_place(known.buses, allowed)
        self._allows_all = allowed is None or bool(allowed.all())

    def rows_of(self, sought: Elements) -> Array:
        """Return the known row of each `sought` element, or -1 where none is left at its buses."""
        known = self._known
        if self._allows_all and all(map(np.array_equal, sought, known)):
            return np.arange(len(known.buses))
        found = np.full(len(sought.buses), -1)
        for place, own in _rows_by_place(sought.buses).items():
            candidates = self._rows_at.get(place, [])
            if len(own) == len(candidates) == 1:
                found[own[0]] = candidates[0]
            elif candidates:
                chosen, partners = linear_sum_assignment(
                    _distances(sought.features[own], known.features[candidates])
                )
                found[np.take(own, chosen)] = np.take(candidates, partners)
        return found


def _rows_by_place(buses: Array, allowed: Array | None = None) -> dict[tuple[int, ...], list[int]]:
    """A branch has the same place whichever way it points."""
    rows_at = defaultdict(list)
    for row, place in enumerate(np.sort(buses, axis=1).tolist()):
        if allowed is None or allowed[row]:
            rows_at[tuple(place)].append(row)
    return rows_at


def _distances(these: Array, those: Array) -> Array:
    """The sum of the relative differences between each of `these` rows and each of `those`."""
    first = these.clip(-1e12, 1e12)[:, None]
    second = those.clip(-1e12, 1e12)[None]
    relative = np.abs(first - second) / (np.abs(first) + np.abs(second) + 1e-12)
    out_of_order = np.subtract.outer(np.arange(len(these)), np.arange(len(those))) ** 2
    return relative.sum(axis=2) + _ORDER_WEIGHT * out_of_order


class GridMatch(NamedTuple):
    """The row in another grid of each bus, generator and branch of one grid, or -1 for one that is off."""

    bus: Array
    gen: Array
    branch: Array


def match_grids(own: Grid, other: Grid) -> GridMatch | None:
    """Find the elements of `own` in `other`, or return None if one that is in service is not there.

    The buses correspond in the order of the files, or else in the order of their numbers.
    """
    mine = network_of(own)
    theirs = network_of(other)
    if mine.n_bus != theirs.n_bus:
        return None
    in_file_order = np.arange(mine.n_bus)
    by_number = np.argsort(other.bus_ids)[np.argsort(np.argsort(own.bus_ids))]
    for bus in (in_file_order, by_number):
        gen = _match_rows(
            _generators(own, bus), mine.gen_on, _generators(other, in_file_order), theirs.gen_on
        )
        branch = _match_rows(
            _branches(own, bus), mine.branch_on, _branches(other, in_file_order), theirs.branch_on
        )
        if (gen[mine.gen_on] >= 0).all() and (branch[mine.branch_on] >= 0).all():
            return GridMatch(bus, gen, branch)
    return None


def _match_rows(sought: Elements, sought_on: Array, known: Elements, known_on: Array) -> Array:
    """Files that list the same places in the same order correspond row by row, whatever was edited."""
    if np.array_equal(sought.buses, known.buses):
        return np.where(sought_on & known_on, np.arange(len(known_on)), -1)
    rows = np.full(len(sought_on), -1)
    in_service = Elements(sought.buses[sought_on], sought.features[sought_on])
    rows[sought_on] = ElementMatcher(known, known_on).rows_of(in_service)
    return rows


def _generators(grid: Grid, bus: Array) -> Elements:
    limits = np.column_stack([grid.pmin, grid.pmax, grid.qmin, grid.qmax])
    return Elements(bus[network_of(grid).gen_bus][:, None], limits)


def _branches(grid: Grid, bus: Array) -> Elements:
    network = network_of(grid)
    ends = np.column_stack([network.from_bus, network.to_bus])
    return Elements(bus[ends], np.column_stack([network.r, network.x, network.tap, grid.rating]))
