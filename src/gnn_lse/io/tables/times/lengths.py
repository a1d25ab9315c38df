"""How long each row of a table lasts."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.io.tables.times.reading import RowTimes
from gnn_lse.io.tables.times.zones import DAY, HOUR

_LONGEST_STEP = DAY + HOUR  # the day on which the clocks go back
_GAP_FROM = 1.5  # times the steps around it


class RowLengths(NamedTuple):
    """The lengths of a table's rows, or of some of them."""

    hours: Array
    place: Array  # of each row, when the whole table is put in order of time
    before_gap: Array  # marks the rows after which some time has no row
    source: str  # "labels", the "steps" between them, or "" for numbered rows that count as hours

    def part(self, rows: slice) -> "RowLengths":
        return RowLengths(self.hours[rows], self.place[rows], self.before_gap[rows], self.source)


def row_lengths(times: RowTimes) -> RowLengths | None:
    """Return each row's length, or None if the rows are separate moments and no series.

    A row lasts until the next time in the table, in whatever order the rows are. Rows with the same time,
    such as those of the repeated autumn hour, each have that length.
    """
    instants = _over_midnight(times.clock) if times.kind == "clock" else times.instants
    distinct, which = np.unique(instants, return_inverse=True)
    # A table that goes over the same times again, for another scenario, is left in its own order.
    is_one_series = len(distinct) > 0.75 * len(instants)
    place = np.argsort(np.argsort(instants, kind="stable")) if is_one_series else np.arange(len(instants))
    if times.lengths is not None:
        source = "" if times.kind == "numbered" and (times.lengths == HOUR).all() else "labels"
        return RowLengths(times.lengths / HOUR, place, np.zeros(len(place), bool), source)
    steps = np.diff(distinct)
    if not len(steps) or (times.kind == "date" and len(distinct) < len(instants)):
        return None
    is_uneven = not (steps[1:] == steps[:-1]).any()
    if np.mean(steps > _LONGEST_STEP) >= 0.5 or (times.has_names and is_uneven and steps.min() > HOUR):
        return None

    # A row that is labelled by its end lasts since the time before it, which is the same rule in reverse.
    direction = -1 if times.is_end else 1
    is_gap = _gaps(steps)
    is_known = np.append(~is_gap[::direction], False)
    latest_known = np.maximum.accumulate(np.where(is_known, np.arange(len(distinct)), is_known.argmax()))
    lengths = steps[::direction][latest_known][::direction]
    return RowLengths(lengths[which] / HOUR, place, np.append(is_gap, False)[which], "steps")


def _gaps(steps: Array) -> Array:
    """Mark the steps over missing rows: those of more than a day, and a lone long one among even steps."""
    if len(steps) < 3:
        return steps > _LONGEST_STEP
    padded = np.pad(steps, 2, constant_values=np.nan)
    earlier, before, _, after, later = (padded[shift : shift + len(steps)] for shift in range(5))

    def alike(first: Array, second: Array) -> Array:
        return np.abs(first - second) <= 0.1 * second

    is_even_before = alike(earlier, before) | np.isnan(before)
    is_even_after = alike(later, after) | np.isnan(after)
    is_among_even = alike(before, after) | (is_even_before & is_even_after)
    # At either end there is too little to go by, and an hour before quarter hours is likelier than a gap.
    is_among_even[[0, -1]] &= steps[[0, -1]] > HOUR
    return (steps > _LONGEST_STEP) | (is_among_even & (steps > _GAP_FROM * np.fmax(before, after)))


def _over_midnight(clock: Array) -> Array:
    """Clocks with no date pass into the next day where they jump back, unless they are in no order at all."""
    steps = np.diff(clock)
    direction = -1 if np.sign(steps).sum() < 0 else 1
    is_new_day = direction * steps < -HOUR
    if np.count_nonzero(is_new_day) > max(len(clock) / 4, 1):
        return clock
    return clock + direction * DAY * np.append(0, np.cumsum(is_new_day))
