"""The rows of an xlsx workbook, as a spreadsheet shows them."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import iterparse

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.io import size_limits
from gnn_lse.io.tables.rows import HEADER_WITHIN, Row, Sheet, header_among, is_blank

_FORMULA_OR_MERGE = re.compile(rb"[<:](?:f[ >/]|mergeCell )")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Unsaved(NamedTuple):
    """A formula that no spreadsheet has calculated."""

    cell: str


class _Hidden(NamedTuple):
    """What openpyxl's stream of values leaves out. Rows and columns count from 1."""

    unsaved: dict[int, dict[int, str]]
    merged: dict[int, list[tuple[int, int, int]]]  # by first row: first and last column, last row


@contextmanager
def workbook_sheet(path: Path) -> Iterator[Sheet]:
    """The first visible sheet that has a header."""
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
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            heights = [sheet.max_row or 0 for sheet in sheets]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
            tops = [list(islice(sheet.values, HEADER_WITHIN)) for sheet in sheets]
            found = [header_among(top) for top in tops]
            tables = [index for index, (score, _) in enumerate(found) if score >= 1] or [
                found.index(max(found))
            ]
            sheet, skipped = sheets[tables[0]], found[tables[0]][1]
            hidden = _hidden(archive, sheet._worksheet_path)
        if others := [repr(sheets[index].title) for index in tables[1:]]:
            message = f"{path}: only sheet {sheet.title!r} is solved, not {', '.join(others)}."
            warnings.warn(message, GridWarning, stacklevel=2)
        # Under a header in per cent, a cell that shows 110% holds 1.1.
        in_percent = any(
            re.search("%|cent|pct", str(cell)) for row in tops[tables[0]][: skipped + 2] for cell in row
        )

        def rows() -> Iterator[Row]:
            with _workbook_errors(path):
                values = (
                    ([_shown(cell) for cell in row] for row in sheet.rows) if in_percent else sheet.values
                )
                yield from _completed(values, hidden)

        every = rows()
        above = list(islice(every, skipped))
        yield Sheet(every, above, lambda number: number / max(heights[tables[0]], number), itemgetter(1))


def _shown(cell: Any) -> Any:
    is_percent = type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    return f"{cell.value * 100:.17e}%" if is_percent else cell.value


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
                number, column = int(element.get("r", number + 1)), 0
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
    except Exception as error:  # from the zip, XML and spreadsheet layers alike
        raise InputError(f"{path}: not a readable xlsx workbook: {error}.") from None
