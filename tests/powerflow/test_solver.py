import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from powerflow.truth import make_case, phasors, pypower_case, pypower_voltage, random_case, random_loads

import gnn_lse
from gnn_lse import InputError, Solver, Status, load_case
from gnn_lse.grid.grid import network_of

GRID = load_case("ieee118")


@pytest.fixture(scope="module")
def solver():
    return Solver(GRID)


@pytest.mark.parametrize("seed", range(25))
def test_random_grids_agree_with_pypower(seed):
    grid, rng = load_case(random_case(seed)), np.random.default_rng(seed)
    n_branch = len(grid.rating)
    scenarios = {
        **random_loads(grid, 3, seed=seed),
        "pg": grid.pg * rng.uniform(0.5, 1.5, (3, len(grid.pg))),
        "vg": grid.vg + rng.uniform(-0.01, 0.01, (3, len(grid.vg))),
        "outages": [[], [rng.integers(n_branch)], rng.integers(len(grid.pd) - 1, n_branch, 2)],
    }
    result = Solver(grid).solve(**scenarios)
    assert result.converged.all()
    for row in range(3):
        dead = np.isnan(result.vm[row])
        if dead.sum() > len(dead) - 2:
            continue  # PYPOWER cannot solve a lone slack
        truth = pypower_case(grid, **{k: v[row] for k, v in scenarios.items()}, dead=np.flatnonzero(dead))
        assert_allclose(result.vm[row, ~dead], truth["bus"][~dead, 7], atol=1e-7)
        assert_allclose(result.va[row, ~dead], truth["bus"][~dead, 8], atol=1e-5)
        flows = np.column_stack([getattr(result, name)[row] for name in ("pf", "qf", "pt", "qt")])
        assert_allclose(flows, truth["branch"][:, 13:17], atol=1e-4)
        running = np.isin(grid.gen_bus_ids, grid.bus_ids[~dead])
        output = np.column_stack([result.pg[row], result.qg[row]])
        assert_allclose(output, truth["gen"][:, 1:3] * running[:, None], atol=1e-4)
        assert result.unserved_mw[row] == pytest.approx(scenarios["pd"][row, dead].sum())


@pytest.mark.parametrize("seed", range(8))
def test_renumbering_and_reordering_buses_changes_nothing(seed):
    ppc, other = random_case(seed), random_case(seed)
    order = np.random.default_rng(seed).permutation(len(ppc["bus"]))
    other["bus"] = other["bus"][order]
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        other[table][:, columns] = 7000 - 3 * other[table][:, columns]
    first, second = (Solver(load_case(case)).solve() for case in (ppc, other))
    assert_allclose(phasors(second), phasors(first)[:, order], atol=1e-9)
    assert_allclose(second.pf, first.pf, atol=1e-6)


@pytest.mark.parametrize(("name", "limit"), [("ieee33", 3.622), ("ieee69", 3.212), ("ieee118", 1.8165)])
def test_solves_up_to_voltage_collapse_and_no_further(name, limit):
    grid = load_case(name)
    scale = limit * np.array([[0.999], [1.002]])
    result = Solver(grid).solve(grid.pd * scale, grid.qd * scale)
    assert list(result.converged) == [True, False]
    assert result.status[1] == Status.NO_SOLUTION
    assert np.isnan([*result.vm[1], *result.va[1], *result.pf[1], *result.qg[1], result.losses[1]]).all()
    expected = pypower_voltage(grid, pd=grid.pd * scale[0], qd=grid.qd * scale[0])
    assert_allclose(phasors(result)[0], expected, atol=1e-6)


def test_bad_scenarios_leave_their_neighbours_untouched(solver):
    loads = {**random_loads(GRID, 20), "vg": np.tile(GRID.vg, (20, 1))}
    clean = solver.solve(**loads)
    loads["pd"][1, 5], loads["qd"][2, 0], loads["pd"][3, 68], loads["vg"][4, 3] = np.nan, np.inf, np.nan, 0
    loads["pd"][5] *= 50
    loads["pd"][6] *= 1e200
    result = solver.solve(**loads)
    assert list(result.status[1:7]) == [Status.INVALID_INPUT] * 4 + [Status.NO_SOLUTION] * 2
    assert np.isnan(result.vm[1:7]).all()
    others = np.r_[0, 7:20]
    assert_array_equal(result.va[others], clean.va[others])
    assert_array_equal(result.iterations[others], clean.iterations[others])


