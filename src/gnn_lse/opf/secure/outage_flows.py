"""Exact power flows of the outages at a dispatch, and the limits that they break or come near.

These are the power flows that `contingency` solves for the same dispatch, and they are judged as it judges
them. A limit is named by a scenario, an outage and a *column*. Columns count the buses, and then the
branches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.limits import (
    has_emergency_rating,
    is_overloaded,
    max_loading,
    outside_band,
    voltage_band,
)
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.secure.settings import MVA_PER_VOLTAGE, SecurityRules
from gnn_lse.powerflow.conditions.operation import DEFAULT_OPTIONS, PowerFlowOptions
from gnn_lse.powerflow.conditions.slack import is_shared
from gnn_lse.powerflow.conditions.stated_start import without_needless_starts
from gnn_lse.powerflow.engine import DEFAULT_TOL, PowerFlowEngine
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.results.tables import row_extreme

_NO_ROWS = np.empty(0, np.int64)
_BUSES_AT_ONCE = 2**17  # power flows times buses
_NEAR_LOADING = 0.9  # of the limit
_NEAR_VOLTAGE = 0.003  # p.u.
_LEAST_EFFECT = 0.05  # MVA; an outage that adds less to an unbroken limit does not matter to it


class OutageLimits(NamedTuple):
    """Limits after an outage, with an entry of each field for each."""

    scenario: Array
    outage: Array
    column: Array
    value: Array  # p.u., or percent of the rating
    excess: Array  # MVA, or their like for a voltage; negative within the limit
    is_broken: Array

    @classmethod
    def empty(cls) -> "OutageLimits":
        """Return a list of none."""
        return cls(_NO_ROWS, _NO_ROWS, _NO_ROWS, np.empty(0), np.empty(0), np.empty(0, bool))


class SplitOutages(NamedTuple):
    """Outages that cut buses off, with an entry of each field for each."""

    scenario: Array
    outage: Array
    buses: Array
    unserved_mw: Array

    @classmethod
    def empty(cls) -> "SplitOutages":
        """Return a list of none."""
        return cls(_NO_ROWS, _NO_ROWS, _NO_ROWS, np.empty(0))


class UnsolvedOutages(NamedTuple):
    """Outages that have no power flow."""

    scenario: Array
    outage: Array

    @classmethod
    def empty(cls) -> "UnsolvedOutages":
        """Return a list of none."""
        return cls(_NO_ROWS, _NO_ROWS)


class Assessment(NamedTuple):
    """What the outages do to some scenarios. The last three fields are empty without the details."""

    limits: OutageLimits  # those that are broken or near, by scenario, outage and column
    unsolved: UnsolvedOutages
    splits: SplitOutages
    worst_loading: Array  # (scenarios,) percent
    beyond_q_limits: Array  # (scenarios, generators): after some outage

    def of(self, rows: Array) -> "Assessment":
        """Return what concerns the scenarios in the sorted `rows`, of an assessment with details."""
        limits, unsolved, splits = (renumbered(entries, rows) for entries in self[:3])
        return Assessment(limits, unsolved, splits, self.worst_loading[rows], self.beyond_q_limits[rows])


class OutageFlows:
    """Solves the outages of `rules`. Its methods may be called from several threads at once.

    Their argument `bases` is the power flows of some dispatches, as `prepared` returns them.
    """

    def __init__(self, rules: SecurityRules) -> None:
        self.grid = rules.grid
        self.outages = rules.outages
        self.options = PowerFlowOptions(slack=rules.slack) if is_shared(rules.slack) else DEFAULT_OPTIONS
        self._is_emergency_rating = has_emergency_rating(rules.grid, rules.rating)
        self._engine = PowerFlowEngine(rules.grid, threads=1)
        self.pairs_at_once = max(_BUSES_AT_ONCE // len(rules.grid.pd), 16)

    def prepared(self, dispatches: Scenarios) -> tuple[Scenarios, Solution]:
        """Return the `dispatches` with the ratings that hold after an outage, and their own power flows."""
        if dispatches.rating is not None:
            rating = np.where(self._is_emergency_rating, self.grid.rating, dispatches.rating)
            dispatches = replace(dispatches, rating=rating)
        before = self._engine.solve(dispatches.without_start(), DEFAULT_TOL, self.options)
        bases = without_needless_starts(dispatches, before)
        if bases.vm_start is not None:
            before = self._engine.solve(bases, DEFAULT_TOL, self.options)
        return bases, before

    def solve(self, bases: Scenarios, scenario: Array, outage: Array) -> Solution:
        """Solve each `outage` in its `scenario` of `bases`."""
        return self._engine.solve(self.outages.applied(bases[scenario], outage), DEFAULT_TOL, self.options)

    def lightened(self, bases: Scenarios) -> Scenarios:
        """Return `bases` with the same voltages and flows after each outage, but fewer tables to copy."""
        keeps_units = not (self.outages.gens >= 0).any()
        return bases.with_qg_as_load(network_of(self.grid)) if keeps_units else bases

    def flow_limits(self, bases: Scenarios, scenario: Array, branch: Array) -> tuple[Array, Array]:
        """Return the rating of each `branch` in its `scenario`, and the MVA that it may carry."""
        rating = self.grid.rating[branch]
        if bases.rating is not None:
            rating = bases.rating[scenario % len(bases.rating), branch]
        return rating, rating * max_loading(self.grid)[branch] / 100

    def is_within(self, limits: OutageLimits, share: float) -> Array:
        """Mark the `limits` that are reached, to within that `share` of a rating or of 0.1 p.u."""
        allowed = np.append(max_loading(self.grid), 0)[np.maximum(limits.column - len(self.grid.pd), -1)]
        is_bus = limits.column < len(self.grid.pd)
        return np.where(
            is_bus, limits.excess > -share * 0.1 * MVA_PER_VOLTAGE, limits.value > (1 - share) * allowed
        )

    def assess(self, dispatches: Scenarios, tried: Array, details: bool) -> tuple[Scenarios, Assessment]:
        """Solve the outages that the (scenarios, outages) mask `tried` marks, at the `dispatches`.

        Returns:
            The dispatches as `prepared` and `lightened` give them, and what was found.
        """
        bases, before = self.prepared(dispatches)
        light = self.lightened(bases)
        count = len(tried)
        limits = [OutageLimits.empty()]
        unsolved = [UnsolvedOutages.empty()]
        splits = [SplitOutages.empty()]
        worst_loading = np.full(count * details, np.nan)
        beyond_q_limits = np.zeros((count * details, len(self.grid.pg)), bool)
        values_before = np.hstack([before.vm, before.stated_loading])
        dead_before = np.where(
            before.converged[:, None], np.isnan(before.vm), ~network_of(self.grid).supplied
        )

        for scenario, outage in self._batches(*np.nonzero(tried)):
            solution = self.solve(bases if details else light, scenario, outage)
            limits.append(self._near_limits(bases, values_before, scenario, outage, solution))
            failed = ~solution.converged
            unsolved.append(UnsolvedOutages(scenario[failed], outage[failed]))
            if details:
                dead = np.count_nonzero(np.isnan(solution.vm), axis=1) - self.outages.stars_out(
                    self.grid, outage
                )
                cut_off = dead - dead_before.sum(axis=1)[scenario]
                split = SplitOutages(scenario, outage, cut_off, solution.unserved_mw)
                splits.append(picked(split, (cut_off > 0) & ~failed))
                np.fmax.at(worst_loading, scenario, row_extreme(solution.stated_loading)[0])
                row, unit = np.nonzero(solution.q_violations)
                beyond_q_limits[scenario[row], unit] = True

        found = joined(limits)
        found = picked(found, np.lexsort((found.column, found.outage, found.scenario)))
        return light, Assessment(found, joined(unsolved), joined(splits), worst_loading, beyond_q_limits)

    def _batches(self, scenario: Array, outage: Array) -> Iterator[tuple[Array, Array]]:
        """Divide pairs of a `scenario` and an `outage` into those that are solved at once."""
        for batch in self.outages.batches(self.grid, outage, self.pairs_at_once):
            yield scenario[batch], outage[batch]

    def _near_limits(
        self, bases: Scenarios, values_before: Array, scenario: Array, outage: Array, solution: Solution
    ) -> OutageLimits:
        grid = self.grid
        n_bus = len(grid.pd)
        low, high = voltage_band(grid)
        is_near = (solution.vm < low + _NEAR_VOLTAGE) | (solution.vm > high - _NEAR_VOLTAGE)
        bus_pair, bus = np.divmod(np.flatnonzero(is_near), n_bus)
        vm = solution.vm[bus_pair, bus]
        excess, excess_before = (
            MVA_PER_VOLTAGE * np.maximum(low[bus] - value, value - high[bus])
            for value in (vm, values_before[scenario[bus_pair], bus])
        )
        voltages = OutageLimits(
            scenario[bus_pair], outage[bus_pair], bus, vm, excess, outside_band(grid, vm, bus)
        )

        allowed = max_loading(grid)
        pair, branch = np.nonzero(solution.stated_loading > _NEAR_LOADING * allowed)
        loading = solution.stated_loading[pair, branch]
        mva_per_percent = self.flow_limits(bases, scenario[pair], branch)[0] / 100
        flows = OutageLimits(
            scenario[pair],
            outage[pair],
            n_bus + branch,
            loading,
            (loading - allowed[branch]) * mva_per_percent,
            is_overloaded(loading, allowed[branch]),
        )
        added_flow = (loading - values_before[scenario[pair], n_bus + branch]) * mva_per_percent
        near = joined([voltages, flows])
        return picked(near, near.is_broken | (np.append(excess - excess_before, added_flow) > _LEAST_EFFECT))


def picked(entries: Any, chosen: Array) -> Any:
    """Return the `chosen` entries of a record whose fields have an entry for each."""
    return entries._make(field[chosen] for field in entries)


def joined(parts: Sequence[Any]) -> Any:
    """Concatenate such records."""
    return parts[0]._make(map(np.concatenate, zip(*parts, strict=True)))


def renumbered(entries: Any, rows: Array) -> Any:
    """Return the `entries` of the scenarios in the sorted `rows`, which are then numbered from 0."""
    kept = picked(entries, np.isin(entries.scenario, rows))
    return kept._replace(scenario=np.searchsorted(rows, kept.scenario))
