"""Describing a model in tensors and plain values, so that a checkpoint can rebuild it without unpickling."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.grid.devices import GridDevices
from gnn_lse.grid.grid import Grid, ppc_of
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.file import find_model_class

_TABLES = ("bus", "gen", "branch")


def describe_model(model: VoltageModel | AnyGridModel) -> dict[str, Any]:
    """Return the architecture and settings of `model`, and the power-flow data of its grid if it has one."""
    description: dict[str, Any] = {
        "architecture": model.architecture,
        "settings": json.dumps(model.settings, default=lambda _: None),
    }
    if isinstance(model, VoltageModel):
        case = ppc_of(model.grid)
        description["grid"] = {
            "name": model.grid.name,
            "baseMVA": float(case["baseMVA"]),
            "tables": {name: torch.tensor(case[name]) for name in _TABLES},
            "devices": {name: torch.tensor(table) for name, table in case["devices"]._asdict().items()},
        }
    return description


def rebuild_model(description: dict[str, Any], path: Path) -> VoltageModel | AnyGridModel:
    """Build the model of a `description`, with new weights. `path` names its file in messages."""
    try:
        model_class = find_model_class(description["architecture"], path)
        grid = [] if issubclass(model_class, AnyGridModel) else [_rebuild_grid(description["grid"])]
        with torch.random.fork_rng(devices=[]):
            return model_class(*grid, **json.loads(description["settings"]))
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: its model cannot be built again ({error!r}). Pass one as model=."
        ) from None


def _rebuild_grid(stored: dict[str, Any]) -> Grid:
    case = {name: stored["tables"][name].numpy() for name in _TABLES}
    devices = GridDevices(**{name: table.numpy() for name, table in stored["devices"].items()})
    with warnings.catch_warnings(action="ignore", category=GridWarning):  # they were given when it was read
        return Grid({"baseMVA": stored["baseMVA"], "devices": devices, **case}, str(stored["name"]))
