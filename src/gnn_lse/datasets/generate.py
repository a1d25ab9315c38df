"""Filling a folder with a data set: its manifest first, and then whichever shards it still lacks."""

import errno
import json
import re
import sys
import warnings
from dataclasses import asdict, replace
from hashlib import sha256
from itertools import accumulate, pairwise
from pathlib import Path

from tqdm import tqdm

from gnn_lse.data.opf_sampler import OPFDataSettings
from gnn_lse.data.settings import DataSettings
from gnn_lse.datasets.plain_grid import plain_grid
from gnn_lse.datasets.shards import ShardSolver
from gnn_lse.datasets.writer import ShardWriter
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.files import atomic_path
from gnn_lse.grid.grid import Grid
from gnn_lse.io.datasets.base import MANIFEST, SPLITS, quadratic_costs
from gnn_lse.io.datasets.generated import GRID_FILE, TABLES, Manifest, shard_path
from gnn_lse.powerflow.chunks import run_in_threads, thread_count

# These keys change no scenario, so they may differ when a set is resumed.
_IDLE_KEYS = ("batch_size", "cache_dir", "workers", "labels", "labeller", "path")
_LOG_SECONDS = 10  # between two reports of progress, where they go to a file
_HARMLESS_FILE = re.compile(r"\.DS_Store|\.manifest\.json\.\w{8}\.partial")


def generate_set(case: Grid, settings: DataSettings, folder: Path, job: int = 0, jobs: int = 1) -> Manifest:
    """Make a data set in `folder`, or go on with the one that is unfinished there.

    Args:
        case: The grid.
        settings: How the scenarios are drawn. With `OPFDataSettings` the set holds optima.
        folder: A new or empty folder, or this set's own.
        job: Of the shards, this call makes every `jobs`-th, starting from number `job`.
        jobs: How many such calls share the work. The one that ends last finishes the manifest.

    Returns:
        The manifest. Its `unsolved` is None if the shards of another job are still missing.

    Raises:
        InputError: If the folder holds something else, hardly any scenario can be solved, or the disk is
            full.
    """
    is_opf = isinstance(settings, OPFDataSettings)
    grid, grid_text = plain_grid(case, for_opf=is_opf or settings.dispatch == "opf")
    solver = ShardSolver(grid, settings)
    if is_opf and not quadratic_costs(grid)[1]:
        warnings.warn(
            f"{grid.name}: its costs are not all quadratic in P, so the columns cp0 to cp2 hold a fitted "
            f"curve. The optima and the column `cost` are of the true costs, which {GRID_FILE} keeps.",
            GridWarning,
            stacklevel=2,
        )
    manifest = _manifest_of(grid, grid_text, settings, solver.layout.varying)
    is_resumed = _holds_this_set(folder, manifest)
    identity = sha256(json.dumps(asdict(manifest), sort_keys=True).encode()).hexdigest()[:16]
    writer = ShardWriter(folder, solver.layout.shared, identity)

    own_shards = range(job, manifest.shards, jobs)
    unsolved = {shard: writer.unsolved_in(shard) if is_resumed else None for shard in own_shards}
    missing = [shard for shard in own_shards if unsolved[shard] is None]
    if missing:
        solver.require_solvable()
    total = sum(len(manifest.scenarios_of(shard)) for shard in own_shards)
    left = sum(len(manifest.scenarios_of(shard)) for shard in missing)

    def make(shard: int) -> None:
        numbers = manifest.scenarios_of(shard)
        columns, count = solver.solve(shard, len(numbers))
        writer.write(shard, numbers, columns, count)
        unsolved[shard] = count
        with bar.get_lock():
            bar.update(len(numbers))

    try:
        if missing or not is_resumed:
            manifest.write(folder)
        _write_text(folder / GRID_FILE, grid_text)
        seconds = 1 if sys.stderr.isatty() else _LOG_SECONDS
        with tqdm(
            total=total, initial=total - left, unit=" scenarios", delay=seconds, mininterval=seconds
        ) as bar:
            run_in_threads(missing, thread_count(settings.workers), make)
        return _finished(folder, manifest, writer, unsolved)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        done = sum(count is not None for count in unsolved.values())
        raise InputError(
            f"{folder}: {'the disk is full' if is_full else 'cannot write the set'} ({error}). {done:,} of "
            f"{len(own_shards):,} shards are finished, and stay. The same command will go on from them."
        ) from None


def _manifest_of(grid: Grid, grid_text: str, settings: DataSettings, varying: list[str]) -> Manifest:
    ends = pairwise(accumulate(settings.counts, initial=0))
    return Manifest(
        task="opf" if isinstance(settings, OPFDataSettings) else "power_flow",
        grid={
            "name": grid.name,
            "buses": len(grid.pd),
            "generators": len(grid.pg),
            "branches": len(grid.rating),
            "base_mva": grid.base_mva,
            "sha256": sha256(grid_text.encode()).hexdigest(),
        },
        settings={key: value for key, value in asdict(settings).items() if key not in _IDLE_KEYS},
        scenarios=settings.samples,
        splits=dict(zip(SPLITS, map(list, ends), strict=True)),
        varying=varying,
    )


def _holds_this_set(folder: Path, wanted: Manifest) -> bool:
    """False for a folder that is new or empty. One that holds anything else is refused."""
    if not folder.exists():
        return False
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Choose a new folder for out.")
    names = sorted(path.name for path in folder.iterdir() if not _HARMLESS_FILE.fullmatch(path.name))
    if not names:
        return False
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder}: it holds {names[0]}, and is no data set of ours. Choose a new folder for out."
        )

    found, asked = (
        {"task": each.task, "the grid": f"{each.grid['name']} ({str(each.grid.get('sha256'))[:8]})"}
        | {f"data.{key}": value for key, value in each.settings.items()}
        for each in (Manifest.read(folder), wanted)
    )
    for key, value in asked.items():
        if found.get(key) != value:
            raise InputError(
                f"{folder}: it holds another set, in which {key} is {found.get(key)} and not {value}. "
                "Choose a new folder for out."
            )
    return True


def _finished(
    folder: Path, manifest: Manifest, writer: ShardWriter, unsolved: dict[int, int | None]
) -> Manifest:
    """If every shard is there, say so in the manifest, and clear what a killed run left."""
    total = 0
    for shard in range(manifest.shards):
        count = unsolved[shard] if shard in unsolved else writer.unsolved_in(shard)
        if count is None:
            return manifest
        total += count
    for table in TABLES:
        example = shard_path(folder, table, 0)
        for scratch in example.parents[1].glob(f"*/.{example.name}.????????.partial"):
            scratch.unlink(missing_ok=True)
    _write_text(folder / "raw" / "n_scenarios.txt", str(manifest.scenarios))  # gridfm-datakit reads it
    manifest = replace(manifest, unsolved=total)
    manifest.write(folder)
    return manifest


def _write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
