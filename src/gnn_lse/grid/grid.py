"""A grid as its file states it: file order, bus numbers, MW and degrees."""

import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from hashlib import sha256
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning
from gnn_lse.grid.columns import Branch, Bus, Gen
from gnn_lse.grid.network import Network
from gnn_lse.grid.offers import ANGLE_LIMITS, Offers, offers_in
from gnn_lse.grid.validation import checked_tables

_PYPOWER_GEN_COLUMNS = 21
_Made = TypeVar("_Made")
_IMMUTABLE = "A Grid is immutable: edit grid.to_ppc() and pass that to load_case."


def _frozen(values: Array, dtype: type = np.float64) -> Array:
    copy: Array = np.array(values, dtype=dtype)
    copy.flags.writeable = False
    return copy


class Grid:
    """A validated, immutable grid. Get one from `load_case`; arrays are in file order."""

    def __init__(self, ppc: Mapping[str, Any], name: str = "case") -> None:
        base_mva, bus, gen, branch = checked_tables(ppc, name)
        self._assemble(name, base_mva, offers_in(ppc, gen, branch), bus, gen, branch)
        for note in self._network.notes:
            warnings.warn(f"{name}: {note}", GridWarning, stacklevel=2)

    def _assemble(self, name: str, base_mva: float, offers: Offers, *tables: Array) -> None:
        self.name, self.base_mva = name, base_mva
        bus, gen, branch = self._tables = tuple(map(_frozen, tables))
        self._offers = Offers._make([*map(_frozen, offers[:3]), offers.notes])

        self.bus_ids = _frozen(bus[:, Bus.ID], np.int64)
        self.pd = _frozen(bus[:, Bus.PD])  # MW
        self.qd = _frozen(bus[:, Bus.QD])  # MVAr
        self.vmin = _frozen(bus[:, Bus.VMIN])  # p.u.
        self.vmax = _frozen(bus[:, Bus.VMAX])

        self.gen_bus_ids = _frozen(gen[:, Gen.BUS], np.int64)
        self.pg = _frozen(gen[:, Gen.PG])  # MW
        self.vg = _frozen(gen[:, Gen.VG])  # p.u.
        self.pmin, self.pmax = (_frozen(limit) for limit in offers.gen_limits.T[:2])  # MW
        self.qmin = _frozen(gen[:, Gen.QMIN])  # MVAr
        self.qmax = _frozen(gen[:, Gen.QMAX])

        self.from_bus_ids = _frozen(branch[:, Branch.FROM], np.int64)
        self.to_bus_ids = _frozen(branch[:, Branch.TO], np.int64)
        self.rating = _frozen(branch[:, Branch.RATE_A])  # MVA; 0 means unrated

        self._network = Network(name, self.base_mva, bus, gen, branch)
        self._sealed = True

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_sealed"):
            raise AttributeError(_IMMUTABLE)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(_IMMUTABLE)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.name, self.base_mva, self._offers, *self._tables

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Copied arrays come back writable, so a copy is assembled as the original was."""
        self._assemble(*state)

    def __repr__(self) -> str:
        buses, generators, branches = (len(table) for table in self._tables)
        return f"Grid({self.name!r}: {buses} buses, {generators} generators, {branches} branches)"

    def to_ppc(self) -> dict[str, Any]:
        """A PYPOWER case dict, with `gencost` if the case has costs, free to be changed."""
        bus, gen, branch = (table.copy() for table in self._tables)
        gen[:, Gen.PMIN], gen[:, Gen.PMAX] = self.pmin, self.pmax
        branch[:, ANGLE_LIMITS] = self._offers.angle_limits
        # PYPOWER takes a narrower generator table for format version 1.
        gen = np.pad(gen, ((0, 0), (0, _PYPOWER_GEN_COLUMNS - gen.shape[1])))
        ppc = {"version": "2", "baseMVA": self.base_mva, "bus": bus, "gen": gen, "branch": branch}
        return ppc | ({"gencost": self._offers.gencost.copy()} if len(self._offers.gencost) else {})


def per_grid(make: Callable[[Grid], _Made]) -> Callable[[Grid], _Made]:
    """Keep what is made for as long as the grid lives, and outside it, so that no copy or pickle holds it.

    It must not refer to the grid, or both would live for ever.
    """
    made: WeakKeyDictionary[Grid, _Made] = WeakKeyDictionary()
    return wraps(make)(lambda grid: made[grid] if grid in made else made.setdefault(grid, make(grid)))


def network_of(grid: Grid) -> Network:
    """The grid in per unit, radians and zero-based indices."""
    return grid._network


def offers_of(grid: Grid) -> Offers:
    return grid._offers


def fingerprint(grid: Grid) -> str:
    """A digest of the bus, generator and branch tables. Stored runs hold it, so it never covers more."""
    digest = sha256(repr((grid.base_mva, [table.shape for table in grid._tables])).encode())
    for table in grid._tables:
        digest.update(np.ascontiguousarray(table, dtype="<f8").tobytes())
    return digest.hexdigest()


def network_digest(grid: Grid) -> str:
    """Covers bus roles, topology and impedances; a case with other loads is still the same network."""
    n = network_of(grid)
    wiring = (n.kind, n.from_bus, n.to_bus, n.branch_on)
    admittances = (n.r, n.x, n.b, n.tap, n.shift, n.shunt.real, n.shunt.imag)
    # Single precision forgives a file's last printed digit; adding zero merges -0 with 0.
    values = np.concatenate([[n.base_mva], *wiring, *admittances]).astype("<f4") + np.float32(0)
    return sha256(values.tobytes()).hexdigest()
