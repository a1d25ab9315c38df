"""The cells of a table as text, and as numbers, whichever decimal mark and unit people give them."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.arrays import Array
from gnn_lse.io.tables.header import TableHeader
from gnn_lse.io.tables.names import FACTORS
from gnn_lse.io.tables.workbook import Formatted

_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '\u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
# A mark that cannot be a thousands separator: not before three digits, or after 0, four digits or a group.
_DECIMAL = {
    mark: re.compile(
        rf"[{mark}](?:(?![0-9]{{3}}(?![0-9eE]))|(?<![0-9].)|(?<=(?<![0-9])0.)|(?<=[0-9]{{4}}.)"
        rf"|(?<=[{other}][0-9]{{3}}.))"
    )
    for mark, other in _OTHER.items()
}
_STORED = re.compile(r"[0-9]\.[0-9]{17}e")  # as `_number_text` passes on what was never typed


class CellError(Exception):
    """The cell at position `index` of those being read has this `problem`."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class NumberReader:
    """Reads 1.234 or 1,234 as a decimal only if the table's other numbers, or else `usual_mark`, say so."""

    def __init__(self, usual_mark: str = ".") -> None:
        self._usual = usual_mark
        self._seen: set[str] = set()
        self._typed: set[str] = set()  # those of them that a text shows

    @property
    def settled(self) -> bool:
        return bool(self._typed)

    def in_doubt(self, cell: str) -> bool:
        """It reads as a decimal only by custom: no text so far shows that mark to be one."""
        return bool((found := _AMBIGUOUS.fullmatch(cell.strip())) and found[1] not in self._typed)

    @property
    def trusted(self) -> set[str]:
        """The table's decimal mark; none if it uses both."""
        return {self._usual} if not self._seen else self._seen if len(self._seen) == 1 else set()

    def read(self, cells: list[str]) -> Array:
        text = "\n".join(cells)
        present = {mark for mark in _OTHER if mark in text}
        self._seen |= {mark for mark in present - self._seen if _DECIMAL[mark].search(text)}
        if unproved := present & self._seen - self._typed:
            typed = _STORED.sub("", text)
            self._typed |= {mark for mark in unproved if _DECIMAL[mark].search(typed)}
        trusted = self.trusted
        if present <= trusted:
            try:
                strings = pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
                strings = pc.replace_substring(strings, ",", ".") if "," in present else strings
                numbers: Array = strings.cast(pa.float64()).to_numpy()
                if np.isfinite(numbers).all():
                    return numbers
            except pa.ArrowInvalid:
                pass  # the slow way reads more forms, and names the cell that it cannot
        return np.array([_number(index, cell, trusted) for index, cell in enumerate(cells)], dtype=float)


def _number(index: int, cell: str, trusted: set[str]) -> float:
    text = re.sub(r"[\u00a0\u2009\u202f]", " ", cell).replace("\u2212", "-").strip()
    if not text:
        raise CellError(index, "the cell is empty.")
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        if (mark := ambiguous[1]) not in trusted:
            raise CellError(
                index,
                f"{text!r} is ambiguous: {mark!r} may mark decimals or thousands. "
                f"Write {text}0 or {text.replace(mark, '')}, and keep to one decimal mark.",
            )
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if len(text) > 400 or not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
        raise CellError(index, f"{cell.strip()[:40]!r} is not a finite number.")
    return float(text)


