"""The dataset cache: labelled scenarios on disk, in files named by a digest of what they were made from."""

import json
import logging
from collections.abc import Callable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path
from gnn_lse.grid.first_reading import full_fingerprint
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios

FORMAT = 2  # a file with none of the `_VERSION_2_TABLES` is written as version 1
_METADATA_KEY = "gnn_lse"
_VERSION_1_TABLES = ("pd", "qd", "pg", "vg", "outages")
_VERSION_2_TABLES = ("gen_outages", "r", "x")
_log = logging.getLogger(__name__)


def load_or_generate(
    folder: Path, grid: Grid, recipe: Mapping[str, Any], generate: Callable[[], LabelledScenarios]
) -> LabelledScenarios:
    """Read labelled scenarios from the cache, or generate and store them.

    When several jobs need the same file, one generates it and the others wait.

    Args:
        folder: The cache's folder.
        grid: The grid of the scenarios.
        recipe: Plain values that, with the grid, determine what `generate` returns.
        generate: Makes the scenarios if the cache has none.
    """
    content = json.dumps([1, full_fingerprint(grid), recipe], sort_keys=True)
    path = folder / f"{sha256(content.encode()).hexdigest()[:24]}.safetensors"
    labelled = _read_if_present(path, quiet=True)  # this needs no lock, so a read-only cache serves
    if labelled is not None:
        return labelled

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path.with_suffix(".lock"))  # the system frees the lock of a killed process
        try:
            held = lock.acquire(blocking=False)
        except Timeout:
            _log.info("Waiting for another job that is generating %s", path)
            held = lock.acquire()
        with held:
            labelled = _read_if_present(path)
            if labelled is None:
                labelled = generate()
                write_labelled(path, labelled)
    except OSError as error:
        raise InputError(f"Cannot write the dataset to {folder} ({error}); set data.cache_dir.") from None
    return labelled


def write_labelled(path: Path, labelled: LabelledScenarios) -> None:
    """Write a dataset file at `path`, whole or not at all. docs/stored-formats.md gives its layout."""
    arrays = {}
    for name in _VERSION_1_TABLES + _VERSION_2_TABLES:
        table = getattr(labelled.scenarios, name)
        if table is not None:
            arrays[name] = np.ascontiguousarray(table)
    arrays["voltage"] = np.ascontiguousarray(labelled.voltage).view(np.float64)  # the file has no complex128

    version = FORMAT if arrays.keys() & _VERSION_2_TABLES else 1
    description = {"format": version, "unsolved": labelled.unsolved, "sha256": _checksum(arrays)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(arrays, metadata={_METADATA_KEY: json.dumps(description)}))


def read_labelled(path: Path) -> LabelledScenarios | None:
    """Read the dataset file at `path`, or return None if it is damaged. A newer format is refused."""
    try:
        with safe_open(path, framework="numpy") as file:
            description = json.loads(file.metadata()[_METADATA_KEY])
            if description["format"] > FORMAT:
                check_version(path, description["format"], FORMAT)
            optional = set(_VERSION_2_TABLES).intersection(file.keys())
            arrays = {name: file.get_tensor(name) for name in {*_VERSION_1_TABLES, "voltage", *optional}}
        if description["sha256"] != _checksum(arrays):
            return None
        voltage = arrays.pop("voltage").view(np.complex128)
        return LabelledScenarios(Scenarios(**arrays), voltage, description["unsolved"])
    except InputError:
        raise
    except (SafetensorError, OSError, ValueError, KeyError, TypeError):
        return None


def _read_if_present(path: Path, quiet: bool = False) -> LabelledScenarios | None:
    if not path.is_file():
        return None
    labelled = read_labelled(path)
    if labelled is None and not quiet:
        _log.warning("%s is truncated or damaged; generating it again.", path)
    return labelled


def _checksum(arrays: Mapping[str, Any]) -> str:
    digest = sha256()
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
