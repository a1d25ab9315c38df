"""A run's two result files, both strict JSON: metrics.json, and details.json for the figures."""

import json
import math
from pathlib import Path
from typing import Any

from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path
from gnn_lse.io.model_file import MODEL_FILE_NAME

FORMAT = 1
METRICS = "metrics.json"
DETAILS = "details.json"
ERROR = "error.txt"  # in their place, why the job stopped
MODEL = MODEL_FILE_NAME  # beside them in a training run

DEFAULT_TASK = "power_flow"  # of a run that names none, as those of the first release do
TASK_NAMES = (DEFAULT_TASK, "dispatch", "opf")  # each is a folder of `gnn_lse.tasks`

Document = dict[str, Any]

_METRICS_KEYS: dict[str, type] = {
    "case": str,
    "model": str,
    "budget": str,
    "seed": int,
    "finished": str,
    "settings": dict,
    "grid": dict,
    "training": dict,
    "machine": dict,
    "notes": dict,
    "suites": dict,
}
_DETAILS_KEYS: dict[str, type] = {"history": dict, "quantiles": dict, "examples": dict}


def write_results(folder: Path, metrics: Document, details: Document) -> None:
    """metrics.json comes last: a folder that has it holds a finished job."""
    for name, document, indent in ((DETAILS, details, None), (METRICS, metrics, 1)):
        text = json.dumps(_strict({"format": FORMAT, **document}), indent=indent, allow_nan=False)
        with atomic_path(folder / name) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")


def read_metrics(path: Path) -> Document:
    """Read the metrics.json at `path`. One that is damaged or of a later format is refused."""
    metrics = _read(path, _METRICS_KEYS)
    sizes = [metrics["grid"].get(key) for key in ("buses", "pq_buses")]
    if not (
        task_in(metrics) in TASK_NAMES
        and _is_row(metrics["training"])
        and isinstance(metrics.get("defaults", {}), dict)
        and all(isinstance(size, int) for size in sizes)
        and _describes_grids(metrics.get("suite_grids", {}))
        and all(isinstance(note, str) for note in metrics["notes"].values())
    ):
        raise InputError(f"{path}: its description of the run is damaged.")
    for suite, methods in metrics["suites"].items():
        if not isinstance(methods, dict) or not all(_is_row(row) for row in methods.values()):
            raise InputError(f"{path}: suite {suite!r} is not a table of numbers.")
    return metrics


def task_in(metrics: Document) -> str:
    """Return the name of the task that a run's `metrics` are of."""
    return str(metrics.get("task", DEFAULT_TASK))


def read_details(path: Path) -> Document:
    """Read the details.json at `path`. One that is damaged or of a later format is refused."""
    return _read(path, _DETAILS_KEYS)


def _read(path: Path, keys: dict[str, type]) -> Document:
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON; it may be truncated ({error}).") from None
    check_version(path, document.get("format") if isinstance(document, dict) else None, FORMAT)
    for key, kind in keys.items():
        if not isinstance(document.get(key), kind):
            raise InputError(f"{path}: {key!r} is missing or damaged.")
    return dict(document)


def _describes_grids(suite_grids: object) -> bool:
    kinds = {"name": str, "buses": int, "seen": bool}
    return isinstance(suite_grids, dict) and all(
        isinstance(grid, dict) and isinstance(grid.get(key), kind)
        for grid in suite_grids.values()
        for key, kind in kinds.items()
    )


def _is_row(row: object) -> bool:
    return isinstance(row, dict) and all(
        value is None or (isinstance(value, int | float) and math.isfinite(value)) for value in row.values()
    )


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
