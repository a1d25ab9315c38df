"""Who covers the imbalance of active power: each scenario's slack buses, and the generators' shares.

An *island* is a connected piece of the intact grid. Outages may split it into *parts*.
"""

import numpy as np
from numpy.typing import ArrayLike

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError, format_list
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.limits import generator_limits
from gnn_lse.grid.network import Network

SlackRule = str | Array  # "single", "pg", "pmax", or checked (generators,) weights
SINGLE = "single"
_FORMS = '"single", "pg", "pmax" or one weight per generator'


def check_slack(grid: Grid, slack: str | ArrayLike) -> SlackRule:
    """Return a user's `slack` argument as a name or as float64 weights, or raise `InputError`."""
    gen_on = network_of(grid).gen_on
    if isinstance(slack, str):
        if slack not in (SINGLE, "pg", "pmax"):
            raise InputError(f"slack must be {_FORMS}, not {slack!r}.")
        if slack == "pmax":
            unbounded = np.flatnonzero(gen_on & ~np.isfinite(participation_weights(grid, slack, grid.pg)[0]))
            if len(unbounded):
                named = format_list((unbounded + 1).tolist(), 8)
                raise InputError(
                    f'slack="pmax": generator {named} has no finite PMAX. Give weights, or use "pg".'
                )
        return slack

    try:
        weights = np.ma.filled(np.ma.asarray(slack).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        weights = np.empty(0)  # refused just below
    if weights.shape != grid.pg.shape:
        raise InputError(f"slack must be {_FORMS}: an array of shape {grid.pg.shape}.")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not (weights * gen_on).any():
        raise InputError(
            "slack's weights must be finite and not negative, and not all 0 for the units in service."
        )
    return weights


def is_shared(slack: object) -> bool:
    """Return whether `slack`, checked or not, asks for anything but the single slack."""
    return not isinstance(slack, str) or slack != SINGLE


def participation_weights(grid: Grid, slack: SlackRule, pg: Array, pmax: Array | None = None) -> Array:
    """Return the (rows, generators) weights of a shared `slack`, given the schedule `pg` in MW.

    Under "pg" and "pmax", negative values and the converters of DC lines have no weight. The scenarios' own
    `pmax` takes the place of the case's, in each row where it gives usable weights.
    """
    if not isinstance(slack, str):
        return slack[None]
    network = network_of(grid)

    def weights_of(sizes: Array) -> Array:
        return np.where(network.devices.converter, 0.0, np.maximum(sizes, 0))

    if slack == "pg" or pmax is None:
        return weights_of(pg if slack == "pg" else grid.pmax[None])
    # A unit that a table leaves out has the same weight as without a table.
    own = weights_of(
        np.where(network.gen_on, np.where(pmax == generator_limits(grid)[1], grid.pmax, pmax), 0)
    )
    total = own.sum(axis=1, keepdims=True)
    return np.where((total > 0) & (total < np.inf), own, weights_of(grid.pmax))


def replace_lost_slacks(network: Network, kind: Array, outages: Array) -> Array:
    """Under a single slack, find a stand-in for each slack bus that has lost its generators.

    As on loading a case, a part with no slack takes its first PV bus, and without one it has no supply.

    Args:
        network: The grid.
        kind: (rows, buses) bus types, with PQ where a bus has lost its units. It is updated in place.
        outages: (rows, any) open branches, padded with -1.

    Returns:
        (rows, the case's slacks): each slack's own bus, or that of its stand-in, or -1.
    """
    lost = kind[:, network.slack] != BusType.SLACK
    buses = np.where(lost, -1, network.slack)
    for row in np.flatnonzero(lost.any(axis=1)):
        part = network.islands(_row_of(outages, row))
        for column in np.flatnonzero(lost[row]):
            inside = part == part[network.slack[column]]
            if (kind[row, inside] == BusType.SLACK).any():
                continue
            candidates = np.flatnonzero(inside & (kind[row] == BusType.PV))
            if len(candidates):
                buses[row, column] = candidates[0]
                kind[row, candidates[0]] = BusType.SLACK
            else:
                kind[row, inside] = BusType.ISOLATED
    return buses


def choose_angle_references(
    network: Network, roles: Array, kind: Array, outages: Array, pd: Array, weights: Array
) -> Array:
    """Under a shared slack, choose the bus that holds each island's angle.

    Of an island that is split, only one part stays supplied: that with the most load among those that have a
    sharing unit and a regulating one.

    Args:
        network: The grid.
        roles: (rows, buses) bus types, as if no bus were cut off.
        kind: (rows, buses) bus types, with those cut off from the case's slacks as isolated. It is updated in
            place, to leave one slack in each island.
        outages: (rows, any) open branches, padded with -1.
        pd: (rows, buses) loads in MW.
        weights: (rows, generators) participation weights, 0 for a unit that is off.

    Returns:
        (rows, islands) buses, or -1 where an island has no supply.
    """
    first_slacks = network.first_slacks
    buses = np.tile(first_slacks, (len(kind), 1))

    # Most scenarios keep the case's first slacks. Only the others get the slow search below.
    cut_off = (kind == BusType.ISOLATED) & network.supplied
    needs_search = (kind[:, first_slacks] != BusType.SLACK).any(axis=1)
    if len(network.slack) > 1:
        needs_search |= (outages >= 0).any(axis=1)
    elif cut_off.any():
        load = np.maximum(pd, 0) * network.supplied
        loses_half_the_load = 2 * (load * cut_off).sum(axis=1) >= (pd * network.supplied).sum(axis=1)
        keeps_a_sharing_unit = ((weights > 0) & ~cut_off[:, network.gen_bus]).any(axis=1)
        needs_search |= loses_half_the_load
        needs_search |= ~keeps_a_sharing_unit
    kind[kind == BusType.SLACK] = BusType.PV
    kind[:, first_slacks] = BusType.SLACK

    for row in np.flatnonzero(needs_search):
        role = _row_of(roles, row)
        part = network.islands(_row_of(outages, row))
        regulates = (role == BusType.PV) | (role == BusType.SLACK)
        part_shares = np.isin(part, part[network.gen_bus[_row_of(weights, row) > 0]])
        part_load = np.bincount(part, np.nan_to_num(_row_of(pd, row)))[part]
        kind[row] = BusType.ISOLATED
        for island, case_slack in enumerate(first_slacks):
            candidates = np.flatnonzero(regulates & (network.island == island))
            if not len(candidates):
                buses[row, island] = -1
                continue
            # From the least important criterion to the most, as `lexsort` takes them.
            criteria = [
                -candidates,
                role[candidates] == BusType.SLACK,
                candidates == case_slack,
                part[candidates] == part[case_slack],
                (part_load * part_shares)[candidates],
                part_shares[candidates],
            ]
            best = candidates[np.lexsort(criteria)[-1]]
            buses[row, island] = best
            kept = part == part[best]
            kind[row, kept] = np.minimum(role[kept], BusType.PV)  # further slacks become PV
            kind[row, best] = BusType.SLACK
    return buses


def first_units_at(network: Network, buses: Array, eligible: Array) -> Array:
    """Return the first unit at each of the (rows, any) `buses` that is `eligible`, or -1 where there is none.

    `eligible` is a (rows, generators) mask.
    """
    at_bus = (network.gen_bus == buses[..., None]) & eligible[:, None]
    return np.where(at_bus.any(axis=2), at_bus.argmax(axis=2), -1)


def normalise_shares(network: Network, weights: Array, slack_units: Array) -> Array:
    """Scale the (rows, generators) `weights` to sum to 1 in each island.

    Where all of an island's weights are 0, its unit in the (rows, islands) `slack_units` covers everything.
    """
    n_rows = max(len(weights), len(slack_units))
    gen_island = network.island[network.gen_bus]
    shares = np.array(np.broadcast_to(weights, (n_rows, network.n_gen)))
    slack_units = np.broadcast_to(slack_units, (n_rows, slack_units.shape[1]))
    for island, unit in enumerate(slack_units.T):
        inside = gen_island == island
        unshared = np.flatnonzero((shares.sum(axis=1, where=inside) == 0) & (unit >= 0))
        shares[unshared, unit[unshared]] = 1
        total = shares.sum(axis=1, where=inside, keepdims=True)
        np.divide(shares, total, out=shares, where=inside & (total > 0))
    return shares


def _row_of(table: Array, row: int | np.integer) -> Array:
    """Return a scenario's row of a table that has one for each scenario, or one for all."""
    return table[row if len(table) > 1 else 0]
