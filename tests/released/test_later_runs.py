"""Run folders of releases 0.2 and 0.3 are skipped, resumed, evaluated and reported."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from gnn_lse import OPF, Dispatcher, Solver, load_case
from gnn_lse.report.runs.groups import collect

DATA = Path(__file__).parents[1] / "data"
SCORING = "evaluation.scenarios=2 evaluation.pypower_scenarios=1 data.cache_dir=cache"


class Runs(NamedTuple):
    stored: Path
    model: str
    scoring: str
    tolerances: dict[str, dict[str, float]]  # by score
    # A batch norm cancels the bias before it, so Adam moves that bias by rounding noise alone.
    noisy: tuple[str, ...] = ()

    @property
    def train(self):
        sizes = "data.samples=40 data.batch_size=16 trainer.max_epochs=4"
        return f"train case=ieee9 {self.model} {sizes} {self.scoring}".split()


EXACT, CLOSE = {"rel": 0, "abs": 0}, {"rel": 1e-2, "abs": 1e-6}
RUNS = {
    "dispatch": Runs(
        DATA / "release-0.2",
        "model=gnn_dispatch model.hidden=4 model.summary=2 model.head=4",
        SCORING,
        {"feasible": EXACT, "gap_percent": {"abs": 0.01}},
    ),
    "opf": Runs(
        DATA / "release-0.3/opf",
        "model=gnn_opf model.hidden=4 model.summary=2 model.head=4",
        SCORING,
        {"optimal": EXACT, "gap_percent": {"abs": 0.01}}
        | dict.fromkeys(("vm_mae", "va_mae_deg", "pg_mae_mw", "price_mae"), CLOSE),
    ),
    "power_flow": Runs(
        DATA / "release-0.3/power_flow",
        "experiment=paper model.hidden=4 model.edge_hidden=2 model.dropout=0 loss.adaptive=true "
        "optimizer.lr=1e-2 optimizer.patience=3",
        f"{SCORING} refine=chord evaluation.suites=[test,n1]",
        dict.fromkeys(("vm_mae", "va_mae_deg"), CLOSE),
        ("convs.0.bias", "convs.1.bias", "running_mean"),
    ),
}


@pytest.fixture(params=RUNS)
def runs(request, tmp_path, monkeypatch):
    """Works in a copy of them."""
    monkeypatch.chdir(shutil.copytree(RUNS[request.param].stored, tmp_path / "runs"))
    return RUNS[request.param]


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in Path(folder).rglob(pattern) if path.is_file()}


def assert_scores_as_stored(runs, run):
    before, now = (
        json.loads(Path(f, "metrics.json").read_text())["suites"] for f in (runs.stored / "finished", run)
    )
    compared = set()
    for suite, methods in before.items():
        for method, scores in methods.items():
            found = now[suite][method]
            assert set(scores) <= set(found), (suite, method)
            for name in scores.keys() & runs.tolerances:
                expected = pytest.approx(scores[name], **runs.tolerances[name])
                assert found[name] == expected, (suite, method, name)
                compared.add(name)
    assert compared == set(runs.tolerances)


def assert_checkpoints_agree():
    resumed, unbroken = (
        torch.load(Path(run, "checkpoints/last.ckpt"), weights_only=True) for run in ("killed", "finished")
    )
    assert resumed["global_step"] == unbroken["global_step"]
    for name in unbroken["state_dict"].keys() & {"loss.scales", "loss.weights"}:
        np.testing.assert_allclose(resumed["state_dict"][name], unbroken["state_dict"][name], rtol=1e-2)
    for callback, state in unbroken["callbacks"].items():
        found = resumed["callbacks"][callback]
        for key in state.keys() & {"epochs", "best_epoch", "best_score", "wait_count", "stopped_epoch"}:
            assert float(found[key]) == pytest.approx(float(state[key]), rel=1e-2), (callback, key)


def test_a_finished_run_is_skipped(runs, command, capsys):
    assert command(*runs.train, "hydra.run.dir=finished") == 0
    assert "Skipping" in capsys.readouterr().out
    for name in ("metrics.json", "model.safetensors", "config.yaml"):
        assert Path("finished", name).read_bytes() == (runs.stored / "finished" / name).read_bytes()


def test_a_killed_run_resumes_to_the_same_weights(runs, command, capsys):
    assert command(*runs.train, "hydra.run.dir=killed") == 0
    assert "Resuming after epoch 2" in capsys.readouterr().out
    resumed, unbroken = (load_file(Path(run, "model.safetensors")) for run in ("killed", "finished"))
    for name, weights in unbroken.items():
        tolerance = 2e-2 if name.endswith(runs.noisy) else 2e-3
        np.testing.assert_allclose(resumed[name], weights, atol=tolerance, err_msg=name)
    assert_scores_as_stored(runs, "killed")
    assert_checkpoints_agree()


def test_the_model_scores_as_it_did_on_what_is_cached(runs, command):
    assert command("evaluate", "model_file=finished", *runs.scoring.split(), "hydra.run.dir=evaluated") == 0
    assert_scores_as_stored(runs, "evaluated")
    assert contents("cache", "*.safetensors") == contents(runs.stored / "cache")


def test_old_and_new_seeds_are_reported_together(runs, command):
    assert command(*runs.train, "seed=1", "hydra.run.dir=new") == 0
    assert command("report", "finished", "new") == 0
    (group,), problems = collect([Path("finished"), Path("new")])
    assert ([run.metrics["seed"] for run in group.runs], problems) == ([1, 42], [])
    assert "1, 42" in Path("finished/report.html").read_text()


@pytest.mark.parametrize(
    ("task", "user", "good"),
    [("dispatch", Dispatcher, "feasible"), ("opf", OPF, "optimal"), ("power_flow", Solver, "converged")],
)
def test_the_model_serves(task, user, good):
    answer = user(load_case("ieee9"), RUNS[task].stored / "finished/model.safetensors").solve()
    assert getattr(answer, good).all()
