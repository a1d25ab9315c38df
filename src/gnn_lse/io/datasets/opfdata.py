"""Files and folders of OPFData and GridSFM, as a stored set.

An example leaves out the elements that are out of service. So the intact grid is pieced together from several
examples, and each example's rows are then matched to it.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, format_list
from gnn_lse.grid.devices import GridDevices
from gnn_lse.grid.offers import POLYNOMIAL
from gnn_lse.io.datasets.base import (
    COST_COLUMNS,
    EXAMPLE_NAME,
    SPLITS,
    StoredBlock,
    StoredSet,
    Table,
    stacked_columns,
)
from gnn_lse.io.datasets.matching import ElementMatcher, Elements
from gnn_lse.io.datasets.opfdata_example import (
    BusColumn,
    GenColumn,
    LineColumn,
    OPFExample,
    TransformerColumn,
    read_example,
)

_GROUP_SIZE = 15_000  # OPFData comes in groups of this many examples
_SPLIT_ENDS = (0.9, 0.95, 1.0)  # as shares of the groups' examples
_SPLIT_OF_FOLDER = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}
_EXAMPLES_FOR_THE_GRID = 32
_FEWEST_BRANCHES = 0.9  # an example with a smaller share of the grid's branches is of another grid

# Lines are given a transformer's columns here, with a tap of 0. These columns make a branch what it is.
_Branch = TransformerColumn
_ELECTRICAL = [_Branch.R, _Branch.X, _Branch.TAP, _Branch.SHIFT, _Branch.B_FR, _Branch.B_TO]


class _Wiring(NamedTuple):
    generators: Elements
    branches: Elements


class ExampleSet(StoredSet):
    """One example, or the `examples` in a folder."""

    def __init__(self, path: Path, examples: list[Path]) -> None:
        name = path.name if path.is_dir() else path.stem.removesuffix(".pyg")
        super().__init__(path, name)
        self._examples = sorted(examples, key=_natural_order)
        self._told_of_dc_lines = False
        self._splits = _official_splits(path, self._examples)

    def files(self) -> list[Path]:
        return self._examples

    def sizes(self) -> Mapping[str | None, int]:
        return {split: len(paths) for split, paths in self._splits.items() if paths}

    def case(self) -> Mapping[str, Any]:
        """The loads and set-points are those of one example's solution, so `solve` reproduces it."""
        example, wiring = self._intact
        for path, sample in self._samples.items():
            self._rows_in_grid(path, sample)
        base = example.base_mva
        bus = example.features["bus"].T
        gen = wiring.generators.features.T
        branch = wiring.branches.features.T
        ids = np.arange(1, bus.shape[1] + 1) if example.bus_ids is None else example.bus_ids
        at = wiring.generators.buses[:, 0]

        va, vm = np.zeros(len(ids)), np.ones(len(ids))
        output = gen[[GenColumn.PG, GenColumn.QG]].T
        setpoint = gen[GenColumn.VG]
        if np.isfinite(example.cost):
            va, vm = example.solution["bus"].T
            output = np.zeros(output.shape)
            output[self._gen_matcher.rows_of(_wiring_of(example).generators)] = example.solution["generator"]
            setpoint = vm[at]
        pg, qg = output.T * base
        pd, qd = self._loads(example)
        bs, gs = example.summed_by_bus("shunt").T * base
        qmax, qmin, pmax, pmin = gen[[GenColumn.QMAX, GenColumn.QMIN, GenColumn.PMAX, GenColumn.PMIN]] * base

        # MATPOWER's B is alike at both ends, and what is left over becomes an end shunt.
        charging = branch[[_Branch.B_FR, _Branch.B_TO]].T
        devices = GridDevices.none(len(ids), len(at), len(charging))
        devices = devices._replace(end_shunts=1j * (charging - charging.mean(axis=1, keepdims=True)))
        return {
            "baseMVA": base,
            "bus": stacked_columns(
                *(ids, self._bus_types, pd, qd, gs, bs, 1, vm, np.rad2deg(va)),
                *(bus[BusColumn.KV], 1, bus[BusColumn.VMAX], bus[BusColumn.VMIN]),
            ),
            "gen": stacked_columns(
                ids[at], pg, qg, qmax, qmin, setpoint, gen[GenColumn.MBASE], 1, pmax, pmin
            ),
            "branch": stacked_columns(
                *ids[wiring.branches.buses.T],
                *(branch[_Branch.R], branch[_Branch.X], charging.sum(axis=1)),
                *branch[[_Branch.RATE_A, _Branch.RATE_B, _Branch.RATE_C]] * base,
                *(branch[_Branch.TAP], np.rad2deg(branch[_Branch.SHIFT]), 1),
                *np.rad2deg(branch[[_Branch.ANGMIN, _Branch.ANGMAX]]),
            ),
            "gencost": stacked_columns(POLYNOMIAL, 0, 0, 3, *_costs(gen, base)),
            "devices": devices,
        }

    def solved_examples(self, split: str | None) -> Iterator[OPFExample]:
        """Yield the examples of `split` as their files have them, less any that has no solution."""
        unsolved = []
        for path in self._splits[split]:
            example = read_example(path)
            self._rows_in_grid(path, example)
            if np.isnan(example.cost):
                unsolved.append(path.name)
            else:
                yield example
        if unsolved:
            message = f"{self.path}: left out {format_list(unsolved, 4)}, with no solution."
            warnings.warn(message, GridWarning, stacklevel=2)

    def read_blocks(self, split: str | None) -> Iterator[StoredBlock]:
        paths = self._splits[split]
        for first in range(0, len(paths), self.block_rows):
            part = paths[first : first + self.block_rows]
            *tables, costs = zip(*map(self._scenario, part), strict=True)
            bus, gen, branch = (
                {name: np.stack([row[name] for row in rows]) for name in rows[0]} for rows in tables
            )
            labels = np.array([self._label(path) for path in part])
            yield StoredBlock(self.path, labels, bus, gen, branch, np.array(costs))

    def _loads(self, example: OPFExample) -> Array:
        """(2, buses) in MW and MVAr. A DC line that the file lacks becomes a load at each of its ends."""
        terminals = example.dc_terminals()
        buses = np.flatnonzero(terminals.any(axis=1))
        if len(buses) and example.bus_ids is not None and not self._told_of_dc_lines:
            self._told_of_dc_lines = True
            warnings.warn(
                f"{self.path}: its solution has DC lines at bus "
                f"{format_list(example.bus_ids[buses].astype(int).tolist(), 8)}, which the file lacks. "
                "They are added to those buses' loads, at the powers of the solution.",
                GridWarning,
                stacklevel=2,
            )
        return (example.summed_by_bus("load") + terminals).T * example.base_mva

    def _label(self, path: Path) -> str:
        """OPFData's names are unique. Other files are told apart by their folders too."""
        is_unique = path == self.path or EXAMPLE_NAME.fullmatch(path.name)
        name = path.name if is_unique else path.relative_to(self.path).as_posix()
        return name.removesuffix(".json").removesuffix(".pyg")

    def _scenario(self, path: Path) -> tuple[Table, Table, Table, float]:
        """One row of a block. An element that is out keeps the grid's values."""
        example = read_example(path)
        own, gen_rows, branch_rows = self._rows_in_grid(path, example)
        base = example.base_mva
        wiring = self._intact[1]

        pd, qd = self._loads(example)
        va, vm = example.solution["bus"].T
        vmin, vmax = example.features["bus"].T[[BusColumn.VMIN, BusColumn.VMAX]]
        bus = {"Pd": pd, "Qd": qd, "Vm": vm, "Va": np.rad2deg(va), "min_vm_pu": vmin, "max_vm_pu": vmax}

        units = wiring.generators.features.copy()
        units[gen_rows] = own.generators.features
        output = np.zeros((len(units), 2))
        output[gen_rows] = example.solution["generator"] * base
        gen = {
            "p_mw": output[:, 0],
            "q_mvar": output[:, 1],
            "in_service": np.bincount(gen_rows, minlength=len(units)),
            "min_p_mw": units[:, GenColumn.PMIN] * base,
            "max_p_mw": units[:, GenColumn.PMAX] * base,
            "min_q_mvar": units[:, GenColumn.QMIN] * base,
            "max_q_mvar": units[:, GenColumn.QMAX] * base,
            **dict(zip(COST_COLUMNS, _costs(units.T, base), strict=True)),
        }

        rating = wiring.branches.features[:, _Branch.RATE_A].copy()
        rating[branch_rows] = own.branches.features[:, _Branch.RATE_A]
        branch = {"br_status": np.bincount(branch_rows, minlength=len(rating)), "rate_a": rating * base}
        return bus, gen, branch, example.cost

    @cached_property
    def _samples(self) -> dict[Path, OPFExample]:
        """Examples from all over the set. An outage is unlikely to take the same element in all of them."""
        count = min(len(self._examples), _EXAMPLES_FOR_THE_GRID)
        chosen = np.linspace(0, len(self._examples) - 1, count).round().astype(int)
        return {self._examples[k]: read_example(self._examples[k]) for k in chosen}

    @cached_property
    def _intact(self) -> tuple[OPFExample, _Wiring]:
        """The sample that has the most elements, and the elements of all samples."""
        samples = self._samples
        fullest = max(
            samples.values(),
            key=lambda example: (np.isfinite(example.cost), sum(map(len, example.features.values()))),
        )
        wiring = _wiring_of(fullest)
        for path, example in samples.items():
            self._require_same_buses(path, example, fullest)
            own = _wiring_of(example)
            wiring = _Wiring._make(map(_union, wiring, own))
            if _lacks_many(len(own.branches.buses), len(wiring.branches.buses)):
                raise self._other_grid(path, fullest, "many of its branches differ")
        return fullest, wiring

    @cached_property
    def _bus_types(self) -> Array:
        """A bus that has lost its generator may be PQ in that example, so the highest type counts."""
        return np.max([example.features["bus"][:, BusColumn.TYPE] for example in self._samples.values()], 0)

    @cached_property
    def _gen_matcher(self) -> ElementMatcher:
        return ElementMatcher(self._intact[1].generators)

    @cached_property
    def _branch_matcher(self) -> ElementMatcher:
        return ElementMatcher(self._intact[1].branches)

    def _rows_in_grid(self, path: Path, example: OPFExample) -> tuple[_Wiring, Array, Array]:
        """Return the example's elements, and the rows of its generators and of its branches in the grid."""
        fullest, wiring = self._intact
        self._require_same_buses(path, example, fullest)
        own = _wiring_of(example)
        gen_rows = self._gen_matcher.rows_of(own.generators)
        branch_rows = self._branch_matcher.rows_of(own.branches)
        if (gen_rows < 0).any() or (branch_rows < 0).any():
            raise self._other_grid(path, fullest, "it has a generator or a branch that the others lack")
        known = wiring.branches.features[branch_rows]
        if not _nearly_equal(own.branches.features[:, _ELECTRICAL], known[:, _ELECTRICAL]):
            raise self._other_grid(path, fullest, "its branches have other impedances or taps")
        return own, gen_rows, branch_rows

    def _require_same_buses(self, path: Path, example: OPFExample, fullest: OPFExample) -> None:
        counts = [len(each.features["bus"]) for each in (example, fullest)]
        if counts[0] != counts[1]:
            raise self._other_grid(path, fullest, f"it has {counts[0]} buses, not {counts[1]}")
        shunts = [each.summed_by_bus("shunt") for each in (example, fullest)]
        if example.base_mva != fullest.base_mva or not _nearly_equal(*shunts):
            raise self._other_grid(path, fullest, "its shunts or its base MVA differ")

    def _other_grid(self, path: Path, fullest: OPFExample, why: str) -> InputError:
        reference = next(known for known, example in self._samples.items() if example is fullest)
        return InputError(
            f"{path}: it is of another grid than {reference}: {why}. A data set has one grid, so name a "
            "folder that holds only that grid's examples."
        )


