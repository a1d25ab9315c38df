"""Checkpoints that appear whole, carry a version and load without unpickling objects."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from gnn_lse.errors import InputError, check_version
from gnn_lse.files import atomic_path
from gnn_lse.training.callbacks import RECORD_KEY

FORMAT = 1
FORMAT_KEY = "gnn_lse_format"


class SafeCheckpointIO(TorchCheckpointIO):
    """The Lightning plugin through which `train.py` writes and reads its checkpoints."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # on a full disk, torch's own writer hides the cause
        torch.save(checkpoint | {FORMAT_KEY: FORMAT}, content)
        with atomic_path(Path(path)) as scratch:
            scratch.write_bytes(content.getbuffer())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read the checkpoint at `path`. One that is damaged, newer or holds objects is refused."""
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint.")
    try:
        with zipfile.ZipFile(path) as archive:
            is_whole = archive.testzip() is None
        checkpoint = torch.load(path, map_location="cpu", weights_only=True) if is_whole else None
    except Exception:  # a damaged archive fails in many ways
        checkpoint = None
    if not isinstance(checkpoint, dict):
        raise InputError(
            f"{path}: not a readable checkpoint; it is truncated, damaged, or holds more than tensors and "
            "plain values. Delete it to train from the start."
        )
    check_version(path, checkpoint.get(FORMAT_KEY), FORMAT)
    return checkpoint


def read_record(path: Path) -> dict[str, Any]:
    """Return the state of `FitRecord` at `path`, and under "stopped" whether the fit was stopped early."""
    callbacks = read_checkpoint(path)["callbacks"]
    stopped = any(state.get("stopped_epoch") for state in callbacks.values())
    return callbacks[RECORD_KEY] | {"stopped": stopped}
