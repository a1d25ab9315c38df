"""Timing methods side by side."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

_MOST_RUNS = 15


class Timing(NamedTuple):
    """What a method returned, and the seconds that its fastest run took."""

    result: Any
    seconds: float


def timed(
    methods: Sequence[Callable[..., Any]],
    arguments: Callable[[], tuple[Any, ...]],
    enough_seconds: float = 0.02,
    warm_up: bool = True,
) -> list[Timing]:
    """Time each of the `methods`. They take turns, so that all meet the same load on the machine.

    Args:
        methods: What to time.
        arguments: Returns the arguments of one call. This is not timed.
        enough_seconds: The methods are repeated until each has run this long on average, or 15 times.
        warm_up: Whether each method first runs once without being timed, to compile and factorise.
    """

    def run(method: Callable[..., Any]) -> Timing:
        given = arguments()
        began = perf_counter()
        result = method(*given)
        return Timing(result, perf_counter() - began)

    if warm_up:
        for method in methods:
            run(method)
    fastest = [run(method) for method in methods]
    spent = sum(timing.seconds for timing in fastest)
    for _ in range(_MOST_RUNS - 1):
        if spent >= enough_seconds * len(methods):
            break
        for index, method in enumerate(methods):
            timing = run(method)
            spent += timing.seconds
            if timing.seconds < fastest[index].seconds:
                fastest[index] = timing
    return fastest
