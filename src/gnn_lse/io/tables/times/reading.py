"""Each row's time, from whichever label columns a table has."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.arrays import Array
from gnn_lse.io.tables.times.columns import TimeColumn, time_column
from gnn_lse.io.tables.times.numbered import (
    numbered_clock,
    numbered_dates,
    read_numbers,
    split_joined_numbers,
)
from gnn_lse.io.tables.times.stamps import Stamps, UnreadableTime, read_stamps
from gnn_lse.io.tables.times.zones import DAY, HOUR, clocks_may_change, is_skipped, utc_offsets, zone_named

MOST_COLUMNS = 30  # of labels that are read as times; each costs some milliseconds
_ORDERS = ("day", "month")  # which of the two comes first
# Spreadsheets add up steps with an error, and save 00:59:59.995 as 00:59. Times this near to a multiple of
# the step are rounded to it: (step, distance) in seconds.
_ROUNDINGS = ((900, 60), (60, 5))


class RowTimes(NamedTuple):
    """The times of a table's rows, under one order of day and month."""

    clock: Array  # as the labels give it
    offset: Array | None  # from UTC, if the zone is known
    lengths: Array | None  # in seconds, if the labels state them
    edge: str  # "start" or "end" where the table says which its times are
    is_end: bool
    zone: str  # as the table names it
    kind: str  # "stamp", "numbered", "date" with no clock, or "clock" with no date
    others: pa.Array | None  # the labels that are not times
    has_names: bool  # those, or words before the times
    order: str = ""  # of `_ORDERS`, if the other fits too
    doubt: str = ""  # why the lengths may be wrong

    @property
    def instants(self) -> Array:
        """In UTC, if the zone is known."""
        return self.clock if self.offset is None else self.clock - self.offset


class _Column(NamedTuple):
    meaning: TimeColumn
    stamps: Stamps

    @property
    def has_date(self) -> bool:
        return not np.isnan(self.stamps.midnight[0, 0])

    @property
    def has_clock(self) -> bool:
        """A workbook's dates all come with the clock 00:00."""
        return not self.has_date or self.stamps.end is not None or bool((self.stamps.clock > 0).any())


class _Labels:
    """A table's label columns, sorted by what they hold."""

    def __init__(self, names: Sequence[str], cells: Sequence[pa.Array]) -> None:
        self.stamped: list[_Column] = []
        self.numbers: dict[str, Array] = {}  # by role
        self.numbered = TimeColumn("", "", "")  # the name of the hour, or else of the period
        self.zones: pa.Array | None = None
        self.unreadable: UnreadableTime | None = None
        others = []
        for name, column in zip(*split_joined_numbers(names, cells), strict=True):
            try:
                is_time = self._take(time_column(name), column)
            except UnreadableTime as error:
                self.unreadable = self.unreadable or error
                is_time = False
            if not is_time:
                others.append(column)
        self.midnight = numbered_dates(self.numbers)
        if self.midnight is None and not any(column.has_date for column in self.stamped):
            # Day 1 and day 2 are no dates, but they tell rows with the same clock apart.
            parts = (self.numbers[role] for role in ("year", "month", "day") if role in self.numbers)
            others += [pa.array(part).cast(pa.string()) for part in parts]
        self.others = pc.binary_join_element_wise(*others, " ") if others else None

    def _take(self, meaning: TimeColumn, cells: pa.Array) -> bool:
        if meaning.role == "zone":
            self.zones = cells
        elif stamps := read_stamps(cells, meaning.role):
            column = _Column(meaning, stamps)
            if not (meaning.role or np.isfinite(stamps.clock).any()):  # a name such as 1.2.10 is no date
                return False
            self.stamped.append(column)
        elif meaning.role and (numbers := read_numbers(cells, meaning.role)) is not None:
            self.numbers.setdefault(meaning.role, numbers)
            if meaning.role == "hour" or (meaning.role == "period" and not self.numbered.role):
                self.numbered = meaning
        else:
            return False
        return True


def read_times(names: Sequence[str], cells: Sequence[pa.Array]) -> list[RowTimes]:
    """Read the label columns with these `names` and `cells`.

    Returns:
        Nothing if the labels are not times. Two readings if the day and the month may be in either order, of
        which the one that spans less time is first. Otherwise the one reading.

    Raises:
        UnreadableTime: If the labels look like times, but one of them cannot be read.
    """
    labels = _Labels(names, cells)
    is_ambiguous = any(
        np.nan_to_num(np.diff(column.stamps.midnight, axis=0)).any() for column in labels.stamped
    )
    readings = [_reading(labels, order) for order in (1, 0)[: 1 + is_ambiguous]]
    found = [times for times in readings if times is not None]
    if labels.unreadable and (not found or found[0].kind == "date"):
        raise labels.unreadable
    if len(found) < 2 or np.array_equal(found[0].clock, found[1].clock):
        return found[:1]
    found = [times._replace(order=order) for times, order in zip(found, _ORDERS[::-1], strict=True)]
    return sorted(found, key=lambda times: np.ptp(times.clock))


