"""Storing a model's scores, with all that is needed to compare them with others."""

import platform
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from gnn_lse.evaluation.details import history
from gnn_lse.evaluation.settings import Settings
from gnn_lse.evaluation.stored import POWER_FLOW, Document, write_results
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.io.model_file import ModelFile


class Scores(NamedTuple):
    """What a task's evaluation found."""

    notes: dict[str, str]  # on each suite
    suites: dict[str, dict[str, dict[str, float | None]]]  # suite, method, metric
    details: Document
    sees_outages: bool
    samples: int | None = None  # where that is not `data.samples`


def store_scores(
    scores: Scores,
    settings: Settings,
    model_file: Path,
    trained_with: Mapping[str, Any],
    defaults: Mapping[str, Any],
    folder: Path,
    grid: Grid,
) -> Document:
    """Write metrics.json and details.json into `folder`.

    `trained_with` is the settings that decided the weights, by dotted key; `defaults` is what a key means in
    a run that lacks it.
    """
    origin = ModelFile.read(model_file).provenance
    config = origin["config"]
    protocol = settings.evaluation
    details = {"history": history(model_file.parent), "quantiles": {}, "examples": {}} | scores.details
    network = network_of(grid)
    flat = {key: value for key, value in trained_with.items() if key not in ("seed", "grid")}
    flat |= {
        f"{group}.{key}": value for group, keys in asdict(settings).items() for key, value in keys.items()
    }
    metrics = {
        **{key: origin[key] for key in ("case", "model", "seed", "budget")},
        "task": config.get("task", POWER_FLOW),
        "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "grid": {"buses": network.n_bus, "pq_buses": len(network.pq), "fingerprint": origin["grid"]},
        "training": {
            "samples": scores.samples or config["data"]["samples"],
            "epochs": origin.get("epochs"),
            "seconds": origin.get("train_seconds"),
            "parameters": origin.get("parameters"),
            "sees_outages": scores.sees_outages,
        },
        "machine": {"cpu": _processor(), "threads": protocol.threads},
        "settings": flat,
        "defaults": {key: defaults[key] for key in flat if key in defaults},
        "notes": scores.notes,
        "suites": scores.suites,
    }
    write_results(folder, metrics, details)
    return metrics


def _processor() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(encoding="utf-8")):
            return named[1]
    return platform.processor() or platform.machine()
