"""Scenarios without an optimum: their causes, shedding, and outages that split the grid."""

import numpy as np
import pytest
from dispatch.recheck import pypower_cost
from numpy.testing import assert_allclose
from opf.truth import by_ipopt, check_optimal, quietly

from gnn_lse import OPF, load_case

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning", "ignore::PendingDeprecationWarning")


def line(pd=50, qd=0, pmin=0, pmax=200, qmax=99, x=0.01, rating=0, angle=360, vmin=0.9):
    """A unit at bus 7, held at 1 p.u., and a load at bus 3 beyond a lossless line."""
    bus = [[7, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1, 1], [3, 1, pd, qd, 0, 0, 1, 1, 0, 110, 1, 1.1, vmin]]
    gen, branch = (
        [[7, 0, 0, qmax, -99, 1, 100, 1, pmax, pmin]],
        [[7, 3, 0, x, 0, rating, 0, 0, 0, 0, 1, -angle, angle]],
    )
    return load_case(
        {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": [[2, 0, 0, 2, 20, 0]]}
    )


@pytest.mark.parametrize(
    ("grid", "kind", "elements", "amount"),
    [
        (line(pmax=30), "short_p", {3, 7}, 20),
        (line(pmin=80), "surplus_p", {3, 7}, 30),
        (line(qd=40, qmax=10, x=1e-4), "short_q", {3, 7}, 30),
        (line(rating=35), "overload", {1}, 15),
        (line(pd=0, qd=50, x=0.18, vmin=0.95), "low_voltage", {3}, 0.05),  # 0.9 (1 - 0.9) = 0.5 x 0.18
        (line(x=0.1, angle=1), "angle_difference", {1}, np.rad2deg(np.arcsin(0.1)) / 2 - 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_cause_is_the_least_violation_in_the_users_units(grid, kind, elements, amount):
    best = OPF(grid).solve()
    causes = best.causes.to_pydict()
    assert best.status[0] == "infeasible" and not best.used_ipopt[0]
    assert set(causes["kind"]) == {kind} and set(causes["element"]) <= elements
    assert sum(causes["amount"]) == pytest.approx(amount, rel=0.01)
    check_optimal(grid, best)


def test_the_edge_of_feasibility_is_found_from_both_sides():
    margins = np.array([1, 0.1, 0.01, -0.01, -0.1, -1])
    best = OPF(line(pmax=50)).solve(pd=np.column_stack([0 * margins, 50 - margins]))
    assert list(best.status) == ["optimal"] * 3 + ["infeasible"] * 3


def test_a_price_far_above_the_typical_one_is_no_sign_of_infeasibility():
    ppc = load_case("ieee9").to_ppc()
    ppc["gen"][:, 8], ppc["gen"][:, 9] = [300, 10, 50], 0
    ppc["branch"][:, 5] = 0
    ppc["gencost"] = [[2, 0, 0, 2, price, 0] for price in (0.001, 0.001, 1e5)]
    best = OPF(load_case(ppc)).solve()
    assert best.optimal[0] and best.price[0, 2] == pytest.approx(1e5, rel=1e-4)


@pytest.mark.parametrize("price", [0, 2, 100, 1e4, 1e6])
def test_shedding_costs_what_ipopt_finds_and_keeps_the_power_factor(price):
    grid = load_case("ieee30")
    scenarios = {"pd": grid.pd * [[0.8], [1.3], [2.5]], "qd": grid.qd * [[0.8], [1.3], [2.5]]}
    best, (theirs, cost) = OPF(grid).solve(**scenarios, shed_price=price), by_ipopt(grid, price, **scenarios)
    assert best.optimal.all() and not best.used_ipopt.any() and not len(best.causes)
    check_optimal(grid, best, **scenarios)
    total = best.cost + price * best.shed_mw.sum(axis=1)
    assert_allclose(total, cost + price * theirs.shed.sum(axis=1), rtol=1e-5, atol=1e-2)
    assert (best.shed_mw[0].sum() < 1e-2) == (price >= 100) and best.price.max() <= price * (1 + 1e-4) + 1e-3


def test_load_that_is_cut_off_is_a_cause_or_is_shed():
    grid, outages = load_case("ieee30"), [[33], []]
    scenarios = {"pd": grid.pd * 0.8, "qd": grid.qd * 0.8, "outages": outages}
    best, shedding = (OPF(grid).solve(**scenarios, shed_price=price) for price in (None, 500))
    assert list(best.status) == ["infeasible", "optimal"] and not best.used_ipopt.any()
    lost = {"scenario": [1, 1], "kind": ["short_p", "short_q"], "element": [26, 26]}
    assert best.causes.to_pydict() == lost | {"amount": pytest.approx([2.8, 1.84])}
    check_optimal(grid, shedding, **scenarios)
    assert_allclose(
        [shedding.shed_mw[0].sum(), shedding.flow.unserved_mw[0], best.flow.unserved_mw[0]], 2.8, atol=1e-3
    )
    assert shedding.price[0, 25] == 500


def test_a_slack_that_is_cut_off_or_tripped_gives_way_to_another_reference():
    grid, ppc = load_case("ieee9"), load_case("ieee9").to_ppc()
    ppc["bus"][:2, 1], ppc["gen"][0, 7], ppc["branch"][0, 10] = (4, 3), 0, 0
    best = OPF(grid).solve(outages=[[0], []], gen_outages=[[], [0]])
    assert best.optimal.all() and not best.pg[:, 0].any()
    assert_allclose(best.cost, pypower_cost(ppc), rtol=2e-6)
    assert_allclose(best.flow.va[0], OPF(quietly(ppc)).solve().flow.va[0], atol=1e-3)
    assert_allclose(by_ipopt(grid, outages=[[0]])[1], best.cost[0], rtol=2e-6)


def test_with_no_unit_left_all_load_is_short():
    best = OPF(load_case("ieee9")).solve(gen_outages=[[0, 1, 2]])
    causes = best.causes.to_pandas()
    assert best.status[0] == "infeasible" and causes.amount[causes.kind == "short_p"].sum() == pytest.approx(
        315
    )
