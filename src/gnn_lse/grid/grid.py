"""`Grid`: a case as its file states it, in file order, with bus numbers, MW and degrees.

Users see only a grid's public attributes. The rest of the package reads its other parts through the functions
at the end of this file, such as `network_of` and `tables_of`.

A *ppc* is PYPOWER's case dict. The readers of other formats add these keys to it, for what MATPOWER's tables
cannot hold:

- "devices": `GridDevices`, such as branches' end shunts and remote voltage control;
- "switching": `SwitchingData`, the three-winding transformers and bus couplers;
- "offers": `CostsAndLimits`, and "terms": `ExtraOPFData`, both for optimal power flow;
- "file_ids": `FileIds`, by which other files of the same format name elements;
- "first_reading": the `CaseTables` that release 0.1 built from the file (see `first_reading.py`).
"""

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
from gnn_lse.grid.devices import (
    REGION_COLUMNS,
    ElementNames,
    FileIds,
    GridDevices,
    SwitchingData,
    format_region_numbers,
    read_names,
)
from gnn_lse.grid.network import Network
from gnn_lse.grid.offers import ANGLE_LIMIT_COLUMNS, CostsAndLimits, ExtraOPFData, read_costs_and_limits
from gnn_lse.grid.validation import validate_tables

_PYPOWER_GEN_COLUMNS = 21
_IMMUTABLE = "A Grid is immutable: edit grid.to_ppc() and pass that to load_case."
_Value = TypeVar("_Value")


class CaseTables(NamedTuple):
    """MATPOWER's three tables, with the columns that `columns.py` names."""

    bus: Array  # (buses, 13)
    gen: Array  # (generators, 10)
    branch: Array  # (branches, 13)


# Grids pickled by release 0.3 or earlier name the class so.
Tables = CaseTables


def _frozen_copy(values: Array, dtype: type = np.float64) -> Array:
    copy: Array = np.array(values, dtype=dtype)
    copy.flags.writeable = False
    return copy


