"""Storing a model's scores, with all that is needed to compare them with others."""

import csv
import platform
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.evaluation.stored import DEFAULT_TASK, Document, write_results
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.io.model_file import ModelFile

Row = dict[str, float | None]  # one method's metrics on one suite


class Scores(NamedTuple):
    """What a task's evaluation found.

    Attributes:
        grid: The grid of the suites. Of several, it is the largest.
        notes: For each suite, a sentence on its scenarios, or on why it has none.
        suites: The metrics, by suite and then by method.
        details: What the report's figures need beyond those.
        sees_outages: Whether the model's prediction depends on which branches are open.
        samples: The scenarios that the run used, where that is not `data.samples`.
        suite_grids: If the suites have different grids: each one's "name", "buses", and whether it was
            "seen".
    """

    grid: Grid
    notes: dict[str, str]
    suites: dict[str, dict[str, Row]]
    details: Document
    sees_outages: bool
    samples: int | None = None
    suite_grids: dict[str, Document] | None = None


def store_scores(
    scores: Scores,
    settings: ScoringSettings,
    model_file: Path,
    trained_with: Mapping[str, Any],
    defaults: Mapping[str, Any],
    folder: Path,
) -> Document:
    """Write metrics.json and details.json into `folder`.

    Args:
        scores: What the evaluation found.
        settings: How the model was evaluated.
        model_file: The model. Its folder may hold the logs of its training.
        trained_with: The settings that decided the weights, by dotted key.
        defaults: What each key means in a run that lacks it.
        folder: The job's folder.

    Returns:
        The contents of metrics.json.
    """
    origin = ModelFile.read(model_file).provenance
    config = origin["config"]
    details = {"history": loss_history(model_file.parent), "quantiles": {}, "examples": {}} | scores.details
    network = network_of(scores.grid)
    flat = {key: value for key, value in trained_with.items() if key not in ("seed", "grid")}
    flat |= {
        f"{group}.{key}": value for group, keys in asdict(settings).items() for key, value in keys.items()
    }
    metrics = {
        **{key: origin[key] for key in ("case", "model", "seed", "budget")},
        "task": config.get("task", DEFAULT_TASK),
        "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "grid": {"buses": network.n_bus, "pq_buses": len(network.pq), "fingerprint": origin["grid"]},
        "training": {
            "samples": scores.samples or config["data"]["samples"],
            "epochs": origin.get("epochs"),
            "seconds": origin.get("train_seconds"),
            "parameters": origin.get("parameters"),
            "sees_outages": scores.sees_outages,
        },
        "machine": {"cpu": _processor(), "threads": settings.evaluation.threads},
        "settings": flat,
        "defaults": {key: defaults[key] for key in flat if key in defaults},
        "notes": scores.notes,
        "suites": scores.suites,
    }
    if scores.suite_grids is not None:
        metrics["suite_grids"] = scores.suite_grids
    write_results(folder, metrics, details)
    return metrics


def loss_history(run_folder: Path) -> dict[str, list[list[float]]]:
    """Each logged loss term and weight as [epoch, value] pairs. A resumed run has several logs."""
    by_epoch: dict[str, dict[int, float]] = defaultdict(dict)
    logs = run_folder.glob("csv/version_*/metrics.csv")
    for log in sorted(logs, key=lambda path: (len(path.parent.name), path.parent.name)):
        with log.open(newline="", encoding="utf-8", errors="replace") as file:
            for line in csv.DictReader(file):
                for name, text in line.items():
                    if name and text and name.startswith(("train/", "val/", "weight/")):
                        try:
                            by_epoch[name][int(line["epoch"])] = float(f"{float(text):.5g}")
                        except (KeyError, TypeError, ValueError):
                            continue  # a line cut short when the job was killed
    return {name: [list(pair) for pair in sorted(values.items())] for name, values in by_epoch.items()}


def _processor() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(encoding="utf-8")):
            return named[1]
    return platform.processor() or platform.machine()
