"""A grid as its file states it: file order, bus numbers, MW and degrees."""

import warnings
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning
from gnn_lse.grid.columns import Branch, Bus, Gen
from gnn_lse.grid.network import Network
from gnn_lse.grid.validation import checked_tables

_PYPOWER_GEN_COLUMNS = 21
_IMMUTABLE = "A Grid is immutable: edit grid.to_ppc() and pass that to load_case."


def _frozen(values: Array, dtype: type = np.float64) -> Array:
    copy: Array = np.array(values, dtype=dtype)
    copy.flags.writeable = False
    return copy


class Grid:
    """A validated, immutable grid. Get one from `load_case`; arrays are in file order."""

    def __init__(self, ppc: Mapping[str, Any], name: str = "case") -> None:
        self._assemble(name, *checked_tables(ppc, name))
        for note in self._network.notes:
            warnings.warn(f"{name}: {note}", GridWarning, stacklevel=2)

    def _assemble(self, name: str, base_mva: float, *tables: Array) -> None:
        self.name, self.base_mva = name, base_mva
        bus, gen, branch = self._tables = tuple(map(_frozen, tables))

        self.bus_ids = _frozen(bus[:, Bus.ID], np.int64)
        self.pd = _frozen(bus[:, Bus.PD])  # MW
        self.qd = _frozen(bus[:, Bus.QD])  # MVAr
        self.vmin = _frozen(bus[:, Bus.VMIN])  # p.u.
        self.vmax = _frozen(bus[:, Bus.VMAX])

        self.gen_bus_ids = _frozen(gen[:, Gen.BUS], np.int64)
        self.pg = _frozen(gen[:, Gen.PG])  # MW
        self.vg = _frozen(gen[:, Gen.VG])  # p.u.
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
        return self.name, self.base_mva, *self._tables

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Copied arrays come back writable, so a copy is assembled as the original was."""
        self._assemble(*state)

    def __repr__(self) -> str:
        buses, generators, branches = (len(table) for table in self._tables)
        return f"Grid({self.name!r}: {buses} buses, {generators} generators, {branches} branches)"

    def to_ppc(self) -> dict[str, Any]:
        """A PYPOWER case dict of the power-flow data, free to be changed."""
        bus, gen, branch = self._tables
        # PYPOWER takes a narrower generator table for format version 1.
        gen = np.pad(gen, ((0, 0), (0, _PYPOWER_GEN_COLUMNS - gen.shape[1])))
        return {
            "version": "2",
            "baseMVA": self.base_mva,
            "bus": bus.copy(),
            "gen": gen,
            "branch": branch.copy(),
        }


def network_of(grid: Grid) -> Network:
    """The grid in per unit, radians and zero-based indices."""
    return grid._network


def fingerprint(grid: Grid) -> str:
    """A digest of everything in the grid's tables."""
    digest = sha256(repr((grid.base_mva, [table.shape for table in grid._tables])).encode())
    for table in grid._tables:
        digest.update(np.ascontiguousarray(table, dtype="<f8").tobytes())
    return digest.hexdigest()
