"""Building the optimiser, schedule, callbacks and loss that a user's `_target_` keys name.

Everything is built once here, before any work, so that a mistake is reported with its key. Only the config of
the running command gets here. One that was read from a model file or a stored run never does.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from pytorch_lightning import Callback
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from gnn_lse.errors import InputError, require, suggestion
from gnn_lse.tasks.registry import task_of
from gnn_lse.training.fit import UserComponents
from gnn_lse.training.optimizers import OptimizerSettings, accepted_arguments, build_optimizer

Config = dict[str, Any]
TARGET = "_target_"
_INSTANTIATION_KEYS = (TARGET, "_partial_", "_convert_", "_recursive_", "_args_")  # Hydra's own


def built_in_keys(group: Any, settings_class: type) -> Any:
    """Return the keys of `group` that `settings_class` has. Any others are arguments of its `_target_`."""
    if not isinstance(group, Mapping) or TARGET not in group:
        return group
    names = {field.name for field in fields(settings_class)}
    return {key: value for key, value in group.items() if key in names}


def import_target(key: str, target: object) -> Any:
    """Import the class or function that the config key `key` names as `target`."""
    try:
        return get_object(str(target))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(f"{key}={target} cannot be imported ({cause}). Is it on PYTHONPATH?") from None


def user_components(config: Config, optimizer_settings: OptimizerSettings) -> UserComponents:
    """Build what the `optimizer`, `scheduler`, `callbacks` and `loss` groups of `config` name."""
    optimizer = None
    if config["optimizer"].get(TARGET) is not None:
        optimizer = _factory("optimizer", _added_keys(config["optimizer"], OptimizerSettings))

    scheduler = None
    interval = "epoch"
    if config.get("scheduler") is not None:
        keys = dict(_group("scheduler", config["scheduler"]))
        interval = keys.pop("interval", interval)
        require(interval in ("epoch", "step"), "scheduler.interval", interval, "epoch or step")
        scheduler = _factory("scheduler", keys)

    if optimizer or scheduler:
        _try_optimizer(optimizer, scheduler, optimizer_settings)
    return UserComponents(optimizer, scheduler, interval, _callbacks(config), _loss(config))


def _try_optimizer(optimizer: partial | None, scheduler: partial | None, settings: OptimizerSettings) -> None:
    """Build both on a stand-in for the model's weights, since most check their arguments only then."""
    with _building("optimizer", optimizer):
        built = build_optimizer(optimizer, [nn.Parameter(torch.zeros(2, 2))], settings)
    require(isinstance(built, Optimizer), f"optimizer.{TARGET}", _name(optimizer), "a torch optimiser")
    if scheduler is not None:
        with _building("scheduler", scheduler):
            schedule = scheduler(built)
        require(
            isinstance(schedule, LRScheduler), f"scheduler.{TARGET}", _name(scheduler), "a torch LRScheduler"
        )


def _callbacks(config: Config) -> tuple[Callback, ...]:
    callbacks = []
    for name, keys in _group("callbacks", config.get("callbacks") or {}).items():
        if keys is None:  # which switches off one that a config file adds
            continue
        group = f"callbacks.{name}"
        factory = _factory(group, _group(group, keys))
        with _building(group, factory):
            callbacks.append(factory())
        require(
            isinstance(callbacks[-1], Callback), f"{group}.{TARGET}", keys[TARGET], "a Lightning Callback"
        )
    return tuple(callbacks)


def _loss(config: Config) -> Callable[..., Any] | None:
    keys = config["loss"]
    if keys.get(TARGET) is None:
        return None
    task = task_of(config)
    require(task.takes_user_loss, f"loss.{TARGET}", keys[TARGET], f"left out under task={config['task']}")
    factory = _factory("loss", _added_keys(keys, task.loss_settings))
    # It also gets the built-in keys that it names, such as `huber_delta`.
    factory = partial(factory, **accepted_arguments(factory, built_in_keys(keys, task.loss_settings)))
    with _building("loss", factory):
        if not isinstance(factory.func, type):  # a function of the model and the batch
            inspect.signature(factory).bind("model", "batch")
            return factory
        loss = factory()
    require(callable(loss), f"loss.{TARGET}", keys[TARGET], "a loss: an Objective, or something to call")
    return loss


def _group(name: str, keys: object) -> Mapping[str, Any]:
    if not isinstance(keys, Mapping):
        example = "callbacks.NAME" if name == "callbacks" else name
        raise InputError(f"{name}={keys} must be a group of keys, as in +{example}.{TARGET}=CLASS.")
    return keys


def _added_keys(group: Config, settings_class: type) -> Config:
    return {key: value for key, value in group.items() if key not in built_in_keys(group, settings_class)}


def _factory(group: str, keys: Mapping[str, Any]) -> partial:
    """Return the group's target, with the group's other keys as its arguments."""
    if keys.get(TARGET) is None:
        raise InputError(f"{group} needs a class: add +{group}.{TARGET}=...")
    target = import_target(f"{group}.{TARGET}", keys[TARGET])
    require(callable(target), f"{group}.{TARGET}", keys[TARGET], "a class or a function")
    parameters = inspect.signature(target).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in keys:
            if key not in (*parameters, *_INSTANTIATION_KEYS):
                raise InputError(
                    f"{group}.{key} is not an argument of {keys[TARGET]}.{suggestion(key, parameters)}"
                )
    with _building(group, partial(target)):
        built = instantiate(dict(keys), _partial_=True, _convert_="all")  # which builds any nested targets
    return partial(target, *built.args, **built.keywords)


@contextmanager
def _building(group: str, factory: partial | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a user's class may raise anything
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(
            f"{group}.{TARGET}={_name(factory)} cannot be built with these {group}.* keys: {cause}"
        ) from None


def _name(factory: partial | None) -> str:
    return "AdamW" if factory is None else getattr(factory.func, "__name__", repr(factory.func))
