"""A folder that gridfm-datakit wrote, as a data set. Its own voltages are the labels."""

from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.data.settings import TEST, VALIDATION, DataSettings
from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import outage_table
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, mismatch
from gnn_lse.io.cases.datakit import DatakitTables, read_datakit, tables_folder

_LARGEST_MISMATCH = 1e-2  # p.u.; single precision and a loose solver stay under it
_CHECKED_AT_ONCE = 1000  # scenarios
_ADVICE = "case=datakit takes the grid from the folder."


def datakit_digest(settings: DataSettings) -> str:
    """Return the SHA-256 of the numbers in the folder at `data.path`."""
    digest = sha256()
    for table in _read(settings)[2:]:  # all but the folder and the scenarios' numbers
        for name in sorted(table):
            digest.update(np.ascontiguousarray(table[name], "<f8").data)
    return digest.hexdigest()


def split_datakit(grid: Grid, settings: DataSettings) -> list[LabelledScenarios]:
    """Return the training, validation and test parts, with about `data.samples` scenarios at most.

    gridfm-datakit makes several scenarios from one set of loads. Those stay together in one part.
    """
    data = _read(settings)
    load_scenario = data.bus["load_scenario_idx"][:, 0]
    _, group_of_row, group_sizes = np.unique(load_scenario, return_inverse=True, return_counts=True)
    if len(group_sizes) < 3:
        raise InputError(
            f"{data.folder}: its scenarios have {len(group_sizes)} load_scenario_idx. Training, validation "
            "and test may not share one, so it needs at least 3."
        )

    groups = np.random.default_rng(settings.seed).permutation(len(group_sizes))
    within_budget = int(np.searchsorted(group_sizes[groups].cumsum(), settings.samples, side="right"))
    groups = groups[: max(3, within_budget)]
    count = len(groups)
    test = min(max(1, round(count * settings.split[TEST])), count - 2)
    validation = min(max(1, round(count * settings.split[VALIDATION])), count - test - 1)
    parts = np.split(groups, [count - validation - test, count - test])
    return [labelled_rows(grid, data, np.flatnonzero(np.isin(group_of_row, part))) for part in parts]


def labelled_rows(grid: Grid, data: DatakitTables, rows: Array) -> LabelledScenarios:
    """Return the scenarios at the positions `rows`, or refuse them if their voltages do not solve `grid`."""
    _require_same_wiring(grid, data)
    network = network_of(grid)
    bus, gen, branch = data.tables(rows)

    running = gen["in_service"] > 0
    # A unit that holds no voltage has the case's Q, so its bus's load takes up the difference.
    extra_q = np.where(running & ~network.gen_holds, gen["q_mvar"] - network.qg * grid.base_mva, 0)
    gen_outages = outage_table("in_service", network.gen_on & ~running, network.n_gen, "generator")
    opened = network.branch_on & (branch["br_status"] == 0)
    impedances_vary = (branch["r"] != network.r).any() or (branch["x"] != network.x).any()
    scenarios = Scenarios(
        pd=bus["Pd"],
        qd=bus["Qd"] - extra_q @ network.gen_to_bus,
        pg=np.where(running, gen["p_mw"], 0),
        vg=bus["Vm"][:, network.gen_bus],
        outages=outage_table("br_status", opened, network.n_branch, "branch"),
        gen_outages=gen_outages if gen_outages.size else None,
        r=branch["r"] if impedances_vary else None,
        x=branch["x"] if impedances_vary else None,
    )

    # Each island is rotated so that its slack has the case's angle.
    angle_offset = network.stored_va - np.deg2rad(bus["Va"])
    rotation = np.exp(1j * angle_offset[:, network.first_slacks[network.island]])
    labelled = LabelledScenarios(scenarios, np.where(network.supplied, data.voltage(rows) * rotation, 1))
    _require_solved(grid, data, rows, labelled)
    return labelled


def _read(settings: DataSettings) -> DatakitTables:
    folder = tables_folder(Path(str(settings.path)).expanduser())
    return _read_cached(folder, tuple((path, path.stat().st_mtime_ns) for path in folder.rglob("*.parquet")))


@lru_cache(maxsize=1)
def _read_cached(folder: Path, modified: object) -> DatakitTables:
    """A job needs the folder several times. `modified` is only part of the cache's key."""
    return read_datakit(folder)


def _require_same_wiring(grid: Grid, data: DatakitTables) -> None:
    network = network_of(grid)
    same = (
        data.bus["Pd"].shape[1] == network.n_bus
        and np.array_equal(data.gen["bus"][0], network.gen_bus)
        and np.array_equal(data.branch["from_bus"][0], network.from_bus)
        and np.array_equal(data.branch["to_bus"][0], network.to_bus)
    )
    if not same:
        raise InputError(f"{data.folder}: its buses, generators or branches are not {grid.name}'s. {_ADVICE}")


def _require_solved(grid: Grid, data: DatakitTables, rows: Array, labelled: LabelledScenarios) -> None:
    network = network_of(grid)
    numbers = data.scenarios[rows]
    lacks_slack = (labelled.scenarios.regulators(network)[:, network.slack] < 0).any(axis=1)
    if lacks_slack.any():
        number = numbers[lacks_slack.argmax()]
        raise InputError(f"{data.folder}: scenario {number:.0f} has no generator at a slack bus.")

    for first in range(0, len(rows), _CHECKED_AT_ONCE):
        chunk = slice(first, first + _CHECKED_AT_ONCE)
        with np.errstate(all="ignore"):
            worst = np.abs(mismatch(network, labelled.scenarios[chunk], labelled.voltage[chunk])).max(axis=1)
        unsolved = ~(worst < _LARGEST_MISMATCH)  # NaN counts too
        if unsolved.any():
            k = unsolved.argmax()
            raise InputError(
                f"{data.folder}: the voltages of scenario {numbers[first + k]:.0f} leave a mismatch of "
                f"{worst[k]:.2g} p.u. on {grid.name}. Either they are no solution, or the grid is another: "
                f"{_ADVICE}"
            )
