"""The outages that a contingency study tries, or that a secure dispatch must survive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, network_of, switching_of
from gnn_lse.grid.names import branch_name, gen_name
from gnn_lse.grid.scenarios import Scenarios, strip_padding
from gnn_lse.io.con_file import is_con_file, read_con_file
from gnn_lse.io.tables.scenarios import read_scenarios
from gnn_lse.powerflow.conditions.couplers import opens_a_coupler

_MOST_PAIRS = 10_000_000  # their summary rows are ranked in memory
_MOST_BUS_SOLVES = 10**11  # pairs x buses: hours
_MOST_ELEMENT_ROWS = 10**9


@dataclass(frozen=True)
class OutageList:
    """The outages of a study. Each has a row of branches and a row of generators."""

    branches: Array  # (outages, most) rows, padded with -1
    gens: Array
    labels: list[str] | None = None  # of a user's list

    def __len__(self) -> int:
        return len(self.branches)

    @property
    def single_branches(self) -> bool:
        return self.branches.shape[1] == 1 and not self.gens.size and self.labels is None

    def possible(self, scenarios: Scenarios, count: int) -> Array:
        """Mark, for each of `count` scenarios, the outages that take out nothing that is out already.

        Of a user's list, that is all of them. The mask is (count, outages).
        """
        is_done = np.zeros((count, len(self)), bool)
        for table, own in ((self.branches, scenarios.outages), (self.gens, scenarios.gen_outages)):
            if own is not None and self.labels is None:
                for out in own.T[:, :, None, None]:
                    is_done |= ((table == out) & (out >= 0)).any(axis=2)
        return ~is_done

    def applied(self, scenarios: Scenarios, which: Array) -> Scenarios:
        """Return the `scenarios` with the outages `which` added, one to each."""
        gens = _combine_outages(scenarios.gen_outages, self.gens[which])
        outages = _combine_outages(scenarios.outages, self.opened(which))
        return replace(scenarios, outages=outages, gen_outages=gens if (gens >= 0).any() else None)

    def opened(self, which: Array) -> Array:
        """Their branches, without the columns that only other outages need."""
        branches = self.branches[which]
        return branches[:, (branches >= 0).any(axis=0)]

    def batches(self, grid: Grid, chosen: Array, size: int) -> list[Array]:
        """Positions in `chosen`. Those that split joined buses are solved on another grid, so come apart."""
        splits = opens_a_coupler(switching_of(grid).couplers, self.branches[chosen])
        kinds = np.flatnonzero(~splits), np.flatnonzero(splits)
        return [kind[first : first + size] for kind in kinds for first in range(0, len(kind), size)]

    def stars_out(self, grid: Grid, which: Array) -> Array:
        """How many star points go with their whole transformer. They are no buses cut off."""
        whole = _transformers(grid)
        owner = np.full(len(grid.rating) + 1, -1)
        if not len(whole):
            return np.zeros(len(which), np.int64)
        transformer, winding = np.nonzero((whole >= 0) & network_of(grid).branch_on[whole])
        owner[whole[transformer, winding]] = transformer
        row, slot = np.nonzero((owners := owner[self.branches[which]]) >= 0)
        pairs, opened = np.unique(row * len(whole) + owners[row, slot], return_counts=True)
        gone = pairs[opened == np.bincount(transformer)[pairs % len(whole)]]
        return np.bincount(gone // len(whole), minlength=len(which))

    def first_branch(self, which: Array) -> Array:
        """-1 where only generators are out."""
        return self.branches[which, 0] if self.branches.size else np.full(len(which), -1)

    def columns(self, which: Array) -> dict[str, pa.Array]:
        """As a list file states them."""
        found = {
            "outages": _as_numbered_text(self.branches[which]),
            "gen_outages": _as_numbered_text(self.gens[which]),
        }
        if self.labels is not None:
            found["name"] = pa.array([self.labels[k] for k in which], pa.string())
        return found

    def described(self, grid: Grid, k: int) -> str:
        parts = [branch_name(grid, row) for row in self.branches[k] if row >= 0]
        parts += [gen_name(grid, row) for row in self.gens[k] if row >= 0]
        return self.labels[k] if self.labels is not None else " and ".join(parts)


def _combine_outages(own: Array | None, more: Array) -> Array:
    """Each row's own outages with further ones; one that is in both counts once."""
    if own is None or not own.size:
        return more
    twice = (more[:, :, None] == own[:, None]).any(axis=2)
    return np.hstack([np.broadcast_to(own, (len(more), own.shape[1])), np.where(twice, -1, more)])


def _as_numbered_text(rows: Array) -> pa.Array:
    offsets = np.concatenate([[0], np.count_nonzero(rows >= 0, axis=1).cumsum()]).astype(np.int32)
    return pc.binary_join(
        pa.ListArray.from_arrays(offsets, pa.array(rows[rows >= 0] + 1).cast(pa.string())), " "
    )


def _transformers(grid: Grid) -> Array:
    """(transformers, 3): the windings in use, padded with -1, of each that has two or three closed."""
    network = network_of(grid)
    windings = np.array(switching_of(grid).windings, np.int32).reshape(-1, 3)
    windings = windings[network.branch_on[windings].sum(axis=1) > 1]
    return _sort_padding_last(np.where((network.branch_on | network.hanging)[windings], windings, -1))