@pytest.mark.parametrize("q_limits", [False, True])
def test_threads_order_and_splitting_do_not_matter(q_limits):
    loads = random_loads(GRID, 600, 0.6, 1.4)
    loads["pd"][::50] *= 1.7
    outages = np.empty(600, object)
    outages[:] = [[row % 186] if row % 3 else [] for row in range(600)]

    def solve(threads, rows):
        parts = (loads["pd"][rows], loads["qd"][rows])
        return Solver(GRID, threads=threads).solve(*parts, outages=outages[rows], q_limits=q_limits)

    whole, order = solve(1, slice(None)), np.random.default_rng(0).permutation(600)[:211]
    assert whole.converged.mean() > 0.9
    assert_array_equal(solve(3, slice(None)).va, whole.va)
    part = solve(2, order)
    assert_allclose(part.va, whole.va[order], atol=1e-6)
    assert_allclose(part.qg, whole.qg[order], atol=1e-4)


def test_one_solver_serves_several_threads(solver):
    batches = [random_loads(GRID, 200, seed=seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda loads: solver.solve(**loads).va, batches))
    assert_array_equal(together, [solver.solve(**loads).va for loads in batches])


def test_the_reported_mismatch_is_the_real_one(solver):
    from pypower.api import ext2int, makeYbus

    loads = random_loads(GRID, 40)
    result = solver.solve(**loads, tol=1e-5)
    ppc = ext2int(GRID.to_ppc())
    voltage, kind = phasors(result), ppc["bus"][:, 1]
    error = voltage * np.conj(makeYbus(100, ppc["bus"], ppc["branch"])[0] @ voltage.T).T
    error += (loads["pd"] + 1j * loads["qd"]) / 100
    error[:, GRID.gen_bus_ids - 1] -= GRID.pg / 100
    worst = np.abs(np.hstack([error.real[:, kind != 3], error.imag[:, kind == 1]])).max(axis=1)
    assert_allclose(result.mismatch, worst, atol=1e-11)
    assert 1e-6 < worst.max() <= 1e-5


