"""What MATPOWER and PowerModels add to PGLib's problem, and all additions together on random grids."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from opf.truth import by_ipopt, quietly, random_case, with_terms
from scipy.optimize import minimize_scalar

from gnn_lse import OPF, Dispatcher, load_case
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.dispatch import DispatchMLP
from gnn_lse.models.file import save_model
from gnn_lse.opf.interior_point import optimiser
from gnn_lse.opf.problem.constraints import OperatingPoint, constraints
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.record import record_of
from gnn_lse.tasks.dispatch.data import DispatchDataSettings

LIMITS = Path(__file__).parents[1] / "data/limits"
pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


@pytest.mark.filterwarnings("error::gnn_lse.GridWarning")
@pytest.mark.parametrize(
    ("name", "outages", "cost", "pg"),
    [
        ("m_opf_flexible_load.m", [], 1941.3649, [154.985, 14.978, 0, -17.394]),
        ("m_opf_repeated_cost_point.m", [], 3047.2136, [90, 60.964, 0]),
        ("m_opf_slack_cut_off.m", [0], 4903.4814, [0, 110, 41.157]),
        ("m_opf_version1_costs.m", [], 2514.4356, [152.317, 0, 0]),
        ("pm_opf_current_rating.json", [], 3142.0865, [100.261, 50.832, 0]),
    ],
)
def test_the_optimum_is_pypowers(name, outages, cost, pg):
    grid = load_case(LIMITS / name)
    for answer in (OPF(grid).solve(outages=[outages]), Dispatcher(grid).solve(outages=[outages])):
        assert answer.cost[0] == pytest.approx(cost, rel=1e-6) and answer.flow.unserved_mw[0] == 0
        assert_allclose(answer.pg[0], pg, atol=2e-3)


def test_a_solved_format_1_case_has_no_angle_limits(tmp_path):
    text = (
        (LIMITS / "m_opf_version1_costs.m").read_text().replace("\t0\t0\t1;", "\t0\t0\t1\t80\t20\t-79\t-18;")
    )
    (tmp_path / "solved.m").write_text(text.replace("areas, gencost]", "gencost]"))
    assert OPF(load_case(tmp_path / "solved.m")).solve().cost[0] == pytest.approx(2514.4356)


@pytest.mark.parametrize("q_cost", [[2, 0, 0, 3, 0.8, 3, 1], [1, 0, 0, 3, -15, 90, -4, 5, 15, 0]])
@pytest.mark.parametrize("q_range", [(0, -15), (15, 0)])
def test_a_dispatchable_load_keeps_its_power_factor_beside_a_unit_and_pays_for_its_q(q_range, q_cost):
    ppc = load_case(LIMITS / "m_opf_flexible_load.m").to_ppc()
    ppc["gen"][3, [0, 3, 4]], ratio = (3, *q_range), sum(q_range) / -30
    p_costs = [*ppc["gencost"][:3].tolist(), [1, 0, 0, 3, -30, -1000, -6, -300, 0, 0]]
    ppc["gencost"] = [*p_costs, *[[2, 0, 0, 1, 0]] * 3, q_cost]
    grid = load_case(ppc)

    def fixed_at(p):
        ppc["gen"][3, [3, 4, 8, 9]] = p * ratio, p * ratio, p, p
        return OPF(load_case(ppc)).solve().cost[0]

    least = minimize_scalar(fixed_at, bounds=(-30, 0), options={"xatol": 1e-3})
    for answer in (OPF(grid).solve(), Dispatcher(grid).solve()):
        assert answer.cost[0] == pytest.approx(least.fun, abs=0.03)
        assert answer.qg[0, 3] == pytest.approx(ratio * answer.pg[0, 3], abs=1e-5)


def test_a_model_never_passes_a_load_off_its_power_factor(tmp_path):
    model = DispatchMLP(grid := load_case(LIMITS / "m_opf_flexible_load.m"))
    model.prepare(ScenarioSampler(grid, DispatchDataSettings(50, labels=False)))
    save_model(path := tmp_path / "model.safetensors", model)
    with pytest.warns(UserWarning, match="power factor"):
        answer = Dispatcher(grid, path).solve(pd=np.outer([0.85, 0.9, 1], grid.pd), qd=0.8 * grid.qd)
    assert_allclose(answer.qg[:, 3], answer.pg[:, 3] / 2, atol=0.01)


@pytest.mark.parametrize(
    ("cost", "sent"),
    [
        ({}, 40),
        ({"model": 2, "cost": [1e5, 0, 0]}, None),
        ({"model": 1, "cost": [0, 0, 0.2, 0, 0.4, 2000]}, 20),
    ],
)
def test_a_powermodels_dc_line_is_a_control(tmp_path, cost, sent):
    data = json.loads((LIMITS / "pm_opf_current_rating.json").read_text())
    line = {"f_bus": 1, "t_bus": 4, "pf": 0.1, "pt": -0.09, "vf": 1, "vt": 1, "loss0": 0.005, "loss1": 0.02}
    ranges = {"pminf": 0, "pmaxf": 0.4, "pmint": -0.5, "pmaxt": 0.1}
    data["dcline"] = {"1": line | ranges | cost}
    (tmp_path / "dc.json").write_text(json.dumps(data))
    best = OPF(grid := load_case(tmp_path / "dc.json")).solve()
    taken, given = best.pg[0, 3:]
    sent = sent or (0.98 * best.price[0, 3] - best.price[0, 0]) / 20  # where its marginal cost is its worth
    assert_allclose([-taken, given], [sent, 0.98 * sent - 0.5], atol=1e-3)
    assert Dispatcher(grid).solve().cost[0] == pytest.approx(best.cost[0], rel=2e-6)


@pytest.mark.parametrize("seed", range(8))
def test_random_grids_with_every_term_agree_with_ipopt_and_the_statement_of_record(seed):
    grid, shed_price = quietly(with_terms(random_case(seed), seed)), 900.0 if seed % 2 else None
    problem, base = problem_of(grid), grid.base_mva
    given = {"pd": np.outer([0.4, 0.7, 1], grid.pd), "qd": np.outer([0.4, 0.7, 1], grid.qd)}
    best = OPF(grid).solve(**given, shed_price=shed_price)
    found, cost = by_ipopt(grid, shed_price, **given)
    assert (best.optimal >= np.isfinite(cost)).all() and "unsolved" not in best.status
    both = np.isfinite(cost)
    own = best.cost + (shed_price or 0) * best.shed_mw.sum(axis=1)
    assert_allclose(
        own[both], (cost + (shed_price or 0) * found.shed.sum(axis=1))[both], rtol=2e-5, atol=0.01
    )

    data = data_of(problem, Scenarios.of(grid, **given), shed_price)
    va = np.unwrap(np.deg2rad(best.flow.va))
    shed = best.shed_mw / base / np.where(data.pd > 0, data.pd, 1)
    point = OperatingPoint(best.flow.vm, va, best.pg / base, best.qg / base, shed, record_of(best).flexible)
    for name, stated in constraints(problem, data, point).items():
        assert np.abs(stated.excess[best.optimal]).max(initial=0) <= 1e-6, name


@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_ipopts_answer_passes_the_check(seed, monkeypatch):
    grid = quietly(with_terms(random_case(seed), seed))
    best = OPF(grid).solve(shed_price=900)
    monkeypatch.setattr(optimiser.Optimiser, "_attempt", lambda *_: None)
    last = OPF(grid).solve(shed_price=900)
    assert last.used_ipopt[0] and last.optimal[0]
    assert_allclose(
        [last.cost, last.shed_mw.sum(axis=1)], [best.cost, best.shed_mw.sum(axis=1)], rtol=1e-4, atol=0.02
    )
