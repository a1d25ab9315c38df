"""A stored data set at `data.path` as training data. Its own voltages are the labels."""

import logging
from collections.abc import Iterator
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.data.settings import TEST, TRAINING, VALIDATION, DataSettings
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, mismatch
from gnn_lse.io.datasets.base import SPLITS, StoredBlock, StoredSet
from gnn_lse.io.datasets.datakit import DatakitSet
from gnn_lse.io.datasets.opening import open_stored_set
from gnn_lse.io.datasets.scenarios import StoredScenarios, flow_scenarios

_LARGEST_MISMATCH = 1e-2  # p.u.; single precision and a loose solver stay under it
_CHECKED_AT_ONCE = 1000  # scenarios
_ADVICE = "case=datakit takes the grid from the set."
_log = logging.getLogger(__name__)


def stored_digest(grid: Grid, settings: DataSettings, use: str = "flow") -> str:
    """Return the SHA-256 of the numbers that a run reads from `data.path`, for the `use` "flow" or "opf"."""
    stored = _opened(settings)
    blocks = [_read_whole(stored)] if isinstance(stored, DatakitSet) else _parts(grid, settings, use)
    digest = sha256()
    for block in blocks:
        for table in block.tables:
            for name in sorted(table):
                digest.update(np.ascontiguousarray(table[name], "<f8").data)
    return digest.hexdigest()


def split_power_flows(grid: Grid, settings: DataSettings) -> list[LabelledScenarios]:
    """Return the training, validation and test parts, with about `data.samples` scenarios at most."""
    return [labelled_block(grid, part) for part in _parts(grid, settings, "flow")]


def split_opf_inputs(grid: Grid, settings: DataSettings) -> list[Scenarios]:
    """Return the same three parts as inputs of an optimal power flow, without their solutions."""
    reader = StoredScenarios(_opened(settings), grid, "opf")
    return [reader.scenarios(part) for part in _parts(grid, settings, "opf")]


def labelled_block(grid: Grid, block: StoredBlock, check: bool = True) -> LabelledScenarios:
    """Return the scenarios of `block` with their voltages. With `check`, these must solve them."""
    network = network_of(grid)
    # Each island is rotated so that its slack has the case's angle.
    angle_offset = network.stored_va - np.deg2rad(block.bus["Va"])
    rotation = np.exp(1j * angle_offset[:, network.first_slacks[network.island]])
    voltage = np.where(network.supplied, block.voltage * rotation, 1)
    labelled = LabelledScenarios(flow_scenarios(grid, block), voltage)
    if check:
        _require_solved(grid, block, labelled)
    return labelled


def usable_blocks(grid: Grid, blocks: Iterator[StoredBlock], needs_slack: bool) -> Iterator[StoredBlock]:
    """Yield `blocks` less the scenarios with no solution and, if it `needs_slack`, those without one."""
    for block in blocks:
        usable = block.solved & ~(needs_slack & _lacks_slack(grid, block))
        if not usable.all():
            _log.warning(
                "warning: %s: left out %d scenarios, such as %s, with no solution%s.",
                block.source,
                np.count_nonzero(~usable),
                block.labels[usable.argmin()],
                " or no generator at the slack bus" if needs_slack else "",
            )
        if usable.any():
            yield block if usable.all() else block.take(np.flatnonzero(usable))


def file_versions(stored: StoredSet) -> tuple[tuple[str, int, int], ...]:
    """Return the name, size and time of change of each of the set's files."""
    found = ((path, path.stat()) for path in stored.files() if path.exists())
    return tuple((str(path.absolute()), stat.st_size, stat.st_mtime_ns) for path, stat in found)


def _opened(settings: DataSettings) -> StoredSet:
    path = Path(str(settings.path)).expanduser()
    return _open_cached(path, file_versions(open_stored_set(path)))


@lru_cache(maxsize=1)
def _open_cached(path: Path, versions: object) -> StoredSet:
    """A job needs the set several times. The caches below are keyed by it, and this one by its `versions`."""
    return open_stored_set(path)


@lru_cache(maxsize=1)
def _read_whole(stored: DatakitSet) -> StoredBlock:
    return stored.read_whole()


def _parts(grid: Grid, settings: DataSettings, use: str) -> list[StoredBlock]:
    stored = _opened(settings)
    if isinstance(stored, DatakitSet):
        return _split_by_loads(grid, _read_whole(stored), settings)
    return _official_parts(stored, grid, settings.counts, use)


