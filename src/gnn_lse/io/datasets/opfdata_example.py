"""One JSON file of OPFData or of GridSFM: a scenario with its whole grid and its optimum.

Units are p.u. and radians, and indices count from 0. An element that is out of service is absent.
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


class OPFExample(NamedTuple):
    """The file's tables. Each dict is keyed by the kind of node or edge, such as "bus" or "ac_line"."""

    base_mva: float
    features: dict[str, Array]  # a load has (pd, qd), and a shunt (bs, gs)
    links: dict[str, Array]  # (2, elements): a branch's two buses, or any other element's row and its bus
    solution: dict[str, Array]  # a bus has (va, vm), a generator (pg, qg), and a branch (pt, qt, pf, qf)
    cost: float  # NaN if the scenario has no optimum
    prices: Array | None = None  # (buses, 2): per MWh and per MVArh
    bus_ids: Array | None = None

    def buses_of(self, kind: str) -> Array:
        """Return the bus row of each "generator", "load" or "shunt"."""
        element, bus = self.links[kind]
        return bus[np.argsort(element)]

    def summed_by_bus(self, kind: str) -> Array:
        """Return the (buses, 2) totals of the features of every "load" or every "shunt"."""
        totals = np.zeros((len(self.features["bus"]), 2))
        np.add.at(totals, self.buses_of(kind), self.features[kind])
        return totals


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

    features = {kind: document.table(f"grid.nodes.{kind}", width) for kind, width in NODE_WIDTHS.items()}
    n_bus = len(features["bus"])
    links = {}
    for kind, width in BRANCH_WIDTHS.items():
        features[kind] = document.table(f"grid.edges.{kind}.features", width)
        links[kind] = _links(document, f"grid.edges.{kind}", len(features[kind]), n_bus, n_bus)
    for kind in ("generator", "load", "shunt"):
        count = len(features[kind])
        links[kind] = _links(document, f"grid.edges.{kind}_link", count, count, n_bus)
        if len(np.unique(links[kind][0])) != count:
            raise InputError(f"{path}: grid.edges.{kind}_link must link each {kind} to one bus.")

    bus_ids = None
    if document.has("metadata.bus_id_map"):
        bus_ids = document.numbers("metadata.bus_id_map", (n_bus,))
    if document.has("metadata.feasible") and not document.entry("metadata.feasible"):
        unknown = {kind: np.full((len(features[kind]), n), np.nan) for kind, n in _SOLUTION_WIDTHS.items()}
        return OPFExample(float(base_mva[0]), features, links, unknown, np.nan, None, bus_ids)

    solution = {}
    for kind, width in _SOLUTION_WIDTHS.items():
        key = f"solution.edges.{kind}.features" if kind in BRANCH_WIDTHS else f"solution.nodes.{kind}"
        solution[kind] = document.table(key, width, len(features[kind]))
    prices = None
    if document.has("solution.duals.bus"):  # of the two balances, and then of the voltage limits
        prices = document.table("solution.duals.bus", 4, n_bus)[:, :2] / base_mva
    cost = float(document.numbers("metadata.objective", ()))
    return OPFExample(float(base_mva[0]), features, links, solution, cost, prices, bus_ids)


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
        return self._find(key) is not None

    def entry(self, key: str) -> Any:
        """Return the value at `key`, as it was parsed."""
        value = self._find(key)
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

    def table(self, key: str, width: int, count: int | None = None) -> Array:
        """Return the table at `key`, which has `width` columns, and `count` rows if that is given."""
        table = self.numbers(key)
        if not table.size:
            table = table.reshape(0, width)
        if table.ndim != 2 or table.shape[1] != width or count not in (None, len(table)):
            needed = f"{width} columns" + ("" if count is None else f" and {count} rows")
            raise InputError(f"{self.path}: {key} has the shape {table.shape}, and needs {needed}.")
        return table

    def indices(self, key: str, count: int, end: int, first: int = 0) -> Array:
        """Return the `count` indices at `key` as rows below `end`. The file counts them from `first`."""
        rows = self.numbers(key, (count,)) - first
        if ((rows < 0) | (rows >= end) | (rows != rows.round())).any():
            raise InputError(f"{self.path}: {key} must hold whole numbers from {first} to {first + end - 1}.")
        return rows.astype(np.int64)

    def _find(self, key: str) -> Any:
        value = self._document
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value
