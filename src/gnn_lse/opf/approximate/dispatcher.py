"""`Dispatcher`: least-cost dispatch for many scenarios, learned where it can be and always checked."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gnn_lse.errors import GridWarning, InputError, check_tolerance
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.approximate.answer import Dispatch
from gnn_lse.opf.approximate.base_optimum import DispatchBaseOptimum
from gnn_lse.opf.approximate.linearised import LinearisedDispatch
from gnn_lse.opf.approximate.pipeline import DEFAULT_TOL, DispatchPipeline
from gnn_lse.opf.approximate.policy import DispatchPolicy
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.record import DispatchRecord

_LEAST_TOL = 1e-8  # that of the power flow


class Dispatcher:
    """A feasible dispatch of low cost, for many scenarios on one grid.

    Nothing guarantees that an answer is optimal. `OPF` gives the checked optimum.

    Args:
        grid: A grid with generator costs.
        model: The file of a `gnn_dispatch` or `mlp_dispatch` model that was trained for this grid. Without
            one, IPOPT solves every scenario.
        threads: The most threads that one call uses. None means one for each core.
    """

    def __init__(
        self, grid: Grid, model: str | PathLike[str] | None = None, threads: int | None = None
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"Dispatcher needs a Grid from load_case(...), not a {type(grid).__name__}.")
        if not isinstance(model, str | PathLike | None):
            raise InputError(f"model must be a file's path, not a {type(model).__name__}.")
        self.grid = grid
        self._engine = DispatchEngine(grid, None if model is None else Path(model), threads)

    def solve(
        self,
        pd: ArrayLike | None = None,
        qd: ArrayLike | None = None,
        outages: Outages | None = None,
        tol: float = DEFAULT_TOL,
    ) -> Dispatch:
        """Dispatch each scenario within every limit.

        Args:
            pd: (scenarios, buses) loads in MW. None keeps the case's.
            qd: (scenarios, buses) loads in MVAr.
            outages: For each scenario, the zero-based rows of the branches to open.
            tol: How far a limit may be passed, in p.u.
        """
        if check_tolerance(tol) < _LEAST_TOL:
            raise InputError(
                f"tol must be at least {_LEAST_TOL:g}, to which the power flow holds, not {tol!r}."
            )
        scenarios = Scenarios.of(self.grid, pd, qd, outages=outages)
        self._engine.warn_of_unfamiliar(self._engine.unfamiliar(scenarios), len(scenarios))
        return Dispatch(self._engine.solve(scenarios, float(tol)))


class DispatchEngine:
    """What `Dispatcher` and the command share."""

    def __init__(
        self, grid: Grid, model: Path | None, threads: int | None, stored: ModelFile | None = None
    ) -> None:
        problem = problem_of(grid)
        self.grid = grid
        self.policy = None
        if model is not None:
            stored = stored or ModelFile.read(model)
            self.policy = DispatchPolicy.of(stored, model, grid)
        self._arguments = (grid, model, threads, stored)
        # IPOPT's answers need a power flow to check them, but no optimum to start from.
        vm = np.where(problem.network.regulator >= 0, np.clip(1, problem.vmin, problem.vmax), 1)
        unoptimised = DispatchBaseOptimum(grid.pd, grid.qd, grid.pg, vm, np.zeros(len(vm)))
        self.pipeline = DispatchPipeline(
            self.policy.linearised if self.policy else LinearisedDispatch(problem, unoptimised), threads
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return DispatchEngine, self._arguments

    def solve(self, scenarios: Scenarios, tol: float = DEFAULT_TOL) -> DispatchRecord:
        return self.pipeline.solve(scenarios, self.policy.predict if self.policy else None, tol)

    def unfamiliar(self, scenarios: Scenarios) -> int:
        return int(self.policy.unfamiliar(scenarios).sum()) if self.policy else 0

    def warn_of_unfamiliar(self, count: int, total: int) -> None:
        if count and self.policy:
            low, high = self.policy.load_factors
            warnings.warn(
                f"{self.grid.name}: {count:,} of {total:,} scenarios have loads outside the model's "
                f"training range, at a bus ({low:.0%} to {high:.0%} of nominal) or in total. Answers are "
                "checked as ever, but may cost well above the optimum. Train with a wider data.load_range or "
                "data.level_range.",
                GridWarning,
                stacklevel=3,
            )