@lru_cache(maxsize=1)
def _official_parts(stored: StoredSet, grid: Grid, counts: tuple[int, ...], use: str) -> list[StoredBlock]:
    """The first `counts` scenarios of each split. A part that the set lacks is taken out of training's."""
    reader = StoredScenarios(stored, grid, use)

    def first(split: str | None, count: int) -> StoredBlock:
        blocks = []
        for block in usable_blocks(grid, reader.blocks(split), needs_slack=use == "flow"):
            blocks.append(block)
            if sum(len(each.labels) for each in blocks) >= count:
                break
        if not blocks:
            raise InputError(f"{stored.path}: none of its {split or 'stored'} scenarios can be trained on.")
        return StoredBlock.joined(blocks).take(slice(count))

    sizes = stored.sizes()
    official = [part for part in (VALIDATION, TEST) if SPLITS[part] in sizes and SPLITS[TRAINING] in sizes]
    parts = {part: first(SPLITS[part], counts[part]) for part in official}
    shared = [part for part in (TRAINING, VALIDATION, TEST) if part not in official]
    wanted = sum(counts[part] for part in shared)
    rest = first(SPLITS[TRAINING] if SPLITS[TRAINING] in sizes else None, wanted)
    available = end = len(rest.labels)
    if available < len(shared):
        raise InputError(f"{stored.path}: training, validation and test need at least 3 scenarios.")
    for before, part in reversed(list(enumerate(shared))):  # each earlier part keeps one scenario or more
        size = end if part == TRAINING else np.clip(round(available * counts[part] / wanted), 1, end - before)
        parts[part] = rest.take(slice(end - size, end))
        end -= size
    return [parts[part] for part in (TRAINING, VALIDATION, TEST)]


def _split_by_loads(grid: Grid, data: StoredBlock, settings: DataSettings) -> list[StoredBlock]:
    """gridfm-datakit makes several scenarios from one set of loads. Those stay together in one part."""
    load_scenario = data.bus["load_scenario_idx"][:, 0]
    _, group_of_row, group_sizes = np.unique(load_scenario, return_inverse=True, return_counts=True)
    if len(group_sizes) < 3:
        raise InputError(
            f"{data.source}: its scenarios have {len(group_sizes)} load_scenario_idx. Training, validation "
            "and test may not share one, so it needs at least 3."
        )
    _require_same_wiring(grid, data)

    groups = np.random.default_rng(settings.seed).permutation(len(group_sizes))
    within_budget = int(np.searchsorted(group_sizes[groups].cumsum(), settings.samples, side="right"))
    groups = groups[: max(3, within_budget)]
    count = len(groups)
    test = min(max(1, round(count * settings.split[TEST])), count - 2)
    validation = min(max(1, round(count * settings.split[VALIDATION])), count - test - 1)
    parts = np.split(groups, [count - validation - test, count - test])
    return [data.take(np.flatnonzero(np.isin(group_of_row, part))) for part in parts]


def _require_same_wiring(grid: Grid, data: StoredBlock) -> None:
    network = network_of(grid)
    same = (
        data.bus["Pd"].shape[1] == network.n_bus
        and np.array_equal(data.gen["bus"][0], network.gen_bus)
        and np.array_equal(data.branch["from_bus"][0], network.from_bus)
        and np.array_equal(data.branch["to_bus"][0], network.to_bus)
    )
    if not same:
        raise InputError(f"{data.source}: its buses, generators or branches are not {grid.name}'s. {_ADVICE}")


def _lacks_slack(grid: Grid, block: StoredBlock) -> Array:
    network = network_of(grid)
    regulating = (block.gen["in_service"] > 0) & network.gen_regulates
    return ((regulating @ network.gen_to_bus)[:, network.slack] == 0).any(axis=1)


def _require_solved(grid: Grid, block: StoredBlock, labelled: LabelledScenarios) -> None:
    lacks_slack = _lacks_slack(grid, block)
    if lacks_slack.any():
        label = block.labels[lacks_slack.argmax()]
        raise InputError(f"{block.source}: scenario {label} has no generator at a slack bus.")

    for first in range(0, len(labelled), _CHECKED_AT_ONCE):
        chunk = slice(first, first + _CHECKED_AT_ONCE)
        with np.errstate(all="ignore"):
            error = mismatch(network_of(grid), labelled.scenarios[chunk], labelled.voltage[chunk])
            worst = np.abs(error).max(axis=1)
        unsolved = ~(worst < _LARGEST_MISMATCH)  # NaN counts too
        if unsolved.any():
            k = unsolved.argmax()
            raise InputError(
                f"{block.source}: the voltages of scenario {block.labels[first + k]} leave a mismatch of "
                f"{worst[k]:.2g} p.u. on {grid.name}. Either they are no solution, or the grid is another: "
                f"{_ADVICE}"
            )