def _times_of_row(names: Sequence[str], cells: Sequence[str]) -> list[RowTimes]:
    """Return `read_times` of one row, or nothing if it cannot be read."""
    with suppress(UnreadableTime):
        return (
            read_times(names, [pa.array([cell]) for cell in cells]) if 0 < len(cells) <= MOST_COLUMNS else []
        )
    return []


def is_skipped_hour(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Tell whether a row with these label `cells` lies in the hour that its zone's clocks jump over."""
    for times in _times_of_row(names, cells):
        if (zone := zone_named(times.zone, True)) and is_skipped(zone, times.clock[0] - times.is_end):
            return True
    return False


def may_be_repeated_hour(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Tell whether a row with these label `cells` may lie in the hour that comes twice in autumn."""
    readings = _times_of_row(names, cells)
    return any(times.kind != "clock" and clocks_may_change(times.clock)[0] for times in readings)


def _reading(labels: _Labels, order: int) -> RowTimes | None:
    dates = [column for column in labels.stamped if column.has_date]
    clocks = [_with_date(column, dates, labels) for column in labels.stamped if column.has_clock]
    # The time at which a file was published is the same in many rows, and a row's own is not.
    counts = [len(pc.unique(_clock_of(column.stamps, order))) for column in clocks] if clocks[1:] else [1]
    clocks = [column for column, count in zip(clocks, counts, strict=False) if 2 * count > max(counts)]
    if clocks:
        return _from_stamps(clocks, labels, order)
    midnight = dates[0].stamps.midnight[order] if dates else labels.midnight
    zone = labels.numbered.zone or (dates[0].meaning.zone if dates else "")
    numbered = numbered_clock(labels.numbers, midnight, labels.numbered.edge == "end")
    if numbered:
        clock = _rounded(numbered.clock + (0 if midnight is None else midnight))
        kind = "clock" if midnight is None else "numbered"
        times = _unzoned(labels, clock, kind, labels.numbered.edge, zone)
        times = times._replace(lengths=numbered.lengths, is_end=numbered.is_end, doubt=numbered.doubt)
        return _with_offsets(times, labels.zones, midnight)
    if dates and np.isfinite(dates[0].stamps.clock).any():
        return _from_stamps(dates, labels, order)
    return None if midnight is None else _unzoned(labels, midnight, "date", "", "")


def _unzoned(labels: _Labels, clock: Array, kind: str, edge: str, zone: str) -> RowTimes:
    has_names = labels.others is not None or any(column.stamps.has_names for column in labels.stamped)
    return RowTimes(clock, None, None, edge, edge == "end", zone, kind, labels.others, has_names)


def _with_date(column: _Column, dates: list[_Column], labels: _Labels) -> _Column:
    """A column of clocks takes the dates of another. `End time` prefers those of `End date`."""
    if column.has_date:
        return column
    if dates:
        dated = next((each for each in dates if each.meaning.edge == column.meaning.edge), dates[0])
        meaning = column.meaning._replace(zone=column.meaning.zone or dated.meaning.zone)
        return _Column(meaning, column.stamps._replace(midnight=dated.stamps.midnight))
    if labels.midnight is None:
        return column
    return column._replace(stamps=column.stamps._replace(midnight=np.tile(labels.midnight, (2, 1))))


def _clock_of(stamps: Stamps, order: int) -> Array:
    return np.nan_to_num(stamps.midnight[order]) + np.nan_to_num(stamps.clock)


def _from_stamps(columns: list[_Column], labels: _Labels, order: int) -> RowTimes:
    """Of several columns, one that names its zone is read, and a start rather than an end."""

    def rank(column: _Column) -> tuple[bool, bool, bool]:
        zone = zone_named(column.stamps.zone[0].as_py()) or zone_named(column.meaning.zone)
        return zone is None, column.meaning.edge == "end", column.meaning.edge != "start"

    column = min(columns, key=rank)
    meaning, stamps = column
    end = stamps.end
    if end is None and meaning.edge != "end":
        ends = (each for each in columns if each.meaning.edge == "end" and each.has_clock)
        end = next((each.stamps for each in ends if each.meaning.zone in (meaning.zone, "")), None)
    kind = "clock" if not column.has_date else "stamp" if column.has_clock else "date"
    clock = _rounded(_clock_of(stamps, order))
    times = _unzoned(labels, clock, kind, "start" if end else meaning.edge, meaning.zone)
    if end:
        times = times._replace(lengths=_stated_lengths(clock, stamps, end, order))
    elif not meaning.edge and (stamps.clock == DAY).any() and not (stamps.clock == 0).any():
        times = times._replace(is_end=True)
    return _with_offsets(
        times, stamps.zone if labels.zones is None or meaning.zone == "utc" else labels.zones
    )


def _rounded(clock: Array) -> Array:
    for step, distance in _ROUNDINGS:
        nearest = np.round(clock / step) * step
        error = np.abs(clock - nearest).max()
        if error == 0 or (error <= distance and len(pc.unique(nearest)) == len(pc.unique(clock.round()))):
            return nearest
    return clock.round(3 if np.ptp(clock) < len(clock) / 2 else 0)


def _stated_lengths(start: Array, stamps: Stamps, end: Stamps, order: int) -> Array | None:
    """None if an end is not after its start."""
    midnight = np.where(np.isnan(end.midnight[order]), start // DAY * DAY, end.midnight[order])
    lengths = _rounded(midnight + np.nan_to_num(end.clock)) - start
    shift = _stated_offsets(end.zone) - _stated_offsets(stamps.zone)
    lengths -= np.nan_to_num(shift)
    lengths[lengths < -HOUR] += DAY  # as in 23:45 - 00:00
    # With no offsets to say so, the row in which the clocks change seems an hour longer or shorter.
    neighbour = np.concatenate([lengths[1:2], lengths[:-1]]) if len(lengths) > 1 else lengths
    following = np.append(lengths[1:], neighbour[-1])
    is_odd = (np.abs(lengths - neighbour) == HOUR) & (neighbour == following) & (neighbour > 0)
    changed = is_odd & np.isnan(shift) & clocks_may_change(start)
    lengths[changed] = neighbour[changed]
    return lengths if (lengths > 0).all() else None


def _zones_of(texts: pa.Array) -> tuple[list[tzinfo | None], Array]:
    """The distinct zones, and each row's among them."""
    coded = texts.dictionary_encode()
    # A column of offsets may leave out the plus sign.
    names = (re.sub(r"^(?=[0-9])", "+", text) for text in coded.dictionary.to_pylist())
    return list(map(zone_named, names)), coded.indices.to_numpy()


def _stated_offsets(texts: pa.Array) -> Array:
    zones, zone_of_row = _zones_of(texts)
    offsets = [zone.utcoffset(None) if zone else None for zone in zones]
    return np.array([np.nan if offset is None else offset.total_seconds() for offset in offsets])[zone_of_row]


def _with_offsets(times: RowTimes, texts: pa.Array | None, midnight: Array | None = None) -> RowTimes:
    """A row's own zone, in `texts`, goes before that of the column's name. Every row needs one."""
    clock = times.clock
    zones, zone_of_row = ([None], np.zeros(len(clock), int)) if texts is None else _zones_of(texts)
    known = [zone for each in zones if (zone := each or zone_named(times.zone, True))]
    if len(known) < len(zones):
        return times
    name = times.zone if texts is None or zones[zone_of_row[0]] is None else texts[0].as_py().strip(" ,()[]")
    fixed = [each.total_seconds() for zone in known if (each := zone.utcoffset(None)) is not None]
    if len(fixed) == len(known):
        return times._replace(offset=np.array(fixed)[zone_of_row], zone=name)

    def offsets_at(read_at: Array) -> Array:
        offsets = np.empty(len(clock))
        for index, zone in enumerate(known):
            rows = zone_of_row == index
            offsets[rows] = utc_offsets(zone, read_at[rows], repeated[rows])
        return offsets

    # When the clocks change, an hour's end may be on the old clock or the new, and numbered periods may just
    # count on from midnight. The way that gives the most even steps is the table's.
    repeated = _repeated(times)
    ways = [clock, *[clock - 1] * times.is_end, *([] if midnight is None else [midnight])]
    offset = min(map(offsets_at, ways), key=lambda each: np.count_nonzero(np.diff(np.sort(clock - each), 2)))
    return times._replace(offset=offset, zone=name)


def oldest_first(clock: Array) -> Array:
    """Return the row numbers in the file's order, or in reverse if its times go back again and again."""
    rows = np.arange(len(clock))
    return rows[::-1] if np.sign(np.diff(clock)).sum() < -1 else rows


def _repeated(times: RowTimes) -> Array:
    """Mark each second row with the same clock. Where most clocks recur, the other labels must agree too."""
    rows = oldest_first(times.clock)
    keys = [times.clock[rows]]
    if times.others is not None and len(pc.unique(times.clock)) <= len(rows) / 2:
        keys.append(times.others.dictionary_encode().indices.to_numpy()[rows])
    order = np.lexsort(keys)
    repeated = np.zeros(len(rows), bool)
    repeated[rows[order[1:]]] = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    return repeated
