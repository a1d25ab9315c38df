"""One way in for every kind of case."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from gnn_lse.errors import InputError
from gnn_lse.grid.bundled import BUNDLED_NAMES, bundled_grid
from gnn_lse.grid.grid import Grid


def load_case(case: str | PathLike[str] | Mapping[str, Any]) -> Grid:
    """Load and validate a bundled grid by name, or a PYPOWER dict."""
    if isinstance(case, Mapping):
        return Grid(case)
    if case in BUNDLED_NAMES:
        return bundled_grid(str(case))
    raise InputError(f"{case}: not a bundled grid ({', '.join(BUNDLED_NAMES)}).")
