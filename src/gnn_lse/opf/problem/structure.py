"""What all scenarios of a grid's optimal power flow share: its network, and the case's costs and limits."""

import warnings
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from uuid import uuid4

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, format_list
from gnn_lse.grid.columns import Bus, BusType, Gen
from gnn_lse.grid.grid import (
    Grid,
    cache_per_grid,
    costs_and_limits_of,
    extra_opf_data_of,
    network_digest,
    network_of,
    ppc_of,
    refuse_voltage_devices,
)
from gnn_lse.grid.offers import GEN_LIMIT_COLUMNS, ZERO_COST_ROW, CostsAndLimits, ExtraOPFData, cost_table
from gnn_lse.opf.problem.costs import CostFunction, costs_from
from gnn_lse.opf.problem.flexible import FlexibleLoads
from gnn_lse.opf.problem.linked_outputs import find_linked_outputs
from gnn_lse.opf.problem.voltage_limits import BusVoltageLimits

_BENT = "is not convex, so its lower hull is minimised"
_CONCAVE = "is not convex, so a cheaper dispatch than the one found may exist"
_USUAL_BASE_MVA = 100.0  # the optimiser's settings were chosen for transmission grids on this base
_USUAL_FLOW_SHARE = 1e-2  # of the branches' median admittance
_LEAST_FLOW_SHARE = 1e-3  # of the same: a grid that is built for less is rare
_LEAST_LOAD_SHARE = 0.1  # of a bus's mean load


