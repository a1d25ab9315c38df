"""How people spell columns, units and buses."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, format_list, suggestion
from gnn_lse.grid.grid import Grid, file_ids_of, names_of, network_of
from gnn_lse.io.tables.times.columns import is_time_name, time_column

# What each quantity belongs to.
ELEMENT_OF = {
    **dict.fromkeys(("pd", "qd", "vm_start", "va_start"), "bus"),
    "area_pd": "area",
    "zone_pd": "zone",
    **dict.fromkeys(("pg", "qg", "vg", "pmin", "pmax", "cost_scale"), "gen"),
    "rating": "branch",
}
QUANTITIES = tuple(ELEMENT_OF)
FACTORS = ("load_scale", "cost_scale", "vg", "vm_start")  # near 1, and so also given in per cent
SINGLE = ("scenario", "load_scale", "outages", "gen_outages")
_PREFIX = "(pd|qd|pg|qg|vg|pmin|pmax|cost_scale|rating|vm_start|va_start)"
PREFIXED = re.compile(rf"{_PREFIX}_(.*)", re.DOTALL)
_TIMES = (
    r"(date_?)?time(_?stamp)?|date|year|season|month|week(_?day)?|day|hour|minute|snapshot|period|interval"
    r"|(time_?)?step|datum|(uhr)?zeit(punkt|stempel|raum)?|jahr|monat|tag|(viertel)?stunde|szenario"
    r"|année|mois|jour|heure|horodate|año|mes|d[ií]a|fecha|hora|data|ora|tijd|uur"
)
_EDGES = r"start(ing)?|begin(ning)?|end(ing)?|from|to|von|bis"
LABEL = re.compile(
    rf"((local|utc|delivery|operating|settlement|trading|{_EDGES})_?)?({_TIMES})(_?({_EDGES}))?"
    r"(_(utc|gmt|local|[cemp][sdp]t|[cew]es?t|id|name|of_(day|year)))?"
    r"|(scenario|label|name|case|id|contingency)(_(utc|local|id|name))?"
    r"|he|utc|start|end|von|bis|dst(_?flag)?|repeated_hour_flag"
)
INDEX = re.compile(r"index|unnamed:_[0-9]+|_?index_level_[0-9]+_?|level_[0-9]+")
REMARK = re.compile(r"(comment|remark|note)s?|description|info")
# What the downloads of ENTSO-E, EIA and NYISO say of where their values come from.
SOURCE = re.compile(
    r"ptid|balancing_authority|(ba|region|resolution|area(_?type|_?map)?|map)_?code|respondent(_name)?"
    r"|area_?display_?name|update_?time"
)
ELEMENT = re.compile(r"(bus|gen|unit|branch|area|zone)(?:erator)?(?:_(?:id|i|name|number|no))?")
_PER_BASE = {quantity: "w" for quantity in QUANTITIES if quantity not in FACTORS} | {
    "qd": "var",
    "qg": "var",
    "rating": "va",
}
_PANDAPOWER_TABLES = {"bus": ("load",), "gen": ("sgen", "gen", "storage"), "branch": ("line", "trafo")}
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_UNIT = r"[kmg]?(?:wh?|varh?|va)|k?v|p\.?u\.?|%|per_?cent|pct|k?a"
_WITH_UNIT = re.compile(rf"(.+?)(?:_?[(\[]_?(.*?)_?[)\]]|(?:_in_|_?[/,]_?|_|(?=%))({_UNIT}))")
_UNIT_ALONE = re.compile(rf"[(\[]?(?:in_)?({_UNIT})[)\]]?")
_NUMBERED = re.compile(rf"{_PREFIX}_(?:(?:bus|gen|area|zone|branch)_?)?[0-9]+")


class UnknownName(Exception):
    """A column names no quantity or element that is known."""


def key_of(cell: object) -> str:
    """Return a header `cell` in lower case, with each run of spaces, dashes and underscores as "_"."""
    name = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return re.sub(r"[\s_-]+", "_", name.strip().strip('"\ufeff\u200b').strip().lower())


def split_unit(key: str) -> tuple[str, str]:
    """Split a column's `key` into its name and its unit, which is "" if it states none."""
    found = _WITH_UNIT.fullmatch(key) if len(key) < 200 else None
    return (found[1], _plain(found[2] or found[3] or "")) if found else (key, "")


