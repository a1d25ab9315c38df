"""Suites, methods and their timing."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gnn_lse import load_case
from gnn_lse.data.labels import label_with_pypower
from gnn_lse.data.settings import DataSettings
from gnn_lse.evaluation import timing
from gnn_lse.evaluation.scores import loss_history
from gnn_lse.evaluation.settings import REFINERS, EvaluationSettings, RefineSettings, ScoringSettings
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.tasks.power_flow.scoring.details import examples, quantiles
from gnn_lse.tasks.power_flow.scoring.methods import MethodComparison, time_stage
from gnn_lse.tasks.power_flow.scoring.suites import build_suite, near_collapse

GRID = load_case("ieee14")
DATA = DataSettings(100, load_range=[0.5, 1.5])
PROTOCOL = EvaluationSettings(["test"], scenarios=6, pypower_scenarios=3, seed=0, threads=1)
SETTINGS = ScoringSettings(RefineSettings(list(REFINERS), 3, None, 100, 20), PROTOCOL)
CASES = Path(__file__).parents[1] / "data" / "cases"


class Constant:
    """Predicts 1 p.u. everywhere, and NaN in the scenarios whose total load is listed."""

    needs_lse_pass = True

    def __init__(self, failing_loads=()):
        self.failing_loads = failing_loads

    def predict(self, scenarios):
        voltage = np.ones((len(scenarios), scenarios.pd.shape[1]), complex)
        voltage[np.isin(scenarios.pd.sum(axis=1), self.failing_loads)] = np.nan
        return voltage


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(timing, "_MOST_RUNS", 1)


def suite(name, grid=GRID, **protocol):
    return build_suite(name, grid, None, DATA, replace(PROTOCOL, **protocol))


def rows(model, labelled, grid=GRID, settings=SETTINGS):
    outcomes = MethodComparison(grid, model, labelled.voltage, settings).run(labelled)
    return {name: outcome.row for name, outcome in outcomes.items()}


def test_heavy_loads_lie_in_their_range():
    loaded = GRID.pd > 0
    factor = suite("heavy").labelled.scenarios.pd[:, loaded] / GRID.pd[loaded]
    assert 1.2 <= factor.min() < 1.25 and 1.45 < factor.max() <= 1.5


@pytest.mark.parametrize("name, depth", [("n1", 1), ("n2", 2)])
def test_outage_suites_agree_with_runpf(name, depth):
    labelled = suite(name, scenarios=3).labelled
    assert len(labelled) == 3
    for row, opened in enumerate(labelled.scenarios.outage_rows()):
        assert len(set(opened) - {-1}) == depth
        case = GRID.to_ppc()
        case["branch"][opened, 10] = 0
        case["bus"][:, 2], case["bus"][:, 3] = labelled.scenarios.pd[row], labelled.scenarios.qd[row]
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        assert converged
        np.testing.assert_allclose(np.angle(labelled.voltage[row], deg=True), solved["bus"][:, 8], atol=1e-5)


def test_a_radial_feeder_has_no_outage_suite():
    empty = suite("n1", load_case("ieee33"))
    assert empty.labelled is None and "radial" in empty.note


def test_unsolvable_scenarios_are_told():
    case = GRID.to_ppc()
    case["bus"][:, 2:4] *= 3.9
    empty = suite("heavy", load_case(case), scenarios=2)
    assert empty.labelled is None and "none of 2" in empty.note


def test_collapse_scenarios_solve_but_not_with_six_percent_more():
    near = near_collapse(GRID, 4, np.random.default_rng(0))
    assert len(label_with_pypower(GRID, near)) == 4
    assert len(label_with_pypower(GRID, replace(near, pd=near.pd * 1.06, qd=near.qd * 1.06))) == 0


@pytest.mark.parametrize("name", ["heavy", "n1"])
def test_converging_methods_reach_the_reference(name):
    table = rows(Constant(), suite(name).labelled)
    promised = "model model+lse model+chord model+nr5 model+nr nr fdpf mean dc flat+lse base+chord"
    assert set(table) == {*promised.split(), "flat+nr", "solver"}
    for method in ("model+chord", "model+nr", "base+chord", "flat+nr", "nr", "fdpf"):
        assert table[method]["within_tol"] == 1 and table[method]["va_mae_deg"] < 1e-5, method
    for method in ("model", "model+lse", "mean", "dc", "flat+lse"):
        assert table[method]["within_tol"] == 0, method
    assert (table["nr"]["scenarios"], table["model"]["scenarios"]) == (3, 6)
    refined = table["model+lse"]
    assert refined["us_per_scenario"] == pytest.approx(
        table["model"]["us_per_scenario"] + refined["us_refining"]
    )
    assert refined["us_single"] > table["model"]["us_single"]


@pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
@pytest.mark.parametrize("name", ["isolated_bus", "two_islands_two_slacks", "unsorted_bus_numbers"])
def test_awkward_grids(name):
    grid = load_case(CASES / f"{name}.m")
    table = rows(Constant(), suite("heavy", grid, scenarios=2).labelled, grid)
    for method in ("base+chord", "nr", "fdpf"):
        assert table[method]["within_tol"] == 1 and table[method]["vm_mae"] < 1e-7, method
    assert not any(row["failed"] for row in table.values())


def test_a_model_with_steps_meets_the_same_steps_unlearned():
    model = Constant()
    model.steps, model.needs_lse_pass = 2, False
    table = rows(model, suite("heavy").labelled)
    assert (table["base+steps"]["iterations"], table["base+2x_steps"]["iterations"]) == (2, 4)
    assert table["base+2x_steps"]["max_dp"] < table["base+steps"]["max_dp"] / 10


def test_the_opening_lse_pass_counts_as_an_iteration():
    one_step = replace(SETTINGS, refine=RefineSettings(["chord"], 3, None, 1, 20))
    table = rows(Constant(), suite("heavy").labelled, settings=one_step)
    assert (table["model+chord"]["iterations"], table["base+chord"]["iterations"]) == (2, 1)


def test_a_nan_prediction_is_counted_and_the_figures_survive_it():
    labelled = suite("heavy").labelled
    methods = MethodComparison(
        GRID, Constant(labelled.scenarios.pd.sum(axis=1)[:2]), labelled.voltage, SETTINGS
    )
    outcomes = methods.run(labelled)
    assert outcomes["model"].row["failed"] == outcomes["model+nr"].row["failed"] == 2
    assert outcomes["model+nr"].row["within_tol"] == pytest.approx(4 / 6)

    worst = examples(methods, labelled, outcomes)["worst"]
    assert worst["traces"]["model+lse"][0] == quantiles(outcomes)["model"][-1]
    assert worst["traces"]["model+chord"][1] == worst["traces"]["model+lse"][1]
    assert len(worst["vm"]["reference"]) == network_of(GRID).n_bus


def test_timing_leaves_out_the_first_call(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(timing, "perf_counter", lambda: clock[0])

    def stage(scenarios, start):
        clock[0] += (100 if clock[0] == 0 else 0) + 1 + 0.5 * len(scenarios)  # compile, call, work
        return start, None

    result = time_stage(stage, Scenarios.of(GRID, pd=np.zeros((10, 14))), np.ones((10, 14)))
    assert (result.batched, result.single) == pytest.approx((0.6, 1.5))


def test_history_joins_the_logs_of_a_resumed_run(tmp_path):
    logs = {2: "epoch,val/data,lr\n0,4,1\n1,3,1\n2,1e", 10: "epoch,val/data,weight/pq\n1,2,\n2,1,\n2,,0.5\n"}
    for version, text in logs.items():
        (tmp_path / f"csv/version_{version}").mkdir(parents=True)
        (tmp_path / f"csv/version_{version}/metrics.csv").write_text(text)
    assert loss_history(tmp_path) == {"val/data": [[0, 4], [1, 2], [2, 1]], "weight/pq": [[2, 0.5]]}
