"""Choosing the *reference* of each scenario: the solved case where its chord steps start and are linearised.

A reference is the case solved with the solve's own slack and two-way limits. If a scenario's generation
follows its load, the case is first scaled to the nearest *load level*. Levels count in steps of 5% of the
case's load, so that level 20 is the case itself.

A scenario's reference depends on nothing but the scenario and the options, so neither does its answer.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.conditions.high_root import reject_low_roots
from gnn_lse.powerflow.conditions.operation import TWO_WAY, PowerFlowOptions, PreparedScenarios
from gnn_lse.powerflow.conditions.slack import SINGLE, is_shared
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.layout import SOLVED, ChordReference
from gnn_lse.powerflow.setup.compiled import new_output
from gnn_lse.powerflow.setup.prepared import prepare

_BASE_LEVEL = 20
_LOWEST_LEVEL = 2
_HIGHEST_LEVEL = 50
# A large grid uses every third level: there a block left half empty costs more than a farther start.
_LARGE_GRID_SPACING = 3
_TOL = 1e-9  # p.u.
_ROUNDING_MARGIN = 64  # the tolerance is at least this many times the grid's rounding error
_LOWEST_PLAUSIBLE_VM = 0.5  # p.u.


class ReferenceGroup(NamedTuple):
    """The scenarios of a chunk that share a reference."""

    reference: ChordReference
    rows: Array
    last_resort: bool  # a scenario that fails from this reference is not tried again from the base case


class LoadLevelReferences:
    """The references of one grid. Each is solved on first use, and kept."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._prepared = prepare(grid)
        network = self._prepared.network
        # By whether limits are two-way, the slack rule, and the load level.
        self._cache = {(False, SINGLE, _BASE_LEVEL): self._prepared.reference}
        self._non_slack_units = network.gen_on & ~np.isin(np.arange(network.n_gen), network.balancing)
        self._case_load = grid.pd.sum()
        self._case_generation = grid.pg[self._non_slack_units].sum()

    def base(self, options: PowerFlowOptions) -> ChordReference:
        """Return the reference at the case's own load."""
        return self._reference_at(options.q_rule == TWO_WAY, _slack_name(options), _BASE_LEVEL)

    def use_load_levels(self, scenarios: Scenarios, options: PowerFlowOptions) -> bool:
        """Return whether any scenario may resemble the case scaled.

        None does if the slack is single and `pg` was left out, and so is a view of the case's array.
        """
        return (scenarios.pg.base is not self._grid.pg or is_shared(options.slack)) and self._case_load > 0

    def group_by_level(self, scenarios: Scenarios, options: PowerFlowOptions) -> list[ReferenceGroup]:
        """Group the scenarios by their nearest reference. Within a load level, rows are sorted by load."""
        with np.errstate(all="ignore"):  # both are relative to the case's
            load = np.broadcast_to(scenarios.pd.sum(axis=1) / self._case_load, len(scenarios))
            generation = scenarios.pg.sum(axis=1, where=self._non_slack_units) / self._case_generation
            follows_load = is_shared(options.slack) | (abs(generation - load) < abs(generation - 1))
        two_way = options.q_rule == TWO_WAY
        slack = _slack_name(options)
        large = self._prepared.compiled.large

        spacing = _LARGE_GRID_SPACING if large and not two_way else 1
        nearest = _BASE_LEVEL + spacing * np.rint((load * _BASE_LEVEL - _BASE_LEVEL) / spacing)
        nearest = nearest.clip(_LOWEST_LEVEL, _HIGHEST_LEVEL)
        row_levels = np.where(follows_load & np.isfinite(load), nearest, _BASE_LEVEL)
        order = np.lexsort((load, row_levels))
        levels, first_rows = np.unique(row_levels[order], return_index=True)

        base = self.base(options)
        groups: list[ReferenceGroup] = []
        for level, rows in zip(levels.astype(int).tolist(), np.split(order, first_rows[1:]), strict=True):
            reference = self._reference_at(two_way, slack, level)
            last_resort = reference is base
            # A level with no solution takes the last one that has one, from where continuation is short.
            while large and two_way and reference is base and level != _BASE_LEVEL:
                level += 1 if level < _BASE_LEVEL else -1
                reference = self._reference_at(two_way, slack, level)
            if groups and groups[-1].reference is reference and groups[-1].last_resort == last_resort:
                rows = np.concatenate([groups.pop().rows, rows])
            groups.append(ReferenceGroup(reference, rows, last_resort))
        return groups

    def _reference_at(self, two_way: bool, slack: str, level: int) -> ChordReference:
        """Return a reference. A new one is solved from a simpler one, which differs in one respect."""
        key = (two_way, slack, level)
        if key not in self._cache:
            if level != _BASE_LEVEL:
                origin = self._reference_at(two_way, slack, _BASE_LEVEL)
            elif two_way:
                origin = self._reference_at(False, slack, _BASE_LEVEL)
            else:
                origin = self._reference_at(False, SINGLE, _BASE_LEVEL)
            options = PowerFlowOptions(TWO_WAY if two_way else None, slack)
            self._cache[key] = self._solve_scaled_case(options, level / _BASE_LEVEL, origin)
        return self._cache[key]

    def _solve_scaled_case(
        self, options: PowerFlowOptions, scale: float, origin: ChordReference
    ) -> ChordReference:
        """Solve the case with its loads and generation scaled. Returns `origin` if that has no solution."""
        grid = self._grid
        prepared = self._prepared
        case = Scenarios.of(grid)
        scaled = replace(case, pd=case.pd * scale, qd=case.qd * scale, pg=case.pg * scale)
        chunk = PreparedScenarios(grid, prepared.compiled, scaled, options)
        conditions = chunk.conditions

        out = new_output(1, len(grid.pd), phasors=True, polar=False)
        out.outcome[:] = SOLVED  # it is uninitialised, and `fall_back` skips a row that is marked invalid
        codes = np.zeros(1, np.int8)
        tol = max(_TOL, _ROUNDING_MARGIN * prepared.resolution)
        fall_back(prepared.compiled, chunk.inputs, conditions, np.arange(1), origin, out, codes, tol)
        if conditions is not None:
            reject_low_roots(prepared, chunk.inputs, conditions, out, codes, tol)
        voltage = out.phasors.view(complex)[0]
        if out.outcome[0, 0] != SOLVED or np.abs(voltage).min() < _LOWEST_PLAUSIBLE_VM:
            return origin

        # In the reference's Jacobian, a bus at a reactive limit is PQ.
        kind = chunk.inputs.kind[0].copy()
        side = np.zeros_like(origin.side)
        if conditions is not None and len(conditions.q_low):
            side = conditions.side
            kind[prepared.compiled.grid_positions.regulated_bus[side[0] != 0]] = BusType.PQ
        return prepared.compiled.reference(voltage, kind, side)


def _slack_name(options: PowerFlowOptions) -> str:
    """A user's own weights share the references of "pg", so that the cache stays small."""
    return options.slack if isinstance(options.slack, str) else "pg"
