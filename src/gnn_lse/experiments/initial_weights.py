"""The `init` key: starting a run from the weights of another."""

from typing import Any

import torch

from gnn_lse.data.grid_lists import seen_grids
from gnn_lse.errors import InputError
from gnn_lse.grid.bundled import BUNDLED_NAMES, bundled_grid
from gnn_lse.io.model_file import ModelFile, model_path
from gnn_lse.models.base import Model


def read_initial_model(init: str) -> ModelFile:
    """Read the model that `init` names: a bundled one, a model file, or the folder of a run."""
    try:
        return ModelFile.read(model_path(init))
    except InputError as error:
        raise InputError(f"init={error}") from None


def load_initial_weights(model: Any, stored: ModelFile, init: str) -> None:
    """Copy the weights of `stored`, which `init` names, into `model`. Refuse them if they do not fit."""
    if stored.architecture != model.architecture:
        raise InputError(
            f"init={init} holds the architecture {stored.architecture}, but this run's model is "
            f"{model.architecture}. Choose the model that it was ({stored.provenance.get('model')})."
        )
    is_tied = isinstance(model, Model) and getattr(model, "tied_to_grid", True)
    if is_tied and stored.provenance.get("network") != model.digest():
        raise InputError(
            f"init={init} was trained for another grid ({stored.provenance.get('case')}), and its weights "
            "are tied to that grid."
        )
    shapes = {name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}
    if shapes != {name: array.shape for name, array in stored.arrays.items()}:
        changed = [
            f"model.{key}={value}"
            for key, value in stored.settings.items()
            if model.settings.get(key) != value
        ]
        advice = f" It was trained with {' '.join(changed)}." if changed else ""
        raise InputError(f"init={init}: its weights do not have the shapes of this run's model.{advice}")
    model.load_state_dict({name: torch.tensor(array) for name, array in stored.arrays.items()})


def seen_grids_of(provenance: dict[str, Any]) -> dict[str, str]:
    """Return the grids that a model has seen, as `seen_grids` lists them.

    A file of an earlier release has only their names, so of those the bundled grids are found.
    """
    if "seen_grids" in provenance:
        return dict(provenance["seen_grids"])
    names = provenance.get("grids", [provenance.get("case")])
    return seen_grids(bundled_grid(name) for name in BUNDLED_NAMES if name in names)
