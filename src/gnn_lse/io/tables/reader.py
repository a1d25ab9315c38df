"""A scenario table as a stream of checked chunks."""

import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.header import Header
from gnn_lse.io.tables.numbers import CellError, NumberReader
from gnn_lse.io.tables.rows import Row, Sheet, csv_sheet, is_blank, workbook_sheet
from gnn_lse.io.text import require_file

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_CAREFUL_ROWS = 1000
_TOTALS = {form for word in ("total", "grand total", "sum") for form in (word, word.title(), word.upper())}

_Texts = dict[int | None, list[str]]  # by column
_Cells = tuple[list[int], Array, _Texts]  # row numbers, numeric columns and text columns


@dataclass(frozen=True)
class Chunk:
    labels: list[str]
    scenarios: Scenarios
    share_read: float  # of the file, for a progress bar


class _Block(NamedTuple):
    header: Header
    rows: Sequence[int]  # row numbers, for messages
    numbers: Array  # (rows, numeric columns)
    texts: _Texts
    share_read: float


def read_scenarios(path: Path, grid: Grid, chunk_rows: int) -> Iterator[Chunk]:
    """The table in order. Scenarios without a label are numbered from 1."""
    require_file(path)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == _OLD_EXCEL:
        raise InputError(f"{path}: an .xls or password-protected workbook. Save it as plain .xlsx or CSV.")
    if magic == b"PAR1":
        blocks = _parquet_blocks(path, grid, chunk_rows)
    else:
        blocks = _sheet_blocks(path, grid, chunk_rows, is_workbook=magic == b"PK\x03\x04")
    count = 0
    with closing(blocks):
        for header, rows, numbers, texts, share_read in blocks:
            labels = texts.get(header.label) or [str(count + offset + 1) for offset in range(len(rows))]
            if "" in labels:
                raise header.error(rows[labels.index("")], header.label or 0, "the cell is empty.")
            for total in _TOTALS.intersection(labels):
                message = f"{path}, row {rows[labels.index(total)]}: {total!r} is solved as a scenario."
                warnings.warn(
                    f"{message} Remove the row if it only sums the others.", GridWarning, stacklevel=2
                )
            count += len(rows)
            yield Chunk(labels, header.scenarios(rows, numbers, texts.get(header.outages)), share_read)
    if not count:
        raise InputError(f"{path}: the table has no scenarios.")


def _text(cell: Any) -> str:
    """A label or a list of outages, as a spreadsheet shows it."""
    if isinstance(cell, list):
        return " ".join(map(_text, cell))
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:.15g}"
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    return "" if cell is None else str(cell).strip()


def _number_text(cell: Any) -> str:
    # With an exponent, a stored number cannot be mistaken for digits grouped in thousands.
    return f"{cell:.17e}" if isinstance(cell, float) else _text(cell)


def _numbers(
    reader: NumberReader, cells: list[str], header: Header, rows: Sequence[int], columns: list[int]
) -> Array:
    try:
        return reader.read(cells).reshape(len(rows), len(columns))
    except CellError as error:
        row, column = divmod(error.index, len(columns))
        raise header.error(rows[row], columns[column], str(error)) from None


def _sheet_blocks(path: Path, grid: Grid, size: int, is_workbook: bool) -> Generator[_Block, None, None]:
    with (workbook_sheet if is_workbook else csv_sheet)(path) as sheet:
        if not (first := next(sheet.rows, None)):
            return
        header = Header(sheet.cells(first), grid, str(path), first[0])
        reader = NumberReader(sheet.decimal_mark)
        # The first rows are always read with care, which settles the decimal mark.
        block, settled = list(islice(sheet.rows, min(size, _CAREFUL_ROWS))), False
        while block:
            found = _read_quickly(block, sheet, header, reader) if settled else None
            rows, numbers, texts = found or _read_carefully(block, sheet, header, reader)
            if rows:
                yield _Block(header, rows, numbers, texts, sheet.share_read(rows[-1]))
            block, settled = list(islice(sheet.rows, size)), settled or bool(rows)