class OPFProblem:
    """Get one from `problem_of`. Limits are in p.u. and radians, and infinite where there is none.

    The controls are the P of the `units` and the magnitudes of the `held` buses; a power flow on `grid` gives
    the rest. That grid is the case, with every bus that has reactive power to give holding its voltage.
    """

    def __init__(self, case: Grid) -> None:
        refuse_voltage_devices(case, "dispatch")
        matpower_data = costs_and_limits_of(case)
        extra_data = extra_opf_data_of(case)
        on = network_of(case).gen_on
        closed = network_of(case).branch_on
        notes = list(matpower_data.notes)
        gencost = _gencost(matpower_data, extra_data)
        extra_data = _without_idle_lines(case, extra_data, notes)
        limits = np.where(on, extra_data.gen_limits(matpower_data).T / case.base_mva, 0)
        self.pmin, self.pmax, self.qmin, self.qmax = limits
        self.linked = find_linked_outputs(network_of(case), extra_data, limits, notes)
        self.flexible = FlexibleLoads(case)
        self.costs: CostFunction = costs_from(gencost, on, case.name)
        self.convex_costs = self.linked.on_leaders(costs_from(gencost, on, case.name, convex=True))
        self.has_linear_cost = self.costs.is_linear().reshape(-1, len(on)).all(axis=0)  # of each unit
        self.bands = BusVoltageLimits(case)
        self.vmin, self.vmax = (limit[0] for limit in self.bands.given(on[None]))
        self.rating = np.where(closed & (extra_data.rating != 0), extra_data.rating / case.base_mva, np.inf)
        self.by_current = extra_data.by_current  # where the rating is of |S| / |V|
        self.max_loading = extra_data.max_loading[:, 0] / 100  # of a rating that a scenario gives
        # As in MATPOWER, two zeros mean no limit.
        low, high = np.where(
            closed & matpower_data.angle_limits.any(axis=1), matpower_data.angle_limits.T, [[-360], [360]]
        )
        self.angmin = np.where(low <= -360, -np.inf, np.deg2rad(low))
        self.angmax = np.where(high >= 360, np.inf, np.deg2rad(high))
        self._check_limits(case)

        self.grid = _with_regulating_buses(case)
        self.network = network = network_of(self.grid)
        terminals = [end for line in extra_data.dc_lines for end in (line.start, line.end)]
        self.units = np.setdiff1d(np.flatnonzero(self.pmax > self.pmin), terminals).astype(np.int64)
        self.has_free_slack_angles = extra_data.one_reference and len(network.slack) > len(
            network.first_slacks
        )
        self.held = np.flatnonzero(network.regulator >= 0)
        self.token = uuid4()  # tells the copies of this problem from all others
        self._warn(case, notes)

        # As release 0.2 read them, which knew only MATPOWER's tables.
        first = np.where(on, matpower_data.gen_limits.T / case.base_mva, 0)
        vmin = np.where(network.supplied, case.vmin, -np.inf)
        vmax = np.where(network.supplied & (case.vmax > 0), case.vmax, np.inf)
        rating = np.where(closed & (case.rating > 0), case.rating / case.base_mva, np.inf)
        costs = self.costs
        if gencost is not matpower_data.gencost:
            with suppress(InputError):  # then it had no costs, and so no model
                costs = costs_from(matpower_data.gencost, on, case.name)
        self._first_read = (*first, vmin, vmax, rating, self.angmin, self.angmax, *costs)

    @cached_property
    def power_base(self) -> float:
        """The power that the optimiser counts as 1, in p.u. In MVA, it does not depend on the case's base.

        It is 100 MVA, unless the whole load is less, or the buses' loads are far more. The admittances tell
        the size of a case that has hardly any load of its own.
        """
        network = self.network
        load = np.hypot(self.grid.pd, self.grid.qd)[network.supplied] / network.base_mva
        admittance = np.median(np.abs(network.stamps[network.branch_on, 1])) if network.branch_on.any() else 0
        least_flow = _LEAST_FLOW_SHARE * admittance
        size = max(load.sum(), least_flow) if load.any() else _USUAL_FLOW_SHARE * admittance or np.inf
        return float(max(min(size, _USUAL_BASE_MVA / network.base_mva), _LEAST_LOAD_SHARE * load.mean()))

    @cached_property
    def digest(self) -> str:
        """Covers the network, the costs and the limits, but not the loads."""
        limits = (self.pmin, self.pmax, self.qmin, self.qmax, self.vmin, self.vmax, self.rating)
        flexible = self.flexible
        currents = np.flatnonzero(self.by_current & (self.rating < np.inf))
        loads = flexible.bus, flexible.low, flexible.high, flexible.scheduled, *flexible.costs
        more = *self.linked, *loads, currents, np.ones(int(self.has_free_slack_angles))
        return self._digest((*limits, self.angmin, self.angmax, *self.costs), more)

    @cached_property
    def first_digest(self) -> str:
        """The `digest` that release 0.2 gave the same file, and that its models and runs hold."""
        return self._digest(self._first_read)

    def _digest(self, parts: tuple[Array, ...], more: tuple[Array, ...] = ()) -> str:
        values = np.concatenate([np.ravel(part) for part in (*parts, self.network.gen_bus, *more)])
        values = values.astype("<f4") + np.float32(0)
        return sha256(network_digest(self.grid).encode() + values.tobytes()).hexdigest()

    def cost(self, pg: Array, qg: Array, running: Array) -> Array:
        """(scenarios,) per hour, from MW and MVAr. `running` is a factor on each unit's cost."""
        if self.costs.polynomial.shape[1] == self.network.n_gen:
            return self.costs.total(pg, running)
        return self.costs.total(np.hstack([pg, qg]), np.tile(running, 2))

    def _check_limits(self, case: Grid) -> None:
        gens = np.arange(len(case.pg)) + 1
        if len(wrong := np.flatnonzero(~(self.rating > 0))):
            raise InputError(
                f"{case.name}: branch {format_list((wrong + 1).tolist(), 8)}: dispatch needs "
                "max_loading_percent to be a number, 0 or more."
            )
        for element, numbers, name, low, high in (
            ("generator", gens, "P", self.pmin, self.pmax),
            ("generator", gens, "Q", self.qmin, self.qmax),
            ("bus", case.bus_ids, "V", self.vmin, self.vmax),
            ("branch", np.arange(len(case.rating)) + 1, "ANG", self.angmin, self.angmax),
        ):
            if (wrong := ~(low <= high) | (low == np.inf) | (high == -np.inf)).any():
                raise InputError(
                    f"{case.name}: {element} {format_list(numbers[wrong].tolist(), 8)}: dispatch needs "
                    f"{name}MIN and {name}MAX to be numbers, with {name}MIN no larger."
                )

    def _warn(self, case: Grid, notes: list[str]) -> None:
        if len(bent := self.costs.not_convex()):
            notes.append(f"gencost row {format_list((bent + 1).tolist(), 8)} {_BENT}")
        low = np.append(self.pmin, self.qmin) * case.base_mva
        high = np.append(self.pmax, self.qmax) * case.base_mva
        if len(concave := self.costs.concave(low, high)):
            notes.append(f"gencost row {format_list((concave + 1).tolist(), 8)} {_CONCAVE}")
        loads = self.flexible
        for outputs, fault in (
            (loads.costs.not_convex(), _BENT),
            (loads.costs.concave(loads.low * case.base_mva, loads.high * case.base_mva), _CONCAVE),
        ):
            if labels := list(dict.fromkeys(loads.labels[output % len(loads)] for output in outputs)):
                notes.append(f"the cost of {format_list(labels, 8)} {fault}")
        if notes:
            warnings.warn(f"{case.name}: in dispatch, {format_list(notes, 12)}.", GridWarning, stacklevel=2)


