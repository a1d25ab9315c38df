"""Evaluate a saved model and store the results."""

import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import torch

from gnn_lse.data.labels import Labelled
from gnn_lse.evaluation.details import examples, history, quantiles
from gnn_lse.evaluation.methods import Methods
from gnn_lse.evaluation.settings import Settings
from gnn_lse.evaluation.stored import Document, write_results
from gnn_lse.evaluation.suites import build_suite
from gnn_lse.grid.grid import Grid, fingerprint, network_of
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.file import load_model


def evaluate(
    settings: Settings,
    model_file: Path,
    trained_with: Mapping[str, Any],
    defaults: Mapping[str, Any],
    folder: Path,
    grid: Grid,
    known: Labelled,
    test: Labelled,
) -> Document:
    """Write metrics.json and details.json into `folder`.

    `trained_with` is the settings that decided the weights, by dotted key; `defaults` is what a key means in
    a run that lacks it. `known` is what `mean` averages.
    """
    origin = ModelFile.read(model_file).provenance
    model = load_model(model_file, grid)
    config, protocol = origin["config"], settings.evaluation

    notes, suites = {}, {}
    details: Document = {"history": history(model_file.parent), "quantiles": {}, "examples": {}}
    with _torch_threads(protocol.threads):
        methods = Methods(grid, model, known.voltage, settings)
        for name in protocol.suites:
            suite = build_suite(name, grid, test, config["data"], protocol)
            notes[name] = suite.note
            if suite.labelled is not None:
                outcomes = methods.run(suite.labelled)
                suites[name] = {method: outcome.row for method, outcome in outcomes.items()}
                details["quantiles"][name] = quantiles(outcomes)
                details["examples"] = details["examples"] or {
                    name: examples(methods, suite.labelled, outcomes)
                }

    network = network_of(grid)
    flat = {key: value for key, value in trained_with.items() if key not in ("seed", "grid")}
    flat |= {
        f"{group}.{key}": value for group, keys in asdict(settings).items() for key, value in keys.items()
    }
    metrics = {
        **{key: origin[key] for key in ("case", "model", "seed", "budget")},
        "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "grid": {"buses": network.n_bus, "pq_buses": len(network.pq), "fingerprint": fingerprint(grid)},
        "training": {
            "samples": config["data"]["samples"],
            "epochs": origin.get("epochs"),
            "seconds": origin.get("train_seconds"),
            "parameters": sum(parameter.numel() for parameter in model.parameters()),
            "sees_outages": model.sees_outages,
        },
        "machine": {"cpu": _processor(), "threads": protocol.threads},
        "settings": flat,
        "defaults": {key: defaults[key] for key in flat if key in defaults},
        "notes": notes,
        "suites": suites,
    }
    write_results(folder, metrics, details)
    return metrics


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    usual = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


def _processor() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(encoding="utf-8")):
            return named[1]
    return platform.processor() or platform.machine()
