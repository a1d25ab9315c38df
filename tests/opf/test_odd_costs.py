"""Negative prices, and the costs that earn a warning."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from opf.nets import grid_of, ring
from opf.truth import by_ipopt

from gnn_lse import OPF, GridWarning, load_case

CASE = Path(__file__).parents[1] / "data/opf/negative_price.m"
PYPOWERS_COSTS = [2923.85478, 1166.82728, 2366.81867]  # with the prices 31, -12 and 8 in gencost


def test_a_profile_may_hold_negative_prices(command, tmp_path):
    (prices := tmp_path / "prices.csv").write_text("time,3\n11:00,31\n12:00,-12\n13:00,8\n")
    assert command("opf", CASE, "--profile", f"cost_scale={prices}", "--out", tmp_path / "out") == 0
    assert_allclose(pd.read_csv(tmp_path / "out/summary.csv").cost, PYPOWERS_COSTS, atol=0.01)


def test_a_straight_piecewise_cost_takes_a_negative_factor_and_a_curved_one_does_not():
    ppc = load_case(CASE).to_ppc()
    ppc["gencost"] = [[2, 0, 0, 3, 0, 17, 0], [2, 0, 0, 3, 1e-9, 21, 0], [1, 0, 0, 3, 0, 0, 0.3, 0.1, 90, 30]]
    grid, scale = load_case(ppc), np.array([[1, 1, -36], [1, -1, 1]])
    with pytest.warns(GridWarning, match="generator 2: a negative cost_scale needs a linear cost"):
        best = OPF(grid).solve(cost_scale=scale)
    assert list(best.status) == ["optimal", "invalid_input"]
    assert_allclose([best.cost[0], by_ipopt(grid, cost_scale=scale[:1])[1][0]], PYPOWERS_COSTS[1], atol=0.01)


def with_controllable_load():
    net = ring()
    limits = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0}
    return net, pp.create_load(net, 1, 10, controllable=True, **limits)


def test_a_loads_cost_that_is_not_convex_is_named():
    net, load = with_controllable_load()
    pp.create_pwl_cost(net, load, "load", [[0, 10, -5], [10, 20, -60]])
    with pytest.warns(GridWarning, match="the cost of load 3 is not convex, so its lower hull"):
        OPF(grid_of(net))
    net, load = with_controllable_load()
    pp.create_poly_cost(net, load, "load", -30, cp2_eur_per_mw2=-1)
    with pytest.warns(GridWarning, match="the cost of load 3 is not convex, so a cheaper dispatch"):
        OPF(grid_of(net))


def test_a_units_polynomial_is_named_if_it_is_concave_within_its_limits():
    ppc = load_case(CASE).to_ppc()
    ppc["gencost"] = [[2, 0, 0, 4, -1e-4, c2, 20, 0] for c2 in (0.1, 0.01, 0.1)]
    with pytest.warns(GridWarning, match="in dispatch, gencost row 2 is not convex"):
        OPF(load_case(ppc))


@pytest.mark.parametrize("second", ["poly", "pwl"])
def test_a_second_cost_row_is_named_and_used(second):
    net = ring()
    if second == "poly":
        pp.create_poly_cost(net, 0, "gen", 5, check=False)
    else:
        pp.create_pwl_cost(net, 0, "gen", [[0, 90, 5]], check=False)
    with pytest.warns(GridWarning, match=f"gen 0 has more than one cost row, and that of {second}_cost"):
        assert OPF(grid_of(net)).solve().pg[0, 1] == pytest.approx(90, abs=1e-3)


@pytest.mark.filterwarnings("error::gnn_lse.GridWarning")
def test_convex_costs_and_a_row_for_each_power_get_no_warning():
    net, load = with_controllable_load()
    pp.create_pwl_cost(net, load, "load", [[0, 10, -60], [10, 20, -5]])
    pp.create_pwl_cost(net, 0, "gen", [[-40, 40, 1]], power_type="q", check=False)
    assert OPF(grid_of(net)).solve().optimal[0]
