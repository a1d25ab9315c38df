"""The generators' schedule, and the call of the kernel that finds their outputs. MW and MVAr throughout."""

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, aligned_zeros, read_only
from gnn_lse.grid.grid import Grid, cache_per_grid, network_of
from gnn_lse.grid.limits import generator_limits
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.kernels.generators import (
    LIMIT_TOL,
    GeneratorConstants,
    GeneratorOutputs,
    GeneratorSchedule,
    SolvedBuses,
    generator_outputs,
)
from gnn_lse.powerflow.kernels.sharing import WORK_ROWS, SharedBuses
from gnn_lse.powerflow.setup.compiled import blocks_of
from gnn_lse.simd.wide import WIDTH


def build_schedule(grid: Grid, scenarios: Scenarios) -> GeneratorSchedule:
    """The case's units and slacks. These are copies: the caller may reuse its arrays before reading `pg`."""
    network = network_of(grid)
    pg = scenarios.pg.copy()
    loads = scenarios.pd.take(network.slack, axis=1), scenarios.qd.take(network.gen_bus, axis=1)
    fixed_qg = scheduled_reactive(grid, scenarios.qg)
    stated_qg = _nothing_stated(grid) if scenarios.qg is None else scenarios.qg.copy()
    return GeneratorSchedule(
        network.gen_on[None], pg, pg, fixed_qg, network.balancing[None], *loads, stated_qg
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


def scheduled_reactive(grid: Grid, stated_qg: Array | None) -> Array:
    """(rows, generators) output where it is fixed, and NaN for generators that regulate a voltage."""
    if stated_qg is None or not (is_fixed := network_of(grid).gen_has_fixed_q).any():
        return _case_reactive(grid)
    return np.where(is_fixed & ~np.isnan(stated_qg), stated_qg, _case_reactive(grid))


@cache_per_grid
def _case_reactive(grid: Grid) -> Array:
    network = network_of(grid)
    return read_only(np.where(network.gen_holds, np.nan, network.qg * grid.base_mva)[None])


@cache_per_grid
def _nothing_stated(grid: Grid) -> Array:
    return read_only(np.full((1, len(grid.pg)), np.nan))


@cache_per_grid
def _constants(grid: Grid) -> GeneratorConstants:
    network = network_of(grid)
    bus = network.gen_bus
    sharing = np.flatnonzero(network.gen_shares_bus)
    sharing = sharing[np.argsort(bus[sharing], kind="stable")]
    start = np.append(np.unique(bus[sharing], return_index=True)[1], len(sharing))
    beside_holder = np.flatnonzero(network.gen_has_fixed_q & np.isin(bus, bus[network.gen_holds]))
    return GeneratorConstants(
        read_only(bus.astype(np.uint32)),
        read_only(beside_holder),
        read_only(network.qg * grid.base_mva),
        SharedBuses._make(map(read_only, (start, sharing, grid.qmin, grid.qmax))),
    )


def running_units(grid: Grid, on: Array, vm: Array) -> Array:
    """(scenarios, generators): those that are `on`, and whose bus has a voltage in `vm`."""
    return on & ~np.isnan(vm).take(network_of(grid).gen_bus, axis=1)


def find_outputs(
    grid: Grid,
    units: GeneratorSchedule,
    vm: Array,
    found: SolvedBuses,
    p_limits: tuple[Array, Array] | None = None,
    with_slope: bool = False,
) -> GeneratorOutputs:
    """Return each generator's P and Q, and whether they keep its limits.

    Args:
        grid: The grid.
        units: The scenarios' schedule.
        vm: (scenarios, buses) magnitudes in p.u., on which some loads depend.
        found: The rest of the solution.
        p_limits: The (rows, generators) PMIN and PMAX, if they are not the case's.
        with_slope: Whether to find the derivative of each unit's Q by that of its bus too.
    """
    network = network_of(grid)
    constants = _constants(grid)
    if len(network.dependent_buses):
        units = units._replace(gen_qd=units.gen_qd * load_factor(network, 1, network.gen_bus[None], vm))
        if units.balancing.size:
            factor = load_factor(network, 0, network.gen_bus[units.balancing], vm)
            units = units._replace(slack_pd=units.slack_pd * factor)
    pmin, pmax, qmin, qmax = generator_limits(grid)[:, None]

    shape = found.running.shape
    slope = np.tile(network.gen_regulates * 1.0, (len(vm), 1)) if with_slope else NO_TABLE
    out = GeneratorOutputs(
        np.empty(shape), np.empty(shape), np.empty(shape, bool), np.empty(shape, bool), slope
    )
    most_sharing = np.diff(constants.shared.start).max(initial=0)
    generator_outputs(
        constants,
        GeneratorSchedule._make(map(read_only, units)),
        tuple(map(read_only, (*(p_limits or (pmin, pmax)), qmin, qmax))),
        SolvedBuses._make(map(read_only, found)),
        blocks_of(np.arange(len(vm))),
        (np.empty(network.n_bus), aligned_zeros((WORK_ROWS * most_sharing, WIDTH), np.float64)),
        out,
    )
    return out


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
