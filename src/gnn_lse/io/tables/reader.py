"""A CSV, xlsx or Parquet file as a stream of checked blocks."""

import re
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.io.tables.blocks import TableBlock, Texts
from gnn_lse.io.tables.cells import CellValues, cell_text, converted
from gnn_lse.io.tables.header import TableHeader
from gnn_lse.io.tables.layout import header_among, is_blank, profile_finder, stacked
from gnn_lse.io.tables.names import ElementLookup, header_score, is_label, key_of
from gnn_lse.io.tables.rows import Row, SheetRows, csv_sheet
from gnn_lse.io.tables.times.reading import is_skipped_hour
from gnn_lse.io.tables.workbook import Unsaved, workbook_sheet
from gnn_lse.io.text import require_file

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_WORKBOOK = b"PK\x03\x04"
_CAREFUL_ROWS = 1000
_CELLS_AT_ONCE = 200_000
_NO_VALUE = "|-|n/a|n/e"  # the ways in which a download leaves a value out
_SECOND_HEADER = "this is a second header. Give each table a file of its own, or join them under one header."

_Cells = tuple[list[int], Array, Texts]  # row numbers, numeric columns and text columns


def _magic(path: Path) -> bytes:
    require_file(path)
    with path.open("rb") as file:
        return file.read(4)


def is_workbook(path: Path) -> bool:
    """Tell by its first bytes whether the file at `path` is an xlsx workbook."""
    return _magic(path) == _WORKBOOK


def read_blocks(
    path: Path,
    elements: ElementLookup,
    size: int,
    encoding: str | None,
    sheet: str | None,
    profile: str | None,
) -> Generator[TableBlock, None, None]:
    """Of at most `size` rows. `encoding` is that of a CSV file, and `profile` the quantity of a profile."""
    if (magic := _magic(path)) == _OLD_EXCEL:
        raise InputError(f"{path}: an .xls or password-protected workbook. Save it as plain .xlsx or CSV.")
    if magic == b"PAR1":
        return _parquet_blocks(path, elements, size, profile)
    return _sheet_blocks(
        _opened(path, elements, encoding, sheet, profile), str(path), elements, size, profile
    )


def read_labels(path: Path, header: TableHeader, encoding: str | None, sheet: str | None) -> list[pa.Array]:
    """Go through the file once more, for the whole of each label column of its `header`."""
    elements = header.elements
    size = max(_CELLS_AT_ONCE // len(header.names), 1)
    with warnings.catch_warnings(action="ignore"):  # they are given when the values are read
        if _magic(path) == b"PAR1":
            blocks = _parquet_blocks(path, elements, size, header.profile)
            parts = [_label_arrays(block.texts, header) for block in blocks]
        else:
            with _opened(path, elements, encoding, sheet, header.profile) as rows:
                _, rest = _header(rows, next(rows.rows), header.source, elements, header.profile)
                parts = [
                    _labels_in(block, rows, header) for block in iter(lambda: list(islice(rest, size)), [])
                ]
    return [pa.concat_arrays(column) for column in zip(*parts, strict=True)]


def _opened(
    path: Path, elements: ElementLookup, encoding: str | None, sheet: str | None, profile: str | None
) -> AbstractContextManager[SheetRows]:
    find = profile_finder(elements, profile) if profile else header_among
    return workbook_sheet(path, sheet, find) if is_workbook(path) else csv_sheet(path, encoding, find)


def _label_arrays(texts: Texts, header: TableHeader) -> list[pa.Array]:
    return [pa.array(texts[column], pa.large_string()) for column in header.labels]


def _labels_in(block: list[Row], sheet: SheetRows, header: TableHeader) -> list[pa.Array]:
    """A number is looked at too, since a row with none may be left out."""
    wanted = [*header.labels, *header.numeric[:1]]
    if sheet.delimiter:
        names = list(map(str, wanted))
        options = pa_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), include_columns=names
        )
        table = _arrow_table("".join(line for _, line in block).encode(), sheet.delimiter, header, options)
        if table is not None and len(table) == len(block):
            cells = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
            if not any(
                pc.any(pc.match_substring_regex(each, f'(?i)"|^({_NO_VALUE})$')).as_py() for each in cells
            ):
                return cells[: len(header.labels)]
    records = [record for _, record in _filled(block, sheet, header)]
    return _label_arrays({k: [cell_text(record[k]) for record in records] for k in header.labels}, header)


