"""Checking a group of a resolved config against the dataclass that declares its keys."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any, TypeVar, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gnn_lse.errors import InputError, require, suggestion

Config = dict[str, Any]
T = TypeVar("T")


def section(config: Config, name: str, kind: type[T]) -> T:
    """Return the group `name` of `config` as the dataclass `kind`, with its keys and values checked."""
    owner = of_model(config) if name == "loss" else ""
    refuse_unknown(f"{name}.", config[name], [field.name for field in fields(cast(Any, kind))], owner)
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


def of_model(config: Config) -> str:
    """Return the words that name the model of `config` as the owner of a setting."""
    return f" of model={config['model'].get('name')}"


def refuse_unknown(prefix: str, given: Mapping[str, Any], known: Collection[str], owner: str = "") -> None:
    """Refuse a key of the group `given` that is not `known`. The message puts `prefix` before the key."""
    require(isinstance(given, Mapping), prefix.rstrip("."), given, "a group of keys")
    for key in given:
        if key not in known:
            raise InputError(f"{prefix}{key} is not a setting{owner}.{suggestion(key, known)}")
