"""Times that are given as numbers in columns such as Year, Month, Day, Hour and Period."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.arrays import Array
from gnn_lse.io.tables.times.stamps import LEAP_YEAR, day_number, each_distinct, month_named, plain_numbers
from gnn_lse.io.tables.times.zones import DAY, HOUR

_PERIODS_IN_AN_HOUR = (1, 2, 4, 6, 12, 60)
# Markets write HE01, 00 - 01, and 2* or 2B for the hour that is repeated.
_DECORATED = re.compile(r"(?:he? ?)?([0-9]{1,4})(?:[.,]0+| ?[a-z*]| ?- ?[0-9]{1,2})?", re.IGNORECASE)
_JOINED = re.compile(r"(?:19|20)\d\d \d\d? \d\d? (?:\d{1,4}|\d\d? [0-5]?[05])")


class NumberedClock(NamedTuple):
    """The time of day that hours, minutes or periods give."""

    clock: Array  # seconds since midnight
    is_end: bool  # numbers that count from 1 give the end of their interval
    lengths: Array | None = None  # seconds
    doubt: str = ""  # why the lengths may be wrong


def joined_roles(label: str) -> list[str]:
    """Return the role of each number in a label such as `2020 4 10 1`, as result tables write it, if any."""
    if not _JOINED.fullmatch(label):
        return []
    return ["year", "month", "day", *(["period"] if label.count(" ") == 3 else ["hour", "minute"])]


def split_joined_numbers(
    names: Sequence[str], cells: Sequence[pa.Array]
) -> tuple[Sequence[str], Sequence[pa.Array]]:
    """Split a lone column of such labels into its numbers. Any other columns stay as they are."""
    if len(cells) > 1 or not (roles := joined_roles(cells[0][0].as_py())):
        return names, cells
    split = pc.split_pattern(cells[0], " ")
    if not pc.all(pc.equal(pc.list_value_length(split), len(roles))).as_py():
        return names, cells
    return roles, [pc.list_element(split, place) for place in range(len(roles))]


def whole_number(cell: str, role: str) -> float:
    """Return the number in a `cell` of a column with this `role`, or NaN."""
    if found := _DECORATED.fullmatch(cell.replace("\xa0", " ")):
        return int(found[1])
    return month_named(cell) if role == "month" else np.nan


def read_numbers(cells: pa.Array, role: str) -> Array | None:
    """Return the numbers in a column with this `role`, or None if a cell has none."""
    if (numbers := plain_numbers(cells)) is None:
        numbers = each_distinct(cells, partial(whole_number, role=role))
    return numbers if ((numbers >= 0) & (numbers < 1e7)).all() else None


def numbered_dates(numbers: dict[str, Array]) -> Array | None:
    """Return each row's midnight from the `numbers` of its year, month and day, if they make dates."""
    if (
        "month" not in numbers
        or "day" not in numbers
        or max(numbers["month"].max(), numbers["day"].max()) > 31
    ):
        return None
    packed = numbers.get("year", LEAP_YEAR) * 10_000 + numbers["month"] * 100 + numbers["day"]
    dates, date_of_row = np.unique(packed.astype(np.int64), return_inverse=True)
    days = np.array([day_number(date // 10_000, date // 100 % 100, date % 100) for date in dates.tolist()])
    return None if np.isnan(days).any() else days[date_of_row] * DAY


def numbered_clock(
    numbers: dict[str, Array], midnight: Array | None, hour_ends: bool
) -> NumberedClock | None:
    """Return the time of day in the columns of `numbers`, which are keyed by role.

    Args:
        numbers: The columns that hold numbers.
        midnight: Each row's date, or None if the table has no dates.
        hour_ends: Whether the name of the hour's column says that it counts from 1.
    """
    hour = numbers.get("hour")
    minute = numbers.get("minute")
    period = numbers.get("quarter", numbers.get("period"))
    if hour is not None and (midnight is None or hour.max() <= 25):
        is_end = bool(hour.min() >= 1 and (hour_ends or hour.max() >= 24))
        if minute is not None:
            return NumberedClock((hour - is_end) * HOUR + minute * 60, bool(minute.max() == 60))
        if period is not None and period.min() == 1 and period.max() in _PERIODS_IN_AN_HOUR[1:]:
            lengths = np.full(len(hour), HOUR / period.max())
            return NumberedClock((hour - is_end) * HOUR + period * lengths, True, lengths)
        is_whole = not (hour % 1).any()
        if midnight is None and is_whole:
            return None
        return NumberedClock(
            hour * HOUR, is_end, np.full(len(hour), HOUR) if hour_ends and is_whole else None
        )
    if minute is not None and hour is None:
        return NumberedClock(minute * 60, False)
    if period is not None and "quarter" in numbers:
        return NumberedClock((period + (period.min() == 0)) * 900, True, np.full(len(period), 900))
    if midnight is None:
        return None
    if (time := numbers.get("time", hour)) is not None and (clock := _clock_of_numbers(time)) is not None:
        return NumberedClock(clock, hour_ends or bool(clock.min() > 0 and clock.max() == DAY))
    return None if period is None or (period % 1).any() else _periods(period + (period.min() == 0), midnight)


def _clock_of_numbers(time: Array) -> Array | None:
    """Of a spreadsheet's shares of the day, or of clocks with no colon, such as 815 and 2400."""
    if time.max() <= 1 and (time % 1).any():
        return time * DAY
    hours, minutes = np.divmod(time, 100)
    is_clock = 30 <= time.max() <= 2400 and (minutes < 60).all() and not (minutes % 5).any()
    return hours * HOUR + minutes * 60 if is_clock else None


def _periods(period: Array, midnight: Array) -> NumberedClock | None:
    """A day's last period tells how many it has: 24, 48, 96 and so on, or an hour's worth more or fewer."""
    _, day_of_row, rows_of_day = np.unique(midnight, return_inverse=True, return_counts=True)
    last = np.zeros(len(rows_of_day))
    np.maximum.at(last, day_of_row, period)
    first = np.full(len(last), np.inf)
    np.minimum.at(first, day_of_row, period)
    if last.max() > 25 * _PERIODS_IN_AN_HOUR[-1] or (len(last) > 1 and (first[1:] > last[:-1]).all()):
        return _running_periods(period, midnight, rows_of_day)
    rates = np.array(_PERIODS_IN_AN_HOUR)
    least_rate = rates[np.searchsorted(25 * rates, last)]
    is_whole = np.isin(last / least_rate, (23, 24, 25))
    is_sure = is_whole & (rows_of_day >= last)
    is_sure[-1] = False  # a table may stop anywhere, so 24 periods may be a quarter of its last day
    latest_sure = np.maximum.accumulate(np.where(is_sure, np.arange(len(last)), -1))
    rate = np.where(latest_sure >= 0, np.maximum(least_rate[latest_sure], least_rate), least_rate.max())
    lengths = HOUR / rate[day_of_row]
    doubt = ""
    if not is_whole[last.argmax()] and (rate.max() > 1 or len(last) > 1):
        doubt = f"no day is complete, so a day is taken to have {24 * rate.max()} periods"
    return NumberedClock(period * lengths, True, lengths, doubt)


def _running_periods(period: Array, midnight: Array, rows_of_day: Array) -> NumberedClock | None:
    """For periods that count on from day to day. The fullest day tells how many a day has."""
    if rows_of_day.max() / 24 not in _PERIODS_IN_AN_HOUR:
        return None
    lengths = np.full(len(period), DAY / rows_of_day.max())
    return NumberedClock((period - 1) % rows_of_day.max() * lengths + lengths, True, lengths)
