"""A scenario table as a stream of checked chunks."""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from datetime import datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.io.tables.blocks import Block, Chunk, Texts, long_chunks, wide_chunks
from gnn_lse.io.tables.header import Header
from gnn_lse.io.tables.names import header_score
from gnn_lse.io.tables.numbers import CellError, NumberReader
from gnn_lse.io.tables.rows import Row, Sheet, csv_sheet, is_blank
from gnn_lse.io.tables.workbook import Unsaved, workbook_sheet
from gnn_lse.io.text import require_file

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_CAREFUL_ROWS = 1000
_SECOND_HEADER = "this is a second header. Give each table a file of its own, or join them under one header."

_Cells = tuple[list[int], Array, Texts]  # row numbers, numeric columns and text columns


def read_scenarios(
    path: Path, grid: Grid, chunk_rows: int, encoding: str | None = None, outages_only: bool = False
) -> Iterator[Chunk]:
    """The table in order. `encoding` is that of a CSV file."""
    require_file(path)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == _OLD_EXCEL:
        raise InputError(f"{path}: an .xls or password-protected workbook. Save it as plain .xlsx or CSV.")
    if magic == b"PAR1":
        blocks = _parquet_blocks(path, grid, chunk_rows)
    else:
        opened = workbook_sheet(path) if magic == b"PK\x03\x04" else csv_sheet(path, encoding)
        blocks = _sheet_blocks(opened, str(path), grid, chunk_rows)
    with closing(blocks):
        if (first := next(blocks, None)) is None:
            raise InputError(f"{path}: the table has no scenarios.")
        header, every = first.header, chain([first], blocks)
        if outages_only and (header.numeric or not header.lists):
            problem = "a list has the columns scenario, outages and gen_outages; loads go in --scenarios."
            raise header.error(None, [*header.numeric, 0][0], problem)
        yield from long_chunks(header, every, chunk_rows) if header.keys else wide_chunks(every)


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
    reader: NumberReader, cells: list[str], header: Header, rows: Sequence[int], indexes: Sequence[int]
) -> Array:
    """Of the numeric columns at `indexes`, in their stated units. A factor or a voltage may end in %."""
    shape, factors = (len(rows), len(indexes)), header.factors[list(indexes)]
    percent = np.zeros(shape, bool)
    for place in np.flatnonzero(np.isin(header.quantity[list(indexes)], ("load_scale", "vg"))).tolist():
        column = [cell.rstrip() for cell in cells[place :: shape[1]]]
        percent[:, place] = [cell.endswith("%") for cell in column]
        cells[place :: shape[1]] = [cell.removesuffix("%") for cell in column]
    try:
        numbers = reader.read(cells).reshape(shape)
    except CellError as error:
        row, place = divmod(error.index, len(indexes))
        raise header.error(rows[row], header.numeric[indexes[place]], str(error)) from None
    return np.where(percent, numbers / 100, _converted(numbers, factors))


def _converted(numbers: Array, factors: Array) -> Array:
    """Dividing by 1,000 gives the decimal that was meant more often than multiplying by 0.001 does."""
    return (
        numbers if (factors == 1).all() else np.where(factors < 1, numbers / (1 / factors), numbers * factors)
    )


def _sheet_blocks(
    opened: AbstractContextManager[Sheet], source: str, grid: Grid, size: int
) -> Generator[Block, None, None]:
    with opened as sheet:
        if not (first := next(sheet.rows, None)):
            return
        header, rest = _header(sheet, first, source, grid)
        reader = NumberReader(sheet.decimal_mark)
        # The first rows are always read with care, which settles the decimal mark.
        block, settled = list(islice(rest, min(size, _CAREFUL_ROWS))), False
        while block:
            found = _read_quickly(block, sheet, header, reader) if settled else None
            rows, numbers, texts = found or _read_carefully(block, sheet, header, reader)
            if rows:
                yield Block(header, rows, numbers, texts, sheet.share_read(rows[-1]))
            block, settled = list(islice(rest, size)), settled or bool(rows)


def _header(sheet: Sheet, first: Row, source: str, grid: Grid) -> tuple[Header, Iterator[Row]]:
    """With the units around it applied, and the rows that follow."""
    for index, (_, cells) in enumerate(sheet.above):
        below = (cell for _, later in sheet.above[index + 1 :] for cell in later)
        if header_score(cells) >= 1 and any(re.fullmatch(r"[-0-9.,% ]+", _text(cell)) for cell in below):
            raise InputError(f"{source}, row {first[0]}: {_SECOND_HEADER}")
    names, top = sheet.cells(first), list(islice(sheet.rows, 3))
    filled = [(row[0], cells) for row in top if not is_blank(cells := sheet.cells(row))]
    for cell in (cell for cell in names if isinstance(cell, Unsaved)):
        raise InputError(f"{source}, row {first[0]}: {_unsaved(cell)}")
    header = Header(names, grid, source, first[0], _index_columns(names, [cells for _, cells in filled]))
    if filled and header.take_units(*filled[0]):
        top = [row for row in top if row[0] != filled[0][0]]
    for row in [row for row in reversed(sheet.above) if not header.take_units(*row)]:
        header.check_title(*row)
    for column in header.labels if filled else ():
        label = _text(filled[0][1][column]) if column < len(filled[0][1]) else ""
        if not header.names[column] and label.isdigit() and label not in ("0", "1"):
            header.warn(f"column {column + 1} has no name, so its numbers are taken as labels.")
    return header, chain(top, sheet.rows)


