"""A long table, whose rows each give one element, as a row for each scenario."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.io.tables.blocks import GivenValues, TableBlock, TableSource, joined_label
from gnn_lse.io.tables.header import TableHeader
from gnn_lse.io.tables.names import ELEMENT_OF, QUANTITIES, UnknownName, key_of
from gnn_lse.io.tables.times.reading import may_be_repeated_hour
from gnn_lse.io.tables.times.table import TableTimes

_MOST_REPEATED = 2000


def long_source(header: TableHeader, blocks: Iterable[TableBlock], size: int) -> TableSource:
    """A scenario's rows may lie anywhere, so all are read first. With no labels there is one scenario."""
    cells: dict[tuple[str, ...], int] = {}
    outages: dict[str, dict[tuple[int, ...], int]] = {kind: {(): 0} for kind in header.lists}
    parts = []
    for block in blocks:
        label = [cells.setdefault(row, len(cells)) for row in block.labels() or [("1",)] * len(block.rows)]
        lists = [
            [outages[kind].setdefault(tuple(each), len(outages[kind])) for each in rows]
            for kind, rows in block.lists().items()
        ]
        codes = np.column_stack([label, block.rows, *lists])
        parts.append((codes, _elements_of(block), block.checked()))
    codes, element, values = (np.concatenate(tables) for tables in zip(*parts, strict=True))
    rows = codes[:, 1]
    own = np.flatnonzero(np.isin(header.quantity, QUANTITIES))

    kept = [
        k
        for k in range(len(header.labels))
        if not _describes(header, k, list(cells), codes[:, 0], element[:, own[0]])
    ]
    labels, scenario = _scenarios([tuple(row[k] for k in kept) or ("1",) for row in cells], codes[:, 0])
    label_columns = [header.labels[k] for k in kept]
    label_names = header.names_of(label_columns)
    labels, scenario = _with_repeated_hour(label_names, labels, scenario, element[:, own])
    if header.indexed and len(labels) == len(rows) > 1 and len(np.unique(element[:, own[0]])) > 1:
        header.warn(
            "each row has an index of its own, so each is a scenario. Label them in a scenario column."
        )

    # What holds for all of a scenario's rows. Any one of them may list its outages.
    is_scale = header.quantity == "load_scale"
    first = np.unique(scenario, return_index=True)[1]
    listed = np.zeros((len(labels), len(outages)), np.int64)
    for k in range(len(outages)):
        stated = np.flatnonzero(codes[:, 2 + k])
        which, at = np.unique(scenario[stated], return_index=True)
        listed[which, k] = codes[stated[at], 2 + k]
    differs = (values[:, is_scale] != values[:, is_scale][first][scenario]).any(axis=1)
    differs |= ((codes[:, 2:] > 0) & (codes[:, 2:] != listed[scenario])).any(axis=1)
    for at in np.flatnonzero(differs)[:1]:
        name = joined_label(labels[scenario[at]])[:40]
        cause = f"scenario {name!r} has another load_scale or other outages in an earlier row."
        raise header.error(rows[at], min(header.keys.values()), cause)
    _refuse_repeats(header, scenario, rows, element)

    # A column for each quantity and element that occurs.
    index, which = np.unique(np.arange(len(header.numeric)) * 2**32 + element, return_inverse=True)
    index, elements = np.divmod(index, 2**32)
    which = which.reshape(element.shape)
    lists_of = {kind: list(known) for kind, known in outages.items()}

    def given() -> Iterator[GivenValues]:
        order = np.argsort(scenario, kind="stable")
        bounds = np.searchsorted(scenario[order], np.arange(0, len(labels) + size, size))
        for first, start, end in zip(range(0, len(labels), size), bounds, bounds[1:], strict=False):
            chosen = order[start:end]
            named = labels[first : first + size]
            numbers = np.full((len(named), len(index)), np.nan)
            numbers[scenario[chosen, None] - first, which[chosen]] = values[chosen]
            lists = {
                kind: [list(known[code]) for code in listed[first : first + size, k]]
                for k, (kind, known) in enumerate(lists_of.items())
            }
            yield GivenValues(named, numbers, lists, (first + len(named)) / len(labels))

    quantity = header.quantity[index]
    names = [header.elements.column_name(*column) for column in zip(quantity, elements, strict=True)]
    times = TableTimes(
        header.source, label_names, labels[:2], lambda: list(map(pa.array, zip(*labels, strict=True)))
    )
    return TableSource(header, label_columns, names, quantity, elements, given(), times)


