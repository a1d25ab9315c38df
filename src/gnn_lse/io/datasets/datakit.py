"""gridfm-datakit's Parquet folders: solved scenarios on one grid, with their own impedances and statuses."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.offers import POLYNOMIAL
from gnn_lse.io.datasets.base import COST_COLUMNS, StoredBlock, StoredSet, Table, stacked_columns

PARTITION = "scenario_partition"  # a table is a file, or a folder of folders named `scenario_partition=N`


class _Layout(NamedTuple):
    key: str  # numbers the elements
    varying: tuple[str, ...]
    fixed: tuple[str, ...]  # the same in every scenario
    optional: dict[str, float]  # with what stands in


_LAYOUTS = {
    "bus": _Layout(
        "bus",
        ("load_scenario_idx", "Pd", "Qd", "Vm", "Va", "PV", "REF"),
        ("GS", "BS"),
        {"vn_kv": 0, "max_vm_pu": 1.1, "min_vm_pu": 0.9},
    ),
    "gen": _Layout(
        "idx",
        ("p_mw", "q_mvar", "in_service"),
        ("bus",),
        {"max_q_mvar": np.inf, "min_q_mvar": -np.inf, "max_p_mw": np.inf, "min_p_mw": -np.inf}
        | dict.fromkeys(COST_COLUMNS, np.nan),
    ),
    "branch": _Layout(
        "idx",
        ("r", "x", "br_status"),
        ("from_bus", "to_bus", "b", "tap", "shift"),
        {"rate_a": 0, "ang_min": -360, "ang_max": 360},
    ),
}
_FLAGS = ("PV", "REF", "in_service", "br_status")
_BASE_DIGITS = 4


class DatakitSet(StoredSet):
    """The tables in the folder `path`, read a partition at a time. They have no splits."""

    def files(self) -> list[Path]:
        return sorted(path for path in self.path.rglob("*.parquet") if path.is_file())

    def sizes(self) -> Mapping[str | None, int]:
        return {None: self._survey[1]}

    def case(self) -> Mapping[str, Any]:
        return self._survey[0]

    def read_blocks(self, split: str | None) -> Iterator[StoredBlock]:
        has_costs = "gencost" in self.case()
        for block in self._partitions():
            for name in () if has_costs else COST_COLUMNS:
                block.gen.pop(name, None)
            for first in range(0, len(block.labels), self.block_rows):
                yield block.take(slice(first, first + self.block_rows))

    def read_whole(self) -> StoredBlock:
        """Return every scenario at once, with stand-ins for the optional columns that the files lack."""
        return _with_stand_ins(_read_tables(self.path, ""))

    @cached_property
    def _survey(self) -> tuple[dict[str, Any], int]:
        """The case, and the number of scenarios. Both take a pass over the whole set."""
        best: StoredBlock | None = None
        most_in_service = -1
        ever = dict.fromkeys(("PV", "in_service", "br_status"), np.zeros(1, bool))
        count = 0
        for block in self._partitions():
            count += len(block.labels)
            flags = block.bus["PV"], block.gen["in_service"], block.branch["br_status"]
            ever = {name: ever[name] | table.any(axis=0) for name, table in zip(ever, flags, strict=True)}
            in_service = flags[1].sum(axis=1) + flags[2].sum(axis=1)
            if in_service.max() > most_in_service:
                most_in_service = in_service.max()
                best = block.take(in_service.argmax(keepdims=True))
        assert best is not None
        return _case(_with_stand_ins(best), ever), count

    def _partitions(self) -> Iterator[StoredBlock]:
        """Tables that are not all divided alike are read whole."""
        names = [
            {path.name for path in (self.path / f"{table}_data.parquet").glob("[!._]*")} for table in _LAYOUTS
        ]
        numbers = [name.removeprefix(f"{PARTITION}=") for name in names[0]]
        if not (numbers and names[0] == names[1] == names[2] and all(map(str.isdecimal, numbers))):
            yield _read_tables(self.path, "")
            return
        first = None
        for name in sorted(names[0], key=lambda name: int(name.rpartition("=")[2])):
            block = _read_tables(self.path, name)
            first = first or block.take(np.arange(1))
            _require_same_grid(first, block)
            yield block


def _read_tables(folder: Path, partition: str) -> StoredBlock:
    """The three tables must hold the same scenarios. A `partition` of "" is all."""
    numbers, tables = zip(
        *(_read(folder / f"{name}_data.parquet" / partition, layout) for name, layout in _LAYOUTS.items()),
        strict=True,
    )
    for name, own in zip(_LAYOUTS, numbers, strict=True):
        for stray in np.setxor1d(own, numbers[0])[:1]:
            raise InputError(f"{folder}: scenario {stray:.0f} is in only one of bus_data and {name}_data.")
    data = StoredBlock(folder, np.char.mod("%.0f", numbers[0]), *tables)
    for table, column in ((data.gen, "bus"), (data.branch, "from_bus"), (data.branch, "to_bus")):
        for stray in np.setdiff1d(table[column][0], np.arange(data.bus["Pd"].shape[1]))[:1]:
            raise InputError(f"{folder}: {column} names bus {stray:g}, which bus_data lacks.")
    return data


def _require_same_grid(first: StoredBlock, block: StoredBlock) -> None:
    for (name, layout), known, table in zip(_LAYOUTS.items(), first.tables, block.tables, strict=True):
        for column in layout.fixed:
            expected, found = known[column][0], table[column][0]
            if expected.shape != found.shape or not np.allclose(found, expected, rtol=1e-9, atol=0):
                path = block.source / f"{name}_data.parquet"
                raise _differs(path, column, first.labels[0], block.labels[0])


def _differs(path: Path, column: str, scenario: str, other: str) -> InputError:
    return InputError(
        f"{path}: {column} differs between scenarios {scenario} and {other}; it must be the same in all."
    )


def _with_stand_ins(block: StoredBlock) -> StoredBlock:
    bus, gen, branch = (
        {name: np.broadcast_to(value, table["scenario"].shape) for name, value in layout.optional.items()}
        | table
        for layout, table in zip(_LAYOUTS.values(), block.tables, strict=True)
    )
    return block._replace(bus=bus, gen=gen, branch=branch)


def _read(path: Path, layout: _Layout) -> tuple[Array, Table]:
    needed = ("scenario", layout.key, *layout.varying, *layout.fixed)
    columns = _columns(path, needed, tuple(layout.optional))
    for name in needed:
        for row in np.flatnonzero(~np.isfinite(columns[name]))[:1]:
            raise InputError(
                f"{path}: {name} is empty or not finite in scenario {columns['scenario'][row]:.0f}."
            )
        if name in _FLAGS and not np.isin(columns[name], (0, 1)).all():
            raise InputError(f"{path}: {name} holds values other than 0 and 1.")
    numbers, counts = np.unique(columns["scenario"], return_counts=True)
    order = np.lexsort((columns[layout.key], columns["scenario"]))
    usual = int(np.median(counts))
    if (counts == usual).all():
        table = {name: values[order].reshape(len(numbers), usual) for name, values in columns.items()}
        counts = (table[layout.key] == np.arange(usual)).sum(axis=1)
    for stray in numbers[counts != usual][:1]:
        raise InputError(
            f"{path}: scenario {stray:.0f} needs one row for each {layout.key} from 0 to {usual - 1}."
        )
    for name in layout.fixed:
        for stray in numbers[~np.isclose(table[name], table[name][0], rtol=1e-9, atol=0).all(axis=1)][:1]:
            raise _differs(path, name, f"{numbers[0]:.0f}", f"{stray:.0f}")
    return numbers, table


def _columns(path: Path, needed: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Array]:
    """Of one file, or of a folder of partitions."""
    if not path.exists():
        raise InputError(f"{path}: no such file.")
    try:
        files = parquet.ParquetDataset(path, partitioning=None)
        if missing := [name for name in needed if name not in files.schema.names]:
            raise InputError(f"{path}: it lacks the column {', '.join(missing)}.")
        table = files.read([*needed, *(name for name in optional if name in files.schema.names)])
        if not table.num_rows:
            raise InputError(f"{path}: it has no rows.")
        return {name: table[name].cast(pa.float64()).to_numpy() for name in table.column_names}
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path}: not a readable Parquet table of numbers ({error}).") from None


def _case(scenario: StoredBlock, ever: Table) -> dict[str, Any]:
    """The grid is the first `scenario` with the fewest outages, with all in service that `ever` is."""
    bus, gen, branch = ({name: values[0] for name, values in table.items()} for table in scenario.tables)
    base = _base_mva(scenario)
    at = gen["bus"].astype(int)
    kind = np.where(bus["REF"], BusType.SLACK, np.where(ever["PV"], BusType.PV, BusType.PQ))
    tables = {
        "bus": [
            *(bus["bus"], kind, bus["Pd"], bus["Qd"], bus["GS"] * base, bus["BS"] * base, 1),
            *(bus["Vm"], bus["Va"], bus["vn_kv"], 1, bus["max_vm_pu"], bus["min_vm_pu"]),
        ],
        "gen": [
            *(at, gen["p_mw"], gen["q_mvar"], gen["max_q_mvar"], gen["min_q_mvar"], bus["Vm"][at], base),
            *(ever["in_service"], gen["max_p_mw"], gen["min_p_mw"]),
        ],
        "branch": [
            *(branch[name] for name in ("from_bus", "to_bus", "r", "x", "b", "rate_a")),
            *(0, 0, branch["tap"], branch["shift"], ever["br_status"]),
            *(branch["ang_min"], branch["ang_max"]),
        ],
    }
    if np.isfinite(costs := [gen[name] for name in COST_COLUMNS]).all():
        tables["gencost"] = [POLYNOMIAL, 0, 0, 3, *costs]
    return {"baseMVA": base} | {name: stacked_columns(*columns) for name, columns in tables.items()}


def _base_mva(scenario: StoredBlock) -> float:
    """The files do not state it. It is the ratio of a scenario's powers to those that its voltages give."""
    bus, gen, branch = ({name: values[0] for name, values in table.items()} for table in scenario.tables)
    voltage = scenario.voltage[0]
    closed = branch["br_status"] > 0
    near, far = (branch[end][closed].astype(int) for end in ("from_bus", "to_bus"))
    ratio = (np.where(branch["tap"], branch["tap"], 1) * np.exp(1j * np.deg2rad(branch["shift"])))[closed]
    stated = -(bus["Pd"] + 1j * bus["Qd"])
    current = (bus["GS"] + 1j * bus["BS"]) * voltage
    np.add.at(stated, gen["bus"].astype(int), (gen["p_mw"] + 1j * gen["q_mvar"]) * gen["in_service"])
    with np.errstate(all="ignore"):
        inner = voltage[near] / ratio
        charging = 0.5j * branch["b"][closed]
        series = (inner - voltage[far]) / (branch["r"] + 1j * branch["x"])[closed]
        np.add.at(current, near, (series + charging * inner) / ratio.conj())
        np.add.at(current, far, charging * voltage[far] - series)
        computed = voltage * current.conj()
        base = np.vdot(computed, stated).real / np.vdot(computed, computed).real
        balanced = base > 0 and np.linalg.norm(stated - base * computed) < 1e-3 * np.linalg.norm(stated)
    if not balanced:
        raise InputError(
            f"{scenario.source}: the voltages of scenario {scenario.labels[0]} do not balance its powers. "
            "Powers must be in MW, angles in degrees, and GS and BS in p.u."
        )
    return float(f"{base:.{_BASE_DIGITS}g}")
