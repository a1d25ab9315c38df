"""From scenarios and options to the kernels' tables, and from what they find to the units' output."""

from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.conditions import devices, slack
from gnn_lse.powerflow.conditions.slack import SINGLE, Slack
from gnn_lse.powerflow.kernels.conditions import Conditions
from gnn_lse.powerflow.kernels.layout import Inputs, Output
from gnn_lse.powerflow.results import generators
from gnn_lse.powerflow.results.flows import branch_flows, solved_voltages, voltage_rows
from gnn_lse.powerflow.results.generators import Units
from gnn_lse.powerflow.setup.compiled import NOT_GIVEN, CompiledGrid

ONE_WAY = "one_way"
TWO_WAY = "two_way"
NO_CONDITIONS = Conditions(
    NOT_GIVEN,
    read_only(np.empty((0, 0), np.int64)),
    NOT_GIVEN,
    NOT_GIVEN,
    NO_TABLE,
    np.empty((0, 0), np.int8),
    NO_TABLE,
)


class Options(NamedTuple):
    q_rule: str | None = None
    slack: Slack = SINGLE


PLAIN = Options()


class Operation:
    """Some scenarios as the kernels take them. `conditions` is None where only loads, set-points and branch
    outages differ from the case."""

    def __init__(self, grid: Grid, compiled: CompiledGrid, scenarios: Scenarios, options: Options) -> None:
        self.grid = grid
        self.scenarios = scenarios
        self.count = len(scenarios)
        self._network = network = network_of(grid)
        self.inputs: Inputs = compiled.inputs(scenarios)
        self.on = network.gen_on[None]
        self.fixed_qg = generators.scheduled_reactive(grid)
        self._slack_buses = network.slack[None]
        self._regulated = compiled.places.regulated_bus
        tables: dict[str, Any] = {}

        roles = network.kind[None]
        if scenarios.gen_outages is not None:
            roles = self._switch_off()
        if slack.is_shared(options.slack):
            tables |= self._share(slack.weights_of(grid, options.slack, self.inputs.pg), roles)
        elif scenarios.gen_outages is not None:
            kind = self._own_kind(max(len(roles), len(self.inputs.kind)), roles)
            self._slack_buses = slack.slack_buses(network, kind, scenarios.outages)
        if (stamps := scenarios.branch_stamps(network)) is not None:
            self.inputs = self.inputs._replace(
                stamps=read_only(stamps.view(np.float64).reshape(len(stamps), 8 * network.n_branch))
            )
        if options.q_rule == TWO_WAY:
            tables |= self.limit_tables()
        if network.voltage_devices:
            self.controlling = devices.controlling_units(network, self.on, self.inputs.kind)
            self.fixed_qg = np.where((network.gen_plant >= 0) & ~self.controlling, 0.0, self.fixed_qg)
            tables["settings"] = devices.device_settings(network, scenarios, self.controlling)
        changed = tables or scenarios.gen_outages is not None or stamps is not None
        self.conditions = NO_CONDITIONS._replace(**tables) if changed else None

    def limit_tables(self) -> dict[str, Any]:
        """The fields of `Conditions` for reactive limits."""
        grid = self.grid
        network = self._network
        tables = {
            "side": np.zeros((self.count, len(self._regulated)), np.int8),
            "signs": np.zeros((self.count, 2)),
        }
        for name, limit in (("q_low", grid.qmin), ("q_high", grid.qmax)):
            at_buses = (
                np.where(self.on & network.gen_regulates, limit / grid.base_mva, 0) @ network.gen_to_bus
            )
            tables[name] = read_only(at_buses[:, self._regulated])
        return tables

    def held_output(self, side: Array) -> Array:
        """`fixed_qg`, with the units at their limits where `side`, as in `Conditions`, holds their bus."""
        network = self._network
        side = side.take(np.searchsorted(self._regulated, network.gen_bus), axis=1, mode="clip")
        held = self.on & network.gen_regulates & (side != 0)
        return np.where(held, np.where(side > 0, self.grid.qmax, self.grid.qmin), self.fixed_qg)

    def _own_kind(self, rows: int, roles: Array) -> Array:
        """The kernels' table of roles, to be changed in place."""
        kind = np.empty((rows, self._network.n_bus), np.int8)
        kind[:] = np.where(self.inputs.kind == BusType.ISOLATED, np.int8(BusType.ISOLATED), roles)
        self.inputs = self.inputs._replace(kind=read_only(kind))
        return kind

    def _switch_off(self) -> Array:
        """The kernels keep the case's units, so the tables make up for those off. Returns the roles."""
        network = self._network
        inputs = self.inputs
        self.on = self.scenarios.running(network)
        self.fixed_qg = np.where(self.on, self.fixed_qg, 0.0)
        qd = inputs.qd
        vg = inputs.vg
        if (lost_q := ~self.on * network.qg).any():
            qd = qd + lost_q @ network.gen_to_bus * network.base_mva

        roles = np.tile(network.kind, (len(self.on), 1))
        row, unit = np.nonzero(~self.on & (network.regulator[network.gen_bus] == np.arange(network.n_gen)))
        if len(row):  # the last unit left on the bus takes over its voltage
            left = self.on[row] & network.gen_regulates & (network.gen_bus == network.gen_bus[unit, None])
            heir = network.n_gen - 1 - left[:, ::-1].argmax(axis=1)
            orphaned = ~left.any(axis=1)
            roles[row[orphaned], network.gen_bus[unit[orphaned]]] = BusType.PQ
            vg = np.array(np.broadcast_to(vg, (max(len(vg), len(self.on)), network.n_gen)))
            rows = slice(None) if len(self.on) == 1 else row
            vg[rows, unit] = np.where(orphaned, 1.0, vg[rows, heir])
        pg = np.where(self.on, inputs.pg, 0.0)
        self.inputs = inputs._replace(qd=read_only(qd), pg=read_only(pg), vg=read_only(vg))
        return roles

    def _share(self, weights: Array, roles: Array) -> dict[str, Array]:
        network = self._network
        inputs = self.inputs
        weights = np.where(self.on, weights, 0.0)
        # Which part of a split grid is kept depends on its loads and its units.
        varying = (roles, inputs.kind, inputs.pd, weights) if inputs.outages.size else (roles,)
        kind = self._own_kind(max(map(len, varying)), roles)
        buses = self._slack_buses = slack.reference_buses(
            network, roles, kind, inputs.outages, inputs.pd, weights
        )
        weights = np.where(kind[:, network.gen_bus] == BusType.ISOLATED, 0.0, weights)
        shares = slack.shares_of(
            network, weights, slack.first_units(network, buses, self.on & network.gen_regulates)
        )
        imbalance = np.zeros((self.count, buses.shape[1]))
        return {"share": read_only(shares), "slack": read_only(buses), "imbalance": imbalance}

    def holding(self, fixed_qg: Array) -> tuple[Inputs, Conditions | None]:
        """The tables with further units at a fixed Q, given as (scenarios, generators). Roles stay."""
        network = self._network
        conditions = self.conditions
        added = np.nan_to_num(fixed_qg) - np.nan_to_num(self.fixed_qg)
        if conditions is not None and conditions.settings is not None:
            settings = devices.device_settings(network, self.scenarios, self.controlling & np.isnan(fixed_qg))
            conditions = conditions._replace(settings=settings)
        return self.inputs._replace(qd=read_only(self.inputs.qd - added @ network.gen_to_bus)), conditions

    def reactive_output(self, out: Output, rows: Array, fixed_qg: Array) -> Array:
        """(rows, generators) MVAr in some solved scenarios."""
        grid = self.grid
        gen_bus = self._network.gen_bus
        voltages = solved_voltages(
            out.vm, out.va, np.ones(self.count, bool), self.inputs.outages, self.inputs.stamps
        )
        injected = branch_flows(grid, voltage_rows(voltages, rows), ("p", "q"), threads=1).q
        on, qd = (table[rows] if len(table) > 1 else table for table in (self.on, self.scenarios.qd))
        supply = generators.reactive_supply(grid, on, qd[:, gen_bus], injected, out.vm[rows])
        return generators.reactive_output(grid, on, fixed_qg[rows], supply)

    def turn_angles(self, va: Array) -> None:
        """A bus that stands in for a slack holds its own stored angle, as it would in a case edited so."""
        network = self._network
        buses = np.broadcast_to(self._slack_buses, (self.count, self._slack_buses.shape[1]))
        for row, column in np.argwhere((buses >= 0) & (network.kind[buses] != BusType.SLACK)):
            part = (
                network.islands(self.scenarios.outage_rows()[row])
                if len(network.slack) > 1
                else network.island
            )
            bus = buses[row, column]
            inside = part == part[bus]
            held = np.nan_to_num(np.rad2deg(network.stored_va[bus]))
            va[row, inside] = 180 - (180 - va[row, inside] - held + va[row, bus]) % 360

    def units(self) -> Units:
        """After the solve."""
        network = self._network
        scenarios = self.scenarios
        grid = self.grid
        conditions = self.conditions or NO_CONDITIONS
        units = generators.scheduled_units(grid, scenarios)._replace(on=self.on, fixed_qg=self.fixed_qg)
        if len(conditions.share):
            imbalance = conditions.imbalance[:, network.island[network.gen_bus]] * grid.base_mva
            units = units._replace(
                pg=units.pg + conditions.share * imbalance, balancing=units.balancing[:, :0]
            )
        elif scenarios.gen_outages is not None:
            balancing = slack.first_units(network, self._slack_buses, self.on & network.gen_regulates)
            slack_pd = np.take_along_axis(scenarios.pd, network.gen_bus[balancing], axis=1)
            units = units._replace(balancing=balancing, slack_pd=slack_pd)
        if len(conditions.q_low):
            units = units._replace(fixed_qg=self.held_output(conditions.side))
        return units