class Grid:
    """A validated, immutable power grid. Get one from `load_case`.

    Every array is read-only and keeps the order of the case's file, with the elements that are out of
    service. A position in these arrays is the *row* by which outages and results name an element. To change a
    grid, edit the dict that `to_ppc` returns, and load that.

    Args:
        ppc: A PYPOWER case dict, with "baseMVA", "bus", "gen" and "branch", and optionally "gencost",
            "bus_name" and "gen_name". It is copied.
        name: What messages and reports call the grid.

    Attributes:
        name: The grid's name.
        base_mva: The base of per-unit powers, MVA.
        bus_ids: (buses,) The bus numbers.
        bus_names: (buses,) Each bus's name, or "" where the case has none.
        pd: (buses,) Active load, MW.
        qd: (buses,) Reactive load, MVAr.
        vmin: (buses,) Lower voltage limit, p.u.
        vmax: (buses,) Upper voltage limit, p.u.
        gen_bus_ids: (generators,) The number of each generator's bus.
        gen_names: (generators,) Each generator's name, or "" where the case has none.
        pg: (generators,) Scheduled active power, MW.
        vg: (generators,) Voltage set-point, p.u.
        pmin: (generators,) Least active power in an optimal power flow, MW.
        pmax: (generators,) Greatest active power in an optimal power flow, MW.
        qmin: (generators,) Least reactive power, MVAr.
        qmax: (generators,) Greatest reactive power, MVAr.
        from_bus_ids: (branches,) The number of the bus at each branch's from end.
        to_bus_ids: (branches,) The number of the bus at each branch's to end.
        rating: (branches,) MATPOWER's rating A, MVA; 0 means unrated.

    Raises:
        InputError: If the case is not a grid that can be solved. The message lists each fault.

    Warns:
        GridWarning: If part of the case is left out or reinterpreted, such as a bus with no path to a slack.

    Examples:
        >>> import gnn_lse
        >>> grid = gnn_lse.load_case("ieee9")
        >>> grid
        Grid('ieee9': 9 buses, 3 generators, 9 branches)
        >>> grid.bus_ids[grid.pd > 0].tolist()
        [5, 7, 9]
        >>> float(grid.pd.sum())
        315.0
    """

    def __init__(self, ppc: Mapping[str, Any], name: str = "case") -> None:
        base_mva, bus, gen, branch = validate_tables(ppc, name)
        devices = ppc.get("devices")
        if not isinstance(devices, GridDevices):
            devices = GridDevices.none(len(bus), len(gen), len(branch))
        legacy_tables = ppc.get("first_reading")
        extra_opf_data = ppc.get("terms")
        switching = ppc.get("switching")
        file_ids = ppc.get("file_ids")
        self._assemble(
            name=name,
            base_mva=base_mva,
            costs_and_limits=read_costs_and_limits(ppc, gen, branch),
            devices=devices,
            legacy_tables=legacy_tables if isinstance(legacy_tables, CaseTables) else None,
            names=read_names(ppc, bus, len(gen)),
            bus=bus,
            gen=gen,
            branch=branch,
            extra_opf_data=extra_opf_data if isinstance(extra_opf_data, ExtraOPFData) else None,
            switching=switching if isinstance(switching, SwitchingData) else None,
            file_ids=file_ids if isinstance(file_ids, FileIds) else None,
        )
        for note in self._network.notes:
            warnings.warn(f"{name}: {note}", GridWarning, stacklevel=2)

    def _assemble(
        self,
        name: str,
        base_mva: float,
        costs_and_limits: CostsAndLimits,
        devices: GridDevices,
        legacy_tables: CaseTables | None,
        names: ElementNames | Array,
        bus: Array,
        gen: Array,
        branch: Array,
        extra_opf_data: ExtraOPFData | None = None,  # release 0.2 pickled neither this nor the next
        switching: SwitchingData | None = None,
        file_ids: FileIds | None = None,
    ) -> None:
        """Set every attribute. Pickles store these arguments by position, so their order must not change."""
        self.name = name
        self.base_mva = base_mva
        self._tables = CaseTables(_frozen_copy(bus), _frozen_copy(gen), _frozen_copy(branch))
        bus, gen, branch = self._tables
        self._extra_opf_data = extra_opf_data
        self._switching = switching or SwitchingData()
        self._file_ids = file_ids or FileIds()
        self._costs_and_limits = CostsAndLimits(
            gencost=_frozen_copy(costs_and_limits.gencost),
            gen_limits=_frozen_copy(costs_and_limits.gen_limits),
            angle_limits=_frozen_copy(costs_and_limits.angle_limits),
            notes=costs_and_limits.notes,
        )
        if legacy_tables is not None:
            legacy_tables = CaseTables._make(_frozen_copy(table) for table in legacy_tables)
        self._legacy_tables = legacy_tables
        if not isinstance(names, ElementNames):  # release 0.2 pickled the buses' names alone
            names = read_names({"bus_name": names}, bus, len(gen))
        self._names = ElementNames._make(_frozen_copy(texts, str) for texts in names)

        self.bus_ids = _frozen_copy(bus[:, Bus.ID], np.int64)
        self.bus_names = self._names.bus
        self.pd = _frozen_copy(bus[:, Bus.PD])
        self.qd = _frozen_copy(bus[:, Bus.QD])
        self.vmin = _frozen_copy(bus[:, Bus.VMIN])
        self.vmax = _frozen_copy(bus[:, Bus.VMAX])

        self.gen_bus_ids = _frozen_copy(gen[:, Gen.BUS], np.int64)
        self.gen_names = self._names.gen
        self.pg = _frozen_copy(gen[:, Gen.PG])
        self.vg = _frozen_copy(gen[:, Gen.VG])
        limits = (
            extra_opf_data.gen_limits(costs_and_limits) if extra_opf_data else costs_and_limits.gen_limits
        )
        self.pmin = _frozen_copy(limits[:, 0])
        self.pmax = _frozen_copy(limits[:, 1])
        self.qmin = _frozen_copy(gen[:, Gen.QMIN])
        self.qmax = _frozen_copy(gen[:, Gen.QMAX])

        self.from_bus_ids = _frozen_copy(branch[:, Branch.FROM], np.int64)
        self.to_bus_ids = _frozen_copy(branch[:, Branch.TO], np.int64)
        self.rating = _frozen_copy(branch[:, Branch.RATE_A])

        devices = GridDevices._make(_frozen_copy(table, table.dtype.type) for table in devices)
        self._network = Network(name, self.base_mva, bus, gen, branch, devices)
        self._sealed = True

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_sealed"):
            raise AttributeError(_IMMUTABLE)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(_IMMUTABLE)

    def __getstate__(self) -> tuple[Any, ...]:
        """Return the arguments of `_assemble`."""
        return (
            self.name,
            self.base_mva,
            self._costs_and_limits,
            self._network.devices,
            self._legacy_tables,
            self._names,
            *self._tables,
            self._extra_opf_data,
            self._switching,
            self._file_ids,
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Assemble a copy as the original was, since copied arrays come back writable."""
        self._assemble(*state)

    def __repr__(self) -> str:
        buses, generators, branches = (len(table) for table in self._tables)
        return f"Grid({self.name!r}: {buses} buses, {generators} generators, {branches} branches)"

    def to_ppc(self) -> dict[str, Any]:
        """Return the grid as a new PYPOWER case dict, which may be changed and passed to `load_case`.

        Returns:
            A dict with "version", "baseMVA", "bus", "gen" and "branch" in MATPOWER's format, and with
            "gencost" and the elements' names if the case has them.

        Warns:
            GridWarning: If the grid has something that such a dict cannot hold. Branches' end shunts become
                bus shunts. Voltage-dependent loads, remote voltage control and some limits of the optimal
                power flow are left out.

        Examples:
            >>> import gnn_lse
            >>> ppc = gnn_lse.load_case("ieee9").to_ppc()
            >>> bus = ppc["bus"]
            >>> bus[:, 2] *= 2  # the column PD
            >>> float(gnn_lse.load_case(ppc).pd.sum())
            630.0
        """
        ppc = ppc_of(self)
        for key in ("devices", "terms", "switching", "file_ids"):
            del ppc[key]

        network = self._network
        lost = [f"{what} (left out)" for what in network.voltage_devices]
        if network.end_shunts.any():
            lost.append("branches' end shunts (now bus shunts, which outages, flows and losses miss)")
            shunt = np.zeros(network.n_bus, complex)
            np.add.at(shunt, network.from_bus, network.end_shunts[:, 0] / network.tap**2)
            np.add.at(shunt, network.to_bus, network.end_shunts[:, 1])
            ppc["bus"][:, [Bus.GS, Bus.BS]] += np.column_stack([shunt.real, shunt.imag]) * self.base_mva
        if "gencost" in ppc and (opf_features := _opf_features_beyond_tables(self)):
            lost.append(f"what dispatch reads of {', '.join(opf_features)} (left out)")
        if lost:
            message = f"{self.name}: a PYPOWER dict cannot hold {' or '.join(lost)}."
            warnings.warn(message, GridWarning, stacklevel=2)
        return ppc


def _opf_features_beyond_tables(grid: Grid) -> list[str]:
    """Name the parts of the grid's `ExtraOPFData` that say more than MATPOWER's tables."""
    extra = extra_opf_data_of(grid)
    limits_current = extra.by_current & (extra.rating > 0)
    narrows_band = (extra.unit_band[:, 0] > 0) | (extra.unit_band[:, 1] < 2)  # p.u.
    features = {
        "branch limits": (extra.rating != grid.rating) | limits_current,
        "units' voltages": (extra.setpoint > 0) | narrows_band,
        "DC lines": len(extra.dc_lines),
        "controllable loads": len(extra.loads),
    }
    return [name for name, present in features.items() if np.any(present)]


def ppc_of(grid: Grid) -> dict[str, Any]:
    """Return a case dict as `Grid.to_ppc` does, with the keys "devices", "terms", "switching" and "file_ids".

    So it loses no element, and gives no warning.
    """
    bus, gen, branch = (table.copy() for table in grid._tables)
    costs_and_limits = grid._costs_and_limits
    gen[:, [Gen.PMIN, Gen.PMAX]] = costs_and_limits.gen_limits[:, :2]
    branch[:, ANGLE_LIMIT_COLUMNS] = costs_and_limits.angle_limits
    # PYPOWER would take a narrower generator table for format version 1.
    gen = np.pad(gen, ((0, 0), (0, _PYPOWER_GEN_COLUMNS - gen.shape[1])))

    ppc = {"version": "2", "baseMVA": grid.base_mva, "bus": bus, "gen": gen, "branch": branch}
    if len(costs_and_limits.gencost):
        ppc["gencost"] = costs_and_limits.gencost.copy()
    if any(grid.bus_names):
        ppc["bus_name"] = grid.bus_names.tolist()
    if any(grid.gen_names):
        ppc["gen_name"] = grid.gen_names.tolist()
    for key, regions in (("bus_area", grid._names.area), ("bus_zone", grid._names.zone)):
        if (regions != format_region_numbers(bus[:, REGION_COLUMNS[key]])).any():
            ppc[key] = regions.tolist()
    ppc["devices"] = grid._network.devices
    ppc["terms"] = grid._extra_opf_data
    ppc["switching"] = grid._switching
    ppc["file_ids"] = grid._file_ids
    return ppc


def cache_per_grid(compute: Callable[[Grid], _Value]) -> Callable[[Grid], _Value]:
    """Decorate `compute(grid)` so that its result is kept for as long as that grid lives.

    The cache lies outside the grid, so no copy or pickle holds it. The result must not refer to the grid, or
    both would live for ever.
    """
    cache: WeakKeyDictionary[Grid, _Value] = WeakKeyDictionary()

    @wraps(compute)
    def cached(grid: Grid) -> _Value:
        if grid in cache:
            return cache[grid]
        return cache.setdefault(grid, compute(grid))  # of two threads, the first to finish wins

    return cached


def network_of(grid: Grid) -> Network:
    """Return the grid in per unit, radians and zero-based indices."""
    return grid._network


def tables_of(grid: Grid) -> CaseTables:
    """Return the grid's read-only bus, generator and branch tables."""
    return grid._tables


def legacy_tables_of(grid: Grid) -> CaseTables | None:
    """Return the tables that release 0.1 built from the grid's file; `first_reading.py` says why.

    A grid that came as MATPOWER's tables has None, since those are its own.
    """
    return grid._legacy_tables


def names_of(grid: Grid) -> ElementNames:
    """Return the names of the grid's buses, generators, areas and zones."""
    return grid._names


def file_ids_of(grid: Grid) -> FileIds:
    """Return the IDs that the grid's elements have in a PSS/E or pandapower file."""
    return grid._file_ids


def costs_and_limits_of(grid: Grid) -> CostsAndLimits:
    """Return the grid's costs, generator limits and angle limits, which are not yet checked."""
    return grid._costs_and_limits


def extra_opf_data_of(grid: Grid) -> ExtraOPFData:
    """Return the further limits and controls that the grid's reader found, or else MATPOWER's defaults."""
    if grid._extra_opf_data is not None:
        return grid._extra_opf_data
    return ExtraOPFData.of_matpower(np.column_stack([grid.vmin, grid.vmax]), len(grid.pg), grid.rating)


def switching_of(grid: Grid) -> SwitchingData:
    """Return the grid's three-winding transformers and bus couplers."""
    return grid._switching


def network_with_local_control(grid: Grid) -> Network:
    """Build the grid's network without remote voltage control: generators regulate their own buses."""
    devices = grid._network.devices._replace(regulated_bus=np.full(len(grid.pg), -1))
    bus, gen, branch = grid._tables
    return Network(grid.name, grid.base_mva, bus, gen, branch, devices)


def refuse_voltage_devices(grid: Grid, user: str) -> None:
    """Raise `InputError` if the grid has voltage-dependent loads or remote voltage control.

    `user` names the feature that cannot model them, for the message.
    """
    if found := grid._network.voltage_devices:
        raise InputError(
            f"{grid.name}: {user} does not model {' or '.join(found)}. grid.to_ppc() gives the case "
            "without; load that, or save it as JSON."
        )


def network_digest(grid: Grid) -> str:
    """Return a SHA-256 of the bus types, topology and impedances. Other loads leave it the same."""
    net = network_of(grid)
    topology = (net.kind, net.from_bus, net.to_bus, net.branch_on)
    admittances = (net.r, net.x, net.b, net.tap, net.shift, net.shunt.real, net.shunt.imag)
    end_shunts = (net.end_shunts.real.ravel(), net.end_shunts.imag.ravel()) if net.end_shunts.any() else ()
    values = np.concatenate([[net.base_mva], *topology, *admittances, *end_shunts])
    # Single precision forgives a file's last printed digit; adding zero merges -0 with 0.
    rounded = values.astype("<f4") + np.float32(0)
    return sha256(rounded.tobytes()).hexdigest()
