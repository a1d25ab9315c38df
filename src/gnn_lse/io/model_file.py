"""The model file: safetensors arrays plus a JSON description. Reading it needs no torch."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path

FORMAT = 1
IN_A_RUN = "model.safetensors"
_KEY = "gnn_lse"
_PURPOSES = {
    **dict.fromkeys(
        ("gnn_dispatch", "mlp_dispatch"), "a dispatch model, for `Dispatcher` and `gnn-lse dispatch`"
    ),
    **dict.fromkeys(("gnn_opf", "mlp_opf"), "a model of the optimum, for `OPF` and `gnn-lse opf`"),
}


@dataclass(frozen=True)
class ModelFile:
    architecture: str  # which network the arrays belong to
    settings: dict[str, Any]  # that network's keyword arguments
    provenance: dict[str, Any]  # what it was trained on, and how
    arrays: dict[str, Array]

    @property
    def purpose(self) -> str:
        """For a message to someone who gave it to another tool."""
        return _PURPOSES.get(self.architecture, "a power-flow model")

    @property
    def predicts_voltages(self) -> bool:
        return self.architecture not in _PURPOSES

    def write(self, path: Path) -> None:
        description = {
            "format": FORMAT,
            "architecture": self.architecture,
            "settings": self.settings,
            "provenance": self.provenance,
        }
        arrays = {name: np.array(array, order="C") for name, array in self.arrays.items()}
        with atomic_path(path) as scratch:
            scratch.write_bytes(save(arrays, metadata={_KEY: json.dumps(description)}))

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        """`path` may be a run's folder."""
        path = path / IN_A_RUN if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"{path}: no such model file.")
        try:
            with safe_open(path, framework="numpy") as file:
                description = dict(json.loads((file.metadata() or {}).get(_KEY, "{}")))
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (SafetensorError, OSError, ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path}: not a readable model file; it may be truncated ({error}).") from None
        check_version(path, description.get("format"), FORMAT)
        for key, kind in (("architecture", str), ("settings", dict), ("provenance", dict)):
            if not isinstance(description.get(key), kind):
                raise InputError(f"{path}: the model file's description has no {key}.")
        return cls(description["architecture"], description["settings"], description["provenance"], arrays)
