"""Where to linearise: the base case under the solve's own options, at the load level nearest each scenario.

A scenario's reference depends on nothing but the scenario and the options, so neither does its answer.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.conditions.high_root import guard_root
from gnn_lse.powerflow.conditions.operation import TWO_WAY, Operation, Options
from gnn_lse.powerflow.conditions.slack import SINGLE, is_shared
from gnn_lse.powerflow.fallback import fall_back
from gnn_lse.powerflow.kernels.layout import SOLVED, Reference
from gnn_lse.powerflow.setup.compiled import new_output
from gnn_lse.powerflow.setup.prepared import prepare

_LEVELS = 20  # to the case's load: one for each 5%
_WIDE_SPACING = 3  # levels. On a large grid, a block left half empty costs more than a farther start
_LOWEST = 2
_HIGHEST = 50
_TOL = 1e-9
_LOWEST_PLAUSIBLE_VM = 0.5


class Group(NamedTuple):
    reference: Reference
    rows: Array
    last_resort: bool  # what fails from here is not tried from the base case


class References:
    """Each is made on first use, and kept."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._prepared = prepare(grid)
        network = self._prepared.network
        self._made = {(False, SINGLE, _LEVELS): self._prepared.reference}
        scheduled = network.gen_on & ~np.isin(np.arange(network.n_gen), network.balancing)
        self._scheduled = scheduled
        self._totals = (grid.pd.sum(), grid.pg[scheduled].sum())

    def base(self, options: Options) -> Reference:
        return self._at(options.q_rule == TWO_WAY, _kind_of(options), _LEVELS)

    def has_levels(self, scenarios: Scenarios, options: Options) -> bool:
        """With a single slack and the case's own generation, no scenario is like the case scaled."""
        return (scenarios.pg.base is not self._grid.pg or is_shared(options.slack)) and self._totals[0] > 0

    def nearest(self, scenarios: Scenarios, options: Options) -> list[Group]:
        """Each reference with its rows, those of like load together."""
        with np.errstate(all="ignore"):
            load = np.broadcast_to(scenarios.pd.sum(axis=1) / self._totals[0], len(scenarios))
            generation = scenarios.pg.sum(axis=1, where=self._scheduled) / self._totals[1]
            follows = is_shared(options.slack) | (abs(generation - load) < abs(generation - 1))
        two_way = options.q_rule == TWO_WAY
        slack = _kind_of(options)
        large = self._prepared.compiled.large
        spacing = _WIDE_SPACING if large and not two_way else 1
        level = _LEVELS + spacing * np.rint((load * _LEVELS - _LEVELS) / spacing)
        level = np.where(follows & np.isfinite(load), level.clip(_LOWEST, _HIGHEST), _LEVELS)
        order = np.lexsort((load, level))
        levels, firsts = np.unique(level[order], return_index=True)
        base = self.base(options)
        groups = list[Group]()
        for each, rows in zip(levels.astype(int).tolist(), np.split(order, firsts[1:]), strict=True):
            reference = self._at(two_way, slack, each)
            last_resort = reference is base
            while large and two_way and reference is base and each != _LEVELS:
                each += 1 if each < _LEVELS else -1  # from the last level with a solution, paths are short
                reference = self._at(two_way, slack, each)
            if groups and groups[-1].reference is reference and groups[-1].last_resort == last_resort:
                rows = np.concatenate([groups.pop().rows, rows])
            groups.append(Group(reference, rows, last_resort))
        return groups

    def _at(self, two_way: bool, slack: str, level: int) -> Reference:
        key = (two_way, slack, level)
        if key not in self._made:
            simpler = (two_way, slack) if level != _LEVELS else (False, slack if two_way else SINGLE)
            options = Options(TWO_WAY if two_way else None, slack)
            self._made[key] = self._solved(options, level / _LEVELS, self._at(*simpler, _LEVELS))
        return self._made[key]

    def _solved(self, options: Options, scale: float, origin: Reference) -> Reference:
        """The case scaled, or `origin` if that has no solution."""
        grid = self._grid
        prepared = self._prepared
        case = Scenarios.of(self._grid)
        scaled = replace(case, pd=case.pd * scale, qd=case.qd * scale, pg=case.pg * scale)
        operation = Operation(grid, prepared.compiled, scaled, options)
        out = new_output(1, len(grid.pd), phasors=True, polar=False)
        conditions = operation.conditions
        out.outcome[:] = SOLVED
        tol = max(_TOL, 64 * prepared.resolution)
        codes = np.zeros(1, np.int8)
        fall_back(prepared.compiled, operation.inputs, conditions, np.arange(1), origin, out, codes, tol)
        if conditions is not None:
            guard_root(prepared, operation.inputs, conditions, out, codes, tol)
        voltage = out.phasors.view(complex)[0]
        if out.outcome[0, 0] != SOLVED or np.abs(voltage).min() < _LOWEST_PLAUSIBLE_VM:
            return origin
        kind = operation.inputs.kind[0].copy()
        side = np.zeros_like(origin.side)
        if conditions is not None and len(conditions.q_low):
            side = conditions.side
            kind[prepared.compiled.places.regulated_bus[side[0] != 0]] = BusType.PQ
        return prepared.compiled.reference(voltage, kind, side)


def _kind_of(options: Options) -> str:
    return options.slack if isinstance(options.slack, str) else "pg"
