"""The methods that a power-flow model is compared with. Each is a start, and then perhaps a refinement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.evaluation.scores import Row
from gnn_lse.evaluation.settings import TOLERANCE, ScoringSettings
from gnn_lse.evaluation.timing import timed
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, strip_padding
from gnn_lse.models.any_grid import ModelOnGrid
from gnn_lse.models.base import VoltageModel
from gnn_lse.powerflow.refine import Refiner
from gnn_lse.powerflow.results.result import Result
from gnn_lse.powerflow.solver import Solver
from gnn_lse.tasks.power_flow.scoring.metrics import ScenarioErrors, scenario_errors, summarise_errors
from gnn_lse.tasks.power_flow.scoring.pypower_baselines import PypowerBaselines
from gnn_lse.tasks.power_flow.scoring.twins import decoupled_twin, untrained_twin

# A stage takes scenarios and the previous stage's voltages. It returns voltages or a `Result`, and each
# scenario's iterations or None.
Stage = Callable[[Scenarios, Array | None], tuple[Any, Array | None]]

_SINGLE_CALLS = (3, 15)  # the fewest and the most calls with one scenario that are timed
_SINGLE_SECONDS = 0.02  # between those, the calls end once they have taken this long


@dataclass(frozen=True)
class Method:
    """One row of a suite's table.

    Attributes:
        start: The name of its start. None is the solved base case, which the refiner already holds.
        refine: What follows the start.
        most_scenarios: A slow method runs on only the first so many of a suite.
    """

    start: str | None
    refine: Stage | None = None
    most_scenarios: int | None = None


@dataclass(frozen=True)
class MethodResult:
    """A method's (scenarios, buses) voltages on one suite, their errors, and its row of the table."""

    voltage: Array
    errors: ScenarioErrors
    row: Row


@dataclass(frozen=True)
class TimedStage:
    """What a `Stage` returned for a whole suite, and how long it takes."""

    voltage: Any
    iterations: Array | None
    batched: float  # seconds for each scenario, in the fastest run over the whole suite
    single: float  # the median seconds of a call with one scenario


