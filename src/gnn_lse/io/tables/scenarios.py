"""The way in: a scenario table and profiles, as a grid and a stream of checked chunks."""

import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, format_list, suggestion
from gnn_lse.grid.arguments import default_values
from gnn_lse.grid.columns import Gen
from gnn_lse.grid.grid import Grid, costs_and_limits_of, legacy_tables_of, network_of, ppc_of
from gnn_lse.grid.limits import generator_limits
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.datasets.opening import is_stored_set, open_stored_set
from gnn_lse.io.tables.blocks import GivenValues, TableSource, joined_label, wide_source
from gnn_lse.io.tables.idle import UNUSED, warn_of_idle_columns, warn_of_shares
from gnn_lse.io.tables.joining import joined
from gnn_lse.io.tables.long import long_source
from gnn_lse.io.tables.names import ELEMENT_OF, QUANTITIES, ElementLookup
from gnn_lse.io.tables.reader import is_workbook, read_blocks, read_labels
from gnn_lse.io.tables.times.lengths import RowLengths

_REGIONS = ("area_pd", "zone_pd")


@dataclass(frozen=True)
class ScenarioChunk:
    """Consecutive scenarios of a table, each with its label."""

    labels: list[str]
    scenarios: Scenarios
    share_read: float  # of the first file, for a progress bar
    stated: Mapping[str, Array] = field(default_factory=dict)  # the elements that the files set, by quantity
    dates: Sequence[str] | None = None  # labels that are times, as a report shows them
    lengths: RowLengths | None = None  # if the labels give them, and they were asked for


def open_scenarios(
    grid: Grid,
    chunk_rows: int,
    table: Path | None = None,
    profiles: Sequence[tuple[str, Path]] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    use: str | None = None,
) -> tuple[Grid, Iterator[ScenarioChunk]]:
    """The grid with each unit that has a `pmax` column in service, and the scenarios on it, in order.

    `profiles` pairs a quantity with its file. With no file at all, the case is the one scenario. A `use` of
    "flow" or "dispatch" leaves out, with a warning, the columns that it has no place for. A `use` of
    "opf" also finds the rows' lengths. `table` may be a stored data set too.
    """
    if table and is_stored_set(table):
        if profiles:
            raise InputError(f"{table}: a data set states whole scenarios, so it takes no --profile.")
        return grid, _stored_chunks(table, grid, chunk_rows, use)
    files: list[tuple[str | None, Path]] = [(None, table), *profiles] if table else [*profiles]
    for quantity in (quantity for quantity, _ in profiles if quantity not in QUANTITIES):
        hint = suggestion(quantity, QUANTITIES)
        raise InputError(f"{quantity!r} is no quantity of a profile ({', '.join(QUANTITIES)}).{hint}")
    if sheet is not None and not any(is_workbook(path) for _, path in files):
        raise InputError(f"There is no sheet {sheet!r} to read: no table is an xlsx workbook.")
    if not files:
        return grid, iter([ScenarioChunk(["base"], Scenarios.of(grid), 1.0)])
    elements = ElementLookup(grid)
    with ExitStack() as stack:
        sources = [_source(stack, path, elements, chunk_rows, encoding, sheet, kind) for kind, path in files]
        columns = _Columns(sources, elements, use)
        warn_of_idle_columns(sources, columns.grid, use)
        lengths = sources[0].times.lengths() if use == "opf" else None
        return columns.grid, _chunks(stack.pop_all(), sources, columns, lengths)


def _stored_chunks(path: Path, grid: Grid, chunk_rows: int, use: str | None) -> Iterator[ScenarioChunk]:
    from gnn_lse.io.datasets.scenarios import StoredScenarios

    stored = open_stored_set(path)
    reader = StoredScenarios(stored, grid, use)
    total = stored.size(None)

    def chunks() -> Iterator[ScenarioChunk]:
        done = 0
        for block in reader.blocks():
            for first in range(0, len(block.labels), chunk_rows):
                part = block.take(slice(first, first + chunk_rows))
                done += len(part.labels)
                scenarios = reader.scenarios(part)
                tables = {name: getattr(scenarios, name, None) for name in QUANTITIES}
                stated = {
                    name: np.arange(table.shape[1])
                    for name, table in tables.items()
                    if table is not None and (use == "flow" or name not in ("pg", "vg"))
                }
                yield ScenarioChunk(part.labels.tolist(), scenarios, done / total, stated)

    return chunks()  # the set and the grid are checked before the first chunk is asked for


