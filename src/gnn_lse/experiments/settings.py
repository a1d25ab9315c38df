"""From a resolved config to checked settings, a grid and a model."""

import inspect
import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gnn_lse.data.scenario_table import is_scenario_table, read_scenario_table
from gnn_lse.errors import InputError, require, suggestion
from gnn_lse.evaluation.settings import EvaluationSettings
from gnn_lse.evaluation.settings import RefineSettings
from gnn_lse.evaluation.stored import DEFAULT_TASK
from gnn_lse.experiments.hydra_app import is_operational
from gnn_lse.tasks.registry import Task, task_of
from gnn_lse.grid.first_reading import grid_for_stored_run, without_voltage_devices
from gnn_lse.grid.grid import Grid, refuse_voltage_devices
from gnn_lse.io.cases.load import case_name, load_case
from gnn_lse.models.base import Model
from gnn_lse.models.gnn import ADDED_SETTING_DEFAULTS, drop_added_defaults
from gnn_lse.training.fit import FitSettings
from gnn_lse.training.module import OptimizerSettings
from gnn_lse.training.trainer import TRAINER_DEFAULTS

Config = dict[str, Any]
T = TypeVar("T")
_TRAINING_KEYS = ("seed", "task", "model", "data", "loss", "optimizer", "trainer")
_OTHER_KEYS = ("case", "budget", "ckpt_path", "refine", "evaluation", "logger")


def resolved(cfg: DictConfig) -> Config:
    """Plain values, with paths made absolute."""
    for key in sorted(OmegaConf.missing_keys(cfg)):
        raise InputError(f"{key} needs a value: add {key}=... to the command.")
    config = cast(Config, OmegaConf.to_container(cfg, resolve=True))
    config.setdefault("task", DEFAULT_TASK)
    _refuse_unknown("", config, (*_TRAINING_KEYS, *_OTHER_KEYS))
    for key in (*_TRAINING_KEYS, *_OTHER_KEYS):
        require(key in config, key, "nothing", "set")
    case = config["case"]
    _refuse_unknown("case.", case, ("name", "path"))
    if case["path"] is not None:
        case["path"] = absolute(case["path"])
        case["name"] = case_name(case["path"]) if case["name"] is None else str(case["name"])
    elif case["name"] is None:
        raise InputError("The case has no grid: case=file needs case.path, and case=datakit needs data.path.")
    if isinstance(data := config["data"], dict) and data.get("path") is not None:
        data["path"] = absolute(data["path"])
    return config


def absolute(path: object) -> str:
    return str(Path(str(path)).expanduser().absolute())


def grid_of(config: Config) -> Grid:
    """With the units that a scenario table at `data.path` puts into service."""
    grid = load_case(config["case"]["path"] or config["case"]["name"])
    data = config.get("data")
    path = data.get("path") if isinstance(data, dict) else None
    return read_scenario_table(grid, str(path))[0] if is_scenario_table(path) else grid


def grid_of_run(config: Config, stored_fingerprint: object) -> Grid:
    """The grid to train or evaluate on."""
    grid = grid_for_stored_run(grid_of(config), stored_fingerprint)
    data = config["data"]
    dispatched = isinstance(data, dict) and data.get("dispatch") == "opf"
    if config.get("task", DEFAULT_TASK) == DEFAULT_TASK and not dispatched:  # a first reading has no costs
        grid = without_voltage_devices(grid)
    refuse_voltage_devices(grid, "training")
    return grid


def section(config: Config, name: str, kind: type[T]) -> T:
    """One section as its dataclass, with names, types and values checked."""
    owner = _of_model(config) if name == "loss" else ""
    _refuse_unknown(f"{name}.", config[name], [field.name for field in fields(cast(Any, kind))], owner)
    typed = OmegaConf.structured(kind)
    for key, value in config[name].items():
        nested = isinstance(value, list) and any(isinstance(item, list | dict) for item in value)
        require(not nested, f"{name}.{key}", value, "a flat list")  # OmegaConf lets these through
        try:
            typed[key] = value
        except OmegaConfBaseException as error:
            raise InputError(f"{name}.{key}={value} cannot be used: {str(error).splitlines()[0]}") from None
    for key in sorted(OmegaConf.missing_keys(typed)):
        raise InputError(f"{name}.{key} needs a value.")
    return cast(T, OmegaConf.to_object(typed))


