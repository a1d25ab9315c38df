"""One JSON file of OPFData or of GridSFM: a scenario with its whole grid and its optimum.

Units are p.u. and radians, and indices count from 0. An element that is out of service is absent, or, in
later files of GridSFM, has a 0 in a further column. GridSFM's multipliers are not read, since those of the
power balances are in the order of its solver's constraints and not of the buses.
"""

import json
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.io import size_limits
from gnn_lse.io.text import case_text, require_file

# The columns of the files' tables.
BusColumn = IntEnum("BusColumn", "KV TYPE VMIN VMAX", start=0)
GenColumn = IntEnum("GenColumn", "MBASE PG PMIN PMAX QG QMIN QMAX VG C2 C1 C0", start=0)
LineColumn = IntEnum("LineColumn", "ANGMIN ANGMAX B_FR B_TO R X RATE_A RATE_B RATE_C", start=0)
TransformerColumn = IntEnum(
    "TransformerColumn", "ANGMIN ANGMAX R X RATE_A RATE_B RATE_C TAP SHIFT B_FR B_TO", start=0
)
NODE_WIDTHS = {"bus": len(BusColumn), "generator": len(GenColumn), "load": 2, "shunt": 2}
BRANCH_WIDTHS = {"ac_line": len(LineColumn), "transformer": len(TransformerColumn)}
_SOLUTION_WIDTHS = {"bus": 2, "generator": 2, "ac_line": 4, "transformer": 4}
_SUCCESSES = ("LOCALLY_SOLVED", "OPTIMAL")  # in GridSFM's termination_status
_LEAST_DC_POWER = 1e-3  # p.u.
_DC_TERMINAL_SHARE = 0.05  # the most of the buses
_DC_LOSS_SHARE = 0.1  # the most of the power sent


class OPFExample(NamedTuple):
    """The file's tables. Each dict is keyed by the kind of node or edge, such as "bus" or "ac_line"."""

    base_mva: float
    features: dict[str, Array]  # a load has (pd, qd), and a shunt (bs, gs)
    links: dict[str, Array]  # (2, elements): a branch's two buses, or any other element's row and its bus
    solution: dict[str, Array]  # a bus has (va, vm), a generator (pg, qg), and a branch (pt, qt, pf, qf)
    cost: float  # NaN if the scenario has no optimum
    bus_ids: Array | None = None  # only GridSFM has them

    def buses_of(self, kind: str) -> Array:
        """Return the bus row of each "generator", "load" or "shunt"."""
        element, bus = self.links[kind]
        return bus[np.argsort(element)]

    def summed_by_bus(self, kind: str) -> Array:
        """Return the (buses, 2) totals of the features of every "load" or every "shunt"."""
        totals = np.zeros((len(self.features["bus"]), 2))
        np.add.at(totals, self.buses_of(kind), self.features[kind])
        return totals

    def dc_terminals(self) -> Array:
        """Return the (buses, 2) P and Q that DC lines draw, which are zero if there is no sign of any.

        GridSFM solves its grids with their DC lines, but does not write those to the file. They show as a few
        buses whose stored flows do not balance, and whose powers nearly cancel.
        """
        drawn = np.zeros((len(self.features["bus"]), 2))
        if self.bus_ids is None or np.isnan(self.cost):
            return drawn
        np.add.at(drawn, self.buses_of("generator"), self.solution["generator"])
        for kind in BRANCH_WIDTHS:
            np.subtract.at(drawn, self.links[kind][0], self.solution[kind][:, 2:])
            np.subtract.at(drawn, self.links[kind][1], self.solution[kind][:, :2])
        bs, gs = self.summed_by_bus("shunt").T * self.solution["bus"][:, 1] ** 2
        drawn -= self.summed_by_bus("load") + np.column_stack([gs, -bs])

        is_terminal = np.abs(drawn).max(axis=1) > _LEAST_DC_POWER
        p = drawn[is_terminal, 0]
        are_few = 2 <= len(p) <= max(2, _DC_TERMINAL_SHARE * len(drawn))
        # A line that runs backwards has negative losses in their model.
        nearly_cancel = abs(p.sum()) <= _DC_LOSS_SHARE * p.clip(min=0).sum() + _LEAST_DC_POWER
        return drawn * (is_terminal[:, None] & are_few & nearly_cancel)


def read_json(path: Path, text: str | None = None) -> Any:
    """Parse the JSON file at `path`, or its `text` if that is at hand."""
    if text is None:
        require_file(path)
        if path.stat().st_size > size_limits.CASE_BYTES:
            raise InputError(f"{path}: larger than the limit of {size_limits.CASE_BYTES // 2**20} MB.")
        text = case_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON, so perhaps cut short: {error}.") from None


