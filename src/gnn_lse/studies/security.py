"""What a study of secure dispatch has found, over all of its scenarios."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.result import OPFRecord
from gnn_lse.studies.ranking import Failures

NOT_SECURE = "not secure"


class LimitTally(NamedTuple):
    """One limit after one outage, over the scenarios in which it binds, or those in which it is broken."""

    scenarios: int
    hours: float
    worth: float  # its price per MVA, times the hours
    excess: float  # the largest, in MVA
    value: float  # the voltage or the loading at that excess

    def merged(self, other: "LimitTally") -> "LimitTally":
        """Return the tally of both."""
        worse = other if other.excess > self.excess else self
        return LimitTally(
            self.scenarios + other.scenarios, self.hours + other.hours, self.worth + other.worth, *worse[3:]
        )


class SecurityTotals:
    """Counts and totals over the scenarios that have an optimum. Costs are weighted by each one's hours.

    Attributes:
        binding: The limits that bind, by outage and column. Columns count the buses, and then the branches.
        broken: The limits that stay broken, likewise.
        unsolved: For each outage that has no power flow, the number of scenarios in which it has none.
        splitting: For each outage that splits the grid, the most MW that it cuts off.
        time_series: One job's rows for `DispatchTimeSeries.add`: the cost of security, and the two loadings.
    """

    def __init__(self) -> None:
        self.secure = 0
        self.insecure = Failures()
        self.cost = self.plain_cost = self.penalties = 0.0
        self.loading = self.plain_loading = np.nan  # the worst after an outage, in percent
        self.most_rounds = self.most_beyond_q = self.scenarios_beyond_q = 0
        self.binding: dict[tuple[int, int], LimitTally] = {}
        self.broken: dict[tuple[int, int], LimitTally] = {}
        self.unsolved: Counter[int] = Counter()
        self.splitting: dict[int, float] = {}
        self.time_series: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, record: OPFRecord, labels: Sequence[str], hours: Array) -> "SecurityTotals":
        """Return the totals of one `record`, whose scenarios have these `labels` and last these `hours`."""
        totals = cls()
        found = record.security
        totals.secure = int(found.secure.sum())
        for row in np.flatnonzero(record.feasible & ~found.secure).tolist():
            totals.insecure.add(NOT_SECURE, labels, row)
        costs = found.security_cost, found.plain_cost, found.penalty_cost
        totals.cost, totals.plain_cost, totals.penalties = (np.nansum(hours * cost) for cost in costs)
        totals.loading = np.fmax.reduce(found.loading)
        totals.plain_loading = np.fmax.reduce(found.plain_loading)
        totals.most_rounds = int(found.rounds.max())
        totals.most_beyond_q = int(found.units_beyond_q.max())
        totals.scenarios_beyond_q = int(np.count_nonzero(found.units_beyond_q))

        limits, prices = found.limits()
        for scenario, outage, column, value, excess, is_broken, price in zip(
            *(field.tolist() for field in (*limits, prices)), strict=True
        ):
            tally = LimitTally(1, hours[scenario], price * hours[scenario], excess, value)
            _add_tally(totals.broken if is_broken else totals.binding, (outage, column), tally)
        totals.unsolved.update(found.unsolved().outage.tolist())
        splits = found.splits()
        by_size = np.argsort(splits.unserved_mw)
        totals.splitting = dict(
            zip(splits.outage[by_size].tolist(), splits.unserved_mw[by_size], strict=True)
        )
        totals.time_series = (
            found.security_cost[:, None],
            np.column_stack([found.plain_loading, found.loading]),
        )
        return totals

    def merge(self, later: "SecurityTotals") -> None:
        """Add the totals of `later` scenarios."""
        for name in ("secure", "cost", "plain_cost", "penalties", "scenarios_beyond_q", "unsolved"):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        for name in ("loading", "plain_loading", "most_rounds", "most_beyond_q"):
            setattr(self, name, np.fmax(getattr(self, name), getattr(later, name)))
        self.insecure.merge(later.insecure)
        for own, other in ((self.binding, later.binding), (self.broken, later.broken)):
            for key, tally in other.items():
                _add_tally(own, key, tally)
        for outage, unserved in later.splitting.items():
            self.splitting[outage] = max(unserved, self.splitting.get(outage, unserved))


def _add_tally(tallies: dict[tuple[int, int], LimitTally], key: tuple[int, int], tally: LimitTally) -> None:
    tallies[key] = tallies[key].merged(tally) if key in tallies else tally
