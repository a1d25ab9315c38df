"""The rows of a CSV file or a workbook, from the header on."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, TextIO

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.io import limits
from gnn_lse.io.tables.header import header_score
from gnn_lse.io.text import WINDOWS_CODE_PAGE, encoding_of

Row = tuple[int, Any]  # its number, as a spreadsheet shows it, and its cells, or its text in a CSV file

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30  # rows


@dataclass
class Sheet:
    rows: Iterator[Row]  # the header first
    share_read: Callable[[int], float]  # given the last row's number
    cells: Callable[[Row], Sequence[Any]]
    delimiter: str | None = None  # of a CSV file
    decimal_mark: str = "."  # what the file's form suggests


def is_blank(cells: Sequence[Any]) -> bool:
    return all(cell is None or not str(cell).strip() for cell in cells)


def _header_among(rows: Iterable[Sequence[Any]]) -> tuple[float, int]:
    """The score and index of the likeliest header; failing any, of the fullest row."""
    scores = [header_score(row) + 1e-9 * sum(not is_blank([cell]) for cell in row) for row in rows]
    return (max(scores), scores.index(max(scores))) if scores else (0.0, 0)


@contextmanager
def csv_sheet(path: Path) -> Iterator[Sheet]:
    encoding = encoding_of(path)
    if encoding == WINDOWS_CODE_PAGE:
        message = f"{path}: not UTF-8, so read as Windows-1252. If labels look wrong, save it as CSV UTF-8."
        warnings.warn(message, GridWarning, stacklevel=2)
    with path.open("rb") as raw, io.TextIOWrapper(raw, encoding, errors="replace", newline="") as file:
        lines = _lines(file, path)
        top = list(islice(lines, _HEADER_WITHIN))
        found = {mark: _header_among(_loosely_split(line, mark) for line in top) for mark in _DELIMITERS}
        delimiter = max(found, key=lambda mark: found[mark][0])
        skipped = found[delimiter][1]
        decimal_mark = "," if delimiter == ";" else "."
        if top and delimiter not in top[skipped]:
            delimiter = ";"  # one column, in which a comma can only be a decimal mark
        size = max(path.stat().st_size, 1)
        rows = _csv_rows(chain(top[skipped:], lines), delimiter, skipped, path)
        split = partial(_split, delimiter=delimiter, path=path)
        yield Sheet(rows, lambda _: raw.tell() / size, split, delimiter, decimal_mark)


def _lines(file: TextIO, path: Path) -> Iterator[str]:
    while line := file.readline(limits.TABLE_LINE_CHARACTERS + 1):
        if len(line) > limits.TABLE_LINE_CHARACTERS:
            raise InputError(
                f"{path}: a line is longer than the limit of {limits.TABLE_LINE_CHARACTERS:,} characters."
            )
        if "\0" in line:
            raise InputError(f"{path}: not a CSV, xlsx or Parquet table: it holds binary data.")
        yield line.rstrip("\x1a")  # the end-of-file mark of old Windows tools


def _loosely_split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _csv_rows(lines: Iterator[str], delimiter: str, skipped: int, path: Path) -> Iterator[Row]:
    for number, line in enumerate(lines, skipped + 1):
        if line.count('"') % 2:  # a quoted cell may run on over further lines
            line = "".join(_parsed(chain([line], lines), number, delimiter, path)[1])
        yield number, line


def _split(row: Row, delimiter: str, path: Path) -> list[str]:
    return _parsed([row[1]], row[0], delimiter, path)[0]


def _parsed(lines: Iterable[str], number: int, delimiter: str, path: Path) -> tuple[list[str], list[str]]:
    """The cells of the first row in `lines`, and the lines that it took."""
    taken = []

    def taking() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line
        raise csv.Error("a quote is never closed")

    try:
        return next(csv.reader(taking(), delimiter=delimiter, skipinitialspace=True)), taken
    except csv.Error as error:
        hint = "; is a quote left open?" if "limit" in str(error) else "."
        raise InputError(f"{path}, row {number}: {error}{hint}") from None


@contextmanager
def workbook_sheet(path: Path) -> Iterator[Sheet]:
    """The first visible sheet that has a header."""
    import openpyxl

    with path.open("rb") as file:
        with _workbook_errors(path):
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > limits.WORKBOOK_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {limits.WORKBOOK_BYTES // 2**30} GB")
            with warnings.catch_warnings(action="ignore"):  # about styles and other parts that are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            heights = [sheet.max_row or 0 for sheet in sheets]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
            found = [_header_among(islice(sheet.values, _HEADER_WITHIN)) for sheet in sheets]
            tables = [index for index, (score, _) in enumerate(found) if score >= 1] or [
                found.index(max(found))
            ]
        chosen = tables[0]
        if others := [repr(sheets[index].title) for index in tables[1:]]:
            message = f"{path}: only sheet {sheets[chosen].title!r} is solved, not {', '.join(others)}."
            warnings.warn(message, GridWarning, stacklevel=2)

        def rows() -> Iterator[Row]:
            with _workbook_errors(path):
                for row in islice(enumerate(sheets[chosen].values, 1), found[chosen][1], None):
                    if row[0] > limits.WORKBOOK_ROWS:
                        raise ValueError(f"it has more than the limit of {limits.WORKBOOK_ROWS:,} rows")
                    yield row

        yield Sheet(rows(), lambda number: number / max(heights[chosen], number), itemgetter(1))


@contextmanager
def _workbook_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # from the zip, XML and spreadsheet layers alike
        raise InputError(f"{path}: not a readable xlsx workbook: {error}.") from None
