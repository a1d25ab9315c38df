"""The dates, clocks and zones in a column of text.

A pattern cuts each cell into those pieces, and each distinct piece is parsed once. A million rows have only
some thousand dates and some hundred clocks, so even dateutil's parser is quick enough for them.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.arrays import Array
from gnn_lse.io.tables.times.zones import DAY, EPOCH, HOUR, zone_named

LEAP_YEAR = 2000  # for dates that have no year
_MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|(?:19|20)\d{6}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|\d\d?(?:\.|st|nd|rd|th)?[-/ ]?{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{4}}"
)
_YEARLESS = rf"\d\d?[-/.]\d\d?\.?|\d\d?\.?[- ]{_MONTH}|{_MONTH} \d\d?"
_CLOCK = r"\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
# These are clocks only after a date.
_BARE_CLOCK = r"\d\d?\.\d\d(?:\.\d\d)?(?: ?[ap]\.?m\.?)?|\d{6}|\d{4}|\d\d?"
_ZONE = r"[ ,(\[]*[a-z][a-z/_ ]*?(?:[-+]\d\d?(?::?\d\d)?)?[)\]]?|(?: ?\+|-| -)\d\d(?::?\d\d)?|\*"
_ZONE_IN_WORDS = r"[ ,(\[]*[a-z][a-z/]*[)\]]?"
_UNTIL = r" ?[-\x{2013}\x{2014}/] ?| to | bis | "
_ROWS_AT_ONCE = 100_000
_SPREADSHEET_EPOCH = (datetime(1899, 12, 30) - EPOCH).days
# A spreadsheet stores the clock 24:00 as a whole day.
_WHOLE_DAY = r"^(1 days?,? 0?0:00:00|1900-01-01 00:00:00)$"


def _pattern(dates: str, clocks: str, zones: str, is_range: bool) -> str:
    def stamp(end: str) -> str:
        day = rf"(?:(?P<{end}date>{dates})(?: 00:00:00 |[ ,t_:]*| - | at ))?"
        return rf"{day}(?P<{end}clock>{clocks})?(?P<{end}zone>{zones})?"

    return rf"^(?P<name>[^\d]*? )??{stamp('')}" + rf"(?:{_UNTIL}){stamp('end_')}" * is_range + "$"


_ANY_CLOCK = f"{_CLOCK}|{_BARE_CLOCK}"
# The plain ISO spelling has a pattern of its own only because that one is several times quicker.
_ISO = r"^(?P<date>\d{4}-\d\d-\d\d)[ t](?P<clock>\d\d:\d\d:\d\d)(?P<zone>z|[-+]\d\d:\d\d)?$"
_STAMP = _pattern(_DATE, _ANY_CLOCK, _ZONE, False)
_STAMP_WITHOUT_YEAR = _pattern(_YEARLESS, _CLOCK, _ZONE, False)
_RANGE = _pattern(_DATE, _CLOCK, _ZONE, True)
_RANGE_WITHOUT_OFFSETS = _pattern(_DATE, _CLOCK, _ZONE_IN_WORDS, True)


class Stamps(NamedTuple):
    """A column's times, in pieces. A piece that a cell lacks is NaN."""

    midnight: Array  # (2, rows) the date, read with the day first and with the month first
    clock: Array  # seconds since midnight
    zone: pa.Array  # what follows the clock
    has_names: bool = False  # words come before the times, as in `peak 18:00`
    end: "Stamps | None" = None  # of cells such as `08:00 - 08:15`


class UnreadableTime(Exception):
    """A label is no time. The argument is its text."""


def each_distinct(cells: pa.Array, parse: Callable[[str], Any]) -> Array:
    """Return the numbers that `parse` gives for the `cells`, with one call for each distinct text."""
    coded = cells.dictionary_encode()
    return np.array([parse(text) for text in coded.dictionary.to_pylist()], float)[coded.indices.to_numpy()]


def plain_numbers(cells: pa.Array) -> Array | None:
    """Return the `cells` as numbers, or None if one is no number."""
    try:
        pc.replace_substring(cells[:1], ",", ".").cast(pa.float64())  # a failure costs as much as a success
        numbers: Array = pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return numbers if np.isfinite(numbers).all() else None


