"""PGLearn's folders, as a stored set.

`case.json` holds the grid, with indices that count from 1. Each split is a folder with `input.h5` and
`ACOPF/{primal,dual,meta}.h5`, whose arrays have a row for each scenario. Any file may be gzipped. Units are
p.u. and radians.
"""

import gzip
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.devices import GridDevices
from gnn_lse.grid.offers import POLYNOMIAL
from gnn_lse.io import size_limits
from gnn_lse.io.datasets.base import SPLITS, StoredBlock, StoredSet, stacked_columns
from gnn_lse.io.datasets.opfdata_example import JsonTables, read_json

_UNSOLVED = "infeasible"  # the folder of the scenarios that have no optimum
_DAMAGE = (OSError, EOFError, zlib.error)  # how gzip and h5py report a damaged file


class PGLearnSet(StoredSet):
    """The set in the folder `root`. If `path` is one of its splits, only that one."""

    def __init__(self, path: Path, root: Path) -> None:
        super().__init__(path, root.resolve().name)
        self._case_file = _required(root / "case.json")
        self._folders = [root / split for split in SPLITS if (root / split).is_dir()]
        if path.is_dir() and path != root:
            self._folders = [path.resolve()]

    def files(self) -> list[Path]:
        return [
            self._case_file,
            *(path for folder in self._folders for path in sorted(folder.rglob("*.h5*"))),
        ]

    def sizes(self) -> Mapping[str | None, int]:
        return self._sizes

    @cached_property
    def _sizes(self) -> dict[str | None, int]:
        sizes: dict[str | None, int] = {}
        for folder in self._folders:
            with _open_hdf5(folder / "input.h5") as inputs:
                sizes[folder.name] = inputs.count("pd")
        if not any(sizes.values()):
            raise InputError(f"{self.path}: it has no scenarios, which belong in the folders train and test.")
        return {name: size for name, size in sizes.items() if size} | {None: sum(sizes.values())}

    @cached_property
    def _document(self) -> JsonTables:
        path = self._case_file
        if path.suffix != ".gz":
            return JsonTables(read_json(path), path)
        try:
            with gzip.open(path) as file:
                text = file.read(size_limits.CASE_BYTES + 1)
        except _DAMAGE as error:
            raise InputError(f"{path}: cut short or damaged: {error}.") from None
        if len(text) > size_limits.CASE_BYTES:
            raise InputError(f"{path}: larger than the limit of {size_limits.CASE_BYTES // 2**20} MB.")
        return JsonTables(read_json(path, text.decode(errors="replace")), path)

    def _count(self, letter: str) -> int:
        """Of the buses N, the branches E, the generators G or the loads L."""
        return int(self._document.numbers(f"data.{letter}", ()).clip(0, size_limits.ARRAY_VALUES))

    def _arrays(self, letter: str, *names: str) -> list[Array]:
        return [self._document.numbers(f"data.{name}", (self._count(letter),)) for name in names]

    def _buses_of(self, key: str, letter: str) -> Array:
        """The bus row of each element. The entry `key` lists the elements at each bus."""
        lists = self._document.entry(f"data.{key}")
        try:
            pairs = sorted((element, bus) for bus, listed in enumerate(lists) for element in listed)
        except TypeError:
            pairs = []
        if [element for element, _ in pairs] != list(range(1, self._count(letter) + 1)):
            raise InputError(f"{self._case_file}: data.{key} must list each element at one bus.")
        if len(lists) != self._count("N"):
            raise InputError(f"{self._case_file}: data.{key} needs a list for each bus.")
        return np.array([bus for _, bus in pairs], np.int64)

    @cached_property
    def _load_buses(self) -> Array:
        return self._buses_of("bus_loads", "L")

    def _by_bus(self, loads: Array) -> Array:
        """Sum (scenarios, loads) values into (scenarios, buses)."""
        totals = np.zeros((len(loads), self._count("N")))
        np.add.at(totals.T, self._load_buses, loads.T)
        return totals

    def case(self) -> Mapping[str, Any]:
        """The set-points are those of the case's own optimum, if the file has it."""
        document = self._document
        n_bus = self._count("N")
        base = float(document.numbers("data.base_mva", ()))
        kv, vmin, vmax, gs, bs = self._arrays("N", "vnom", "vmin", "vmax", "gs", "bs")
        pd, qd = self._by_bus(np.stack(self._arrays("L", "pd", "qd"))) * base
        pmin, pmax, qmin, qmax = np.stack(self._arrays("G", "pgmin", "pgmax", "qgmin", "qgmax")) * base
        c2, c1, c0, gen_status = self._arrays("G", "c2", "c1", "c0", "gen_status")
        at = self._buses_of("bus_gens", "G")

        vm, va = np.ones(n_bus), np.zeros(n_bus)
        pg, qg = (pmin + pmax) / 2, np.zeros(len(at))
        if document.has("ACOPF.primal"):
            vm, va = (document.numbers(f"ACOPF.primal.{name}", (n_bus,)) for name in ("vm", "va"))
            pg, qg = (document.numbers(f"ACOPF.primal.{name}", at.shape) * base for name in ("pg", "qg"))
        ids = np.arange(1, n_bus + 1)
        kind = np.where(np.isin(ids - 1, at), BusType.PV, BusType.PQ)
        kind[ids == document.numbers("data.ref_bus", ())] = BusType.SLACK

        branch, end_shunts = self._branches(base)
        return {
            "baseMVA": base,
            "bus": stacked_columns(
                ids, kind, pd, qd, gs * base, bs * base, 1, vm, np.rad2deg(va), kv, 1, vmax, vmin
            ),
            "gen": stacked_columns(ids[at], pg, qg, qmax, qmin, vm[at], base, gen_status, pmax, pmin),
            "branch": branch,
            "gencost": stacked_columns(POLYNOMIAL, 0, 0, 3, c2 / base**2, c1 / base, c0),
            "devices": GridDevices.none(n_bus, len(at), len(branch))._replace(end_shunts=end_shunts),
        }

    def _branches(self, base: float) -> tuple[Array, Array]:
        """MATPOWER's branch table and the end shunts, from the admittances that `Network` would compute."""
        series, y_ff, y_ft, y_tf, y_tt = (
            g + 1j * b
            for g, b in (self._arrays("E", f"g{ends}", f"b{ends}") for ends in ("", "ff", "ft", "tf", "tt"))
        )
        with np.errstate(all="ignore"):
            impedance = 1 / series
            ratio = (-series / y_tf).round(12)
            fits = np.abs(y_ft + series / ratio.conj()) <= 1e-6 * np.abs(series)
        if not fits.all():
            raise InputError(
                f"{self._case_file}: the admittances of branch {fits.argmin() + 1} are not those of a line "
                "or of a transformer."
            )
        tap = np.abs(ratio)
        shunts = np.column_stack([y_ff * tap**2, y_tt]) - series[:, None]
        rounding = 1e-11 * np.abs(series)[:, None]
        half_charging = shunts.imag.mean(axis=1, keepdims=True)
        half_charging[np.abs(half_charging) < rounding] = 0
        end_shunts = shunts - 1j * half_charging
        end_shunts[np.abs(end_shunts) < rounding] = 0

        count, n_bus = self._count("E"), self._count("N")
        ends = (self._document.indices(f"data.bus_{end}", count, n_bus, first=1) + 1 for end in ("fr", "to"))
        rating, angmin, angmax, status = self._arrays("E", "smax", "dvamin", "dvamax", "branch_status")
        table = stacked_columns(
            *(*ends, impedance.real, impedance.imag, 2 * half_charging[:, 0], rating * base, 0, 0),
            *(np.where(ratio == 1, 0, tap), np.angle(ratio, deg=True), status, *np.rad2deg([angmin, angmax])),
        )
        return table, end_shunts

    def read_blocks(self, split: str | None) -> Iterator[StoredBlock]:
        for folder in self._folders:
            if split in (None, folder.name):
                yield from self._blocks_of(folder)

    def _blocks_of(self, folder: Path) -> Iterator[StoredBlock]:
        base = self.grid.base_mva
        n_bus, n_gen, n_branch, n_load = map(self._count, "NGEL")
        with ExitStack() as stack:
            inputs = stack.enter_context(_open_hdf5(folder / "input.h5"))
            count = inputs.count("pd")
            primal = dual = meta = None
            if folder.name != _UNSOLVED:
                primal, meta = (
                    stack.enter_context(_open_hdf5(folder / "ACOPF" / name))
                    for name in ("primal.h5", "meta.h5")
                )
                if _plain_or_gzipped(folder / "ACOPF" / "dual.h5"):
                    dual = stack.enter_context(_open_hdf5(folder / "ACOPF" / "dual.h5"))

            for first in range(0, count, self.block_rows):
                rows = range(first, min(first + self.block_rows, count))

                def read(file: "_Hdf5 | None", name: str, *width: int, rows: range = rows) -> Array:
                    if file is None:
                        return np.full((len(rows), *width), np.nan)
                    return file.read(name, (count, *width), rows)

                bus = {
                    "Pd": self._by_bus(read(inputs, "pd", n_load)) * base,
                    "Qd": self._by_bus(read(inputs, "qd", n_load)) * base,
                    "Vm": read(primal, "vm", n_bus),
                    "Va": np.rad2deg(read(primal, "va", n_bus)),
                }
                if dual is not None:
                    bus["price"] = read(dual, "kcl_p", n_bus) / base
                    bus["price_q"] = read(dual, "kcl_q", n_bus) / base
                gen = {
                    "p_mw": read(primal, "pg", n_gen) * base,
                    "q_mvar": read(primal, "qg", n_gen) * base,
                    "in_service": read(inputs, "gen_status", n_gen),
                }
                branch = {"br_status": read(inputs, "branch_status", n_branch)}
                labels = np.array([f"{folder.name}/{row}" for row in rows])
                yield StoredBlock(folder, labels, bus, gen, branch, read(meta, "primal_objective_value"))


