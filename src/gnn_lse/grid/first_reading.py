"""Fingerprints, by which stored runs and models recognise their grid.

A stored run holds a digest of its grid's tables. Later releases read more of a PSS/E, PowerModels or
pandapower file than release 0.1 did, such as DC lines and voltage-dependent loads. That changes the tables,
and an old run would no longer recognise its own file.

So those readers also keep the file's *legacy tables*: the bus, generator and branch tables exactly as release
0.1 built them, on its first reading of that format. `fingerprint` digests these, and never changes for an
unchanged file. The other functions here decide whether a run or a model gets the full grid or the legacy one.
A MATPOWER case has no separate legacy tables, since its own have not changed.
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
from gnn_lse.grid.grid import Grid, legacy_tables_of, network_digest, network_of, tables_of


def _digest(base_mva: float, tables: Sequence[Array]) -> str:
    digest = sha256(repr((base_mva, [table.shape for table in tables])).encode())
    for table in tables:
        digest.update(np.ascontiguousarray(table, dtype="<f8").tobytes())
    return digest.hexdigest()


def fingerprint(grid: Grid) -> str:
    """Return a SHA-256 of the grid's legacy tables. Stored runs hold it, so it must never cover more."""
    return _digest(grid.base_mva, legacy_tables_of(grid) or tables_of(grid))


def full_fingerprint(grid: Grid) -> str:
    """Return a SHA-256 of the grid's present tables and devices.

    It equals `fingerprint` where the legacy tables describe the same power flow.
    """
    if legacy_tables_of(grid) is None:
        return fingerprint(grid)
    network = network_of(grid)
    devices = network.devices
    bus, gen, branch = tables_of(grid)

    # The legacy tables lack ratings B and C, which do not change a power flow.
    with_rating_a_only = branch.copy()
    with_rating_a_only[:, [Branch.RATE_B, Branch.RATE_C]] = 0
    has_devices = network.voltage_devices or devices.end_shunts.any()
    if not has_devices and _digest(grid.base_mva, (bus, gen, with_rating_a_only)) == fingerprint(grid):
        return fingerprint(grid)

    real_parts = [np.real(table) for table in devices]
    return _digest(grid.base_mva, (bus, gen, branch, devices.end_shunts.imag, *real_parts))


def legacy_generator_count(grid: Grid) -> int:
    """Count the generators in the legacy tables. Converters and infinite buses are numbered after them."""
    tables = legacy_tables_of(grid) or tables_of(grid)
    return len(tables.gen)


def legacy_grid(grid: Grid) -> Grid:
    """Return the grid as release 0.1 read it, or `grid` itself if that is the same power flow."""
    tables = legacy_tables_of(grid)
    if tables is None or full_fingerprint(grid) == fingerprint(grid):
        return grid
    with warnings.catch_warnings(action="ignore"):
        return Grid({"baseMVA": grid.base_mva, **tables._asdict()}, grid.name)


def grid_for_stored_run(grid: Grid, stored_fingerprint: object) -> Grid:
    """Return the legacy grid, with a warning, if a run's `stored_fingerprint` shows that it used that.

    Any other run gets `grid` itself.
    """
    legacy_fingerprint = fingerprint(grid)
    if stored_fingerprint == legacy_fingerprint and legacy_fingerprint != full_fingerprint(grid):
        message = "this run was trained without the file's devices, and goes on without them."
        warnings.warn(f"{grid.name}: {message}", GridWarning, stacklevel=3)
        return legacy_grid(grid)
    return grid


def grid_for_stored_model(grid: Grid, provenance: Mapping[str, Any]) -> Grid:
    """Return the legacy grid if a model was trained on that grid's network, and otherwise `grid` itself.

    `provenance` is the model file's record of its training, with the grid's full fingerprint under "grid" and
    its `network_digest` under "network". A model needs only the same network, not the same loads.
    """
    if provenance.get("grid") != full_fingerprint(grid):
        with suppress(InputError):  # the legacy tables need not be a valid grid
            legacy = legacy_grid(grid)
            if provenance.get("network") == network_digest(legacy):
                return legacy
    return grid


def without_voltage_devices(grid: Grid) -> Grid:
    """Return the grid to train on: the legacy one, with a warning, if `grid` has voltage devices.

    The neural networks and their losses model neither voltage-dependent loads nor remote voltage control.
    """
    left_out = list(network_of(grid).voltage_devices)
    if not left_out:
        return grid
    legacy = legacy_grid(grid)
    if legacy is grid:
        return grid
    if len(legacy.pg) < len(grid.pg):
        left_out.append("converters and other added units")
    message = f"training leaves out {' and '.join(left_out)}, and is scored on the grid without."
    warnings.warn(f"{grid.name}: {message}", GridWarning, stacklevel=3)
    return legacy
