"""The answers depend on neither the base MVA, the currency, the grid's size nor an idle dear unit."""

from pathlib import Path

import numpy as np
import pytest
from dispatch.recheck import loads
from numpy.testing import assert_allclose, assert_array_equal
from opf.truth import check_optimal, quietly, random_case, with_terms

from gnn_lse import OPF, load_case
from gnn_lse.arrays import read_only
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.answers import new_answers
from gnn_lse.opf.interior_point.kernels.records import CONVERGED, InteriorPointStart
from gnn_lse.opf.interior_point.layout import unsigned_indices
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.interior_point.settings import CHECK_ONLY_PASS, COLD_START_PASS
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of

DATA = Path(__file__).parents[1] / "data/opf"
SEEDS = range(12)

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def on_base(ppc, base_mva):
    branch = ppc["branch"].copy()
    branch[:, 2:5] *= (base_mva / ppc["baseMVA"]) ** np.array([1, 1, -1])
    return ppc | {"baseMVA": base_mva, "branch": branch}


def with_unit(ppc, bus, pmin, pmax, price):
    gen = np.zeros(ppc["gen"].shape[1])
    gen[[0, 5, 7, 8, 9]] = bus, 1, 1, pmax, pmin
    cost = np.zeros(ppc["gencost"].shape[1])
    cost[:5] = 2, 0, 0, 2, price
    return ppc | {"gen": np.vstack([ppc["gen"], gen]), "gencost": np.vstack([ppc["gencost"], cost])}


def solved(ppc, seed, **more):
    grid = quietly(ppc)
    return OPF(grid).solve(**loads(grid, 4, 0.4, 1.3, seed), **more)


