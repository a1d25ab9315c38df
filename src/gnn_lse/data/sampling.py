"""Drawing random operating points: loads, generation, outages and impedances.

The order of the random draws is part of the stored datasets' identity, so an option that is switched off
draws nothing.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from gnn_lse.arrays import Array, physical_memory
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios

_TRIALS_PER_CANDIDATE = 100


def sample_scenarios(
    grid: Grid,
    count: int,
    rng: np.random.Generator,
    load_range: Sequence[float] = (0.0, 2.0),
    independent_q: bool = False,
    scale_generation: bool = False,
    outage_shares: Sequence[float] = (1.0,),
    level_range: Sequence[float] = (1.0, 1.0),
    among: Array | None = None,
    gen_outage_share: float = 0.0,
    impedance_spread: float = 0.0,
) -> Scenarios:
    """Draw random scenarios around the case's own operating point. The slack balances each.

    No outage splits the grid. So a grid with fewer than k loops opens only as many branches as it has loops,
    and a radial feeder opens none.

    Args:
        grid: The case.
        count: The number of scenarios.
        rng: The source of randomness.
        load_range: Each bus's load is scaled by its own factor, uniform in this range.
        independent_q: Whether a bus's Q has a factor apart from its P.
        scale_generation: Whether the generators' P follows the total load.
        outage_shares: Entry k is the share of the scenarios that have k outages.
        level_range: All loads of a scenario are scaled by one more factor, uniform in this range.
        among: The rows of the branches that may open. None allows all.
        gen_outage_share: The probability that an outage takes a generator in place of a branch. If this is
            above zero, a generator also goes when no branch can. Generators at slack buses stay on.
        impedance_spread: Each branch's r and x are scaled by factors within this distance of 1.
    """
    network = network_of(grid)
    load_bytes = 16 * count * network.n_bus
    if load_bytes > physical_memory():
        raise InputError(
            f"The loads of {count:,} scenarios of {grid.name} take {load_bytes / 1e9:,.0f} GB, which is more "
            "than this machine's memory. Lower data.samples or evaluation.scenarios."
        )

    low, high = load_range
    p_factor = rng.uniform(low, high, (count, network.n_bus))
    q_factor = rng.uniform(low, high, p_factor.shape) if independent_q else p_factor
    pd, qd = p_factor * grid.pd, q_factor * grid.qd
    if tuple(level_range) != (1, 1):
        level = rng.uniform(level_range[0], level_range[1], (count, 1))
        pd, qd = pd * level, qd * level

    pg = grid.pg[None]
    nominal_load = grid.pd[network.supplied].sum()
    if scale_generation and nominal_load > 0:
        pg = pg * pd[:, network.supplied].sum(axis=1, keepdims=True) / nominal_load

    outage_counts = rng.choice(len(outage_shares), count, p=np.divide(outage_shares, sum(outage_shares)))
    gen_outages = None
    if gen_outage_share and len(outage_shares) > 1 and len(removable_generators(network)):
        gen_outages = _draw_gen_outages(network, outage_counts, gen_outage_share, rng)
        outage_counts = outage_counts - (gen_outages >= 0).sum(axis=1)
    outages = _draw_branch_outages(grid, np.minimum(outage_counts, loop_count(network)), rng, among)

    r = x = None
    if impedance_spread:
        factors = rng.uniform(1 - impedance_spread, 1 + impedance_spread, (2, count, network.n_branch))
        r, x = network.r * factors[0], network.x * factors[1]
    return Scenarios(pd, qd, pg, grid.vg[None], outages, gen_outages=gen_outages, r=r, x=x)


def removable_generators(network: Network) -> Array:
    """Return the rows of the generators that may be switched off: those in service away from a slack bus."""
    return np.flatnonzero(network.gen_on & (network.kind[network.gen_bus] != BusType.SLACK))


def removable_branches(grid: Grid) -> Array:
    """Return the rows of the branches that can open alone without splitting the grid."""
    closed = np.flatnonzero(network_of(grid).branch_on)
    stays_connected = _connectivity_test(grid)
    return closed[[stays_connected(frozenset([row])) for row in closed.tolist()]]


def max_outage_count(network: Network, gen_outage_share: float) -> int:
    """Return the most outages that a scenario drawn with this `gen_outage_share` can have."""
    generators = len(removable_generators(network)) if gen_outage_share else 0
    return loop_count(network) + generators


def loop_count(network: Network) -> int:
    """Return the number of independent loops, which is the most branches that can open without a split."""
    islands = network.islands().max() + 1
    return int(network.branch_on.sum() - network.n_bus + islands)


@cache_per_grid
def _connectivity_test(grid: Grid) -> Callable[[frozenset[int]], bool]:
    """Return a cached test of whether opening some branches leaves the number of islands as it is."""
    network = network_of(grid)
    last_island = network.islands().max()

    @lru_cache(maxsize=2**16)
    def stays_connected(opened: frozenset[int]) -> bool:
        return bool(network.islands(opened).max() == last_island)

    return stays_connected


def _draw_gen_outages(
    network: Network, outage_counts: Array, gen_outage_share: float, rng: np.random.Generator
) -> Array:
    """Return (scenarios, most outages) generator rows, padded with -1."""
    generators = removable_generators(network)
    beyond_the_branches = outage_counts - loop_count(network)
    counts = np.maximum(rng.binomial(outage_counts, gen_outage_share), beyond_the_branches)
    counts = np.minimum(counts, len(generators))
    random_orders = rng.random((len(counts), len(generators))).argsort(axis=1)
    chosen = generators[random_orders[:, : counts.max(initial=0)]]
    return np.where(np.arange(chosen.shape[1]) < counts[:, None], chosen, -1)


def _draw_branch_outages(grid: Grid, counts: Array, rng: np.random.Generator, among: Array | None) -> Array:
    """Return (scenarios, most outages) branch rows padded with -1, uniform among those that split nothing."""
    candidates = np.flatnonzero(network_of(grid).branch_on) if among is None else among
    if not counts.any() or not len(candidates):
        return np.empty((1, 0), np.int64)
    stays_connected = _connectivity_test(grid)
    table = np.full((len(counts), counts.max()), -1, np.int64)
    for row, count in zip(table, counts, strict=True):
        opened: frozenset[int] = frozenset()
        for _ in range(_TRIALS_PER_CANDIDATE * len(candidates)):  # `among` may hold no further branch
            if len(opened) == count:
                break
            trial = opened | {int(candidates[rng.integers(len(candidates))])}
            if stays_connected(trial):
                opened = trial
        row[: len(opened)] = sorted(opened, reverse=True)
    return table
