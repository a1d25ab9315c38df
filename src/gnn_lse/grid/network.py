"""What a case means electrically, in per unit, radians and zero-based indices."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnn_lse.arrays import Array
from gnn_lse.errors import listed
from gnn_lse.grid.columns import Branch, Bus, BusType, Gen
from gnn_lse.grid.devices import Devices
from gnn_lse.grid.remote import remote_control


def _listed(bus_ids: Array) -> str:
    return listed(bus_ids.tolist(), most=8)


def _without(on: Array, outages: Iterable[int]) -> Array:
    on = on.copy()
    on[[row for row in outages if row >= 0]] = False
    return on


class Network:
    """Bus roles and admittances by MATPOWER's rules. Every array keeps file order and length.

    A bus with no path to a slack has the role ISOLATED; its generators and branches are off.
    A plant that holds another bus has the role PQ, and so has that bus.
    """

    def __init__(
        self, name: str, base_mva: float, bus: Array, gen: Array, branch: Array, devices: Devices
    ) -> None:
        self.name = name
        self.devices = devices
        self.base_mva = base_mva
        self.notes: list[str] = []  # where the case was reinterpreted
        self.n_bus = len(bus)
        self.n_gen = len(gen)
        self.n_branch = len(branch)
        self.bus_ids = bus[:, Bus.ID].astype(np.int64)
        self.stored_vm = bus[:, Bus.VM].copy()
        self.stored_va = np.deg2rad(bus[:, Bus.VA])  # at a slack, this is the angle it holds

        by_number = np.argsort(self.bus_ids)
        self.gen_bus, self.from_bus, self.to_bus = (
            by_number[np.searchsorted(self.bus_ids, numbers, sorter=by_number)]
            for numbers in (gen[:, Gen.BUS], branch[:, Branch.FROM], branch[:, Branch.TO])
        )
        present = bus[:, Bus.TYPE] != BusType.ISOLATED
        self.gen_on = (gen[:, Gen.STATUS] > 0) & present[self.gen_bus]
        self.branch_on = (branch[:, Branch.STATUS] != 0) & present[self.from_bus] & present[self.to_bus]

        self.kind = self._bus_roles(bus[:, Bus.TYPE])
        self.supplied = self.kind != BusType.ISOLATED
        self.gen_on &= self.supplied[self.gen_bus]
        self.branch_on &= self.supplied[self.from_bus]
        self.slack = np.flatnonzero(self.kind == BusType.SLACK)

        # Each island with supply, numbered by its first slack; -1 for the rest.
        label = self.islands()
        self.first_slacks = np.sort(self.slack[np.unique(label[self.slack], return_index=True)[1]])
        number = np.full(label.max() + 1, -1)
        number[label[self.first_slacks]] = np.arange(len(self.first_slacks))
        self.island = number[label]

        # (generators, buses): sums generator values per bus.
        self.gen_to_bus = sparse.csr_array(
            (self.gen_on.astype(float), (np.arange(self.n_gen), self.gen_bus)), shape=(self.n_gen, self.n_bus)
        )
        # These take whatever Q holds a voltage: that of their own bus if they regulate, else another.
        self.gen_holds = self.gen_on & ~devices.passive & (self.kind[self.gen_bus] != BusType.PQ)
        self.qg = np.where(self.gen_on & ~self.gen_holds, gen[:, Gen.QG], 0.0) / base_mva
        # At each slack, the generator that takes up the balance of P.
        self.balancing = np.array([np.argmax(self.gen_holds & (self.gen_bus == k)) for k in self.slack], int)
        self.regulator = self.last_units(self.gen_holds[None], self.gen_bus, self.n_bus)[0]
        self.remote = remote_control(devices, self.kind, self.island, self.regulator)
        plant = np.full(self.n_bus, -1)
        plant[self.remote.plant] = np.arange(len(self.remote.plant))
        self.gen_plant = np.where(self.gen_holds, plant[self.gen_bus], -1)
        self.gen_regulates = self.gen_holds & (self.gen_plant < 0)
        self.held_bus = np.where(
            self.gen_plant < 0,
            self.gen_bus,
            np.append(self.remote.target[self.remote.group], 0)[self.gen_plant],
        )
        self.setter = self._setters(gen[:, Gen.VG])
        self.kind[self.remote.plant] = BusType.PQ
        self.regulator[self.remote.plant] = -1
        self.pq, self.pv = (np.flatnonzero(self.kind == role) for role in (BusType.PQ, BusType.PV))

        self.dependent_buses = np.flatnonzero(devices.load_shares.any(axis=(0, 1)) & self.supplied)
        self.voltage_devices = ["voltage-dependent loads"] * bool(len(self.dependent_buses))
        self.voltage_devices += ["remote voltage control"] * bool(len(self.remote.plant))
        live_ends = self.supplied[np.column_stack([self.from_bus, self.to_bus])]
        self.end_shunts = devices.end_shunts * live_ends * (self.branch_on | devices.hanging)[:, None]
        self.hanging = ~self.branch_on & self.end_shunts.any(axis=1)

        self.r, self.x, self.b = (branch[:, column].copy() for column in (Branch.R, Branch.X, Branch.B))
        self.tap = np.where(branch[:, Branch.TAP] == 0, 1.0, branch[:, Branch.TAP])
        self.shift = np.deg2rad(branch[:, Branch.SHIFT])
        self.shunt = np.where(self.supplied, bus[:, Bus.GS] + 1j * bus[:, Bus.BS], 0) / base_mva
        self.stamps = self.branch_stamps(self.r, self.x, self.tap, self.shift)

    def islands(self, outages: Iterable[int] = ()) -> Array:
        """An island label for each bus."""
        on = _without(self.branch_on, outages)
        links = sparse.coo_array(
            (np.ones(on.sum()), (self.from_bus[on], self.to_bus[on])), shape=(self.n_bus, self.n_bus)
        )
        return connected_components(links, directed=False)[1]

    def _bus_roles(self, declared: Array) -> Array:
        has_gen = np.bincount(self.gen_bus[self.gen_on & ~self.devices.passive], minlength=self.n_bus) > 0
        kind = np.where(has_gen, declared, BusType.PQ).astype(np.int8)
        island = self.islands()

        # An island whose slack has no generator takes its first PV bus; so does a case with no slack.
        meant = island[declared == BusType.SLACK]
        if not (kind == BusType.SLACK).any() and not np.isin(island[kind == BusType.PV], meant).any():
            meant = island[kind == BusType.PV][:1]
        for label in np.setdiff1d(meant, island[kind == BusType.SLACK]):
            for stand_in in np.flatnonzero((island == label) & (kind == BusType.PV))[:1]:
                kind[stand_in] = BusType.SLACK
                self.notes.append(
                    f"no slack bus has a generator in service; PV bus {self.bus_ids[stand_in]} is the slack."
                )

        cut_off = ~np.isin(island, island[kind == BusType.SLACK])
        unexpected = cut_off & (declared != BusType.ISOLATED)
        if unexpected.any():
            self.notes.append(
                f"no path to a slack from bus {_listed(self.bus_ids[unexpected])}; left unsupplied."
            )
        kind[cut_off] = BusType.ISOLATED
        return kind

    def last_units(self, units: Array, places: Array, count: int) -> Array:
        """(rows, count): of the (rows, generators) units, the last listed at each place, or -1.

        A machine goes before a converter.
        """
        order = np.argsort(~self.devices.converter, kind="stable")
        rank = np.full((count, len(units)), -1)
        np.maximum.at(rank, places, np.where(units, np.argsort(order), -1).T)
        return np.append(order, -1)[rank.T]

    def _setters(self, vg: Array) -> Array:
        """For each bus the generator whose set-point it has, or -1."""
        setter = self.last_units(self.gen_holds[None], self.held_bus, self.n_bus)[0]
        overruled = self.gen_holds & (np.abs(vg - vg[setter[self.held_bus]]) > 1e-9)
        if overruled.any():
            buses = _listed(np.unique(self.bus_ids[self.held_bus[overruled]]))
            self.notes.append(
                f"conflicting voltage set-points at bus {buses}; the last generator listed holds."
            )
        return setter

    def branch_stamps(self, r: Array, x: Array, tap: Array, shift: Array) -> Array:
        """(..., branches, 4): y_ff, y_ft, y_tf, y_tt of the pi model with its transformer at the from end."""
        series = self.branch_on / np.where(self.branch_on, r + 1j * x, 1)
        own = series + 0.5j * self.b * self.branch_on
        ratio = tap * np.exp(1j * shift)
        at_from, at_to = own + self.end_shunts[:, 0], own + self.end_shunts[:, 1]
        parts = np.broadcast_arrays(at_from / tap**2, -series / ratio.conj(), -series / ratio, at_to)
        return np.stack(parts, axis=-1)

    def closed_ends(self) -> tuple[Array, Array, Array]:
        """Near bus, far bus and branch row of every closed branch: all from ends, then all to ends."""
        closed = np.flatnonzero(self.branch_on)
        near = np.concatenate([self.from_bus[closed], self.to_bus[closed]])
        return near, np.roll(near, len(closed)), np.tile(closed, 2)

    @cached_property
    def links(self) -> tuple[Array, Array, Array]:
        """`closed_ends` by bus: where each bus's begin, their far buses and their branches."""
        near, far, branch = self.closed_ends()
        by_bus = np.argsort(near, kind="stable")
        return np.searchsorted(near[by_bus], np.arange(self.n_bus + 1)), far[by_bus], branch[by_bus]

    def stamp_positions(self) -> tuple[Array, Array]:
        """Row and column in the admittance matrix of each entry of `stamps`."""
        f, t = self.from_bus, self.to_bus
        return np.stack([f, f, t, t], axis=1), np.stack([f, t, f, t], axis=1)

    @cached_property
    def intact_ybus(self) -> sparse.csr_array:
        """Shared, so not to be changed."""
        return self.ybus()

    def ybus(self, outages: Iterable[int] = (), stamps: Array | None = None) -> sparse.csr_array:
        """The bus admittance matrix with the given branch rows open. Negative rows are padding."""
        on = _without(self.branch_on | self.hanging, outages)
        rows, columns = (index[on].ravel() for index in self.stamp_positions())
        branches = sparse.coo_array(
            ((self.stamps if stamps is None else stamps)[on].ravel(), (rows, columns)),
            shape=(self.n_bus, self.n_bus),
        )
        return sparse.csr_array(branches + sparse.diags_array(self.shunt))
