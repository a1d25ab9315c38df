"""`Network`: what a case means electrically, in per unit, radians and zero-based indices.

A branch is MATPOWER's pi model, with an ideal transformer of ratio N = tap * exp(j shift) at its from end.
With the series admittance y = 1 / (r + jx), its four entries in the bus admittance matrix Y, its *stamp*, are

    y_ff = (y + jb/2 + from-end shunt) / tap^2      y_ft = -y / conj(N)
    y_tf = -y / N                                   y_tt = y + jb/2 + to-end shunt
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnn_lse.arrays import Array
from gnn_lse.errors import format_list
from gnn_lse.grid.columns import Branch, Bus, BusType, Gen
from gnn_lse.grid.devices import GridDevices
from gnn_lse.grid.remote import find_remote_control

_SETPOINT_TOLERANCE = 1e-9  # p.u.; voltage set-points that differ by more are in conflict


def _format_buses(bus_ids: Array) -> str:
    return format_list(bus_ids.tolist(), most=8)


def _apply_outages(in_service: Array, outages: Iterable[int]) -> Array:
    """Return a copy of the mask, False at the rows in `outages`. Negative rows are padding."""
    in_service = in_service.copy()
    in_service[[row for row in outages if row >= 0]] = False
    return in_service


class Network:
    """A grid's bus types and admittances, by MATPOWER's rules. Get a grid's with `network_of`.

    Arrays over buses, generators or branches keep the file's order and length, and refer to elements by row.
    A bus with no path to a slack is ISOLATED, and its generators and branches are off. Under remote voltage
    control (see `remote.py`), both a plant's bus and the bus that it controls are PQ.

    Args:
        name: The grid's name.
        base_mva: The base of per-unit powers, MVA.
        bus: MATPOWER's bus table, validated.
        gen: Its generator table.
        branch: Its branch table.
        devices: What those tables cannot hold.

    Attributes:
        notes: A sentence for each place where the case was reinterpreted.
        bus_ids: (buses,) The bus numbers.
        stored_vm: (buses,) The voltage magnitudes in the file, p.u.
        stored_va: (buses,) The voltage angles in the file, radians. A slack holds its own.
        kind: (buses,) The `BusType` that each bus is solved as.
        supplied: (buses,) Whether it has a path to a slack.
        pq: The rows of the PQ buses.
        pv: The rows of the PV buses.
        slack: The rows of the slack buses.
        first_slacks: (islands,) The row of the first slack in each supplied island, rising.
        island: (buses,) Its island, as an index into `first_slacks`; -1 if it has no supply.
        shunt: (buses,) Complex shunt admittance, p.u.
        regulator: (buses,) The generator whose set-point a PV or slack bus holds; -1 at other buses.
        setter: (buses,) The same, but also at the buses that are controlled remotely.
        dependent_buses: The rows of the supplied buses whose load depends on the voltage.
        gen_bus: (generators,) The row of its bus.
        gen_on: (generators,) Whether it is in service and supplied.
        gen_to_bus: (generators, buses) A sparse matrix that sums the values of those generators by bus.
        gen_holds: (generators,) Whether it controls a voltage, so that its Q is an unknown.
        gen_has_fixed_q: (generators,) Whether it is in service and controls no voltage.
        gen_regulates: (generators,) Whether it does so for its own bus, outside any remote control.
        gen_plant: (generators,) Its plant's index in `remote`, or -1.
        held_bus: (generators,) The row of the bus whose voltage it controls, or else of its own.
        qg: (generators,) Its fixed Q in p.u.; zero if it is off or controls a voltage.
        balancing: (slacks,) The generator that takes up the balance of P at each slack.
        remote: The plants and groups of remote voltage control.
        voltage_devices: Which of "voltage-dependent loads" and "remote voltage control" the grid has.
        from_bus: (branches,) The row of the bus at the from end.
        to_bus: (branches,) The row of the bus at the to end.
        branch_on: (branches,) Whether it is closed and supplied.
        hanging: (branches,) Whether it is not closed, but still draws current through its end shunts.
        r: (branches,) Series resistance, p.u.
        x: (branches,) Series reactance, p.u.
        b: (branches,) Total charging susceptance, p.u.
        tap: (branches,) Turns ratio; 1 for a line.
        shift: (branches,) Phase shift, radians.
        end_shunts: (branches, 2) Further complex admittance at the from and to ends, p.u., where energised.
        stamps: (branches, 4) The complex y_ff, y_ft, y_tf and y_tt, p.u.
    """

    def __init__(
        self, name: str, base_mva: float, bus: Array, gen: Array, branch: Array, devices: GridDevices
    ) -> None:
        self.name = name
        self.devices = devices
        self.base_mva = base_mva
        self.notes: list[str] = []
        self.n_bus = len(bus)
        self.n_gen = len(gen)
        self.n_branch = len(branch)
        self.bus_ids = bus[:, Bus.ID].astype(np.int64)
        self.stored_vm = bus[:, Bus.VM].copy()
        self.stored_va = np.deg2rad(bus[:, Bus.VA])

        # What is connected, and in service.
        by_number = np.argsort(self.bus_ids)

        def bus_rows(numbers: Array) -> Array:
            return by_number[np.searchsorted(self.bus_ids, numbers, sorter=by_number)]

        self.gen_bus = bus_rows(gen[:, Gen.BUS])
        self.from_bus = bus_rows(branch[:, Branch.FROM])
        self.to_bus = bus_rows(branch[:, Branch.TO])
        bus_on = bus[:, Bus.TYPE] != BusType.ISOLATED
        self.gen_on = (gen[:, Gen.STATUS] > 0) & bus_on[self.gen_bus]
        self.branch_on = (branch[:, Branch.STATUS] != 0) & bus_on[self.from_bus] & bus_on[self.to_bus]

        # Bus types and islands.
        self.kind = self._resolve_bus_types(bus[:, Bus.TYPE])
        self.supplied = self.kind != BusType.ISOLATED
        self.gen_on &= self.supplied[self.gen_bus]
        self.branch_on &= self.supplied[self.from_bus]
        self.slack = np.flatnonzero(self.kind == BusType.SLACK)
        self.first_slacks, self.island = self._number_islands()

        # Generators.
        self.gen_to_bus = sparse.csr_array(
            (self.gen_on.astype(float), (np.arange(self.n_gen), self.gen_bus)), shape=(self.n_gen, self.n_bus)
        )
        self.gen_holds = self.gen_on & ~devices.passive & (self.kind[self.gen_bus] != BusType.PQ)
        self.gen_has_fixed_q = self.gen_on & ~self.gen_holds
        self.qg = np.where(self.gen_has_fixed_q, gen[:, Gen.QG], 0.0) / base_mva
        self.balancing = np.array([np.argmax(self.gen_holds & (self.gen_bus == k)) for k in self.slack], int)
        self.regulator = self.last_units(self.gen_holds[None], self.gen_bus, self.n_bus)[0]

        # Remote voltage control, whose plants stop being PV buses.
        self.remote = find_remote_control(devices, self.kind, self.island, self.regulator)
        plant_at_bus = np.full(self.n_bus, -1)
        plant_at_bus[self.remote.plant] = np.arange(len(self.remote.plant))
        self.gen_plant = np.where(self.gen_holds, plant_at_bus[self.gen_bus], -1)
        self.gen_regulates = self.gen_holds & (self.gen_plant < 0)
        target_of_plant = np.append(self.remote.target[self.remote.group], 0)  # index -1 finds the spare 0
        self.held_bus = np.where(self.gen_plant < 0, self.gen_bus, target_of_plant[self.gen_plant])
        self.setter = self._choose_setpoint_generators(gen[:, Gen.VG])
        self.kind[self.remote.plant] = BusType.PQ
        self.regulator[self.remote.plant] = -1
        self.pq = np.flatnonzero(self.kind == BusType.PQ)
        self.pv = np.flatnonzero(self.kind == BusType.PV)

        self.dependent_buses = np.flatnonzero(devices.load_shares.any(axis=(0, 1)) & self.supplied)
        self.voltage_devices: list[str] = []
        if len(self.dependent_buses):
            self.voltage_devices.append("voltage-dependent loads")
        if len(self.remote.plant):
            self.voltage_devices.append("remote voltage control")

        # Admittances.
        supplied_ends = self.supplied[np.column_stack([self.from_bus, self.to_bus])]
        energised = self.branch_on | devices.hanging
        self.end_shunts = devices.end_shunts * supplied_ends * energised[:, None]
        self.hanging = ~self.branch_on & self.end_shunts.any(axis=1)
        self.r = branch[:, Branch.R].copy()
        self.x = branch[:, Branch.X].copy()
        self.b = branch[:, Branch.B].copy()
        self.tap = np.where(branch[:, Branch.TAP] == 0, 1.0, branch[:, Branch.TAP])
        self.shift = np.deg2rad(branch[:, Branch.SHIFT])
        self.shunt = np.where(self.supplied, bus[:, Bus.GS] + 1j * bus[:, Bus.BS], 0) / base_mva
        self.stamps = self.branch_stamps(self.r, self.x, self.tap, self.shift)

    def islands(self, outages: Iterable[int] = ()) -> Array:
        """Return (buses,) labels that are equal for connected buses, with the branch rows `outages` open."""
        closed = _apply_outages(self.branch_on, outages)
        adjacency = sparse.coo_array(
            (np.ones(closed.sum()), (self.from_bus[closed], self.to_bus[closed])),
            shape=(self.n_bus, self.n_bus),
        )
        _, labels = connected_components(adjacency, directed=False)
        return labels

    def _resolve_bus_types(self, declared: Array) -> Array:
        """Return the type that each bus is solved as, from the type that the file declares."""
        has_gen = np.bincount(self.gen_bus[self.gen_on & ~self.devices.passive], minlength=self.n_bus) > 0
        bus_type = np.where(has_gen, declared, BusType.PQ).astype(np.int8)
        island = self.islands()

        # An island whose slack has no generator takes its first PV bus; so does a case with no slack.
        to_supply = island[declared == BusType.SLACK]
        islands_with_pv = island[bus_type == BusType.PV]
        if not (bus_type == BusType.SLACK).any() and not np.isin(islands_with_pv, to_supply).any():
            to_supply = islands_with_pv[:1]
        for label in np.setdiff1d(to_supply, island[bus_type == BusType.SLACK]):
            candidates = np.flatnonzero((island == label) & (bus_type == BusType.PV))
            if len(candidates):
                bus_type[candidates[0]] = BusType.SLACK
                number = self.bus_ids[candidates[0]]
                self.notes.append(f"no slack bus has a generator in service; PV bus {number} is the slack.")

        cut_off = ~np.isin(island, island[bus_type == BusType.SLACK])
        unexpected = cut_off & (declared != BusType.ISOLATED)
        if unexpected.any():
            self.notes.append(
                f"no path to a slack from bus {_format_buses(self.bus_ids[unexpected])}; left unsupplied."
            )
        bus_type[cut_off] = BusType.ISOLATED
        return bus_type

    def _number_islands(self) -> tuple[Array, Array]:
        """Return `first_slacks` and `island`."""
        label = self.islands()
        _, first_in_island = np.unique(label[self.slack], return_index=True)
        first_slacks = np.sort(self.slack[first_in_island])
        number_of_label = np.full(label.max() + 1, -1)
        number_of_label[label[first_slacks]] = np.arange(len(first_slacks))
        return first_slacks, number_of_label[label]

    def last_units(self, units: Array, places: Array, count: int) -> Array:
        """Pick the last generator listed at each place, preferring any machine to a converter.

        Args:
            units: (rows, generators) A mask of the generators that may be picked.
            places: (generators,) The index of each one's place, such as its bus row.
            count: The number of places.

        Returns:
            (rows, count) Generator rows, and -1 at a place with none.
        """
        by_priority = np.argsort(~self.devices.converter, kind="stable")  # converters, then machines
        priority = np.argsort(by_priority)
        highest = np.full((count, len(units)), -1)
        np.maximum.at(highest, places, np.where(units, priority, -1).T)
        return np.append(by_priority, -1)[highest.T]  # index -1 finds the appended -1

    def _choose_setpoint_generators(self, vg: Array) -> Array:
        """Return for each bus the generator whose set-point it has, or -1, and note any conflict."""
        chosen = self.last_units(self.gen_holds[None], self.held_bus, self.n_bus)[0]
        overruled = self.gen_holds & (np.abs(vg - vg[chosen[self.held_bus]]) > _SETPOINT_TOLERANCE)
        if overruled.any():
            buses = _format_buses(np.unique(self.bus_ids[self.held_bus[overruled]]))
            self.notes.append(
                f"conflicting voltage set-points at bus {buses}; the last generator listed holds."
            )
        return chosen

    def branch_stamps(self, r: Array, x: Array, tap: Array, shift: Array) -> Array:
        """Compute the (..., branches, 4) y_ff, y_ft, y_tf and y_tt in p.u., for other branch parameters.

        `r` and `x` in p.u., the ratio `tap` and `shift` in radians are each (..., branches).
        """
        series = self.branch_on / np.where(self.branch_on, r + 1j * x, 1)
        with_charging = series + 0.5j * self.b * self.branch_on
        ratio = tap * np.exp(1j * shift)
        y_ff = (with_charging + self.end_shunts[:, 0]) / tap**2
        y_ft = -series / ratio.conj()
        y_tf = -series / ratio
        y_tt = with_charging + self.end_shunts[:, 1]
        return np.stack(np.broadcast_arrays(y_ff, y_ft, y_tf, y_tt), axis=-1)

    def closed_ends(self) -> tuple[Array, Array, Array]:
        """List each closed branch once from either end: first all from ends, then all to ends.

        Returns:
            The rows of the near bus, of the far bus and of the branch, each (2 * closed branches,).
        """
        closed = np.flatnonzero(self.branch_on)
        near = np.concatenate([self.from_bus[closed], self.to_bus[closed]])
        far = np.roll(near, len(closed))
        return near, far, np.tile(closed, 2)

    @cached_property
    def gen_shares_bus(self) -> Array:
        """(generators,) Whether it controls a voltage together with another generator at its bus."""
        holders = np.bincount(self.gen_bus[self.gen_holds], minlength=self.n_bus)
        return self.gen_holds & (holders[self.gen_bus] > 1)

    @cached_property
    def links(self) -> tuple[Array, Array, Array]:
        """The adjacency lists in CSR form: (starts, far buses, branch rows).

        The closed branches at bus i are entries `starts[i]` up to `starts[i + 1]` of the other two arrays.
        """
        near, far, branch = self.closed_ends()
        by_bus = np.argsort(near, kind="stable")
        starts = np.searchsorted(near[by_bus], np.arange(self.n_bus + 1))
        return starts, far[by_bus], branch[by_bus]

    def stamp_positions(self) -> tuple[Array, Array]:
        """Return the (branches, 4) rows and columns in the admittance matrix of the entries of `stamps`."""
        f, t = self.from_bus, self.to_bus
        return np.stack([f, f, t, t], axis=1), np.stack([f, t, f, t], axis=1)

    @cached_property
    def intact_ybus(self) -> sparse.csr_array:
        """The bus admittance matrix with no outage. It is shared, so it must not be changed."""
        return self.ybus()

    def ybus(self, outages: Iterable[int] = (), stamps: Array | None = None) -> sparse.csr_array:
        """Build the (buses, buses) admittance matrix in p.u.

        Args:
            outages: The rows of the branches to leave out. Negative rows are padding.
            stamps: (branches, 4) Admittances to use in place of the case's.
        """
        if stamps is None:
            stamps = self.stamps
        energised = _apply_outages(self.branch_on | self.hanging, outages)
        rows, columns = (index[energised].ravel() for index in self.stamp_positions())
        branches = sparse.coo_array(
            (stamps[energised].ravel(), (rows, columns)), shape=(self.n_bus, self.n_bus)
        )
        return sparse.csr_array(branches + sparse.diags_array(self.shunt))