def read_scenarios(
    path: Path,
    grid: Grid,
    chunk_rows: int,
    encoding: str | None = None,
    outages_only: bool = False,
    sheet: str | None = None,
) -> Iterator[ScenarioChunk]:
    """One table's scenarios, for a caller that keeps its grid."""
    with ExitStack() as stack:
        elements = ElementLookup(grid)
        header = (source := _source(stack, path, elements, chunk_rows, encoding, sheet, None)).header
        if outages_only and (header.numeric or not header.lists):
            problem = "a list has the columns scenario, outages and gen_outages; loads go in --scenarios."
            raise header.error(None, [*header.numeric, 0][0], problem)
        warn_of_idle_columns([source], grid, None)
        yield from _chunks(stack.pop_all(), [source], _Columns([source], elements, None, start_units=False))


def _source(
    stack: ExitStack,
    path: Path,
    elements: ElementLookup,
    size: int,
    encoding: str | None,
    sheet: str | None,
    profile: str | None,
) -> TableSource:
    blocks = stack.enter_context(closing(read_blocks(path, elements, size, encoding, sheet, profile)))
    if (first := next(blocks, None)) is None:
        raise InputError(f"{path}: the table has no scenarios.")
    header = first.header
    if header.keys:
        return long_source(header, chain([first], blocks), size)
    return wide_source(first, blocks, partial(read_labels, path, header, encoding, sheet))


def _chunks(
    files: ExitStack, sources: list[TableSource], columns: "_Columns", lengths: RowLengths | None = None
) -> Generator[ScenarioChunk, None, None]:
    highest = np.full(len(columns.quantity), -np.inf)
    done = 0
    with files:
        for part in joined(*sources):
            highest = np.fmax(highest, np.fmax.reduce(part.numbers, axis=0))
            labels = list(map(joined_label, part.labels))
            dates = sources[0].times.shown(part.labels)
            own_lengths = lengths and lengths.part(slice(done, done + len(labels)))
            done += len(labels)
            yield ScenarioChunk(
                labels, columns.scenarios(part), part.share_read, columns.stated, dates, own_lengths
            )
    ends = np.cumsum([len(source.quantity) for source in sources])
    for source, own in zip(sources, np.split(highest, ends), strict=False):
        warn_of_shares(source, columns.grid, own)


