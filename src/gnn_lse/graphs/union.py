"""Scenarios of any grids side by side, as one large grid in NumPy arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of, refuse_voltage_devices, switching_of
from gnn_lse.grid.scenarios import Scenarios


class GridUnion(NamedTuple):
    """Every bus of every scenario, and every branch that is not switched off, in p.u. and radians."""

    bus_counts: Array  # (scenarios,)
    bus_type: Array  # (buses,): before any bus is cut off; a bus that lost its generators is PQ
    was_slack: Array  # (buses,): it is a slack in the case
    power: Array  # (buses,) complex: the specified injection
    shunt: Array  # (buses,) complex
    vm_setpoint: Array  # (buses,)
    stored_va: Array  # (buses,): the angle that a bus holds if it is a slack
    from_bus: Array  # (branches,): positions among the union's buses
    to_bus: Array
    branch_row: Array  # (branches,): in the case file
    closed: Array  # (branches,): False for a line that is open at one end, and is only its shunts
    impedance: Array  # (branches,) complex
    tap: Array
    shift: Array
    from_shunt: Array  # (branches,) complex, behind the tap
    to_shunt: Array


def union_of(parts: Sequence[tuple[Grid, Scenarios]]) -> GridUnion:
    """Lay the scenarios of several grids side by side.

    Args:
        parts: At least one grid, each with its scenarios.

    Returns:
        One grid that holds them all, in the order given.
    """
    unions = []
    first_bus = 0
    for grid, scenarios in parts:
        _refuse_unsupported(grid, scenarios)
        unions.append(_side_by_side(grid, scenarios, first_bus))
        first_bus += len(unions[-1].power)
    return GridUnion._make(map(np.concatenate, zip(*unions, strict=True)))


def supplied_roles(union: GridUnion) -> tuple[Array, Array]:
    """Find what the outages leave supplied, by `Solver`'s rules.

    An island whose slack has lost its generators takes its first PV bus as the slack. An island that is left
    with no slack has no supply.

    Args:
        union: The scenarios.

    Returns:
        Each bus's `BusType`, and the position of the first bus of its island. Both are (buses,).
    """
    size = len(union.bus_type)
    ends = union.from_bus[union.closed], union.to_bus[union.closed]
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
    count, island = connected_components(links, directed=False)

    def in_island_with(buses: Array) -> Array:
        return (np.bincount(island[buses], minlength=count) > 0)[island]

    bus_type = union.bus_type.astype(np.int64)
    lost_slack = in_island_with(union.was_slack) & ~in_island_with(bus_type == BusType.SLACK)
    candidates = np.flatnonzero(lost_slack & (bus_type == BusType.PV))
    bus_type[candidates[np.unique(island[candidates], return_index=True)[1]]] = BusType.SLACK
    bus_type[~in_island_with(bus_type == BusType.SLACK)] = BusType.ISOLATED

    first_bus = np.full(count, size)
    np.minimum.at(first_bus, island, np.arange(size))
    return bus_type, first_bus[island]


def _refuse_unsupported(grid: Grid, scenarios: Scenarios) -> None:
    refuse_voltage_devices(grid, "a graph")
    couplers = switching_of(grid).couplers
    if couplers and np.isin(scenarios.outages, couplers.rows).any():
        raise InputError(
            f"{grid.name}: a graph does not model opening a switch between joined buses. Open it in the file."
        )


def _side_by_side(grid: Grid, scenarios: Scenarios, first_bus: int) -> GridUnion:
    network = network_of(grid)
    count = len(scenarios)

    present = np.ones((count, network.n_branch + 1), bool)
    present[np.arange(count)[:, None], scenarios.outages] = False  # the padding, -1, hits the spare column
    scenario, row = np.nonzero(present[:, :-1] & (network.branch_on | network.hanging))
    offset = first_bus + scenario * network.n_bus
    closed = network.branch_on[row]

    def by_bus(values: Array) -> Array:
        table = np.empty((count, network.n_bus), values.dtype)
        table[:] = values
        return table.ravel()

    def by_branch(given: Array | None, default: Array) -> Array:
        if given is None:
            return default[row]
        return np.where(closed, given[scenario % max(len(given), 1), row], default[row])

    roles = network.kind
    if scenarios.gen_outages is not None:
        orphaned = network.supplied & (scenarios.regulators(network) < 0)
        roles = np.where(orphaned, np.int8(BusType.PQ), roles)
    tap = by_branch(scenarios.tap, network.tap)
    shift = None if scenarios.shift is None else np.deg2rad(scenarios.shift)
    charging = 0.5j * network.b[row] * closed
    with np.errstate(invalid="ignore"):  # values that are not finite are refused below
        union = GridUnion(
            bus_counts=np.full(count, network.n_bus),
            bus_type=by_bus(roles),
            was_slack=by_bus(network.kind == BusType.SLACK),
            power=by_bus(np.where(network.supplied, scenarios.power(network), 0)),
            shunt=by_bus(network.shunt),
            vm_setpoint=by_bus(scenarios.setpoint(network)),
            stored_va=by_bus(np.where(np.isfinite(network.stored_va), network.stored_va, 0)),
            from_bus=network.from_bus[row] + offset,
            to_bus=network.to_bus[row] + offset,
            branch_row=row,
            closed=closed,
            impedance=by_branch(scenarios.r, network.r) + 1j * by_branch(scenarios.x, network.x),
            tap=np.where(tap == 0, 1, tap),
            shift=by_branch(shift, network.shift),
            from_shunt=charging + network.end_shunts[row, 0],
            to_shunt=charging + network.end_shunts[row, 1],
        )
        good_bus = np.isfinite(union.power + union.vm_setpoint) & (union.vm_setpoint > 0)
        good_branch = np.isfinite(union.impedance + union.tap + union.shift) & (union.tap > 0)
    good_branch &= (union.impedance != 0) | ~closed
    if not (good_bus.all() and good_branch.all()):
        unusable = np.concatenate([np.flatnonzero(~good_bus) // network.n_bus, scenario[~good_branch]])
        raise InputError(
            f"{grid.name}: scenario {unusable.min()} has a value that is not finite, a voltage set-point or "
            "tap that is not positive, or a branch with no impedance."
        )
    return union
