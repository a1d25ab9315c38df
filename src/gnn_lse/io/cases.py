"""One way in for every kind of case."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from gnn_lse.grid.bundled import BUNDLED_NAMES, bundled_grid
from gnn_lse.grid.grid import Grid
from gnn_lse.io.matpower import read_m
from gnn_lse.io.text import require_file


def load_case(case: str | PathLike[str] | Mapping[str, Any]) -> Grid:
    """Load and validate a bundled grid by name, a case file, or a PYPOWER dict."""
    if isinstance(case, Mapping):
        return Grid(case)
    if case in BUNDLED_NAMES:
        return bundled_grid(str(case))
    path = Path(case)
    require_file(path)
    return Grid(read_m(path), path.stem)
