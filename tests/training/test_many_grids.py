"""`case=many`: its batches, its jobs, and what they refuse."""

import json
import logging
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from powerflow.truth import pypower_voltage

from gnn_lse import Solver, load_case
from gnn_lse.data.feeders import random_feeders
from gnn_lse.data.grid_lists import impedance_digest
from gnn_lse.data.many_grid_sampler import ManyGridSampler, ScenarioRanges
from gnn_lse.graphs import load_model, power_balance
from gnn_lse.io.model_file import ModelFile, model_path
from gnn_lse.training import ManyGridDataModule
from gnn_lse.training.module import TrainingModule

ROOT = Path(__file__).parents[2]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
QUICK = ("refine=none", "evaluation.suites=test", "evaluation.scenarios=3")
TINY = (
    *("case=many", "model=gnn_global", "case.train=[ieee9,ieee14]", "case.feeders=2", "case.unseen=[ieee33]"),
    *("data.samples=80", "data.batch_size=8", "trainer.max_epochs=3", *QUICK),
)


def command_line(folder, *more):
    merged = {item.partition("=")[0]: item for item in (*TINY, *map(str, more))}
    return [*merged.values(), f"hydra.run.dir={folder}", f"hydra.sweep.dir={folder}"]


@pytest.fixture(scope="module")
def many(command):
    return lambda folder, *more: command("train", *command_line(folder, *more))


@pytest.fixture(scope="module")
def finished(many, tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    assert many(folder) == 0
    return folder


def suites(folder):
    return json.loads((folder / "metrics.json").read_text())["suites"]


def save_case(case, path):
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        json.dumps({key: np.asarray(case[key]).tolist() for key in ("baseMVA", "bus", "gen", "branch")})
    )


def test_random_feeders_are_radial_and_drop_as_promised():
    for grid in random_feeders(8):
        magnitude = np.abs(pypower_voltage(grid))
        assert len(grid.rating) == len(grid.pd) - 1 and 0.005 < magnitude[0] - magnitude.min() < 0.2


def test_ranges_are_narrowed_with_a_note_and_a_hopeless_grid_is_left_out(caplog):
    case = load_case("ieee14").to_ppc()
    case["bus"][:, 2] *= 20
    easy, tight, hopeless = load_case("ieee9"), load_case("ieee300"), load_case(case)
    ranges = ScenarioRanges(level_range=(1, 1), outage_shares=(1,), impedance_spread=0)
    with caplog.at_level(logging.INFO):
        sampler = ManyGridSampler([easy, tight, hopeless], ranges)
    assert sampler.ranges_of[easy] is ranges and sampler.ranges_of[tight].load_range[0] > 0
    assert hopeless not in sampler.ranges_of
    assert "ieee300: too many scenarios have no solution" in caplog.text and "left out" in caplog.text
    for grid, scenarios in (part for number in range(5) for part in sampler.scenarios(number)):
        assert Solver(grid).solve(scenarios.pd, scenarios.qd).converged.all()


def test_batches_are_drawn_as_needed_and_only_training_ones_change():
    data = ManyGridDataModule(
        [load_case("ieee14"), load_case("ieee30")], samples=10**12, feeders=3, run_seed=1
    )
    training, validation = data.train_dataloader(), data.val_dataloader()
    assert not torch.equal(next(iter(training)).power, next(iter(training)).power)
    batch = next(iter(validation))
    assert torch.equal(batch.power, next(iter(validation)).power) and len(batch.ptr.diff().unique()) > 1
    assert power_balance(batch, load_model()(batch)).median() < 1e-6


def test_each_grid_is_a_suite_with_the_baselines(finished):
    found = suites(finished)
    assert list(found) == ["unseen/ieee33", "seen/ieee9", "seen/ieee14"]
    row = {name: metrics["power_balance"] for name, metrics in found["unseen/ieee33"].items()}
    assert list(row) == ["model", "untrained", "fdpf_steps", "dc", "solver"]
    assert (
        row["solver"] < row["untrained"] < row["fdpf_steps"] < row["dc"] and row["model"] != row["untrained"]
    )
    assert list(ModelFile.read(finished).provenance["seen_grids"].values()) == ["ieee9", "ieee14"]


def test_the_report_opens_with_error_against_size(command, finished, tmp_path):
    shutil.copytree(finished, tmp_path / "run")
    assert command("report", tmp_path) == 0
    page = (tmp_path / "report.html").read_text()
    assert page.index("The raw prediction on each grid") < page.index("<table")
    assert (tmp_path / "report-files/figures/error-against-size.png").is_file()
    assert (tmp_path / "report-files/tables/many-unseen-ieee33.md").is_file()


def test_unseen_grids_change_no_weight_and_new_ones_need_no_training(many, finished, tmp_path, capsys):
    assert many(tmp_path / "fresh", "case.unseen=[ieee30]") == 0
    np.testing.assert_equal(ModelFile.read(tmp_path / "fresh").arrays, ModelFile.read(finished).arrays)
    assert many(tmp_path / "fresh", "case.unseen=[ieee30]") == 0 and "Skipping" in capsys.readouterr().out
    assert many(tmp_path / "fresh") == 0 and "Already trained" in capsys.readouterr().out
    assert "unseen/ieee33" in suites(tmp_path / "fresh")
    assert many(tmp_path / "fresh", "case.feeders=3") == 2


