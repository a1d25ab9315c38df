"""From the cells of a table to scenarios, a row each or, in a long table, several rows each."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.header import Header
from gnn_lse.io.tables.names import QUANTITIES, UnknownName, key_of
from gnn_lse.io.tables.outages import listed_rows

Texts = dict[int, list[str]]  # by column
_TOTALS = {form for word in ("total", "grand total", "sum") for form in (word, word.title(), word.upper())}


@dataclass(frozen=True)
class Chunk:
    labels: list[str]
    scenarios: Scenarios
    share_read: float  # of the file, for a progress bar


class Block(NamedTuple):
    header: Header
    rows: Sequence[int]  # row numbers, for messages
    numbers: Array  # (rows, numeric columns) in MW, MVAr and p.u.
    texts: Texts
    share_read: float

    def labels(self) -> list[str] | None:
        """Several columns of labels, such as a date and a time, are joined."""
        header, columns = self.header, [self.texts[column] for column in self.header.labels]
        if not columns:
            return None
        labels = (
            columns[0]
            if len(columns) == 1
            else [" ".join(filter(None, row)) for row in zip(*columns, strict=True)]
        )
        if "" in labels:
            raise header.error(self.rows[labels.index("")], header.labels[0], "the cell is empty.")
        for total in _TOTALS.intersection(labels):
            row = self.rows[labels.index(total)]
            header.warn(
                f"row {row}: {total!r} is solved as a scenario. Remove it if it only sums the others."
            )
        return labels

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

    def scale(self) -> Array:
        header = self.header
        for row, index in np.argwhere((self.numbers <= 0) & (header.quantity == "vg"))[:1]:
            raise header.error(self.rows[row], header.numeric[index], "a voltage set-point must be positive.")
        return self.numbers[:, header.quantity == "load_scale"].prod(axis=1, keepdims=True)


def _case_tables(header: Header, scale: Array) -> dict[str, Array]:
    grid = header.elements.grid
    tables = {"pd": scale * grid.pd, "qd": scale * grid.qd}
    return tables | {
        q: np.tile(getattr(grid, q), (len(scale), 1)) for q in ("pg", "vg") if q in header.quantity
    }


def wide_chunks(blocks: Iterable[Block]) -> Iterator[Chunk]:
    """Scenarios without a label are numbered from 1."""
    count = 0
    for block in blocks:
        header = block.header
        labels = block.labels() or [str(count + offset + 1) for offset in range(len(block.rows))]
        count += len(labels)
        tables = _case_tables(header, block.scale())
        for quantity, table in tables.items():
            given = header.quantity == quantity
            table[:, header.element[given]] = block.numbers[:, given]
        yield Chunk(labels, Scenarios.of(header.elements.grid, **tables, **block.lists()), block.share_read)


def long_chunks(header: Header, blocks: Iterable[Block], size: int) -> Iterator[Chunk]:
    """A scenario's rows may lie anywhere, so all are read first. With no labels there is one scenario."""
    position: dict[str, int] = {}
    spelling: dict[str, str] = {}  # the first, of labels that differ only in case or Unicode form
    whole: list[tuple[float, dict[str, list[int]]]] = []  # what holds for all of a scenario's rows
    parts = []
    for block in blocks:
        labels, lists = block.labels() or ["1"] * len(block.rows), block.lists()
        same = {
            text: unicodedata.normalize("NFKC", text).casefold().rstrip(".") for text in dict.fromkeys(labels)
        }
        labels = [spelling.setdefault(same[label], label) for label in labels]
        for k, (label, scale) in enumerate(zip(labels, block.scale()[:, 0].tolist(), strict=True)):
            if position.setdefault(label, len(position)) == len(whole):
                whole.append((scale, {kind: [] for kind in lists}))
            first_scale, kept = whole[position[label]]
            for kind, rows in lists.items():
                kept[kind] = kept[kind] or rows[k]
            if scale != first_scale or any(rows[k] and rows[k] != kept[kind] for kind, rows in lists.items()):
                cause = f"scenario {label[:40]!r} has another load_scale or other outages in an earlier row."
                raise header.error(block.rows[k], min(header.keys.values()), cause)
        scenario = np.array([position[label] for label in labels])
        parts.append((scenario, np.array(block.rows), _elements_of(block), block.numbers))
    scenario, numbers, element, values = (np.concatenate(tables) for tables in zip(*parts, strict=True))
    _refuse_repeats(header, scenario, numbers, element)

    order, labels = np.argsort(scenario, kind="stable"), list(position)
    bounds = np.searchsorted(scenario[order], np.arange(0, len(labels) + size, size))
    for first, start, end in zip(range(0, len(labels), size), bounds, bounds[1:], strict=False):
        chosen, own = order[start:end], whole[first : first + size]
        tables = _case_tables(header, np.array([[scale] for scale, _ in own]))
        for index in np.flatnonzero(np.isin(header.quantity, QUANTITIES)):
            tables[header.quantity[index]][scenario[chosen] - first, element[chosen, index]] = values[
                chosen, index
            ]
        lists = {kind: [kept[kind] for _, kept in own] for kind in header.lists}
        scenarios = Scenarios.of(header.elements.grid, **tables, **lists)
        yield Chunk(labels[first : first + size], scenarios, (first + len(own)) / len(labels))


def _elements_of(block: Block) -> Array:
    """(rows, numeric columns): the bus or the generator that each value is for."""
    header, found = block.header, np.zeros(block.numbers.shape, np.int32)
    for quantities, is_gen in ((("pd", "qd"), False), (("pg", "vg"), True)):
        if (columns := np.isin(header.quantity, quantities)).any():
            by_bus = not is_gen or "gen" not in header.keys
            cells, known = block.texts[column := header.keys["bus" if by_bus else "gen"]], {}
            for cell in dict.fromkeys(cells):
                try:
                    key = key_of(cell)
                    known[cell] = header.elements.gen(key, by_bus) if is_gen else header.elements.bus(key)
                except UnknownName as error:
                    raise header.error(block.rows[cells.index(cell)], column, str(error)) from None
            found[:, columns] = np.array([known[cell] for cell in cells])[:, None]
    return found


def _refuse_repeats(header: Header, scenario: Array, numbers: Array, element: Array) -> None:
    for index in np.flatnonzero(np.isin(header.quantity, QUANTITIES)):
        order = np.lexsort((element[:, index], scenario))
        for at in np.flatnonzero((np.diff(scenario[order]) == 0) & (np.diff(element[order, index]) == 0))[:1]:
            cause = f"row {numbers[order[at]]} has already set this in the same scenario."
            raise header.error(numbers[order[at + 1]], header.numeric[index], cause)