def _elements_of(block: TableBlock) -> Array:
    """(rows, numeric columns): the element that each value is for."""
    header = block.header
    found = np.zeros(block.numbers.shape, np.int32)
    elements = header.elements
    for kind in dict.fromkeys(ELEMENT_OF.values()):
        if (columns := np.isin(header.quantity, [q for q in QUANTITIES if ELEMENT_OF[q] == kind])).any():
            by = str(header.key_for(header.quantity[columns][0]))
            cells = block.texts[header.keys[by]]
            known = {}
            for cell in dict.fromkeys(cells):
                try:
                    key = key_of(cell)
                    known[cell] = elements.gen(key, by == "bus") if kind == "gen" else elements.row(kind, key)
                except UnknownName as error:
                    raise header.error(block.rows[cells.index(cell)], header.keys[by], str(error)) from None
            found[:, columns] = np.array([known[cell] for cell in cells])[:, None]
    return found


def _describes(
    header: TableHeader, place: int, cells: list[tuple[str, ...]], label: Array, element: Array
) -> bool:
    """Whether a column such as `name` belongs to each row's element, and not to its scenario."""
    column = header.labels[place]
    if not re.match("name|id|label", key_of(header.names[column])):
        return False
    texts, text = np.unique([key_of(row[place]) for row in cells], return_inverse=True)
    pairs = np.unique(np.column_stack([element, text[label]]), axis=0)
    one_each = len(pairs) == len(np.unique(element))
    own = len(pairs) == len(texts)
    beside = len(header.labels) > 1
    after = column > min(header.keys.values())
    # An element's name may be spelt in two ways, but then no other element shares them.
    if len(texts) == 1 or not (one_each or (own and beside and after and len(np.unique(element)) > 1)):
        return False
    if all(header.elements.is_name(text) or header.elements.is_unit(text) for text in texts.tolist()):
        return True
    describes = beside + after + own >= 2
    if not (beside and after and own and one_each) and (describes or own):
        taken = (
            "to name the row's element" if describes else "as a label, so each element has its own scenario"
        )
        header.warn(
            f"column {column + 1} ({header.names[column]}) is taken {taken}. Else call it "
            + ("scenario." if describes else "comment.")
        )
    return describes


def _scenarios(cells: list[tuple[str, ...]], label: Array) -> tuple[list[tuple[str, ...]], Array]:
    """The labels, and each row's. Those that differ only in case or Unicode form are one."""
    position: dict[str, int] = {}
    same = [unicodedata.normalize("NFKC", joined_label(row)).casefold().rstrip(".") for row in cells]
    scenario = np.array([position.setdefault(text, len(position)) for text in same])
    return [cells[k] for k in np.unique(scenario, return_index=True)[1]], scenario[label]


def _with_repeated_hour(
    names: list[str], labels: list[tuple[str, ...]], scenario: Array, element: Array
) -> tuple[list[tuple[str, ...]], Array]:
    """When the clocks go back, an element's second row of the hour is in a second scenario."""
    order = np.lexsort((*element.T, scenario))
    again = order[1:][(np.diff(scenario[order]) == 0) & (np.diff(element[order], axis=0) == 0).all(axis=1)]
    twice = np.flatnonzero(2 * np.bincount(scenario[again], minlength=len(labels)) == np.bincount(scenario))
    # A table that has many labels twice is refused in any case, so they are not all read.
    repeated = [k for k in twice[:_MOST_REPEATED].tolist() if may_be_repeated_hour(names, labels[k])]
    if not repeated:
        return labels, scenario
    again = again[np.isin(scenario[again], repeated)]
    scenario = scenario.copy()
    scenario[again] = len(labels) + np.searchsorted(repeated, scenario[again])
    labels = labels + [labels[k] for k in repeated]
    by_first_row = np.argsort(np.unique(scenario, return_index=True)[1])
    return [labels[k] for k in by_first_row], np.argsort(by_first_row)[scenario]


def _refuse_repeats(header: TableHeader, scenario: Array, numbers: Array, element: Array) -> None:
    for index in np.flatnonzero(np.isin(header.quantity, QUANTITIES)):
        order = np.lexsort((element[:, index], scenario))
        for at in np.flatnonzero((np.diff(scenario[order]) == 0) & (np.diff(element[order, index]) == 0))[:1]:
            cause = f"row {numbers[order[at]]} has already set this in the same scenario."
            raise header.error(numbers[order[at + 1]], header.numeric[index], cause)
