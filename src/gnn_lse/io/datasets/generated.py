"""The folders that `gnn-lse generate` writes: gridfm-datakit's tables, with a manifest and the grid.

docs/stored-formats.md gives the layout.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path
from gnn_lse.io.datasets.base import COST_COLUMNS, MANIFEST, SPLITS, StoredBlock, StoredSet, Table
from gnn_lse.io.datasets.datakit import PARTITION
from gnn_lse.io.datasets.opfdata_example import read_json

FORMAT = 1
GRID_FILE = "grid.json"
SHARD_SCENARIOS = 200  # gridfm's tools find a scenario in the partition `scenario // 200`
TABLES = ("bus", "gen", "branch", "y_bus")

# The columns that are read. The second kind is read only where the manifest says that it varies.
_ALWAYS_READ = {
    "bus": ("Pd", "Qd", "Vm", "Va"),
    "gen": ("p_mw", "q_mvar", "in_service"),
    "branch": ("br_status",),
}
_READ_IF_VARYING = {
    "bus": ("price", "price_q"),
    "gen": ("min_p_mw", "max_p_mw", *COST_COLUMNS, "cost"),
    "branch": ("r", "x"),
}
_KEYS = {"bus": "bus", "gen": "idx", "branch": "idx"}


@dataclass
class Manifest:
    """What a generated set is. All but `unsolved` is settled before the first shard is made."""

    task: str  # "power_flow" or "opf"
    grid: dict[str, Any]  # its name, its sizes, and the SHA-256 of `GRID_FILE`
    settings: dict[str, Any]  # the `data.*` keys that decide the scenarios
    scenarios: int
    splits: dict[str, list[int]]  # each one's first scenario, and the one after its last
    varying: list[str]  # of the columns that may be the grid's own in every scenario, those that are not
    unsolved: int | None = None  # draws that had no solution, and were replaced; None while unfinished

    @property
    def shards(self) -> int:
        """The number of shards."""
        return -(-self.scenarios // SHARD_SCENARIOS)

    def scenarios_of(self, shard: int) -> range:
        """Return the numbers of the scenarios in `shard`."""
        return range(shard * SHARD_SCENARIOS, min((shard + 1) * SHARD_SCENARIOS, self.scenarios))

    def write(self, folder: Path) -> None:
        """Write it into `folder`, whole or not at all."""
        with atomic_path(folder / MANIFEST) as scratch:
            scratch.write_text(json.dumps({"gnn_lse": "data set", "format": FORMAT} | asdict(self), indent=1))

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Read the manifest in `folder`, and refuse one that is damaged or of a newer format."""
        path = folder / MANIFEST
        document = read_json(path)
        is_ours = isinstance(document, dict) and "gnn_lse" in document
        check_version(path, document.get("format") if is_ours else None, FORMAT)
        try:
            manifest = cls(**{name: document[name] for name in cls.__dataclass_fields__})
            ends = [end for split in SPLITS for end in manifest.splits[split]]
            is_sound = (
                all(type(end) is int for end in ends)
                and ends == sorted(ends)
                and (len(ends), ends[0], ends[-1]) == (6, 0, manifest.scenarios)
                and isinstance(manifest.grid["name"], str)
                and isinstance(manifest.settings, dict)
                and isinstance(manifest.varying, list)
            )
        except (KeyError, TypeError):
            is_sound = False
        if not is_sound:
            raise InputError(f"{path}: it is damaged; an entry is missing or impossible.")
        return manifest


def shard_path(folder: Path, table: str, shard: int) -> Path:
    """Return the file that holds one `shard` of one `table`, in the set at `folder`."""
    return folder / "raw" / f"{table}_data.parquet" / f"{PARTITION}={shard}" / "part-0.parquet"


class GeneratedSet(StoredSet):
    """The finished set in the folder `path`."""

    def __init__(self, path: Path) -> None:
        self.manifest = Manifest.read(path)
        super().__init__(path, self.manifest.grid["name"])
        self.holds_optima = self.manifest.task == "opf"
        if self.manifest.unsolved is None:
            raise InputError(f"{path}: this set is unfinished. Run its `gnn-lse generate` again to go on.")

    def files(self) -> list[Path]:
        shards = range(self.manifest.shards)
        tables = (shard_path(self.path, table, shard) for table in _KEYS for shard in shards)
        return [self.path / MANIFEST, self.path / GRID_FILE, *tables]

    def sizes(self) -> Mapping[str | None, int]:
        sizes: dict[str | None, int] = {split: len(self._range(split)) for split in (*SPLITS, None)}
        return {split: size for split, size in sizes.items() if size}

    def case(self) -> Mapping[str, Any]:
        case = read_json(self.path / GRID_FILE)
        if not isinstance(case, dict):
            raise InputError(f"{self.path / GRID_FILE}: it is not a PYPOWER dict.")
        return case

    def read_blocks(self, split: str | None) -> Iterator[StoredBlock]:
        wanted = self._range(split)
        for shard in range(wanted[0] // SHARD_SCENARIOS, wanted[-1] // SHARD_SCENARIOS + 1):
            numbers = np.array(self.manifest.scenarios_of(shard))
            bus, gen, branch = (self._read(table, shard) for table in _KEYS)
            cost = gen.pop("cost").sum(axis=1) if "cost" in gen else None
            block = StoredBlock(self.path, numbers.astype(str), bus, gen, branch, cost)
            yield block.take(slice(*np.searchsorted(numbers, [wanted.start, wanted.stop])))

    def _range(self, split: str | None) -> range:
        return range(self.manifest.scenarios) if split is None else range(*self.manifest.splits[split])

    def _read(self, table: str, shard: int) -> Table:
        path = shard_path(self.path, table, shard)
        numbers = np.array(self.manifest.scenarios_of(shard))
        width = len({"bus": self.grid.pd, "gen": self.grid.pg, "branch": self.grid.rating}[table])
        names = [
            *_ALWAYS_READ[table],
            *(name for name in _READ_IF_VARYING[table] if name in self.manifest.varying),
        ]
        advice = "Run the set's `gnn-lse generate` again to make it anew."
        try:
            with parquet.ParquetFile(path) as file:
                stored = file.read(["scenario", _KEYS[table], *names], use_threads=False)
            columns = {
                name: stored[name].to_numpy().reshape(len(numbers), width) for name in stored.column_names
            }
            scenario, element = columns.pop("scenario"), columns.pop(_KEYS[table])
            values = {name: columns[name].astype(float) for name in names}
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. {advice}") from None
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise InputError(f"{path}: cut short, damaged or of another set ({error}). {advice}") from None
        if (scenario != numbers[:, None]).any() or (element != np.arange(width)).any():
            raise InputError(f"{path}: its rows are not scenarios {numbers[0]} to {numbers[-1]}, in order.")
        return values
