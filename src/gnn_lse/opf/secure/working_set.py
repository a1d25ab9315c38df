"""The post-outage limits that the optimiser knows, and their linear forms.

The *working set* lists the limits that the optimiser gets one by one. It is kept small, since each costs the
optimiser a solve in every iteration. All other limits that are broken are summed into one more limit. So the
optimiser sees the true slope of the penalty, however many limits are broken.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gnn_lse.arrays import Array
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.secure.controls import Controls
from gnn_lse.opf.secure.outage_flows import OutageFlows, OutageLimits, joined, picked
from gnn_lse.opf.secure.sensitivities import SolvedOutages, Terms
from gnn_lse.opf.secure.settings import MVA_PER_VOLTAGE

_MOST_LIMITS = 60  # in a scenario's working set
_ONE_END_BEYOND = 1.02  # of the limit; a branch loaded more than this is limited at its worse end alone
# A limit that is not yet broken joins the working set when it is this near.
_JOINS_FROM_PERCENT = 97.0
_JOINS_WITHIN_VOLTAGE = 0.002 * MVA_PER_VOLTAGE


class WorkingSet(NamedTuple):
    """Limits with an entry of each field for each, in the order of their first three fields."""

    scenario: Array
    outage: Array
    column: Array
    ends: Array  # (limits, 2): the ends of a branch that have been the worse one
    price: Array  # the multiplier in the last optimum, per MVA and hour

    @classmethod
    def empty(cls) -> "WorkingSet":
        """Return the set of the first round."""
        none = np.empty(0, np.int64)
        return cls(none, none, none, np.empty((0, 2), bool), np.empty(0))


class LinearForms(NamedTuple):
    """Post-outage quantities as linear functions of the controls, with an entry of each field for each.

    A voltage, or the sum of the broken limits, is one form that must stay under its bound. A flow is two
    forms, its P and its Q, whose magnitude must.
    """

    scenario: Array
    member: Array  # its limit's place in the working set, or negative for a sum
    kind: Array  # STRAIGHT, FLOW_P or FLOW_Q
    value: Array  # at the present dispatch, in MVA
    bound: Array
    gradient: Array  # (forms, controls)
    by_load: Array  # (forms, 2 buses): the gradient by each bus's load, per MW and then per MVAr

    def prices(self, multiplier: Array, members: int) -> Array:
        """Return the multiplier of each of the working set's `members`, from that of each form."""
        size = np.abs(multiplier)
        size[self.kind == FLOW_P] = np.hypot(size[self.kind == FLOW_P], size[self.kind == FLOW_Q])
        counts = (self.member >= 0) & (self.kind != FLOW_Q)
        return np.bincount(self.member[counts], size[counts], members).astype(float)


FLOW_P, STRAIGHT, FLOW_Q = range(3)


def keys_of(limits: WorkingSet | OutageLimits, flows: OutageFlows) -> Array:
    """Return a number for each of the `limits` that rises with its scenario, outage and column."""
    columns = len(flows.grid.pd) + len(flows.grid.rating)
    return (limits.scenario * len(flows.outages) + limits.outage) * columns + limits.column


def renewed(known: WorkingSet, found: OutageLimits, flows: OutageFlows, penalty: float) -> WorkingSet:
    """Return the working set of the next round, from the last one and the limits `found` broken or near.

    Each bus and branch adds its worst limit that is not yet known. A limit leaves once it is far from broken
    and does not bind. If there are too many, those nearest to their bound stay.
    """
    known_keys, found_keys = keys_of(known, flows), keys_of(found, flows)
    is_found = np.isin(known_keys, found_keys)
    excess = np.full(len(known_keys), -np.inf)
    excess[is_found] = found.excess[np.searchsorted(found_keys, known_keys[is_found])]
    binds = known.price > 1e-5 * penalty
    stays = binds | is_found

    # The worst limit of each element, and the worst broken one that is new.
    element = found.scenario * (found.column.max(initial=0) + 1) + found.column
    worst_first = np.lexsort((-found.excess, element))
    is_new = ~np.isin(found_keys, known_keys)
    worst = worst_first[np.unique(element[worst_first], return_index=True)[1]]
    is_bus = found.column[worst] < len(flows.grid.pd)
    is_close = np.where(
        is_bus, found.excess[worst] > -_JOINS_WITHIN_VOLTAGE, found.value[worst] > _JOINS_FROM_PERCENT
    )
    broken = worst_first[(is_new & found.is_broken)[worst_first]]
    worst_broken = broken[np.unique(element[broken], return_index=True)[1]]
    new = picked(found, np.union1d(worst[is_new[worst] & is_close], worst_broken))

    count = len(new.excess)
    added = WorkingSet(new.scenario, new.outage, new.column, np.zeros((count, 2), bool), np.zeros(count))
    both = joined([picked(known, stays), added])
    is_at_bound = binds & (known.price < 0.999 * penalty)
    distance = np.abs(np.append(np.where(is_at_bound, 0, excess)[stays], new.excess))
    nearest_first = np.lexsort((distance, both.scenario))
    scenario = both.scenario[nearest_first]
    both = picked(
        both, nearest_first[np.arange(len(scenario)) - np.searchsorted(scenario, scenario) < _MOST_LIMITS]
    )
    return picked(both, np.argsort(keys_of(both, flows)))


