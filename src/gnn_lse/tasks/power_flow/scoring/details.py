"""What the report's figures need beyond the table."""

from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.tasks.power_flow.scoring.methods import MethodComparison, MethodResult
from gnn_lse.tasks.power_flow.scoring.metrics import scenario_errors

_PERCENTILES = (0, 5, 25, 50, 75, 95, 100)
_EXAMPLES = {"typical": 0.5, "borderline": 0.95, "worst": 1.0}  # rank by the raw model's mismatch
_TRACED_ITERATIONS = 10
_PROFILED = ("model", "model+lse", "model+chord")


def quantiles(outcomes: dict[str, MethodResult]) -> dict[str, list[float]]:
    """For each method, percentiles of the finite scenarios' largest mismatch."""
    return {
        name: _short(np.percentile(outcome.errors.mismatch[outcome.errors.finite], _PERCENTILES))
        for name, outcome in outcomes.items()
        if outcome.errors.finite.any()
    }


def examples(
    methods: MethodComparison, suite: LabelledScenarios, outcomes: dict[str, MethodResult]
) -> dict[str, Any]:
    """Voltage profiles and convergence traces of three scenarios."""
    raw = outcomes["model"]
    network = methods.network
    refiner = methods.refiner
    ranked = np.argsort(raw.errors.mismatch)[: raw.errors.finite.sum()]  # NaN sorts last
    if not len(ranked):
        return {}
    rows = ranked[[round(rank * (len(ranked) - 1)) for rank in _EXAMPLES.values()]]
    scenarios = suite.scenarios[rows]
    start = raw.voltage[rows]
    reference = suite.voltage[rows]

    counts = range(1, _TRACED_ITERATIONS + 1)
    rough = methods.model.needs_lse_pass  # then chord's first iteration is its lse pass
    iterates = {
        "model+lse": [start] + [refiner.lse(scenarios, start, iterations=k).voltage for k in counts],
        "model+chord": [start]
        + [
            refiner.chord(scenarios, start, rough=rough, iterations=k - rough, tol=None).voltage
            for k in counts
        ],
        "base+chord": [np.tile(refiner.base_voltage, (len(rows), 1))]
        + [refiner.chord(scenarios, iterations=k, tol=None).voltage for k in counts],
    }
    traces = {
        name: np.array(
            [scenario_errors(network, scenarios, voltage, reference).mismatch for voltage in voltages]
        )
        for name, voltages in iterates.items()
    }
    profiles = {"reference": reference} | {
        name: outcomes[name].voltage[rows] for name in _PROFILED if name in outcomes
    }
    profiles = {name: voltage[:, network.supplied] for name, voltage in profiles.items()}
    return {
        label: {
            "vm": {name: _short(np.abs(voltage[i])) for name, voltage in profiles.items()},
            "va": {name: _short(np.angle(voltage[i], deg=True)) for name, voltage in profiles.items()},
            "traces": {name: _short(trace[:, i]) for name, trace in traces.items()},
        }
        for i, label in enumerate(_EXAMPLES)
    }


def _short(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
