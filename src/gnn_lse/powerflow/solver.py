"""`Solver`, the public entry to the power flow.

It checks the user's arguments, hands them to `engine.py`, and wraps the answer in a `Result`. The package's
docstring follows a scenario along the whole path.
"""

from os import PathLike

from numpy.typing import ArrayLike

from gnn_lse.errors import InputError, check_tolerance
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid, switching_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile, model_path
from gnn_lse.powerflow.conditions.couplers import SplitBusGrid, opens_a_coupler
from gnn_lse.powerflow.conditions.operation import DEFAULT_OPTIONS, ONE_WAY, TWO_WAY, PowerFlowOptions
from gnn_lse.powerflow.conditions.slack import check_slack, is_shared
from gnn_lse.powerflow.engine import DEFAULT_TOL, PowerFlowEngine, VoltagePredictor
from gnn_lse.powerflow.kernels.unrolled import FoldedModel
from gnn_lse.powerflow.results.result import Result
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.setup.folding import ARCHITECTURE, checked_weights, fold
from gnn_lse.powerflow.setup.prepared import prepare


class Solver:
    """AC power flow for many scenarios on one grid. Build it once and call `solve` as often as you like.

    A solver may be called from several threads at once. It can be pickled or copied, and the copy solves
    its base case again.

    Args:
        grid: The grid, from `load_case`.
        model: A model file's path, or a bundled model: "general" or "pretrained". Its prediction is where the
            iteration starts, and the answer is checked all the same. By default the start is the solved base
            case.
            The model is not used with generator outages, a shared slack, two-way reactive limits, changed
            branch parameters, an opened bus coupler or voltage devices.
        threads: The most threads that one call uses. By default, one for each available core.

    Attributes:
        grid: The grid that it solves.

    Raises:
        InputError: If `grid` is no `Grid`, the model cannot be used, or `threads` is not a positive integer.

    Examples:
        >>> import gnn_lse
        >>> solver = gnn_lse.Solver(gnn_lse.load_case("ieee14"))
        >>> result = solver.solve()  # the case as it stands
        >>> print(f"{result.losses[0]:.1f} MW")
        13.4 MW
    """

    def __init__(
        self, grid: Grid, model: str | PathLike[str] | None = None, threads: int | None = None
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"Solver needs a Grid from load_case(...), not a {type(grid).__name__}.")
        self.grid = grid
        self._model = model
        self._threads = threads
        self._engine = PowerFlowEngine(grid, threads, None if model is None else _start_model(model, grid))
        self._couplers = switching_of(grid).couplers
        self._split: tuple[SplitBusGrid, PowerFlowEngine] | None = None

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
        qg: ArrayLike | None = None,
    ) -> Result:
        """Solve each scenario, or say in its status why it has no solution.

        Every array has a row for each scenario, or a single row that all scenarios share. Its columns are in
        the order of the case file. Whatever is left out keeps the case's value.

        Args:
            pd: Active loads in MW, (scenarios, buses). A DataFrame labelled by bus numbers is read by label.
            qd: Reactive loads in MVAr, (scenarios, buses).
            pg: Scheduled active output in MW, (scenarios, generators).
            vg: Voltage set-points in p.u., (scenarios, generators).
            outages: For each scenario, a sequence of the zero-based branch rows to open. A boolean mask of
                shape (scenarios, branches) serves too.
            tol: The largest active or reactive power mismatch allowed at any bus, in p.u.
            q_limits: False ignores the generators' reactive limits. True fixes a generator for good at the
                limit that it violates, as MATPOWER does. "two_way" also releases it when its voltage crosses
                the set-point. Generators at a slack bus are never limited.
            gen_outages: As `outages`, for the generator rows to switch off.
            slack: Who covers the imbalance. "single" leaves it to the slack bus. "pg" and "pmax" share it
                among the generators in proportion to their scheduled output or their PMAX, and an array of
                shape (generators,) in proportion to its weights.
            r: Series resistances in p.u., (scenarios, branches).
            x: Series reactances in p.u., (scenarios, branches).
            tap: Tap ratios, where 0 means 1, (scenarios, branches).
            shift: Phase shifts in degrees, (scenarios, branches).
            qg: Reactive output in MVAr, (scenarios, generators), of the units that hold no voltage. Units
                that hold one bus together share its Q starting from these values. NaN leaves a value out.

        Returns:
            The voltages, flows and status of every scenario. A scenario that has no solution or holds a NaN
            raises nothing and leaves the others alone, so check `converged`.

        Raises:
            InputError: If a shape does not fit, an outage names no element, or an option is not valid.

        Examples:
            The case's load, then a fifth more with a branch open, then a load past voltage collapse:

            >>> import numpy as np
            >>> import gnn_lse
            >>> grid = gnn_lse.load_case("ieee14")
            >>> scale = np.array([[1.0], [1.2], [10.0]])
            >>> solver = gnn_lse.Solver(grid)
            >>> result = solver.solve(pd=grid.pd * scale, qd=grid.qd * scale, outages=[[], [3], []])
            >>> result.converged.tolist()
            [True, True, False]
            >>> result.vm.shape
            (3, 14)
        """
        tol = check_tolerance(tol)
        options = _checked_options(self.grid, q_limits, slack)
        scenarios = Scenarios.of(
            self.grid, pd, qd, pg, vg, outages, gen_outages, r=r, x=x, tap=tap, shift=shift, qg=qg
        )
        return Result(self._solve(scenarios, tol, options), row_labels(pd, qd, pg, vg))

    def _solve(self, scenarios: Scenarios, tol: float, options: PowerFlowOptions) -> Solution:
        engine = self._engine
        if self._couplers and opens_a_coupler(self._couplers, scenarios.outages).any():
            # Opening a bus coupler splits a bus in two, which takes a second grid: see couplers.py.
            if self._split is None:
                split_grid = SplitBusGrid(self.grid, self._couplers)
                self._split = (split_grid, PowerFlowEngine(split_grid.grid, self._threads))
            split_grid, engine = self._split
            scenarios = split_grid.convert_scenarios(scenarios)
        return engine.solve(scenarios, tol, options)


