"""A scenario table, such as a year of hourly loads, as a data set.

Neighbouring hours are alike, so the table is split by blocks of rows and not row by row. Otherwise the test
part would nearly repeat the training part.
"""

from functools import lru_cache
from hashlib import file_digest
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.settings import TEST, TRAINING, VALIDATION, DataSettings
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.datasets.opening import is_stored_set
from gnn_lse.io.tables.scenarios import open_scenarios
from gnn_lse.io.text import require_file

_BLOCK_ROWS = 168  # a week of hours
_FEWEST_BLOCKS = 20  # a short table has shorter blocks
_ROWS_AT_ONCE = 2000


def is_scenario_table(path: str | None) -> bool:
    """Tell whether `path`, the value of `data.path`, is a table and not a stored data set."""
    return (
        path is not None and Path(path).expanduser().is_file() and not is_stored_set(Path(path).expanduser())
    )


def scenario_table_digest(settings: DataSettings) -> str:
    """Return the SHA-256 of the table at `data.path`."""
    path = Path(str(settings.path)).expanduser()
    require_file(path)
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def read_scenario_table(grid: Grid, path: str) -> tuple[Grid, Scenarios]:
    """Read the table at `path`. Return the grid with any units that it puts into service, and its rows."""
    file = Path(path).expanduser()
    return _read_cached(grid, file, file.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _read_cached(grid: Grid, path: Path, modified: int) -> tuple[Grid, Scenarios]:
    """`modified` is only part of the cache's key, so that an edited file is read again."""
    grid, reader = open_scenarios(grid, _ROWS_AT_ONCE, path)
    chunks = list(reader)
    lengths = [len(chunk.labels) for chunk in chunks]
    return grid, Scenarios.stacked([chunk.scenarios for chunk in chunks], lengths)


def split_scenario_table(grid: Grid, settings: DataSettings) -> list[Scenarios]:
    """Return the training, validation and test parts of the table at `data.path`."""
    _, table = read_scenario_table(grid, str(settings.path))
    if len(table) < 3:
        raise InputError(f"{settings.path}: training, validation and test need at least 3 scenarios.")
    part_of_row = assign_parts(len(table), settings.split)
    return [table[np.flatnonzero(part_of_row == part)] for part in (TRAINING, VALIDATION, TEST)]


def assign_parts(rows: int, split: list[float]) -> Array:
    """Return the part of each of `rows` rows, for the training, validation and test shares in `split`.

    Test and validation blocks come at even intervals. For example, a share of 0.25 is every fourth block.
    """
    block_rows = min(_BLOCK_ROWS, max(rows // _FEWEST_BLOCKS, 1))
    part_of_block = np.full(-(-rows // block_rows), TRAINING, np.int64)
    # The test blocks are taken first, and the validation blocks from those that are left.
    shares = {TEST: split[TEST], VALIDATION: split[VALIDATION] / (split[TRAINING] + split[VALIDATION])}
    for part, share in shares.items():
        left = np.flatnonzero(part_of_block == TRAINING)
        taken_so_far = np.floor(np.arange(len(left) + 1) * share + 1e-9)
        is_taken = np.diff(taken_so_far) > 0
        is_taken[-1] |= not is_taken.any()
        is_taken[:part] = False  # this leaves a block for each earlier part
        part_of_block[left[is_taken]] = part
    return np.repeat(part_of_block, block_rows)[:rows]
