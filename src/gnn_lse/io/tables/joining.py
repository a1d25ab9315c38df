"""Several files' rows side by side, matched by their labels."""

import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from gnn_lse.errors import InputError
from gnn_lse.io.tables.blocks import GivenValues, TableSource, joined_label
from gnn_lse.io.tables.names import key_of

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


def _key(cells: Sequence[str], order: list[int]) -> str:
    """The same for 01 and 1, and for each way of writing an ISO time."""
    text = unicodedata.normalize("NFKC", joined_label([cells[k] for k in order]))
    if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
        with suppress(ValueError):
            time = datetime.fromisoformat(re.sub(r"(?<=[0-9]) 00:00:00 (?=[0-9]+:)", " ", text))
            return str(time.timestamp() if time.tzinfo else time)
    padding = r"(?<=[0-9]:[0-9]{2}):00$|(?<![0-9.])0+(?=[0-9])|(?<=[0-9])\.0+(?= |$)"
    return re.sub(padding, "", " ".join(text.casefold().split()))


class _Follower:
    """Hands out a file's rows in the order of the first file's. A label that repeats is matched in turn."""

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
        self._in_step = self._order == self._first_order
        self._waiting: dict[str, deque[tuple[GivenValues, int]]] = defaultdict(deque)

    def matching(self, labels: Sequence[tuple[str, ...]]) -> GivenValues:
        if not self._waiting and (part := next(self._source.parts, None)):
            if self._in_step and part.labels == labels:
                return part
            self._keep(part)
        rows = [self._take(cells) for cells in labels]
        lists = {kind: [part.lists[kind][row] for part, row in rows] for kind in rows[0][0].lists}
        return GivenValues(labels, np.array([part.numbers[row] for part, row in rows]), lists, 0.0)

    def finish(self) -> None:
        if not self._waiting and (part := next(self._source.parts, None)):
            self._keep(part)
        for rows in self._waiting.values():
            part, row = rows[0]
            raise _unmatched(self._first, self._source, part.labels[row], "")

    def _keep(self, part: GivenValues) -> None:
        for row, cells in enumerate(part.labels):
            self._waiting[_key(cells, self._order)].append((part, row))

    def _take(self, cells: tuple[str, ...]) -> tuple[GivenValues, int]:
        key = _key(cells, self._first_order)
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
