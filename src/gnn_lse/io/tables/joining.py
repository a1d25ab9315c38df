"""Several files' rows side by side, matched by their labels."""

import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.io.tables.blocks import GivenValues, TableSource, joined_label
from gnn_lse.io.tables.names import key_of
from gnn_lse.io.tables.times.matching import paired_rows

_COARSEST_FIRST = {"year": 0, "jahr": 0, "month": 1, "monat": 1, "day": 2, "tag": 2, "date": 2, "datum": 2}


def joined(first: TableSource, *others: TableSource) -> Iterator[GivenValues]:
    """In the first's order. Only rows that come earlier in another file wait in memory."""
    followers = [_Follower(other, first) for other in others]
    for part in first.parts:
        parts = [part, *(follower.matching(part.labels) for follower in followers)]
        lists = {kind: rows for each in parts for kind, rows in each.lists.items()}
        yield (
            part._replace(numbers=np.hstack([each.numbers for each in parts]), lists=lists)
            if others
            else part
        )
    for follower in followers:
        follower.finish()


def _label_names(source: TableSource) -> list[str]:
    return [key_of(source.header.names[column]) for column in source.labels] or [""]


def _text_key(label: str) -> str:
    """The same for 01 and 1, in any letter case, and with or without the T and the seconds of a time."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    text = re.sub(r"(?<=[0-9])(t| 00:00:00 )(?=[0-9]+:)", " ", text)
    padding = r"(?<=[0-9]:[0-9]{2}):00$|(?<![0-9.])0+(?=[0-9])|(?<=[0-9])\.0+(?= |$)"
    return re.sub(padding, "", text)


class _Follower:
    """Hands out a file's rows in the order of the first file's.

    While both files have the same labels, nothing needs to be read in them. From the first difference on,
    rows are paired by their times, or else by their text. A label that repeats is matched in turn.
    """

    def __init__(self, source: TableSource, first: TableSource) -> None:
        self._source = source
        self._first = first
        own = _label_names(source)
        theirs = _label_names(first)
        alike = sorted(own) == sorted(theirs)  # then the columns may stand in any order
        self._order, self._first_order = (
            sorted(range(len(names)), key=lambda k: (_COARSEST_FIRST.get(names[k], 3), names[k] * alike))
            for names in (own, theirs)
        )
        self._is_identical = self._order == self._first_order and source.times.is_like(first.times)
        self._handed_out = 0
        self._kept = 0
        self._paired: Array | None = None  # for each row of the first file, this one's
        self._waiting: dict[str | int, deque[tuple[GivenValues, int]]] = defaultdict(deque)
        if not self._is_identical:
            self._pair_by_time()

    def matching(self, labels: Sequence[tuple[str, ...]]) -> GivenValues:
        start = self._handed_out
        if not self._waiting and (part := next(self._source.parts, None)):
            if self._is_identical and part.labels != labels:
                self._is_identical = False
                self._pair_by_time()
            if self._is_identical or self._is_in_step(part, labels):
                self._kept = self._handed_out = start + len(labels)
                return part
            self._keep(part)
        self._handed_out += len(labels)
        if self._paired is None:
            keys = [_text_key(joined_label([cells[k] for k in self._first_order])) for cells in labels]
        else:
            keys = self._paired[start : self._handed_out].tolist()
        rows = list(map(self._take, keys, labels))
        lists = {kind: [part.lists[kind][row] for part, row in rows] for kind in rows[0][0].lists}
        return GivenValues(labels, np.array([part.numbers[row] for part, row in rows]), lists, 0.0)

    def finish(self) -> None:
        if not self._waiting and (part := next(self._source.parts, None)):
            self._keep(part)
        for rows in self._waiting.values():
            part, row = rows[0]
            raise _unmatched(self._first, self._source, part.labels[row], "")

    def _pair_by_time(self) -> None:
        done = self._handed_out
        if (rows := paired_rows(self._first.times, self._source.times, done, _text_key)) is not None:
            self._paired = np.concatenate([np.arange(done), done + rows])

    def _is_in_step(self, part: GivenValues, labels: Sequence[tuple[str, ...]]) -> bool:
        if self._paired is None:
            return self._order == self._first_order and part.labels == labels
        wanted = self._paired[self._handed_out : self._handed_out + len(labels)]
        return np.array_equal(wanted, self._kept + np.arange(len(part.labels)))

    def _keep(self, part: GivenValues) -> None:
        for row, cells in enumerate(part.labels):
            if self._paired is None:
                self._waiting[_text_key(joined_label([cells[k] for k in self._order]))].append((part, row))
            else:
                self._waiting[self._kept + row].append((part, row))
        self._kept += len(part.labels)

    def _take(self, key: str | int, cells: tuple[str, ...]) -> tuple[GivenValues, int]:
        while key not in self._waiting:
            if (part := next(self._source.parts, None)) is None:
                spare = [joined_label(part.labels[row]) for (part, row), *_ in self._waiting.values()][:1]
                raise _unmatched(
                    self._source, self._first, cells, "".join(f" Its next is {s[:40]!r}." for s in spare)
                )
            self._keep(part)
        found = self._waiting[key].popleft()
        if not self._waiting[key]:
            del self._waiting[key]
        return found


def _unmatched(lacking: TableSource, having: TableSource, cells: Sequence[str], more: str) -> InputError:
    counted = " Rows without a label count from 1." * (not (lacking.labels and having.labels))
    return InputError(
        f"{lacking.header.source}: no row matches {joined_label(cells)[:40]!r} of {having.header.source}, "
        f"and files are joined on their labels.{more}{counted}"
    )
