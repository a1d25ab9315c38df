"""What sweeps, clusters, other machines and shells need of a job."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytorch_lightning.accelerators import MPSAccelerator

from gnn_lse.cli import train as train_command
from gnn_lse.experiments import train_job
from gnn_lse.experiments.hydra_app import CONFIG_DIR
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.gnn import EdgeGNN
from gnn_lse.training.checkpoint import read_record

ROOT = Path(__file__).parents[2]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
MODELS, EXPERIMENTS = (
    sorted(path.stem for path in CONFIG_DIR.glob(f"{group}/*")) for group in ("model", "experiment")
)
APPLIES = {
    "gnn_pinn": "deep fixed_weights mse no_slack paper",
    "gnn_data": "deep no_slack paper",
    "mlp_pinn": "fixed_weights mse no_slack paper",
    "pyg": "fixed_weights mse no_slack paper",
}
CHANGES_NOTHING = {"gnn_data": "mse", "gnn_unrolled": "fixed_weights mse no_slack"}
CHANGES_NOTHING["gnn_global"] = CHANGES_NOTHING["gnn_unrolled"]


class Started(Exception):
    pass


@pytest.mark.parametrize(("model", "experiment"), list(product(MODELS, EXPERIMENTS)))
def test_an_experiment_applies_warns_or_is_refused(command, tmp_path, capsys, monkeypatch, model, experiment):
    def stop(*_):
        raise Started

    monkeypatch.setattr(train_job, "tracked", stop)
    status = "started"
    with suppress(Started):
        status = command(
            "train", "case=ieee9", f"model={model}", f"experiment={experiment}", f"hydra.run.dir={tmp_path}"
        )
    printed, idle = capsys.readouterr(), experiment in CHANGES_NOTHING.get(model, "")
    assert status == ("started" if idle or experiment in APPLIES.get(model, "") else 2)
    assert ("changes nothing" in printed.out) == idle
    assert status == "started" or model in printed.err


def test_a_class_written_for_the_first_gnn_settings_still_trains_and_resumes(train, tmp_path, monkeypatch):
    class Mine(EdgeGNN):
        def __init__(self, grid, hidden, edge_hidden, dropout, target_scaling):
            super().__init__(grid, hidden, edge_hidden, dropout, target_scaling)

        def regress(self, features, outages):
            return super().regress(features, outages)

    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(Mine=Mine))
    assert [train(tmp_path, "model._target_=mine.Mine") for _ in range(2)] == [0, 0]
    assert train(tmp_path / "deeper", "model._target_=mine.Mine", "model.layers=4") == 2


def test_a_job_returns_its_validation_score_also_when_skipped(train, unbroken, tmp_path, monkeypatch):
    scores, task = [], train_command._task
    monkeypatch.setattr(train_command, "_task", lambda cfg: scores.append(task(cfg)))
    assert [train(tmp_path) for _ in range(2)] == [0, 0]
    history = json.loads((tmp_path / "details.json").read_text())["history"]["val/data"]
    assert scores == [pytest.approx(min(value for _, value in history), rel=1e-4)] * 2


def test_a_run_of_the_first_release_has_a_score_with_or_without_its_checkpoint(tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests/data/release-0.1/finished", tmp_path / "run"))
    best = min(value for _, value in json.loads((folder / "details.json").read_text())["history"]["val/data"])
    for _ in range(2):
        assert train_job._validation_score(folder) == pytest.approx(best, rel=1e-4)
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)


def test_patience_counts_validations(train, tmp_path, monkeypatch):
    regress = EdgeGNN.regress  # every validation is worse than the one before
    monkeypatch.setattr(
        EdgeGNN, "regress", lambda m, *a: regress(m, *a) + (not m.training) * m.norms[0].num_batches_tracked
    )
    assert (
        train(tmp_path, "+trainer.check_val_every_n_epoch=5", "optimizer.patience=3", "trainer.max_epochs=30")
        == 0
    )
    origin = ModelFile.read(tmp_path / "model.safetensors").provenance
    assert (origin["epochs"], origin["best_epoch"]) == (20, 5)
    assert read_record(tmp_path / "checkpoints/last.ckpt")["stopped"]


def test_a_mac_trains_on_its_cpu(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning_fabric.accelerators.MPSAccelerator.is_available", staticmethod(lambda: True)
    )
    assert train(tmp_path / "auto") == 0
    for name in ("mps", "gpu"):
        assert train(tmp_path / name, f"trainer.accelerator={name}") == 2
        assert "float64" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(["model=gnn_unrolled", "case=ieee33", "trainer=ddp"], marks=pytest.mark.slow),
        ["trainer.strategy=ddp_find_unused_parameters_true"],  # one rank, which is spawned all the same
    ],
    ids=str,
)
def test_ranks_are_spawned_whatever_the_model_and_ddp_variant(python, arguments, tmp_path, options):
    done = python(ROOT / "train.py", *arguments(tmp_path, *options, "trainer.accelerator=cpu"), **LOOPBACK)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "metrics.json").read_text())["training"]["epochs"] == 4


@pytest.mark.slow
def test_a_killed_rank_is_named_without_a_traceback(python, arguments, tmp_path):
    command = arguments(tmp_path, "trainer=ddp", "trainer.accelerator=cpu")
    done = python(Path(__file__).with_name("watched.py"), *command, KILL_AT=3, KILL_RANK=1, **LOOPBACK)
    assert done.returncode == 2 and "Rank 1 was killed by SIGKILL" in done.stderr
    assert "Traceback" not in done.stderr and read_record(tmp_path / "checkpoints/last.ckpt")["epochs"] == 1


@pytest.fixture
def submitted(monkeypatch):
    """(nodes, tasks, overrides) of each job that would go to Slurm."""
    submitit, jobs = pytest.importorskip("submitit"), []

    class Executor:
        def __init__(self, **_):
            pass

        def update_parameters(self, nodes, tasks_per_node, **_):
            self.shape = nodes, tasks_per_node

        def map_array(self, _, overrides, *rest):
            jobs.extend((*self.shape, " ".join(each)) for each in overrides)
            return [SimpleNamespace(results=lambda: [SimpleNamespace(return_value=0)]) for _ in overrides]

    monkeypatch.setattr(submitit, "AutoExecutor", Executor)
    return jobs


def test_slurm_gets_each_jobs_own_task_count(command, submitted, tmp_path):
    sweep = ("seed=1,2", "trainer.devices=1,4", "trainer.num_nodes=1,2")
    assert command("train", "-m", "launcher=slurm", *sweep, f"hydra.sweep.dir={tmp_path}") == 0
    assert len({overrides for *_, overrides in submitted}) == len(submitted) == 8
    assert all(
        f"devices={tasks} trainer.num_nodes={nodes}" in overrides for nodes, tasks, overrides in submitted
    )


def test_evaluate_goes_to_slurm(command, submitted, tmp_path):
    assert command("evaluate", "-m", "launcher=slurm", "model_file=a,b", f"hydra.sweep.dir={tmp_path}") == 0
    assert [job[:2] for job in submitted] == [(1, 1), (1, 1)]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(
    ("program", "line", "offered"),
    [
        ("gnn-lse train", "gnn-lse train seed=1 model=gnn_u", "model=gnn_unrolled"),
        ("gnn-lse train", "gnn-lse evaluate model_f", "model_file="),
        ("gnn-lse train", "gnn-lse cont", "contingency"),
        ("python train.py", "python train.py experiment=de", "experiment=deep"),
    ],
)
def test_the_shell_hook_completes(program, line, offered):
    script = (
        f'eval "$({program} -sc install=bash)"; COMP_LINE="{line}"; COMP_POINT={len(line)}; '
        f'COMP_CWORD={len(line.split()) - 1}; hydra_bash_completion; echo "${{COMPREPLY[@]}}"'
    )
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-c", script], cwd=ROOT, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.stdout.split() == [offered], done.stderr
