"""A folder of result files, which replace an earlier result together or not at all."""

import os
import re
import shutil
import tempfile
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from gnn_lse.errors import InputError
from gnn_lse.files import locked
from gnn_lse.grid.grid import Grid
from gnn_lse.io.own_files import PARQUET_FORMAT_KEY
from gnn_lse.io.text import spreadsheet_text

_FORMAT = 1
_ROWS_PER_WRITE = 100_000  # fewer would make many small Parquet row groups
_CELLS_PER_WRITE = 3_000_000  # bounds the memory of a wide table
_WRITES_IN_FLIGHT = 3


def _spreadsheet_column(texts: pa.Array) -> pa.Array:
    if not pc.any(pc.match_substring_regex(texts.unique(), r"^[-+=@\t\r]")).as_py():
        return texts
    return pa.array([text and spreadsheet_text(text) for text in texts.to_pylist()], pa.string())


def gen_name_column(grid: Grid, columns: Mapping[str, Any]) -> dict[str, pa.Array]:
    """To follow the columns of a gen table, if the case has names."""
    if "gen" not in columns or not any(grid.gen_names):
        return {}
    return {"gen_name": pa.array(grid.gen_names.tolist(), pa.string()).take(columns["gen"] - 1)}


class ResultWriter:
    """Appends to tables in a scratch folder. Get one from `result_folder`."""

    def __init__(self, scratch: Path, form: str, open_files: ExitStack) -> None:
        self.scratch = scratch
        self._form = form
        self._open_files = open_files.enter_context(ExitStack())
        # Writing overlaps the next chunk's reading and solving. The thread ends before the files close.
        self._thread = open_files.enter_context(ThreadPoolExecutor(1))
        self._writing: deque[Future[None]] = deque()
        self._writers: dict[str, Any] = {}
        self._waiting: dict[str, list[pa.Table]] = defaultdict(list)
        self._waiting_rows: dict[str, int] = defaultdict(int)

    def labels(self, labels: Iterable[str]) -> pa.Array:
        """Users' text, marked in CSV where a spreadsheet would run it."""
        return self._as_text(pa.array(labels, pa.string()))

    def _as_text(self, texts: pa.Array) -> pa.Array:
        return _spreadsheet_column(texts) if self._form == "csv" else texts

    def append(self, name: str, columns: Mapping[str, Any]) -> None:
        """A column called `name`, or ending so, holds users' text."""
        table = pa.table({k: self._as_text(v) if k.endswith("name") else v for k, v in columns.items()})
        self._waiting[name].append(table)
        self._waiting_rows[name] += len(table)
        enough = min(_ROWS_PER_WRITE, _CELLS_PER_WRITE // table.num_columns)
        if self._waiting_rows[name] >= enough or len(self._waiting[name]) >= 1000:
            self._write(name)

    def flush(self) -> None:
        for name in list(self._waiting):
            self._write(name)
        self._wait()

    def _write(self, name: str) -> None:
        table = pa.concat_tables(self._waiting.pop(name))
        del self._waiting_rows[name]
        self._writing.append(self._thread.submit(self._store, name, table))
        self._wait(leave=_WRITES_IN_FLIGHT)

    def _wait(self, leave: int = 0) -> None:
        while len(self._writing) > leave:
            self._writing.popleft().result()

    def _store(self, name: str, table: pa.Table) -> None:
        if name not in self._writers:
            self._writers[name] = self._open(self.scratch / f"{name}.{self._form}", table.schema)
        # Given an empty batch, pyarrow's CSV writer emits whatever its buffer holds.
        if batches := [batch for batch in table.to_batches() if len(batch)]:
            self._writers[name].write_table(pa.Table.from_batches(batches))

    def _open(self, path: Path, schema: pa.Schema) -> Any:
        file = self._open_files.enter_context(pa.OSFile(str(path), "wb"))
        if self._form == "csv":
            file.write((",".join(schema.names) + "\n").encode())  # pyarrow would quote the names
            options = pa_csv.WriteOptions(include_header=False, batch_size=16384)
            return self._open_files.enter_context(pa_csv.CSVWriter(file, schema, write_options=options))
        # Computed floats neither repeat nor compress; trying costs more than the solve.
        repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
        writer = pq.ParquetWriter(
            file,
            schema,
            use_dictionary=repeating,
            compression="none",
            write_statistics=False,
            store_schema=False,
        )
        writer.add_key_value_metadata({PARQUET_FORMAT_KEY: str(_FORMAT)})
        return self._open_files.enter_context(writer)


@contextmanager
def result_folder(
    folder: Path, form: str, names: list[str], may_remove: Callable[[Path], bool] = os.path.lexists
) -> Iterator[ResultWriter]:
    """Publish what the block writes if it ends without error.

    Args:
        folder: Where the result goes.
        form: The format of its tables, "csv" or "parquet".
        names: All the files that a result may have. The earlier ones go, so two results never mix. The first
            name goes first and arrives last: where it is present, the result is whole.
        may_remove: Tells whether a file is an earlier result's. Any other is neither removed nor replaced.
    """
    created = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name}: a folder is in the way of this result file.")
        with ExitStack() as in_use:
            with locked(folder):
                scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
                in_use.enter_context(locked(scratch))
            with ExitStack() as open_files:
                writer = ResultWriter(scratch, form, open_files)
                yield writer
                writer.flush()
            with locked(folder):  # two runs publish one after the other
                _publish(scratch, folder, names, may_remove)
                _clear_killed_runs(folder, names)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror or error
        raise InputError(f"{folder}: results cannot be written to this folder: {cause}.") from None
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()  # succeeds only if nothing was published


def _publish(scratch: Path, folder: Path, names: list[str], may_remove: Callable[[Path], bool]) -> None:
    stale = [name for name in names if may_remove(folder / name)]
    written = [name for name in reversed(names) if (scratch / name).exists()]
    for name in written:
        if name not in stale and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name}: the results would replace this file, which is no earlier result."
            )
    earlier = Path(tempfile.mkdtemp(prefix=".earlier-", dir=folder))
    moves = [(folder / name, earlier / name) for name in stale]
    moves += [(scratch / name, folder / name) for name in written]
    started = 0
    try:
        for source, target in moves:
            started += 1
            os.replace(source, target)
    except BaseException:  # an interrupt, or a file that a spreadsheet holds open
        for source, target in reversed(moves[:started]):
            if not os.path.lexists(source):
                os.replace(target, source)
        earlier.rmdir()
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _clear_killed_runs(folder: Path, names: list[str]) -> None:
    """Remove the hidden folders of runs that were killed. A run that is alive holds a lock on its own."""
    stems = {Path(name).stem for name in names}
    for hidden in folder.glob(".*-*"):
        if re.fullmatch(r"\.(partial|earlier)-\w{8}", hidden.name) and not hidden.is_symlink():
            with suppress(OSError), locked(hidden, wait=False) as is_abandoned:
                if is_abandoned and all(path.stem in stems and path.is_file() for path in hidden.iterdir()):
                    shutil.rmtree(hidden)
