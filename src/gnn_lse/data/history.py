"""A scenario table as a data set. Neighbouring hours are alike, so it is split by blocks of rows."""

from functools import lru_cache
from hashlib import file_digest
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import open_scenarios
from gnn_lse.io.text import require_file

_BLOCK = 168  # rows: a week of hours
_FEWEST_BLOCKS = 20  # a short table has shorter ones
_ROWS_AT_ONCE = 2000


def is_history(path: str | None) -> bool:
    """Else it is a gridfm-datakit folder, or nothing."""
    return path is not None and Path(path).expanduser().is_file()


def history_digest(settings: DataSettings) -> str:
    require_file(path := Path(str(settings.path)).expanduser())
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def history(grid: Grid, path: str) -> tuple[Grid, Scenarios]:
    """The grid with any units that the table puts into service, and all its rows."""
    file = Path(path).expanduser()
    return _read(grid, file, file.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _read(grid: Grid, path: Path, version: int) -> tuple[Grid, Scenarios]:
    grid, chunks = open_scenarios(grid, _ROWS_AT_ONCE, path)
    parts = [(chunk.scenarios, len(chunk.labels)) for chunk in chunks]
    return grid, Scenarios.stacked(*zip(*parts, strict=True))


def history_parts(grid: Grid, settings: DataSettings) -> list[Scenarios]:
    """Training, validation and test."""
    table = history(grid, str(settings.path))[1]
    if len(table) < 3:
        raise InputError(f"{settings.path}: training, validation and test need at least 3 scenarios.")
    part = parts_of(len(table), settings.split)
    return [table[np.flatnonzero(part == each)] for each in range(3)]


def parts_of(rows: int, split: list[float]) -> Array:
    """Each row's part. Test and validation blocks come at even intervals: a share of 0.25 is every fourth."""
    size = min(_BLOCK, max(rows // _FEWEST_BLOCKS, 1))
    part = np.zeros(-(-rows // size), np.int64)
    for each, share in ((2, split[2]), (1, split[1] / (split[0] + split[1]))):
        left = np.flatnonzero(part == 0)
        due = np.diff(np.floor(np.arange(len(left) + 1) * share + 1e-9)) > 0
        due[-1] |= not due.any()
        due[:each] = False  # so that no part stays empty
        part[left[due]] = each
    return np.repeat(part, size)[:rows]