def test_a_killed_run_resumes_to_the_same_weights(many, finished, tmp_path, monkeypatch):
    def stop(module, *_):
        if module.global_step == 6:
            raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(TrainingModule, "on_train_batch_start", stop)
        assert many(tmp_path) == 2
    assert many(tmp_path) == 0
    np.testing.assert_equal(ModelFile.read(tmp_path).arrays, ModelFile.read(finished).arrays)


@pytest.mark.slow
def test_two_ranks(python, tmp_path):
    done = python(
        ROOT / "train.py", *command_line(tmp_path, "trainer=ddp", "trainer.accelerator=cpu"), **LOOPBACK
    )
    assert done.returncode == 0, done.stderr
    assert suites(tmp_path)["unseen/ieee33"]["model"]["power_balance"] < 1e-4


def test_wandb_gets_the_figure(many, tmp_path):
    assert many(tmp_path, "logger=wandb", "logger.offline=true") == 0
    assert list(tmp_path.rglob("error-against-size*.png"))


def test_gnn_unrolled_trains_on_many_grids(many, tmp_path):
    assert many(tmp_path, "model=gnn_unrolled") == 0
    assert np.abs(ModelFile.read(tmp_path).arrays["weights.outward"]).max() > 0
    assert {"base+steps", "untrained", "fdpf_steps"} <= set(suites(tmp_path)["unseen/ieee33"])
    assert Solver(load_case("ieee57"), tmp_path).solve().converged.all()


def test_the_plug_in_does_far_better_with_the_solve(many, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/plugin")
    plugin = (f"--config-dir={ROOT}/examples/plugin/conf", "model=stock_gnn")
    assert many(tmp_path, *plugin, "-m", "model.solve=true,false") == 0
    rows = {
        load_model(path).solve is not None: suites(path.parent)
        for path in tmp_path.rglob("model.safetensors")
    }
    assert (
        rows[True]["unseen/ieee33"]["model"]["vm_mae"] < rows[False]["unseen/ieee33"]["model"]["vm_mae"] / 10
    )


def test_patterns_and_files_that_share_a_name_and_then_vanish(many, command, tmp_path):
    for folder, name in (("a", "ieee9"), ("b", "ieee30")):
        save_case(load_case(name).to_ppc(), tmp_path / folder / "grid.json")
    assert many(tmp_path / "run", f"case.train=[{tmp_path}/*/grid.json]") == 0
    assert list(suites(tmp_path / "run")) == ["unseen/ieee33", "seen/grid", "seen/grid-2"]
    shutil.rmtree(tmp_path / "a")
    assert command("evaluate", f"model_file={tmp_path}/run", *QUICK, f"hydra.run.dir={tmp_path}/again") == 0
    assert list(suites(tmp_path / "again")) == ["unseen/ieee33", "seen/grid"]


def test_fine_tuning_pretrained_on_one_grid(command, tmp_path):
    one = ("case=ieee33", "model=gnn_global", "init=pretrained", "budget=smoke", "optimizer.lr=1e-5")
    quick = (*QUICK, "evaluation.pypower_scenarios=1", f"data.cache_dir={tmp_path}")
    assert command("train", *one, *quick, f"hydra.run.dir={tmp_path}/run") == 0
    row = suites(tmp_path / "run")["test"]
    assert row["model"]["power_balance"] < row["untrained"]["power_balance"] / 100
    seen = ModelFile.read(tmp_path / "run").provenance["seen_grids"]
    assert seen.keys() - ModelFile.read(model_path("pretrained")).provenance["seen_grids"].keys() == {
        impedance_digest(load_case("ieee33"))
    }


def test_evaluate_never_calls_a_seen_grid_unseen(command, tmp_path, capsys):
    given = ("model_file=pretrained", f"unseen=[ieee14,{ROOT}/examples/town.m]")
    assert command("evaluate", *given, *QUICK, f"hydra.run.dir={tmp_path}") == 0
    assert list(suites(tmp_path)) == ["unseen/town", "seen/ieee14"]
    assert "was trained on ieee14" in capsys.readouterr().out


def test_evaluate_refuses_other_grids_for_a_tied_model(command, unbroken, tmp_path, capsys):
    assert command("evaluate", f"model_file={unbroken}", "unseen=ieee9", f"hydra.run.dir={tmp_path}") == 2
    assert "tied to one grid" in capsys.readouterr().err


def test_a_disguised_copy_of_a_training_grid_is_refused(many, tmp_path, capsys):
    case = load_case("ieee14").to_ppc()
    case["branch"][:, 2:5] *= [0.1, 0.1, 10]
    save_case(case | {"baseMVA": 10, "bus": case["bus"][::-1]}, tmp_path / "other.json")
    assert many(tmp_path / "run", f"case.unseen=[{tmp_path}/other.json]") == 2
    assert "other is in both case.unseen and case.train, as ieee14" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["model=gnn_pinn"], "model=gnn_pinn is tied to one grid"),
        (["model=gnn_opf"], "tied to one grid"),
        (["case.unseen=[ieee14]"], "in both"),
        (["init=pretrained", "case.unseen=[ieee39]"], "the weights of init were trained on it"),
        (["case.train=[nothing/*.m]"], "a pattern that matches a file"),
        (["case.train=[ieee15]"], "Did you mean"),
        (["case.train=[3]"], "case.train"),
        (["case.train=[]", "case.feeders=0"], "at least one grid"),
        (["case.feeders=-1"], "case.feeders"),
        (["data.dispatch=opf", "data.scale_generation=false"], "data.dispatch"),
    ],
    ids=str,
)
def test_refusals(many, tmp_path, capsys, keys, message):
    assert many(tmp_path, *keys) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "config.yaml").exists()
