"""Random operating points: loads, generation, outages and impedances."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from gnn_lse.arrays import Array, physical_memory
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of, per_grid
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios

_TRIALS = 100  # for each candidate branch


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
    """Scale each bus's load by its own uniform factor, and all of them by one more; the slack balances.

    `outage_shares[k]` is the share of scenarios with k branches open. No outage splits the grid, so a
    grid with fewer than k loops opens as many branches as it has loops: none on a radial feeder.
    `among` narrows the branches that may open. Each outage takes a generator in place of a branch with
    probability `gen_outage_share`, or when no branch is left; those at slack buses stay on.
    """
    network = network_of(grid)
    if (size := 16 * count * network.n_bus) > physical_memory():
        raise InputError(
            f"The loads of {count:,} scenarios of {grid.name} take {size / 1e9:,.0f} GB, which is more than "
            "this machine's memory. Lower data.samples or evaluation.scenarios."
        )
    low, high = load_range
    factor = rng.uniform(low, high, (count, network.n_bus))
    pd = factor * grid.pd
    qd = (rng.uniform(low, high, factor.shape) if independent_q else factor) * grid.qd
    if tuple(level_range) != (1, 1):  # else nothing is drawn, so that stored datasets stay as they are
        level = rng.uniform(level_range[0], level_range[1], (count, 1))
        pd, qd = pd * level, qd * level

    pg = grid.pg[None]
    nominal = grid.pd[network.supplied].sum()
    if scale_generation and nominal > 0:
        pg = pg * pd[:, network.supplied].sum(axis=1, keepdims=True) / nominal

    depths = rng.choice(len(outage_shares), count, p=np.divide(outage_shares, sum(outage_shares)))
    later = {}
    if gen_outage_share and len(outage_shares) > 1 and len(units := sparable_generators(network)):
        tripped = np.maximum(rng.binomial(depths, gen_outage_share), depths - loop_count(network))
        tripped = np.minimum(tripped, len(units))
        chosen = units[rng.random((count, len(units))).argsort(axis=1)[:, : tripped.max(initial=0)]]
        later["gen_outages"] = np.where(np.arange(chosen.shape[1]) < tripped[:, None], chosen, -1)
        depths = depths - tripped
    outages = _outages(grid, np.minimum(depths, loop_count(network)), rng, among)
    if impedance_spread:
        factors = rng.uniform(1 - impedance_spread, 1 + impedance_spread, (2, count, network.n_branch))
        later |= {"r": network.r * factors[0], "x": network.x * factors[1]}
    return Scenarios(pd, qd, pg, grid.vg[None], outages, **later)


def sparable_generators(network: Network) -> Array:
    return np.flatnonzero(network.gen_on & (network.kind[network.gen_bus] != BusType.SLACK))


def deepest_outage(network: Network, gen_outage_share: float) -> int:
    """The most outages that a sampled scenario can have."""
    units = len(sparable_generators(network)) if gen_outage_share else 0
    return loop_count(network) + units


def loop_count(network: Network) -> int:
    """Independent loops: the most branches that can open together without splitting the grid."""
    return int(network.branch_on.sum() - network.n_bus + network.islands().max() + 1)


@per_grid
def _keeps_whole(grid: Grid) -> Callable[[frozenset[int]], bool]:
    network = network_of(grid)
    whole = network.islands().max()
    return lru_cache(maxsize=2**16)(lambda opened: bool(network.islands(opened).max() == whole))


def sparable_branches(grid: Grid) -> Array:
    """Those that can open alone without splitting the grid."""
    closed = np.flatnonzero(network_of(grid).branch_on)
    keeps_whole = _keeps_whole(grid)
    return closed[[keeps_whole(frozenset([row])) for row in closed.tolist()]]


def _outages(grid: Grid, depths: Array, rng: np.random.Generator, among: Array | None) -> Array:
    """(scenarios, deepest) branch rows padded with -1, each uniform among those that split nothing."""
    candidates = np.flatnonzero(network_of(grid).branch_on) if among is None else among
    if not depths.any() or not len(candidates):
        return np.empty((1, 0), np.int64)
    keeps_whole = _keeps_whole(grid)
    table = np.full((len(depths), depths.max()), -1, np.int64)
    for row, depth in zip(table, depths, strict=True):
        opened: frozenset[int] = frozenset()
        for _ in range(_TRIALS * len(candidates)):  # a narrowed choice may hold no further branch
            if len(opened) == depth:
                break
            trial = opened | {int(candidates[rng.integers(len(candidates))])}
            opened = trial if keeps_whole(trial) else opened
        row[: len(opened)] = sorted(opened, reverse=True)
    return table