def fit_settings_of(config: Config, grid: Grid) -> FitSettings:
    seed = config["seed"]
    task = task_of(config)
    require(type(seed) is int and 0 <= seed < 2**63, "seed", seed, "a whole number, 0 or more")
    _refuse_unknown("trainer.", config["trainer"], TRAINER_DEFAULTS)
    data = section(config, "data", task.data_kind)
    return FitSettings(
        seed,
        data,
        section(config, "loss", task.loss_kind),
        section(config, "optimizer", OptimizerSettings),
        config["trainer"],
        identity(config, task.fingerprint(grid, data)),
    )


def model_of(config: Config, grid: Grid) -> Model:
    """A new model, its weights drawn from the run's seed."""
    settings = {key: value for key, value in config["model"].items() if key not in ("name", "_target_")}
    target = config["model"].get("_target_")
    try:
        kind = get_object(str(target))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"model._target_={target} cannot be imported ({cause}). Is it on PYTHONPATH?"
        ) from None
    needed = task_of(config).model_kind
    fits = isinstance(kind, type) and issubclass(kind, needed)
    require(fits, "model._target_", target, f"a {needed.__name__} under task={config['task']}")
    parameters = inspect.signature(kind).parameters
    stated = drop_added_defaults(settings)
    settings = {key: value for key, value in settings.items() if key in stated or key in parameters}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        _refuse_unknown("model.", settings, list(parameters)[1:], _of_model(config))
    torch.manual_seed(config["seed"])
    model: Model = kind(grid, **settings)
    # So that the model file can rebuild a network whose class did not pass its settings on.
    model.settings = settings | model.settings
    return model


def identity(config: Config, grid_fingerprint: str) -> dict[str, Any]:
    """The settings that decide the trained weights, by dotted key."""
    flat = dotted({key: config[key] for key in _TRAINING_KEYS if key in config})
    flat.pop("data.path", None)  # the fingerprint covers its contents, so the folder may move
    return {"grid": grid_fingerprint} | {key: value for key, value in flat.items() if not is_operational(key)}


def defaults(task: Task, model: type) -> dict[str, Any]:
    """What each key means where a run does not state it, as a run from before the key was added does not.

    So a new key needs a default, in its dataclass or its model's signature, that keeps the old behaviour.
    """
    found = {f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()}
    found |= {"task": DEFAULT_TASK} | {f"model.{key}": value for key, value in ADDED_SETTING_DEFAULTS.items()}
    sections: dict[str, Any] = {
        "data": task.data_kind,
        "loss": task.loss_kind,
        "optimizer": OptimizerSettings,
    }
    sections |= {"refine": RefineSettings, "evaluation": EvaluationSettings}
    for name, kind in sections.items():
        for field in fields(kind):
            value = field.default if field.default_factory is MISSING else field.default_factory()
            found |= {} if value is MISSING else {f"{name}.{field.name}": value}
    for key, parameter in inspect.signature(model).parameters.items():
        with suppress(TypeError, ValueError):  # no default, or one that no config can state
            found[f"model.{key}"] = json.loads(json.dumps(parameter.default, allow_nan=False))
    return found


def dotted(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _of_model(config: Config) -> str:
    return f" of model={config['model'].get('name')}"


def _refuse_unknown(prefix: str, given: Mapping[str, Any], known: Collection[str], owner: str = "") -> None:
    require(isinstance(given, Mapping), prefix.rstrip("."), given, "a group of keys")
    for key in given:
        if key not in known:
            raise InputError(f"{prefix}{key} is not a setting{owner}.{suggestion(key, known)}")
