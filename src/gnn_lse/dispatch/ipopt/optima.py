"""IPOPT's optima of many scenarios, on several processes. CasADi is imported only here, on first use."""

from collections.abc import Sequence
from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np
from tqdm import tqdm

from gnn_lse.arrays import Array
from gnn_lse.dispatch.problem.structure import Anchor, Optimum, Problem
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios

_BUSES_A_CALL = 500
_BUSES_A_WORKER = 6000  # less work than this does not repay starting a process
_ANCHOR_LEVELS = (1.0, 0.9, 0.8, 0.7, 0.5, 1.1)


class _Key:
    """Equal for the copies of one problem that a worker receives."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __hash__(self) -> int:
        return hash(self.problem.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and other.problem.token == self.problem.token


@lru_cache(maxsize=4)
def _ipopt(key: _Key) -> Any:
    from gnn_lse.dispatch.ipopt.program import Ipopt

    return Ipopt(key.problem)


def _solve(problem: Problem, scenarios: Scenarios, polynomials: Sequence[Array | None]) -> Array:
    """A row for each scenario: its `Optimum` end to end, then the seconds spent."""
    ipopt, network, count = _ipopt(_Key(problem)), problem.network, len(scenarios)
    table = np.full((count, network.n_gen + 2 * network.n_bus + 1), np.nan)
    loads = (np.broadcast_to(load, (count, network.n_bus)) for load in (scenarios.pd, scenarios.qd))
    for row, pd, qd, opened, polynomial in zip(
        table, *loads, scenarios.outage_rows(), polynomials, strict=True
    ):
        began = perf_counter()
        if (found := ipopt.solve(pd, qd, opened, polynomial)) is not None:
            row[:-1] = np.concatenate(found)
        row[-1] = perf_counter() - began
    return table


def optima(
    problem: Problem,
    scenarios: Scenarios,
    workers: int = 1,
    title: str | None = None,
    polynomials: Sequence[Array] | None = None,
) -> tuple[Optimum, Array]:
    """Each scenario's optimum, and the seconds that it took on one core. A `title` shows a progress bar.

    `polynomials` gives each scenario its own `Costs.polynomial`.
    """
    network, count = problem.network, len(scenarios)
    step, workers = -(-_BUSES_A_CALL // network.n_bus), min(workers, count * network.n_bus // _BUSES_A_WORKER)
    own = [None] * count if polynomials is None else polynomials
    parts = ((scenarios[first : first + step], own[first : first + step]) for first in range(0, count, step))
    if workers > 1:
        from joblib import Parallel, delayed

        pool = Parallel(workers, backend="loky", return_as="generator", max_nbytes=None)
        tables = pool(delayed(_solve)(problem, *part) for part in parts)
    else:
        tables = (_solve(problem, *part) for part in parts)
    solved = [np.empty((0, network.n_gen + 2 * network.n_bus + 1))]
    with tqdm(total=count, desc=title, unit=" scenarios", disable=None if title else True) as bar:
        for table in tables:
            solved.append(table)
            bar.update(len(table))
    *found, seconds = np.split(
        np.concatenate(solved), np.cumsum([network.n_gen, network.n_bus, network.n_bus]), 1
    )
    return Optimum(*found), seconds[:, 0]


def find_anchor(problem: Problem, grid: Grid) -> Anchor:
    """The optimum of the case, or of a nearby loading if it has none."""
    for level in _ANCHOR_LEVELS:
        loads = grid.pd * level, grid.qd * level
        found, _ = optima(problem, Scenarios.of(grid, *loads))
        if np.isfinite(found.pg).all():
            return Anchor(*loads, *(table[0] for table in found))
    raise InputError(
        f"{grid.name}: IPOPT finds no dispatch within the limits, at any of 50% to 110% of its load. "
        "Check its ratings and its voltage and generator limits."
    )
