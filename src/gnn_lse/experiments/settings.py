"""From a resolved config to checked settings and a model."""

import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import MISSING, fields
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from gnn_lse.data.feeders import random_feeders
from gnn_lse.errors import InputError, require
from gnn_lse.evaluation.settings import EvaluationSettings, RefineSettings
from gnn_lse.evaluation.stored import DEFAULT_TASK
from gnn_lse.experiments.cases import absolute, case_keys, resolve_case
from gnn_lse.experiments.components import TARGET, built_in_keys, import_target, user_components
from gnn_lse.experiments.hydra_app import is_operational
from gnn_lse.experiments.sections import Config, of_model, refuse_unknown, section
from gnn_lse.grid.grid import Grid
from gnn_lse.io.model_file import BUNDLED_MODELS
from gnn_lse.models.base import Model
from gnn_lse.models.gnn import ADDED_SETTING_DEFAULTS, drop_added_defaults
from gnn_lse.tasks.base import Case, Task
from gnn_lse.tasks.registry import task_of
from gnn_lse.training.fit import FitSettings
from gnn_lse.training.optimizers import OptimizerSettings
from gnn_lse.training.trainer import TRAINER_DEFAULTS

_TRAINING_KEYS = ("seed", "task", "model", "data", "loss", "optimizer", "trainer")
_OPTIONAL_TRAINING_KEYS = ("init", "scheduler", "callbacks")
_OTHER_KEYS = ("case", "budget", "ckpt_path", "refine", "evaluation", "logger")


def resolved(cfg: DictConfig) -> Config:
    """Return the config of a training job as plain values, with paths made absolute."""
    for key in sorted(OmegaConf.missing_keys(cfg)):
        raise InputError(f"{key} needs a value: add {key}=... to the command.")
    config = cast(Config, OmegaConf.to_container(cfg, resolve=True))
    config.setdefault("task", DEFAULT_TASK)
    refuse_unknown("", config, (*_TRAINING_KEYS, *_OPTIONAL_TRAINING_KEYS, *_OTHER_KEYS))
    for key in (*_TRAINING_KEYS, *_OTHER_KEYS):
        require(key in config, key, "nothing", "set")
    refuse_unknown("case.", config["case"], case_keys(config))
    resolve_case(config)
    data = config["data"]
    if isinstance(data, dict) and data.get("path") is not None:
        data["path"] = absolute(data["path"])
    init = config.get("init")
    if init is not None and init not in list(BUNDLED_MODELS):
        config["init"] = absolute(init)
    return config


def fit_settings_of(config: Config, case: Case) -> FitSettings:
    """Check the keys that decide a fit on `case`, and build what the user's `_target_` keys name."""
    seed = config["seed"]
    task = task_of(config)
    require(type(seed) is int and 0 <= seed < 2**63, "seed", seed, "a whole number, 0 or more")
    refuse_unknown("trainer.", config["trainer"], TRAINER_DEFAULTS)
    data = section(config, "data", task.data_settings)
    built_in = config | {
        "loss": built_in_keys(config["loss"], task.loss_settings),
        "optimizer": built_in_keys(config["optimizer"], OptimizerSettings),
    }
    loss: Any = section(built_in, "loss", task.loss_settings)
    optimizer = section(built_in, "optimizer", OptimizerSettings)
    return FitSettings(
        seed=seed,
        data=data,
        loss=loss,
        optimizer=optimizer,
        trainer=config["trainer"],
        components=user_components(config, optimizer),
        identity=identity(config, task.fingerprint(case, data)),
    )


def model_of(config: Config, case: Case) -> Any:
    """Build the model of `config` for `case`, with weights drawn from the run's seed."""
    settings = {key: value for key, value in config["model"].items() if key not in ("name", TARGET)}
    target = config["model"].get(TARGET)
    model_class = import_target(f"model.{TARGET}", target)
    allowed = task_of(config).model_classes
    fits = isinstance(model_class, type) and issubclass(model_class, allowed)
    needed = " or ".join(each.__name__ for each in allowed)
    require(fits, f"model.{TARGET}", target, f"a {needed} under task={config['task']}")

    # Every model but one for any grid takes a grid first. Of several, any will do, or the task refuses it.
    grid = []
    if issubclass(model_class, Model):
        grid = [case if isinstance(case, Grid) else next(iter(case.train), None) or random_feeders(1)[0]]
    parameters = inspect.signature(model_class).parameters
    stated = drop_added_defaults(settings)
    settings = {key: value for key, value in settings.items() if key in stated or key in parameters}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        refuse_unknown("model.", settings, list(parameters)[len(grid) :], of_model(config))
    torch.manual_seed(config["seed"])
    model = model_class(*grid, **settings)
    # So that the model file can rebuild a network whose class did not pass its settings on.
    model.settings = settings | model.settings
    return model


def identity(config: Config, grid_fingerprint: str) -> dict[str, Any]:
    """Return the settings that decide the trained weights, by dotted key, with the case's fingerprint."""
    keys = [key for key in _TRAINING_KEYS if key in config]
    keys += [key for key in _OPTIONAL_TRAINING_KEYS if config.get(key) is not None]
    flat = dotted({key: config[key] for key in keys})
    flat.pop("data.path", None)  # the fingerprint covers its contents, so the folder may move
    return {"grid": grid_fingerprint} | {key: value for key, value in flat.items() if not is_operational(key)}


def defaults(task: Task, model: type) -> dict[str, Any]:
    """What each key means where a run does not state it, as a run from before the key was added does not.

    So a new key needs a default, in its dataclass or its model's signature, that keeps the old behaviour.
    """
    found = {f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()}
    found |= {"task": DEFAULT_TASK} | {f"model.{key}": value for key, value in ADDED_SETTING_DEFAULTS.items()}
    sections: dict[str, Any] = {
        "data": task.data_settings,
        "loss": task.loss_settings,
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
    """Flatten nested groups of keys into one dict, whose keys are joined by dots."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
