"""What every stored data set offers: its grid, its splits, and its scenarios a block at a time.

Whatever the format, the numbers go by the names and units of gridfm-datakit's columns. Indices count from 0,
powers are in MW and MVAr, angles in degrees, and the shunts GS and BS in p.u.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import Bus
from gnn_lse.grid.grid import Grid, cache_per_grid, costs_and_limits_of, network_of, tables_of
from gnn_lse.grid.offers import PIECEWISE

SPLITS = ("train", "val", "test")
COST_COLUMNS = ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")  # of a polynomial, the highest power first
MANIFEST = "manifest.json"  # marks a generated set
EXAMPLE_NAME = re.compile(r"example_(\d+)\.json")  # marks a file of OPFData
_FIT_POINTS = 21
_WIDEST_FIT_MW = 1e5
_BUSES_PER_BLOCK = 2**16  # scenarios times buses

Table = dict[str, Array]  # each column is (scenarios, elements), or (1, elements) if all scenarios share it


class ElementTables(NamedTuple):
    """The columns of the buses, of the generators and of the branches."""

    bus: Table
    gen: Table
    branch: Table


class StoredBlock(NamedTuple):
    """Consecutive scenarios of a set, with the columns that the set states for each scenario.

    Every block has the buses' Pd, Qd, Vm and Va, the generators' p_mw, q_mvar and in_service, and the
    branches' br_status. The voltages and outputs are NaN in a scenario that has no solution.
    """

    source: Path  # what messages name
    labels: Array  # (scenarios,) text
    bus: Table
    gen: Table
    branch: Table
    cost: Array | None = None  # (scenarios,) the optimal cost per hour, if the set states it

    def take(self, rows: Array | slice) -> "StoredBlock":
        """Return the scenarios at the positions `rows`."""
        bus, gen, branch = ({name: values[rows] for name, values in table.items()} for table in self.tables)
        cost = None if self.cost is None else self.cost[rows]
        return StoredBlock(self.source, self.labels[rows], bus, gen, branch, cost)

    @classmethod
    def joined(cls, blocks: Sequence["StoredBlock"]) -> "StoredBlock":
        """Concatenate `blocks` of one set. A column that some of them lack is left out."""
        bus, gen, branch = (
            {
                name: np.concatenate([table[name] for table in tables])
                for name in tables[0]
                if all(name in table for table in tables)
            }
            for tables in zip(*(block.tables for block in blocks), strict=True)
        )
        return cls(blocks[0].source, np.concatenate([block.labels for block in blocks]), bus, gen, branch)

    @property
    def tables(self) -> ElementTables:
        """The three tables."""
        return ElementTables(self.bus, self.gen, self.branch)

    @property
    def voltage(self) -> Array:
        """The (scenarios, buses) phasors in p.u."""
        return self.bus["Vm"] * np.exp(1j * np.deg2rad(self.bus["Va"]))

    @property
    def solved(self) -> Array:
        """(scenarios,) Whether the set holds a solution."""
        return np.isfinite(self.bus["Vm"].sum(axis=1))


class StoredSet(ABC):
    """A data set on disk. Opening one reads little, and `blocks` holds only some scenarios at a time.

    Attributes:
        path: The file or folder.
        name: What the grid is called.
        holds_optima: Whether the solutions may be taken for optimal power flows.
    """

    holds_optima = True

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name

    @abstractmethod
    def case(self) -> Mapping[str, Any]:
        """Return the intact grid as a PYPOWER dict."""

    @abstractmethod
    def sizes(self) -> Mapping[str | None, int]:
        """Return the number of scenarios in each official split that has any, and under None that of all."""

    @abstractmethod
    def files(self) -> list[Path]:
        """Return the files whose change would change the data."""

    @abstractmethod
    def read_blocks(self, split: str | None) -> Iterator[StoredBlock]:
        """Yield the scenarios of a split that exists, in order, with the elements in the order of `grid`."""

    @cached_property
    def grid(self) -> Grid:
        """The intact grid."""
        case = self.case()
        try:
            return Grid(case, self.name)
        except InputError as error:
            raise InputError(f"{self.path}{str(error).removeprefix(self.name)}") from None

    @property
    def block_rows(self) -> int:
        """How many scenarios a block should have, where the format leaves a choice."""
        return max(_BUSES_PER_BLOCK // len(self.grid.pd), 1)

    def size(self, split: str | None) -> int:
        """Return the number of scenarios in `split`, and refuse a split that the set lacks. None is all."""
        if split is not None and split not in SPLITS:
            raise InputError(f"split must be train, val, test or None, not {split!r}.")
        sizes = self.sizes()
        if split not in sizes:
            present = " and ".join(name for name in SPLITS if name in sizes)
            has = f"its scenarios are in {present}" if present else "it has no splits of its own"
            raise InputError(f"{self.path}: there is no {split} split; {has}. split=None gives them all.")
        return sizes[split]

    def blocks(self, split: str | None = None) -> Iterator[StoredBlock]:
        """Return an iterator over the scenarios of `split`, or over all."""
        self.size(split)
        return self.read_blocks(split)


@cache_per_grid
def case_columns(grid: Grid) -> ElementTables:
    """Return the columns that describe `grid` itself, each with one row."""
    network = network_of(grid)
    costs_and_limits = costs_and_limits_of(grid)
    bus = {
        "vn_kv": tables_of(grid).bus[:, Bus.BASE_KV],
        "min_vm_pu": grid.vmin,
        "max_vm_pu": grid.vmax,
        "GS": network.shunt.real,
        "BS": network.shunt.imag,
    }
    gen = {
        "min_p_mw": grid.pmin,
        "max_p_mw": grid.pmax,
        "min_q_mvar": costs_and_limits.gen_limits[:, 2],
        "max_q_mvar": costs_and_limits.gen_limits[:, 3],
        **dict(zip(COST_COLUMNS, quadratic_costs(grid)[0].T, strict=True)),
    }
    branch = {
        "r": network.r,
        "x": network.x,
        "b": network.b + network.end_shunts.imag.sum(axis=1),
        "tap": network.tap,
        "shift": np.rad2deg(network.shift),
        "ang_min": costs_and_limits.angle_limits[:, 0],
        "ang_max": costs_and_limits.angle_limits[:, 1],
        "rate_a": grid.rating,
    }
    return ElementTables._make(
        {name: values[None] for name, values in table.items()} for table in (bus, gen, branch)
    )


def quadratic_costs(grid: Grid) -> tuple[Array, bool]:
    """Return the (generators, 3) values of `COST_COLUMNS`, and whether they are the costs exactly.

    Any other curve is fitted by least squares over its unit's range. A case with no usable costs has zeros.
    """
    gencost = costs_and_limits_of(grid).gencost
    coefficients = np.zeros((len(grid.pg), len(COST_COLUMNS)))
    is_exact = not gencost[len(grid.pg) :, 4:].any()  # those rows are costs of Q
    if gencost.shape[1] <= 4:
        return coefficients, is_exact
    for unit, row in enumerate(np.nan_to_num(gencost[: len(grid.pg)])):
        is_piecewise = row[0] == PIECEWISE
        count = max(int(row[3]), 0)
        values = row[4 : 4 + count * (2 if is_piecewise else 1)]
        if not is_piecewise and not values[:-3].any():
            coefficients[unit] = np.append(np.zeros(3), values)[-3:]
            continue
        knees = values[: len(values) // 2 * 2].reshape(-1, 2)
        if not len(knees):
            continue
        is_exact &= bool(is_piecewise and len(knees) <= 2)  # a straight line fits exactly
        limits = knees[[0, -1], 0] if is_piecewise else (grid.pmin[unit], grid.pmax[unit])
        low, high = np.clip(limits, -_WIDEST_FIT_MW, _WIDEST_FIT_MW)
        output = np.linspace(low, high, _FIT_POINTS)
        cost = np.interp(output, *knees.T) if is_piecewise else np.polyval(values, output)
        coefficients[unit] = np.linalg.lstsq(np.vander(output, 3), cost)[0]
    return coefficients, is_exact


def stacked_columns(*columns: Any) -> Array:
    """Return one of MATPOWER's tables from its `columns`, of which some may be one number for all rows."""
    return np.column_stack(np.broadcast_arrays(*columns)).astype(float)
