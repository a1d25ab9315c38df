"""Each generator's share of what its bus supplies, by MATPOWER's rules. MW and MVAr throughout."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of, per_grid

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


class _Sharing:
    """Generators that regulate one bus stand at the same point of their ranges."""

    def __init__(self, grid: Grid) -> None:
        network = network_of(grid)
        counts = np.bincount(network.gen_bus[network.gen_regulates], minlength=network.n_bus)[network.gen_bus]
        self.units = np.flatnonzero(network.gen_regulates & (counts > 1))
        members = network.gen_to_bus[self.units]
        self._together = members @ members.T  # multiplying by it sums over the generators of one bus
        self._equal_share = 1 / counts[self.units]
        self._limits = grid.qmin[self.units], grid.qmax[self.units]
        self._finite = np.abs(np.nan_to_num(self._limits, posinf=0, neginf=0)).sum(axis=0) @ self._together

    def split(self, total: Array) -> Array:
        """(scenarios, units). It is analytic in `total`, whose imaginary part then carries the slope."""
        stand_in = total * np.sign(total.real) + self._finite  # for an infinite limit
        low, high = (np.where(np.isinf(q), np.sign(q) * stand_in, q) for q in self._limits)
        span = (high - low) @ self._together
        no_range = np.abs(span) < 1e-12
        share = np.where(no_range, self._equal_share, (high - low) / np.where(no_range, 1, span))
        return low + share * (total - low @ self._together)


_sharing = per_grid(_Sharing)


def reactive_output(grid: Grid, fixed: Array, supply: Array) -> Array:
    """(scenarios, generators).

    `supply` is injection plus local load at each generator's bus; `fixed` is NaN for those that regulate.
    """
    output, sharing = np.array(supply), _sharing(grid)
    if len(sharing.units):
        output[:, sharing.units] = sharing.split(supply[:, sharing.units])
    return np.where(np.isnan(fixed), output, fixed)


def reactive_slope(grid: Grid, supply: Array) -> Array:
    """(scenarios, generators): the derivative of each unit's output by its bus's supply."""
    slope, sharing = np.tile(network_of(grid).gen_regulates * 1.0, (len(supply), 1)), _sharing(grid)
    if len(sharing.units):
        slope[:, sharing.units] = sharing.split(np.nan_to_num(supply[:, sharing.units]) + 1e-30j).imag * 1e30
    return slope


def beyond_limits(grid: Grid, qg: Array, kind: Array) -> Array:
    """(scenarios, generators): running, and outside the reactive range."""
    network = network_of(grid)
    running = network.gen_on & (kind[:, network.gen_bus] != BusType.ISOLATED)
    return running & ((qg > grid.qmax + _LIMIT_TOL) | (qg < grid.qmin - _LIMIT_TOL))