class _Columns:
    """Those of all files side by side, and the scenarios that their numbers make."""

    def __init__(
        self,
        sources: list[TableSource],
        elements: ElementLookup,
        use: str | None,
        start_units: bool = True,
    ) -> None:
        self.quantity = np.concatenate([source.quantity for source in sources])
        self._element = np.concatenate([source.element for source in sources])
        self._places = [(source.header, name) for source in sources for name in source.names]
        first: dict[tuple[str, int], int] = {}
        for k, key in enumerate(zip(self.quantity.tolist(), self._element.tolist(), strict=True)):
            if first.setdefault(key, k) != k:
                raise self._error(k, f"{self._places[first[key]][0].source} has already set this {key[0]}.")
        available = self._element[self.quantity == "pmax"]
        self.grid = _in_service(elements.grid, available) if start_units else elements.grid
        unused = UNUSED[use][0] if use in UNUSED else ()
        self.stated = {
            quantity: self._element[self.quantity == quantity]
            for quantity in QUANTITIES
            if quantity in self.quantity and quantity not in (*unused, *_REGIONS)
        }
        self._defaults = {quantity: default_values(self.grid, quantity) for quantity in self.stated}
        if use == "flow":
            self._defaults["pmin"], self._defaults["pmax"] = generator_limits(self.grid)[:2]
        self._regions = self._loaded_buses(elements)

    def _error(self, column: int, problem: str) -> InputError:
        header, name = self._places[column]
        return InputError(f"{header.source}, column {name[:40]!r}: {problem}")

    def _loaded_buses(self, elements: ElementLookup) -> dict[int, Array]:
        """Of each column that gives an area's or a zone's load."""
        grid = self.grid
        found = {}
        owner = np.full(len(self.grid.pd), -1)
        for column in np.flatnonzero(np.isin(self.quantity, _REGIONS)).tolist():
            kind = ELEMENT_OF[self.quantity[column]]
            buses = np.array(list(elements.regions[kind].values())[self._element[column]])
            buses = found[column] = buses[network_of(grid).supplied[buses]]
            if not grid.pd[buses].sum() > 0:
                raise self._error(
                    column, f"the case has no load in this {kind}, so there are no shares to keep."
                )
            loaded = buses[grid.pd[buses] != 0]
            for bus in loaded[owner[loaded] >= 0][:1]:
                other = self._places[owner[bus]][1]
                raise self._error(
                    column, f"bus {grid.bus_ids[bus]} is also in {other!r}; give one of the totals."
                )
            owner[loaded] = column
        return found

    def scenarios(self, part: GivenValues) -> Scenarios:
        grid = self.grid
        numbers = part.numbers
        scale = numbers[:, self.quantity == "load_scale"].prod(axis=1, keepdims=True)
        tables = {"pd": scale * grid.pd, "qd": scale * grid.qd}
        if self._regions:
            self._spread(part, tables["pd"], tables["qd"])
        for quantity, elements in self.stated.items():
            if quantity not in tables:
                tables[quantity] = np.tile(self._defaults[quantity], (len(numbers), 1))
            table = tables[quantity]
            given = numbers[:, self.quantity == quantity]
            table[:, elements] = (
                np.where(gaps, table[:, elements], given) if (gaps := np.isnan(given)).any() else given
            )
        return Scenarios.of(grid, **tables, **part.lists)

    def _spread(self, part: GivenValues, pd: Array, qd: Array) -> None:
        """Buses with a load of their own keep it, and the others share the rest of the total."""
        grid = self.grid
        own = np.full(pd.shape, np.nan)
        own[:, self._element[self.quantity == "pd"]] = part.numbers[:, self.quantity == "pd"]
        for column, buses in self._regions.items():
            total = part.numbers[:, column]
            free = np.isnan(own[:, buses])
            rest = total - np.nansum(own[:, buses], axis=1)
            shares = free @ grid.pd[buses]
            fits = free.all(axis=1) | ((rest >= 0) & (shares > 0)) | (np.abs(rest) < 1e-6) | np.isnan(total)
            for row in np.flatnonzero(~fits)[:1]:
                raise self._error(
                    column,
                    f"in scenario {joined_label(part.labels[row])[:40]!r} its buses' own pd add up to "
                    f"{total[row] - rest[row]:g} MW, so the total cannot be {total[row]:g}.",
                )
            factor = (rest / np.where(shares > 0, shares, 1))[:, None]
            scaled = free & ~np.isnan(total)[:, None]
            for table, case in ((pd, grid.pd), (qd, grid.qd)):
                table[:, buses] = np.where(scaled, factor * case[buses], table[:, buses])


def _in_service(grid: Grid, units: Array) -> Grid:
    """They join at the set-point that their bus has. One with no reactive range holds no voltage."""
    network = network_of(grid)
    ppc = ppc_of(grid)
    units = np.sort(units[~network.gen_on[units] & network.supplied[network.gen_bus[units]]])
    if not len(units):
        return grid
    gen = ppc["gen"]
    setter = network.setter[network.held_bus[units]]
    passive = network.devices.passive.copy()
    fixed = units[grid.qmin[units] == grid.qmax[units]]
    gen[units, Gen.STATUS] = 1
    gen[fixed, Gen.QG] = grid.qmin[fixed]
    passive[fixed] = True
    own = np.where(grid.vg[units] > 0, grid.vg[units], 1.0)
    gen[units, Gen.VG] = np.where(setter >= 0, grid.vg[setter], own)
    ppc |= {"devices": network.devices._replace(passive=passive), "offers": costs_and_limits_of(grid)}
    with warnings.catch_warnings(action="ignore"):  # given when the case was loaded
        started = Grid(ppc | {"first_reading": legacy_tables_of(grid)}, grid.name)
    named = format_list([grid.gen_names[unit] or unit + 1 for unit in units.tolist()], 4)
    message = f"the case has generator {named} off; a pmax column puts each into service."
    warnings.warn(f"{grid.name}: {message}", GridWarning, stacklevel=2)
    return started
