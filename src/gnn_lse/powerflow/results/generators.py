"""Each generator's share of what its bus supplies, by MATPOWER's rules. MW and MVAr throughout."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios, fixed_reactive

LIMIT_TOL = 5e-6  # MW or MVAr, MATPOWER's opf.violation


class GeneratorSchedule(NamedTuple):
    """What decides the units' output, beside the voltages. A row per scenario, or one for all."""

    on: Array  # (rows, generators): in service, though an outage may cut it off
    scheduled: Array
    pg: Array  # the schedule, plus any share of the imbalance
    fixed_qg: Array  # NaN for those that regulate a voltage
    balancing: Array  # (rows, slacks): the unit that takes up what its bus's schedule leaves, or -1
    slack_pd: Array  # the load at its bus
    gen_qd: Array  # (rows, generators): the load at each one's bus
    stated_qg: Array | None  # as `Scenarios.qg`


def build_schedule(grid: Grid, scenarios: Scenarios) -> GeneratorSchedule:
    """The case's units and slacks. These are copies: the caller may reuse its arrays before reading `pg`."""
    network = network_of(grid)
    pg = scenarios.pg.copy()
    loads = scenarios.pd.take(network.slack, axis=1), scenarios.qd.take(network.gen_bus, axis=1)
    qg = None if scenarios.qg is None else scenarios.qg.copy()
    return GeneratorSchedule(
        network.gen_on[None], pg, pg, scheduled_reactive(grid, qg), network.balancing[None], *loads, qg
    )


def fixed_schedule(grid: Grid, scenarios: Scenarios, pg: Array, qg: Array) -> GeneratorSchedule:
    """Units whose whole output an optimiser has chosen, so that none balances or regulates."""
    units = build_schedule(grid, scenarios)
    on = scenarios.running(network_of(grid))
    return units._replace(on=on, scheduled=pg, pg=pg, fixed_qg=qg, balancing=units.balancing[:, :0])


def load_factor(network: Network, part: int, buses: Array, vm: Array) -> Array | float:
    """What P (part 0) or Q is multiplied by at the (rows, columns) buses, given all buses' `vm`."""
    if not len(network.dependent_buses):
        return 1.0
    vm = np.nan_to_num(np.take_along_axis(vm, buses, axis=1), nan=1.0)
    current, impedance = network.devices.load_shares[part][:, buses]
    return 1 + current * (vm - 1) + impedance * (vm**2 - 1)


def active_output(grid: Grid, units: GeneratorSchedule, injection: Array, vm: Array) -> Array:
    """(scenarios, generators), from the (scenarios, buses) injection and voltage."""
    network = network_of(grid)
    count = len(injection)
    output = np.array(np.broadcast_to(np.where(units.on, units.pg, 0.0), (count, network.n_gen)))
    slack_pd = (
        units.slack_pd * load_factor(network, 0, network.gen_bus[units.balancing], vm)
        if units.balancing.size
        else units.slack_pd
    )
    for column in range(units.balancing.shape[1]):
        unit = np.broadcast_to(units.balancing[:, column], count)
        rows = np.flatnonzero(unit >= 0)
        bus = network.gen_bus[units.balancing[:, column]]
        output[rows, unit[rows]] = 0
        others = output.sum(axis=1, where=network.gen_bus == bus[:, None])
        supply = injection[np.arange(count), bus] + slack_pd[:, column]
        output[rows, unit[rows]] = (supply - others)[rows]
    return output


def scheduled_reactive(grid: Grid, stated_qg: Array | None) -> Array:
    """(rows, generators) output where it is fixed, and NaN for generators that regulate a voltage."""
    if stated_qg is None:
        return _case_reactive(grid)
    network = network_of(grid)
    return np.where(network.gen_holds, np.nan, fixed_reactive(network, stated_qg) * grid.base_mva)


@cache_per_grid
def _case_reactive(grid: Grid) -> Array:
    network = network_of(grid)
    return read_only(np.where(network.gen_holds, np.nan, network.qg * grid.base_mva)[None])


