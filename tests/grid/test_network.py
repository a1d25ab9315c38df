import numpy as np
import pytest
from numpy.testing import assert_allclose
from powerflow.truth import make_case, random_case
from pypower.api import ext2int, makeYbus

from gnn_lse import GridWarning, Solver, load_case
from gnn_lse.grid.bundled import BUNDLED_NAMES
from gnn_lse.grid.grid import network_of

LINES = [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1)]


@pytest.mark.parametrize("case", [*BUNDLED_NAMES, *range(5)])
def test_admittances_are_pypowers(case):
    grid = load_case(case if case in BUNDLED_NAMES else random_case(case))
    ppc = ext2int(grid.to_ppc())
    expected = makeYbus(ppc["baseMVA"], ppc["bus"], ppc["branch"])[0]
    assert_allclose(network_of(grid).ybus().toarray(), expected.toarray(), atol=1e-9)


@pytest.mark.parametrize("first_type", [3, 1], ids=["slack without a generator", "no slack"])
def test_the_first_pv_bus_stands_in_for_the_slack(first_type):
    ppc = make_case([(1, first_type, 5, 0), (2, 2, 0, 0), (3, 2, 0, 0)], [(3, 1, 1), (2, 0, 1)], LINES)
    with pytest.warns(GridWarning, match="PV bus 2 is the slack"):
        result = Solver(load_case(ppc)).solve()
    assert result.va[0, 1] == 0
    assert_allclose(result.pg[0], [1, 4 + result.losses[0]], atol=1e-6)


def test_the_last_of_conflicting_set_points_holds():
    ppc = make_case(
        [(1, 3, 0, 0), (2, 2, 0, 0), (3, 1, 5, 1)], [(1, 0, 1), (2, 1, 1.03), (2, 1, 1.01)], LINES
    )
    with pytest.warns(GridWarning, match="conflicting voltage set-points at bus 2"):
        assert Solver(load_case(ppc)).solve().vm[0, 1] == pytest.approx(1.01)


def test_an_island_with_no_slack_is_unsupplied():
    ppc = make_case([(1, 3, 0, 0), (2, 1, 2, 0), (3, 2, 7, 1)], [(1, 0, 1), (3, 5, 1)], LINES[:1])
    with pytest.warns(GridWarning, match="no path to a slack from bus 3"):
        result = Solver(load_case(ppc)).solve()
    assert list(np.isnan(result.vm[0])) == [False, False, True]
    assert (result.converged[0], result.unserved_mw[0], result.pg[0, 1]) == (True, 7, 0)


def test_two_slacks_in_one_island_hold_their_own_angles():
    ppc = make_case([(1, 3, 0, 0), (2, 1, 20, 5), (3, 3, 0, 0)], [(1, 0, 1), (3, 0, 1.02)], LINES)
    ppc["bus"][2, 8] = 4
    result = Solver(load_case(ppc)).solve(outages=[[], [0], [0, 1]])
    assert_allclose(result.va[:, [0, 2]], [[0, 4]] * 3, atol=1e-12)
    assert_allclose(result.unserved_mw, [0, 0, 20])
    assert_allclose(result.pg.sum(axis=1), 20 - result.unserved_mw + result.losses, atol=1e-6)


def test_a_grid_of_slacks_alone():
    ppc = make_case([(1, 3, 4, 0), (2, 3, 0, 0)], [(1, 0, 1), (2, 0, 1)], LINES[:1])
    assert_allclose(Solver(load_case(ppc)).solve().pg, [[4, 0]], atol=1e-9)


def test_generators_with_infinite_limits_share_a_finite_output():
    ppc = make_case([(1, 3, 0, 0), (2, 2, 0, 0), (3, 1, 30, 20)], [(1, 0, 1), (2, 1, 1), (2, 1, 1)], LINES)
    finite = Solver(load_case(ppc)).solve()
    ppc["gen"][1:, 3:5] = np.inf, -np.inf
    assert_allclose(Solver(load_case(ppc)).solve(q_limits=True).qg, finite.qg, atol=1e-9)


def test_a_grid_cannot_be_changed():
    grid = load_case("ieee9")
    grid.to_ppc()["bus"][:, 2] = 0
    assert grid.to_ppc()["bus"][:, 2].sum() == 315
    with pytest.raises(ValueError, match="read-only"):
        grid.pd[0] = 1
    with pytest.raises(AttributeError, match="immutable"):
        grid.pd = grid.pd * 2


def test_reversed_reactive_limits_do_not_loop_for_ever():
    ppc = make_case([(1, 3, 0, 0), (2, 2, 0, 0), (3, 1, 30, 20)], [(1, 0, 1), (2, 1, 1)], LINES)
    ppc["gen"][1, 3:5] = 2, 5
    assert Solver(load_case(ppc)).solve(q_limits=True).qg[0, 1] == 2
