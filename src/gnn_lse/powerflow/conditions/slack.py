"""Who covers the imbalance: each scenario's slack buses, what they keep supplied, and the units' shares."""

import numpy as np
from numpy.typing import ArrayLike

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError, listed
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.network import Network

Slack = str | Array  # "single", "pg", "pmax", or checked weights
SINGLE = "single"
_FORMS = '"single", "pg", "pmax" or one weight per generator'


def checked_slack(grid: Grid, slack: str | ArrayLike) -> Slack:
    on = network_of(grid).gen_on
    if isinstance(slack, str):
        if slack not in (SINGLE, "pg", "pmax"):
            raise InputError(f"slack must be {_FORMS}, not {slack!r}.")
        if slack == "pmax" and len(
            endless := np.flatnonzero(on & ~np.isfinite(weights_of(grid, slack, grid.pg)[0]))
        ):
            named = listed((endless + 1).tolist(), 8)
            raise InputError(
                f'slack="pmax": generator {named} has no finite PMAX. Give weights, or use "pg".'
            )
        return slack
    try:
        weights = np.ma.filled(np.ma.asarray(slack).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != grid.pg.shape:
        raise InputError(f"slack must be {_FORMS}: an array of shape {grid.pg.shape}.")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not (weights * on).any():
        raise InputError(
            "slack's weights must be finite and not negative, and not all 0 for the units in service."
        )
    return weights


def is_shared(slack: object) -> bool:
    return not isinstance(slack, str) or slack != SINGLE


def weights_of(grid: Grid, slack: Slack, pg: Array) -> Array:
    """(rows, generators)."""
    if not isinstance(slack, str):
        return slack[None]
    sizes = np.maximum(pg if slack == "pg" else grid.pmax[None], 0)
    return np.where(network_of(grid).devices.converter, 0.0, sizes)


def slack_buses(network: Network, kind: Array, outages: Array) -> Array:
    """(rows, the case's slacks) under a single slack: each one's bus, or its stand-in's, or -1.

    `kind` has the buses that lost their units as PQ. As on loading a case, a part left with no slack takes
    its first PV bus, and without one has no supply; `kind` is changed to match.
    """
    lost = kind[:, network.slack] != BusType.SLACK
    buses = np.where(lost, -1, network.slack)
    for row in np.flatnonzero(lost.any(axis=1)):
        part = network.islands(outages[row if len(outages) > 1 else 0])
        for column in np.flatnonzero(lost[row]):
            inside = part == part[network.slack[column]]
            if (kind[row, inside] == BusType.SLACK).any():
                continue
            if len(candidates := np.flatnonzero(inside & (kind[row] == BusType.PV))):
                buses[row, column] = candidates[0]
                kind[row, candidates[0]] = BusType.SLACK
            else:
                kind[row, inside] = BusType.ISOLATED
    return buses


def reference_buses(
    network: Network, roles: Array, kind: Array, outages: Array, pd: Array, weights: Array
) -> Array:
    """(rows, islands) under a shared slack: the bus that holds each island's angle, or -1.

    `roles` is the buses' as if nothing were cut off, and `kind` with the case's slacks supplying. A split
    island keeps the part with the most load that has a sharing unit; `kind` is changed to match.
    """
    first = network.first_slacks
    island = network.island
    buses = np.tile(first, (len(kind), 1))
    cut_off = (kind == BusType.ISOLATED) & network.supplied
    doubtful = (kind[:, first] != BusType.SLACK).any(axis=1)
    if len(network.slack) > 1:
        doubtful |= (outages >= 0).any(axis=1)
    elif cut_off.any():
        load = np.maximum(pd, 0) * network.supplied
        doubtful |= 2 * (load * cut_off).sum(axis=1) >= (pd * network.supplied).sum(axis=1)
        doubtful |= ~((weights > 0) & ~cut_off[:, network.gen_bus]).any(axis=1)
    kind[kind == BusType.SLACK] = BusType.PV
    kind[:, first] = BusType.SLACK

    for row in np.flatnonzero(doubtful):
        opened, load, weight, role = (t[row if len(t) > 1 else 0] for t in (outages, pd, weights, roles))
        part = network.islands(opened)
        regulates = (role == BusType.PV) | (role == BusType.SLACK)
        holds = np.isin(part, part[regulates])
        shares = np.isin(part, part[network.gen_bus[weight > 0]])
        part_load = np.bincount(part, np.nan_to_num(load))[part]
        kind[row] = BusType.ISOLATED
        for column, bus in enumerate(first):
            # The best bus is in the best part; then the case's slack, another slack, or the first PV bus.
            keys = (
                role == BusType.SLACK,
                np.arange(len(part)) == bus,
                part == part[bus],
                part_load * shares,
                shares,
            )
            able = np.flatnonzero(regulates & holds & (island == column))
            buses[row, column] = (
                able[np.lexsort([-able, *(key[able] for key in keys)])[-1]] if len(able) else -1
            )
            if len(able):
                kept = part == part[buses[row, column]]
                kind[row, kept] = np.minimum(role[kept], BusType.PV)
                kind[row, buses[row, column]] = BusType.SLACK
    return buses


def first_units(network: Network, buses: Array, on: Array) -> Array:
    """As `buses`: the first unit in service at each, or -1. `on` is (rows, generators)."""
    here = (network.gen_bus == buses[..., None]) & on[:, None]
    return np.where(here.any(axis=2), here.argmax(axis=2), -1)


def shares_of(network: Network, weights: Array, units: Array) -> Array:
    """(rows, generators), summing to 1 in each island. Where nobody shares, one of `units` covers all."""
    rows = max(len(weights), len(units))
    island = network.island[network.gen_bus]
    shares = np.array(np.broadcast_to(weights, (rows, network.n_gen)))
    for column, unit in enumerate(np.broadcast_to(units, (rows, units.shape[1])).T):
        inside = island == column
        alone = np.flatnonzero((shares.sum(axis=1, where=inside) == 0) & (unit >= 0))
        shares[alone, unit[alone]] = 1
        total = shares.sum(axis=1, where=inside, keepdims=True)
        np.divide(shares, total, out=shares, where=inside & (total > 0))
    return shares
