"""A data set's items in one file on disk, from which any one is read quickly.

The published formats cannot be read in random order at the speed of training: JSON must be parsed, and
Parquet and gzip unpacked. So a set is converted once. An item is a dict of arrays. The file holds each as a
safetensors record, less the arrays that equal the first item's, and ends with the records' offsets and their
number.
"""

import json
import os
from collections.abc import Callable, Iterable
from hashlib import sha256
from pathlib import Path

import numpy as np
from filelock import FileLock
from safetensors import SafetensorError
from safetensors.numpy import load, save
from tqdm import tqdm

from gnn_lse import __version__
from gnn_lse.arrays import Array
from gnn_lse.data.stored import file_versions
from gnn_lse.errors import InputError
from gnn_lse.files import atomic_path
from gnn_lse.io.datasets.base import StoredSet

Item = dict[str, Array]

FORMAT = 1
_MARK = np.frombuffer(b"gnn_lse\0", "<i8")[0]  # with the format, it ends a whole file


class ItemCache:
    """The items in the file at `path`. It keeps no file open, so it may be forked or pickled."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        with path.open("rb") as file:
            file.seek(-24, os.SEEK_END)
            count, version, mark = np.frombuffer(file.read(), "<i8")
            if (version, mark) != (FORMAT, _MARK):
                raise ValueError("not a whole file of items")
            file.seek(-24 - 8 * (int(count) + 1), os.SEEK_END)
            self._offsets = np.frombuffer(file.read(8 * (int(count) + 1)), "<i8")
        self._first = self._record(0)

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: int) -> Item:
        """The arrays are the caller's own, so a transform may change them in place."""
        own = self._record(index)
        return {name: own[name] if name in own else shared.copy() for name, shared in self._first.items()}

    def _record(self, index: int) -> Item:
        start, end = self._offsets[index : index + 2].tolist()
        with open(self._path, "rb", buffering=0) as file:
            file.seek(start)
            return load(file.read(end - start))


def cached_items(
    stored: StoredSet, split: str | None, kind: str, folder: Path, make: Callable[[], Iterable[Item]]
) -> ItemCache:
    """Return the items of a `split` of the set `stored`, from the cache if the set has not changed.

    Args:
        stored: The data set.
        split: One of its splits, or None for all.
        kind: Tells apart the different items that one set can give.
        folder: The cache's folder.
        make: Yields the items, which all have the same names.
    """
    size = stored.size(split)
    content = json.dumps([FORMAT, __version__, kind, split, size, file_versions(stored)])
    path = folder / f"{sha256(content.encode()).hexdigest()[:24]}.items"
    cache = _opened(path)  # this needs no lock, so a read-only cache serves
    if cache is not None:
        return cache
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # the ranks of a distributed run wait for the first
            if _opened(path) is None:
                for scratch in folder.glob(f".{path.name}.*.partial"):  # of a killed run
                    scratch.unlink()
                title = f"Preparing {stored.name}"
                with tqdm(make(), title, size, unit=" scenarios", delay=2, disable=None) as items:
                    _write(path, items, stored)
    except OSError as error:
        raise InputError(
            f"Cannot write the items of {stored.path} to {folder} ({error}); set cache_dir."
        ) from None
    return ItemCache(path)


def _opened(path: Path) -> ItemCache | None:
    try:
        return ItemCache(path)
    except (OSError, ValueError, SafetensorError):
        return None


def _write(path: Path, items: Iterable[Item], stored: StoredSet) -> None:
    offsets = [0]
    shared: dict[str, tuple[tuple[int, ...], bytes]] = {}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        for item in items:
            contents = {name: (array.shape, array.tobytes()) for name, array in item.items()}
            if shared and contents.keys() != shared.keys():
                lacking = min(contents.keys() ^ shared.keys())
                raise InputError(
                    f"{stored.path}: only some of its scenarios have {lacking}. Read a split at a time."
                )
            own = {
                name: np.asarray(item[name], order="C") for name in item if contents[name] != shared.get(name)
            }
            shared = shared or contents
            offsets.append(offsets[-1] + file.write(save(own)))
        if not shared:
            raise InputError(f"{stored.path}: none of its scenarios has a solution.")
        file.write(np.array([*offsets, len(offsets) - 1, FORMAT, _MARK], "<i8").tobytes())
