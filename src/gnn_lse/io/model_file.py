"""The model file: arrays in the safetensors format, with a JSON description in its metadata.

Reading one needs no torch and runs no code. `gnn_lse.inference.loader` checks that the contents suit a tool.
"""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path

FORMAT = 1  # the version that is written, and the newest that can be read
MODEL_FILE_NAME = "model.safetensors"  # in the folder of a training run
_BUNDLED_FOLDER = Path(__file__).parents[1] / "models"
BUNDLED_MODELS = {name: _BUNDLED_FOLDER / f"{name}.safetensors" for name in ("general", "pretrained")}
_METADATA_KEY = "gnn_lse"


def model_path(model: str | PathLike[str]) -> Path:
    """Return the file of `model`: a bundled model's name, a file, or the folder of a training run."""
    if not isinstance(model, str | PathLike):
        raise InputError(
            f"model must be a file's path or one of {list(BUNDLED_MODELS)}, not a {type(model).__name__}."
        )
    # Earlier releases read "pretrained" as a path, so a user's own model of that name comes first.
    if model in BUNDLED_MODELS and (model == "general" or not _holds_a_model(Path(model))):
        return BUNDLED_MODELS[str(model)]
    path = Path(model).expanduser()
    if not path.exists():
        raise InputError(f"{model}: no such model file, nor a bundled model ({', '.join(BUNDLED_MODELS)}).")
    return path / MODEL_FILE_NAME if path.is_dir() else path


def _holds_a_model(path: Path) -> bool:
    return path.is_file() or (path / MODEL_FILE_NAME).is_file()


@dataclass(frozen=True)
class ModelFile:
    """The contents of a model file."""

    architecture: str  # which network the arrays belong to
    settings: dict[str, Any]  # that network's keyword arguments
    provenance: dict[str, Any]  # what it was trained on, and how
    arrays: dict[str, Array]  # its state dict

    def write(self, path: Path) -> None:
        """Write the file to `path`, where it appears whole or not at all."""
        description = {
            "format": FORMAT,
            "architecture": self.architecture,
            "settings": self.settings,
            "provenance": self.provenance,
        }
        arrays = {name: np.array(array, order="C") for name, array in self.arrays.items()}
        with atomic_path(path) as scratch:
            scratch.write_bytes(save(arrays, metadata={_METADATA_KEY: json.dumps(description)}))

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        """Read the model file at `path`, or the one in the run's folder at `path`.

        Raises:
            InputError: If the file is missing, damaged or of a later format.
        """
        path = path / MODEL_FILE_NAME if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"{path}: no such model file.")
        try:
            with safe_open(path, framework="numpy") as file:
                metadata = file.metadata() or {}
                description = dict(json.loads(metadata.get(_METADATA_KEY, "{}")))
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (SafetensorError, OSError, ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path}: not a readable model file; it may be truncated ({error}).") from None

        check_version(path, description.get("format"), FORMAT)
        for key, kind in (("architecture", str), ("settings", dict), ("provenance", dict)):
            if not isinstance(description.get(key), kind):
                raise InputError(f"{path}: the model file's description has no {key}.")
        return cls(description["architecture"], description["settings"], description["provenance"], arrays)
