"""A grid as its file states it: file order, bus numbers, MW and degrees."""

import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.columns import Branch, Bus, Gen
from gnn_lse.grid.devices import REGIONS, Devices, Names, Switching, names_in, numbered
from gnn_lse.grid.network import Network
from gnn_lse.grid.offers import ANGLE_LIMITS, Offers, Terms, offers_in
from gnn_lse.grid.validation import checked_tables

_PYPOWER_GEN_COLUMNS = 21
_Made = TypeVar("_Made")
_IMMUTABLE = "A Grid is immutable: edit grid.to_ppc() and pass that to load_case."


class Tables(NamedTuple):
    """MATPOWER's three."""

    bus: Array
    gen: Array
    branch: Array


def _frozen(values: Array, dtype: type = np.float64) -> Array:
    copy: Array = np.array(values, dtype=dtype)
    copy.flags.writeable = False
    return copy


class Grid:
    """A validated, immutable grid. Get one from `load_case`; arrays are in file order."""

    def __init__(self, ppc: Mapping[str, Any], name: str = "case") -> None:
        base_mva, bus, gen, branch = checked_tables(ppc, name)
        devices = ppc.get("devices")
        first = ppc.get("first_reading")
        terms = ppc.get("terms")
        switching = ppc.get("switching")
        self._assemble(
            name,
            base_mva,
            offers_in(ppc, gen, branch),
            devices if isinstance(devices, Devices) else Devices.none(len(bus), len(gen), len(branch)),
            first if isinstance(first, Tables) else None,
            names_in(ppc, bus, len(gen)),
            *(bus, gen, branch),
            terms if isinstance(terms, Terms) else None,
            switching if isinstance(switching, Switching) else None,
        )
        for note in self._network.notes:
            warnings.warn(f"{name}: {note}", GridWarning, stacklevel=2)

    def _assemble(
        self,
        name: str,
        base_mva: float,
        offers: Offers,
        devices: Devices,
        first: Tables | None,
        names: Names | Array,
        bus: Array,
        gen: Array,
        branch: Array,
        terms: Terms | None = None,  # release 0.2 pickled neither
        switching: Switching | None = None,
    ) -> None:
        self.name = name
        self.base_mva = base_mva
        bus, gen, branch = self._tables = Tables._make(map(_frozen, (bus, gen, branch)))
        self._terms = terms
        self._switching = switching or Switching()
        self._offers = Offers._make([*map(_frozen, offers[:3]), offers.notes])
        self._first_reading = first and Tables._make(map(_frozen, first))
        if not isinstance(names, Names):  # release 0.2 pickled the buses' alone
            names = names_in({"bus_name": names}, bus, len(gen))
        self._names = Names._make(_frozen(texts, str) for texts in names)

        self.bus_ids = _frozen(bus[:, Bus.ID], np.int64)
        self.bus_names = self._names.bus  # "" where the case has none
        self.pd = _frozen(bus[:, Bus.PD])  # MW
        self.qd = _frozen(bus[:, Bus.QD])  # MVAr
        self.vmin = _frozen(bus[:, Bus.VMIN])  # p.u.
        self.vmax = _frozen(bus[:, Bus.VMAX])

        self.gen_bus_ids = _frozen(gen[:, Gen.BUS], np.int64)
        self.gen_names = self._names.gen
        self.pg = _frozen(gen[:, Gen.PG])  # MW
        self.vg = _frozen(gen[:, Gen.VG])  # p.u.
        limits = terms.gen_limits(offers) if terms else offers.gen_limits
        self.pmin, self.pmax = (_frozen(limit) for limit in limits.T[:2])  # MW
        self.qmin = _frozen(gen[:, Gen.QMIN])  # MVAr
        self.qmax = _frozen(gen[:, Gen.QMAX])

        self.from_bus_ids = _frozen(branch[:, Branch.FROM], np.int64)
        self.to_bus_ids = _frozen(branch[:, Branch.TO], np.int64)
        self.rating = _frozen(branch[:, Branch.RATE_A])  # MVA; 0 means unrated

        devices = Devices._make(_frozen(table, table.dtype.type) for table in devices)
        self._network = Network(name, self.base_mva, bus, gen, branch, devices)
        self._sealed = True

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_sealed"):
            raise AttributeError(_IMMUTABLE)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(_IMMUTABLE)

    def __getstate__(self) -> tuple[Any, ...]:
        extras = self._offers, self._network.devices, self._first_reading, self._names
        return self.name, self.base_mva, *extras, *self._tables, self._terms, self._switching

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Copied arrays come back writable, so a copy is assembled as the original was."""
        self._assemble(*state)

    def __repr__(self) -> str:
        buses, generators, branches = (len(table) for table in self._tables)
        return f"Grid({self.name!r}: {buses} buses, {generators} generators, {branches} branches)"

    def to_ppc(self) -> dict[str, Any]:
        """A PYPOWER case dict, free to be changed, with `gencost` and names if the case has them.

        It warns of what such a dict cannot hold.
        """
        ppc = ppc_of(self)
        network = self._network
        for key in ("devices", "terms", "switching"):
            del ppc[key]
        lost = [f"{what} (left out)" for what in network.voltage_devices]
        if network.end_shunts.any():
            lost.append("branches' end shunts (now bus shunts, which outages, flows and losses miss)")
            shunt = np.zeros(network.n_bus, complex)
            np.add.at(shunt, network.from_bus, network.end_shunts[:, 0] / network.tap**2)
            np.add.at(shunt, network.to_bus, network.end_shunts[:, 1])
            ppc["bus"][:, [Bus.GS, Bus.BS]] += np.column_stack([shunt.real, shunt.imag]) * self.base_mva
        if "gencost" in ppc and (terms := _beyond_the_tables(self)):
            lost.append(f"what dispatch reads of {', '.join(terms)} (left out)")
        if lost:
            message = f"{self.name}: a PYPOWER dict cannot hold {' or '.join(lost)}."
            warnings.warn(message, GridWarning, stacklevel=2)
        return ppc


def _beyond_the_tables(grid: Grid) -> list[str]:
    terms = terms_of(grid)
    found = {
        "branch limits": (terms.rating != grid.rating) | (terms.by_current & (terms.rating > 0)),
        "units' voltages": (terms.setpoint > 0) | (terms.unit_band > 0)[:, 0] | (terms.unit_band < 2)[:, 1],
        "DC lines": len(terms.dc_lines),
        "controllable loads": len(terms.loads),
    }
    return [name for name, given in found.items() if np.any(given)]


def ppc_of(grid: Grid) -> dict[str, Any]:
    """As `to_ppc`, but with what the tables cannot hold, so that it makes the same grid."""
    bus, gen, branch = (table.copy() for table in grid._tables)
    gen[:, [Gen.PMIN, Gen.PMAX]] = grid._offers.gen_limits[:, :2]
    branch[:, ANGLE_LIMITS] = grid._offers.angle_limits
    # PYPOWER takes a narrower generator table for format version 1.
    gen = np.pad(gen, ((0, 0), (0, _PYPOWER_GEN_COLUMNS - gen.shape[1])))
    ppc = {"version": "2", "baseMVA": grid.base_mva, "bus": bus, "gen": gen, "branch": branch}
    ppc |= {"gencost": grid._offers.gencost.copy()} if len(grid._offers.gencost) else {}
    ppc |= {"bus_name": grid.bus_names.tolist()} if any(grid.bus_names) else {}
    ppc |= {"gen_name": grid.gen_names.tolist()} if any(grid.gen_names) else {}
    for (key, column), regions in zip(REGIONS.items(), (grid._names.area, grid._names.zone), strict=True):
        ppc |= {key: regions.tolist()} if (regions != numbered(bus[:, column])).any() else {}
    return ppc | {"devices": grid._network.devices, "terms": grid._terms, "switching": grid._switching}


def per_grid(make: Callable[[Grid], _Made]) -> Callable[[Grid], _Made]:
    """Keep what is made for as long as the grid lives, and outside it, so that no copy or pickle holds it.

    It must not refer to the grid, or both would live for ever.
    """
    made: WeakKeyDictionary[Grid, _Made] = WeakKeyDictionary()
    return wraps(make)(lambda grid: made[grid] if grid in made else made.setdefault(grid, make(grid)))


def network_of(grid: Grid) -> Network:
    """The grid in per unit, radians and zero-based indices."""
    return grid._network


def tables_of(grid: Grid) -> Tables:
    return grid._tables


def first_reading_of(grid: Grid) -> Tables | None:
    """Only carried here; `first_reading.py` says what it is for."""
    return grid._first_reading


def names_of(grid: Grid) -> Names:
    return grid._names


def offers_of(grid: Grid) -> Offers:
    return grid._offers


def terms_of(grid: Grid) -> Terms:
    return grid._terms or Terms.of_matpower(
        np.column_stack([grid.vmin, grid.vmax]), len(grid.pg), grid.rating
    )


def switching_of(grid: Grid) -> Switching:
    return grid._switching


def locally_regulated(grid: Grid) -> Network:
    """The network with every plant holding its own bus."""
    devices = grid._network.devices._replace(regulated_bus=np.full(len(grid.pg), -1))
    bus, gen, branch = grid._tables
    return Network(grid.name, grid.base_mva, bus, gen, branch, devices)


def refuse_voltage_devices(grid: Grid, user: str) -> None:
    if found := grid._network.voltage_devices:
        raise InputError(
            f"{grid.name}: {user} does not model {' or '.join(found)}. grid.to_ppc() gives the case "
            "without; load that, or save it as JSON."
        )


def network_digest(grid: Grid) -> str:
    """Covers bus roles, topology and impedances; a case with other loads is still the same network."""
    n = network_of(grid)
    wiring = (n.kind, n.from_bus, n.to_bus, n.branch_on)
    admittances = (n.r, n.x, n.b, n.tap, n.shift, n.shunt.real, n.shunt.imag)
    ends = (n.end_shunts.real.ravel(), n.end_shunts.imag.ravel()) if n.end_shunts.any() else ()
    # Single precision forgives a file's last printed digit; adding zero merges -0 with 0.
    values = np.concatenate([[n.base_mva], *wiring, *admittances, *ends]).astype("<f4") + np.float32(0)
    return sha256(values.tobytes()).hexdigest()
