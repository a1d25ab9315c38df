"""gridfm-datakit's Parquet folders: solved scenarios on one grid, with their own impedances and statuses."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.offers import POLYNOMIAL

Table = dict[str, Array]  # column: (scenarios, elements)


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
        | dict.fromkeys(("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"), np.nan),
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


class DatakitTables(NamedTuple):
    """Indices count from 0; powers are in MW, angles in degrees, and GS and BS in p.u."""

    folder: Path
    scenarios: Array  # their numbers, rising
    bus: Table
    gen: Table
    branch: Table

    def tables(self, rows: Array | int) -> list[Table]:
        """Bus, gen and branch, in some scenarios or in one."""
        whole = (self.bus, self.gen, self.branch)
        return [{name: values[rows] for name, values in table.items()} for table in whole]

    def voltage(self, rows: Array | int) -> Array:
        return self.bus["Vm"][rows] * np.exp(1j * np.deg2rad(self.bus["Va"][rows]))


def tables_folder(folder: Path) -> Path:
    """The kit writes them to GRID/raw; either folder may be named."""
    for place in (folder, folder / "raw"):
        if (place / "bus_data.parquet").exists():
            return place
    found = "a folder with no bus_data.parquet in it or in its raw/" if folder.is_dir() else "no such folder"
    raise InputError(f"{folder}: {found}, so neither a case file nor a gridfm-datakit data set.")


def read_datakit(folder: Path) -> DatakitTables:
    """Read the bus, generator and branch tables of `folder`, which must hold the same scenarios."""
    folder = tables_folder(folder)
    numbers, tables = zip(
        *(_read(folder / f"{name}_data.parquet", layout) for name, layout in _LAYOUTS.items()), strict=True
    )
    for name, own in zip(_LAYOUTS, numbers, strict=True):
        for stray in np.setxor1d(own, numbers[0])[:1]:
            raise InputError(f"{folder}: scenario {stray:.0f} is in only one of bus_data and {name}_data.")
    data = DatakitTables(folder, numbers[0], *tables)
    for table, column in ((data.gen, "bus"), (data.branch, "from_bus"), (data.branch, "to_bus")):
        for stray in np.setdiff1d(table[column][0], np.arange(data.bus["Pd"].shape[1]))[:1]:
            raise InputError(f"{folder}: {column} names bus {stray:g}, which bus_data lacks.")
    return data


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
            raise InputError(
                f"{path}: {name} differs between scenarios {numbers[0]:.0f} and {stray:.0f}; "
                "it must be the same in all."
            )
    absent = {
        name: np.broadcast_to(value, table["scenario"].shape) for name, value in layout.optional.items()
    }
    return numbers, absent | table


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


def datakit_case(data: DatakitTables) -> dict[str, Any]:
    """The first of the scenarios with the fewest outages. What is on in any scenario is in service."""
    row = int(np.argmax(data.gen["in_service"].sum(axis=1) + data.branch["br_status"].sum(axis=1)))
    bus, gen, branch = data.tables(row)
    base = _base_mva(data, row)
    at = gen["bus"].astype(int)
    kind = np.where(bus["REF"], BusType.SLACK, np.where(data.bus["PV"].any(axis=0), BusType.PV, BusType.PQ))
    tables = {
        "bus": [
            *(bus["bus"], kind, bus["Pd"], bus["Qd"], bus["GS"] * base, bus["BS"] * base, 1),
            *(bus["Vm"], bus["Va"], bus["vn_kv"], 1, bus["max_vm_pu"], bus["min_vm_pu"]),
        ],
        "gen": [
            *(at, gen["p_mw"], gen["q_mvar"], gen["max_q_mvar"], gen["min_q_mvar"], bus["Vm"][at], base),
            *(data.gen["in_service"].any(axis=0), gen["max_p_mw"], gen["min_p_mw"]),
        ],
        "branch": [
            *(branch[name] for name in ("from_bus", "to_bus", "r", "x", "b", "rate_a")),
            *(0, 0, branch["tap"], branch["shift"], data.branch["br_status"].any(axis=0)),
            *(branch["ang_min"], branch["ang_max"]),
        ],
    }
    if np.isfinite(costs := [gen[name] for name in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")]).all():
        tables["gencost"] = [POLYNOMIAL, 0, 0, 3, *costs]
    return {"baseMVA": base} | {
        name: np.column_stack(np.broadcast_arrays(*columns)) for name, columns in tables.items()
    }


def _base_mva(data: DatakitTables, row: int) -> float:
    """The files do not state it. It is the ratio of a scenario's powers to those that its voltages give."""
    bus, gen, branch = data.tables(row)
    voltage = data.voltage(row)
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
            f"{data.folder}: the voltages of scenario {data.scenarios[row]:.0f} do not balance its powers. "
            "Powers must be in MW, angles in degrees, and GS and BS in p.u."
        )
    return float(f"{base:.{_BASE_DIGITS}g}")
