"""Turning plain optima into secure ones, a chunk of scenarios at a time."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.answers import OPTIMAL, OptimiserAnswers
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.secure.findings import SecurityFindings
from gnn_lse.opf.secure.outage_flows import OutageFlows
from gnn_lse.opf.secure.search import SecureSearch
from gnn_lse.opf.secure.settings import SecurityRules
from gnn_lse.powerflow.chunks import run_in_threads
from gnn_lse.powerflow.conditions.slack import is_shared

_CHUNK_BUSES = 2**15  # scenarios times buses
_MOST_SEARCHES = 4


class SecureDispatcher:
    """Secures the optima that `optimiser` finds on the user's `case`, by the `rules`."""

    def __init__(self, case: Grid, optimiser: Optimiser, rules: SecurityRules) -> None:
        self._case = case
        self._optimiser = optimiser
        self._rules = rules
        self._flows = OutageFlows(rules)

    def secure(
        self, scenarios: Scenarios, shed_price: float | None, answers: OptimiserAnswers
    ) -> SecurityFindings:
        """Replace the plain `answers` to `scenarios` by the secure ones, and return what was found."""
        optimiser = self._optimiser
        findings = SecurityFindings.empty(self._rules, len(answers.codes))
        groups = [(self._flows, np.flatnonzero(answers.codes == OPTIMAL))]
        if not is_shared(self._rules.slack):
            # An optimum keeps the part of a split grid with the most load, and so does only a shared slack.
            rows = groups[0][1]
            lacks_slack = np.isnan(answers.kernel_output.vm[rows][:, network_of(self._case).slack]).any(
                axis=1
            )
            if lacks_slack.any():
                shared = OutageFlows(self._rules._replace(slack="pg"))
                groups = [(self._flows, rows[~lacks_slack]), (shared, rows[lacks_slack])]

        def work(chunk: tuple[OutageFlows, Array]) -> None:
            flows, rows = chunk
            own = scenarios[rows]
            best = answers.take(rows)
            data = data_of(optimiser.problem, own, shed_price)
            with np.errstate(all="ignore"):
                search = SecureSearch(self._case, optimiser, flows, self._rules.penalty, own, data, best)
                self._search(search, rows, findings)
            answers.adopt(rows, best, np.arange(len(rows)))
            answers.kernel_output.iterations[rows] = best.kernel_output.iterations

        size = max(_CHUNK_BUSES // len(self._case.pd), 8)
        chunks = [
            (flows, part)
            for flows, rows in groups
            for part in np.array_split(rows, max(-(-len(rows) // size), optimiser.threads))
            if len(part)
        ]
        run_in_threads(chunks, optimiser.threads, work)
        optimiser.sum_flexible_loads(answers)
        return findings

    def _search(self, search: SecureSearch, rows: Array, findings: SecurityFindings) -> None:
        """The verdict on a scenario always comes from solving all of its outages at its final dispatch."""
        left = np.arange(len(rows))
        bases, found, merit = search.assess(left)
        findings.note_plain(rows, found, merit)
        goes_on = merit.penalties > 0
        for attempt in range(_MOST_SEARCHES + 1):
            goes_on &= attempt < _MOST_SEARCHES
            ended = np.flatnonzero(~goes_on)
            findings.note_final(rows[left[ended]], search.verdict(left, ended, found, merit))
            if not goes_on.any():
                return
            left = search.improve(left, np.flatnonzero(goes_on), bases, found, merit)
            watched = search.watched
            bases, found, merit = search.assess(left)
            goes_on = search.has_unwatched_violation(left, found, watched)
