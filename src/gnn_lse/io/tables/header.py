"""What the columns of a scenario table mean."""

import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, suggestion
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios

_SINGLE = ("scenario", "load_scale", "outages")
_NUMBERED = re.compile(r"(pd|qd|pg|vg)_0*([0-9]{1,16})")
_COLUMNS = "scenario, load_scale, pd_<bus>, qd_<bus>, pg_<n>, vg_<n> and outages"


def _key(cell: object) -> str:
    name = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return re.sub(r"[\s_-]+", "_", name.strip().strip('"\ufeff\u200b').strip().lower())


def header_score(cells: Sequence[object]) -> float:
    """How much a row looks like the header. `scenario` counts less, since a title may say just that."""
    keys = [_key(cell) for cell in cells]
    return sum(0.5 if key == "scenario" else key in _SINGLE or bool(_NUMBERED.fullmatch(key)) for key in keys)


class Header:
    """The position of each kind of column. `numeric` lists those that hold numbers."""

    def __init__(self, cells: Sequence[object], grid: Grid, source: str, row: int | None) -> None:
        self.names = ["" if cell is None else str(cell).strip() for cell in cells]
        self.unnamed = [column for column, name in enumerate(self.names) if not name]
        self._grid, self._source = grid, source
        self._bus_rows = {number: index for index, number in enumerate(grid.bus_ids.tolist())}
        found: dict[tuple[str, int], int] = {}
        for column, name in enumerate(self.names):
            if name and (first := found.setdefault(self._meaning(row, column), column)) != column:
                raise self.error(row, column, f"it repeats column {first + 1}.")
        self.label, self.outages = found.pop(("scenario", 0), None), found.pop(("outages", 0), None)
        self.textual = [column for column in (self.label, self.outages) if column is not None]
        self.numeric = list(found.values())
        self._quantity = np.array([quantity for quantity, _ in found], dtype=str)
        self._element = np.array([element for _, element in found], dtype=np.int64)
        self._warn_of_idle_columns()

    def error(self, row: int | None, column: int, problem: str) -> InputError:
        name = f" ({self.names[column][:40]})" if column < len(self.names) and self.names[column] else ""
        where = "" if row is None else f", row {row}"
        return InputError(f"{self._source}{where}, column {column + 1}{name}: {problem}")

    def _meaning(self, row: int | None, column: int) -> tuple[str, int]:
        """The quantity, and the zero-based bus or generator."""
        key = _key(self.names[column])
        if key in _SINGLE:
            return key, 0
        if not (numbered := _NUMBERED.fullmatch(key)):
            digits = "".join(re.findall(r"[0-9]+", key)[:1])
            near = [f"{quantity}_{digits}" for quantity in ("pd", "qd", "pg", "vg")] if digits else _SINGLE
            hint = suggestion(key[:40], near)
            raise self.error(row, column, f"unknown column; the columns are {_COLUMNS}.{hint}")
        quantity, number = numbered[1], int(numbered[2])
        if quantity in ("pg", "vg"):
            if not 1 <= number <= len(self._grid.pg):
                counted = f"they count from 1 to {len(self._grid.pg)} in file order, not by bus."
                raise self.error(row, column, f"unknown generator {number}; {counted}")
            return quantity, number - 1
        if number not in self._bus_rows:
            nearest = min(self._bus_rows, key=lambda bus: abs(bus - number))
            raise self.error(row, column, f"unknown bus {number}; the nearest in the grid is {nearest}.")
        return quantity, self._bus_rows[number]

    def _warn_of_idle_columns(self) -> None:
        network = network_of(self._grid)
        idle = {
            "the generator is off or is a slack": (self._quantity == "pg")
            & np.isin(self._element, [*np.flatnonzero(~network.gen_on), *network.balancing]),
            "the generator does not set its bus's voltage": (self._quantity == "vg")
            & ~np.isin(self._element, network.setter),
        }
        for reason, columns in idle.items():
            if names := [self.names[self.numeric[index]] for index in np.flatnonzero(columns)]:
                listed = ", ".join(names[:8]) + (" and more" if len(names) > 8 else "")
                warnings.warn(
                    f"{self._source}: no effect from {listed}: {reason}.", GridWarning, stacklevel=2
                )

    def scenarios(self, rows: Sequence[int], numbers: Array, outages: Sequence[str] | None) -> Scenarios:
        """`numbers` is (rows, numeric columns)."""
        for row, index in np.argwhere((numbers <= 0) & (self._quantity == "vg"))[:1]:
            raise self.error(rows[row], self.numeric[index], "a voltage set-point must be positive.")
        scale = numbers[:, self._quantity == "load_scale"].prod(axis=1, keepdims=True)
        tables = {"pd": scale * self._grid.pd, "qd": scale * self._grid.qd}
        for quantity in ("pg", "vg"):
            if quantity in self._quantity:
                tables[quantity] = np.tile(getattr(self._grid, quantity), (len(rows), 1))
        for quantity, table in tables.items():
            given = self._quantity == quantity
            table[:, self._element[given]] = numbers[:, given]
        opened = None if outages is None else list(map(self._branch_rows, rows, outages))
        return Scenarios.of(self._grid, **tables, outages=opened)

    def _branch_rows(self, row: int, cell: str) -> list[int]:
        count, branches = len(self._grid.rating), []
        for word in re.split(r"[\s,;]+", cell):
            number = re.fullmatch(r"([0-9]{1,9})(?:\.0+)?", word)
            if number and 1 <= int(number[1]) <= count:
                branches.append(int(number[1]) - 1)
            elif word:
                counted = f"they count from 1 to {count}, and an empty cell opens none."
                raise self.error(row, self.outages or 0, f"{word[:40]!r} is not a branch; {counted}")
        return branches