def test_buses_cut_off_are_those_a_graph_search_finds(solver):
    outages, network = np.random.default_rng(0).integers(186, size=(150, 12)), network_of(GRID)
    islands = np.array([network.islands(opened) for opened in outages])
    cut_off = islands != islands[:, network.slack]
    assert cut_off.any(axis=1).sum() > 50
    assert_allclose(solver.solve(outages=outages).unserved_mw, cut_off @ GRID.pd)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_process_can_solve_on_threads():
    program = (
        "import os, gnn_lse\n"
        "solver, outages = gnn_lse.Solver(gnn_lse.load_case('ieee118'), threads=2), [[3]] * 500\n"
        "solver.solve(outages=outages)\n"
        "if os.fork() == 0: os._exit(0 if solver.solve(outages=outages).converged.all() else 1)\n"
        "print(os.wait()[1])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=600).strip() == "0"


def test_a_feeder_outage_reports_the_load_lost():
    grid = load_case("ieee33")
    result = Solver(grid).solve(
        outages=[[17], [0], [33, 33]]
    )  # to buses 19-22; the head; a line already open
    assert result.converged.all()
    assert_allclose(result.unserved_mw, [0.36, 3.715, 0])
    assert list(grid.bus_ids[np.isnan(result.vm[0])]) == [19, 20, 21, 22]
    assert_allclose(result.pg[:, 0], 3.715 - result.unserved_mw + result.losses, atol=1e-6)


@pytest.mark.parametrize(("name", "kw", "lowest"), [("ieee33", 202.68, 0.91309), ("ieee69", 224.99, 0.90919)])
def test_feeders_match_their_published_figures(name, kw, lowest):
    result = Solver(load_case(name)).solve()
    assert result.losses[0] * 1e3 == pytest.approx(kw, abs=0.005)
    assert result.vm.min() == pytest.approx(lowest, abs=5e-6)


def two_bus_voltage(p, q, r, x):
    """The high root of |V|^4 + (2 (p r + q x) - 1) |V|^2 + |S|^2 |Z|^2 = 0."""
    half = 0.5 - p * r - q * x
    return np.sqrt(half + np.sqrt(half**2 - (p * p + q * q) * (r * r + x * x)))


@pytest.mark.parametrize(
    "impedances",
    [[(0.1, 0)], [(0, 0.1), (0, -0.1), (0.02, 0.1)], [(0.01, 0.2), (0, -0.08)]],
    ids=["resistive", "cancelling", "capacitor"],
)
def test_awkward_branches_in_series(impedances):
    n = len(impedances) + 1
    buses = [(1, 3, 0, 0), *((k, 1, 0, 0) for k in range(2, n)), (n, 1, 50, 10)]
    branches = [(k, k + 1, *z) for k, z in enumerate(impedances, 1)]
    result = Solver(load_case(make_case(buses, [(1, 0, 1)], branches))).solve()
    assert result.vm[0, -1] == pytest.approx(two_bus_voltage(0.5, 0.1, *np.sum(impedances, axis=0)), abs=1e-8)


def test_a_stored_low_voltage_solution_is_not_followed():
    ppc = make_case(
        [(1, 3, 0, 0), (2, 1, 50, 10), (3, 1, 0, 0)], [(1, 0, 1)], [(1, 2, 0, 0.5), (1, 3, 0, 0.1)]
    )
    ppc["bus"][1, 7:9] = 0.28, -63
    assert Solver(load_case(ppc)).solve().vm[0, 1] == pytest.approx(two_bus_voltage(0.5, 0.1, 0, 0.5))


def test_scenarios_solve_when_the_case_itself_has_no_solution():
    ppc = load_case("ieee33").to_ppc()
    ppc["bus"][:, 2:4] *= 5
    grid = load_case(ppc)
    scale = np.array([[1], [0.2]])
    result = Solver(grid).solve(grid.pd * scale, grid.qd * scale)
    assert list(result.converged) == [False, True]
    assert result.vm[1].min() == pytest.approx(0.91309, abs=5e-6)


def test_continuation_finishes_what_newton_cannot(solver, monkeypatch):
    from gnn_lse.powerflow import fallback

    newton, continuation = fallback._FALLBACKS
    monkeypatch.setattr(fallback, "_FALLBACKS", ((newton[0], 1, newton[2]), continuation))
    pd, qd = GRID.pd * 1.816, GRID.qd * 1.816
    result = solver.solve(pd, qd)
    assert result.status[0] == Status.CONTINUATION
    assert_allclose(phasors(result)[0], pypower_voltage(GRID, pd=pd, qd=qd), atol=1e-6)


@pytest.mark.parametrize("angle", [-179.5, -135, -90, 0, 22.5, 45, 100, 180])
def test_angles_in_every_quadrant(angle):
    ppc = GRID.to_ppc()
    ppc["bus"][:, 8] += angle - 30
    grid = load_case(ppc)
    assert_allclose(phasors(Solver(grid).solve(tol=1e-11))[0], pypower_voltage(grid), atol=1e-11)


def test_results_survive_the_caller_reusing_its_arrays(solver):
    scenarios = {**random_loads(GRID, 3), "pg": np.tile(GRID.pg, (3, 1))}
    first, second = solver.solve(**scenarios), solver.solve(**scenarios)
    expected = first.pg, first.qg
    for table in scenarios.values():
        table[:] = 0
    assert_array_equal((second.pg, second.qg), expected)


def test_loading_is_the_larger_end_over_the_rating():
    ppc = load_case("ieee30").to_ppc()
    ppc["branch"][0, 5] = 0
    branch = pypower_case(load_case("ieee30"))["branch"]
    expected = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T)) / branch[:, 5] * 100
    assert_allclose(Solver(load_case(ppc)).solve().loading[0], [np.nan, *expected[1:]], atol=1e-5)


