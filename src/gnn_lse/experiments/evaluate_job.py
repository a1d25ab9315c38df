"""One evaluation job: rebuild a saved model's grid and data from its provenance, then score it."""

from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError, require
from gnn_lse.evaluation.stored import ERROR, MODEL
from gnn_lse.experiments.scoring import evaluation_settings, recording_failure, score
from gnn_lse.experiments.settings import Config, absolute, grid_of_run, section
from gnn_lse.tasks.registry import task_of
from gnn_lse.experiments.tracking import plain, tracked
from gnn_lse.grid.grid import Grid
from gnn_lse.io.model_file import ModelFile

_RANGES = ("level_range", "load_range", "cost_range", "availability_range")
_KEYS = (
    "model_file",
    "case_path",
    "plugin",
    "data",
    "data.cache_dir",
    "data.workers",
    "data.path",
    *(f"data.{key}" for key in _RANGES),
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
        grid, data = _grid_and_data(path, origin, config)

        (folder / ERROR).unlink(missing_ok=True)
        with tracked(cfg, folder, origin):
            score(settings, path, folder, grid, data, _other_ranges(config))


def _other_ranges(config: Config) -> Config:
    """Those that take the place of training's own."""
    return {f"data.{key}": config["data"][key] for key in _RANGES if config["data"].get(key) is not None}


def _import_plugin(name: str) -> None:
    try:
        import_module(name)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"plugin={name} cannot be imported ({error}). Is it on PYTHONPATH?") from None


def _grid_and_data(model_file: Path, origin: dict[str, Any], config: Config) -> tuple[Grid, DataSettings]:
    trained = origin["config"]
    task = task_of(origin["config"])
    case_path = trained["case"]["path"]
    data_path = trained["data"].get("path")
    moved = {case_path: config["case_path"]} if config["case_path"] is not None else {}
    if config["data"].get("path") is not None:
        require(
            data_path is not None, "data.path", config["data"]["path"], "null: this model's data was sampled"
        )
        moved[data_path] = config["data"]["path"]
    for old, key in ((data_path, "data.path=FOLDER"), (case_path, "case_path=FILE")):
        if old and old not in moved and not Path(old).exists():
            raise InputError(f"{model_file} was trained on {old}, which is gone. Add {key}.")
    case = trained["case"] | {"path": absolute(moved[case_path]) if case_path in moved else case_path}
    given = {key: value for key, value in config["data"].items() if value is not None or key not in _RANGES}
    for key in _other_ranges(config):
        require(data_path is None, key, "a range", "null: this model's data was not sampled")
    stored = {"path": data_path and absolute(moved.get(data_path, data_path))}
    data = section({"data": trained["data"] | given | stored}, "data", task.data_kind)
    grid = grid_of_run(origin["config"] | {"case": case, "data": stored}, origin["grid"])
    if task.fingerprint(grid, data) != origin["grid"]:
        what, key = ("data", "data.path=FOLDER") if data.path else ("grid", "case_path=FILE")
        raise InputError(
            f"{data.path or case['path'] or case['name']} differs from the {what} that {model_file} was "
            f"trained on, so its test split cannot be rebuilt. Name the original with {key}."
        )
    return grid, data
