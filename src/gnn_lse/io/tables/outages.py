"""The branches or generators that a cell lists."""

import re

from gnn_lse.io.tables.names import ElementLookup, UnknownName, key_of

_NONE = ("", "none", "intact", "_", "\u2013", "\u2014", "[]")
_NUMBER = re.compile(r"([0-9]{1,9})(?:\.0+)?")
_THOUSANDS = re.compile(r"(?<![0-9,.])[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9])")
_DASH = re.compile(r"\s*[-\u2010-\u2015\u2212]\s*")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}\b.*")


def listed_rows(cell: str, elements: ElementLookup, generators: bool) -> list[int]:
    """Numbers count from 1. A branch may be given by its end buses, and a generator by a name."""
    kind, count = (
        ("generator", len(elements.grid.pg)) if generators else ("branch", len(elements.grid.rating))
    )
    if key_of(cell) in _NONE:
        return []
    for grouped in _THOUSANDS.findall(cell):
        if (joined := int(re.sub("[.,]", "", grouped))) <= count:
            raise UnknownName(
                f"{grouped!r} is ambiguous: {grouped[-4]!r} may mark thousands. Write {joined}, or part "
                "numbers with spaces."
            )
    if _DATE.fullmatch(cell):
        raise UnknownName(f"{cell[:10]} is a date; a spreadsheet makes one of 1-6 unless the cell is text.")
    rows = []
    for part in re.split("[,;]", _DASH.sub("-", cell.strip("[]"))):
        named = elements.is_name(key_of(part)) or any(map(elements.is_name, map(key_of, part.split("-"))))
        named |= generators and elements.is_unit(key_of(part))
        for word in [part.strip()] if named and not re.fullmatch(r"[-0-9\s]*", part) else part.split():
            if (number := _NUMBER.fullmatch(word)) and 1 <= int(number[1]) <= count:
                rows.append(int(number[1]) - 1)
            elif generators and not number and (named or elements.is_unit(key_of(word))):
                rows.append(elements.gen(key_of(word), by_bus=True))
            elif not generators and "-" in word.strip("-"):
                rows.append(elements.branch_named(word, "-"))
            else:
                counted = f"they count from 1 to {count}, and an empty cell opens none."
                raise UnknownName(f"{word[:40]!r} is not a {kind}; {counted}")
    return rows