class MethodComparison:
    """Runs a model, its refinements and the methods with no learning, on the suites of one grid.

    Args:
        grid: The grid of the suites.
        model: The trained model.
        train_voltage: (scenarios, buses) solved phasors, whose mean is a baseline. None is for a run on many
            grids, which has no labels. Its table leaves out the slow and the crude baselines too.
        settings: The refinements to run, and the threads.
    """

    def __init__(
        self, grid: Grid, model: VoltageModel, train_voltage: Array | None, settings: ScoringSettings
    ) -> None:
        self.model = model
        self.network = network_of(grid)
        self.refiner = Refiner(grid, threads=settings.evaluation.threads)
        self._starts: dict[str, Callable[[Scenarios], Array]] = {
            "model": model.predict,
            "dc": self.refiner.dc,
        }

        refine = settings.refine
        lse = _stage(self.refiner.lse, iterations=refine.lse_iterations, tol=refine.lse_tol)
        chord = partial(_stage, self.refiner.chord, iterations=refine.chord_iterations, tol=TOLERANCE)
        newton = _stage(self.refiner.newton, iterations=refine.nr_iterations, tol=TOLERANCE)
        refinements = {
            "lse": lse,
            "chord": chord(rough=model.needs_lse_pass),
            "nr5": _stage(self.refiner.newton, iterations=5, tol=TOLERANCE),
            "nr": newton,
        }
        self._methods = {"model": Method("model")}
        self._methods |= {f"model+{name}": Method("model", refinements[name]) for name in refine.methods}

        steps = getattr(model, "steps", None)
        if isinstance(steps, int):
            self._methods["base+steps"] = Method(None, chord(iterations=steps, tol=None))
            self._methods["base+2x_steps"] = Method(None, chord(iterations=2 * steps, tol=None))
        if train_voltage is None or isinstance(model, ModelOnGrid):
            self._starts |= {
                "untrained": untrained_twin(model).predict,
                "fdpf_steps": decoupled_twin(model).predict,
            }
            self._methods |= {name: Method(name) for name in ("untrained", "fdpf_steps")}

        solver = Method(None, partial(_solve_as_a_user, Solver(grid, threads=settings.evaluation.threads)))
        if train_voltage is None:
            self._methods |= {"dc": Method("dc"), "solver": solver}
            return
        mean = np.abs(train_voltage).mean(axis=0) * np.exp(1j * np.angle(train_voltage.mean(axis=0)))
        self._starts |= {
            "mean": lambda scenarios: np.tile(mean, (len(scenarios), 1)),
            "flat": self.refiner.flat,
        }
        pypower = PypowerBaselines(grid)
        subsample = settings.evaluation.pypower_scenarios
        self._methods |= {
            "mean": Method("mean"),
            "dc": Method("dc"),
            "flat+lse": Method("flat", lse),
            "base+chord": Method(None, chord()),
            "solver": solver,
            "flat+nr": Method("flat", newton),
            "nr": Method("flat", pypower.newton, subsample),
            "fdpf": Method("flat", pypower.decoupled, subsample),
        }

    def run(self, suite: LabelledScenarios) -> dict[str, MethodResult]:
        """Run every method on `suite`. Each start runs once, and its time counts for all that use it."""
        starts = {
            name: time_stage(partial(_start, start), suite.scenarios) for name, start in self._starts.items()
        }
        return {
            name: self._result(method, suite, starts[method.start] if method.start else None)
            for name, method in self._methods.items()
        }

    def _result(self, method: Method, suite: LabelledScenarios, start: TimedStage | None) -> MethodResult:
        rows = slice(method.most_scenarios)
        scenarios = suite.scenarios[rows]
        stages = [replace(start, voltage=start.voltage[rows])] if start else []
        if method.refine:
            stages.append(time_stage(method.refine, scenarios, stages[0].voltage if start else None))
        last = stages[-1]
        voltage = last.voltage
        if isinstance(voltage, Result):  # it becomes phasors outside its time
            voltage = np.where(self.network.supplied, voltage.vm * np.exp(1j * np.deg2rad(voltage.va)), 1)

        errors = scenario_errors(self.network, scenarios, voltage, suite.voltage[rows])
        row = summarise_errors(errors) | {
            "iterations": None if last.iterations is None else float(np.mean(last.iterations)),
            "us_per_scenario": 1e6 * sum(stage.batched for stage in stages),
            "us_single": 1e6 * sum(stage.single for stage in stages),
            "us_refining": 1e6 * last.batched if method.refine else None,
        }
        return MethodResult(voltage, errors, row)


def time_stage(stage: Stage, scenarios: Scenarios, start: Array | None = None) -> TimedStage:
    """Run `stage` from the voltages `start`, on all `scenarios` at once and then on one at a time."""

    def arguments(rows: slice) -> tuple[Scenarios, Array | None]:
        return scenarios[rows], None if start is None else start[rows].copy()

    (batched,) = timed([stage], partial(arguments, slice(None)))
    fewest, most = _SINGLE_CALLS
    single: list[float] = []
    for row in range(min(len(scenarios), most)):
        (call,) = timed([stage], partial(arguments, slice(row, row + 1)), enough_seconds=0, warm_up=row == 0)
        single.append(call.seconds)
        if len(single) >= fewest and sum(single) >= _SINGLE_SECONDS:
            break
    voltage, iterations = batched.result
    return TimedStage(voltage, iterations, batched.seconds / len(scenarios), median(single))


def _start(start: Callable[[Scenarios], Array], scenarios: Scenarios, _: None) -> tuple[Array, None]:
    return start(scenarios), None


def _solve_as_a_user(solver: Solver, scenarios: Scenarios, _: Array | None) -> tuple[Result, Array]:
    """Call `Solver.solve`, and leave out the arguments that are the case's own."""
    given = {name: getattr(scenarios, name) for name in ("pd", "qd", "pg", "vg", "r", "x")}
    for name in ("pg", "vg"):
        if np.array_equal(given[name], getattr(solver.grid, name)[None]):
            given[name] = None
    outages = scenarios.opened() if scenarios.outages.size else None
    gen_outages = None if scenarios.gen_outages is None else strip_padding(scenarios.gen_outages)
    result = solver.solve(**given, outages=outages, gen_outages=gen_outages)
    return result, result.iterations


def _stage(refine: Callable[..., Any], **options: Any) -> Stage:
    def stage(scenarios: Scenarios, start: Array | None) -> tuple[Array, Array]:
        refined = refine(scenarios, start, **options)
        return refined.voltage, refined.iterations

    return stage