def unit_alone(cell: object) -> str:
    """Return the unit if `cell` holds nothing else, as in a header's second row, and otherwise ""."""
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
    if quantity == "va_start":
        return {"": 1.0, "deg": 1.0, "degrees": 1.0}.get(unit)
    if quantity not in _PER_BASE:
        in_volts = {"kv": 1 / base_kv, "v": 1e-3 / base_kv} if base_kv > 0 else {}
        return {"": 1.0, "pu": 1.0, "%": 0.01, **in_volts}.get(unit)
    powers = {prefix + _PER_BASE[quantity]: factor for prefix, factor in _PREFIXES.items()}
    # A limit in p.u. is as often a share of the unit's own size as of the base.
    per_unit = {} if quantity in ("pmin", "pmax") else {"pu": base_mva}
    return {"": 1.0, **per_unit, **powers}.get(unit)


def usual_units(quantity: str) -> str:
    """Return the words for the units that `quantity` is usually given in, for a message."""
    if quantity == "va_start":
        return "degrees"
    return {"w": "MW or kW", "var": "MVAr or kvar", "va": "MVA or kVA"}.get(
        _PER_BASE.get(quantity, ""), "p.u. or %"
    )


@lru_cache(maxsize=4096)
def column_score(key: str) -> float:
    """Return how surely `key` names a column of a scenario table, from 0 to 1."""
    name = split_unit(key)[0]
    if name in SINGLE[1:] or _NUMBERED.fullmatch(name) or name in ("pd", "qd", "pg", "qg", "vg"):
        return 1
    if name in QUANTITIES or PREFIXED.fullmatch(name):
        return 0.9
    is_known = LABEL.fullmatch(name) or ELEMENT.fullmatch(name) or _names_times(name)
    return 0.5 if key == "scenario" else 0.1 * bool(is_known)


def _names_times(name: str) -> bool:
    """`Time zone` alone shows no header, since a title may begin so."""
    return is_time_name(name) and time_column(name).role != "zone"


def is_label(name: str) -> bool:
    """Or any other column that holds no values."""
    return any(pattern.fullmatch(name) for pattern in (LABEL, INDEX, REMARK)) or _names_times(name)


def header_score(cells: Sequence[object]) -> float:
    """How much a row looks like the header. Labels count less, since a title may say just `scenario`."""
    return sum(map(column_score, {key_of(cell)[:200] for cell in cells if isinstance(cell, str)}))


