"""One evaluation job: rebuild a saved model's grid and data from its provenance, then score it."""

from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from gnn_lse.errors import InputError
from gnn_lse.evaluation.stored import ERROR, MODEL
from gnn_lse.experiments.scoring import evaluation_settings, recording_failure, score
from gnn_lse.experiments.settings import grid_of, grid_of_run, section
from gnn_lse.experiments.tasks import task_of
from gnn_lse.experiments.tracking import plain, tracked
from gnn_lse.grid.grid import Grid
from gnn_lse.io.model_file import ModelFile

_KEYS = (
    "model_file",
    "case_path",
    "plugin",
    "data",
    "data.cache_dir",
    "data.workers",
    "refine",
    "evaluation",
    "logger",
)


def evaluate_job(cfg: DictConfig, folder: Path) -> None:
    if (folder / MODEL).exists():
        raise InputError(f"{folder} holds a training run, whose results would be lost. Use another folder.")
    with recording_failure(folder):
        if OmegaConf.is_missing(cfg, "model_file"):
            raise InputError(f"Name the model: gnn-lse evaluate model_file=RUN/{MODEL}")
        config = plain(cfg)
        for key in [*config, *(f"data.{key}" for key in config["data"])]:
            if key not in _KEYS:
                raise InputError(f"{key} is not a setting of evaluate: the model file fixes all of training.")
        settings = evaluation_settings(cfg)
        if config["plugin"] is not None:
            _import_plugin(str(config["plugin"]))

        path = Path(str(config["model_file"])).expanduser()
        path = path / MODEL if path.is_dir() else path
        origin = ModelFile.read(path).provenance
        if not {"config", "grid", "case", "model", "budget", "seed"} <= origin.keys():
            raise InputError(f"{path} was not written by `gnn-lse train`, so its test split is unknown.")
        grid = _grid(path, origin, config["case_path"])
        data = section(
            {"data": origin["config"]["data"] | config["data"]}, "data", task_of(origin["config"]).data_kind
        )

        (folder / ERROR).unlink(missing_ok=True)
        with tracked(cfg, folder, origin):
            score(settings, path, folder, grid, data)


def _import_plugin(name: str) -> None:
    try:
        import_module(name)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"plugin={name} cannot be imported ({error}). Is it on PYTHONPATH?") from None


def _grid(model_file: Path, origin: dict[str, Any], moved_to: object) -> Grid:
    case = origin["config"]["case"]
    if moved_to is not None:
        case = case | {"path": str(Path(str(moved_to)).expanduser())}
    elif case["path"] and not Path(case["path"]).exists():
        raise InputError(f"{model_file} was trained on {case['path']}, which is gone. Add case_path=FILE.")
    grid = grid_of_run(grid_of({"case": case}), origin["grid"])
    if task_of(origin["config"]).fingerprint(grid) != origin["grid"]:
        raise InputError(
            f"{case['path'] or case['name']} differs from the grid that {model_file} was trained on, "
            "so its test split cannot be rebuilt. Name the original with case_path=FILE."
        )
    return grid