def test_any_array_layout_and_an_empty_batch(solver):
    pd = random_loads(GRID, 4)["pd"].round()
    expected = solver.solve(pd).vm
    for form in (np.asfortranarray(pd), pd.astype(np.float32), pd.astype(int), pd.tolist()):
        assert_array_equal(solver.solve(form).vm, expected)
    for empty in (solver.solve(pd[:0], q_limits=True), solver.solve(outages=[])):
        assert empty.vm.shape == (0, 118)
        assert empty.qg.shape == (0, 54)
        assert empty.losses.shape == empty.status.shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pd": np.zeros(117)}, r"pd has shape \(117,\).*one column per bus"),
        ({"pd": 1.0}, "pd has shape"),
        ({"vg": np.ones((2, 118))}, "one column per generator"),
        ({"qd": ["a"] * 118}, "qd must be an array of real numbers"),
        ({"pd": np.zeros(118, complex)}, "complex"),
        ({"pd": np.zeros((2, 118)), "outages": [[1]] * 3}, "pd has 2, outages has 3"),
        ({"outages": [1, 2]}, "sequence of branch rows for each scenario"),
        ({"outages": [[], [186]]}, r"outages\[1\] opens branch row 186"),
        ({"outages": [[-1]]}, "row -1"),
        ({"outages": [[1.5]]}, "integers"),
        ({"tol": 0}, "tol must be"),
        ({"tol": float("nan")}, "tol must be"),
    ],
)
def test_bad_arguments_are_named(solver, arguments, message):
    with pytest.raises(InputError, match=message):
        solver.solve(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"grid": "ieee9"}, "load_case"), ({"threads": 0}, "threads"), ({"model": "generl"}, "no such model")],
)
def test_bad_set_up_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Solver(**{"grid": GRID, **arguments})


def test_solving_imports_no_training_stack():
    program = (
        "import sys, gnn_lse\n"
        "assert gnn_lse.Solver(gnn_lse.load_case('ieee118'), model='general').solve().converged.all()\n"
        "print({'torch', 'hydra', 'pytorch_lightning'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


def test_exported_names():
    exported = (
        "OPF Dispatcher Grid GridWarning InputError Result Security Solver Status contingency load_case"
    )
    assert gnn_lse.__all__ == exported.split()
    assert all(getattr(gnn_lse, name).__name__ == name for name in gnn_lse.__all__)
    statuses = "chord newton continuation no_solution precision_limit invalid_input limit_cycle"
    assert list(Status) == statuses.split()
    fields = "converged iterations loading losses lost_generation_mw mismatch p_violations pf pg pt "
    fields += "q_violations qf qg qt status to_pandas unserved_mw va vm"
    assert [name for name in dir(Solver(GRID).solve()) if name[0] != "_"] == fields.split()
    fields = "base_mva bus_ids bus_names from_bus_ids gen_bus_ids gen_names name pd pg pmax pmin qd "
    fields += "qmax qmin rating to_bus_ids to_ppc vg vmax vmin"
    assert [name for name in dir(GRID) if name[0] != "_"] == fields.split()


def test_a_lone_scenario_gets_the_answer_that_it_gets_in_a_batch(solver):
    scale = np.array([[0.7], [1.0], [1.3], [1.8], [1.81], [1.815], [1.816], [1.9]])
    follows = np.where(scale < 1.5, scale, 1)
    scenarios = GRID.pd * scale, GRID.qd * scale, GRID.pg * follows
    batch, singles = solver.solve(*scenarios), list(map(solver.solve, *scenarios))
    assert {"chord", "newton", "no_solution"} <= set(batch.status)
    for field in ("va", "pg", "loading"):
        assert_allclose([getattr(single, field)[0] for single in singles], getattr(batch, field), atol=1e-9)