@cache_per_grid
def problem_of(grid: Grid) -> OPFProblem:
    """Return the optimal power flow of `grid`. It is built once, and kept as long as the grid."""
    return OPFProblem(grid)


def _gencost(matpower_data: CostsAndLimits, extra_data: ExtraOPFData) -> Array:
    """With the costs of the DC lines."""
    count = len(matpower_data.gen_limits)
    lines = [line for line in extra_data.dc_lines if line.costs]
    if not lines and (len(matpower_data.gencost) or not any(load.costs for load in extra_data.loads)):
        return matpower_data.gencost
    rows = matpower_data.gencost.tolist() or [ZERO_COST_ROW] * count
    if len(rows) == count and any("q" in line.costs for line in lines):
        rows += [ZERO_COST_ROW] * count
    for line in lines:
        for power, row in line.costs.items():
            rows[line.start + count * (power == "q")] = row
    return cost_table(rows)


def _without_idle_lines(case: Grid, extra_data: ExtraOPFData, notes: list[str]) -> ExtraOPFData:
    """A DC line that delivers nothing, or to the bus that it starts from, is no control."""
    network = network_of(case)
    kept = []
    for line in extra_data.dc_lines:
        if line.share and network.gen_bus[line.start] != network.gen_bus[line.end]:
            kept.append(line)
        elif network.gen_on[line.start]:
            notes.append(f"the dcline of generator {line.start + 1} leads nowhere, and stays at its schedule")
    return extra_data._replace(dc_lines=tuple(kept))


def _with_regulating_buses(case: Grid) -> Grid:
    network = network_of(case)
    ppc = ppc_of(case)
    bus = ppc["bus"]
    gen = ppc["gen"]
    gen[:, GEN_LIMIT_COLUMNS] = costs_and_limits_of(case).gen_limits
    has_range = gen[:, Gen.QMAX] > gen[:, Gen.QMIN]
    regulates = np.where(has_range @ network.gen_to_bus > 0, BusType.PV, BusType.PQ)
    bus[:, Bus.TYPE] = np.where(network.kind >= BusType.SLACK, network.kind, regulates)
    gen[:, Gen.QG] = np.where(network.gen_on & ~has_range, gen[:, Gen.QMIN], 0)
    gen[:, Gen.VG] = 1
    ppc["devices"] = network.devices._replace(
        passive=np.zeros(len(gen), bool), regulated_bus=np.full(len(gen), -1)
    )
    return Grid(ppc, case.name)
