"""Drawing and solving the scenarios of one shard.

A shard's scenarios follow from the seed and the shard's number alone. So it may be made on any thread or
machine, in any order. A draw that has no solution is replaced, because gridfm's tools need the scenarios to
be numbered without gaps.
"""

from collections.abc import Sequence

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.opf_sampler import OPFDataSettings, OPFSampler
from gnn_lse.data.recipes import draw_scenarios
from gnn_lse.data.settings import DataSettings
from gnn_lse.datasets.columns import ColumnLayout, ShardColumns
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.opf.interior_point.multipliers import limit_multipliers
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.interior_point.result import build_opf_record
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.powerflow.engine import DEFAULT_TOL, PowerFlowEngine

_SHARD_STREAM, _PROBE_STREAM = 6, 7  # after those of training
_PROBE = 40  # scenarios solved first, to find hopeless settings early
_LEAST_SOLVED_SHARE = 0.1  # of the probe
_MOST_ROUNDS = 1000  # of replacing the draws that have no solution


class ShardSolver:
    """Makes the shards of a set on `grid`. With `OPFDataSettings` they hold optima, and else power flows.

    Its methods may be called from several threads at once.
    """

    def __init__(self, grid: Grid, settings: DataSettings) -> None:
        self._grid = grid
        self._settings = settings
        self.layout = ColumnLayout(grid, settings)
        if isinstance(settings, OPFDataSettings):
            self._sampler = OPFSampler(grid, settings)
            self._optimiser = Optimiser(problem_of(grid), threads=1)
            self._optimiser.keeps_multipliers = True
            self._solve = self._solve_optima
        else:
            self._engine = PowerFlowEngine(grid, threads=1)
            self._solve = self._solve_power_flows

    def require_solvable(self) -> None:
        """Refuse settings under which hardly any scenario has a solution."""
        _, solved = self._solve(_PROBE, [self._settings.seed, _PROBE_STREAM])
        if solved.sum() < _LEAST_SOLVED_SHARE * _PROBE:
            raise self._unsolvable(_PROBE, int(solved.sum()))

    def solve(self, shard: int, count: int) -> tuple[ShardColumns, int]:
        """Return the columns of `count` solved scenarios, and how many other draws had no solution."""
        parts = []
        missing = count
        unsolved = 0
        for attempt in range(_MOST_ROUNDS):
            columns, solved = self._solve(missing, [self._settings.seed, _SHARD_STREAM, shard, attempt])
            if solved.all() and len(solved) == count:
                return columns, unsolved
            if solved.any():
                parts.append((columns, solved))
            missing -= int(solved.sum())
            unsolved += missing
            if not missing:
                return _joined(parts), unsolved
        raise self._unsolvable(unsolved + count - missing, count - missing)

    def _solve_power_flows(self, count: int, stream: Sequence[int]) -> tuple[ShardColumns, Array]:
        settings = self._settings
        shares = settings.outage_shares if any(settings.outage_shares[1:]) else [1]
        scenarios = draw_scenarios(self._grid, settings.recipe(self._grid, count, stream, shares), workers=1)
        if not len(scenarios):  # under data.dispatch=opf, those with no optimum are gone already
            return {}, np.zeros(0, bool)
        solution = self._engine.solve(scenarios, DEFAULT_TOL)
        return self.layout.of_power_flows(solution), solution.converged

    def _solve_optima(self, count: int, stream: Sequence[int]) -> tuple[ShardColumns, Array]:
        optimiser = self._optimiser
        scenarios = self._sampler.draw(count, stream, self._settings.outage_shares)
        data = data_of(optimiser.problem, scenarios)
        answers = optimiser.optimise(count, data.__getitem__)
        record = build_opf_record(self._grid, optimiser.problem, scenarios, answers, threads=1)
        multipliers = limit_multipliers(optimiser.problem, optimiser.ordering, data, answers)
        return self.layout.of_optima(record, multipliers), record.feasible

    def _unsolvable(self, tried: int, solved: int) -> InputError:
        is_opf = isinstance(self._settings, OPFDataSettings)
        advice = (
            "`gnn-lse opf` says why a scenario has none" if is_opf else "or set data.scale_generation=true"
        )
        return InputError(
            f"{self._grid.name}: only {solved} of {tried} scenarios have a solution. Narrow data.load_range "
            f"or data.level_range, as in 'data.load_range=[0.9,1.1]'; {advice}."
        )


def _joined(parts: list[tuple[ShardColumns, Array]]) -> ShardColumns:
    """The solved rows of each part, one after another."""
    return {
        table: {
            name: np.concatenate([columns[table][name][solved] for columns, solved in parts])
            for name in names
        }
        for table, names in parts[0][0].items()
    }
