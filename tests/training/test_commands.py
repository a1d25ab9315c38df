"""Whole commands: the headline sweep, case files, plug-ins, launchers and two ranks."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch

import gnn_lse
from gnn_lse.experiments import spinning
from gnn_lse.io.model_file import ModelFile

ROOT = Path(__file__).parents[2]
TRAIN = ROOT / "train.py"


def runs(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.rglob("metrics.json"))]


def test_the_headline_command(python, tmp_path):
    command = ["case=ieee118", "model=gnn_pinn", "-m", "seed=42,123,1024", "budget=smoke"]
    quick = ["evaluation.scenarios=4", "evaluation.pypower_scenarios=1"]
    done = python(TRAIN, *command, *quick, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "model+chord" in done.stdout and "budget=paper" in done.stdout
    found = runs(tmp_path / "outputs")
    assert sorted(run["seed"] for run in found) == [42, 123, 1024]
    assert all(run["suites"]["test"]["model+chord"]["within_tol"] == 1 for run in found)
    assert len(list(tmp_path.rglob("model.safetensors"))) == 3
    assert len(list(tmp_path.glob("outputs/cache/*.safetensors"))) == 3  # one dataset, in three parts


@pytest.mark.skipif(sys.platform != "linux", reason="torch has GNU's OpenMP on Linux")
def test_beside_a_busy_process_idle_threads_soon_give_up_their_core(python, tmp_path, monkeypatch):
    monkeypatch.delenv("GOMP_SPINCOUNT", raising=False)
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    script = (
        "from gnn_lse.cli.main import main; from gnn_lse.experiments import spinning;"
        "spinning._LOAD = spinning.Path('load'); main(['train', 'data.samples=0'])"
    )
    (load := tmp_path / "load").write_text("0.10 0.20 0.30 3/80 1234\n")
    done = python("-c", script, cwd=tmp_path, OMP_DISPLAY_ENV="verbose")
    assert set(re.findall(r"GOMP_SPINCOUNT = '(\d+)'", done.stderr)) == {"3000"}

    monkeypatch.setattr(spinning, "_LOAD", load)
    monkeypatch.setenv("OMP_WAIT_POLICY", "active")
    assert not spinning.spin_settings()
    monkeypatch.delenv("OMP_WAIT_POLICY")
    load.write_text("2.10 2.20 2.30 1/80 1234\n")
    assert not spinning.spin_settings()


def test_training_beats_the_mean(train, tmp_path):
    job = ("case=ieee33", "model=mlp_pinn", "model.hidden=64", "data.samples=400", "trainer.max_epochs=8")
    assert train(tmp_path, *job, "loss.max_weight=0.1") == 0
    rows = runs(tmp_path)[0]["suites"]["test"]
    assert all(rows["model"][key] < 0.6 * rows["mean"][key] for key in ("vm_mae", "va_mae_deg"))


def test_a_failing_job_does_not_stop_the_sweep(train, tmp_path):
    assert train(tmp_path, "-m", "optimizer.lr=-1,0.01") == 2
    (error,) = tmp_path.glob("*/error.txt")
    assert "optimizer.lr=-1" in error.read_text() and len(runs(tmp_path)) == 1


def test_the_paper_experiment_sweeps_its_five_seeds(train, tmp_path):
    assert train(tmp_path, "experiment=paper", "-m", "trainer.max_epochs=1") == 0
    assert sorted(run["seed"] for run in runs(tmp_path)) == [42, 123, 1024, 2048, 4096]


@pytest.mark.parametrize(
    "options",
    [
        ["data.outage_shares=[0.4,0.3,0.3]"],
        ["loss.objective=log_mismatch"],
        ["model=gnn_unrolled"],
        ["trainer.precision=bf16-mixed"],
        ["+trainer.num_sanity_val_steps=2", "+trainer.check_val_every_n_epoch=2"],
        ["data.outage_shares=[0.4,0.3,0.3]", "data.gen_outage_share=0.5", "data.impedance_spread=0.2"],
        ["data.dispatch=opf", "data.labeller=compiled", "data.load_range=[0.5,1.2]"],
        ["experiment=deep", "model.layers=5"],
        ["model=pyg", "model.conv=TAGConv"],
        ["trainer.enable_progress_bar=true", "data.batch_size=5000"],
    ],
    ids=str,
)
def test_options_train_to_a_better_model_than_an_untrained_one(train, tmp_path, options):
    options = [*options, "trainer.max_epochs=20", "loss.max_weight=1"]  # both move their batch norms alike
    assert train(tmp_path / "trained", *options, "optimizer.lr=0.03") == 0
    assert train(tmp_path / "untrained", *options, "optimizer.lr=1e-12") == 0
    trained, untrained = (run["suites"]["test"]["model"]["power_balance"] for run in runs(tmp_path))
    assert trained < 0.6 * untrained


def test_a_development_run_takes_one_step(train, tmp_path):
    assert train(tmp_path, "+trainer.fast_dev_run=true") == 0
    assert ModelFile.read(tmp_path / "model.safetensors").arrays["norms.0.num_batches_tracked"] == 1


@pytest.mark.parametrize("name", ["isolated_bus", "two_islands_two_slacks"])
def test_awkward_grids_train(train, tmp_path, name):
    assert train(tmp_path, "case=file", f"case.path={ROOT}/tests/data/cases/{name}.m", "refine=chord") == 0
    assert runs(tmp_path)[0]["suites"]["test"]["model+chord"]["within_tol"] == 1


def test_a_300_bus_file_with_scattered_numbers(train, tmp_path, capsys, monkeypatch):
    ppc = gnn_lse.load_case("ieee300").to_ppc()
    assert ppc["bus"][:, 0].max() == 9533
    lines = ["function mpc = scattered", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name in ("bus", "gen", "branch"):
        lines += [f"mpc.{name} = [", *(" ".join(map(str, row)) + ";" for row in ppc[name][::-1]), "];"]
    (tmp_path / "scattered.m").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    job = ("case=file", "case.path=scattered.m", "refine=chord")

    assert train("run", *job, "data.samples=50000") == 2  # told after 40 samples
    assert "of 40 samples have no solution" in (message := capsys.readouterr().err)
    assert "data.load_range=[0.9,1.1]" in message
    assert train("run", *job, "data.load_range=[0.9,1.1]") == 0
    (run,) = runs(tmp_path)
    assert run["case"] == "scattered" and run["suites"]["test"]["model+chord"]["within_tol"] == 1


def test_the_plug_in_example(train, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/plugin")
    options = ("model=mean_field", "model.width=8")
    assert train(tmp_path, f"--config-dir={ROOT}/examples/plugin/conf", *options) == 0
    assert runs(tmp_path)[0]["model"] == "mean_field"
    assert ModelFile.read(tmp_path / "model.safetensors").architecture == "my_network.MeanField"
    solver = gnn_lse.Solver(gnn_lse.load_case("ieee14"), model=tmp_path / "model.safetensors")
    assert solver.solve().converged.all()


@pytest.mark.parametrize(
    ("launcher", "plugin"),
    [("joblib", "hydra_joblib_launcher"), ("submitit_local", "hydra_submitit_launcher")],
)
def test_a_launcher_runs_two_jobs_on_one_dataset(train, tmp_path, monkeypatch, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert train(tmp_path, f"launcher={launcher}", "-m", "seed=1,2", f"data.cache_dir={tmp_path}/cache") == 0
    assert [run["seed"] for run in runs(tmp_path)] == [1, 2]
    assert len(list(tmp_path.glob("cache/*.safetensors"))) == 3


def test_two_ranks_end_with_equal_weights_and_equal_moving_weights(python, arguments, tmp_path):
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = arguments(tmp_path, "trainer=ddp", "trainer.accelerator=cpu", "-m", "data.samples=61")
    done = python(Path(__file__).with_name("watched.py"), *command, RANK_STATES=tmp_path, **loopback)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first["batch"], second["batch"])
    torch.testing.assert_close(first["state"], second["state"], atol=0, rtol=0)
    assert (first["state"]["loss.weights"] != 0.1).all()
    assert done.stdout.count("Launching") == 1 and len(runs(tmp_path)) == 1


def test_under_slurm_a_strangers_checkpoint_is_ignored(train, tmp_path, monkeypatch):
    for name, value in {"NTASKS": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0", "JOB_ID": "7"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another project's")
    assert train("run") == 0


def test_configs_are_found_inside_an_installed_package(python, tmp_path):
    package = tmp_path / "site/gnn_lse"
    shutil.copytree(Path(gnn_lse.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "conf", package / "conf", dirs_exist_ok=True)
    (package / "conf/budget/smoke.yaml").rename(package / "conf/budget/packaged.yaml")
    shown = python(TRAIN, "budget=packaged", "--cfg", "job", cwd=tmp_path, PYTHONPATH=package.parent)
    assert "samples: 200" in shown.stdout, shown.stderr