def _sheet_blocks(
    opened: AbstractContextManager[SheetRows],
    source: str,
    elements: ElementLookup,
    size: int,
    profile: str | None,
) -> Generator[TableBlock, None, None]:
    with opened as sheet:
        if not (first := next(sheet.rows, None)):
            return
        header, rest = _header(sheet, first, source, elements, profile)
        values = CellValues(header, sheet.decimal_mark)
        # The first rows are always read with care, which mostly settles the decimal mark.
        block = list(islice(rest, min(size, _CAREFUL_ROWS)))
        begun = False
        while block:
            found = _read_quickly(block, sheet, header, values) if begun else None
            rows, numbers, texts = found or _read_carefully(block, sheet, header, values)
            if rows:
                yield TableBlock(header, rows, numbers, texts, sheet.share_read(rows[-1]))
            block = list(islice(rest, size))
            begun = begun or bool(rows)
        values.finish()


def _header(
    sheet: SheetRows, first: Row, source: str, elements: ElementLookup, profile: str | None
) -> tuple[TableHeader, Iterator[Row]]:
    """With the units around it applied, and the rows that follow."""
    for index, (_, cells) in enumerate(sheet.above):
        below = (cell for _, later in sheet.above[index + 1 :] for cell in later)
        if header_score(cells) >= 1 and any(re.fullmatch(r"[-0-9.,% ]+", cell_text(cell)) for cell in below):
            raise InputError(f"{source}, row {first[0]}: {_SECOND_HEADER}")
    names = sheet.cells(first)
    top = list(islice(sheet.rows, 5))
    above = list(sheet.above)
    for cell in (cell for cell in names if isinstance(cell, Unsaved)):
        raise InputError(f"{source}, row {first[0]}: {_unsaved(cell)}")
    if not profile and (
        both := stacked(names, above[-1][1] if above else (), sheet.cells(top[0]) if top else ())
    ):
        names, is_below = both
        top, above = (top[1:], above) if is_below else (top, above[:-1])
        # pandas gives the index's name a row of its own.
        if top and (cells := sheet.cells(top[0])) and is_label(key_of(cells[0])) and is_blank(cells[1:]):
            names = [cells[0], *names[1:]]
            top = top[1:]
    filled = [(row[0], cells) for row in top[:3] if not is_blank(cells := sheet.cells(row))]
    indexes = _index_columns(names, [cells for _, cells in filled])
    header = TableHeader(names, elements, source, first[0], indexes, profile)
    if filled and header.take_units(*filled[0]):
        top = [row for row in top if row[0] != filled[0][0]]
    for row in [row for row in reversed(above) if not header.take_units(*row)]:
        header.check_title(*row)
    for column in header.labels if filled else ():
        label = cell_text(filled[0][1][column]) if column < len(filled[0][1]) else ""
        if not header.names[column] and label.isdigit() and label not in ("0", "1"):
            header.warn(f"column {column + 1} has no name, so its numbers are taken as labels.")
    return header, chain(top, sheet.rows)


def _index_columns(names: Sequence[Any], rows: list[Sequence[Any]]) -> list[int]:
    """The first, with no name, as pandas writes an index; unless they hold nothing, or fractions."""
    leading = next((column for column, name in enumerate(names) if not is_blank([name])), 0)
    cells = [[cell_text(row[column]) for row in rows if column < len(row)] for column in range(leading)]
    fraction = re.compile(r"[-+]?[0-9]*[.,][0-9]+")
    return [k for k, texts in enumerate(cells) if any(texts) and not any(map(fraction.fullmatch, texts))]


def _unsaved(cell: Unsaved) -> str:
    return f"the formula in {cell.cell} has no saved value. Open the workbook in a spreadsheet and save it."


def _read_quickly(
    block: list[Row], sheet: SheetRows, header: TableHeader, values: CellValues
) -> _Cells | None:
    """Regular CSV rows, by pyarrow. None if anything about them needs care."""
    reader = values.reader
    if not (sheet.delimiter and header.numeric and reader.trusted):
        return None
    names = [str(column) for column in range(len(header.names))]
    types = dict.fromkeys(names, pa.string()) | {names[column]: pa.float64() for column in header.numeric}
    text = "".join(line for _, line in block).encode()
    options = pa_csv.ConvertOptions(column_types=types, decimal_point=min(reader.trusted))
    if (table := _arrow_table(text, sheet.delimiter, header, options)) is None:
        return None
    numbers = np.column_stack([table[column].to_numpy() for column in header.numeric])
    texts: Texts = {column: list(map(cell_text, table[column].to_pylist())) for column in header.textual}
    if (
        len(table) != len(block)
        or not np.isfinite(numbers).all()
        or (not reader.settled and _has_mark(text, texts, min(reader.trusted)))
        or any('"' in cell for cells in texts.values() for cell in cells)
        or not all(is_blank(table[column].to_pylist()) for column in header.unnamed)
    ):
        return None
    return [number for number, _ in block], converted(numbers, header.factors), texts


