"""The rows of an xlsx workbook, as a spreadsheet shows them."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import iterparse

from gnn_lse.errors import GridWarning, InputError, format_list
from gnn_lse.io import size_limits
from gnn_lse.io.tables.layout import Finder, is_blank, is_legend
from gnn_lse.io.tables.names import unit_alone
from gnn_lse.io.tables.rows import HEADER_WITHIN, Row, SheetRows

_FORMULA_OR_MERGE = re.compile(rb"[<:](?:f[ >/]|mergeCell )")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Unsaved(NamedTuple):
    """A formula that no spreadsheet has calculated."""

    cell: str


class Formatted(NamedTuple):
    """A number whose format shows a unit."""

    value: float
    unit: str
    scale: float  # what is shown, over what is stored


class _Hidden(NamedTuple):
    """What openpyxl's stream of values leaves out. Rows and columns count from 1."""

    unsaved: dict[int, dict[int, str]]
    merged: dict[int, list[tuple[int, int, int]]]  # by first row: first and last column, last row


@contextmanager
def workbook_sheet(path: Path, name: str | None, find: Finder) -> Iterator[SheetRows]:
    """The sheet of that name, or else the first visible one that holds a table."""
    import openpyxl

    with path.open("rb") as file:
        with _workbook_errors(path):
            archive = zipfile.ZipFile(file)
            if sum(entry.file_size for entry in archive.infolist()) > size_limits.WORKBOOK_BYTES:
                raise ValueError(
                    f"it unpacks to more than the limit of {size_limits.WORKBOOK_BYTES // 2**30} GB"
                )
            with warnings.catch_warnings(action="ignore"):  # about styles and other parts that are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = _candidates(book.worksheets, name, path)
            heights = [sheet.max_row or 0 for sheet in sheets]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
            tops = [list(islice(sheet.values, HEADER_WITHIN)) for sheet in sheets]
            found = [find(top) for top in tops]
            headed = [index for index, (score, _) in enumerate(found) if score >= 1]
            tables = [index for index in headed if not is_legend(tops[index][found[index][1] :])]
            tables = tables or headed or [found.index(max(found))]
            sheet = sheets[tables[0]]
            skipped = found[tables[0]][1]
            hidden = _hidden(archive, sheet._worksheet_path)
        if others := [repr(sheets[index].title) for index in tables[1:]]:
            message = f"{path}: only sheet {sheet.title!r} is solved, not {', '.join(others)}."
            warnings.warn(f"{message} --sheet NAME chooses one.", GridWarning, stacklevel=2)

        def rows() -> Iterator[Row]:
            with _workbook_errors(path):
                yield from _completed((list(map(_shown, row)) for row in sheet.rows), hidden)

        every = rows()
        above = list(islice(every, skipped))
        yield SheetRows(every, above, lambda number: number / max(heights[tables[0]], number), itemgetter(1))


def _candidates(sheets: list[Any], name: str | None, path: Path) -> list[Any]:
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]:
        return named[:1]
    raise InputError(
        f"{path}: no sheet is called {name!r}; it has {format_list([repr(s.title) for s in sheets], 12)}."
    )


def _shown(cell: Any) -> Any:
    unit = _unit_in(cell.number_format) if type(cell.value) in (int, float) else None
    return Formatted(cell.value, *unit) if unit else cell.value


@lru_cache(maxsize=256)
def _unit_in(form: str) -> tuple[str, float] | None:
    """Of a format such as 0% or #,##0.0 "kW". Each comma after the digits divides by 1,000."""
    parts = re.findall(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*]|\[[^]]*]|[_*].|General|(.)', form.split(";")[0])
    code = "".join(part[3] for part in parts)
    if "%" in code:
        return "%", 100.0
    unit = unit_alone(re.sub(r"[\s#0?,.]", "", "".join(map("".join, parts))))
    commas = re.search(r"[#0?](,*)[^#0?]*$", code)
    return (unit, 1000.0 ** -len(commas[1] if commas else "")) if unit else None


def _completed(values: Iterator[Sequence[Any]], hidden: _Hidden) -> Iterator[Row]:
    """Every cell of a merged range has its value, in the rows that hold anything of their own."""
    spans: list[tuple[int, int, int, Any]] = []
    for number, cells in enumerate(values, 1):
        if number > size_limits.WORKBOOK_ROWS:
            raise ValueError(f"it has more than the limit of {size_limits.WORKBOOK_ROWS:,} rows")
        if spans or number in hidden.unsaved or number in hidden.merged:
            row = dict(enumerate(cells, 1)) | {
                k: Unsaved(cell) for k, cell in hidden.unsaved.get(number, {}).items()
            }
            spans += [(*span, row.get(span[0])) for span in hidden.merged.get(number, [])]
            for first, last, _, value in spans if not is_blank(list(row.values())) else ():
                row |= dict.fromkeys(range(first, last + 1), value)
            spans = [span for span in spans if span[2] > number]
            cells = [row.get(column) for column in range(1, max(row, default=0) + 1)]
        yield number, cells


def _hidden(archive: zipfile.ZipFile, part: str) -> _Hidden:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    hidden = _Hidden({}, {})
    with archive.open(part) as xml:
        if not _has_formula_or_merge(xml):
            return hidden
    # Some libraries store 0 for each formula, and ask for a calculation on opening.
    settings = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    stand_in = "0" if any(map(_NEVER_CALCULATED.search, settings)) else None
    with archive.open(part) as xml:
        number = 0
        for _, element in iterparse(xml):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                first, top, last, bottom = range_boundaries(element.attrib["ref"])
                hidden.merged.setdefault(top, []).append((first, last, bottom))
            elif tag == "row":
                number = int(element.get("r", number + 1))
                column = 0
                for cell in element:
                    column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                    value = cell.findtext("{*}v")
                    empty_text = value == "" and cell.get("t") == "str"
                    if cell.find("{*}f") is not None and value in (None, "", stand_in) and not empty_text:
                        hidden.unsaved.setdefault(number, {})[column] = cell.get("r", "this cell")
                element.clear()
    return hidden


def _has_formula_or_merge(xml: IO[bytes]) -> bool:
    tail = b""
    while block := xml.read(2**20):
        if _FORMULA_OR_MERGE.search(tail + block):
            return True
        tail = block[-16:]
    return False


@contextmanager
def _workbook_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # from the zip, XML and spreadsheet layers alike
        raise InputError(f"{path}: not a readable xlsx workbook: {error}.") from None
