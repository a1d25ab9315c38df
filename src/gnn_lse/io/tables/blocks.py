"""A file's rows as they are read, and as what they give each scenario."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.io.tables.header import TableHeader
from gnn_lse.io.tables.names import UnknownName
from gnn_lse.io.tables.outages import listed_rows
from gnn_lse.io.tables.times.table import TableTimes

Texts = dict[int, list[str]]  # by column
_TOTALS = {form for word in ("total", "grand total", "sum") for form in (word, word.title(), word.upper())}


class GivenValues(NamedTuple):
    """Consecutive scenarios of one `TableSource`."""

    labels: Sequence[tuple[str, ...]]  # a cell of each label column
    numbers: Array  # (scenarios, columns); NaN where a long table leaves a value out
    lists: dict[str, list[list[int]]]  # of outages
    share_read: float  # of the file, for a progress bar


class TableSource(NamedTuple):
    """A file with a row for each scenario, whatever its own layout."""

    header: TableHeader
    labels: list[int]  # the header's columns
    names: list[str]  # of each column of numbers, for messages
    quantity: Array
    element: Array
    parts: Iterator[GivenValues]
    times: TableTimes


def joined_label(cells: Sequence[str]) -> str:
    """Several columns of labels, such as a date and a time, make one."""
    return " ".join(filter(None, cells))


class TableBlock(NamedTuple):
    """Consecutive rows of one file, with their numbers converted and checked."""

    header: TableHeader
    rows: Sequence[int]  # row numbers, for messages
    numbers: Array  # (rows, numeric columns) in MW, MVAr and p.u.
    texts: Texts
    share_read: float

    def labels(self) -> list[tuple[str, ...]] | None:
        header = self.header
        if not (cells := list(zip(*(self.texts[column] for column in header.labels), strict=True))):
            return None
        labels = list(map(joined_label, cells))
        if "" in labels:
            raise header.error(self.rows[labels.index("")], header.labels[0], "the cell is empty.")
        firsts = self.texts[header.labels[0]]
        for total in _TOTALS.intersection(labels) | _TOTALS.intersection(firsts):
            row = self.rows[(labels if total in labels else firsts).index(total)]
            header.warn(
                f"row {row}: {total!r} is solved as a scenario. Remove it if it only sums the others."
            )
        return cells

    def lists(self) -> dict[str, list[list[int]]]:
        found: dict[str, list[list[int]]] = {}
        for kind, column in self.header.lists.items():
            known: dict[str, list[int]] = {}
            for row, cell in zip(self.rows, self.texts[column], strict=True):
                try:
                    if cell not in known:
                        known[cell] = sorted(
                            set(listed_rows(cell, self.header.elements, kind == "gen_outages"))
                        )
                except UnknownName as error:
                    raise self.header.error(row, column, str(error)) from None
            found[kind] = [known[cell] for cell in self.texts[column]]
        return found

    def checked(self) -> Array:
        """The numbers."""
        header = self.header
        for quantity, wrong, problem in (
            ("vg", np.less_equal, "a voltage set-point must be positive."),
            ("vm_start", np.less, "a voltage cannot be negative; 0 is a bus with no supply."),
            ("rating", np.less, "a rating cannot be negative; 0 is unrated."),
        ):
            columns = np.flatnonzero(header.quantity == quantity)
            for row, index in np.argwhere(wrong(self.numbers[:, columns], 0))[:1]:
                raise header.error(self.rows[row], header.numeric[columns[index]], problem)
        return self.numbers


def wide_source(
    first: TableBlock, rest: Iterable[TableBlock], all_labels: Callable[[], list[pa.Array]]
) -> TableSource:
    """Scenarios without a label are numbered from 1. `all_labels` reads the label columns to their end."""
    header = first.header

    def parts() -> Iterator[GivenValues]:
        count = 0
        for block in chain([first], rest):
            labels = block.labels() or [(str(count + offset + 1),) for offset in range(len(block.rows))]
            count += len(labels)
            yield GivenValues(labels, block.checked(), block.lists(), block.share_read)

    top = [first.texts[column][:2] for column in header.labels]
    times = TableTimes(
        header.source, header.names_of(header.labels), list(zip(*top, strict=True)), all_labels
    )
    names = header.names_of(header.numeric)
    return TableSource(header, header.labels, names, header.quantity, header.element, parts(), times)
