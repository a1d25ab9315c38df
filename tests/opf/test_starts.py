"""A learned start saves iterations and changes no guarantee; and `task=opf` works like the other tasks."""

import csv
import json
import pickle
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from dispatch.recheck import awkward_case, loads
from numpy.testing import assert_allclose, assert_array_equal
from opf.truth import check_optimal, quietly

from gnn_lse import OPF, Dispatcher, GridWarning, InputError, Solver, load_case
from gnn_lse.data.opf_sampler import OPFDataSettings, OPFSampler
from gnn_lse.data.scenario_table import assign_parts
from gnn_lse.data.settings import TEST, TRAINING
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.file import save_model
from gnn_lse.models.opf import OPFGNN, OPFMLP
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.solver import OPFEngine
from gnn_lse.opf.warm_start.kernels import features
from gnn_lse.tasks.opf.data import WarmStartLabeller
from gnn_lse.training.module import TrainingModule

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
GRID, MODELS = quietly(awkward_case()), ("gnn_opf", "mlp_opf")
SHORT = (
    "case=ieee9",
    "model=gnn_opf",
    "budget=smoke",
    "evaluation.suites=test",
    "evaluation.pypower_scenarios=1",
)


def suites(folder):
    return json.loads((folder / "metrics.json").read_text())["suites"]


def mixed(count, high=0.9):
    return loads(GRID, count, 0.6, high) | {"outages": [[row % 41] * (row % 2) for row in range(count)]}


@pytest.mark.parametrize("name", MODELS)
def test_training_saves_iterations(runs, name):
    found = suites(runs[name])
    assert list(found) == ["test", "n1", "n1_unseen"]
    for rows in found.values():
        assert list(rows) == ["model", "model+opf", "opf", "ipopt"]
        assert rows["model+opf"]["optimal"] == rows["opf"]["optimal"] > 0.5
        assert rows["model+opf"]["iterations"] < 0.8 * rows["opf"]["iterations"]
    assert found["test"]["model"]["price_mae"] < 0.2 and abs(found["test"]["model+opf"]["gap_percent"]) < 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_the_answers_are_those_without_a_model(runs, name):
    scenarios = mixed(90, 1.3)
    best, plain = OPF(GRID, runs[name], threads=1).solve(**scenarios), OPF(GRID).solve(**scenarios)
    check_optimal(GRID, best, **scenarios)
    assert_array_equal(best.status, plain.status)
    assert_allclose(best.cost, plain.cost, rtol=1e-5)
    assert best.causes == plain.causes and len(best.causes)
    copy = pickle.loads(pickle.dumps(OPF(GRID, runs[name] / "model.safetensors", threads=3)))
    assert_array_equal(
        copy.solve(**{key: rows[7:60] for key, rows in scenarios.items()}).price, best.price[7:60]
    )
    assert copy.solve(**scenarios, shed_price=100).optimal.all()


