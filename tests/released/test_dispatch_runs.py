"""Dispatch run folders of release 0.2 are skipped, resumed, evaluated and reported."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from gnn_lse import Dispatcher, load_case
from gnn_lse.io.model_file import ModelFile
from gnn_lse.report.runs.groups import collect

STORED = Path(__file__).parents[1] / "data/release-0.2"
SCORING = "evaluation.scenarios=2 evaluation.pypower_scenarios=1 data.cache_dir=cache"
TRAIN = (
    "train case=ieee9 model=gnn_dispatch model.hidden=4 model.summary=2 model.head=4 data.samples=40 "
    f"data.batch_size=16 trainer.max_epochs=4 {SCORING}"
)


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "runs"))


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in Path(folder).rglob(pattern) if path.is_file()}


def assert_scores_as_stored(run):
    before, now = (
        json.loads(Path(f, "metrics.json").read_text())["suites"] for f in (STORED / "finished", run)
    )
    for suite, methods in before.items():
        for method, scores in methods.items():
            found = now[suite][method]
            assert set(scores) <= set(found) and found["feasible"] == scores["feasible"], (suite, method)
            assert found["gap_percent"] == pytest.approx(scores["gap_percent"], abs=0.01), (suite, method)


def test_a_finished_run_is_skipped(command, capsys):
    assert command(*TRAIN.split(), "hydra.run.dir=finished") == 0
    assert "Skipping" in capsys.readouterr().out
    for name in ("metrics.json", "model.safetensors", "config.yaml"):
        assert Path("finished", name).read_bytes() == (STORED / "finished" / name).read_bytes()


def test_a_killed_run_resumes_to_the_same_weights(command, capsys):
    assert command(*TRAIN.split(), "hydra.run.dir=killed") == 0
    assert "Resuming after epoch 2" in capsys.readouterr().out
    resumed, unbroken = (ModelFile.read(Path(run, "model.safetensors")) for run in ("killed", "finished"))
    for name, weights in unbroken.arrays.items():
        np.testing.assert_allclose(resumed.arrays[name], weights, atol=2e-3, err_msg=name)
    assert_scores_as_stored("killed")


def test_the_model_scores_as_it_did_on_the_cached_optima(command):
    assert command("evaluate", "model_file=finished", *SCORING.split(), "hydra.run.dir=evaluated") == 0
    assert_scores_as_stored("evaluated")
    assert contents("cache", "*.safetensors") == contents(STORED / "cache")


def test_old_and_new_seeds_are_reported_together(command):
    assert command(*TRAIN.split(), "seed=1", "hydra.run.dir=new") == 0
    assert command("report", "finished", "new") == 0
    (group,), problems = collect([Path("finished"), Path("new")])
    assert ([run.metrics["seed"] for run in group.runs], problems) == ([1, 42], [])
    assert "1, 42" in Path("finished/report.html").read_text()


def test_the_model_dispatches():
    assert Dispatcher(load_case("ieee9"), "finished/model.safetensors").solve().feasible.all()
