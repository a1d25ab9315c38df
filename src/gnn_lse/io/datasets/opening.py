"""Telling a stored data set from other files, and which format it has."""

import os
import re
from pathlib import Path

from gnn_lse.errors import InputError
from gnn_lse.io.datasets.base import EXAMPLE_NAME, MANIFEST, StoredSet

_PGLEARN_CASES = ("case.json", "case.json.gz")
_EXAMPLE_START = re.compile(rb'\W{0,3}\s*\{\s*"(grid|solution)"\s*:\s*\{')
_EXAMPLE_TABLE = b'"generator_link"'


def is_stored_set(path: Path) -> bool:
    """Tell whether `path` is meant as a data set: a folder, an example of OPFData, or PGLearn's case."""
    if path.is_dir():
        return True
    if not path.is_file():
        return False
    return _is_pglearn_case(path) or (path.suffix.lower() == ".json" and _is_example(path))


def open_stored_set(path: Path) -> StoredSet:
    """Open the data set at `path`, whatever its format.

    Raises:
        InputError: If `path` is no data set.
    """
    # Readers are imported on use, since most runs need none.
    if not is_stored_set(path):
        found = "no such file or folder" if not path.exists() else "not a data set"
        advice = " Unpack the archive, and name the folder." if ".tar" in path.suffixes else ""
        raise InputError(f"{path}: {found}.{advice}")

    whole = Path(os.path.abspath(path))
    above = path.parent if path.name == whole.name else whole.parent
    root = above if whole.name == "raw" else path  # gridfm-datakit's tables lie in NAME/raw
    if (root / MANIFEST).is_file() and _is_our_manifest(root / MANIFEST):
        from gnn_lse.io.datasets.generated import GeneratedSet

        return GeneratedSet(root)
    for tables in (path, path / "raw"):
        if (tables / "bus_data.parquet").exists():
            from gnn_lse.io.datasets.datakit import DatakitSet

            return DatakitSet(tables, Path(os.path.abspath(root)).name)

    is_split = any((path / name).is_file() for name in ("input.h5", "input.h5.gz"))
    if is_split or _is_pglearn_case(path) or any(_is_pglearn_case(path / name) for name in _PGLEARN_CASES):
        from gnn_lse.io.datasets.pglearn import PGLearnSet

        return PGLearnSet(path, above if is_split or path.is_file() else path)
    examples = [path] if path.is_file() else _examples_in(path)
    if examples:
        from gnn_lse.io.datasets.opfdata import ExampleSet

        return ExampleSet(path, examples)
    raise InputError(
        f"{path}: a folder with no bus_data.parquet in it or in its raw/, no case.json.gz and no examples as "
        "JSON, so neither a file nor a data set of gnn-lse, gridfm-datakit, PGLearn, OPFData or GridSFM."
    )


def _is_our_manifest(path: Path) -> bool:
    """One that is damaged is known by the grid's file beside it."""
    return b'"gnn_lse"' in path.read_bytes()[:200] or path.with_name("grid.json").is_file()


def _is_pglearn_case(path: Path) -> bool:
    """A plain case.json may be of any other format."""
    if path.name not in _PGLEARN_CASES or not path.is_file():
        return False
    return path.suffix == ".gz" or _contains(path, b'"bus_loads"')


def _is_example(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(_EXAMPLE_START.match(file.read(200))) or _contains(path, _EXAMPLE_TABLE)
    except OSError:  # the reader of cases will say why
        return False


def _contains(path: Path, text: bytes) -> bool:
    with path.open("rb") as file:
        tail = b""
        while block := file.read(2**20):
            if text in tail + block:
                return True
            tail = block[-len(text) :]
    return False


def _examples_in(folder: Path) -> list[Path]:
    """Files with the usual names are not opened here, since there may be 300,000 of them."""
    return [
        path
        for path in folder.rglob("[!.]*.json")
        if EXAMPLE_NAME.fullmatch(path.name) or path.name.endswith(".pyg.json") or _is_example(path)
    ]
