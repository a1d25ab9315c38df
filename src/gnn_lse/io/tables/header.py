"""What the columns of a scenario table mean."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, listed, suggestion
from gnn_lse.grid.columns import Bus
from gnn_lse.grid.grid import Grid, tables_of
from gnn_lse.io.tables import names
from gnn_lse.io.tables.names import QUANTITIES, SINGLE, Elements, UnknownName, key_of, split_unit, unit_alone

_COLUMNS = "scenario, load_scale, pd_<bus>, qd_<bus>, pg_<n>, vg_<n>, outages and gen_outages"
_OTHER_UNIT = re.compile(r"(?<![0-9.\w])(?<![0-9] )(?:[kg]w|[kg]var)\b|\bin[ _](?:w|var|kv|p\.?u)\b", re.I)


class Header:
    """The position of each kind of column. `numeric` lists those that hold numbers.

    In a *long* table a row gives one element, and `element` is -1. `indexes` are columns known to be labels.
    """

    def __init__(
        self, cells: Sequence[object], grid: Grid, source: str, row: int | None, indexes: Collection[int] = ()
    ) -> None:
        self.names = ["" if cell is None else str(cell).strip() for cell in cells]
        self.unnamed = [k for k, name in enumerate(self.names) if not name and k not in indexes]
        self.elements, self.source, self._row = Elements(grid), source, row
        found: dict[tuple[str, int], int] = {}
        self._units: dict[int, str] = {}
        for column in (column for column in range(len(cells)) if column not in self.unnamed):
            try:
                meaning = self._meaning(column, column in indexes)
            except UnknownName as error:
                raise self.error(row, column, str(error)) from None
            if (first := found.setdefault(meaning, column)) != column:
                raise self.error(row, column, f"it repeats column {first + 1}.")

        def taken(kind: str) -> list[int]:
            return [found.pop(key) for key in list(found) if key[0] == kind]

        scenario, index, _ = taken("scenario"), taken("index"), taken("remark")
        self.labels = sorted(scenario + taken("label")) or index
        self.lists = {kind: column for kind in ("outages", "gen_outages") for column in taken(kind)}
        self.keys = {kind: column for kind in ("bus", "gen") for column in taken(kind)}
        self.textual = [*self.labels, *self.lists.values(), *self.keys.values()]
        self.numeric = list(found.values())
        self.quantity = np.array([quantity for quantity, _ in found], dtype=str)
        self.element = np.array([element for _, element in found], dtype=np.int64)
        self._check_layout()
        self._warn_of_idle_columns()
        self._warn_of_bus_numbers()

    def error(self, row: int | None, column: int, problem: str) -> InputError:
        name = f" ({self.names[column][:40]})" if column < len(self.names) and self.names[column] else ""
        where = "" if row is None else f", row {row}"
        return InputError(f"{self.source}{where}, column {column + 1}{name}: {problem}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.source}: {message}", GridWarning, stacklevel=2)

    def _meaning(self, column: int, is_index: bool) -> tuple[str, int]:
        """The kind of column, and its zero-based bus or generator."""
        key = key_of(self.names[column])
        if key == "scenario":
            return key, 0
        name, unit = (key, "") if self.elements.is_name(key[3:]) else split_unit(key)
        if name in SINGLE[1:] or name in QUANTITIES:
            self._units[column] = unit
            return name, -1
        if name[:2] in QUANTITIES and name[2:3] == "_":
            self._units[column], quantity, which = unit, name[:2], name[3:]
            if quantity in ("pd", "qd"):
                return quantity, self.elements.bus(which)
            return quantity, self.elements.gen(which, by_bus=which.startswith("bus"))
        if element := names.ELEMENT.fullmatch(name):
            return element[1], 0
        for kind, pattern in (("label", names.LABEL), ("index", names.INDEX), ("remark", names.REMARK)):
            if pattern.fullmatch(name):
                return kind, column
        if is_index:
            return "label" if key else "index", column
        digits = "".join(re.findall(r"[0-9]+", name)[:1])
        near = [f"{quantity}_{digits}" for quantity in QUANTITIES] if digits else SINGLE
        extra = re.sub(r"^[a-z_]*[0-9]+", "", name) if digits else ""  # perhaps a unit, which a hint drops
        hint = "" if extra else suggestion(name[:40], near).replace("'?", f" ({unit})'?" if unit else "'?")
        raise UnknownName(f"unknown column; the columns are {_COLUMNS}.{hint}")

    def _check_layout(self) -> None:
        by_element = np.isin(self.quantity, QUANTITIES)
        for index in np.flatnonzero(by_element & ((self.element < 0) != bool(self.keys))):
            if self.keys:
                raise self.error(
                    self._row, self.numeric[index], "with a bus or gen column, name no element here."
                )
            quantity = self.quantity[index]
            raise self.error(
                self._row, self.numeric[index], f"name its element, as {quantity}_5, or add a bus column."
            )
        for column in self.keys.values() if not by_element.any() else ():
            raise self.error(self._row, column, "it needs a column pd, qd, pg or vg beside it.")
        if "bus" not in self.keys and self.keys and np.isin(self.quantity, ("pd", "qd")).any():
            raise self.error(self._row, self.keys["gen"], "loads need a bus column.")

    def take_units(self, number: int, cells: Sequence[object]) -> bool:
        """Apply a row of units, above or below the header. Returns whether it is one."""
        given = {
            k: cells[k]
            for k in self.numeric
            if k < len(cells) and key_of(cells[k]) not in ("", "_", "[_]", "(_)")
        }
        units = {column: unit_alone(cell) for column, cell in given.items()}
        if not units or not all(units.values()):
            return False
        for column, unit in units.items():
            if self._units.get(column) not in ("", unit):
                raise self.error(
                    number, column, f"the unit is {unit} here and {self._units[column]} elsewhere."
                )
            self._units[column] = unit
        scaled = [unit for unit in units.values() if re.fullmatch("[kg]?(w|var)", unit)]
        for column, quantity in zip(self.numeric, self.quantity, strict=True):
            if scaled and not self._units[column] and quantity in ("pd", "qd", "pg"):
                raise self.error(number, column, f"it has no unit, while others are in {scaled[0]}.")
        return True

    def check_title(self, number: int, cells: Sequence[object]) -> None:
        """A row above the header is not read, so it may hold neither a unit nor a scenario."""
        bare = [
            k
            for k, quantity in zip(self.numeric, self.quantity, strict=True)
            if not self._units[k] and quantity != "load_scale"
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

    @cached_property
    def factors(self) -> Array:
        """What each numeric column is multiplied by. Read it once all units are taken."""
        grid, found = self.elements.grid, []
        base_kv = tables_of(grid).bus[self.elements.network.held_bus, Bus.BASE_KV]
        for column, quantity, element in zip(self.numeric, self.quantity, self.element, strict=True):
            kv = base_kv[element] if quantity == "vg" and element >= 0 else 0.0
            if (factor := names.unit_factor(quantity, self._units[column], grid.base_mva, kv)) is None:
                usual = {"pd": "MW or kW", "pg": "MW or kW", "qd": "MVAr or kvar"}.get(quantity, "p.u. or %")
                raise self.error(
                    self._row, column, f"{self._units[column]!r} is no unit for it; use {usual}."
                )
            found.append(factor)
        for column in (column for column in self.lists.values() if self._units[column]):
            raise self.error(self._row, column, "a list of outages has no unit.")
        return np.array(found)

    def _named(self, columns: Array) -> str:
        return listed([self.names[self.numeric[index]] for index in np.flatnonzero(columns)], 8)

    def _warn_of_idle_columns(self) -> None:
        network = self.elements.network
        idle = {
            "the generator is off or is a slack": (self.quantity == "pg")
            & np.isin(self.element, [*np.flatnonzero(~network.gen_on), *network.balancing]),
            "the generator does not set its bus's voltage": (self.quantity == "vg")
            & ~np.isin(self.element, [*network.setter, -1]),
        }
        for reason, columns in idle.items():
            if columns.any():
                self.warn(f"no effect from {self._named(columns)}: {reason}.")

    def _warn_of_bus_numbers(self) -> None:
        """Unless one of these numbers is no generator's bus, which shows that they count generators."""
        buses = self.elements.grid.gen_bus_ids
        counted = np.array([split_unit(key_of(self.names[k]))[0][3:].isdigit() for k in self.numeric], bool)
        units = np.flatnonzero(np.isin(self.quantity, ("pg", "vg")) & counted)
        numbers = self.element[units] + 1
        if np.isin(numbers, buses).all() and len(odd := units[buses[numbers - 1] != numbers]):
            name, number = self.names[self.numeric[odd[0]]], self.element[odd[0]] + 1
            meant = f"{self.quantity[odd[0]]}_{np.argmax(buses == number) + 1}"
            self.warn(
                f"{name} sets generator {number}, at bus {buses[number - 1]}. The generator at bus "
                f"{number} is {meant}"
                + (f"; check {len(odd) - 1} more such columns." if len(odd) > 1 else ".")
            )