class _ReactiveSharing:
    """Generators that regulate one bus stand at the same point of their ranges.

    If a scenario states the Q of each of them, their ranges begin there, and end at the limits on the side
    that the bus needs. So they keep that Q while it adds up, and still reach their limits together.
    """

    def __init__(self, grid: Grid) -> None:
        network = network_of(grid)
        self.units = np.flatnonzero(network.gen_shares_bus)
        members = network.gen_to_bus[self.units]
        self._together = members @ members.T  # multiplying by it sums over the generators of one bus
        self._limits = grid.qmin[self.units], grid.qmax[self.units]

    def split(self, total: Array, on: Array, stated_qg: Array | None = None) -> Array:
        """(scenarios, units). It is analytic in `total`, whose imaginary part then carries the slope."""
        on = on[:, self.units]
        together = self._together
        limits = [np.where(on, limit, 0.0) for limit in self._limits]
        finite = np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).sum(axis=0) @ together
        stand_in = total * np.sign(total.real) + finite  # for an infinite limit
        low, high = (np.where(np.isinf(q), np.sign(q) * stand_in, q) for q in limits)
        if stated_qg is not None:
            stated = np.where(on, stated_qg[:, self.units], 0.0)
            all_stated = ~np.isfinite(stated) @ together == 0
            stated = np.clip(np.where(all_stated, stated, 0.0), *limits)
            needs_more = total >= stated @ together
            end = np.where(needs_more, np.maximum(high, stated), np.minimum(low, stated))
            low = np.where(all_stated, stated, low)
            high = np.where(all_stated, end, high)
        span = (high - low) @ together
        no_range = np.abs(span) < 1e-12
        share = np.where(
            no_range, on / np.maximum(on @ together, 1), (high - low) / np.where(no_range, 1, span)
        )
        return low + share * (total - low @ together)


_sharing = cache_per_grid(_ReactiveSharing)


def reactive_supply(
    grid: Grid, on: Array, gen_qd: Array, stated_qg: Array | None, injection: Array, vm: Array
) -> Array:
    """(scenarios, generators): what the units that hold a voltage supply together at each one's bus."""
    network = network_of(grid)
    supply = injection[:, network.gen_bus] + gen_qd * load_factor(network, 1, network.gen_bus[None], vm)
    fixed = fixed_reactive(network, stated_qg)
    if fixed.any():
        supply -= (np.where(on, fixed, 0.0) @ network.gen_to_bus)[:, network.gen_bus] * grid.base_mva
    return supply


def reactive_output(grid: Grid, on: Array, fixed: Array, stated_qg: Array | None, supply: Array) -> Array:
    """(scenarios, generators), from `reactive_supply`."""
    output = np.array(supply)
    sharing = _sharing(grid)
    if len(sharing.units):
        output[:, sharing.units] = sharing.split(supply[:, sharing.units], on, stated_qg)
    return np.where(np.isnan(fixed), output, fixed)


def reactive_slope(grid: Grid, supply: Array) -> Array:
    """(scenarios, generators): the derivative of each unit's output by its bus's supply."""
    network = network_of(grid)
    sharing = _sharing(grid)
    slope = np.tile(network.gen_regulates * 1.0, (len(supply), 1))
    if len(sharing.units):
        nudged = np.nan_to_num(supply[:, sharing.units]) + 1e-30j
        slope[:, sharing.units] = sharing.split(nudged, network.gen_on[None]).imag * 1e30
    return slope


def outside_limits(output: Array, low: Array, high: Array) -> Array:
    """Return where `output` lies outside its limits by more than `LIMIT_TOL`."""
    return (output > high + LIMIT_TOL) | (output < low - LIMIT_TOL)


def overloaded_slacks(grid: Grid, units: GeneratorSchedule, load: Array) -> Array:
    """(scenarios, generators): balancing units whose island's imbalance, before losses, lies outside their
    bus's P limits by more than half the range. `load` is (rows, islands)."""
    network = network_of(grid)
    count = max(len(load), len(units.pg), len(units.balancing))
    marked = np.zeros((count, network.n_gen), bool)
    island = network.island[network.gen_bus]
    balancing = np.broadcast_to(units.balancing, (count, units.balancing.shape[1]))
    at_slack = (network.gen_bus[balancing][..., None] == network.gen_bus) & (balancing >= 0)[..., None]
    covering = at_slack.any(axis=1) & units.on
    for column in range(load.shape[1]):
        inside = island == column
        needed = load[:, column] - np.where(inside & units.on & ~covering, units.pg, 0).sum(axis=1)
        low, high = (np.where(inside & covering, limit, 0).sum(axis=1) for limit in (grid.pmin, grid.pmax))
        with np.errstate(invalid="ignore"):
            far = np.maximum(needed - high, low - needed) > np.nan_to_num(high - low, posinf=0) / 2
        marked |= far[:, None] & inside & covering
    return marked
