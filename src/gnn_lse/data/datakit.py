"""A gridfm-datakit folder as a data set: its scenarios, labelled by its own voltages."""

from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import Labelled
from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import outage_table
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, mismatch
from gnn_lse.io.cases.datakit import Datakit, read_datakit, tables_folder

_LARGEST_MISMATCH = 1e-2  # p.u.; single precision and a loose solver stay under it
_CHECKED_AT_ONCE = 1000


def _stored(settings: DataSettings) -> Datakit:
    folder = tables_folder(Path(str(settings.path)).expanduser())
    return _read(folder, tuple((path, path.stat().st_mtime_ns) for path in folder.rglob("*.parquet")))


@lru_cache(maxsize=1)
def _read(folder: Path, version: object) -> Datakit:
    """A job needs it several times, and the jobs of a sweep share it."""
    return read_datakit(folder)


def stored_digest(settings: DataSettings) -> str:
    digest = sha256()
    for table in _stored(settings)[2:]:
        for name in sorted(table):
            digest.update(np.ascontiguousarray(table[name], "<f8").data)
    return digest.hexdigest()


def stored_parts(grid: Grid, settings: DataSettings) -> list[Labelled]:
    """Training, validation and test: up to `samples` scenarios, with no load scenario in two parts."""
    data = _stored(settings)
    _, group, sizes = np.unique(data.bus["load_scenario_idx"][:, 0], return_inverse=True, return_counts=True)
    if len(sizes) < 3:
        raise InputError(
            f"{data.folder}: its scenarios have {len(sizes)} load_scenario_idx. Training, validation and "
            "test may not share one, so it needs at least 3."
        )
    order = np.random.default_rng(settings.seed).permutation(len(sizes))
    order = order[: max(3, int(np.searchsorted(sizes[order].cumsum(), settings.samples, side="right")))]
    test = min(max(1, round(len(order) * settings.split[2])), len(order) - 2)
    val = min(max(1, round(len(order) * settings.split[1])), len(order) - test - 1)
    parts = np.split(order, [len(order) - val - test, len(order) - test])
    return [labelled_rows(grid, data, np.flatnonzero(np.isin(group, part))) for part in parts]


def labelled_rows(grid: Grid, data: Datakit, rows: Array) -> Labelled:
    """These scenarios on `grid`, refused unless their voltages solve them there."""
    network = network_of(grid)
    advice = "case=datakit takes the grid from the folder."
    wiring = {"bus": network.gen_bus, "from_bus": network.from_bus, "to_bus": network.to_bus}
    stored = data.gen | data.branch
    if data.bus["Pd"].shape[1] != network.n_bus or not all(
        np.array_equal(stored[name][0], own) for name, own in wiring.items()
    ):
        raise InputError(f"{data.folder}: its buses, generators or branches are not {grid.name}'s. {advice}")
    bus, gen, branch = data.tables(rows)
    running = gen["in_service"] > 0
    # A unit that holds no voltage has the case's Q, so its bus's load takes up the difference.
    extra_q = np.where(running & ~network.gen_holds, gen["q_mvar"] - network.qg * grid.base_mva, 0)
    off = outage_table("in_service", network.gen_on & ~running, network.n_gen, "generator")
    varied = (branch["r"] != network.r).any() or (branch["x"] != network.x).any()
    scenarios = Scenarios(
        bus["Pd"],
        bus["Qd"] - extra_q @ network.gen_to_bus,
        np.where(running, gen["p_mw"], 0),
        bus["Vm"][:, network.gen_bus],
        outage_table("br_status", network.branch_on & (branch["br_status"] == 0), network.n_branch, "branch"),
        off if off.size else None,
        *((branch["r"], branch["x"]) if varied else ()),
    )
    turn = network.stored_va - np.deg2rad(bus["Va"])
    voltage = np.where(
        network.supplied, data.voltage(rows) * np.exp(1j * turn[:, network.first_slacks[network.island]]), 1
    )

    for row in rows[
        np.broadcast_to((scenarios.regulators(network)[:, network.slack] < 0).any(axis=1), len(rows))
    ][:1]:
        raise InputError(
            f"{data.folder}: scenario {data.scenarios[row]:.0f} has no generator at a slack bus."
        )
    for first in range(0, len(rows), _CHECKED_AT_ONCE):
        part = slice(first, first + _CHECKED_AT_ONCE)
        with np.errstate(all="ignore"):
            worst = np.abs(mismatch(network, scenarios[part], voltage[part])).max(axis=1)
        for k in np.flatnonzero(~(worst < _LARGEST_MISMATCH))[:1]:
            raise InputError(
                f"{data.folder}: the voltages of scenario {data.scenarios[rows[first + k]]:.0f} leave a "
                f"mismatch of {worst[k]:.2g} p.u. on {grid.name}. Either they are no solution, or the grid "
                f"is another: {advice}"
            )
    return Labelled(scenarios, voltage)