def assert_same(best, expected, currency=1.0, rows=slice(None)):
    units = expected.pg.shape[1]
    assert_array_equal(best.status[rows], expected.status[rows])
    assert_allclose(best.cost[rows] / currency, expected.cost[rows], rtol=1e-6, atol=1e-6)
    assert_allclose(best.pg[rows, :units], expected.pg[rows], atol=2e-3)
    assert_allclose(best.price[rows] / currency, expected.price[rows], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("base_mva", [0.1, 100, 1e4])
def test_a_kw_feeder_has_pypowers_dispatch_on_any_base(base_mva):
    grid = quietly(on_base(load_case(DATA / "kw_feeder.m").to_ppc(), base_mva))
    best = OPF(grid).solve()
    check_optimal(grid, best)
    assert_allclose(best.pg[0], [4.206e-05, 0.00499996, 0.00998425], atol=2e-6)
    assert np.nanmax(best.flow.loading) < 100.001


def test_idle_penalty_units_leave_pypowers_answer():
    best = OPF(load_case(DATA / "penalty_units.m")).solve()
    assert best.cost[0] == pytest.approx(3356.2097, abs=2e-3)
    assert_allclose(best.pg[0], [109.3634, 11.1454, 50.3508, 0, 0, 0, 0], atol=5e-3)
    assert_allclose(best.price[0], [21.3745, 21.6559, 21.6687, 21.6546, 21.5175, 21.5942], atol=1e-3)


def test_penalty_units_run_where_they_are_needed_or_cheaper():
    grid = load_case(DATA / "penalty_units.m")
    best = OPF(grid).solve(pmax=np.append([50, 50, 50], grid.pmax[3:]))
    assert_allclose(best.pg[0, :3], 50, atol=1e-3)
    assert 20 < best.pg[0, 3:].sum() < 21 and best.price.max() == pytest.approx(1e6, rel=0.01)

    # The merit order clears at 0.01, and there is a dispatch without the unit at 10, but a dearer one.
    ppc = with_unit(load_case("ieee9").to_ppc(), 5, 0, 50, 10)
    ppc["gen"][:, 9] = 0
    ppc["gencost"][:3, 4:7] = [[0, 0.01, 0], [0, 0.01, 0], [5, 0, 0]]
    ppc["branch"][[0, 6], 5] = 140
    best = OPF(quietly(ppc)).solve()
    assert best.pg[0, 3] > 30 and best.price[0, 4] == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_another_base_changes_no_answer_and_no_cause(seed):
    ppc = random_case(seed)
    expected = solved(ppc, seed)
    for base_mva in (1, 1e5):
        best = solved(on_base(ppc, base_mva), seed)
        assert_same(best, expected)
        assert_allclose(best.causes["amount"], expected.causes["amount"], rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shed_price", [None, 30])
def test_another_currency_changes_no_answer(seed, shed_price):
    ppc = random_case(seed)
    expected = solved(ppc, seed, shed_price=shed_price)
    for currency in (1e-6, 1e6):
        scale = np.full(len(ppc["gen"]), currency)
        best = solved(ppc, seed, cost_scale=scale, shed_price=shed_price and shed_price * currency)
        assert_same(best, expected, currency)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_idle_dear_unit_changes_no_answer(seed):
    ppc = random_case(seed)
    expected = solved(ppc, seed)
    for price in (1e5, 1e9):
        best = solved(with_unit(ppc, ppc["bus"][-1, 0], 0, 9999, price), seed)
        assert_same(best, expected, rows=expected.optimal)


@pytest.mark.parametrize(("pmin", "pmax"), [(5, 5), (5, 50), (-5, 0)])
def test_a_dear_unit_that_must_run_or_a_precious_load_loosens_nothing(pmin, pmax):
    ppc = load_case("ieee30").to_ppc()
    best = solved(with_unit(ppc, 7, pmin, pmax, 1e7), 0)
    expected = solved(with_unit(ppc, 7, pmin, pmin, 0), 0)
    assert expected.optimal.any()
    assert_allclose(best.pg[expected.optimal], expected.pg[expected.optimal], atol=2e-3)


@pytest.mark.parametrize("factor", [1e-4, 1e3])
def test_a_smaller_or_larger_copy_of_a_grid_has_the_same_dispatch(factor):
    ppc = load_case("ieee30").to_ppc()
    expected = OPF(quietly(ppc)).solve()
    ppc["baseMVA"] *= factor
    ppc["bus"][:, 2:6] *= factor
    ppc["gen"][:, [1, 2, 3, 4, 8, 9]] *= factor
    ppc["branch"][:, 5:8] *= factor
    ppc["gencost"][:, 4] /= factor
    best = OPF(quietly(on_base(ppc, max(100, 10 * factor)))).solve()
    assert best.cost[0] / factor == pytest.approx(expected.cost[0], rel=2e-6)
    assert_allclose(best.pg / factor, expected.pg, atol=5e-3)


def test_starts_and_raw_answers_are_in_the_cases_units_as_stored_models_know_them():
    grid = quietly(with_terms(on_base(random_case(11), 1), 11))
    problem = problem_of(grid)
    program = Optimiser(problem, 1).program()
    batch = program.build_batch(data_of(problem, Scenarios.of(grid)), np.arange(1))
    found = new_answers(problem.network, 1, False, len(program.outputs.flexible.curve)).kernel_output
    found = found._replace(state=np.zeros((1, program.n_state + 2 * program.n_limit)))
    program.run(batch, COLD_START_PASS, found)
    assert problem.power_base > 10 and found.outcome[0] == CONVERGED

    state, limits = np.hsplit(found.state.copy(), [program.n_state])
    slack, multiplier = limits[:, ::2].astype(np.float32), limits[:, 1::2].astype(np.float32)
    outputs = state[0, 4 * program.layout.n_bus :]
    lower = 2 * (program.layout.n_bus + np.arange(len(outputs)))
    is_free = multiplier[0, lower] > 0
    assert_allclose(slack[0, lower[is_free]], (outputs - batch.tables.low[0])[is_free], atol=1e-4)
    assert_allclose(outputs[-found.flexible.shape[1] :], found.flexible[0])

    start = InteriorPointStart(
        read_only(state),
        unsigned_indices(np.arange(program.n_limit)),
        read_only(slack),
        read_only(multiplier),
    )
    program.run(batch._replace(start=start), CHECK_ONLY_PASS, found)
    assert found.outcome[0] == CONVERGED
    assert_allclose(found.state[:, program.n_state :], limits, rtol=1e-6)
