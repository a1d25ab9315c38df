"""Dispatch as a training task: it learns, resumes, evaluates, logs and reports like the other."""

import csv
import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gnn_lse import load_case
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.grid.grid import network_of
from gnn_lse.io.model_file import ModelFile
from gnn_lse.tasks.dispatch.data import DispatchDataSettings
from gnn_lse.training.module import TrainingModule

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
SHORT = ("case=ieee9", "model=gnn_dispatch", "budget=smoke", "evaluation.scenarios=2")


def suites(folder):
    return json.loads((folder / "metrics.json").read_text())["suites"]


@pytest.mark.parametrize("name", ["gnn_dispatch", "mlp_dispatch"])
def test_training_beats_no_learning(runs, name):
    found = suites(runs[name])
    assert list(found) == ["test", "n1", "n1_unseen"]
    for rows in found.values():
        assert list(rows) == ["model", "model+repair", "base+repair", "opf", "ipopt"]
        for method in ("model+repair", "base+repair", "opf", "ipopt"):
            assert rows[method]["feasible"] == 1 and rows[method]["violation"] <= 1e-4
    rows = found["test"]
    assert 0 < rows["model+repair"]["gap_percent"] < 0.6 * rows["base+repair"]["gap_percent"]
    assert abs(rows["opf"]["gap_max_percent"]) < 1e-3 and rows["opf"]["without_ipopt"] == 1
    assert rows["ipopt"]["gap_max_percent"] == 0 and rows["model+repair"]["without_ipopt"] == 1


def test_the_headline_command(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    quick = ("budget=smoke", "evaluation.scenarios=2", "evaluation.pypower_scenarios=1")
    assert command("train", "case=ieee118", "model=gnn_dispatch", "-m", "seed=42,123,1024", *quick) == 0
    gaps = {suites(path.parent)["test"]["model"]["gap_percent"] for path in tmp_path.rglob("metrics.json")}
    assert len(gaps) == 3 and "base+repair" in capsys.readouterr().out
    assert len(list(tmp_path.glob("outputs/cache/*.safetensors"))) == 3  # the references are shared


def test_a_stopped_run_resumes_to_the_same_weights_and_is_then_skipped(
    command, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert command("train", *SHORT, "hydra.run.dir=whole") == 0
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            TrainingModule, "on_train_batch_start", lambda self, *_: 1 / (1 - self.current_epoch) and None
        )
        command("train", *SHORT, "hydra.run.dir=broken")
    for said in ("Resuming after epoch 1", "Skipping"):
        assert command("train", *SHORT, "hydra.run.dir=broken") == 0
        assert said in capsys.readouterr().out
    whole, resumed = (
        ModelFile.read(tmp_path / run / "model.safetensors").arrays for run in ("whole", "broken")
    )
    for name in whole:
        assert_array_equal(resumed[name], whole[name])


def test_a_run_is_refused_once_only_the_costs_have_changed(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ppc, statuses = load_case("ieee9").to_ppc(), []
    for _ in range(2):
        (tmp_path / "nine.json").write_text(json.dumps(ppc, default=np.ndarray.tolist))
        statuses.append(command("train", *SHORT[1:], "case=file", "case.path=nine.json", "hydra.run.dir=run"))
        ppc["gencost"][0, 5] += 1
    assert statuses == [0, 2] and "other settings (grid was" in capsys.readouterr().err


def test_evaluating_again_gives_the_runs_own_numbers(command, runs, job, tmp_path):
    run = runs["gnn_dispatch"]
    assert command("evaluate", f"model_file={run}", *job[-3:], f"hydra.run.dir={tmp_path}") == 0
    for suite, rows in suites(run).items():
        assert suites(tmp_path)[suite]["model+repair"]["gap_percent"] == rows["model+repair"]["gap_percent"]


def test_one_report_holds_both_tasks(command, runs, tmp_path, request):
    for name, folder in runs.items():
        shutil.copytree(folder, tmp_path / name)
    shutil.copytree(request.config.rootpath / "tests/data/release-0.1/finished", tmp_path / "voltages")
    assert command("report", tmp_path) == 0
    table = (tmp_path / "report-files/tables/awkward-dispatch-n1_unseen.md").read_text()
    assert [table.count(text) for text in ("model+repair", "base+repair", "mean gap")] == [2, 1, 1]
    assert (tmp_path / "report-files/figures/awkward-dispatch-gap-time.png").is_file()
    with (tmp_path / "results.csv").open() as file:
        rows = {(row["model"], row["suite"], row["method"]): row for row in csv.DictReader(file)}
    gap = suites(runs["mlp_dispatch"])["test"]["model+repair"]["gap_percent"]
    assert float(rows["mlp_dispatch", "test", "model+repair"]["gap_percent_mean"]) == gap
    assert rows["gnn_pinn", "test", "model"]["vm_mae_mean"]


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(["logger=wandb"], marks=pytest.mark.slow),
        pytest.param(["trainer=ddp"], marks=pytest.mark.slow),
        ["trainer.precision=bf16-mixed"],
    ],
    ids=str,
)
def test_options_train_to_the_end(python, tmp_path, options, request):
    train = request.config.rootpath / "train.py"
    done = python(train, *SHORT, *options, "hydra.run.dir=run", cwd=tmp_path, WANDB_DATA_DIR=tmp_path)
    assert done.returncode == 0, done.stderr
    assert suites(tmp_path / "run")["test"]["model+repair"]["feasible"] == 1
    assert abs(ModelFile.read(tmp_path / "run/model.safetensors").arrays["weights.local"]).max() > 0


@pytest.mark.parametrize(
    ("override", "told"),
    [
        ("case=ieee33", "no generator costs"),
        ("case=ieee33", "such as ieee118 have costs"),
        ("data.level_range=[55,110]", "none of 64 sampled scenarios has a power flow"),
        ("experiment=mse", "loss.penalty is not a setting"),
        ("task=power_flow", "a VoltageModel"),
        ("loss.weight=0", "loss.weight"),
        ("model.rounds=0", "model.rounds"),
        ("data.unseen_share=1", "data.unseen_share"),
        ("data.level_range=[2,1]", "data.level_range"),
        ("data.labels=true", "data.labels"),
    ],
)
def test_a_bad_setting_is_refused(command, tmp_path, capsys, override, told):
    case = [] if override.startswith("case") else ["case=ieee9"]
    assert command("train", *case, "model=gnn_dispatch", override, f"hydra.run.dir={tmp_path}") == 2
    assert told in capsys.readouterr().err


def test_unseen_branches_never_open_in_training():
    grid = load_case("ieee118")
    sampler = ScenarioSampler(grid, DispatchDataSettings(100, labels=False))
    trained, unseen = sampler.draw(3000, [0], [0.2, 0.4, 0.4]), sampler.draw(500, [1], [0, 1], "unseen")
    assert (len(set(trained.outages.ravel()) - {-1}), len(set(unseen.outages.ravel()))) == (142, 35)
    assert not set(trained.outages.ravel()) & set(unseen.outages.ravel())
    assert all(network_of(grid).islands(opened).max() == 0 for opened in trained.outages[:200])


def test_the_level_scales_all_loads_of_a_scenario():
    grid = load_case("ieee14")
    drawn = sample_scenarios(grid, 200, np.random.default_rng(0), (1, 1), level_range=(0.8, 1.1))
    level = drawn.pd[:, [1]] / grid.pd[1]
    np.testing.assert_allclose([drawn.pd, drawn.qd], [grid.pd * level, grid.qd * level])
    assert 0.8 < level.min() < 0.82 and 1.08 < level.max() < 1.1
