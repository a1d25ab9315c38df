"""What to evaluate: the `refine` and `evaluation` config groups, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from gnn_lse.errors import InputError, suggestion

TOLERANCE = 1e-8  # p.u.
REFINERS = ("lse", "chord", "nr5", "nr")
SUITES = ("test", "heavy", "n1", "n2", "collapse")


@dataclass(frozen=True)
class Refinement:
    methods: tuple[str, ...]
    lse_iterations: int
    lse_tol: float | None
    chord_iterations: int
    nr_iterations: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "methods", _names("refine.methods", self.methods, REFINERS))
        for key in ("lse_iterations", "chord_iterations", "nr_iterations"):
            _check_count(f"refine.{key}", getattr(self, key), least=1)
        if self.lse_tol is not None and not (type(self.lse_tol) in (int, float) and self.lse_tol > 0):
            raise InputError(f"refine.lse_tol must be a positive number or null, not {self.lse_tol!r}.")


@dataclass(frozen=True)
class Protocol:
    suites: tuple[str, ...]
    scenarios: int
    pypower_scenarios: int
    seed: int
    threads: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "suites", _names("evaluation.suites", self.suites, SUITES))
        if not self.suites:
            raise InputError(f"evaluation.suites is empty; choose from {', '.join(SUITES)}.")
        for key, least in (("scenarios", 1), ("pypower_scenarios", 1), ("seed", 0), ("threads", 1)):
            _check_count(f"evaluation.{key}", getattr(self, key), least)


@dataclass(frozen=True)
class Settings:
    refine: Refinement
    evaluation: Protocol

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "Settings":
        """Read the two groups from a run's config."""
        for group, kind in (("refine", Refinement), ("evaluation", Protocol)):
            keys = [field.name for field in fields(kind)]
            for key in sorted(set(config[group]) - set(keys)):
                raise InputError(f"{group}.{key} is not a setting.{suggestion(key, keys)}")
            for key in sorted(set(keys) - set(config[group])):
                raise InputError(f"{group}.{key} is missing.")
        return cls(Refinement(**config["refine"]), Protocol(**config["evaluation"]))


def _names(key: str, given: object, known: tuple[str, ...]) -> tuple[str, ...]:
    """The given name or names, once each and in the order of `known`."""
    names = [given] if isinstance(given, str) or not isinstance(given, Sequence) else list(given)
    for name in names:
        if name not in known:
            raise InputError(
                f"{key}: {name!r} is not one of {', '.join(known)}.{suggestion(str(name), known)}"
            )
    return tuple(name for name in known if name in names)


def _check_count(key: str, value: object, least: int) -> None:
    if type(value) is not int or value < least:
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}.")