def _sort_padding_last(rows: Array) -> Array:
    """The padding goes last."""
    return np.sort(rows.astype(np.uint32), axis=1).astype(np.int32)


def _with_transformers(items: Array, singles: Array, whole: Array, depth: int) -> Array:
    """`items` and then the outages that take a whole transformer. Generators count on from the branches."""
    if depth == 2:
        pairs = []
        for k, own in enumerate(whole):
            others = np.pad(singles[~np.isin(singles[:, 0], own)], ((0, 0), (0, 2)), constant_values=-1)
            others = np.vstack([others, whole[k + 1 :]])
            pairs.append(_sort_padding_last(np.hstack([np.tile(own, (len(others), 1)), others])))
        whole = np.vstack(pairs)
    return np.vstack([np.pad(items, ((0, 0), (0, whole.shape[1] - depth)), constant_values=-1), whole])


def every_outage(grid: Grid, elements: Any, depth: Any, element_tables: bool = False) -> OutageList:
    """Each element in service, or with a depth of 2 each pair of them. Whole transformers come last."""
    kinds = elements.split(",") if isinstance(elements, str) else list(elements)
    if not kinds or any(kind not in ("branch", "gen") for kind in kinds):
        raise InputError(f'The elements are "branch", "gen" or both, not {elements!r}.')
    if depth not in (1, 2):
        raise InputError(f"The depth is 1 or 2, not {depth!r}. Give deeper outages as a list.")
    network = network_of(grid)
    on = np.concatenate([network.branch_on & ("branch" in kinds), network.gen_on & ("gen" in kinds)])
    items = singles = np.flatnonzero(on).astype(np.int32)[:, None]
    if len(items) < depth:
        what = " or ".join(dict.fromkeys(kinds)).replace("gen", "generator")
        cause = f"no {what}" if not len(items) else f"only one {what}"
        raise InputError(f"{grid.name}: {cause} is in service, so there is no outage to solve.")
    if depth == 2:
        _refuse_too_many(grid, len(items) * (len(items) - 1) // 2, element_tables)
        items = np.hstack([items[index] for index in np.triu_indices(len(items), 1)])
    if "branch" in kinds and len(whole := _transformers(grid)):
        items = _with_transformers(items, singles, whole, depth)
    is_gen = items >= network.n_branch
    branches = np.where(is_gen, -1, items)
    gens = np.where(is_gen, items - network.n_branch, -1)
    return OutageList(
        branches if "branch" in kinds else items[:, :0], gens if "gen" in kinds else items[:, :0]
    )


def _refuse_too_many(grid: Grid, pairs: int, element_tables: bool) -> None:
    size = f"{grid.name}: N-2 is {pairs:,} outages"
    most = min(_MOST_PAIRS, _MOST_BUS_SOLVES // len(grid.pd))
    if pairs > most:
        raise InputError(
            f"{size}, and at most {most:,} can finish on this grid. List those that matter (--list)."
        )
    if (
        element_tables
        and (rows := pairs * (len(grid.pd) + len(grid.pg) + len(grid.rating))) > _MOST_ELEMENT_ROWS
    ):
        raise InputError(
            f"{size}, whose bus, branch and gen tables would have {rows:,} rows. Add --summary-only."
        )


def listed_outages(
    grid: Grid, outages: Any, gen_outages: Any, labels: Sequence[str] | None = None
) -> OutageList:
    """Check a user's `outages` and `gen_outages`, given as `Solver.solve` takes them."""
    given = Scenarios.of(grid, outages=outages, gen_outages=gen_outages)
    if not len(given):
        raise InputError("The list has no outages.")
    tables = []
    for table in (given.outages, given.outages[:, :0] if given.gen_outages is None else given.gen_outages):
        tables.append(np.broadcast_to(_sort_padding_last(table), (len(given), table.shape[1])))
    return OutageList(tables[0], tables[1], list(labels or map(str, range(1, len(given) + 1))))


def chosen_outages(grid: Grid, elements: Any, depth: Any, outages: Any, gen_outages: Any) -> OutageList:
    """Return the outages that the arguments of `contingency` ask for: those listed, or else every one."""
    if outages is None and gen_outages is None:
        return every_outage(grid, elements, depth)
    if depth != 1 or elements != ("branch",):
        raise InputError("A list of outages replaces `elements` and `depth`; give one or the other.")
    return listed_outages(grid, outages, gen_outages)


def read_outages(path: Path, grid: Grid, encoding: str | None, sheet: str | None = None) -> OutageList:
    """Read a list of outages from `path`: a PSS/E `.con` file, a table, or the `sheet` of a workbook."""
    if is_con_file(path, encoding):
        found = read_con_file(path, grid, encoding)
        names = [each.name for each in found]
        return listed_outages(grid, [each.branches for each in found], [each.gens for each in found], names)
    labels = []
    branches = []
    gens = []
    for chunk in read_scenarios(path, grid, 256, encoding, outages_only=True, sheet=sheet):
        scenarios = chunk.scenarios
        labels += chunk.labels
        branches += strip_padding(scenarios.outage_rows())
        gens += (
            [[]] * len(chunk.labels)
            if scenarios.gen_outages is None
            else strip_padding(scenarios.gen_outages)
        )
    return listed_outages(grid, branches, gens, labels)