@pytest.mark.parametrize("seed", range(4))
def test_a_wild_model_loses_no_scenario(runs, tmp_path, seed):
    stored, rng = ModelFile.read(runs[MODELS[seed % 2]]), np.random.default_rng(seed)
    wild = rng.normal(size=stored.arrays["weights.last"].shape) * 10.0 ** (4 * seed)
    replace(stored, arrays=stored.arrays | {"weights.last": wild.astype(np.float32)}).write(tmp_path / "wild")
    scenarios = loads(GRID, 12, 0.7, 0.9, seed)
    best, plain = OPF(GRID, tmp_path / "wild").solve(**scenarios), OPF(GRID).solve(**scenarios)
    check_optimal(GRID, best, **scenarios)
    assert_allclose(best.cost, plain.cost, rtol=1e-5)
    assert (best.iterations <= plain.iterations + 16).all()


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(OPFGNN, {}), (OPFGNN, {"hidden": 21, "rounds": 3, "summary": 9, "head": 5}), (OPFMLP, {"hidden": 70})],
)
def test_the_compiled_models_give_what_torch_gives(tmp_path, kind, settings):
    torch.manual_seed(0)
    model, scenarios = kind(GRID, **settings), Scenarios.of(GRID, **mixed(19))
    layout, data = model.layout, OPFDataSettings(200, level_range=[0.6, 0.9], load_range=[0.9, 1.1])
    model.prepare(constants := WarmStartLabeller(layout, OPFSampler(GRID, data)).constants)
    batch = layout.program.build_batch(data_of(layout.problem, scenarios), np.arange(19))
    read, hints = layout.features(layout.feature_constants(constants), batch)
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
        scaled = model(torch.from_numpy(read)).numpy()[:, :-1]
    save_model(tmp_path / "model", model)
    start = OPFEngine(GRID, tmp_path / "model", 1).predictor.start(batch)
    expected, n = constants["centre"] + constants["scale"] * scaled + constants["hint_gain"] * hints, 30
    buses = start.state[:, : 4 * n].reshape(19, n, 4)[:, layout.program.ordering.position]
    assert scaled.std(axis=0).min() > 1e-3
    assert_allclose(np.hstack([buses[..., 2], buses[..., 3]]), expected[:, n : 3 * n], atol=1e-4)
    assert_allclose(start.state[:, 4 * n :], expected[:, 4 * n : 3 * n + layout.n_bounded], atol=1e-4)
    d = start.slack[:, :n] - constants["kappa"][:n] * start.multiplier[:, :n]
    assert_allclose(d, expected[:, 3 * n : 4 * n] - np.log(GRID.vmin), atol=1e-4)


def test_the_gnn_reads_the_dc_flows_of_the_scenarios_own_topology():
    grid = load_case("ieee30")
    layout, network = OPFGNN(grid).layout, network_of(grid)
    constants = {name: np.zeros(shape) for name, shape in layout.constant_shapes().items()}
    constants["feature_gain"] += 2.0**-10
    batch = layout.program.build_batch(
        data_of(layout.problem, Scenarios.of(grid, outages=[[], [6]])), np.arange(2)
    )
    table = layout.features(layout.feature_constants(constants), batch)[0] * 2.0**10
    buses, ends = (
        table[:, : 6 * 32].reshape(2, 6, 32)[..., :30],
        table[:, 6 * 32 :][:, :480].reshape(2, 5, 2, 48),
    )
    injection = buses[0, features.SUPPLY] - 1.02 * grid.pd / 100
    assert abs(injection.sum()) < 1e-3
    incidence = np.eye(30)[network.from_bus] - np.eye(30)[network.to_bus]
    for row, susceptance in enumerate(abs(network.stamps[:, 1]) * [np.ones(41), np.arange(41) != 6]):
        angle = np.linalg.solve((incidence.T * susceptance @ incidence)[1:, 1:], injection[1:])
        assert_allclose(ends[row, features.FLOW, 0, :41], susceptance * (incidence[:, 1:] @ angle), atol=1e-4)


def test_a_model_serves_other_limits_but_no_other_network_or_tool(runs, tmp_path, request):
    model, ppc = runs["gnn_opf"], awkward_case()
    ppc["gen"][1, 8], ppc["gencost"][1, 5], ppc["bus"][:, 8] = 60, 2, 40
    best = OPF(other := quietly(ppc), model).solve(GRID.pd * 0.8, GRID.qd * 0.8)
    assert best.iterations[0] < OPF(other).solve(GRID.pd * 0.8, GRID.qd * 0.8).iterations[0]
    assert best.flow.va[0, 1] == pytest.approx(40, abs=1e-9)
    ppc["gen"][8, 7] = 1
    stored = ModelFile.read(model)
    replace(stored, settings=stored.settings | {"hidden": 9}).write(tmp_path / "resized")
    replace(stored, arrays=stored.arrays | {"chosen": stored.arrays["chosen"] + 999}).write(
        tmp_path / "limits"
    )
    for call, told in (
        (lambda: OPF(quietly(ppc), model), "another grid"),
        (lambda: OPF(GRID, tmp_path), "no such model"),
        (lambda: OPF(GRID, tmp_path / "resized"), "do not fit"),
        (lambda: OPF(GRID, tmp_path / "limits"), "unknown limits"),
        (
            lambda: OPF(GRID, request.config.rootpath / "tests/data/training-v1/mlp.safetensors"),
            "power-flow model",
        ),
        (lambda: Dispatcher(GRID, model), "for `OPF`"),
        (lambda: Solver(GRID, model), "for `OPF`"),
    ):
        with pytest.raises(InputError, match=told):
            call()


