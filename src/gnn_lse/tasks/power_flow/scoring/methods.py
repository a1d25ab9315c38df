"""The rows of the table. Each method is a start, then perhaps a refinement."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.evaluation.settings import TOLERANCE
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.evaluation.timing import Stage, Timed, timed
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, strip_padding
from gnn_lse.models.base import VoltageModel
from gnn_lse.powerflow.refine import Refiner
from gnn_lse.powerflow.results.result import Result
from gnn_lse.powerflow.solver import Solver
from gnn_lse.tasks.power_flow.scoring.metrics import ScenarioErrors
from gnn_lse.tasks.power_flow.scoring.metrics import scenario_errors
from gnn_lse.tasks.power_flow.scoring.metrics import summarise_errors
from gnn_lse.tasks.power_flow.scoring.pypower_baselines import PypowerBaselines


@dataclass(frozen=True)
class Method:
    start: str | None  # None: the base case, which the refiner already holds
    refine: Stage | None = None
    most_scenarios: int | None = None


@dataclass(frozen=True)
class MethodResult:
    voltage: Array
    scenario_errors: ScenarioErrors
    row: dict[str, float | None]


class MethodComparison:
    """Everything that is compared for one model on one grid."""

    def __init__(self, grid: Grid, model: VoltageModel, train_voltage: Array, settings: ScoringSettings) -> None:
        self.model = model
        self.network = network_of(grid)
        self.refiner = refiner = Refiner(grid, threads=settings.evaluation.threads)
        mean = np.abs(train_voltage).mean(axis=0) * np.exp(1j * np.angle(train_voltage.mean(axis=0)))
        self._starts: dict[str, Callable[[Scenarios], Array]] = {
            "model": model.predict,
            "mean": lambda scenarios: np.tile(mean, (len(scenarios), 1)),
            "dc": refiner.dc,
            "flat": refiner.flat,
        }

        refine = settings.refine
        lse = _stage(refiner.lse, iterations=refine.lse_iterations, tol=refine.lse_tol)
        chord = partial(_stage, refiner.chord, iterations=refine.chord_iterations, tol=TOLERANCE)
        newton = _stage(refiner.newton, iterations=refine.nr_iterations, tol=TOLERANCE)
        refiners = {
            "lse": lse,
            "chord": chord(rough=model.rough),
            "nr5": _stage(refiner.newton, iterations=5, tol=TOLERANCE),
            "nr": newton,
        }
        self._methods = {"model": Method("model")}
        self._methods |= {f"model+{name}": Method("model", refiners[name]) for name in refine.methods}
        steps = getattr(model, "steps", None)
        if isinstance(steps, int):
            self._methods["base+steps"] = Method(None, chord(iterations=steps, tol=None))
            self._methods["base+2x_steps"] = Method(None, chord(iterations=2 * steps, tol=None))
        pypower = PypowerBaselines(grid)
        few = settings.evaluation.pypower_scenarios
        self._methods |= {
            "mean": Method("mean"),
            "dc": Method("dc"),
            "flat+lse": Method("flat", lse),
            "base+chord": Method(None, chord()),
            "solver": Method(None, partial(_checked, Solver(grid, threads=settings.evaluation.threads))),
            "flat+nr": Method("flat", newton),
            "nr": Method("flat", pypower.newton, few),
            "fdpf": Method("flat", pypower.decoupled, few),
        }

    def run(self, suite: LabelledScenarios) -> dict[str, MethodResult]:
        """Each start runs once; its time is added to every method that uses it."""
        starts = {
            name: timed(partial(_start, start), suite.scenarios) for name, start in self._starts.items()
        }
        return {
            name: self._outcome(method, suite, starts[method.start] if method.start else None)
            for name, method in self._methods.items()
        }

    def _outcome(self, method: Method, suite: LabelledScenarios, start: Timed | None) -> MethodResult:
        rows = slice(method.most_scenarios)
        scenarios = suite.scenarios[rows]
        stages = [replace(start, voltage=start.voltage[rows])] if start else []
        if method.refine:
            stages.append(timed(method.refine, scenarios, stages[0].voltage if start else None))
        last = stages[-1]
        if isinstance(result := last.voltage, Result):  # turned into phasors outside its time
            phasors = np.where(self.network.supplied, result.vm * np.exp(1j * np.deg2rad(result.va)), 1)
            last = replace(last, voltage=phasors)
        found = scenario_errors(self.network, scenarios, last.voltage, suite.voltage[rows])
        row = summarise_errors(found) | {
            "iterations": None if last.iterations is None else float(np.mean(last.iterations)),
            "us_per_scenario": 1e6 * sum(stage.batched for stage in stages),
            "us_single": 1e6 * sum(stage.single for stage in stages),
            "us_refining": 1e6 * last.batched if method.refine else None,
        }
        return MethodResult(last.voltage, found, row)


def _start(start: Callable[[Scenarios], Array], scenarios: Scenarios, _: None) -> tuple[Array, None]:
    return start(scenarios), None


def _checked(solver: Solver, scenarios: Scenarios, _: Array | None) -> tuple[Result, Array]:
    """As a user would call it, leaving out what is the case's own."""
    own = {name: getattr(scenarios, name) for name in ("pd", "qd", "pg", "vg", "r", "x")}
    for name in ("pg", "vg"):
        own[name] = None if np.array_equal(own[name], getattr(solver.grid, name)[None]) else own[name]
    off = None if scenarios.gen_outages is None else strip_padding(scenarios.gen_outages)
    result = solver.solve(
        **own, outages=scenarios.opened() if scenarios.outages.size else None, gen_outages=off
    )
    return result, result.iterations


def _stage(refine: Callable[..., Any], **options: Any) -> Stage:
    def stage(scenarios: Scenarios, start: Array | None) -> tuple[Array, Array]:
        refined = refine(scenarios, start, **options)
        return refined.voltage, refined.iterations

    return stage
