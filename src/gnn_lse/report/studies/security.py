"""The findings of `opf --secure`, as lines for the terminal and as parts of its page."""

from collections.abc import Iterator

import numpy as np

from gnn_lse.errors import format_list
from gnn_lse.grid.names import counted, element_name
from gnn_lse.opf.secure.settings import MVA_PER_VOLTAGE, SecurityRules
from gnn_lse.report.studies.summaries import titled
from gnn_lse.studies.opf import OPFStudy
from gnn_lse.studies.security import NOT_SECURE, LimitTally, SecurityTotals

_SHOWN = 3
Limit = tuple[tuple[int, int], LimitTally]  # its outage and its column, and its tally


class SecurityTexts:
    """Puts into words what the `study` of a secure dispatch has found."""

    def __init__(self, study: OPFStudy) -> None:
        assert study.security is not None and study.findings.security is not None
        self.rules: SecurityRules = study.security
        self.totals: SecurityTotals = study.findings.security
        self._grid = study.grid
        self._scenarios = study.findings.total

    def lines(self) -> list[str]:
        """Return the terminal's lines."""
        totals = self.totals
        unsolved = [
            self.outage(outage) + self._in_scenarios(count)
            for outage, count in totals.unsolved.most_common(_SHOWN)
        ]
        return [
            *titled("Secure", [self.verdict()]),
            *titled("Security costs", [self.cost()]),
            *titled("After an outage", [self.loadings()] if np.isfinite(totals.loading) else []),
            *titled("Caused by", [self.binding_text(limit) for limit in self.binding()[:_SHOWN]]),
            *titled("Stays broken", [self.broken_text(limit) for limit in self.broken()[:_SHOWN]]),
            *titled("No power flow", unsolved),
            *titled("Splits the grid", [self.splitting()] if totals.splitting else []),
            *titled("Q limits", [self.q_limits()] if totals.most_beyond_q else []),
        ]

    def findings(self) -> Iterator[str]:
        """Yield the sentences that open the page."""
        totals = self.totals
        yield f"Secure: {self.verdict()}."
        yield f"Security costs {self.cost()}."
        if np.isfinite(totals.loading):
            yield f"After an outage, {self.loadings()}."
        if binding := self.binding():
            yield f"The dearest limit is {self.binding_text(binding[0])}."
        if broken := self.broken():
            worst = self.broken_text(broken[0])
            yield f"{counted(len(broken), 'limit')} cannot be kept. The worst is {worst}."
        if totals.splitting:
            yield f"The grid is split by {self.splitting()}."
        if totals.most_beyond_q:
            yield f"Q limits are not enforced after an outage: {self.q_limits()}."

    def verdict(self) -> str:
        """Say how many scenarios are secure."""
        outages = counted(len(self.rules.outages), "outage")
        if self._scenarios == 1:
            return f"{'yes' if self.totals.secure else 'no'}, against {outages}"
        text = f"{self.totals.secure:,} of {self._scenarios:,} scenarios, against {outages}"
        labels = self.totals.insecure.labels.get(NOT_SECURE)
        return f"{text}; one that is not is {labels[0]}" if labels else text

    def cost(self) -> str:
        """Say what security costs."""
        totals = self.totals
        text = f"{totals.cost:,.2f}{' per hour' * (self._scenarios == 1)} more than the plain optimum"
        if totals.plain_cost > 0:
            text += f" ({totals.cost / totals.plain_cost:.2%})"
        return f"{text}, and {totals.penalties:,.2f} of penalties" if totals.penalties else text

    def loadings(self) -> str:
        """Say how far a branch is loaded after an outage, with and without security."""
        totals = self.totals
        plain = f"{totals.plain_loading:.1f}% at the plain optimum"
        return f"the worst loading is {totals.loading:.1f}%, and {plain}"

    def splitting(self) -> str:
        """Name the outages that split the grid, those that cut off most load first."""
        splitting = self.totals.splitting
        worst_first = sorted(splitting, key=lambda outage: (-splitting[outage], outage))
        named = format_list([self.outage(outage) for outage in worst_first], 2)
        most = splitting[worst_first[0]]
        return f"{named}; up to {most:,.5g} MW of load is cut off, which no dispatch can help"

    def q_limits(self) -> str:
        """Say how many units pass a reactive limit after an outage."""
        units = counted(int(self.totals.most_beyond_q), "unit")
        where = self._in_scenarios(self.totals.scenarios_beyond_q)
        return f"{'up to ' * (self._scenarios > 1)}{units} would pass one to hold a voltage{where}"

    def binding(self) -> list[Limit]:
        """Return the limits that bind, the dearest first."""
        return sorted(self.totals.binding.items(), key=lambda limit: (-limit[1].worth, limit[0]))

    def broken(self) -> list[Limit]:
        """Return the limits that stay broken, the worst first."""
        return sorted(self.totals.broken.items(), key=lambda limit: (-limit[1].excess, limit[0]))

    def binding_text(self, limit: Limit) -> str:
        """Describe a limit that binds."""
        (outage, column), tally = limit
        amount, saving = self.saving(limit)
        where = f"{self.element(column)} after the loss of {self.outage(outage)}"
        return f"{where}{self._in_scenarios(tally.scenarios)}; {amount} more would save {saving:,.2f}"

    def broken_text(self, limit: Limit) -> str:
        """Describe a limit that stays broken."""
        (outage, column), tally = limit
        where = f"{self.element(column)} at {self.value(limit)} after the loss of {self.outage(outage)}"
        return where + self._in_scenarios(tally.scenarios)

    def saving(self, limit: Limit) -> tuple[str, float]:
        """Return a small relaxation of the `limit` in words, and what that would save over the study."""
        (_, column), tally = limit
        if column < len(self._grid.pd):
            return "0.001 p.u.", tally.worth * MVA_PER_VOLTAGE / 1000
        return "1 MVA", tally.worth

    def value(self, limit: Limit) -> str:
        """Return the `limit`'s worst voltage or loading, with its unit."""
        (_, column), tally = limit
        return f"{tally.value:.4f} p.u." if column < len(self._grid.pd) else f"{tally.value:.1f}%"

    def element(self, column: int) -> str:
        """Name a bus or a branch."""
        return element_name(self._grid, column)

    def outage(self, outage: int) -> str:
        """Name an outage."""
        return self.rules.outages.described(self._grid, outage)

    def _in_scenarios(self, count: int) -> str:
        return f", in {counted(count, 'scenario')}" if self._scenarios > 1 else ""
