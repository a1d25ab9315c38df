"""Jobs that meet the limits of the machine, or of Hydra."""

import json
import os
import time
from contextlib import nullcontext
from pathlib import Path

import pytest
import yaml
from numba.core.compiler_lock import global_compiler_lock

from gnn_lse.io.model_file import ModelFile
from gnn_lse.training import checkpoint
from gnn_lse.training.module import TrainingModule


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_ends_in_one_message(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(checkpoint, "atomic_path", lambda _: nullcontext(Path("/dev/full")))
    (tmp_path / "train.log").symlink_to("/dev/full")
    assert train(tmp_path) == 2
    printed = capsys.readouterr().err
    assert "No space left" in printed and "Traceback" not in printed


def test_more_samples_than_memory_holds_are_refused(train, tmp_path, capsys):
    assert train(tmp_path, f"data.samples={10**15}") == 2
    assert "Lower data.samples" in capsys.readouterr().err


def test_compiling_does_not_count_as_training(train, tmp_path, monkeypatch):
    ahead, clock = [0.0], time.perf_counter

    def compile_for_an_hour(*_):
        with global_compiler_lock:
            ahead[0] += 3600

    for name in ("gnn_lse.training.callbacks.time.perf_counter", "numba.core.event.timer"):
        monkeypatch.setattr(name, lambda: clock() + ahead[0])
    monkeypatch.setattr(TrainingModule, "on_train_batch_start", compile_for_an_hour)
    assert train(tmp_path, "trainer.max_epochs=1") == 0
    assert ahead[0] and 0 < json.loads((tmp_path / "metrics.json").read_text())["training"]["seconds"] < 3600


@pytest.mark.parametrize("key", ["loss.weight=2", "+loss.weight=2"])
def test_a_sweep_over_models_asks_for_their_task(command, tmp_path, capsys, key):
    sweep = ["-m", "model=gnn_dispatch,mlp_dispatch", "case=ieee9", f"hydra.sweep.dir={tmp_path}"]
    assert command("train", *sweep, key) == 2
    assert "add task=dispatch" in capsys.readouterr().err


def test_a_search_runs_its_trials_and_keeps_the_best(python, arguments, tmp_path):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "optimizer.lr=interval(1e-3,3e-2)"]
    done = python(Path(__file__).parents[2] / "train.py", "-m", *arguments(tmp_path, *search), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    scores = [ModelFile.read(path).provenance["best_score"] for path in tmp_path.glob("*/model.safetensors")]
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"]
    assert len(scores) == 2 and best == min(scores)
