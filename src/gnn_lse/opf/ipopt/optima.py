"""IPOPT's optima of many scenarios, on several processes. CasADi is imported only here, on first use."""

from dataclasses import dataclass, field
from functools import lru_cache
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from gnn_lse.arrays import Array
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.problem.data import OPFData, data_of
from gnn_lse.opf.problem.optimum import KKTPoint
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.workers import map_in_processes

_BUSES_A_CALL = 500
_BUSES_A_WORKER = 6000  # less work than this does not repay starting a process


class IpoptEffort(NamedTuple):
    """What IPOPT spent on each scenario."""

    seconds: Array  # on one core
    iterations: Array


@dataclass(frozen=True)
class _Key:
    """Equal for the copies of one problem that a worker receives."""

    problem: OPFProblem = field(compare=False)
    token: object
    rated: bytes
    sheds: bool
    mode: str


@lru_cache(maxsize=4)
def _ipopt(key: _Key) -> Any:
    from gnn_lse.opf.ipopt.program import IpoptProgram

    ipopt = IpoptProgram(key.problem, np.flatnonzero(np.frombuffer(key.rated, bool)), key.sheds, key.mode)
    if key.mode == "warm":
        ipopt.solve(data_of(key.problem, Scenarios.of(key.problem.grid)))
    return ipopt


def _widths(problem: OPFProblem) -> list[int]:
    n_bus = problem.network.n_bus
    n_gen = problem.network.n_gen
    return [
        n_gen,
        n_bus,
        n_bus,
        n_gen,
        n_bus,
        n_bus,
        n_bus,
        4 * problem.network.n_branch,
        2 * len(problem.flexible),
    ]


def _solve(problem: OPFProblem, data: OPFData, mode: str) -> Array:
    """A row for each scenario: its `KKTPoint` end to end, then its `IpoptEffort`."""
    table = np.full((len(data), sum(_widths(problem)) + 2), np.nan)
    for index, row in enumerate(table):
        own = data[index : index + 1]
        rated = np.isfinite(problem.rating) | np.isfinite(own.rating[0])
        ipopt = _ipopt(_Key(problem, problem.token, rated.tobytes(), own.shed_price is not None, mode))
        began = perf_counter()
        if (found := ipopt.solve(own)) is not None:
            row[:-2] = np.concatenate(found)
        row[-2:] = perf_counter() - began, ipopt.iterations
    return table


def ipopt_optima(
    problem: OPFProblem, data: OPFData, workers: int = 1, title: str | None = None, mode: str = "cold"
) -> tuple[KKTPoint, IpoptEffort]:
    """Each scenario's optimum, and what it took. A `title` shows a progress bar.

    `mode` is "cold", "warm" for a start from the base case's optimum, or "tight".
    """
    n_bus = problem.network.n_bus
    count = len(data)
    widths = _widths(problem)
    step = -(-_BUSES_A_CALL // n_bus)
    workers = min(workers, count * n_bus // _BUSES_A_WORKER)
    calls = ((problem, data[first : first + step], mode) for first in range(0, count, step))
    solved = [np.empty((0, sum(widths) + 2))]
    with tqdm(total=count, desc=title, unit=" scenarios", disable=None if title else True) as bar:
        for table in map_in_processes(_solve, calls, workers):
            solved.append(table)
            bar.update(len(table))
    *found, effort = np.split(np.concatenate(solved), np.cumsum(widths), 1)
    return KKTPoint(*found), IpoptEffort(*effort.T)
