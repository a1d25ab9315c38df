"""Each generator's share of what its bus supplies, by MATPOWER's rules. MW and MVAr throughout."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of

_LIMIT_TOL = 5e-6  # MVAr, MATPOWER's opf.violation


def active_output(grid: Grid, scheduled: Array, slack_supply: Array) -> Array:
    """(scenarios, generators). The first generator at each slack takes up what its schedule leaves.

    `slack_supply` is (scenarios, slack buses): injection plus local load.
    """
    network = network_of(grid)
    output = np.broadcast_to(scheduled * network.gen_on, (len(slack_supply), network.n_gen)).copy()
    for column, bus in enumerate(network.slack):
        here = np.flatnonzero(network.gen_on & (network.gen_bus == bus))
        output[:, here[0]] = slack_supply[:, column] - output[:, here[1:]].sum(axis=1)
    return output


def scheduled_reactive(grid: Grid) -> Array:
    """(generators,) output where it is fixed, and NaN for generators that regulate a voltage."""
    network = network_of(grid)
    return np.where(network.gen_regulates, np.nan, network.qg * grid.base_mva)


def reactive_output(grid: Grid, fixed: Array, supply: Array) -> Array:
    """(scenarios, generators). Generators that regulate one bus stand at the same point of their ranges.

    `supply` is injection plus local load at each generator's bus; `fixed` is NaN for those that regulate.
    """
    network = network_of(grid)
    counts = np.bincount(network.gen_bus[network.gen_regulates], minlength=network.n_bus)[network.gen_bus]
    sharing = np.flatnonzero(network.gen_regulates & (counts > 1))
    output = np.array(supply)
    if len(sharing):
        members = network.gen_to_bus[sharing]
        together = members @ members.T  # multiplying by it sums over the generators of one bus
        total, qmin, qmax = supply[:, sharing], grid.qmin[sharing], grid.qmax[sharing]
        finite = np.abs(np.nan_to_num([qmin, qmax], posinf=0, neginf=0)).sum(axis=0)
        stand_in = np.abs(total) + finite @ together  # for an infinite limit
        low, high = (np.where(np.isinf(q), np.sign(q) * stand_in, q) for q in (qmin, qmax))
        span = (high - low) @ together
        no_range = np.abs(span) < 1e-12
        share = np.where(no_range, 1 / counts[sharing], (high - low) / np.where(no_range, 1, span))
        output[:, sharing] = low + share * (total - low @ together)
    return np.where(np.isnan(fixed), output, fixed)


def beyond_limits(grid: Grid, qg: Array, kind: Array) -> Array:
    """(scenarios, generators): running, and outside the reactive range."""
    network = network_of(grid)
    running = network.gen_on & (kind[:, network.gen_bus] != BusType.ISOLATED)
    return running & ((qg > grid.qmax + _LIMIT_TOL) | (qg < grid.qmin - _LIMIT_TOL))