def _index_columns(names: Sequence[Any], rows: list[Sequence[Any]]) -> list[int]:
    """The first, with no name, as pandas writes an index; unless they hold nothing, or fractions."""
    leading = next((column for column, name in enumerate(names) if not is_blank([name])), 0)
    cells = [[_text(row[column]) for row in rows if column < len(row)] for column in range(leading)]
    fraction = re.compile(r"[-+]?[0-9]*[.,][0-9]+")
    return [k for k, texts in enumerate(cells) if any(texts) and not any(map(fraction.fullmatch, texts))]


def _unsaved(cell: Unsaved) -> str:
    return f"the formula in {cell.cell} has no saved value. Open the workbook in a spreadsheet and save it."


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
    texts: Texts = {column: list(map(_text, table[column].to_pylist())) for column in header.textual}
    if (
        len(table) != len(block)
        or not np.isfinite(numbers).all()
        or any('"' in cell for cells in texts.values() for cell in cells)
        or not all(is_blank(table[column].to_pylist()) for column in header.unnamed)
    ):
        return None
    return [number for number, _ in block], _converted(numbers, header.factors), texts


def _read_carefully(block: list[Row], sheet: Sheet, header: Header, reader: NumberReader) -> _Cells:
    records = dict(_filled(block, sheet, header))
    cells = [record[column] for record in records.values() for column in header.numeric]
    cells = cells if sheet.delimiter else list(map(_number_text, cells))
    texts: Texts = {
        column: [_text(record[column]) for record in records.values()] for column in header.textual
    }
    return list(records), _numbers(reader, cells, header, list(records), range(len(header.numeric))), texts


def _filled(block: list[Row], sheet: Sheet, header: Header) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that hold a scenario, each at least as wide as the header."""
    width = len(header.names)
    only_outages = width == 1 and bool(header.lists)
    used = [*header.numeric, *header.textual]
    probed = [*header.numeric, *header.lists.values()][:1]
    for row in block:
        number, cells = row[0], sheet.cells(row)
        # A lone "" is how CSV writers tell a row's one empty cell from an empty line.
        if is_blank(cells) and not (only_outages and cells == [""]):
            continue
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        if any(_text(cells[column])[:1].isalpha() for column in probed) and header_score(cells) >= 1:
            raise InputError(f"{header.source}, row {number}: {_SECOND_HEADER}")
        for column in used if not sheet.delimiter else ():
            if isinstance(cells[column], Unsaved):
                raise header.error(number, column, _unsaved(cells[column]))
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


def _parquet_blocks(path: Path, grid: Grid, size: int) -> Generator[Block, None, None]:
    try:
        # Small buffered reads keep memory flat, however large the file's row groups are.
        with pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            names, indexes, counted = _parquet_columns(file)
            header = Header(names, grid, str(path), None, indexes)
            for column in header.unnamed:
                raise header.error(None, column, "the column has no name.")
            reader, done = NumberReader(), 0
            for batch in file.iter_batches(size, use_threads=False):
                rows = range(done + 1, done + len(batch) + 1)
                columns = [*batch.columns, pa.array(counted[done : done + len(batch)])]
                done += len(batch)
                numbers = np.empty((len(rows), len(header.numeric)))
                for index, column in enumerate(header.numeric):
                    numbers[:, index] = _parquet_numbers(reader, columns[column], header, rows, index)
                texts = {column: list(map(_text, columns[column].to_pylist())) for column in header.textual}
                yield Block(header, rows, numbers, texts, done / max(file.metadata.num_rows, done))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not a readable Parquet table: {str(error).strip().rstrip('.')}.") from None


def _parquet_columns(file: pq.ParquetFile) -> tuple[list[str], list[int], range]:
    """The names, which of them are a pandas index, and a last column for an index stored as a range."""
    names, counted, indexes = file.schema_arrow.names, range(0), []
    with suppress(KeyError, TypeError, AttributeError, ValueError):  # the metadata is only a help
        for index in file.schema_arrow.pandas_metadata["index_columns"]:
            if isinstance(index, str):
                indexes.append(names.index(index))
            elif (index["name"], index["start"], index["step"]) != (None, 0, 1) and index[
                "name"
            ] not in names:
                stored = range(index["start"], index["stop"], index["step"])
                if len(stored) == file.metadata.num_rows:
                    names, counted, indexes = [*names, str(index["name"] or "")], stored, [len(names)]
    return names, indexes, counted


def _parquet_numbers(
    reader: NumberReader, values: pa.Array, header: Header, rows: range, index: int
) -> Array:
    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
        numbers: Array = values.to_numpy(zero_copy_only=False)
        if np.isfinite(numbers).all():
            return _converted(numbers.astype(np.float64, copy=False), header.factors[index : index + 1])
    return _numbers(reader, list(map(_number_text, values.to_pylist())), header, rows, [index])[:, 0]
