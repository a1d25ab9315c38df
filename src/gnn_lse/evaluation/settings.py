"""What to evaluate: the `refine` and `evaluation` config groups, checked."""

from dataclasses import dataclass

from gnn_lse.errors import InputError, require, suggestion

TOLERANCE = 1e-8  # p.u.
REFINERS = ("lse", "chord", "nr5", "nr")
SUITES = ("test", "heavy", "n1", "n2", "collapse")


@dataclass
class RefineSettings:
    """The `refine.*` keys: which refinements follow the model's prediction.

    Attributes:
        methods: Some of `REFINERS`. Each adds a row `model+NAME`.
        lse_iterations: The passes of the paper's linear refinement.
        lse_tol: The mismatch in p.u. at which those stop early, or None.
        chord_iterations: The most chord steps, which are Newton steps with a fixed Jacobian.
        nr_iterations: The most steps of Newton's method.
    """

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
    """The `evaluation.*` keys: which scenarios the methods are scored on.

    Attributes:
        suites: Some of `SUITES`.
        scenarios: The scenarios in each suite that is drawn for the evaluation.
        pypower_scenarios: The slow peers solve only the first so many of each suite.
        seed: The seed of the suites. It is apart from the run's, so that every run meets the same scenarios.
        threads: The threads of every timed method.
    """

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
    """Both groups of keys that decide an evaluation."""

    refine: RefineSettings
    evaluation: EvaluationSettings


def _names(key: str, given: list[str], known: tuple[str, ...]) -> list[str]:
    """The given names, once each and in the order of `known`."""
    for name in given:
        if name not in known:
            hint = suggestion(str(name), known)
            raise InputError(f"{key}: {name!r} is not one of {', '.join(known)}.{hint}")
    return [name for name in known if name in given]
