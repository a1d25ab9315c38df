"""`Dispatcher` and `gnn-lse dispatch`: nothing is called feasible that PYPOWER's matrices find is not."""

import pickle
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.csv as pa_csv
import pytest
from dispatch.recheck import awkward_case, check_feasible, loads
from numpy.testing import assert_allclose, assert_array_equal

from gnn_lse import Dispatcher, GridWarning, InputError, Solver, load_case
from gnn_lse.cli.main import main
from gnn_lse.io.model_file import ModelFile

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def mixed(grid, count):
    return loads(grid, count) | {"outages": [[row % 41] * (row % 2) for row in range(count)]}


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize("name", ["gnn_dispatch", "mlp_dispatch"])
def test_answers_are_feasible_and_near_ipopts(grid, runs, name, tol):
    scenarios = mixed(grid, 40)
    answer = Dispatcher(grid, runs[name] / "model.safetensors").solve(**scenarios, tol=tol)
    best = Dispatcher(grid).solve(**scenarios, tol=tol)
    for each in (answer, best):
        check_feasible(grid, each, **scenarios, tol=tol)
    assert_array_equal(answer.feasible, best.feasible)
    assert set(best.status) == {"ipopt", "infeasible"}
    assert np.isin(answer.status, ["learned", "repaired"]).sum() >= best.feasible.sum() - 2 > 25
    assert 0 < np.nanmean(answer.cost / best.cost - 1) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_wild_model_loses_no_scenario_and_breaks_no_limit(grid, model, tmp_path, seed):
    stored, rng = ModelFile.read(model), np.random.default_rng(seed)
    last = stored.arrays["weights.last"]
    wild = {"weights.last": (rng.normal(size=last.shape) * 10.0 ** (3 * seed - 1)).astype(np.float32)}
    replace(stored, arrays=stored.arrays | wild).write(tmp_path / "wild")
    scenarios = loads(grid, 6, 0.8, 0.9, seed)
    answer = Dispatcher(grid, tmp_path / "wild").solve(**scenarios)
    assert answer.feasible.all()
    check_feasible(grid, answer, **scenarios)


@pytest.mark.parametrize("learned", [True, False])
def test_each_way_to_fail_leaves_the_neighbours_alone(grid, model, learned):
    dispatcher, scenarios = Dispatcher(grid, model if learned else None), loads(grid, 7, 0.8, 0.85)
    clean = dispatcher.solve(**scenarios)
    scenarios["pd"][1, 3], scenarios["qd"][2, 0] = np.nan, np.inf
    scenarios["pd"][3] *= 5
    scenarios["pd"][4] *= 1e200
    scenarios["outages"] = [[], [], [], [], [], [33], [15]]  # these cut off a load, and a generator
    answer = dispatcher.solve(**scenarios)
    assert list(answer.status[1:]) == ["invalid_input"] * 2 + ["infeasible"] * 3 + ["ipopt"]
    assert answer.flow.unserved_mw[5] == scenarios["pd"][5, 25] and answer.pg[6, 5] == 0
    assert answer.cost[0] == pytest.approx(clean.cost[0], rel=1e-9)
    check_feasible(grid, answer, **scenarios)


def test_threads_order_and_copies_do_not_matter(grid, model):
    scenarios, order = loads(grid, 300, 0.85, 0.9), np.random.default_rng(0).permutation(300)[:77]
    whole = Dispatcher(grid, model, threads=1).solve(**scenarios)
    copy = pickle.loads(pickle.dumps(Dispatcher(grid, model, threads=3)))
    assert_array_equal(copy.solve(**scenarios).pg, whole.pg)
    assert_allclose(copy.solve(scenarios["pd"][order], scenarios["qd"][order]).pg, whole.pg[order], atol=1e-9)
    assert copy.solve(scenarios["pd"][:0]).pg.shape == (0, 11)
    assert copy.solve(outages=[[], [1]]).cost.shape == copy.solve(qd=scenarios["qd"][:2]).cost.shape == (2,)


def test_ipopt_on_several_processes_gives_the_same(monkeypatch):
    monkeypatch.setattr("gnn_lse.opf.ipopt.optima._BUSES_A_WORKER", 1)
    grid = load_case("ieee9")
    scenarios = loads(grid, 70)
    assert_array_equal(*(Dispatcher(grid, threads=threads).solve(**scenarios).cost for threads in (1, 2)))


def test_loads_outside_the_training_range_get_a_warning(grid, model):
    dispatcher = Dispatcher(grid, model)
    with warnings.catch_warnings(action="error"):
        dispatcher.solve(**loads(grid, 50, 0.82, 0.9))
    pd = grid.pd * [[1], [1], [0.69]]  # the last is in range at every bus, but not in total
    pd[1, 1] *= 0.5
    with pytest.warns(GridWarning, match="2 of 3 scenarios have loads outside"):
        dispatcher.solve(pd)


