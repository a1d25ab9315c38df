"""What all scenarios of a grid's optimal power flow share: its network, and the case's costs and limits."""

import warnings
from functools import cached_property
from hashlib import sha256
from uuid import uuid4

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.problem.costs import Costs, costs_from
from gnn_lse.errors import GridWarning, InputError, listed
from gnn_lse.grid.columns import Bus, BusType, Gen
from gnn_lse.grid.grid import (
    Grid,
    network_digest,
    network_of,
    offers_of,
    per_grid,
    ppc_of,
    refuse_voltage_devices,
)
from gnn_lse.grid.offers import GEN_LIMITS


class Problem:
    """Get one from `problem_of`. Limits are in p.u. and radians, and infinite where there is none.

    The controls are the P of the `units` and the magnitudes of the `held` buses; a power flow on `grid` gives
    the rest. That grid is the case, with every bus that has reactive power to give holding its voltage.
    """

    def __init__(self, case: Grid) -> None:
        refuse_voltage_devices(case, "dispatch")
        offers, on = offers_of(case), network_of(case).gen_on
        self.costs: Costs = costs_from(offers.gencost, on, case.name)
        self.convex_costs = costs_from(offers.gencost, on, case.name, convex=True)
        self.pmin, self.pmax, self.qmin, self.qmax = np.where(on, offers.gen_limits.T / case.base_mva, 0)
        supplied, closed = network_of(case).supplied, network_of(case).branch_on
        self.vmin = np.where(supplied, case.vmin, -np.inf)
        self.vmax = np.where(supplied & (case.vmax > 0), case.vmax, np.inf)
        self.rating = np.where(closed & (case.rating > 0), case.rating / case.base_mva, np.inf)
        # As in MATPOWER, two zeros mean no limit.
        low, high = np.where(closed & offers.angle_limits.any(axis=1), offers.angle_limits.T, [[-360], [360]])
        self.angmin = np.where(low <= -360, -np.inf, np.deg2rad(low))
        self.angmax = np.where(high >= 360, np.inf, np.deg2rad(high))
        self._check_limits(case)

        self.grid = _with_regulating_buses(case)
        self.network = network = network_of(self.grid)
        self.units = np.flatnonzero(self.pmax > self.pmin)
        self.held = np.flatnonzero(network.regulator >= 0)
        self.token = uuid4()  # tells the copies of this problem from all others
        self._warn(case)

    @cached_property
    def digest(self) -> str:
        """Covers the network, the costs and the limits, but not the loads."""
        limits = (self.pmin, self.pmax, self.qmin, self.qmax, self.vmin, self.vmax, self.rating)
        parts = (*limits, self.angmin, self.angmax, *self.costs, self.network.gen_bus)
        values = np.concatenate([np.ravel(part) for part in parts]).astype("<f4") + np.float32(0)
        return sha256(network_digest(self.grid).encode() + values.tobytes()).hexdigest()

    def cost(self, pg: Array, qg: Array, running: Array) -> Array:
        """(scenarios,) per hour, from MW and MVAr. `running` is a factor on each unit's cost."""
        if self.costs.polynomial.shape[1] == self.network.n_gen:
            return self.costs.total(pg, running)
        return self.costs.total(np.hstack([pg, qg]), np.tile(running, 2))

    def _check_limits(self, case: Grid) -> None:
        gens = np.arange(len(case.pg)) + 1
        for element, numbers, name, low, high in (
            ("generator", gens, "P", self.pmin, self.pmax),
            ("generator", gens, "Q", self.qmin, self.qmax),
            ("bus", case.bus_ids, "V", self.vmin, self.vmax),
            ("branch", np.arange(len(case.rating)) + 1, "ANG", self.angmin, self.angmax),
        ):
            if (wrong := ~(low <= high) | (low == np.inf) | (high == -np.inf)).any():
                raise InputError(
                    f"{case.name}: {element} {listed(numbers[wrong].tolist(), 8)}: dispatch needs "
                    f"{name}MIN and {name}MAX to be numbers, with {name}MIN no larger."
                )

    def _warn(self, case: Grid) -> None:
        notes = list(offers_of(case).notes)
        if len(loads := np.flatnonzero((self.pmin < 0) & (self.pmax == 0) & (self.qmin < self.qmax))):
            notes.append(
                f"generator {listed((loads + 1).tolist(), 8)} is a load whose power factor is left free"
            )
        # Rounded points bend a curve the wrong way by a trace.
        slope = np.abs(self.costs.polynomial[-2, self.costs.unit])
        if len(bent := np.unique(self.costs.unit[self.costs.bend < -1e-3 * slope])):
            notes.append(
                f"gencost row {listed((bent + 1).tolist(), 8)} is not convex, so its lower hull is minimised"
            )
        if notes:
            warnings.warn(f"{case.name}: in dispatch, {listed(notes, 6)}.", GridWarning, stacklevel=2)


@per_grid
def problem_of(grid: Grid) -> Problem:
    return Problem(grid)


def _with_regulating_buses(case: Grid) -> Grid:
    network, ppc = network_of(case), ppc_of(case)
    bus, gen = ppc["bus"], ppc["gen"]
    gen[:, GEN_LIMITS] = offers_of(case).gen_limits
    has_range = gen[:, Gen.QMAX] > gen[:, Gen.QMIN]
    regulates = np.where(has_range @ network.gen_to_bus > 0, BusType.PV, BusType.PQ)
    bus[:, Bus.TYPE] = np.where(network.kind >= BusType.SLACK, network.kind, regulates)
    gen[:, Gen.QG] = np.where(network.gen_on & ~has_range, gen[:, Gen.QMIN], 0)
    gen[:, Gen.VG] = 1
    ppc["devices"] = network.devices._replace(
        passive=np.zeros(len(gen), bool), regulated_bus=np.full(len(gen), -1)
    )
    return Grid(ppc, case.name)