def cell_text(cell: Any) -> str:
    """A label or a list of outages, as a spreadsheet shows it."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, Formatted):
        return cell_text(cell.value)
    if isinstance(cell, list):
        return " ".join(map(cell_text, cell))
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:.15g}"
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    return "" if cell is None else str(cell).strip()


def _number_text(cell: Any) -> str:
    # With an exponent, a stored number cannot be mistaken for digits grouped in thousands.
    value = cell.value if isinstance(cell, Formatted) else cell
    return f"{value:.17e}" if isinstance(value, float) else cell_text(value)


def converted(numbers: Array, factors: Array) -> Array:
    """Dividing by 1,000 gives the decimal that was meant more often than multiplying by 0.001 does."""
    return (
        numbers if (factors == 1).all() else np.where(factors < 1, numbers / (1 / factors), numbers * factors)
    )


class CellValues:
    """Reads the numeric columns of one table. Call `finish` after the last."""

    def __init__(self, header: TableHeader, usual_mark: str = ".") -> None:
        self.reader = NumberReader(usual_mark)
        self._header = header
        self._doubted: tuple[int, int, str] | None = None  # the first such cell's row, column and text
        self._factors: dict[tuple[int, str, float], float] = {}

    def read(self, cells: list[Any], rows: Sequence[int], indexes: Sequence[int], typed: bool) -> Array:
        """Row by row, of the numeric columns at `indexes`. A factor or a voltage may end in %.

        `typed` cells are all text.
        """
        header = self._header
        shape = (len(rows), len(indexes))
        factors = np.tile(header.factors[list(indexes)], (len(rows), 1))
        if not typed:
            for at in (at for at, cell in enumerate(cells) if isinstance(cell, Formatted)):
                row, place = divmod(at, shape[1])
                factors[row, place] = self._format_factor(cells[at], rows[row], indexes[place])
            cells = list(map(_number_text, cells))
        is_factor = np.isin(header.quantity[list(indexes)], FACTORS)
        for place in np.flatnonzero(is_factor).tolist():
            column = [cell.rstrip() for cell in cells[place :: shape[1]]]
            factors[[cell.endswith("%") for cell in column], place] = 0.01
            cells[place :: shape[1]] = [cell.removesuffix("%") for cell in column]
        try:
            numbers = self.reader.read(cells).reshape(shape)
        except CellError as error:
            row, place = divmod(error.index, len(indexes))
            raise header.error(rows[row], header.numeric[indexes[place]], str(error)) from None
        if not (self.reader.settled or self._doubted):
            # No factor is in the thousands, but a voltage in V is.
            powers = (~is_factor | (header.factors[list(indexes)] < 1e-3)).tolist()
            for at, cell in enumerate(cells):
                if powers[at % shape[1]] and self.reader.in_doubt(cell):
                    self._doubted = rows[at // shape[1]], header.numeric[indexes[at % shape[1]]], cell.strip()
                    break
        return converted(numbers, factors)

    def finish(self) -> None:
        if self._doubted and self.reader.in_doubt(self._doubted[2]):
            row, column, text = self._doubted
            mark = text[-4]
            self._header.warn(
                f"row {row}, column {column + 1}: {text!r} is ambiguous, and is read as a decimal. No other "
                f"number shows whether {mark!r} marks decimals or thousands; write {text}0 or "
                f"{text.replace(mark, '')}."
            )

    def _format_factor(self, cell: Formatted, row: int, index: int) -> float:
        if (key := (index, cell.unit, cell.scale)) not in self._factors:
            self._factors[key] = self._checked_format(cell, row, index)
        return self._factors[key]

    def _checked_format(self, cell: Formatted, row: int, index: int) -> float:
        header = self._header
        column = header.numeric[index]
        stated = header.unit(index)
        shown = f"the cell's format shows {cell.value * cell.scale:.6g} {cell.unit}"
        if (factor := header.factor(index, cell.unit)) is None:
            if cell.unit.startswith("m") and cell.scale == 1 == header.factors[index]:  # such as MWh or MVA
                header.warn(
                    f"row {row}, column {column + 1}: {shown}; it is read as {header.quantity[index]}."
                )
                return 1.0
            raise header.error(row, column, f"{shown}, and {header.no_unit(index, cell.unit)}")
        factor *= cell.scale
        if stated and cell.unit != "%" and not math.isclose(factor, header.factors[index]):
            raise header.error(row, column, f"{shown}, but the column is in {stated}.")
        return factor