def _natural_order(path: Path) -> list[Any]:
    """So that example_2 comes before example_10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path)))]


def _official_splits(folder: Path, examples: list[Path]) -> dict[str | None, list[Path]]:
    """By folders that are named after the splits, or else by OPFData's numbers, as PyG's reader does."""
    splits: dict[str | None, list[Path]] = {None: examples} | {split: [] for split in SPLITS}
    depth = len(folder.parts)
    named = [[_SPLIT_OF_FOLDER.get(part) for part in path.parts[depth:-1]] for path in examples]
    numbered = [EXAMPLE_NAME.fullmatch(path.name) for path in examples]
    if all(map(any, named)):
        for path, parts in zip(examples, named, strict=True):
            splits[next(filter(None, parts))].append(path)
    elif all(numbered):
        numbers = np.array([int(match[1]) for match in numbered if match])
        total = _GROUP_SIZE * (numbers.max() // _GROUP_SIZE + 1)
        ends = [round(total * share) for share in _SPLIT_ENDS]
        for path, part in zip(examples, np.searchsorted(ends, numbers, side="right"), strict=True):
            splits[SPLITS[part]].append(path)
    return splits


def _wiring_of(example: OPFExample) -> _Wiring:
    """The branches are the lines and then the transformers."""
    lines = example.features["ac_line"]
    as_transformers = np.zeros((len(lines), len(TransformerColumn)))
    as_transformers[:, [TransformerColumn[column.name] for column in LineColumn]] = lines
    ends = np.hstack([example.links["ac_line"], example.links["transformer"]]).T
    return _Wiring(
        Elements(example.buses_of("generator")[:, None], example.features["generator"]),
        Elements(ends, np.vstack([as_transformers, example.features["transformer"]])),
    )


def _union(known: Elements, more: Elements) -> Elements:
    """Add the elements that `known` lacks, each after the one that it follows in `more`."""
    rows = ElementMatcher(known).rows_of(more)
    is_new = rows < 0
    places = np.maximum.accumulate(rows)[is_new] + 1
    return Elements._make(
        np.insert(old, places, new[is_new], axis=0) for old, new in zip(known, more, strict=True)
    )


def _lacks_many(count: int, whole: int) -> bool:
    return count < min(_FEWEST_BRANCHES * whole, whole - 2)


def _nearly_equal(these: Array, those: Array) -> bool:
    return bool((np.abs(these - those) <= 1e-6 * np.abs(those) + 1e-12).all())


def _costs(gen: Array, base_mva: float) -> list[Array]:
    """The coefficients of an output in MW, from (columns, generators) features of one in p.u."""
    return [gen[GenColumn.C2] / base_mva**2, gen[GenColumn.C1] / base_mva, gen[GenColumn.C0]]