def linear_forms(
    working: WorkingSet,
    found: OutageLimits,
    flows: OutageFlows,
    bases: Scenarios,
    controls: Controls,
    data: OPFData,
) -> LinearForms:
    """Linearise the `working` set, and each scenario's sum of the other broken limits in `found`.

    The `ends` of the working set are brought up to date. A limit that has no power flow now gets no form.
    """
    others = picked(found, found.is_broken & ~np.isin(keys_of(found, flows), keys_of(working, flows)))
    scenario, outage, column = map(np.append, working[:3], others[:3])
    member = np.append(np.arange(len(working.price)), np.full(len(others.value), -1))
    pairs, pair_of_limit = np.unique(scenario * len(flows.outages) + outage, return_inverse=True)
    pair_scenario, pair_outage = np.divmod(pairs, len(flows.outages))

    parts = []
    for batch in flows.outages.batches(flows.grid, pair_outage, flows.pairs_at_once // 4):
        solved = SolvedOutages(flows, bases, pair_scenario[batch], pair_outage[batch])
        limits = np.flatnonzero(np.isin(pair_of_limit, batch))
        pair = np.searchsorted(batch, pair_of_limit[limits])
        builder = _FormBuilder(solved, len(flows.grid.pd))
        is_bus = column[limits] < len(flows.grid.pd)
        builder.add_voltages(pair[is_bus], column[limits[is_bus]], member[limits[is_bus]])
        limits, pair = limits[~is_bus], pair[~is_bus]
        branch = column[limits] - len(flows.grid.pd)
        allowed = flows.flow_limits(bases, scenario[limits], branch)[1]
        builder.add_flows(pair, branch, member[limits], allowed, working.ends)
        parts.append(builder.forms(pair_scenario[batch], pair_outage[batch], controls, data))
    return _with_sums_merged(joined(parts))


class _FormBuilder:
    """Collects the terms of the forms of some `solved` outages. Those of no member are summed by outage."""

    def __init__(self, solved: SolvedOutages, n_bus: int) -> None:
        self._solved = solved
        self._n_bus = n_bus
        self._terms: list[tuple[Array, ...]] = []

    def add_voltages(self, pair: Array, bus: Array, member: Array) -> None:
        weight, value, bound = self._solved.voltage_limits(pair, bus)
        self._add(pair, member, STRAIGHT, bus, 0, weight, value, bound)

    def add_flows(self, pair: Array, branch: Array, member: Array, allowed: Array, ends: Array) -> None:
        """Both ends are limited once each has been the worse, or the optimum would swing between them."""
        power = np.column_stack([self._solved.powers(pair, branch, end) for end in (0, 1)])
        worse = np.nan_to_num(np.abs(power)).argmax(axis=1)
        column = self._n_bus + branch

        summed = np.flatnonzero(member < 0)
        worst = power[summed, worse[summed]]
        direction = worst / np.abs(worst)
        self._add(
            pair[summed],
            -1,
            STRAIGHT,
            column[summed],
            worse[summed],
            direction,
            np.abs(worst),
            allowed[summed],
        )

        own = np.flatnonzero(member >= 0)
        ends[member[own]] &= (np.abs(power[own]).max(axis=1) < _ONE_END_BEYOND * allowed[own])[:, None]
        ends[member[own], worse[own]] = True
        entry, end = np.nonzero(ends[member[own]])
        own = own[entry]
        for kind, weight, value in ((FLOW_P, 1, power[own, end].real), (FLOW_Q, 1j, power[own, end].imag)):
            self._add(pair[own], member[own], kind, column[own], end, weight, value, allowed[own])

    def _add(self, *fields: Array | complex) -> None:
        self._terms.append(tuple(np.broadcast_arrays(*fields)))

    def forms(
        self, scenario_of_pair: Array, outage_of_pair: Array, controls: Controls, data: OPFData
    ) -> LinearForms:
        fields = [np.concatenate(field) for field in zip(*self._terms, strict=True)]
        pair, member, kind, column, end, weight, value, bound = (
            field[np.isfinite(fields[6])] for field in fields
        )
        is_first = member >= 0
        summed = np.flatnonzero(member < 0)
        _, first_of_sum, sum_of_term = np.unique(pair[summed], return_index=True, return_inverse=True)
        is_first[summed[first_of_sum]] = True
        row = np.cumsum(is_first) - 1
        row[summed] = row[summed[first_of_sum]][sum_of_term]

        by = self._solved.gradients(pair[is_first], Terms(row, column, end, weight), controls.held)
        scenario = scenario_of_pair[pair[is_first]]
        # Sums are later added in the order of these numbers, so their rounding does not depend on the batch.
        member[summed] = -1 - outage_of_pair[pair[summed]]
        return LinearForms(
            scenario,
            member[is_first],
            kind[is_first],
            np.bincount(row, value),
            np.bincount(row, bound),
            controls.gradients(by, data, scenario),
            -np.hstack([by.p, by.q]),
        )


def _with_sums_merged(forms: LinearForms) -> LinearForms:
    """One sum for each scenario, and the forms in the order of scenario, kind and member."""
    order = np.lexsort((forms.member, forms.kind, forms.scenario))
    scenario, member = forms.scenario[order], forms.member[order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (member[1:] >= 0) | (member[:-1] >= 0) | (np.diff(scenario) > 0)
    starts = np.flatnonzero(is_first)
    adding = csr_array((np.ones(len(order)), order, np.append(starts, len(order))), (len(starts), len(order)))
    return LinearForms(
        *(field[order[starts]] for field in forms[:3]), *(adding @ field for field in forms[3:])
    )