def _read_quickly(block: list[Row], sheet: Sheet, header: Header, reader: NumberReader) -> _Cells | None:
    """Regular CSV rows, by pyarrow. None if anything about them needs care."""
    if not (sheet.delimiter and header.numeric and reader.trusted):
        return None
    names = [str(column) for column in range(len(header.names))]
    types = dict.fromkeys(names, pa.string()) | {names[column]: pa.float64() for column in header.numeric}
    text = "".join(line for _, line in block).encode()
    try:
        table = pa_csv.read_csv(
            pa.BufferReader(text),
            pa_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            pa_csv.ParseOptions(delimiter=sheet.delimiter),
            pa_csv.ConvertOptions(column_types=types, decimal_point=min(reader.trusted)),
        )
    except pa.ArrowInvalid:
        return None
    numbers = np.column_stack([table[column].to_numpy() for column in header.numeric])
    texts: _Texts = {column: list(map(_text, table[column].to_pylist())) for column in header.textual}
    if (
        len(table) != len(block)
        or not np.isfinite(numbers).all()
        or any('"' in cell for cells in texts.values() for cell in cells)
        or not all(is_blank(table[column].to_pylist()) for column in header.unnamed)
    ):
        return None
    return [number for number, _ in block], numbers, texts


def _read_carefully(block: list[Row], sheet: Sheet, header: Header, reader: NumberReader) -> _Cells:
    records = dict(_filled(block, sheet, header))
    cells = [record[column] for record in records.values() for column in header.numeric]
    cells = cells if sheet.delimiter else list(map(_number_text, cells))
    texts: _Texts = {
        column: [_text(record[column]) for record in records.values()] for column in header.textual
    }
    return list(records), _numbers(reader, cells, header, list(records), header.numeric), texts


def _filled(block: list[Row], sheet: Sheet, header: Header) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that hold a scenario, each at least as wide as the header."""
    width = len(header.names)
    only_outages = width == 1 and header.outages == 0
    for row in block:
        number, cells = row[0], sheet.cells(row)
        # A lone "" is how CSV writers tell a row's one empty cell from an empty line.
        if is_blank(cells) and not (only_outages and cells == [""]):
            continue
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        for column in chain(header.unnamed, range(width, len(cells))):
            if not is_blank([cells[column]]):
                hint = (
                    "Call it scenario if it holds labels."
                    if column == 0
                    else "Is a comma in a cell not quoted?"
                )
                raise header.error(
                    number, column, f"{_text(cells[column])[:40]!r} is in a column with no name. {hint}"
                )
        yield number, cells


def _parquet_blocks(path: Path, grid: Grid, size: int) -> Generator[_Block, None, None]:
    try:
        # Small buffered reads keep memory flat, however large the file's row groups are.
        with pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            header = Header(file.schema_arrow.names, grid, str(path), None)
            for column in header.unnamed:
                raise header.error(None, column, "the column has no name.")
            reader, done = NumberReader(), 0
            for batch in file.iter_batches(size, use_threads=False):
                rows = range(done + 1, done + len(batch) + 1)
                done += len(batch)
                numbers = np.empty((len(rows), len(header.numeric)))
                for index, column in enumerate(header.numeric):
                    numbers[:, index] = _parquet_numbers(reader, batch.column(column), header, rows, column)
                texts: _Texts = {
                    column: list(map(_text, batch.column(column).to_pylist())) for column in header.textual
                }
                yield _Block(header, rows, numbers, texts, done / max(file.metadata.num_rows, done))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not a readable Parquet table: {str(error).strip().rstrip('.')}.") from None


def _parquet_numbers(
    reader: NumberReader, values: pa.Array, header: Header, rows: range, column: int
) -> Array:
    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
        numbers: Array = values.to_numpy(zero_copy_only=False)
        if np.isfinite(numbers).all():
            return numbers
    return _numbers(reader, list(map(_number_text, values.to_pylist())), header, rows, [column])[:, 0]
