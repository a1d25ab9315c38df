"""How stored runs and models know a grid, though later releases read more of its file.

A file's *first reading* is the three tables that release 0.1 made of it, with no device applied. Readers
keep it with `CaseBuilder.keep_first_reading`, and a `Grid` carries it. Every decision on it is made here.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.columns import Branch
from gnn_lse.grid.grid import Grid, first_reading_of, network_digest, network_of, tables_of


def _digest(base_mva: float, tables: Sequence[Array]) -> str:
    digest = sha256(repr((base_mva, [table.shape for table in tables])).encode())
    for table in tables:
        digest.update(np.ascontiguousarray(table, dtype="<f8").tobytes())
    return digest.hexdigest()


def fingerprint(grid: Grid) -> str:
    """A digest of the first reading. Stored runs hold it, so it never covers more."""
    return _digest(grid.base_mva, first_reading_of(grid) or tables_of(grid))


def full_fingerprint(grid: Grid) -> str:
    """Covers the devices too. It is `fingerprint` where the first reading is the same power flow."""
    if first_reading_of(grid) is None:
        return fingerprint(grid)
    network = network_of(grid)
    (bus, gen, branch) = tables_of(grid)
    devices = network.devices
    unrated = branch.copy()
    unrated[:, [Branch.RATE_B, Branch.RATE_C]] = 0
    plain = not (network.voltage_devices or devices.end_shunts.any())
    if plain and _digest(grid.base_mva, (bus, gen, unrated)) == fingerprint(grid):
        return fingerprint(grid)
    return _digest(grid.base_mva, (bus, gen, branch, devices.end_shunts.imag, *map(np.real, devices)))


def first_generators(grid: Grid) -> int:
    """How many the first reading has; converters and infinite buses follow them."""
    return len((first_reading_of(grid) or tables_of(grid)).gen)


def as_first_read(grid: Grid) -> Grid:
    if (first := first_reading_of(grid)) is None or full_fingerprint(grid) == fingerprint(grid):
        return grid
    with warnings.catch_warnings(action="ignore"):
        return Grid({"baseMVA": grid.base_mva, **first._asdict()}, grid.name)


def as_run_knew_it(grid: Grid, stored_fingerprint: object) -> Grid:
    """A run that was stored on a file's first reading stays on that."""
    if stored_fingerprint == fingerprint(grid) != full_fingerprint(grid):
        message = "this run was trained without the file's devices, and goes on without them."
        warnings.warn(f"{grid.name}: {message}", GridWarning, stacklevel=3)
        return as_first_read(grid)
    return grid


def without_voltage_devices(grid: Grid) -> Grid:
    """The networks and their losses model none, so a grid with any is trained on as it was first read."""
    if not (left_out := network_of(grid).voltage_devices) or (first := as_first_read(grid)) is grid:
        return grid
    more = ["converters and other added units"] * (len(first.pg) < len(grid.pg))
    message = f"training leaves out {' and '.join(left_out + more)}, and is scored on the grid without."
    warnings.warn(f"{grid.name}: {message}", GridWarning, stacklevel=3)
    return first


def as_model_knew_it(grid: Grid, provenance: Mapping[str, Any]) -> Grid:
    """The same for a model, which needs only the same network."""
    if provenance.get("grid") != full_fingerprint(grid):
        with suppress(InputError):  # a first reading need not be a valid grid
            if provenance.get("network") == network_digest(first := as_first_read(grid)):
                return first
    return grid
