"""What the columns of a scenario table mean."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, suggestion
from gnn_lse.grid.columns import Bus
from gnn_lse.grid.grid import tables_of
from gnn_lse.io import size_limits
from gnn_lse.io.tables import names
from gnn_lse.io.tables.names import (
    ELEMENT_OF,
    FACTORS,
    QUANTITIES,
    SINGLE,
    ElementLookup,
    UnknownName,
    key_of,
    split_unit,
    unit_alone,
)
from gnn_lse.io.tables.times.columns import is_time_name

_LABELS = "labels (scenario, date, time, year, month, day, hour, period and the like)"
_COLUMNS = (
    f"{_LABELS}, load_scale, pd_<bus>, qd_<bus>, pd_area_<n>, pd_zone_<n>, pg_<gen>, qg_<gen>, vg_<gen>, "
    "pmin_<gen>, pmax_<gen>, cost_scale_<gen>, rating_<branch>, vm_start_<bus>, va_start_<bus>, outages and "
    "gen_outages"
)
_KEYS = ("bus", "gen", "branch", "area", "zone")
_OTHER_UNIT = re.compile(r"(?<![0-9.\w])(?<![0-9] )(?:[kg]w|[kg]var)\b|\bin[ _](?:w|var|kv|p\.?u)\b", re.I)


def require_few_columns(count: int, source: str) -> None:
    """Refuse the table at `source` if it has more columns than any grid needs."""
    if count > size_limits.TABLE_COLUMNS:
        raise InputError(
            f"{source}: a row has {count:,} columns, more than the limit of {size_limits.TABLE_COLUMNS:,}."
        )


class TableHeader:
    """The position of each kind of column. `numeric` lists those that hold numbers.

    In a *long* table a row gives one element, and `element` is -1. `indexes` are columns known to be labels.
    In a `profile` of one quantity, a column's name is just its element.
    """

    def __init__(
        self,
        cells: Sequence[object],
        elements: ElementLookup,
        source: str,
        row: int | None,
        indexes: Collection[int] = (),
        profile: str | None = None,
    ) -> None:
        require_few_columns(len(cells), source)
        indexes = set(indexes)
        self.names = ["" if cell is None else str(cell).strip() for cell in cells]
        self.unnamed = [k for k, name in enumerate(self.names) if not name and k not in indexes]
        self.elements = elements
        self.source = source
        self._row = row
        self.profile = profile
        found: dict[tuple[str, int], int] = {}
        self._units: dict[int, str] = {}
        self._has_mtu = any(name[:3].lower() == "mtu" for name in self.names)
        for column in (k for k, name in enumerate(self.names) if name or k in indexes):
            try:
                meaning = self._meaning(column, column in indexes)
            except UnknownName as error:
                raise self.error(row, column, str(error)) from None
            if (first := found.setdefault(meaning, column)) != column:
                named = [key_of(self.names[k]).endswith("_name") for k in (first, column)]
                if meaning[0] not in _KEYS or named[0] == named[1]:
                    raise self.error(row, column, f"it repeats column {first + 1}.")
                found[meaning] = column if named[0] else first  # beside a number, the name only describes

        def taken(kind: str) -> list[int]:
            return [found.pop(key) for key in list(found) if key[0] == kind]

        scenario = taken("scenario")
        index = taken("index")
        _ = taken("remark")
        self.labels = sorted(scenario + taken("label")) or index
        self.indexed = bool(index) and self.labels is index
        self.lists = {kind: column for kind in ("outages", "gen_outages") for column in taken(kind)}
        self.keys = {kind: column for kind in _KEYS for column in taken(kind)}
        region = next((kind for kind in _KEYS[3:] if kind in self.keys and "bus" not in self.keys), None)
        found = {(f"{region}_pd", -1) if region and key == ("pd", -1) else key: k for key, k in found.items()}
        self.textual = [*self.labels, *self.lists.values(), *self.keys.values()]
        self.numeric = list(found.values())
        self.quantity = np.array([quantity for quantity, _ in found], dtype=str)
        self.element = np.array([element for _, element in found], dtype=np.int64)
        self._check_layout()

    def names_of(self, columns: Sequence[int]) -> list[str]:
        return [self.names[column] for column in columns]

    def error(self, row: int | None, column: int, problem: str) -> InputError:
        name = f" ({self.names[column][:40]})" if column < len(self.names) and self.names[column] else ""
        where = "" if row is None else f", row {row}"
        return InputError(f"{self.source}{where}, column {column + 1}{name}: {problem}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.source}: {message}", GridWarning, stacklevel=2)

    def _meaning(self, column: int, is_index: bool) -> tuple[str, int]:
        """The kind of column, and its zero-based element."""
        key = key_of(self.names[column])
        elements = self.elements
        if key == "scenario":
            return key, 0
        prefixed = names.PREFIXED.fullmatch(key)
        own = prefixed[2] if prefixed else key if self.profile else ""
        whole = elements.is_name(own) or elements.is_unit(own)  # a name may end like a unit
        name, unit = (key, "") if whole else split_unit(key)
        if is_index and (not key or re.match(r"pmin|pmax|cost_scale|rating|area|zone|branch|unit", name)):
            return "label" if key else "index", column
        # ENTSO-E names the bidding zone in every row.
        is_source = names.SOURCE.fullmatch(name) or (self.profile and self._has_mtu and name == "area")
        is_element = whole or self._is_profiled_element(name)
        if is_source and not is_element:
            return "remark", column
        if self.profile and not whole and names.ELEMENT.fullmatch(name):
            raise UnknownName("a profile has a column for each element; a long table goes in --scenarios.")
        if not self.profile and (name in SINGLE[1:] or name in QUANTITIES):
            self._units[column] = unit
            return name, -1
        if prefixed := names.PREFIXED.fullmatch(name):
            self._units[column], (quantity, which) = unit, prefixed.groups()
            if quantity == "pd" and not elements.is_name(which) and which.startswith(("area", "zone")):
                quantity = f"{which[:4]}_pd"
            if self.profile not in (None, quantity):
                raise UnknownName(
                    f"it holds {quantity}, but the file is given as a profile of {self.profile}."
                )
            return quantity, elements.row(ELEMENT_OF[quantity], which)
        if self.profile and (is_element or not (names.is_label(name) or is_time_name(name))):
            self._units[column] = unit
            try:
                return self.profile, elements.row(ELEMENT_OF[self.profile], name)
            except UnknownName as error:
                raise UnknownName(
                    str(error) + f" Other columns are {_LABELS}." * name[:1].isalpha()
                ) from None
        if element := names.ELEMENT.fullmatch(name):
            return element[1].replace("unit", "gen"), 0
        for kind, pattern in (("label", names.LABEL), ("index", names.INDEX), ("remark", names.REMARK)):
            if pattern.fullmatch(name):
                return kind, column
        if is_time_name(name):
            return "label", column
        if is_index:
            return "label" if key else "index", column
        digits = "".join(re.findall(r"[0-9]+", name)[:1])
        near = (
            [f"{quantity}_{digits}" for quantity in QUANTITIES if "_pd" not in quantity] if digits else SINGLE
        )
        extra = re.sub(r"^[a-z_]*[0-9]+", "", name) if digits else ""  # perhaps a unit, which a hint drops
        hint = "" if extra else suggestion(name[:40], near).replace("'?", f" ({unit})'?" if unit else "'?")
        raise UnknownName(f"unknown column; the columns are {_COLUMNS}.{hint}")

    def _is_profiled_element(self, name: str) -> bool:
        """An area such as HR is no column of hours. The plain words, such as `hour`, always name labels."""
        if not self.profile or names.LABEL.fullmatch(name):
            return False
        if (kind := ELEMENT_OF[self.profile]) in ("area", "zone"):
            return name in self.elements.regions[kind]
        return self.elements.is_name(name) or self.elements.is_unit(name)

    def _check_layout(self) -> None:
        by_element = np.isin(self.quantity, QUANTITIES)
        for index in np.flatnonzero(by_element & ((self.element < 0) != bool(self.keys))):
            if self.keys:
                raise self.error(
                    self._row, self.numeric[index], "with a bus or gen column, name no element here."
                )
            quantity = self.quantity[index]
            kind = ELEMENT_OF[self.quantity[index]]
            example = f"pd_{kind}_1" if kind in ("area", "zone") else f"{quantity}_5"
            raise self.error(
                self._row, self.numeric[index], f"name its element, as {example}, or add a {kind} column."
            )
        for column in self.keys.values() if not by_element.any() else ():
            raise self.error(self._row, column, "it needs a column such as pd, qd, pg or vg beside it.")
        for index in np.flatnonzero(by_element) if self.keys else ():
            if self.key_for(quantity := self.quantity[index]) is None:
                what = "loads need" if quantity in ("pd", "qd") else f"{quantity} needs"
                raise self.error(
                    self._row, min(self.keys.values()), f"{what} a {ELEMENT_OF[quantity]} column."
                )
        if self.profile and not self.numeric:
            raise self.error(
                self._row, 0, f"a profile needs a column for each {ELEMENT_OF[self.profile]} to set."
            )

    def key_for(self, quantity: str) -> str | None:
        """Which of a long table's `keys` names the quantity's element. A unit may go by its bus."""
        kind = ELEMENT_OF[quantity]
        return next((key for key in (kind, "bus" * (kind == "gen")) if key in self.keys), None)

    def take_units(self, number: int, cells: Sequence[object]) -> bool:
        """Apply a row of units, above or below the header. Returns whether it is one."""
        given = {
            k: cells[k]
            for k in self.numeric
            if k < len(cells) and key_of(cells[k]) not in ("", "_", "[_]", "(_)")
        }
        units = {column: unit_alone(cell) for column, cell in given.items()}
        if not units and self.numeric and self.labels:
            # A row with no label and a dash for each value says that no column has a unit.
            texts = [
                key_of(cells[k]).strip("[]()") if k < len(cells) else "" for k in self.labels + self.numeric
            ]
            return set(texts[: len(self.labels)]) <= {"", "_"} and set(texts[len(self.labels) :]) == {"_"}
        if not units or not all(units.values()):
            return False
        for column, unit in units.items():
            if self._units.get(column) not in ("", unit):
                raise self.error(
                    number, column, f"the unit is {unit} here and {self._units[column]} elsewhere."
                )
            self._units[column] = unit
        scaled = [unit for unit in units.values() if re.fullmatch("[kg]?(w|var?)", unit)]
        for column, quantity in zip(self.numeric, self.quantity, strict=True):
            if scaled and not self._units[column] and quantity not in FACTORS:
                raise self.error(number, column, f"it has no unit, while others are in {scaled[0]}.")
        return True

    def check_title(self, number: int, cells: Sequence[object]) -> None:
        """A row above the header is not read, so it may hold neither a unit nor a scenario."""
        bare = [
            k
            for k, quantity in zip(self.numeric, self.quantity, strict=True)
            if not self._units[k] and not quantity.endswith("_scale")
        ]
        for cell in cells if bare else ():
            if isinstance(cell, str) and (unit := _OTHER_UNIT.search(cell)):
                advice = (
                    f"Put it in each column's name, as in {self.names[bare[0]]} (kW), or in a row of its own."
                )
                raise InputError(
                    f"{self.source}, row {number}: {unit[0]!r} may be the table's unit. {advice}"
                )
        values = [key_of(cells[k]) if k < len(cells) else "" for k in self.numeric]
        if values and all(re.fullmatch(r"_?[0-9][0-9.,]*", value) for value in values):
            self.warn(f"row {number} is above the header, so it is not solved.")
        elif bare and any(
            unit_alone(re.sub(r"\s", "", str(cell))) not in ("", "mw", "mvar", "a") for cell in cells
        ):
            raise InputError(
                f"{self.source}, row {number}: this row holds units, but not one for each column."
            )

    def factor(self, index: int, unit: str) -> float | None:
        """To MW, MVAr or p.u., for the numeric column at `index`. None if it cannot have the unit."""
        grid = self.elements.grid
        quantity = self.quantity[index]
        element = self.element[index]
        held = self.elements.network.held_bus[element] if quantity == "vg" and element >= 0 else None
        kv = 0.0 if held is None else tables_of(grid).bus[held, Bus.BASE_KV]
        return names.unit_factor(quantity, unit, grid.base_mva, kv)

    def unit(self, index: int) -> str:
        return self._units[self.numeric[index]]

    def no_unit(self, index: int, unit: str) -> str:
        return f"{unit!r} is no unit for it; use {names.usual_units(self.quantity[index])}."

    @cached_property
    def factors(self) -> Array:
        """What each numeric column is multiplied by. Read it once all units are taken."""
        found = [self.factor(index, self.unit(index)) for index in range(len(self.numeric))]
        for index in (index for index, factor in enumerate(found) if factor is None):
            raise self.error(self._row, self.numeric[index], self.no_unit(index, self.unit(index)))
        for column in (column for column in self.lists.values() if self._units[column]):
            raise self.error(self._row, column, "a list of outages has no unit.")
        return np.array(found)
