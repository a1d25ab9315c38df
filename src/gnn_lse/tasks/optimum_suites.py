"""The test suites of the two tasks that seek an optimal dispatch."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.data.sampling import loop_count
from gnn_lse.data.settings import TEST, DataSettings
from gnn_lse.evaluation.numbers import span
from gnn_lse.evaluation.settings import SUITES, EvaluationSettings
from gnn_lse.evaluation.timing import Timing, timed
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.record import DispatchRecord

_log = logging.getLogger(__name__)

# The suites that each of `evaluation.suites` stands for: the outages in a scenario, and among which branches.
_SUITES = {
    "test": {"test": (0, "seen")},
    "n1": {"n1": (1, "seen"), "n1_unseen": (1, "unseen")},
    "n2": {"n2": (2, "seen")},
}
_ENOUGH_SECONDS = 0.1


class SuiteRecipe(NamedTuple):
    """How to draw a suite, in the arguments of `ScenarioSampler.references`."""

    size: int
    stream: list[int]
    depth: int
    among: str


def suite_recipes(
    settings: EvaluationSettings, sampler: ScenarioSampler
) -> tuple[dict[str, SuiteRecipe], dict[str, str]]:
    """Return the suites that can be drawn, and a note on every suite that says why it could not be.

    The caller replaces the notes of the suites that it scores. They are all there to fix the order.
    """
    data = sampler.settings
    notes = {}
    recipes = {}
    for asked in settings.suites:
        if asked not in _SUITES:
            notes[asked] = "not a suite of dispatch."
        for name, (depth, among) in _SUITES.get(asked, {}).items():
            notes[name] = f"too few {among} branches can open and leave the grid whole."
            if not depth:
                recipes[name] = SuiteRecipe(data.counts[TEST], [data.seed, TEST], depth, among)
            elif min(len(sampler.branches[among]), loop_count(network_of(sampler.grid))) >= depth:
                stream = [settings.seed, SUITES.index(asked), 1, int(among == "unseen")]
                recipes[name] = SuiteRecipe(settings.scenarios, stream, depth, among)
    return recipes, notes


def with_progress(recipes: dict[str, SuiteRecipe]) -> Iterator[tuple[str, SuiteRecipe]]:
    """Yield the `recipes` with their names, and say which suite is being scored."""
    for number, (name, recipe) in enumerate(recipes.items(), 1):
        _log.info("Scoring suite %d of %d: %s", number, len(recipes), name)
        yield name, recipe


def time_per_scenario(methods: Sequence[Callable[[Scenarios], Any]], scenarios: Scenarios) -> list[Timing]:
    """Return each method's answer to `scenarios`, and its seconds for each of them."""
    timings = timed([partial(_complete, method) for method in methods], lambda: (scenarios,), _ENOUGH_SECONDS)
    return [Timing(answer, seconds / len(scenarios)) for answer, seconds in timings]


def _complete(method: Callable[[Scenarios], Any], scenarios: Scenarios) -> Any:
    answer = method(scenarios)
    if isinstance(answer, DispatchRecord):  # its fields are made on first use, and that counts
        _ = answer.solution.pg, answer.solution.qg, answer.vg, answer.cost
    return answer


def over_finite(reduce: Callable[[Array], Any], values: Array) -> float | None:
    """Apply `reduce` to the finite `values`, which are those of the scenarios that have an answer."""
    return float(reduce(values[np.isfinite(values)])) if np.isfinite(values).any() else None


def load_phrase(data: DataSettings) -> str:
    """Return the words for the loads that `data` draws."""
    return (
        f"with the whole load at {span(*data.level_range)} and each bus's at {span(*data.load_range)} of that"
    )


def outage_phrase(sampler: ScenarioSampler, depth: int, among: str) -> str:
    """Return the words for `depth` outages `among` the "seen" or "unseen" branches, to follow the loads'."""
    if not depth:
        return ""
    opened = "opened" if among == "seen" and any(sampler.settings.outage_shares[1:]) else "never opened"
    return f", and N-{depth} outages among {len(sampler.branches[among])} branches {opened} in training"
