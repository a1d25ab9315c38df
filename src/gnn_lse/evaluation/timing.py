"""Time one stage of a method, batched and one scenario at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from time import perf_counter
from typing import Any

from gnn_lse.arrays import Array
from gnn_lse.grid.scenarios import Scenarios

# (scenarios, the previous stage's voltages) -> (voltages or a `Result`, iterations or None)
Stage = Callable[[Scenarios, Array | None], tuple[Any, Array | None]]

_ENOUGH_SECONDS = 0.02  # a stage is repeated until it has run this long,
_MOST_RUNS = 15  # or this often


@dataclass(frozen=True)
class Timed:
    voltage: Any
    iterations: Array | None
    batched: float  # seconds per scenario, in the fastest run over the whole suite
    single: float  # median seconds for a call with one scenario


def timed(stage: Stage, scenarios: Scenarios, start: Array | None = None) -> Timed:
    def run(rows: slice) -> tuple[float, tuple[Array, Array | None]]:
        arguments = scenarios[rows], None if start is None else start[rows].copy()
        began = perf_counter()
        result = stage(*arguments)
        return perf_counter() - began, result

    run(slice(None))  # compiles and factorises; a part of the suite might take other paths
    batched: list[float] = []
    while len(batched) < _MOST_RUNS and sum(batched) < _ENOUGH_SECONDS:
        seconds, (voltage, iterations) = run(slice(None))
        batched.append(seconds)

    run(slice(1))
    single: list[float] = []
    for row in range(min(len(scenarios), _MOST_RUNS)):
        single.append(run(slice(row, row + 1))[0])
        if row >= 2 and sum(single) >= _ENOUGH_SECONDS:
            break
    return Timed(voltage, iterations, min(batched) / len(scenarios), median(single))
