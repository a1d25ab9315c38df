"""Labelled scenarios on disk, named by what they were made from."""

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

from gnn_lse.data.labels import Labelled
from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path
from gnn_lse.grid.first_reading import full_fingerprint
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios

FORMAT = 2  # a file with none of the `_LATER` tables is written as version 1
_KEY = "gnn_lse"
_TABLES = ("pd", "qd", "pg", "vg", "outages")
_LATER = ("gen_outages", "r", "x")
_log = logging.getLogger(__name__)


def cached(folder: Path, grid: Grid, recipe: Mapping[str, Any], make: Callable[[], Labelled]) -> Labelled:
    """The result of `make`, which `grid` and `recipe` determine. One process makes it; others wait."""
    content = json.dumps([1, full_fingerprint(grid), recipe], sort_keys=True)
    path = folder / f"{sha256(content.encode()).hexdigest()[:24]}.safetensors"
    if (found := _stored(path, quiet=True)) is not None:  # needs no lock, so a read-only cache serves
        return found
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The system frees the lock of a process that is killed.
        lock = FileLock(path.with_suffix(".lock"))
        try:
            held = lock.acquire(blocking=False)
        except Timeout:
            _log.info("Waiting for another job that is generating %s", path)
            held = lock.acquire()
        with held:
            if (found := _stored(path)) is None:
                found = make()
                write_labelled(path, found)
    except OSError as error:
        raise InputError(f"Cannot write the dataset to {folder} ({error}); set data.cache_dir.") from None
    return found


def write_labelled(path: Path, labelled: Labelled) -> None:
    arrays = {name: getattr(labelled.scenarios, name) for name in _TABLES + _LATER} | {
        "voltage": labelled.voltage
    }
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items() if array is not None}
    arrays["voltage"] = arrays["voltage"].view(np.float64)  # safetensors has no complex128
    version = FORMAT if arrays.keys() & _LATER else 1
    description = {"format": version, "unsolved": labelled.unsolved, "sha256": _digest(arrays)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(arrays, metadata={_KEY: json.dumps(description)}))


def read_labelled(path: Path) -> Labelled | None:
    """None if the file is damaged. A newer format is refused."""
    try:
        with safe_open(path, framework="numpy") as file:
            description = json.loads(file.metadata()[_KEY])
            if description["format"] > FORMAT:
                check_version(path, description["format"], FORMAT)
            names = {*_TABLES, "voltage", *set(_LATER).intersection(file.keys())}
            arrays = {name: file.get_tensor(name) for name in names}
        if description["sha256"] != _digest(arrays):
            return None
        voltage = arrays.pop("voltage").view(np.complex128)
        return Labelled(Scenarios(**arrays), voltage, description["unsolved"])
    except InputError:
        raise
    except (SafetensorError, OSError, ValueError, KeyError, TypeError):
        return None


def _stored(path: Path, quiet: bool = False) -> Labelled | None:
    if not path.is_file():
        return None
    found = read_labelled(path)
    if found is None and not quiet:
        _log.warning("%s is truncated or damaged; generating it again.", path)
    return found


def _digest(arrays: Mapping[str, Any]) -> str:
    digest = sha256()
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
