"""A stored set's blocks as `Scenarios` of a grid, which may have come from another file than the set's own.

What the set states for each scenario replaces the case's value. All else stays the case's, and a warning
names what the set has otherwise.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, format_list
from gnn_lse.grid.arguments import outage_table
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.datasets.base import COST_COLUMNS, StoredBlock, StoredSet, Table, case_columns
from gnn_lse.io.datasets.matching import match_grids

_LIMIT_TABLES = {"pmin": "min_p_mw", "pmax": "max_p_mw"}
_NETWORK_COLUMNS = ("r", "x", "b", "tap", "shift", "GS", "BS")
_LIMIT_COLUMNS = (
    *("min_vm_pu", "max_vm_pu", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
    *("rate_a", "ang_min", "ang_max", *COST_COLUMNS),
)
# For each use, the columns that it takes from a scenario, and those that change its answer.
_TAKEN = {
    "flow": ("r", "x", "rate_a", *_LIMIT_TABLES.values()),
    "opf": ("rate_a", *_LIMIT_TABLES.values(), *COST_COLUMNS),
    "dispatch": (),
}
_NEEDED = {
    "flow": _NETWORK_COLUMNS,
    "opf": _NETWORK_COLUMNS + _LIMIT_COLUMNS,
    "dispatch": _NETWORK_COLUMNS + _LIMIT_COLUMNS,
}


class StoredScenarios:
    """Reads the set `stored` as scenarios of `grid`, for the `use` "flow", "opf" or "dispatch".

    Raises:
        InputError: If the set's buses, generators or branches are not the grid's.
    """

    def __init__(self, stored: StoredSet, grid: Grid, use: str | None) -> None:
        self._stored = stored
        self._grid = grid
        self._use = use or "flow"
        self._warned: set[str] = set()
        match = match_grids(stored.grid, grid)
        if match is None:
            raise InputError(
                f"{stored.path}: its buses, generators or branches are not {grid.name}'s. To take the grid "
                "from the set, name it as the case too; in training that is case=datakit."
            )
        self._match = match

    def blocks(self, split: str | None = None) -> Iterator[StoredBlock]:
        """Yield the blocks of `split` with the grid's elements, in its order. Those the set lacks are off."""
        own = case_columns(self._stored.grid)
        case = case_columns(self._grid)
        shared = _all_columns(map(_rearranged, own, self._match, case))
        of_case = _all_columns(case)
        for block in self._stored.blocks(split):
            bus, gen, branch = map(_rearranged, block.tables, self._match, case)
            stated = bus | gen | branch
            of_set = shared | stated
            taken = stated.keys() & _TAKEN[self._use]
            left = (name for name in _NEEDED[self._use] if name not in taken)
            self._warn_of([name for name in left if not _is_close(of_set[name], of_case[name]).all()])
            yield block._replace(bus=bus, gen=gen, branch=branch)

    def scenarios(self, block: StoredBlock) -> Scenarios:
        """Convert one of the `blocks`, or a part of it."""
        grid = self._grid
        scenarios = flow_scenarios(grid, block) if self._use == "flow" else _loads_and_outages(grid, block)
        if self._use == "dispatch":
            return scenarios
        tables = {name: block.gen.get(column) for name, column in _LIMIT_TABLES.items()}
        tables["rating"] = block.branch.get("rate_a")
        if self._use == "opf" and COST_COLUMNS[0] in block.gen:
            tables["cost_scale"] = self._cost_scale(block)
        return replace(scenarios, **tables)  # type: ignore[arg-type]

    def _cost_scale(self, block: StoredBlock) -> Array:
        """A scenario can only scale each unit's curve. Any other curve is left as the case has it."""
        case = np.stack([case_columns(self._grid).gen[name] for name in COST_COLUMNS])
        stated = np.stack([block.gen[name] for name in COST_COLUMNS])
        squares = (case**2).sum(axis=0)
        scale = np.where(squares > 0, (stated * case).sum(axis=0) / np.where(squares > 0, squares, 1), 1)
        fits = _is_close(stated, scale * case).all(axis=0)
        if not (fits | (block.gen["in_service"] == 0)).all():
            self._warn_of(["cost curves"])
        return np.where(fits & ~_is_close(scale, 1), scale, 1)

    def _warn_of(self, columns: list[str]) -> None:
        if new := [name for name in columns if name not in self._warned]:
            self._warned.update(new)
            warnings.warn(
                f"{self._stored.path}: the set has other {format_list(new, 8)} than {self._grid.name}. The "
                "case's values are used, so the answers will differ from the stored ones.",
                GridWarning,
                stacklevel=2,
            )


def flow_scenarios(grid: Grid, block: StoredBlock) -> Scenarios:
    """Return the power flows that reproduce the solutions in `block`, whose elements are those of `grid`.

    A scenario with no solution keeps the case's outputs and set-points.
    """
    network = network_of(grid)
    bus, gen, branch = block.tables
    solved = block.solved[:, None]
    running = gen["in_service"] > 0
    # A unit that holds no voltage has the case's Q, so its bus's load takes up the difference.
    extra_q = np.where(solved & running & ~network.gen_holds, gen["q_mvar"] - network.qg * grid.base_mva, 0)
    has_impedances = "r" in branch and ((branch["r"] != network.r) | (branch["x"] != network.x)).any()
    return replace(
        _loads_and_outages(grid, block),
        qd=bus["Qd"] - extra_q @ network.gen_to_bus,
        pg=np.where(running, np.where(solved, gen["p_mw"], grid.pg), 0),
        vg=np.where(solved, bus["Vm"][:, network.gen_bus], grid.vg),
        r=branch["r"] if has_impedances else None,
        x=branch["x"] if has_impedances else None,
    )


def _loads_and_outages(grid: Grid, block: StoredBlock) -> Scenarios:
    network = network_of(grid)
    opened = network.branch_on & (block.branch["br_status"] == 0)
    stopped = network.gen_on & (block.gen["in_service"] == 0)
    return Scenarios(
        pd=block.bus["Pd"],
        qd=block.bus["Qd"],
        pg=grid.pg[None],
        vg=grid.vg[None],
        outages=outage_table("br_status", opened, network.n_branch, "branch"),
        gen_outages=outage_table("in_service", stopped, network.n_gen, "generator")
        if stopped.any()
        else None,
    )


def _rearranged(table: Table, rows: Array, case: Table) -> Table:
    """Move each element to its entry of `rows`. The others get the `case`'s value, or 0 if it has none."""
    count = next(iter(case.values())).shape[1]
    if np.array_equal(rows, np.arange(count)):
        return table
    found = rows >= 0
    moved = {}
    for name, values in table.items():
        moved[name] = np.array(np.broadcast_to(case.get(name, 0.0), (len(values), count)))
        moved[name][:, rows[found]] = values[:, found]
    return moved


def _all_columns(tables: Iterable[Table]) -> Table:
    return {name: values for table in tables for name, values in table.items()}


def _is_close(stated: Array, case: Array | float) -> Array:
    return np.isclose(stated, case, rtol=1e-6, atol=1e-9)