def solve_scenarios(
    solver: Solver,
    scenarios: Scenarios,
    tol: float = DEFAULT_TOL,
    q_limits: bool | str = False,
    slack: str | ArrayLike = "single",
) -> Solution:
    """Solve `scenarios` that are already checked, with `solver`. The rest is as in `Solver.solve`."""
    return solver._solve(scenarios, check_tolerance(tol), _checked_options(solver.grid, q_limits, slack))


def solver_for_grid(solver: Solver, grid: Grid) -> Solver:
    """Return a solver for `grid` with the model and threads of `solver`: itself, if that is its grid."""
    return solver if grid is solver.grid else Solver(grid, solver._model, solver._threads)


def _checked_options(grid: Grid, q_limits: bool | str, slack: str | ArrayLike) -> PowerFlowOptions:
    if not q_limits and not is_shared(slack):
        return DEFAULT_OPTIONS
    return PowerFlowOptions(_parse_q_limits(q_limits), check_slack(grid, slack))


def _parse_q_limits(q_limits: object) -> str | None:
    """Return the rule that the `q_limits` argument asks for: `ONE_WAY`, `TWO_WAY`, or None for no limits."""
    if not q_limits:
        return None
    if not isinstance(q_limits, str):
        return ONE_WAY
    rule = q_limits.lower().replace("-", "_")
    if rule in (ONE_WAY, TWO_WAY):
        return rule
    if "two" in rule or "way" in rule:
        raise InputError(f'q_limits must be False, True or "two_way", not {q_limits!r}.')
    return ONE_WAY  # released versions take any other text as True


def _start_model(model: str | PathLike[str], grid: Grid) -> FoldedModel | VoltagePredictor:
    path = model_path(model)
    stored = ModelFile.read(path)
    if stored.architecture == ARCHITECTURE:
        return fold(checked_weights(stored, path), prepare(grid))
    from gnn_lse.models.file import load_model  # only the other models need torch

    learned = load_model(path, grid)
    return VoltagePredictor(learned.predict, learned.needs_lse_pass, len(learned.grid.pg))
