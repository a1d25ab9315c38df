"""Keeping a job from overwriting a user's own files, when `hydra.run.dir` names a folder that has some."""

import re
from collections.abc import Iterable
from pathlib import Path

from gnn_lse.errors import InputError
from gnn_lse.evaluation.stored import DETAILS, ERROR, METRICS, MODEL

CONFIG = "config.yaml"
CHECKPOINT = "checkpoints/last.ckpt"
STOPPED = "Job stopped"  # in the log of a job that wrote error.txt
# What a job's own version of each file holds.
_MARKS = {
    CONFIG: r"(?ms)\A(?!.*^(defaults|hydra):)(?=.*^budget: )(?=.*^ckpt_path: )",
    METRICS: r'\A\{\s*"format": \d+,\s*"case"',
    DETAILS: r'\A\{\s*"format": \d+,\s*"history"',
}


def require_no_users_files(folder: Path, names: Iterable[str]) -> None:
    """Refuse `folder` if a job would overwrite or remove one of `names` there that no job wrote."""
    has_weights = (folder / MODEL).exists() or (folder / CHECKPOINT).exists()
    # Other tools give their weights the same names, so only the config shows whose they are.
    if has_weights and re.search(_MARKS[CONFIG], _text(folder / CONFIG)):
        return  # it is a run's folder, where even a damaged file is the run's
    for name in names:
        path = folder / name
        if not path.is_file():
            continue
        if name == ERROR:
            is_own = any(STOPPED in _text(log) for log in folder.glob("*.log"))
        else:
            is_own = re.search(_MARKS[name], _text(path)) is not None
        if not is_own:
            raise InputError(
                f"{path}: the job would replace this file, which no job wrote. Use another folder."
            )


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
