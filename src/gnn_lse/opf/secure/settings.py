"""`Security`: the outages that a dispatch must survive, and the limits that hold after them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import with_emergency_limits
from gnn_lse.powerflow.conditions.slack import SlackRule, check_slack
from gnn_lse.powerflow.outage_list import OutageList, chosen_outages

MVA_PER_VOLTAGE = 1000.0  # 0.01 p.u. of voltage is penalised as 10 MVA


@dataclass(frozen=True, eq=False)
class Security:
    """What `OPF.solve(secure=...)` makes a dispatch survive. All but `penalty` are as in `contingency`.

    Args:
        elements: What to take out, one at a time: "branch", "gen" or both.
        outages: Outages to try in place of `elements`: for each, the zero-based rows of its branches.
        gen_outages: For each of those outages, the zero-based rows of its generators.
        rating: The branch rating that holds after an outage: "A", "B" or "C".
        voltage_band: The lowest and highest voltage after an outage, in p.u. None keeps the case's limits.
        slack: Who covers the imbalance after an outage, as in `Solver.solve`.
        penalty: The cost per hour of each MVA of overload after an outage. 0.01 p.u. of voltage counts as
            10 MVA. A limit stays broken if keeping it would cost more.

    Examples:
        >>> from gnn_lse import OPF, load_case
        >>> best = OPF(load_case("ieee9")).solve(secure=Security(voltage_band=(0.85, 1.15)))
        >>> best.secure.tolist()
        [True]
    """

    elements: str | Sequence[str] = ("branch",)
    outages: Outages | None = None
    gen_outages: Outages | None = None
    rating: str = "A"
    voltage_band: Sequence[float] | None = None
    slack: str | ArrayLike = "single"
    penalty: float = 1000.0

    def __post_init__(self) -> None:
        penalty = self.penalty
        if isinstance(penalty, bool) or not isinstance(penalty, Real) or not 0 < float(penalty) < math.inf:
            raise InputError(f"penalty must be a positive cost per MVA and hour, not {penalty!r}.")


class SecurityRules(NamedTuple):
    """A `Security` that has been checked against one grid."""

    grid: Grid  # the case, with the limits that hold after an outage
    outages: OutageList
    rating: str
    slack: SlackRule
    penalty: float


def security_rules(case: Grid, secure: Any, outages: OutageList | None = None) -> SecurityRules:
    """Check a user's `secure` argument against the `case`. Any `outages` take the place of its own."""
    security = Security() if secure is True else secure
    if not isinstance(security, Security):
        raise InputError(f"secure must be True, False or a gnn_lse.Security, not {secure!r}.")
    if outages is None:
        outages = chosen_outages(case, security.elements, 1, security.outages, security.gen_outages)
    grid = with_emergency_limits(case, security.rating, security.voltage_band)
    slack = check_slack(case, security.slack)
    return SecurityRules(grid, outages, security.rating.upper(), slack, float(security.penalty))
