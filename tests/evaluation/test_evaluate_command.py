"""`gnn-lse evaluate` on a model that `gnn-lse train` wrote."""

import json
import shutil
from pathlib import Path

import pytest

from gnn_lse.cli.main import main

DATA = Path(__file__).parents[1] / "data"
QUICK = ["evaluation.scenarios=4", "evaluation.pypower_scenarios=1"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with grid.m and run/, a model trained on it."""
    home = tmp_path_factory.mktemp("home")
    shutil.copy(DATA / "cases/plain.m", home / "grid.m")
    case = ["case=file", f"case.path={home / 'grid.m'}", "model=mlp_pinn", "budget=smoke", "data.samples=40"]
    places = [f"hydra.run.dir={home / 'run'}", f"data.cache_dir={home / 'cache'}"]
    assert main(["train", *case, "data.seed=5", "data.load_range=[0.7,1.1]", *QUICK, *places]) == 0
    return home


@pytest.fixture
def evaluate(home, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = f"model_file={home / 'run/model.safetensors'}"
    return lambda *more: main(["evaluate", model, *QUICK, "hydra.run.dir=out", "hydra.sweep.dir=out", *more])


def stored(folder, name="metrics.json"):
    return json.loads((Path(folder) / name).read_text())


def untimed(metrics):
    return {
        (suite, method, key): value
        for suite, methods in metrics["suites"].items()
        for method, row in methods.items()
        for key, value in row.items()
        if not key.startswith("us_")
    }


def test_it_repeats_the_runs_own_numbers_with_no_cache(home, evaluate, capsys):
    assert evaluate() == 0
    first, again = stored(home / "run"), stored("out")
    assert untimed(again) == untimed(first) and list(first["suites"]) == ["test", "heavy", "n1"]
    assert again["settings"] == first["settings"]
    assert stored("out", "details.json")["history"]["val/data"]
    assert "model+chord" in capsys.readouterr().out


def test_todays_file_has_every_released_key(home):
    released, today = stored(DATA / "results-v1"), stored(home / "run")
    assert released.keys() <= today.keys()
    for method, row in released["suites"]["test"].items():
        assert row.keys() <= today["suites"]["test"][method].keys()


def test_sweep_over_iterations_and_suites(evaluate):
    assert evaluate("refine=lse", "-m", "refine.lse_iterations=1,4", "evaluation.suites=heavy,n2") == 0
    found = set()
    for path in Path("out").glob("*/metrics.json"):
        ((suite, methods),) = stored(path.parent)["suites"].items()
        assert [name for name in methods if name.startswith("model")] == ["model", "model+lse"]
        found.add((suite, methods["model+lse"]["iterations"]))
    assert found == {("heavy", 1), ("heavy", 4), ("n2", 1), ("n2", 4)}


@pytest.mark.parametrize(
    "override, cause",
    [
        ("evaluation.suites=haevy", "Did you mean 'heavy'"),
        ("evaluation.suites=[]", "evaluation.suites"),
        ("refine.lse_iterations=0", "at least 1"),
        ("refine.lse_tol=fine", "refine.lse_tol"),
        ("+refine.iterations=3", "not a setting"),
        ("+data.samples=9", "not a setting of evaluate"),
        ("plugin=no_such_module", "cannot be imported"),
        ("model_file=absent.safetensors", "no such model file"),
        (f"case_path={DATA / 'cases/tap_and_phase_shift.m'}", "differs from the grid"),
    ],
)
def test_bad_settings_are_refused_before_any_work(evaluate, capsys, override, cause):
    assert evaluate(override) == 2
    assert cause in capsys.readouterr().err and cause in Path("out/error.txt").read_text()
    assert not Path("outputs/cache").exists()


def test_a_moved_grid_file(home, evaluate, tmp_path, capsys):
    shutil.move(home / "grid.m", tmp_path / "moved.m")
    try:
        assert evaluate() == 2 and "case_path=FILE" in capsys.readouterr().err
        assert evaluate("case_path=moved.m", "evaluation.suites=test") == 0
    finally:
        shutil.move(tmp_path / "moved.m", home / "grid.m")
    assert stored("out")["case"] == "grid" and not Path("out/error.txt").exists()


def test_a_training_runs_results_are_never_replaced(home, evaluate, tmp_path):
    shutil.copytree(home / "run", tmp_path / "out")
    assert evaluate("refine=none") == 2
    assert stored("out") == stored(home / "run")