class ElementLookup:
    """Zero-based rows from the numbers and names in a table."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.network = network_of(grid)
        self._numbered = {number: row for row, number in enumerate(grid.bus_ids.tolist())}
        self._named = _rows_by_name(grid.bus_names)
        self._units = _rows_by_name(grid.gen_names)

    def is_name(self, key: str) -> bool:
        """Of a bus."""
        return key in self._named

    def is_unit(self, key: str) -> bool:
        return key in self._units

    def row(self, kind: str, key: str) -> int:
        """Of any kind in `ELEMENT_OF`."""
        try:
            return self._row(kind, key)
        except UnknownName as error:
            number = number_in(key, "")
            for table, meant in self.pandapower_indexes(kind).items():
                if number is not None and number in meant:
                    advice = index_advice(kind, table, number, meant)
                    raise UnknownName(
                        f"{error} Is it an index of pandapower's net.{table}? {advice}"
                    ) from None
            raise

    def pandapower_indexes(self, kind: str) -> dict[str, Mapping[int, int]]:
        """Return the `FileIds.indexes` of the net's tables whose elements are given by a `kind` here."""
        indexes = file_ids_of(self.grid).indexes or {}
        return {table: indexes[table] for table in _PANDAPOWER_TABLES.get(kind, ()) if table in indexes}

    def _row(self, kind: str, key: str) -> int:
        if kind == "gen":
            return self.gen(key, by_bus=key.startswith("bus"))
        if kind in ("area", "zone"):
            return self._region(kind, key)
        return self.bus(key) if kind == "bus" else self.branch(key)

    def column_name(self, quantity: str, row: int) -> str:
        """As a wide table would have it."""
        kind = ELEMENT_OF.get(quantity)
        if kind in ("area", "zone"):
            return f"pd_{kind}_{list(self.regions[kind])[row]}"
        return f"{quantity}_{self.grid.bus_ids[row] if kind == 'bus' else row + 1}" if kind else quantity

    @cached_property
    def regions(self) -> dict[str, dict[str, list[int]]]:
        """The bus rows of each area and each zone. Its place here is its own row."""
        names = names_of(self.grid)
        return {"area": _rows_by_name(names.area), "zone": _rows_by_name(names.zone)}

    def _region(self, kind: str, key: str) -> int:
        known = list(self.regions[kind])
        number = number_in(key, kind)
        for name in (key, str(number), key.removeprefix(f"{kind}_")):
            if name in known:
                return known.index(name)
        raise UnknownName(
            f"unknown {kind} {key[:40]!r}; the case has {format_list(sorted(known), 12) or 'none'}."
        )

    def branch(self, key: str) -> int:
        """By its number, or by its end buses."""
        if (number := number_in(key, "branch")) is None:
            return self.branch_named(key.removeprefix("branch_"), "_")
        if not 1 <= number <= len(self.grid.rating):
            raise UnknownName(f"unknown branch {number}; they count from 1 to {len(self.grid.rating)}.")
        return number - 1

    def branch_named(self, word: str, dash: str) -> int:
        """Names may hold dashes themselves, so each dash is tried."""
        found = set()
        causes = []
        for at in list(re.finditer(dash, word))[:20]:
            try:
                found.add(self._branch_between(key_of(word[: at.start()]), key_of(word[at.end() :])))
            except UnknownName as error:
                causes.append(str(error))
        if len(found) != 1:
            cause = "it is ambiguous." if found else [*causes, "give its number, or its ends as in 1-6."][0]
            raise UnknownName(f"{word[:40]!r} is not a branch: {cause}")
        return found.pop()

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
        """A number counts generators, unless `by_bus`. A name is its bus's, or else its own."""
        named = self._units.get(key, [])
        try:
            row = self._placed(key, by_bus)
        except UnknownName as error:
            if len(named) == 1 and not (by_bus and key.isdigit()):
                return named[0]
            if named:
                numbers = format_list([row + 1 for row in named], 8)
                raise UnknownName(
                    f"generators {numbers} all have the name {key[:40]!r}; give one's number."
                ) from None
            if self._units and key not in self._named and number_in(key, "(?:gen|bus)") is None:
                hint = suggestion(key[:40], self._units)
                raise UnknownName(f"no generator and no bus has the name {key[:40]!r}.{hint}") from None
            raise error
        if named and row not in named and not (by_bus and key.isdigit()):
            message = (
                f"{key[:40]!r} is taken as generator {row + 1}, though it is the name of {named[0] + 1}."
            )
            warnings.warn(f"{self.grid.name}: {message}", GridWarning, stacklevel=2)
        return row

    def _placed(self, key: str, by_bus: bool) -> int:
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

    def _branch_between(self, first: str, second: str) -> int:
        network = self.network
        start = self.bus(first)
        end = self.bus(second)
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


def index_advice(kind: str, table: str, index: int, meant: Mapping[int, int]) -> str:
    """Say how to name an element that has this `index` in pandapower's `table`, and is a `kind` here."""
    if kind == "bus":
        return (
            f"Name each column by its bus, as {meant[index]} for load {index}, and sum the loads of one bus."
        )
    element = "generator" if kind == "gen" else kind
    return f"Here {table} {index} is {element} {meant[index]}."


def _rows_by_name(names: Array) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, name in enumerate(names.tolist()):
        rows[key_of(name)].append(row)
    return {name: found for name, found in rows.items() if name}


def number_in(key: str, prefix: str) -> int | None:
    """Return the whole number that `key` is, with or without `prefix` before it, or else None."""
    # A spreadsheet may give a header's number an exponent. It is exact only if it still shows every digit.
    if (power := re.fullmatch(r"([1-9])[.,]?([0-9]*)e\+([0-9]{1,2})", key)) and len(power[2]) >= int(
        power[3]
    ):
        key = f"{power[1]}{power[2][: int(power[3])]}.0{power[2][int(power[3]) :]}"
    found = re.fullmatch(rf"(?:{prefix}_?)?0*([0-9]{{1,16}})(?:\.0+)?", key)
    return int(found[1]) if found else None