def test_unfamiliar_loads_name_the_key_to_change(command, runs, case_file, tmp_path):
    opf = OPF(GRID, runs["mlp_opf"])
    with warnings.catch_warnings(action="error"):
        opf.solve(**loads(GRID, 50, 0.62, 0.88))
    with pytest.warns(GridWarning, match=r"1 of 2 scenarios.*data\.level_range"):
        opf.solve(GRID.pd * [[0.8], [0.3]])
    (tmp_path / "t.csv").write_text("load_scale\n0.3\n")
    with pytest.warns(GridWarning, match=r"data\.level_range"):
        assert command("opf", case_file, "--model", runs["mlp_opf"], "--scenarios", tmp_path / "t.csv") == 0


def test_a_learned_start_needs_neither_torch_nor_casadi(case_file, runs):
    program = (
        "import sys, gnn_lse\n"
        "grid = gnn_lse.load_case(sys.argv[1])\n"
        "assert gnn_lse.OPF(grid, sys.argv[2]).solve(grid.pd * 0.8, grid.qd * 0.8).optimal.all()\n"
        "print({'torch', 'casadi'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program, case_file, runs["gnn_opf"]], text=True)
        == "set()\n"
    )


def test_the_headline_command(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("train", "case=ieee118", "model=gnn_opf", "-m", "seed=42,123,1024", *SHORT[2:]) == 0
    errors = {suites(path.parent)["test"]["model"]["price_mae"] for path in tmp_path.rglob("metrics.json")}
    assert len(errors) == 3 and "model+opf" in capsys.readouterr().out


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
    whole, resumed = (ModelFile.read(tmp_path / run).arrays for run in ("whole", "broken"))
    for name in whole:
        assert_array_equal(resumed[name], whole[name])


def test_evaluating_on_other_ranges_and_reporting_both(command, runs, tmp_path):
    run, quick = runs["gnn_opf"], ("evaluation.suites=test", "evaluation.pypower_scenarios=1")
    shutil.copytree(runs["mlp_opf"], tmp_path / "mlp")
    for name, ranges in (("same", []), ("other", ["data.level_range=[0.3,0.4]", "data.cost_range=[0.5,2]"])):
        assert (
            command("evaluate", f"model_file={run}", *quick, *ranges, f"hydra.run.dir={tmp_path / name}") == 0
        )
    own, same, other = (
        suites(folder)["test"]["model"]["price_mae"]
        for folder in (run, tmp_path / "same", tmp_path / "other")
    )
    assert own == same < other / 2
    assert command("report", tmp_path) == 0
    table = (tmp_path / "report-files/tables/awkward-opf-test.md").read_text()
    assert table.count("model+opf |") == 3 and "level" in table and "30-40%" in table
    assert (tmp_path / "report-files/figures/awkward-opf-iterations-time.png").is_file()
    with (tmp_path / "results.csv").open() as file:
        assert str(other) in [row["price_mae_mean"] for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    "options",
    [["logger=wandb"], pytest.param(["trainer=ddp", "trainer.precision=bf16-mixed"], marks=pytest.mark.slow)],
    ids=str,
)
def test_options_train_to_the_end(python, tmp_path, options, request):
    train = request.config.rootpath / "train.py"
    done = python(train, *SHORT, *options, "hydra.run.dir=run", cwd=tmp_path, WANDB_DATA_DIR=tmp_path)
    assert done.returncode == 0, done.stderr
    assert suites(tmp_path / "run")["test"]["model+opf"]["optimal"] == 1


@pytest.mark.parametrize(
    ("override", "told"),
    [
        ("case=ieee33", "no generator costs"),
        ("data.level_range=[55,110]", "too few to learn from"),
        ("data.cost_range=[2,1]", "data.cost_range"),
        ("data.variable_share=2", "data.variable_share"),
        ("data.labeller=compiled", "data.labeller"),
        ("data.path=missing.csv", "missing.csv"),
        ("model.rounds=0", "model.rounds"),
    ],
)
def test_a_bad_setting_is_refused(command, tmp_path, capsys, override, told):
    case = [] if override.startswith("case") else ["case=ieee9"]
    assert command("train", *case, "model=gnn_opf", override, f"hydra.run.dir={tmp_path}") == 2
    assert told in capsys.readouterr().err


def test_variable_units_are_fixed_by_the_data_seed():
    grid = load_case("ieee24")
    sampler = OPFSampler(grid, OPFDataSettings(100, variable_share=0.25, cost_range=[0.7, 1.3]))
    train, test = sampler.part(TRAINING, 300, [5]), sampler.part(TEST, 300)
    variable = (train.pmax != grid.pmax).any(axis=0)
    assert variable.sum() == 8 and not train.pmin[0, variable].any()
    assert_array_equal((test.pmax != grid.pmax).any(axis=0), variable)
    shares = train.pmax[:, variable] / grid.pmax[variable]
    assert_allclose(
        [shares.min(), shares.max(), test.cost_scale.min(), test.cost_scale.max()],
        [0.3, 1, 0.7, 1.3],
        atol=0.01,
    )


def test_a_table_is_split_by_blocks_of_time():
    weeks = assign_parts(8784, [0.7, 0.05, 0.25])[:8736].reshape(52, 168)
    assert (weeks == weeks[:, :1]).all() and np.flatnonzero(weeks[:, 0] == 2).tolist() == list(
        range(3, 52, 4)
    )
    for rows in range(3, 60):
        for split in ([0.7, 0.15, 0.15], [0.98, 0.01, 0.01], [0.02, 0.49, 0.49]):
            assert set(assign_parts(rows, split)) == {0, 1, 2}


@pytest.mark.parametrize("model", ["mlp_opf", "gnn_unrolled"])
def test_training_on_a_scenario_table(command, case_file, tmp_path, monkeypatch, capsys, model):
    monkeypatch.chdir(tmp_path)
    hours = np.arange(400)
    table = pd.DataFrame({"load_scale": 0.75 + 0.1 * np.sin(hours / 4), "pmax_9": 20 + 9 * np.cos(hours / 7)})
    table.to_csv("year.csv", index_label="scenario")  # the ninth unit is off in the case
    job = ["case=file", f"case.path={case_file}", f"model={model}", "data.path=year.csv", *SHORT[2:]]
    assert command("train", *job, "hydra.run.dir=run") == 0
    assert suites(tmp_path / "run")["test"]["model"]["vm_mae"] < 0.01
    assert (
        command("opf" if "opf" in model else "solve", case_file, "--scenarios", "year.csv", "--model", "run")
        == 0
    )

    shutil.move("year.csv", "moved.csv")
    assert (
        command("evaluate", "model_file=run", "data.path=moved.csv", *SHORT[3:], "hydra.run.dir=again") == 0
    )
    assert (
        suites(tmp_path / "again")["test"]["model"]["vm_mae"]
        == suites(tmp_path / "run")["test"]["model"]["vm_mae"]
    )
    (table * 1.01).to_csv("year.csv", index_label="scenario")
    assert command("train", *job, "hydra.run.dir=run") == 2 and "other settings" in capsys.readouterr().err
