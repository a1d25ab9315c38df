"""How people spell columns, units and buses."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gnn_lse.grid.grid import Grid, network_of

QUANTITIES = ("pd", "qd", "pg", "vg")
SINGLE = ("scenario", "load_scale", "outages", "gen_outages")
LABEL = re.compile(
    r"(scenario|(date_?)?time(_?stamp)?|date|year|month|day|hour|minute|snapshot|period|(time_?)?step|label|name"
    r"|case|id|contingency)(_(utc|local|id|name))?"
)
INDEX = re.compile(r"index|unnamed:_[0-9]+|_?index_level_[0-9]+_?|level_[0-9]+")
REMARK = re.compile(r"(comment|remark|note)s?|description|info")
ELEMENT = re.compile(r"(bus|gen)(?:erator)?(?:_(?:id|i|name|number|no))?")
_PER_BASE = {"pd": "w", "pg": "w", "qd": "var"}
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_UNIT = r"[kmg]?(?:wh?|varh?|va)|k?v|p\.?u\.?|%|per_?cent|pct|k?a"
_WITH_UNIT = re.compile(rf"(.+?)(?:_?[(\[]_?(.*?)_?[)\]]|(?:_in_|_?[/,]_?|_|(?=%))({_UNIT}))")
_UNIT_ALONE = re.compile(rf"[(\[]?(?:in_)?({_UNIT})[)\]]?")
_NUMBERED = re.compile(r"(pd|qd|pg|vg)_(?:bus_?|gen_?)?[0-9]+")


class UnknownName(Exception):
    pass


def key_of(cell: object) -> str:
    name = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return re.sub(r"[\s_-]+", "_", name.strip().strip('"\ufeff\u200b').strip().lower())


def split_unit(key: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(key) if len(key) < 200 else None
    return (found[1], _plain(found[2] or found[3] or "")) if found else (key, "")


def unit_alone(cell: object) -> str:
    return (
        _plain(found[1])
        if (found := _UNIT_ALONE.fullmatch(re.sub(r"^([kmg])_", r"\1", key_of(cell))))
        else ""
    )


def _plain(unit: str) -> str:
    unit = unit.replace(".", "").replace("_", "")
    return "%" if unit in ("percent", "pct") else unit


def unit_factor(quantity: str, unit: str, base_mva: float, base_kv: float) -> float | None:
    """To MW, MVAr or p.u.; None if the quantity has no such unit."""
    if quantity not in _PER_BASE:
        in_volts = {"kv": 1 / base_kv, "v": 1e-3 / base_kv} if base_kv > 0 else {}
        return {"": 1.0, "pu": 1.0, "%": 0.01, **in_volts}.get(unit)
    powers = {prefix + _PER_BASE[quantity]: factor for prefix, factor in _PREFIXES.items()}
    return {"": 1.0, "pu": base_mva, **powers}.get(unit)


@lru_cache(maxsize=4096)
def _column_score(key: str) -> float:
    name = split_unit(key)[0]
    if name in SINGLE[1:] or _NUMBERED.fullmatch(name) or name in QUANTITIES:
        return 1
    if name[:2] in QUANTITIES and name[2:3] == "_":
        return 0.9
    return 0.5 if key == "scenario" else 0.1 * bool(LABEL.fullmatch(name) or ELEMENT.fullmatch(name))


def header_score(cells: Sequence[object]) -> float:
    """How much a row looks like the header. Labels count less, since a title may say just `scenario`."""
    return sum(map(_column_score, {key_of(cell)[:200] for cell in cells if isinstance(cell, str)}))


class Elements:
    """Zero-based rows from the numbers and names in a table."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.network = grid, network_of(grid)
        self._numbered = {number: row for row, number in enumerate(grid.bus_ids.tolist())}
        self._named: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(grid.bus_names.tolist()):
            self._named[key_of(name)].append(row)
        self._named.pop("", None)

    def is_name(self, key: str) -> bool:
        return key in self._named

    def bus(self, key: str) -> int:
        if (number := number_in(key, "bus")) is not None and (key.isdigit() or key not in self._named):
            if number not in self._numbered:
                nearest = min(self._numbered, key=lambda bus: abs(bus - number))
                raise UnknownName(f"unknown bus {number}; the nearest in the grid is {nearest}.")
            return self._numbered[number]
        if len(rows := self._named.get(key, [])) != 1:
            numbers = ", ".join(map(str, self.grid.bus_ids[rows[:8]]))
            cause = f"buses {numbers} all have that name" if rows else "no bus has that name"
            raise UnknownName(f"{key[:40]!r} is no one bus: {cause}.")
        return rows[0]

    def gen(self, key: str, by_bus: bool = False) -> int:
        """A number counts generators, unless `by_bus`; a name is a bus's."""
        if not by_bus and (number := number_in(key, "gen")) is not None:
            if not 1 <= number <= len(self.grid.pg):
                counted = f"they count from 1 to {len(self.grid.pg)} in file order, not by bus."
                raise UnknownName(f"unknown generator {number}; {counted}")
            return number - 1
        if len(units := np.flatnonzero(self.network.gen_bus == self.bus(key))) != 1:
            cause = (
                f"generators {', '.join(map(str, units[:8] + 1))}; give one's number"
                if len(units)
                else "none"
            )
            raise UnknownName(f"{key[:40]!r} is no one generator: that bus has {cause}.")
        return int(units[0])

    def branch_between(self, first: str, second: str) -> int:
        network, start, end = self.network, self.bus(first), self.bus(second)
        rows = np.flatnonzero(
            ((network.from_bus == start) & (network.to_bus == end))
            | ((network.from_bus == end) & (network.to_bus == start))
        )
        rows = rows[network.branch_on[rows]] if network.branch_on[rows].any() else rows
        if len(rows) != 1:
            ends = f"buses {self.grid.bus_ids[start]} and {self.grid.bus_ids[end]}"
            if not len(rows):
                raise UnknownName(f"none joins {ends}.")
            raise UnknownName(f"branches {', '.join(map(str, rows + 1))} all join {ends}; give one's number.")
        return int(rows[0])


def number_in(key: str, prefix: str) -> int | None:
    found = re.fullmatch(rf"(?:{prefix}_?)?0*([0-9]{{1,16}})(?:\.0+)?", key)
    return int(found[1]) if found else None
