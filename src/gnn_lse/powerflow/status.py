"""The status of a scenario after a solve, as text for users and as a small integer inside the solver."""

from enum import StrEnum


class Status(StrEnum):
    """How a scenario was solved, or why it was not. The first three statuses count as converged.

    Attributes:
        CHORD: Chord steps sufficed. These are Newton steps that all keep one Jacobian.
        NEWTON: Chord steps stalled and Newton's method solved it, or a one-way reactive limit was enforced.
        CONTINUATION: Newton's method failed too, and continuation from a solved case reached it.
        NO_SOLUTION: The path from the base case ends before the scenario, as it does past voltage collapse.
            This is strong evidence, but no proof, that there is no operable solution.
        PRECISION_LIMIT: Float64 rounding on this grid exceeds the tolerance.
        INVALID_INPUT: The scenario holds NaN, infinity, a voltage set-point that is not positive, a negative
            tap or a zero impedance.
        LIMIT_CYCLE: Under two-way reactive limits, buses are held and released in turn without end.

    Examples:
        >>> import gnn_lse
        >>> grid = gnn_lse.load_case("ieee9")
        >>> result = gnn_lse.Solver(grid).solve(pd=[grid.pd, 10 * grid.pd])
        >>> (result.status == gnn_lse.Status.NO_SOLUTION).tolist()
        [False, True]
    """

    CHORD = "chord"
    NEWTON = "newton"
    CONTINUATION = "continuation"
    NO_SOLUTION = "no_solution"
    PRECISION_LIMIT = "precision_limit"
    INVALID_INPUT = "invalid_input"
    LIMIT_CYCLE = "limit_cycle"


# Arrays named `codes` hold these. The order matters: a scenario's code rises with each method that it needs.
STATUS_CODE = {status: code for code, status in enumerate(Status)}
