"""Random operating points: loads, generation and branch outages."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios


def sample_scenarios(
    grid: Grid,
    count: int,
    rng: np.random.Generator,
    load_range: Sequence[float] = (0.0, 2.0),
    independent_q: bool = False,
    scale_generation: bool = False,
    outage_shares: Sequence[float] = (1.0,),
) -> Scenarios:
    """Scale each bus's load by its own uniform factor; the slack balances.

    `outage_shares[k]` is the share of scenarios with k branches open. No outage splits the grid, so a
    grid with fewer than k loops opens as many branches as it has loops: none on a radial feeder.
    """
    network = network_of(grid)
    low, high = load_range
    factor = rng.uniform(low, high, (count, network.n_bus))
    pd = factor * grid.pd
    qd = (rng.uniform(low, high, factor.shape) if independent_q else factor) * grid.qd

    pg = grid.pg[None]
    nominal = grid.pd[network.supplied].sum()
    if scale_generation and nominal > 0:
        pg = pg * pd[:, network.supplied].sum(axis=1, keepdims=True) / nominal

    depths = rng.choice(len(outage_shares), count, p=np.divide(outage_shares, sum(outage_shares)))
    outages = _outages(network, np.minimum(depths, loop_count(network)), rng)
    return Scenarios(pd, qd, pg, grid.vg[None], outages)


def loop_count(network: Network) -> int:
    """Independent loops: the most branches that can open together without splitting the grid."""
    return int(network.branch_on.sum() - network.n_bus + network.islands().max() + 1)


def _outages(network: Network, depths: Array, rng: np.random.Generator) -> Array:
    """(scenarios, deepest) branch rows padded with -1, each uniform among those that split nothing."""
    if not depths.any():
        return np.empty((1, 0), np.int64)

    @cache
    def last_island(opened: frozenset[int]) -> int:
        return int(network.islands(opened).max())

    closed = np.flatnonzero(network.branch_on)
    whole = last_island(frozenset())
    table = np.full((len(depths), depths.max()), -1, np.int64)
    for row, depth in zip(table, depths, strict=True):
        opened: frozenset[int] = frozenset()
        while len(opened) < depth:
            trial = opened | {int(closed[rng.integers(len(closed))])}
            if last_island(trial) == whole:
                opened = trial
        row[:depth] = sorted(opened, reverse=True)
    return table
