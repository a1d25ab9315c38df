"""`Solver`: a grid, an optional model and the checked solver behind one call."""

from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from gnn_lse.errors import InputError, checked_tol
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Outages, Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.solvers.engine import Engine, Predictor
from gnn_lse.solvers.folding import ARCHITECTURE, checked_weights, fold
from gnn_lse.solvers.kernels.unrolled import Folded
from gnn_lse.solvers.prepared import prepare
from gnn_lse.solvers.result import Result

BUNDLED_MODELS = {"general": Path(__file__).parent / "models" / "general.safetensors"}


class Solver:
    """AC power flow for many scenarios on one grid. Build it once and call `solve` as often as you like.

    `model` is a model file's path or a bundled model's name; without one, scenarios start from the solved
    base case. `threads` defaults to every available core.
    """

    def __init__(
        self, grid: Grid, model: str | PathLike[str] | None = None, threads: int | None = None
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"Solver needs a Grid from load_case(...), not a {type(grid).__name__}.")
        self.grid = grid
        self._engine = Engine(grid, threads, None if model is None else _start_model(model, grid))

    def solve(
        self,
        pd: ArrayLike | None = None,
        qd: ArrayLike | None = None,
        pg: ArrayLike | None = None,
        vg: ArrayLike | None = None,
        outages: Outages | None = None,
        *,
        tol: float = 1e-8,
        q_limits: bool = False,
    ) -> Result:
        """Solve each scenario to a largest power mismatch of `tol` p.u., or say why not.

        `pd` and `qd` are (scenarios, buses) in MW and MVAr; `pg` and `vg` are (scenarios, generators) in MW
        and p.u.; `outages` lists for each scenario the zero-based branch rows to open. A single row is shared
        by all scenarios, and what is left out keeps the case's value. `q_limits` switches PV buses to PQ at
        their reactive limits.
        """
        tol = checked_tol(tol)
        return self._engine.solve(Scenarios.of(self.grid, pd, qd, pg, vg, outages), tol, bool(q_limits))


def _start_model(model: str | PathLike[str], grid: Grid) -> Folded | Predictor:
    if not isinstance(model, str | PathLike):
        raise InputError(
            f"model must be a file's path or one of {list(BUNDLED_MODELS)}, not a {type(model).__name__}."
        )
    path = BUNDLED_MODELS[model] if model in BUNDLED_MODELS else Path(model)
    if not path.exists():
        raise InputError(f"{model}: no such model file, nor a bundled model ({', '.join(BUNDLED_MODELS)}).")
    stored = ModelFile.read(path)
    if stored.architecture == ARCHITECTURE:
        return fold(checked_weights(stored, path), prepare(grid))
    from gnn_lse.models.file import load_model  # only the other models need torch

    learned = load_model(path, grid)
    return Predictor(learned.predict, learned.rough)
