"""Saving torch models to model files, and loading the models that predict voltages.

A file can only choose among the built-in classes and those that are already imported. Its contents never
name code to import.
"""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from gnn_lse.errors import InputError
from gnn_lse.grid.first_reading import grid_for_stored_model
from gnn_lse.grid.grid import Grid, network_digest
from gnn_lse.inference.loader import ModelLoader
from gnn_lse.inference.model_kinds import POWER_FLOW_MODEL
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.base import MODEL_CLASSES, Model, VoltageModel

# The module of this package that defines each built-in architecture.
_BUILT_IN_MODULES = {"edge_gnn": "gnn", "mlp": "mlp", "pyg": "pyg", "gnn_unrolled": "unrolled"}
_LONGEST_CAUSE = 300  # characters of torch's message, which lists every array that does not fit


def save_model(path: Path, model: Model, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a model's architecture, settings and state dict to a safetensors file.

    Args:
        path: The file to write.
        model: A model of any kind.
        provenance: What to record about its training, as JSON values. The grid's name and the model's
            `digest` are added.
    """
    arrays = {name: tensor.numpy(force=True) for name, tensor in model.state_dict().items()}
    origin = {"case": model.grid.name, **(provenance or {}), "network": model.digest()}
    ModelFile(model.architecture, model.settings, origin, arrays).write(path)


def load_model(path: Path, grid: Grid) -> VoltageModel:
    """Load a model that predicts voltages. `OPF` and `Dispatcher` load the other kinds themselves.

    Args:
        path: A model file, or the folder of a training run.
        grid: The grid to use it on. Its loads and generation may differ from those in training.

    Returns:
        The model, in evaluation mode. If it was trained on the grid as release 0.1 read the grid's file,
        without the devices that are read now, its `grid` is that earlier reading.

    Raises:
        InputError: If the file is damaged, holds another kind of model, names a class that has not been
            imported, or was trained for another grid.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from gnn_lse import load_case
        >>> from gnn_lse.models import MLP
        >>> grid = load_case("ieee14")
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder) / "model.safetensors"
        ...     save_model(path, MLP(grid, hidden=16))
        ...     load_model(path, grid).settings["hidden"]
        16
    """
    stored = ModelFile.read(path)
    loader = ModelLoader(stored, path, POWER_FLOW_MODEL)
    model_class = _find_model_class(stored.architecture, path)
    if model_class.tied_to_grid:
        grid = grid_for_stored_model(grid, stored.provenance)
        loader.require_grid(grid.name, [network_digest(grid)])

    # Only the class knows its settings and arrays, so building it is the check.
    try:
        with torch.random.fork_rng(devices=[]):  # initial weights must not use up the caller's random numbers
            model = model_class(grid, **stored.settings)
        model.load_state_dict({name: torch.tensor(array) for name, array in stored.arrays.items()})
    except (TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise loader.contents_error(f" ({cause})") from None
    return model.eval()


def _find_model_class(architecture: str, path: Path) -> type[VoltageModel]:
    if architecture in _BUILT_IN_MODULES:
        import_module(f"gnn_lse.models.{_BUILT_IN_MODULES[architecture]}")
    model_class = MODEL_CLASSES.get(architecture)
    if model_class is None or not issubclass(model_class, VoltageModel):
        raise InputError(
            f"{path}: unknown architecture {architecture!r}. If it is a network of your own, "
            "import its module first: a model file never imports code."
        )
    return model_class
