"""Numbers as people type them, with a decimal point or a decimal comma."""

import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.arrays import Array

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


class CellError(Exception):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class NumberReader:
    """Reads 1.234 or 1,234 as a decimal only if the table's other numbers, or else `usual_mark`, say so."""

    def __init__(self, usual_mark: str = ".") -> None:
        self._usual = usual_mark
        self._seen: set[str] = set()

    @property
    def trusted(self) -> set[str]:
        """The table's decimal mark; none if it uses both."""
        return {self._usual} if not self._seen else self._seen if len(self._seen) == 1 else set()

    def read(self, cells: list[str]) -> Array:
        text = "\n".join(cells)
        present = {mark for mark in _OTHER if mark in text}
        self._seen |= {mark for mark in present - self._seen if _DECIMAL[mark].search(text)}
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