def read_stamps(cells: pa.Array, role: str) -> Stamps | None:
    """Read the `cells` of a column with this `role`, as `TimeColumn` has it.

    Returns:
        None if the first cell holds neither a date nor a clock.

    Raises:
        UnreadableTime: If the first cell looks like a time, and it or another one cannot be read.
    """
    if (numbers := plain_numbers(cells)) is not None:
        if role not in ("time", "date", "day"):
            return None
        if not re.fullmatch(r"(19|20)[0-9]{2}[01][0-9][0-3][0-9]([0-9]{2}){0,3}", cells[0].as_py()):
            return stamps_of_numbers(numbers, role)
    top = _tidied(cells[:3])
    if not (pattern := _pattern_of(top)):
        if not re.search(r"[0-9]:[0-9]{2}", top[0].as_py()):
            return None
        cells = pa.array([_respelt(cell) for cell in cells.to_pylist()])
        pattern = _STAMP
    starts = range(0, len(cells), _ROWS_AT_ONCE)
    pieces = pa.concat_arrays([_cut(cells[start : start + _ROWS_AT_ONCE], pattern) for start in starts])
    stamps = _parsed(pieces, "", cells)
    if "<end_clock>" in pattern:
        return stamps._replace(end=_parsed(pieces, "end_", cells))
    return stamps


def _tidied(cells: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring_regex(cells, r"[^ -~]|  |^1 d|^1900")).as_py():
        cells = pc.replace_substring_regex(cells, r"[\s\p{Z}]+", " ")
        cells = pc.replace_substring_regex(cells, _WHOLE_DAY, "24:00")
    return pc.utf8_lower(cells)


def _pattern_of(top: pa.Array) -> str | None:
    """The pattern that fits a column whose first cells are `top`."""

    def pieces(pattern: str) -> list[dict[str, str]]:
        return [found or {} for found in pc.extract_regex(top, pattern).to_pylist()]

    # In 06:00-07:00 the second half is an end if it moves along with the first, and else an offset from UTC.
    ranges = pieces(_RANGE_WITHOUT_OFFSETS)
    if all(found.get("clock") and found["end_clock"] for found in ranges):
        starts, ends = ([_clock(found[key]) for found in ranges] for key in ("clock", "end_clock"))
        if not ranges[0]["date"] or (len(ranges) > 1 and ends[0] != ends[1] and _go_together(starts, ends)):
            return _RANGE_WITHOUT_OFFSETS
    if pieces(_ISO)[0]:
        return _ISO
    single = pieces(_STAMP)[0]
    if single and (single["date"] or re.search("[:hm]", single["clock"])):
        return _STAMP
    if pieces(_RANGE)[0].get("end_clock"):
        return _RANGE
    return _STAMP_WITHOUT_YEAR if pieces(_STAMP_WITHOUT_YEAR)[0].get("clock") else None


def _go_together(starts: list[float], ends: list[float]) -> bool:
    """Whether the first two ranges are equally long, or one begins where the other ends."""
    differences = ends[0] - starts[1], ends[1] - starts[0], ends[1] - ends[0] - (starts[1] - starts[0])
    return any(difference % DAY == 0 for difference in differences)


def _cut(cells: pa.Array, pattern: str) -> pa.StructArray:
    """Cells that the `pattern` does not fit may still be in another spelling of a single time."""
    tidied = _tidied(cells)
    pieces = pc.extract_regex(tidied, pattern)
    if pieces.null_count and pattern == _ISO:
        general = pc.extract_regex(tidied, _STAMP)
        names = [field.name for field in pieces.type]
        pieces = pa.StructArray.from_arrays(list(map(general.field, names)), names, mask=general.is_null())
    if pieces.null_count:
        raise UnreadableTime(cells.filter(pieces.is_null())[0].as_py())
    return pieces


def _parsed(pieces: pa.StructArray, end: str, cells: pa.Array) -> Stamps:
    dates = pieces.field(f"{end}date")
    clocks = pieces.field(f"{end}clock")
    midnight = each_distinct(dates, _date).T * DAY
    clock = each_distinct(clocks, _clock)
    has_date = pc.not_equal(dates, "").to_numpy(zero_copy_only=False)
    has_clock = pc.not_equal(clocks, "").to_numpy(zero_copy_only=False)
    # One order of day and month must fit the whole column.
    misfits = np.isnan(midnight) & has_date.any() & (has_date | (not end))
    wrong = misfits[misfits.sum(axis=1).argmin()] | (np.isnan(clock) & (has_clock | ~has_date))
    if wrong.any():
        raise UnreadableTime(cells[int(wrong.argmax())].as_py())
    fits = ~misfits.any(axis=1)
    if not fits[1] or (fits[0] and "." in dates[0].as_py()):  # no country puts the month first with dots
        midnight[1] = midnight[0]
    elif not fits[0]:
        midnight[0] = midnight[1]
    has_names = pieces.type.get_field_index("name") >= 0 and pieces.field("name")[0].as_py() != ""
    return Stamps(midnight, clock, pieces.field(f"{end}zone"), has_names)


