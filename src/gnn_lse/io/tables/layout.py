"""Where a table's header lies among its first rows, and what a header of two rows says."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from gnn_lse.io.tables import names
from gnn_lse.io.tables.names import ElementLookup, UnknownName, column_score, key_of, split_unit

Cells = Sequence[Any]
# Gives the header's score, 1 or more if sure, and its index.
Finder = Callable[[Sequence[Cells]], tuple[float, int]]

_NUMBER = re.compile(r"[-+\u2212]?[0-9.,'\s]*[0-9][0-9.,'\s]*(e[-+]?[0-9]+)?\s*%?", re.IGNORECASE)


def is_blank(cells: Cells) -> bool:
    """Tell whether a row's `cells` hold nothing but white space."""
    return all(cell is None or not str(cell).strip() for cell in cells)


def _is_number(cell: Any) -> bool:
    return len(text := str(cell)) < 100 and bool(_NUMBER.fullmatch(text))


def _bare(cell: Any) -> str:
    """A column's name without its unit."""
    return split_unit(key_of(cell))[0]


def header_among(rows: Sequence[Cells]) -> tuple[float, int]:
    """The likeliest header of a scenario table; failing any, the fullest row."""
    scores = [names.header_score(row) + 1e-9 * sum(not is_blank([cell]) for cell in row) for row in rows]
    return (max(scores), scores.index(max(scores))) if scores else (0.0, 0)


def profile_finder(elements: ElementLookup, quantity: str) -> Finder:
    """Elements' numbers look like values, so only the first full row may be a header of numbers alone."""

    def known(cell: Any) -> bool:
        key = key_of(cell)
        if names.is_label(name := _bare(cell)) or column_score(key[:200]) or elements.is_unit(key):
            return True
        try:
            return elements.row(names.ELEMENT_OF[quantity], name) >= 0
        except UnknownName:
            return elements.is_name(key)

    def find(rows: Sequence[Cells]) -> tuple[float, int]:
        filled = [[k for k, cell in enumerate(row) if not is_blank([cell])] for row in rows]
        widths = [columns[-1] + 1 for columns in filled if columns]
        usual = max(set(widths), key=lambda width: (widths.count(width), width), default=0)
        full = [
            index
            for index, columns in enumerate(filled)
            if columns
            and columns[-1] + 1 >= usual
            and not all(names.unit_alone(rows[index][k]) for k in columns)
        ]
        for index in full:
            cells = [rows[index][k] for k in filled[index]]
            if index != full[0] and any(_is_number(cell) and not known(cell) for cell in cells):
                break
            if any(known(cell) for cell in cells if index == full[0] or not _is_number(cell)):
                return sum(map(known, cells)) + 1e-9 * usual, index
        return 1e-9 * usual, full[0] if full else 0

    return find


def is_legend(rows: Sequence[Cells]) -> bool:
    """Of a sheet from its likeliest header on: it only explains the columns, and gives them no numbers."""
    header, *below = rows
    lists = {k for k, cell in enumerate(header) if _bare(cell) in names.SINGLE[2:]}
    values = [
        k for k, cell in enumerate(header) if column_score(key_of(cell)[:200]) >= 0.9 and k not in lists
    ]
    if not values and lists:
        return not all(column_score(key[:200]) or names.is_label(key) for key in map(key_of, header) if key)
    columns = values or range(len(header))
    return not any(_is_number(row[k]) for row in below for k in columns if k < len(row))


def stacked(header: Cells, above: Cells, below: Cells) -> tuple[list[str], bool] | None:
    """One header from two rows, such as `Bus 5` over `pd` and `qd`, and whether the other one is `below`."""
    bare = set(map(_bare, set(map(str, header))))
    if bare.isdisjoint(names.QUANTITIES) or any(map(names.ELEMENT.fullmatch, bare)):
        return None
    for other, is_below in ((above, False), (below, True)):
        width = max(len(header), len(other))
        own, second = (
            ["" if cell is None else str(cell).strip() for cell in (*row, *[""] * (width - len(row)))]
            for row in (header, other)
        )
        # A CSV file saves a merged cell in its first column only.
        upper, lower = (own, second) if is_below else (second, own)
        for k in range(1, width):
            if lower[k] and not upper[k] and _bare(own[k - 1]) in names.QUANTITIES:
                upper[k] = upper[k - 1] if is_below or _bare(own[k]) in names.QUANTITIES else ""
        values = [k for k, cell in enumerate(own) if _bare(cell) in names.QUANTITIES]
        rest = sorted(set(range(width)).difference(values))
        if not values or not all(second[k] and not names.unit_alone(second[k]) for k in values):
            continue
        # Under the header, numbers are values unless the labels' cells show that the header goes on.
        goes_on = rest and all(second[k] in ("", own[k]) or names.is_label(_bare(second[k])) for k in rest)
        if is_below and not goes_on and any(_is_number(second[k]) for k in values):
            continue
        joined = [own[k] or second[k] for k in range(width)]
        for k in values:
            quantity, unit = split_unit(key_of(own[k]))
            joined[k] = f"{quantity}_{second[k]}" + f" ({unit})" * bool(unit)
        return joined, is_below
    return None