def read_example(path: Path) -> OPFExample:
    """Read and check the example at `path`."""
    document = JsonTables(read_json(path), path)
    base_mva = document.numbers("grid.context").ravel()
    if len(base_mva) != 1 or not base_mva[0] > 0:
        raise InputError(f"{path}: grid.context must hold the base MVA, a positive number.")

    features = {}
    in_service: dict[str, Any] = {}
    for kind, width in (NODE_WIDTHS | BRANCH_WIDTHS).items():
        key = f"grid.edges.{kind}.features" if kind in BRANCH_WIDTHS else f"grid.nodes.{kind}"
        table = document.table(key, (width, width + 1))
        features[kind] = table[:, :width]
        in_service[kind] = table[:, width:].all(axis=1) | (kind == "bus")  # a bus that is out has type 4

    n_bus = len(features["bus"])
    links = {
        kind: _links(document, f"grid.edges.{kind}", len(features[kind]), n_bus, n_bus)
        for kind in BRANCH_WIDTHS
    }
    for kind in ("generator", "load", "shunt"):
        count = len(features[kind])
        links[kind] = _links(document, f"grid.edges.{kind}_link", count, count, n_bus)
        if len(np.unique(links[kind][0])) != count:
            raise InputError(f"{path}: grid.edges.{kind}_link must link each {kind} to one bus.")

    status = document.find("metadata.termination_status")
    is_solved = status is None or any(word in str(status).upper() for word in _SUCCESSES)
    solution = {}
    for kind, width in _SOLUTION_WIDTHS.items():
        key = f"solution.edges.{kind}.features" if kind in BRANCH_WIDTHS else f"solution.nodes.{kind}"
        count = len(features[kind])
        solution[kind] = (
            document.table(key, (width,), count) if is_solved else np.full((count, width), np.nan)
        )
    cost = float(document.numbers("metadata.objective", ())) if is_solved else np.nan
    bus_ids = (
        document.numbers("metadata.bus_id_map", (n_bus,)) if document.has("metadata.bus_id_map") else None
    )
    return _without_outages(
        OPFExample(float(base_mva[0]), features, links, solution, cost, bus_ids), in_service
    )


def _without_outages(example: OPFExample, in_service: dict[str, Array]) -> OPFExample:
    for kind, kept in in_service.items():
        if kept.all():
            continue
        if kind in BRANCH_WIDTHS:
            example.links[kind] = example.links[kind][:, kept]
        else:
            example.links[kind] = np.stack([np.arange(kept.sum()), example.buses_of(kind)[kept]])
        for tables in (example.features, example.solution):
            if kind in tables:
                tables[kind] = tables[kind][kept]
    return example


def _links(document: "JsonTables", key: str, count: int, senders: int, receivers: int) -> Array:
    """(2, count) indices, below the numbers of `senders` and of `receivers`."""
    return np.stack(
        [
            document.indices(f"{key}.senders", count, senders),
            document.indices(f"{key}.receivers", count, receivers),
        ]
    )


class JsonTables:
    """A parsed JSON `document`, whose entries are checked as they are taken. Keys are joined by dots."""

    def __init__(self, document: Any, path: Path) -> None:
        self._document = document
        self.path = path

    def has(self, key: str) -> bool:
        """Tell whether the document has a value at `key`."""
        return self.find(key) is not None

    def entry(self, key: str) -> Any:
        """Return the value at `key`, as it was parsed."""
        value = self.find(key)
        if value is None:
            raise InputError(f"{self.path}: it lacks {key}.")
        return value

    def numbers(self, key: str, shape: tuple[int, ...] | None = None) -> Array:
        """Return the array at `key`, which must have this `shape` if one is given."""
        value = self.entry(key)
        try:
            numbers = np.array(value, float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{self.path}: {key} must hold numbers, in rows of one length.") from None
        if np.isnan(numbers).any():
            raise InputError(f"{self.path}: {key} has an empty value.")
        if shape is not None and numbers.shape != shape:
            raise InputError(f"{self.path}: {key} has the shape {numbers.shape}, and needs {shape}.")
        return numbers

    def table(self, key: str, widths: tuple[int, ...], count: int | None = None) -> Array:
        """Return the table at `key`. It has one of the `widths`, and `count` rows if that is given."""
        table = self.numbers(key)
        if not table.size:
            table = table.reshape(0, widths[0])
        if table.ndim != 2 or table.shape[1] not in widths or count not in (None, len(table)):
            needed = f"{widths[0]} columns" + ("" if count is None else f" and {count} rows")
            raise InputError(f"{self.path}: {key} has the shape {table.shape}, and needs {needed}.")
        return table

    def indices(self, key: str, count: int, end: int, first: int = 0) -> Array:
        """Return the `count` indices at `key` as rows below `end`. The file counts them from `first`."""
        rows = self.numbers(key, (count,)) - first
        if ((rows < 0) | (rows >= end) | (rows != rows.round())).any():
            raise InputError(f"{self.path}: {key} must hold whole numbers from {first} to {first + end - 1}.")
        return rows.astype(np.int64)

    def find(self, key: str) -> Any:
        """Return the value at `key`, or None if there is none."""
        value = self._document
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value