def stamps_of_numbers(numbers: Array, role: str) -> Stamps | None:
    """Read a spreadsheet's serial days from 1954 to 2119, or Unix times from 1973 on. Else return None."""
    is_whole = bool((numbers % 1 == 0).all())
    if numbers.min() > 20_000 and numbers.max() < 80_000 and (role != "time" or not is_whole):
        seconds = (numbers + _SPREADSHEET_EPOCH) * DAY
        zone = ""
    else:
        units = [
            unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 * unit < numbers.min() <= numbers.max() < 5e9 * unit
        ]
        if not units:
            return None
        seconds = numbers / units[0]
        zone = "utc"
    midnight, clock = np.divmod(seconds, DAY)
    return Stamps(np.tile(midnight * DAY, (2, 1)), clock, pa.repeat(zone, len(clock)))


@cache
def _parser() -> Any:
    from dateutil.parser import parser, parserinfo

    german = (
        "Januar,Februar,März Mär Mrz,April,Mai,Juni,Juli,August,September,Oktober Okt,November,Dezember Dez"
    )

    class WithGermanMonths(parserinfo):
        MONTHS = [  # noqa: RUF012
            (*english, *names.split())
            for english, names in zip(parserinfo.MONTHS, german.split(","), strict=True)
        ]

    return parser(WithGermanMonths())


def month_named(text: str) -> float:
    """Return the number of the month that `text` names, or NaN."""
    return _parser().info.month(text.rstrip(".")) or np.nan


def day_number(year: int, month: int, day: int) -> float:
    """Return the days from 1970 to this date, or NaN if there is no such date."""
    try:
        return (date(year, month, day) - EPOCH.date()).days if 1 < year < 9999 else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _date(text: str) -> tuple[float, float]:
    """With the day first, and with the month first. dateutil would swap the two unasked."""
    if re.search("[a-z]", text):
        with suppress(ValueError, OverflowError):
            found = _parser().parse(text.replace(".", " "), default=datetime(LEAP_YEAR, 1, 1))
            return (day_number(found.year, found.month, found.day),) * 2
    elif parts := re.findall("[0-9]+", re.sub(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", r"\1-\2-\3", text)):
        first, second, third = [*map(int, parts), LEAP_YEAR][:3]
        if len(parts[0]) == 4:
            return (day_number(first, second, third),) * 2
        year = third if third > 99 else _parser().info.convertyear(third)
        return day_number(year, second, first), day_number(year, first, second)
    return np.nan, np.nan


@lru_cache(maxsize=4096)
def _clock(text: str) -> float:
    text = re.sub(
        r"^([0-9]{1,2})[.h]([0-9]{2})(\.(?=[0-9]))?", lambda m: f"{m[1]}:{m[2]}{':' * bool(m[3])}", text
    )
    if re.fullmatch(r"24(:?00){0,2}(\.0+)?", text):
        return DAY
    if not text:
        return np.nan
    try:
        found = time.fromisoformat(text.zfill(2))
    except ValueError:
        try:
            found = _parser().parse(text if re.search("[:m]", text) else "", default=EPOCH).time()
        except (ValueError, OverflowError):
            return np.nan
    return found.hour * HOUR + found.minute * 60 + found.second + found.microsecond / 1e6


def _respelt(cell: str) -> str:
    """In ISO spelling, for the rare ones that no pattern fits, such as `Wed Jun 18 00:15:00 2025`."""

    def zone(name: str | None, offset: int | None) -> Any:
        return offset if offset is not None else zone_named(name or "")

    with suppress(ValueError, OverflowError):
        # Without a month's name, dateutil would guess the order of day and month.
        if len(cell) < 100 and re.search(_MONTH, cell.lower()):
            text = re.sub(r"(?i)(gmt|utc)(?=[-+])|\(.*\)$", "", cell)  # it takes GMT+2 to be behind UTC
            return _parser().parse(text, default=datetime(LEAP_YEAR, 1, 1), tzinfos=zone).isoformat()
    raise UnreadableTime(cell)
