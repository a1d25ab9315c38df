"""The times of one table, which are read only when something needs them."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pyarrow as pa

from gnn_lse.errors import GridWarning
from gnn_lse.io.tables.times.columns import time_column
from gnn_lse.io.tables.times.lengths import RowLengths, row_lengths
from gnn_lse.io.tables.times.reading import MOST_COLUMNS, RowTimes, read_times
from gnn_lse.io.tables.times.shown import DatedLabels
from gnn_lse.io.tables.times.stamps import UnreadableTime


class TableTimes:
    """A table's labels as times.

    The order of day and month, the periods in a day and a row's length may all depend on the last row. So
    the labels are read as a whole, apart from the values, which come a chunk at a time.

    Args:
        name: The file's name, for messages.
        columns: The names of the label columns.
        top: The labels of the first rows.
        read_labels: Returns the whole of each label column.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[str],
        top: Sequence[tuple[str, ...]],
        read_labels: Callable[[], list[pa.Array]],
    ) -> None:
        self.name = name
        self._columns = columns if len(columns) <= MOST_COLUMNS else ()
        self._top = top
        self._read_labels = read_labels
        self.unreadable: str | None = None  # the label for which there are no `readings`
        self.zones = {time_column(name).zone for name in self._columns} - {""}

    @cached_property
    def readings(self) -> list[RowTimes]:
        """As `read_times` gives them."""
        has_clock = any(re.search("[0-9]:[0-9]", cell) for cells in self._top for cell in cells)
        is_named = any(time_column(name).role for name in self._columns)
        if self._columns and (is_named or has_clock or self._begins_with_times):
            try:
                return read_times(self._columns, [cells.cast(pa.string()) for cells in self._read_labels()])
            except UnreadableTime as error:
                self.unreadable = error.args[0]
        return []

    @cached_property
    def _begins_with_times(self) -> bool:
        if self._columns:
            with suppress(UnreadableTime):
                return bool(read_times(self._columns, list(map(pa.array, zip(*self._top, strict=True)))))
        return False

    def is_like(self, other: "TableTimes") -> bool:
        """Tell whether the same labels mean the same times in the `other` table."""
        return list(map(time_column, self._columns)) == list(map(time_column, other._columns))

    def shown(self, labels: Sequence[tuple[str, ...]]) -> DatedLabels | None:
        """Return some rows' `labels` as a report shows them, or None if they are not times."""
        return DatedLabels(self._columns, labels) if self._begins_with_times else None

    def lengths(self) -> RowLengths | None:
        """Return the rows' lengths, or None if the labels give none. What is in doubt gets a warning."""
        if not self.readings or len(self.readings[0].clock) < 2:
            if self.unreadable is not None:
                self._warn(
                    f"{self.unreadable[:60]!r} cannot be read as a time of this table, so each row is taken "
                    "to last one hour. Write all times in one way, as in 2025-01-31 08:15."
                )
            return None
        times = self.readings[0]
        lengths, *others = map(row_lengths, self.readings)
        hours = [np.ones(len(times.clock)) if each is None else each.hours for each in (lengths, *others)]
        if not np.array_equal(hours[0], hours[-1]):
            self._warn(
                f"dates such as {' '.join(self._top[-1])[:40]!r} are ambiguous. They are read with the "
                f"{times.order} first, so the rows last {hours[0].sum():,.10g} hours; with the "
                f"{self.readings[1].order} first they would last {hours[1].sum():,.10g}. Write them as in "
                "2025-01-31 to be sure."
            )
        if times.doubt:
            self._warn(f"{times.doubt}. Label the rows as in 2025-01-31 08:15 to be sure.")
        return lengths

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", GridWarning, stacklevel=3)
