"""The rows of two files, paired by their times."""

import warnings
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.io.tables.times.lengths import row_lengths
from gnn_lse.io.tables.times.reading import RowTimes, oldest_first
from gnn_lse.io.tables.times.stamps import each_distinct
from gnn_lse.io.tables.times.table import TableTimes
from gnn_lse.io.tables.times.zones import HOUR, spelt_time


def paired_rows(first: TableTimes, second: TableTimes, done: int, key: Callable[[str], str]) -> Array | None:
    """Pair the rows that are for the same interval.

    Args:
        first: The file that sets the order.
        second: The file that follows it.
        done: How many rows at the top of both are paired already. Rows count from there.
        key: Gives the same text for labels that mean the same. It is for those that are not times.

    Returns:
        For each row of the first file, the second's. None if the labels are not times or do not match as
        times, but still might as text.

    Raises:
        InputError: If one file has a time that the other lacks.
    """
    if not all([first.readings, second.readings]):
        _warn_of_text_join(first, second)
        return None
    ours = first.readings[0]
    theirs = second.readings[0]
    in_utc = ours.offset is not None and theirs.offset is not None
    edges_differ = {ours.edge, theirs.edge} == {"start", "end"}
    others = _other_labels(ours, theirs, key)
    pairs = sorted(product(first.readings, second.readings), key=lambda pair: pair[0].order != pair[1].order)
    # A file that does not say which edge its times are may have the same as the other.
    ways = [ours.is_end != theirs.is_end]
    ways += [False] * (ways[0] and not edges_differ)
    for by_start, pair in product(ways, pairs):
        keys = [
            (_moments(times, in_utc, by_start)[done:], other[done:])
            for times, other in zip(pair, others, strict=True)
        ]
        if (rows := _same_rows(*keys)) is not None:
            for message in _doubts((first, second), pair, by_start):
                warnings.warn(message, GridWarning, stacklevel=2)
            return rows
    # Numbers and lone clocks are read with some guessing, so their text gets a second chance.
    kinds = {ours.kind, theirs.kind}
    if in_utc or edges_differ or not ("clock" in kinds or kinds == {"numbered"}):
        _refuse((first, second), [_moments(times, in_utc, ways[0]) for times in pairs[0]], in_utc, ways[0])
    return None


def _warn_of_text_join(first: TableTimes, second: TableTimes) -> None:
    causes = [
        f"{file.name}: {file.unreadable[:60]!r} cannot be read as a time"
        for file in (first, second)
        if file.unreadable
    ]
    if first.zones and second.zones and first.zones != second.zones:
        zones = " and ".join(min(file.zones).upper() for file in (first, second))
        causes.append(
            f"{first.name} and {second.name} name the zones {zones}, but not both have dates and times"
        )
    for cause in causes[:1]:
        warnings.warn(f"{cause}, so the files are joined on their labels as text.", GridWarning, stacklevel=3)


def _other_labels(ours: RowTimes, theirs: RowTimes, key: Callable[[str], str]) -> list[Array]:
    """As numbers. They have to match only if both files have some."""
    if ours.others is None or theirs.others is None:
        return [np.zeros(len(times.clock)) for times in (ours, theirs)]
    codes: dict[str, int] = {}
    return [
        each_distinct(others, lambda text: codes.setdefault(key(text), len(codes)))
        for others in (ours.others, theirs.others)
    ]


def _moments(times: RowTimes, in_utc: bool, by_start: bool) -> Array:
    moments = times.instants if in_utc else times.clock
    if not (by_start and times.is_end):
        return moments
    lengths = row_lengths(times)
    return moments - (HOUR if lengths is None else (lengths.hours * HOUR).round(3))


def _same_rows(ours: tuple[Array, Array], theirs: tuple[Array, Array]) -> Array | None:
    """Each argument is a file's times and other labels. Rows that are alike in both are paired in turn."""
    orders = []
    for moments, others in (ours, theirs):
        rows = oldest_first(moments)
        orders.append(rows[np.lexsort((others[rows], moments[rows]))])
    if not all(np.array_equal(a[orders[0]], b[orders[1]]) for a, b in zip(ours, theirs, strict=True)):
        return None
    return orders[1][np.argsort(orders[0])]


def _doubts(files: tuple[TableTimes, ...], pair: tuple[RowTimes, ...], by_start: bool) -> Iterator[str]:
    """What had to be assumed of each file to make the two match."""
    for file, other, times, theirs in zip(files, files[::-1], pair, pair[::-1], strict=True):
        rivals = [each for each in file.readings if each is not times]
        if times.order != theirs.order and any(np.ptp(each.clock) <= np.ptp(times.clock) for each in rivals):
            yield (
                f"{file.name}: its dates are ambiguous. They are read with the {times.order} first, since "
                f"they then match those of {other.name}. Write them as in 2025-01-31 to be sure."
            )
        is_other_zone = times.zone and theirs.zone not in ("", times.zone)
        if times.offset is None and (theirs.offset is not None or is_other_zone):
            yield (
                f"{file.name}: its times name no known zone, so they are taken to be on the clock of "
                f"{other.name} ({_zone_name(theirs)}). If they are not, name the zone, as in Time (CET/CEST)."
            )
        if theirs.is_end and not (times.is_end or by_start or times.kind == theirs.kind == "numbered"):
            yield f"{file.name}: its times are taken as the ends of its rows, as those of {other.name} are."


def _zone_name(times: RowTimes) -> str:
    return times.zone.upper()[:40]


def _refuse(files: tuple[TableTimes, ...], moments: list[Array], in_utc: bool, by_start: bool) -> None:
    """Name the first time that one file has and the other lacks, if there is one."""
    utc = " UTC" * in_utc
    spans = [
        f"{file.name} runs from {_spelt(own.min(), file)} to {_spelt(own.max(), file)}{utc}"
        + f" (it is written in {_zone_name(file.readings[0])})" * in_utc
        for file, own in zip(files, moments, strict=True)
    ]
    rule = "the instant, since both name their zones" if in_utc else "their times"
    rule += ", and by the start of each row" * by_start
    for having, lacking in ((0, 1), (1, 0)):
        for missing in np.setdiff1d(moments[having], moments[lacking])[:1]:
            raise InputError(
                f"{files[lacking].name}: no row matches {_spelt(missing, files[having])}{utc} of "
                f"{files[having].name}. The files are joined by {rule}: {', and '.join(spans)}."
            )


def _spelt(moment: float, file: TableTimes) -> str:
    text = spelt_time(moment)
    return text[11:] if file.readings[0].kind == "clock" else text
