"""`Solver`: a grid, an optional model and the checked solver behind one call."""

from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from gnn_lse.errors import InputError, checked_tol
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid, switching_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.powerflow.conditions.couplers import Apart, opens_a_coupler
from gnn_lse.powerflow.conditions.operation import ONE_WAY, PLAIN, TWO_WAY, Options
from gnn_lse.powerflow.conditions.slack import checked_slack, is_shared
from gnn_lse.powerflow.engine import Engine, Predictor
from gnn_lse.powerflow.kernels.unrolled import Folded
from gnn_lse.powerflow.results.result import Result
from gnn_lse.powerflow.setup.folding import ARCHITECTURE, checked_weights, fold
from gnn_lse.powerflow.setup.prepared import prepare

BUNDLED_MODELS = {"general": Path(__file__).parents[1] / "models" / "general.safetensors"}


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
        self._arguments = (model, threads)
        self._engine = Engine(grid, threads, None if model is None else _start_model(model, grid))
        self._couplers = switching_of(grid).couplers
        self._apart = list[tuple[Apart, Engine]]()

    def solve(
        self,
        pd: ArrayLike | None = None,
        qd: ArrayLike | None = None,
        pg: ArrayLike | None = None,
        vg: ArrayLike | None = None,
        outages: Outages | None = None,
        *,
        tol: float = 1e-8,
        q_limits: bool | str = False,
        gen_outages: Outages | None = None,
        slack: str | ArrayLike = "single",
        r: ArrayLike | None = None,
        x: ArrayLike | None = None,
        tap: ArrayLike | None = None,
        shift: ArrayLike | None = None,
    ) -> Result:
        """Solve each scenario to a largest power mismatch of `tol` p.u., or say why not.

        `pd` and `qd` are (scenarios, buses) in MW and MVAr; `pg` and `vg` are (scenarios, generators) in MW
        and p.u.; `r`, `x`, `tap` and `shift` are (scenarios, branches) in p.u., as a ratio and in degrees.
        `outages` and `gen_outages` list for each scenario the zero-based rows to switch off. A single row is
        shared by all scenarios, and what is left out keeps the case's value.

        `q_limits=True` holds generators at their reactive limits as MATPOWER does; "two_way" also releases
        them. `slack` shares the imbalance in proportion to "pg", "pmax" or one weight per generator.
        """
        tol = checked_tol(tol)
        options = PLAIN
        if q_limits or is_shared(slack):
            options = Options(_q_rule(q_limits), checked_slack(self.grid, slack))
        scenarios = Scenarios.of(
            self.grid, pd, qd, pg, vg, outages, gen_outages, r=r, x=x, tap=tap, shift=shift
        )
        engine = self._engine
        if self._couplers and opens_a_coupler(self._couplers, scenarios.outages).any():
            if not self._apart:
                apart = Apart(self.grid, self._couplers)
                self._apart.append((apart, Engine(apart.grid, self._arguments[1])))
            apart, engine = self._apart[0]
            scenarios = apart.scenarios(scenarios)
        return Result(engine.solve(scenarios, tol, options), row_labels(pd, qd, pg, vg))


def solver_like(solver: Solver, grid: Grid) -> Solver:
    """One for `grid`, with the same model and threads."""
    return solver if grid is solver.grid else Solver(grid, *solver._arguments)


def _q_rule(q_limits: object) -> str | None:
    if not isinstance(q_limits, str) or not q_limits:
        return ONE_WAY if q_limits else None
    if (rule := q_limits.lower().replace("-", "_")) in (ONE_WAY, TWO_WAY):
        return rule
    if "two" in rule or "way" in rule:  # any other text has always meant True
        raise InputError(f'q_limits must be False, True or "two_way", not {q_limits!r}.')
    return ONE_WAY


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
    return Predictor(learned.predict, learned.rough, len(learned.grid.pg))
