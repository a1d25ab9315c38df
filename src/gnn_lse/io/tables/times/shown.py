"""Labels as a report shows them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gnn_lse.io.tables.times.columns import time_column
from gnn_lse.io.tables.times.numbered import joined_roles, whole_number
from gnn_lse.io.tables.times.stamps import stamps_of_numbers
from gnn_lse.io.tables.times.zones import spelt_time

_DATE_AND_CLOCK = re.compile(r"[0-9][-/. ]\w+[-/., ]+[0-9].*[0-9]:[0-9]{2}")
_SERIAL = re.compile(r"[0-9]{5}(?:[.,][0-9]+)?|(?!(?:19|20)[0-9]{2}[01][0-9][0-3])[0-9]{9,19}(?:[.,][0-9]+)?")
_NUMBERED = ("year", "month", "day", "hour", "minute", "period")


@dataclass(frozen=True)
class DatedLabels(Sequence[str]):
    """Labels that are times. Each is spelt only when it is asked for, since a report names few rows."""

    names: Sequence[str]  # of the label columns
    cells: Sequence[tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice):
            return DatedLabels(self.names, self.cells[rows])
        return _spelt(tuple(self.names), self.cells[rows])


@lru_cache(maxsize=1024)  # a study asks for the same few labels once for each bus and branch
def _spelt(names: tuple[str, ...], cells: tuple[str, ...]) -> str:
    return " ".join(filter(None, _shown(names, cells)))


def _shown(names: Sequence[str], cells: Sequence[str]) -> list[str]:
    """Numbers become a date. A time that is written out stays as typed, but one column of it is enough."""
    roles = [time_column(name).role for name in names]
    if len(cells) == 1 and (parts := joined_roles(cells[0])):
        roles = parts
        cells = cells[0].split()
    by_role = [(role, _serial_as_date(role, cell)) for role, cell in zip(roles, cells, strict=True)]
    whole = [each for each in by_role if each[0] == "time" and _DATE_AND_CLOCK.search(each[1][:100])]
    if whole:
        return [each[1] for each in by_role if each is whole[0] or each[0] in ("", "zone")]

    found = {role: whole_number(cell, role) for role, cell in by_role if role in _NUMBERED}
    numbers = {role: int(number) for role, number in found.items() if not math.isnan(number)}
    spelt = {role: f"{role} {number}" for role, number in numbers.items()}
    if {"year", "month", "day"} <= numbers.keys():
        spelt |= {"year": "{year}-{month:02}-{day:02}".format(**numbers), "month": "", "day": ""}
    if {"hour", "minute"} <= numbers.keys():
        spelt |= {"hour": "{hour:02}:{minute:02}".format(**numbers), "minute": ""}
    # A workbook's dates all come with the clock 00:00.
    return [spelt.get(role, cell).removesuffix(" 00:00:00" * (role == "date")) for role, cell in by_role]


def _serial_as_date(role: str, cell: str) -> str:
    """Of a spreadsheet's serial day or a Unix time. Any other cell stays as it is."""
    if role not in ("time", "date") or not _SERIAL.fullmatch(cell):
        return cell
    # Even a whole number is a serial day here, since the table's first rows are times.
    if not (stamps := stamps_of_numbers(np.array([float(cell.replace(",", "."))]), "date")):
        return cell
    clock = stamps.midnight[0, 0] + 60 * round(stamps.clock[0] / 60)
    text = f"{spelt_time(clock)} {stamps.zone[0].as_py().upper()}".rstrip()
    return text.removesuffix(" 00:00") if role == "date" else text