def test_a_model_serves_other_loads_but_no_other_costs_or_limits(model):
    ppc = awkward_case()
    ppc["bus"][:, 2:4] *= 0.9
    ppc["bus"][:, 8] += 40
    grid = load_case(ppc)
    answer = Dispatcher(grid, model).solve()
    check_feasible(grid, answer)
    assert answer.status[0] != "ipopt" and answer.flow.va[0, 1] == pytest.approx(40)
    for table, column in (("gencost", 5), ("gen", 8), ("branch", 5), ("branch", 3), ("bus", 11)):
        ppc = awkward_case()
        ppc[table][1, column] *= 1.01
        with pytest.raises(InputError, match="another grid"):
            Dispatcher(load_case(ppc), model)


def test_bad_arguments_and_files_are_named(grid, model, tmp_path):
    stored = ModelFile.read(model)
    replace(stored, settings=stored.settings | {"hidden": 8}).write(tmp_path / "resized")
    replace(stored, arrays=stored.arrays | {"vm": stored.arrays["vm"] * np.nan}).write(tmp_path / "nan")
    voltage_model = Path(__file__).parents[1] / "data/training-v1/mlp.safetensors"
    for call, told in (
        (lambda: Dispatcher("ieee9"), "load_case"),
        (lambda: Dispatcher(grid, 3), "path"),
        (lambda: Dispatcher(grid, "missing"), "no such model"),
        (lambda: Dispatcher(grid, threads=0), "threads"),
        (lambda: Dispatcher(grid, tmp_path / "resized"), "do not fit"),
        (lambda: Dispatcher(grid, tmp_path / "nan"), "do not fit"),
        (lambda: Dispatcher(grid, voltage_model), "a power-flow model"),
        (lambda: Solver(grid, model), "a dispatch model"),
        (lambda: Dispatcher(grid).solve(tol=1e-12), "tol must be at least"),
        (lambda: Dispatcher(grid).solve(np.zeros(3)), "one column per bus"),
    ):
        with pytest.raises(InputError, match=told):
            call()


def test_a_learned_answer_needs_neither_torch_nor_casadi(case_file, model):
    program = (
        "import sys, gnn_lse\n"
        "grid = gnn_lse.load_case(sys.argv[1])\n"
        "assert gnn_lse.Dispatcher(grid, sys.argv[2]).solve(grid.pd * 0.9, grid.qd * 0.9).feasible.all()\n"
        "print({'torch', 'casadi'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, case_file, model], text=True) == "set()\n"


def test_the_command_writes_what_python_returns(grid, case_file, model, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", 2)
    (tmp_path / "t.csv").write_text(
        "scenario,load_scale,outages\n=low,0.8,\nmid,0.9,2\nhuge,5,\nhigh,0.95,\n"
    )
    arguments = [
        case_file,
        "--model",
        model,
        "--scenarios",
        tmp_path / "t.csv",
        "--out",
        tmp_path,
        "--audit",
        9,
    ]
    with pytest.warns(GridWarning, match="1 of 4 scenarios"):
        assert main(["dispatch", *map(str, arguments)]) == 1
    scale = np.array([[0.8], [0.9], [5], [0.95]])
    scenarios = grid.pd * scale, grid.qd * scale, [[], [1], [], []]
    answer, best = (Dispatcher(grid, each).solve(*scenarios) for each in (model, None))
    summary, gen = (pa_csv.read_csv(tmp_path / f"{name}.csv") for name in ("summary", "gen"))
    assert summary["scenario"].to_pylist() == ["'=low", "mid", "huge", "high"]
    assert summary["status"].to_pylist() == list(answer.status)
    assert_allclose(summary["cost"].to_numpy(), answer.cost)
    for column, field in (("pg_mw", answer.pg), ("qg_mvar", answer.qg), ("vg_pu", answer.vg)):
        assert_allclose(gen[column].to_numpy(), field.ravel())
    printed = capsys.readouterr().out
    assert f"{100 * np.nanmean(answer.cost / best.cost - 1):.3f}% above IPOPT's" in printed
    assert all(text in printed for text in ("3 of 4", "infeasible (huge)", "3 random", "not guaranteed"))


def test_the_command_without_a_model_or_without_costs(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("pg_2\n100\n")
    with pytest.warns(GridWarning, match="no effect from the table's pg"):
        assert main(["dispatch", "ieee9", "--scenarios", str(tmp_path / "t.csv")]) == 0
    assert main(["dispatch", "ieee33", "--out", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr()
    assert "5,296.69 per hour" in printed.out and "no generator costs" in printed.err
    assert not (tmp_path / "out").exists()
