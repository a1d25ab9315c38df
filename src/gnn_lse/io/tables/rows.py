"""The rows of a table from its header on, and those of a CSV file."""

import csv
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.io import size_limits
from gnn_lse.io.tables.header import require_few_columns
from gnn_lse.io.tables.layout import Finder
from gnn_lse.io.text import WINDOWS_CODE_PAGE, checked_encoding, encoding_of

Row = tuple[int, Any]  # its number, as a spreadsheet shows it, and its cells, or its text in a CSV file

_DELIMITERS = ",;\t|"
HEADER_WITHIN = 30  # rows


@dataclass
class SheetRows:
    """The rows of a CSV file or of one sheet of a workbook, read as they are needed."""

    rows: Iterator[Row]  # the header first
    above: Sequence[tuple[int, Sequence[Any]]]  # the cells of the rows before it
    share_read: Callable[[int], float]  # given the last row's number
    cells: Callable[[Row], Sequence[Any]]
    delimiter: str | None = None  # of a CSV file
    decimal_mark: str = "."  # what the file's form suggests


@contextmanager
def csv_sheet(path: Path, stated: str | None, find: Finder) -> Iterator[SheetRows]:
    """A byte-order mark goes before the `stated` encoding."""
    encoding = encoding_of(path)
    errors = "replace"
    if stated is not None and encoding not in ("utf-8-sig", "utf-16", "utf-32"):
        encoding = checked_encoding(stated)
        errors = "strict"
    elif encoding == WINDOWS_CODE_PAGE:
        message = f"{path}: not UTF-8, so read as Windows-1252. If labels look wrong, name its encoding"
        warnings.warn(f"{message}, as in --encoding cp1251.", GridWarning, stacklevel=2)
    with path.open("rb") as raw, io.TextIOWrapper(raw, encoding, errors=errors, newline="") as file:
        lines = _lines(file, path)
        top = list(islice(lines, HEADER_WITHIN))
        found = {mark: find([_loosely_split(line, mark) for line in top]) for mark in _DELIMITERS}
        delimiter = max(found, key=lambda mark: found[mark][0])
        skipped = found[delimiter][1]
        decimal_mark = "," if delimiter == ";" else "."
        if top and delimiter not in top[skipped]:
            delimiter = ";"  # one column, in which a comma can only be a decimal mark
        size = max(path.stat().st_size, 1)
        rows = _csv_rows(chain(top[skipped:], lines), delimiter, skipped, path)
        split = partial(_split, delimiter=delimiter, path=path)
        above = [(number, _loosely_split(line, delimiter)) for number, line in enumerate(top[:skipped], 1)]
        yield SheetRows(rows, above, lambda _: raw.tell() / size, split, delimiter, decimal_mark)


def _lines(file: TextIO, path: Path) -> Iterator[str]:
    while True:
        try:
            line = file.readline(size_limits.TABLE_LINE_CHARACTERS + 1)
        except UnicodeError:
            raise InputError(f"{path}: its text is not {file.encoding}.") from None
        if not line:
            return
        if len(line) > size_limits.TABLE_LINE_CHARACTERS:
            raise InputError(
                f"{path}: a line is longer than the limit of "
                f"{size_limits.TABLE_LINE_CHARACTERS:,} characters."
            )
        if len(line) >= size_limits.TABLE_COLUMNS:
            require_few_columns(max(map(line.count, _DELIMITERS)) + 1, str(path))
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
