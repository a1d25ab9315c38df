"""Saving and loading torch models. A file chooses among imported classes; it never causes an import."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from gnn_lse.errors import InputError
from gnn_lse.grid.first_reading import as_model_knew_it
from gnn_lse.grid.grid import Grid, network_digest
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.base import ARCHITECTURES, Model, VoltageModel

_BUILT_IN_MODULES = {"edge_gnn": "gnn", "mlp": "mlp", "pyg": "pyg", "gnn_unrolled": "unrolled"}


def save_model(path: Path, model: Model, provenance: Mapping[str, Any] | None = None) -> None:
    arrays = {name: tensor.numpy(force=True) for name, tensor in model.state_dict().items()}
    origin = {"case": model.grid.name, **(provenance or {}), "network": model.digest()}
    ModelFile(model.architecture, model.settings, origin, arrays).write(path)


def load_model(path: Path, grid: Grid) -> VoltageModel:
    """The saved model, in evaluation mode, on `grid` or on its first reading if it was trained on that."""
    stored = ModelFile.read(path)
    if not stored.predicts_voltages:
        raise InputError(f"{path}: {stored.purpose}.")
    if stored.architecture in _BUILT_IN_MODULES:
        import_module(f"gnn_lse.models.{_BUILT_IN_MODULES[stored.architecture]}")
    kind = ARCHITECTURES.get(stored.architecture)
    if kind is None or not issubclass(kind, VoltageModel):
        raise InputError(
            f"{path}: unknown architecture {stored.architecture!r}. If it is a network of your own, "
            "import its module first: a model file never imports code."
        )
    grid = as_model_knew_it(grid, stored.provenance) if kind.tied_to_grid else grid
    if kind.tied_to_grid and stored.provenance.get("network") != network_digest(grid):
        raise InputError(
            f"{path}: this model was trained for another grid ({stored.provenance.get('case')}); the buses "
            f"or branches of {grid.name} differ. Train a model for this grid."
        )
    try:
        with torch.random.fork_rng(devices=[]):
            model = kind(grid, **stored.settings)
        model.load_state_dict({name: torch.tensor(array) for name, array in stored.arrays.items()})
    except (TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{path}: its contents do not fit {stored.architecture} ({cause}).") from None
    return model.eval()
