"""The loop: linearise the post-outage limits at the present dispatch, optimise again, and repeat.

The aim is the least *penalised cost*: the dispatch's cost, plus the penalty on every limit that any outage
breaks. Each scenario goes its own way, whatever else is in its batch.

A control's *reach* is the radius of its trust region: how far it may move in one round.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.answers import OPTIMAL, OptimiserAnswers
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.interior_point.result import build_opf_record
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.secure.controls import Controls
from gnn_lse.opf.secure.outage_flows import Assessment, OutageFlows, joined, picked, renumbered
from gnn_lse.opf.secure.subproblem import solve_subproblem
from gnn_lse.opf.secure.working_set import WorkingSet, keys_of, linear_forms, renewed

_MOST_ROUNDS = 40
_MOST_FAILURES = 4  # of the optimiser
# The search has settled when a round gains less than these shares of the cost and of the penalties.
_COST_TOL = 2e-5
_PENALTY_TOL = 5e-4
# A control's step counts as a move from this size on, and its reach never falls under it.
_LEAST_VOLTAGE_STEP = 1e-5
_LEAST_POWER_STEP = 1e-5  # of the optimiser's power base
# The longest steps after the optimiser has failed, in the same units.
_RETRY_VOLTAGE_STEP, _RETRY_POWER_STEP = 0.02, 0.5
_TRACE_OF_PRICE, _CLEAR_PRICE = 1e-6, 1e-4  # of the penalty


class Merit(NamedTuple):
    """How good the dispatches of some scenarios are. Fewer unsolved outages come before a lower cost."""

    unsolved: Array
    cost: Array  # per hour, with that of the shed load
    penalties: Array
    is_secure: Array

    @property
    def total(self) -> Array:
        """The penalised cost. A dispatch that just breaks a limit counts as dearer than one that keeps it."""
        return self.cost + self.penalties + ~self.is_secure * 5 * _COST_TOL * np.abs(self.cost)

    @property
    def tolerance(self) -> Array:
        """The change of the penalised cost that is not worth another round."""
        return _COST_TOL * np.abs(self.cost) + _PENALTY_TOL * self.penalties + 1e-9


class Verdict(NamedTuple):
    """How some final dispatches fare after every outage."""

    found: Assessment  # whose limits are those that bind or stay broken
    prices: Array  # of those limits, per MVA and hour
    merit: Merit
    rounds: Array


class SecureSearch:
    """Searches for the secure dispatches of some scenarios, from their plain optima.

    Args:
        case: The user's grid.
        optimiser: That of the plain problem.
        flows: Solves the outages.
        penalty: The cost per hour of each MVA of overload after an outage.
        scenarios: The scenarios, which all have an optimum.
        data: The same as the optimiser takes them.
        best: Their optima. Each is replaced whenever a better dispatch is found.

    Attributes:
        rounds: (scenarios,) How many times each has been optimised again.
        prices: The working set with its multipliers, at each scenario's best dispatch.
    """

    def __init__(
        self,
        case: Grid,
        optimiser: Optimiser,
        flows: OutageFlows,
        penalty: float,
        scenarios: Scenarios,
        data: OPFData,
        best: OptimiserAnswers,
    ) -> None:
        self._case = case
        self._optimiser = optimiser
        self._flows = flows
        self._penalty = penalty
        self._scenarios = scenarios
        self._data = data
        self._best = best
        self._controls = Controls(case, program := optimiser.program(data.shed_price is not None))
        self._least_step = np.where(
            self._controls.is_power, _LEAST_POWER_STEP * program.layout.base_mva, _LEAST_VOLTAGE_STEP
        )
        self._step_after_failure = np.where(
            self._controls.is_power, _RETRY_POWER_STEP * program.layout.base_mva, _RETRY_VOLTAGE_STEP
        )
        count = len(best.codes)
        self._failures = np.zeros(count, np.int64)
        self._possible = flows.outages.possible(scenarios, count)
        # Between two assessments of all outages, only those are solved that have come near a limit.
        self._watched = np.zeros_like(self._possible)
        self.rounds = np.zeros(count, np.int64)
        self.prices = WorkingSet.empty()

    def assess(self, rows: Array) -> tuple[Scenarios, Assessment, Merit]:
        """Solve every outage at the best dispatches of `rows`, with the details. They are numbered from 0."""
        return self._assess(rows, self._best.take(rows), self._possible[rows], details=True)

    def has_unwatched_violation(self, rows: Array, found: Assessment, watched: Array) -> Array:
        """Tell for each of `rows` whether a limit is broken by an outage that was not `watched`."""
        broken = picked(found.limits, found.limits.is_broken)
        is_unwatched = ~watched[rows[broken.scenario], broken.outage]
        return np.bincount(broken.scenario[is_unwatched], minlength=len(rows)) > 0

    @property
    def watched(self) -> Array:
        """A copy of the (scenarios, outages) mask of the outages that the rounds solve."""
        return self._watched.copy()

    def improve(self, rows: Array, chosen: Array, bases: Scenarios, found: Assessment, merit: Merit) -> Array:
        """Run the rounds on the `chosen` of `rows`, from what `assess` has returned. Returns their rows."""
        rows = searched = rows[chosen]
        bases, found, merit = bases[chosen], found.of(chosen), picked(merit, chosen)
        present = self._best.take(rows)
        best_merit = merit
        working = renumbered(self.prices, rows)
        reach = np.full((len(rows), len(self._controls)), np.inf)
        last_step = np.zeros(reach.shape)
        limits = found.limits
        had_stalled = np.zeros(len(rows), bool)
        is_first = True

        while len(rows):
            data = self._data[rows]
            working = renewed(working, limits, self._flows, self._penalty)
            forms = linear_forms(working, limits, self._flows, bases, self._controls, data)
            answers, multiplier, excess = solve_subproblem(
                self._optimiser, self._controls, data, present, forms, reach, self._penalty
            )
            self.rounds[rows] += 1
            answers.kernel_output.iterations[:] += present.kernel_output.iterations
            self._best.kernel_output.iterations[rows] = answers.kernel_output.iterations
            working = working._replace(price=forms.prices(multiplier, len(working.price)))

            # A scenario for which the optimiser fails stays where it is, and tries a shorter step.
            failed = np.flatnonzero(answers.codes != OPTIMAL)
            answers.adopt(failed, present, failed)
            step = self._controls.values(answers) - self._controls.values(present)
            last_reach, reach = reach, self._next_reach(reach, step, last_step)
            is_held_back = (reach > last_reach).any(axis=1)
            reach[failed] = np.minimum(reach[failed] / 4, self._step_after_failure).clip(min=self._least_step)
            self._failures[rows[failed]] += 1

            tried = self._possible[rows] if is_first else self._watched[rows]
            bases, found, new_merit = self._assess(rows, answers, tried, details=False)
            is_better = (new_merit.unsolved < best_merit.unsolved) | (
                (new_merit.unsolved == best_merit.unsolved)
                & (new_merit.total < best_merit.total + new_merit.tolerance / 10)
            )
            is_better[failed] = False
            self._keep(rows, np.flatnonzero(is_better), answers, working)
            best_merit = Merit._make(
                np.where(is_better, *both) for both in zip(new_merit, best_merit, strict=True)
            )

            has_stalled = _has_stalled(merit, new_merit, self._penalty * excess)
            has_stalled[failed] = False
            # A round may gain little only because its reach was short. The next one has a longer reach.
            is_settled = has_stalled & (had_stalled | ~is_held_back)
            gives_up = (self.rounds[rows] >= _MOST_ROUNDS) | (self._failures[rows] >= _MOST_FAILURES)
            left = np.flatnonzero(~is_settled & ~gives_up)

            rows, reach, last_step, had_stalled = rows[left], reach[left], step[left], has_stalled[left]
            present, bases = answers.take(left), bases[left]
            merit, best_merit = picked(new_merit, left), picked(best_merit, left)
            working, limits = renumbered(working, left), renumbered(found.limits, left)
            is_first = False
        return searched

    def verdict(self, rows: Array, chosen: Array, found: Assessment, merit: Merit) -> Verdict:
        """Return the verdict on the `chosen` of `rows`, from what `assess` has returned."""
        found = found.of(chosen)
        working = renumbered(self.prices, rows[chosen])
        _, member, entry = np.intersect1d(
            keys_of(working, self._flows), keys_of(found.limits, self._flows), return_indices=True
        )
        prices = np.zeros(len(found.limits.value))
        prices[entry] = working.price[member]
        # An interior point leaves every limit a trace of a price.
        binds = (prices > _TRACE_OF_PRICE * self._penalty) & self._flows.is_within(found.limits, 1e-4)
        binds |= (prices > _CLEAR_PRICE * self._penalty) & self._flows.is_within(found.limits, 1e-3)
        prices[found.limits.is_broken] = self._penalty
        listed = binds | found.limits.is_broken
        found = found._replace(limits=picked(found.limits, listed))
        return Verdict(found, prices[listed], picked(merit, chosen), self.rounds[rows[chosen]])

    def _assess(
        self, rows: Array, answers: OptimiserAnswers, tried: Array, details: bool
    ) -> tuple[Scenarios, Assessment, Merit]:
        count = len(rows)
        self._optimiser.sum_flexible_loads(answers)
        record = build_opf_record(
            self._case, self._optimiser.problem, self._scenarios[rows], answers, threads=1
        )
        bases, found = self._flows.assess(record.as_power_flows(), tried, details)
        for each in (found.limits, found.unsolved):
            self._watched[rows[each.scenario], each.outage] = True
        broken = picked(found.limits, found.limits.is_broken)
        unsolved = np.bincount(found.unsolved.scenario, minlength=count)
        merit = Merit(
            unsolved,
            record.cost + (self._data.shed_price or 0) * record.shed_mw.sum(axis=1),
            self._penalty * np.bincount(broken.scenario, broken.excess, count),
            (unsolved == 0) & (np.bincount(broken.scenario, minlength=count) == 0),
        )
        return bases, found, merit

    def _keep(self, rows: Array, chosen: Array, answers: OptimiserAnswers, working: WorkingSet) -> None:
        """Make the `chosen` of `answers` the best dispatches of their `rows`."""
        self._best.adopt(rows[chosen], answers, chosen)
        own = picked(working, np.isin(working.scenario, chosen))
        others = picked(self.prices, ~np.isin(self.prices.scenario, rows[chosen]))
        both = joined([others, own._replace(scenario=rows[own.scenario])])
        self.prices = picked(both, np.argsort(both.scenario, kind="stable"))

    def _next_reach(self, reach: Array, step: Array, last_step: Array) -> Array:
        """A control that turns back may move half as far, and one that goes on at its limit twice as far."""
        size, last_size = np.abs(step), np.abs(last_step)
        turns_back = (step * last_step < 0) & (np.minimum(size, last_size) > self._least_step)
        goes_on = ~turns_back & (size > 0.9 * reach)
        reach = np.where(
            turns_back, np.minimum(reach, np.maximum(size, last_size)) / 2, reach * (1 + goes_on)
        )
        return np.maximum(reach, self._least_step)


def _has_stalled(before: Merit, after: Merit, predicted_penalties: Array) -> Array:
    """Tell where the linear forms promised next to no gain, and the exact power flows agree with them."""
    promised_gain = before.cost + before.penalties - after.cost - predicted_penalties
    error = after.penalties - predicted_penalties
    # However small, an excess that the optimiser meant to remove is worth another round.
    is_as_meant = (after.penalties == 0) | (predicted_penalties > after.penalties / 2)
    return (np.abs(promised_gain) < before.tolerance) & (np.abs(error) < before.tolerance) & is_as_meant
