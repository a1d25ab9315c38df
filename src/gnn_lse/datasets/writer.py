"""Writing a shard's tables as Parquet files, and recognising a shard that is finished."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gnn_lse.arrays import Array
from gnn_lse.datasets.columns import COLUMN_ORDER, ShardColumns
from gnn_lse.files import atomic_path
from gnn_lse.io.datasets.base import Table
from gnn_lse.io.datasets.generated import SHARD_SCENARIOS, TABLES, shard_path

_METADATA_KEY = b"gnn_lse"
_ROWS_AT_ONCE = 2**17  # in a row group; it bounds the memory on a large grid
# Most columns repeat the grid's values in every scenario. LZ4 removes that several times faster than
# dictionaries or Zstandard do, and nothing makes the solved values much smaller.
_PARQUET_OPTIONS: dict[str, Any] = {
    "compression": "lz4",
    "use_dictionary": False,
    "write_statistics": ["scenario"],
    "write_batch_size": _ROWS_AT_ONCE,
    "store_schema": False,
}


class ShardWriter:
    """Writes into the set at `folder`. Its methods may be called from several threads at once.

    Args:
        folder: The set's folder.
        shared: The columns that are the same in every scenario.
        identity: Text that tells this set's shards from any other's.
    """

    def __init__(self, folder: Path, shared: ShardColumns, identity: str) -> None:
        self._folder = folder
        self._shared = shared
        self._identity = identity
        self._repeated: dict[tuple[str, str], pa.Array] = {}

    def write(self, shard: int, numbers: range, columns: ShardColumns, unsolved: int) -> None:
        """Write the scenarios with these `numbers` as `shard`, which took `unsolved` more draws."""
        note = json.dumps({"set": self._identity, "unsolved": unsolved})
        for table in TABLES:
            step = self._scenarios_at_once(table)
            groups = (
                self._row_group(table, numbers[first : first + step], columns[table], first)
                for first in range(0, len(numbers), step)
            )
            group = next(groups)
            with (
                atomic_path(shard_path(self._folder, table, shard)) as scratch,
                parquet.ParquetWriter(scratch, group.schema, **_PARQUET_OPTIONS) as file,
            ):
                file.write_table(group)
                for group in groups:
                    file.write_table(group)
                file.add_key_value_metadata({_METADATA_KEY: note})

    def unsolved_in(self, shard: int) -> int | None:
        """Return the count that `write` was given, or None unless all of the shard's files are whole."""
        try:
            notes = [
                json.loads(
                    parquet.read_metadata(shard_path(self._folder, table, shard)).metadata[_METADATA_KEY]
                )
                for table in TABLES
            ]
            return int(notes[0]["unsolved"]) if all(note["set"] == self._identity for note in notes) else None
        except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
            return None

    def _width(self, table: str) -> int:
        return int(self._shared[table][COLUMN_ORDER[table][0]].shape[1])

    def _scenarios_at_once(self, table: str) -> int:
        return min(max(_ROWS_AT_ONCE // max(self._width(table), 1), 1), SHARD_SCENARIOS)

    def _row_group(self, table: str, numbers: range, own: Table, first: int) -> pa.Table:
        scenario = _as_arrow(np.repeat(np.arange(numbers.start, numbers.stop), self._width(table)))
        arrays = {"scenario": scenario, "load_scenario_idx": scenario}  # each has loads of its own
        for name in dict.fromkeys([*COLUMN_ORDER[table], *own]):
            if name in own:
                arrays[name] = _as_arrow(own[name][first : first + len(numbers)])
            else:
                arrays[name] = self._repeat(table, name)[: len(scenario)]
        # A column that may hold nulls takes twice as long to write.
        schema = pa.schema([pa.field(name, array.type, nullable=False) for name, array in arrays.items()])
        group = pa.Table.from_arrays(list(arrays.values()), schema=schema)
        if table == "y_bus":  # it lists only the entries that are not zero
            g, b = (arrays[name].to_numpy() for name in "GB")
            is_entry = (g != 0) | (b != 0)
            return group if is_entry.all() else group.filter(is_entry)
        return group

    def _repeat(self, table: str, name: str) -> pa.Array:
        if (table, name) not in self._repeated:
            values = np.tile(self._shared[table][name], self._scenarios_at_once(table))
            self._repeated[table, name] = _as_arrow(values)
        return self._repeated[table, name]


def _as_arrow(values: Array) -> pa.Array:
    """Flags are stored as int8, and indices as int64."""
    dtype = {"b": np.int8, "i": np.int64, "f": np.float64}[values.dtype.kind]
    flat = np.ascontiguousarray(values, dtype).ravel()
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])
