"""How a scenario was solved, or why it was not."""

from enum import StrEnum


class Status(StrEnum):
    """How a scenario was solved, or why it was not."""

    CHORD = "chord"
    NEWTON = "newton"  # chord steps stalled, or a reactive limit was enforced
    CONTINUATION = "continuation"
    NO_SOLUTION = "no_solution"  # the path from the base case ends before it, as past voltage collapse
    PRECISION_LIMIT = "precision_limit"  # float64 rounding on this grid exceeds the tolerance
    INVALID_INPUT = "invalid_input"  # NaN, infinity, or a voltage set-point that is not positive
    LIMIT_CYCLE = "limit_cycle"  # under two-way limits, buses are held and released in turn without end


STATUS_CODE = {status: code for code, status in enumerate(Status)}