class _Hdf5:
    """An open HDF5 `file`, whose arrays are checked as they are read."""

    def __init__(self, file: Any, path: Path) -> None:
        self._file = file
        self._path = path

    def count(self, name: str) -> int:
        """Return the number of rows of the array `name`."""
        return int(self._array(name).shape[0])

    def read(self, name: str, shape: tuple[int, ...], rows: range) -> Array:
        """Return some `rows` of the array `name`, which must have this `shape`."""
        array = self._array(name)
        if array.shape != shape:
            raise InputError(
                f"{self._path}: {name} has the shape {array.shape}, but the case and input.h5 call for "
                f"{shape}. Are the files of different grids or splits?"
            )
        try:
            values = array[rows.start : rows.stop].astype(float)
        except _DAMAGE as error:
            raise InputError(f"{self._path}: cut short or damaged: {error}.") from None
        if not np.isfinite(values).all():
            raise InputError(f"{self._path}: {name} has a value that is not finite.")
        return values

    def _array(self, name: str) -> Any:
        array = self._file.get(name, self._file.get(f"data/{name}"))  # some releases have that group
        if not getattr(array, "shape", None) or array.dtype.kind not in "biuf":
            raise InputError(f"{self._path}: it lacks the array {name}.")
        if array.file != self._file or array.external or array.is_virtual:
            raise InputError(f"{self._path}: {name} refers to another file, which is not read.")
        return array


@contextmanager
def _open_hdf5(plain: Path) -> Iterator[_Hdf5]:
    """A gzipped file is unpacked into a temporary one, since HDF5 is not read from start to end."""
    path = _required(plain)
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path}: reading PGLearn needs h5py: pip install 'gnn-lse[pglearn]'") from None
    with ExitStack() as stack:
        try:
            source: Any = path
            if path.suffix == ".gz":
                source = stack.enter_context(TemporaryFile())
                with gzip.open(path) as packed:
                    shutil.copyfileobj(packed, source)
            file = stack.enter_context(h5py.File(source, "r"))
        except _DAMAGE as error:
            raise InputError(f"{path}: cannot be read, so perhaps cut short or damaged: {error}.") from None
        yield _Hdf5(file, path)


def _plain_or_gzipped(path: Path) -> Path | None:
    return next((each for each in (path, path.with_name(f"{path.name}.gz")) if each.is_file()), None)


def _required(path: Path) -> Path:
    found = _plain_or_gzipped(path)
    if found is None:
        raise InputError(f"{path}: no such file, with or without .gz.")
    return found