def _arrow_table(text: bytes, delimiter: str, header: TableHeader, options: Any) -> pa.Table | None:
    """Its columns are named by their numbers. None if a row does not fit the header."""
    names = [str(column) for column in range(len(header.names))]
    try:
        return pa_csv.read_csv(
            pa.BufferReader(text),
            pa_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            pa_csv.ParseOptions(delimiter=delimiter),
            options,
        )
    except pa.ArrowInvalid:
        return None


def _has_mark(text: bytes, texts: Texts, mark: str) -> bool:
    """In a number, and so outside the columns of text."""
    return text.count(mark.encode()) > sum("".join(cells).count(mark) for cells in texts.values())


def _read_carefully(block: list[Row], sheet: SheetRows, header: TableHeader, values: CellValues) -> _Cells:
    records = dict(_filled(block, sheet, header))
    cells = [record[column] for record in records.values() for column in header.numeric]
    texts: Texts = {
        column: [cell_text(record[column]) for record in records.values()] for column in header.textual
    }
    numbers = values.read(cells, list(records), range(len(header.numeric)), typed=bool(sheet.delimiter))
    return list(records), numbers, texts


def _filled(block: list[Row], sheet: SheetRows, header: TableHeader) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that hold a scenario, each at least as wide as the header."""
    width = len(header.names)
    only_outages = width == 1 and bool(header.lists)
    used = [*header.numeric, *header.textual]
    probed = [*header.numeric, *header.lists.values()][:1]
    for row in block:
        number = row[0]
        cells = sheet.cells(row)
        # A lone "" is how CSV writers tell a row's one empty cell from an empty line.
        if is_blank(cells) and not (only_outages and cells == [""]):
            continue
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        if _stands_for_skipped_hour(cells, header):
            continue
        if any(cell_text(cells[column])[:1].isalpha() for column in probed) and header_score(cells) >= 1:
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
                    number, column, f"{cell_text(cells[column])[:40]!r} is in a column with no name. {hint}"
                )
        yield number, cells


def _stands_for_skipped_hour(cells: Sequence[Any], header: TableHeader) -> bool:
    """ENTSO-E's downloads have rows with no values for the hour that the clocks jump over in spring."""
    values = (cell_text(cells[column]).lower() for column in header.numeric)
    if not header.numeric or not all(value in _NO_VALUE.split("|") for value in values):
        return False
    return is_skipped_hour(header.names_of(header.labels), [cell_text(cells[k]) for k in header.labels])


def _parquet_blocks(
    path: Path, elements: ElementLookup, size: int, profile: str | None
) -> Generator[TableBlock, None, None]:
    try:
        # Small buffered reads keep memory flat, however large the file's row groups are.
        with pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            names, indexes, counted = _parquet_columns(file)
            header = TableHeader(names, elements, str(path), None, indexes, profile)
            for column in header.unnamed:
                raise header.error(None, column, "the column has no name.")
            values = CellValues(header)
            done = 0
            for batch in file.iter_batches(size, use_threads=False):
                rows = range(done + 1, done + len(batch) + 1)
                columns = [*batch.columns, pa.array(counted[done : done + len(batch)])]
                done += len(batch)
                numbers = np.empty((len(rows), len(header.numeric)))
                for index, column in enumerate(header.numeric):
                    numbers[:, index] = _parquet_numbers(values, columns[column], header, rows, index)
                texts = {
                    column: list(map(cell_text, columns[column].to_pylist())) for column in header.textual
                }
                yield TableBlock(header, rows, numbers, texts, done / max(file.metadata.num_rows, done))
            values.finish()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not a readable Parquet table: {str(error).strip().rstrip('.')}.") from None


def _parquet_columns(file: pq.ParquetFile) -> tuple[list[str], list[int], range]:
    """The names, which of them are a pandas index, and a last column for an index stored as a range."""
    names = file.schema_arrow.names
    counted = range(0)
    indexes = []
    with suppress(KeyError, TypeError, AttributeError, ValueError):  # the metadata is only a help
        for index in file.schema_arrow.pandas_metadata["index_columns"]:
            if isinstance(index, str):
                indexes.append(names.index(index))
            elif (name := index["name"]) not in names and (name, index["start"], index["step"]) != (
                None,
                0,
                1,
            ):
                stored = range(index["start"], index["stop"], index["step"])
                if len(stored) == file.metadata.num_rows:
                    indexes = [len(names)]
                    names = [*names, str(name or "")]
                    counted = stored
    return names, indexes, counted


def _parquet_numbers(
    values: CellValues, column: pa.Array, header: TableHeader, rows: range, index: int
) -> Array:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        numbers: Array = column.to_numpy(zero_copy_only=False)
        if np.isfinite(numbers).all():
            return converted(numbers.astype(np.float64, copy=False), header.factors[index : index + 1])
    return values.read(column.to_pylist(), rows, [index], typed=False)[:, 0]
