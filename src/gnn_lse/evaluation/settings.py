"""What to evaluate: the `refine` and `evaluation` config groups, checked."""

from dataclasses import dataclass

from gnn_lse.errors import InputError, require, suggestion

TOLERANCE = 1e-8  # p.u.
REFINERS = ("lse", "chord", "nr5", "nr")
SUITES = ("test", "heavy", "n1", "n2", "collapse")


@dataclass
class RefineSettings:
    """The `refine.*` keys."""

    methods: list[str]
    lse_iterations: int
    lse_tol: float | None
    chord_iterations: int
    nr_iterations: int

    def __post_init__(self) -> None:
        self.methods = _names("refine.methods", self.methods, REFINERS)
        for key in ("lse_iterations", "chord_iterations", "nr_iterations"):
            require(getattr(self, key) >= 1, f"refine.{key}", getattr(self, key), "at least 1")
        require(self.lse_tol is None or self.lse_tol > 0, "refine.lse_tol", self.lse_tol, "positive, or null")


@dataclass
class EvaluationSettings:
    """The `evaluation.*` keys."""

    suites: list[str]
    scenarios: int
    pypower_scenarios: int
    seed: int
    threads: int

    def __post_init__(self) -> None:
        self.suites = _names("evaluation.suites", self.suites, SUITES)
        require(bool(self.suites), "evaluation.suites", self.suites, f"some of {', '.join(SUITES)}")
        for key, least in (("scenarios", 1), ("pypower_scenarios", 1), ("seed", 0), ("threads", 1)):
            require(getattr(self, key) >= least, f"evaluation.{key}", getattr(self, key), f"at least {least}")


@dataclass(frozen=True)
class ScoringSettings:
    refine: RefineSettings
    evaluation: EvaluationSettings


def _names(key: str, given: list[str], known: tuple[str, ...]) -> list[str]:
    """The given names, once each and in the order of `known`."""
    for name in given:
        if name not in known:
            hint = suggestion(str(name), known)
            raise InputError(f"{key}: {name!r} is not one of {', '.join(known)}.{hint}")
    return [name for name in known if name in given]
