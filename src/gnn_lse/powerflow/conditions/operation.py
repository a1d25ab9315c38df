"""From scenarios and options to the kernels' tables, and from what the kernels find to a generator schedule.

The kernels take two records. Their inputs hold the loads, set-points, branch data and bus types of every
solve. Their conditions hold what only some solves have: a shared slack, two-way limits and voltage devices.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.conditions import devices, slack
from gnn_lse.powerflow.conditions.slack import SINGLE, SlackRule
from gnn_lse.powerflow.kernels.conditions import ConditionTables
from gnn_lse.powerflow.kernels.generators import GeneratorSchedule, SolvedBuses
from gnn_lse.powerflow.kernels.layout import KernelInputs, KernelOutput
from gnn_lse.powerflow.results import generators
from gnn_lse.powerflow.results.flows import branch_flows, select_voltage_rows, solved_voltages
from gnn_lse.powerflow.setup.compiled import NOT_GIVEN, CompiledGrid

# The rules for reactive limits.
ONE_WAY = "one_way"  # MATPOWER's: a generator that reaches a limit stays there
TWO_WAY = "two_way"  # it is released when its voltage crosses the set-point

# A table with no rows does not apply. Its dtype and writability still have to be those of a real one.
NO_CONDITIONS = ConditionTables(
    share=NOT_GIVEN,
    slack=read_only(np.empty((0, 0), np.int64)),
    q_low=NOT_GIVEN,
    q_high=NOT_GIVEN,
    imbalance=NO_TABLE,
    side=np.empty((0, 0), np.int8),
    signs=NO_TABLE,
)


class PowerFlowOptions(NamedTuple):
    """The choices that hold for all the scenarios of one solve."""

    q_rule: str | None = None  # `ONE_WAY`, `TWO_WAY`, or None for no reactive limits
    slack: SlackRule = SINGLE  # who covers the imbalance


DEFAULT_OPTIONS = PowerFlowOptions()


class PreparedScenarios:
    """A chunk of scenarios, as the kernels take them.

    Attributes:
        grid: The grid.
        scenarios: The scenarios as they were given.
        count: How many there are.
        inputs: The kernels' loads, set-points, branch data and bus types.
        conditions: The kernels' further tables, or None if only loads, set-points and branch outages differ
            from the case. The kernels also write to it: each island's imbalance, and the limits that bind.
        gen_on: (rows, generators), true for the units in service.
        fixed_qg: (rows, generators) reactive output in MVAr, or NaN for a unit that regulates a voltage.
            Enforcing reactive limits after the solve replaces it.
        remote_units: (rows, generators), true for the units that can hold a remote bus's voltage. It is set
            only on a grid with voltage devices.
    """

    def __init__(
        self, grid: Grid, compiled: CompiledGrid, scenarios: Scenarios, options: PowerFlowOptions
    ) -> None:
        network = network_of(grid)
        self.grid = grid
        self.scenarios = scenarios
        self.count = len(scenarios)
        self.inputs: KernelInputs = compiled.inputs(scenarios.with_qg_as_load(network))
        self.gen_on = network.gen_on[None]
        self._network = network
        self._slack_buses = network.slack[None]
        self._regulated_buses = compiled.grid_positions.regulated_bus
        tables: dict[str, Any] = {}  # the fields of `conditions` that apply

        # Generator outages, and the slack. `roles` are the bus types as if no bus were cut off.
        roles = network.kind[None]
        if scenarios.gen_outages is not None:
            roles = self._switch_off_generators()
        if slack.is_shared(options.slack):
            weights = slack.participation_weights(grid, options.slack, self.inputs.pg, scenarios.pmax)
            tables |= self._share_slack(weights, roles)
        elif scenarios.gen_outages is not None:
            kind = self._make_bus_types_writable(max(len(roles), len(self.inputs.kind)), roles)
            self._slack_buses = slack.replace_lost_slacks(network, kind, scenarios.outages)

        # Other branch data. A branch's stamp is the four complex entries that it adds to the admittances.
        stamps = scenarios.branch_stamps(network)
        if stamps is not None:
            real_stamps = stamps.view(np.float64).reshape(len(stamps), 8 * network.n_branch)
            self.inputs = self.inputs._replace(stamps=read_only(real_stamps))

        if options.q_rule == TWO_WAY:
            tables |= self.build_limit_tables()

        if network.voltage_devices:
            self.remote_units = devices.find_remote_units(network, self.gen_on, self.inputs.kind)
            cannot_control = (network.gen_plant >= 0) & ~self.remote_units
            self.fixed_qg = np.where(cannot_control, 0.0, self.fixed_qg)
            tables["settings"] = devices.build_device_settings(network, scenarios, self.remote_units)

        has_conditions = bool(tables) or scenarios.gen_outages is not None or stamps is not None
        self.conditions = NO_CONDITIONS._replace(**tables) if has_conditions else None

    @cached_property
    def fixed_qg(self) -> Array:
        """See the class. A solve with no options and no generator outage never asks for it."""
        return generators.scheduled_reactive(self.grid, self.scenarios.qg)

    def _make_bus_types_writable(self, n_rows: int, roles: Array) -> Array:
        """Give `inputs` its own table of bus types, and return that table for changing in place."""
        kind = np.empty((n_rows, self._network.n_bus), np.int8)
        kind[:] = np.where(self.inputs.kind == BusType.ISOLATED, np.int8(BusType.ISOLATED), roles)
        self.inputs = self.inputs._replace(kind=read_only(kind))
        return kind

    def _switch_off_generators(self) -> Array:
        """Apply the generator outages, and return the (rows, buses) bus types that they leave.

        The kernels always have the case's units in service, so the inputs make up for those that are off.
        """
        network = self._network
        inputs = self.inputs
        gen_on = self.scenarios.running(network)
        self.gen_on = gen_on
        self.fixed_qg = np.where(gen_on, self.fixed_qg, 0.0)
        pg = np.where(gen_on, inputs.pg, 0.0)

        # More load cancels the case's fixed reactive output of a unit that is off.
        qd = inputs.qd
        lost_q = ~gen_on * network.qg
        if lost_q.any():
            qd = qd + lost_q @ network.gen_to_bus * network.base_mva

        # If the unit that sets a bus's voltage is off, the last one left there takes over; else the bus is
        # PQ.
        vg = inputs.vg
        roles = np.tile(network.kind, (len(gen_on), 1))
        sets_voltage = network.regulator[network.gen_bus] == np.arange(network.n_gen)
        row, unit = np.nonzero(~gen_on & sets_voltage)
        if len(row):
            same_bus = network.gen_bus == network.gen_bus[unit, None]
            remaining = gen_on[row] & network.gen_regulates & same_bus
            successor = network.n_gen - 1 - remaining[:, ::-1].argmax(axis=1)
            none_left = ~remaining.any(axis=1)
            roles[row[none_left], network.gen_bus[unit[none_left]]] = BusType.PQ
            vg = np.array(np.broadcast_to(vg, (max(len(vg), len(gen_on)), network.n_gen)))
            vg_rows = slice(None) if len(gen_on) == 1 else row
            vg[vg_rows, unit] = np.where(none_left, 1.0, vg[vg_rows, successor])

        self.inputs = inputs._replace(qd=read_only(qd), pg=read_only(pg), vg=read_only(vg))
        return roles

    def _share_slack(self, weights: Array, roles: Array) -> dict[str, Array]:
        """Choose each island's angle reference, and return the conditions' fields for a shared slack."""
        network = self._network
        inputs = self.inputs
        weights = np.where(self.gen_on, weights, 0.0)
        n_rows = len(roles)
        if inputs.outages.size:  # which part of a split grid is kept depends on its loads and its units
            n_rows = max(n_rows, len(inputs.kind), len(inputs.pd), len(weights))
        kind = self._make_bus_types_writable(n_rows, roles)
        buses = slack.choose_angle_references(network, roles, kind, inputs.outages, inputs.pd, weights)
        self._slack_buses = buses

        weights = np.where(kind[:, network.gen_bus] == BusType.ISOLATED, 0.0, weights)
        slack_units = slack.first_units_at(network, buses, self.gen_on & network.gen_regulates)
        shares = slack.normalise_shares(network, weights, slack_units)
        imbalance = np.zeros((self.count, buses.shape[1]))
        return {"share": read_only(shares), "slack": read_only(buses), "imbalance": imbalance}

    def build_limit_tables(self) -> dict[str, Any]:
        """Return the conditions' fields for reactive limits, summed in p.u. over each regulated bus."""
        grid = self.grid
        network = self._network
        regulating = self.gen_on & network.gen_regulates

        def sum_at_buses(limit: Array) -> Array:
            total = np.where(regulating, limit / grid.base_mva, 0) @ network.gen_to_bus
            return read_only(total[:, self._regulated_buses])

        return {
            "side": np.zeros((self.count, len(self._regulated_buses)), np.int8),
            "signs": np.zeros((self.count, 2)),
            "q_low": sum_at_buses(grid.qmin),
            "q_high": sum_at_buses(grid.qmax),
        }

    def fixed_qg_at_limits(self, side: Array) -> Array:
        """Return `fixed_qg`, with the units of each bus that is held at a limit set to their own limits.

        `side` is (scenarios, regulated buses): 1 at the upper limit, -1 at the lower, and otherwise 0.
        """
        network = self._network
        gen_side = side.take(np.searchsorted(self._regulated_buses, network.gen_bus), axis=1, mode="clip")
        at_limit = self.gen_on & network.gen_regulates & (gen_side != 0)
        limit = np.where(gen_side > 0, self.grid.qmax, self.grid.qmin)
        return np.where(at_limit, limit, self.fixed_qg)

    def tables_with_fixed_qg(self, fixed_qg: Array) -> tuple[KernelInputs, ConditionTables | None]:
        """Return the inputs and conditions with further units at a fixed reactive output.

        `fixed_qg` is (scenarios, generators) in MVAr, with NaN for the units that still regulate. The new
        output enters as negative load. Changing the bus types is left to the caller.
        """
        network = self._network
        added_qg = np.nan_to_num(fixed_qg) - np.nan_to_num(self.fixed_qg)
        inputs = self.inputs._replace(qd=read_only(self.inputs.qd - added_qg @ network.gen_to_bus))
        conditions = self.conditions
        if conditions is not None and conditions.settings is not None:
            still_controlling = self.remote_units & np.isnan(fixed_qg)
            settings = devices.build_device_settings(network, self.scenarios, still_controlling)
            conditions = conditions._replace(settings=settings)
        return inputs, conditions

    def reactive_output(self, out: KernelOutput, rows: Array, fixed_qg: Array) -> Array:
        """Return each generator's MVAr in the solved `rows`, given the (scenarios, generators) `fixed_qg`."""
        grid = self.grid
        all_solved = np.ones(self.count, bool)
        voltages = solved_voltages(out.vm, out.va, all_solved, self.inputs.outages, self.inputs.stamps)
        injection = branch_flows(grid, select_voltage_rows(voltages, rows), ("p", "q"), threads=1)
        gen_on = self.gen_on[rows] if len(self.gen_on) > 1 else self.gen_on
        units = generators.build_schedule(grid, self.scenarios[rows])._replace(
            on=gen_on, fixed_qg=fixed_qg[rows]
        )
        vm = out.vm[rows]
        found = SolvedBuses(
            all_solved[rows], generators.running_units(grid, gen_on, vm), injection.p, injection.q
        )
        return generators.find_outputs(grid, units, vm, found).qg

    def align_angles(self, va: Array) -> None:
        """Shift `va`, (scenarios, buses) in degrees, so that a stand-in slack has its stored angle.

        That is the angle which it would hold if the case had been edited to make it the slack.
        """
        network = self._network
        buses = np.broadcast_to(self._slack_buses, (self.count, self._slack_buses.shape[1]))
        stands_in = (buses >= 0) & (network.kind[buses] != BusType.SLACK)
        for row, column in np.argwhere(stands_in):
            island = network.island
            if len(network.slack) > 1:
                island = network.islands(self.scenarios.outage_rows()[row])
            bus = buses[row, column]
            inside = island == island[bus]
            stored_angle = np.nan_to_num(np.rad2deg(network.stored_va[bus]))
            # This is va + stored_angle - va[bus], wrapped into (-180, 180].
            va[row, inside] = 180 - (180 - va[row, inside] - stored_angle + va[row, bus]) % 360

    def final_schedule(self) -> GeneratorSchedule:
        """Return the generators' schedule after the solve, with their shares and the limits that bind."""
        network = self._network
        scenarios = self.scenarios
        conditions = self.conditions or NO_CONDITIONS
        schedule = generators.build_schedule(self.grid, scenarios)
        schedule = schedule._replace(on=self.gen_on, fixed_qg=self.fixed_qg)
        if len(conditions.share):
            imbalance = conditions.imbalance[:, network.island[network.gen_bus]] * self.grid.base_mva
            pg = schedule.pg + conditions.share * imbalance
            schedule = schedule._replace(pg=pg, balancing=schedule.balancing[:, :0])
        elif scenarios.gen_outages is not None:
            balancing = slack.first_units_at(network, self._slack_buses, self.gen_on & network.gen_regulates)
            slack_pd = np.take_along_axis(scenarios.pd, network.gen_bus[balancing], axis=1)
            schedule = schedule._replace(balancing=balancing, slack_pd=slack_pd)
        if len(conditions.q_low):
            schedule = schedule._replace(fixed_qg=self.fixed_qg_at_limits(conditions.side))
        return schedule


def join_chunks(chunks: list[PreparedScenarios]) -> tuple[GeneratorSchedule, Array | None]:
    """Return the schedule of a batch's solved `chunks`, and its branch stamps if they are not the case's."""
    counts = [chunk.count for chunk in chunks]
    schedules = [chunk.final_schedule() for chunk in chunks]
    fields = {
        name: _join_tables([getattr(schedule, name) for schedule in schedules], counts)
        for name in GeneratorSchedule._fields
    }
    stamps = None
    if len(chunks[0].inputs.stamps):
        stamps = _join_tables([chunk.inputs.stamps for chunk in chunks], counts)
    return GeneratorSchedule(**fields), stamps


def _join_tables(tables: list[Array], counts: list[int]) -> Array:
    """Stack the tables of chunks with `counts` scenarios. A single row that all share stays a single row."""
    first = tables[0]
    if len(tables) == 1:
        return first
    if all(len(table) == 1 and np.array_equal(table, first, equal_nan=True) for table in tables):
        return first
    return np.concatenate(
        [np.broadcast_to(table, (count, table.shape[1])) for table, count in zip(tables, counts, strict=True)]
    )
