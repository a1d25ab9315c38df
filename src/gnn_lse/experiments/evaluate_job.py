"""One evaluation job: rebuild a saved model's grid and data from its provenance, then score it."""

import logging
from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from gnn_lse.data.grid_lists import GridLists, expand_grid_names, impedance_digest
from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError, require
from gnn_lse.evaluation.stored import DETAILS, ERROR, METRICS, MODEL
from gnn_lse.experiments.cases import absolute, case_of, has_many_grids, listed_grids
from gnn_lse.experiments.initial_weights import seen_grids_of
from gnn_lse.experiments.run_files import require_no_users_files
from gnn_lse.experiments.scoring import evaluation_settings, recording_failure, score
from gnn_lse.experiments.sections import Config, section
from gnn_lse.experiments.tracking import plain, tracked
from gnn_lse.grid.grid import Grid, network_digest
from gnn_lse.io.model_file import ModelFile, model_path
from gnn_lse.tasks.base import Case
from gnn_lse.tasks.registry import task_of

_RANGES = ("level_range", "load_range", "cost_range", "availability_range")
_KEYS = (
    *("model_file", "case_path", "plugin", "unseen", "refine", "evaluation", "logger", "data"),
    *(f"data.{key}" for key in ("cache_dir", "workers", "path", *_RANGES)),
)
_log = logging.getLogger(__name__)


def evaluate_job(cfg: DictConfig, folder: Path) -> None:
    """Score the model that `cfg` names, and write the results to `folder`."""
    if (folder / MODEL).exists():
        raise InputError(f"{folder} holds a training run, whose results would be lost. Use another folder.")
    require_no_users_files(folder, [METRICS, DETAILS, ERROR])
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

        path = model_path(str(config["model_file"]))
        origin = ModelFile.read(path).provenance
        if not {"config", "grid", "case", "model", "budget", "seed"} <= origin.keys():
            raise InputError(f"{path} was not written by `gnn-lse train`, so its test split is unknown.")
        scored_on = _other_ranges(config)
        case: Case
        if config.get("unseen") is not None or has_many_grids(origin["config"]):
            case, data = _grid_lists_and_data(origin, config)
            scored_on |= case.unseen_keys()
        else:
            case, data = _grid_and_data(path, origin, config)

        (folder / ERROR).unlink(missing_ok=True)
        with tracked(cfg, folder, origin):
            score(settings, path, folder, case, data, scored_on)


def _other_ranges(config: Config) -> Config:
    """Return the ranges that take the place of training's own, by dotted key."""
    return {f"data.{key}": config["data"][key] for key in _RANGES if config["data"].get(key) is not None}


def _import_plugin(name: str) -> None:
    try:
        import_module(name)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"plugin={name} cannot be imported ({error}). Is it on PYTHONPATH?") from None


def _data_settings(trained: Config, config: Config, path: str | None) -> DataSettings:
    """Return training's `data.*` keys, with those that this job gives and with `path`."""
    given = {key: value for key, value in config["data"].items() if value is not None or key not in _RANGES}
    return section({"data": trained["data"] | given | {"path": path}}, "data", task_of(trained).data_settings)


def _grid_and_data(model_file: Path, origin: dict[str, Any], config: Config) -> tuple[Case, DataSettings]:
    """Return the grid and the data that the model was trained on, from where they are now."""
    trained = origin["config"]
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
    for key in _other_ranges(config):
        require(data_path is None, key, "a range", "null: this model's data was not sampled")

    case_keys = trained["case"] | {"path": absolute(moved[case_path]) if case_path in moved else case_path}
    data = _data_settings(trained, config, data_path and absolute(moved.get(data_path, data_path)))
    grid = case_of(trained | {"case": case_keys, "data": {"path": data.path}}, origin["grid"])
    if task_of(trained).fingerprint(grid, data) != origin["grid"]:
        what, key = ("data", "data.path=FOLDER") if data.path else ("grid", "case_path=FILE")
        raise InputError(
            f"{data.path or case_keys['path'] or case_keys['name']} differs from the {what} that "
            f"{model_file} was trained on, so its test split cannot be rebuilt. Name the original with {key}."
        )
    return grid, data


def _grid_lists_and_data(origin: dict[str, Any], config: Config) -> tuple[GridLists, DataSettings]:
    """Return the grids of `unseen`, or else the run's own, sorted by whether the model has seen them."""
    trained = origin["config"]
    require(
        task_of(trained).takes_many_grids,
        "unseen",
        config.get("unseen"),
        "null: this model is tied to one grid",
    )
    unused = {"case_path": config["case_path"]} | {
        f"data.{key}": config["data"].get(key) for key in ("path", "level_range")
    }
    for key, value in unused.items():
        require(value is None, key, value, "null here: name grids with unseen=[...], and set data.load_range")

    seen = seen_grids_of(origin)

    def was_seen(grid: Grid) -> bool:
        return impedance_digest(grid) in seen or network_digest(grid) == origin.get("network")

    if config.get("unseen") is None:
        grids = listed_grids(trained, trained["case"]["unseen"]) + _training_grids_left(trained)
    else:
        grids = listed_grids(trained, expand_grid_names("unseen", config["unseen"]))
        for grid in filter(was_seen, grids):
            _log.warning(
                "warning: the model was trained on %s, so that suite is seen/%s.", grid.name, grid.name
            )
    require(bool(grids), "unseen", "[]", "at least one grid")
    lists = GridLists(
        [grid for grid in grids if was_seen(grid)], [grid for grid in grids if not was_seen(grid)]
    )
    return lists, _data_settings(trained, config, None)


def _training_grids_left(trained: Config) -> list[Grid]:
    """A model for any grid outlives the files that it was trained on."""
    grids = []
    for name in trained["case"]["train"]:
        try:
            grids += listed_grids(trained, [name])
        except InputError as error:
            _log.warning("warning: a training grid gets no suite. %s", error)
    return grids
