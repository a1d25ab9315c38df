"""Saving torch models to model files, and loading the models that predict voltages.

A file can only choose among the built-in classes and those that are already imported. Its contents never
name code to import.
"""

from collections.abc import Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from gnn_lse.errors import InputError
from gnn_lse.grid.first_reading import grid_for_stored_model
from gnn_lse.grid.grid import Grid, network_digest
from gnn_lse.inference.loader import ModelLoader
from gnn_lse.inference.model_kinds import POWER_FLOW_MODEL
from gnn_lse.io.model_file import ModelFile, model_path
from gnn_lse.models.base import MODEL_CLASSES, Model, VoltageModel

# The module of this package that defines each built-in architecture.
_BUILT_IN_MODULES = {"edge_gnn": "gnn", "mlp": "mlp", "pyg": "pyg", "gnn_unrolled": "unrolled"}


def save_model(path: str | PathLike[str], model: Any, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a model's architecture, settings and state dict to a safetensors file.

    Args:
        path: The file to write.
        model: A model of any kind.
        provenance: What to record about its training, as JSON values. For a model of one grid, the grid's
            name and the model's `digest` are added.
    """
    origin = dict(provenance or {})
    if isinstance(model, Model):
        origin = {"case": model.grid.name, **origin, "network": model.digest()}
        model = model.stored_module()
    arrays = {name: tensor.numpy(force=True) for name, tensor in model.state_dict().items()}
    ModelFile(model.architecture, model.settings, origin, arrays).write(Path(path))


def load_model(path: str | PathLike[str], grid: Grid) -> VoltageModel:
    """Load a model that predicts voltages. `OPF` and `Dispatcher` load the other kinds themselves.

    Args:
        path: A model file, the folder of a training run, or a bundled model: "general" or "pretrained".
        grid: The grid to use it on. Its loads and generation may differ from those in training.

    Returns:
        The model, in evaluation mode. If it was trained on the grid as release 0.1 read the grid's file,
        without the devices that are read now, its `grid` is that earlier reading.

    Raises:
        InputError: If the file is damaged, holds another kind of model, names a class that has not been
            imported, or was trained for another grid.

    Examples:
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
    path = model_path(path)
    stored = ModelFile.read(path)
    loader = ModelLoader(stored, path, POWER_FLOW_MODEL)
    model_class = find_model_class(stored.architecture, path)
    if not issubclass(model_class, VoltageModel):
        from gnn_lse.graphs.files import load_model as load_graph_model
        from gnn_lse.models.any_grid import ModelOnGrid

        return ModelOnGrid(grid, load_graph_model(path)).eval()
    if model_class.tied_to_grid:
        grid = grid_for_stored_model(grid, stored.provenance)
        loader.require_grid(grid.name, [network_digest(grid)])

    # Only the class knows its settings and arrays, so building it is the check.
    # The initial weights must not use up the caller's random numbers.
    with loader.checking_contents(), torch.random.fork_rng(devices=[]):
        model = model_class(grid, **stored.settings)
        model.load_state_dict({name: torch.tensor(array) for name, array in stored.arrays.items()})
    return model.eval()


def find_model_class(architecture: str, path: Path) -> Any:
    """Return the `VoltageModel` or `AnyGridModel` subclass that the file at `path` calls `architecture`."""
    if architecture in _BUILT_IN_MODULES:
        import_module(f"gnn_lse.models.{_BUILT_IN_MODULES[architecture]}")
    model_class = MODEL_CLASSES.get(architecture)
    if model_class is not None and issubclass(model_class, VoltageModel):
        return model_class
    from gnn_lse.graphs.model import ANY_GRID_CLASSES  # only these need torch_geometric

    if architecture not in ANY_GRID_CLASSES:
        raise InputError(
            f"{path}: unknown architecture {architecture!r}. If it is a network of your own, "
            "import its module first: a model file never imports code."
        )
    return ANY_GRID_CLASSES[architecture]
