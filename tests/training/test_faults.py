"""Each fault recovers, or stops with its cause, and loses no earlier result."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.gnn import EdgeGNN
from gnn_lse.training.checkpoint import read_checkpoint, read_record
from gnn_lse.training.module import TrainingModule

LAST, MODEL, METRICS = "checkpoints/last.ckpt", "model.safetensors", "metrics.json"


@pytest.fixture
def finished(unbroken, tmp_path):
    return Path(shutil.copytree(unbroken, tmp_path / "run"))


@pytest.fixture
def no_training(monkeypatch):
    return lambda: monkeypatch.setattr(TrainingModule, "training_step", lambda *_: pytest.fail("It trained."))


@pytest.fixture
def at_step(monkeypatch):
    def arrange(step, action):
        def hook(task, batch, index):
            if task.global_step == step:
                action(task)

        monkeypatch.setattr(TrainingModule, "on_train_batch_start", hook)

    return arrange


def weights(folder):
    return ModelFile.read(folder / MODEL).arrays


def errors(folder):
    rows = json.loads((folder / METRICS).read_text())["suites"]["test"]
    return {name: [row[key] for key in ("vm_mae", "va_mae_deg", "max_dp")] for name, row in rows.items()}


def truncate(path):
    path.write_bytes(path.read_bytes()[:-200])


def results(folder):
    return [(folder / name).read_bytes() for name in (LAST, MODEL, METRICS, "config.yaml")]


def test_a_run_killed_mid_epoch_resumes_to_the_unbroken_result(
    unbroken, train, python, arguments, tmp_path, at_step
):
    killed = python(Path(__file__).with_name("watched.py"), *arguments(tmp_path), KILL_AT=7)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert read_record(tmp_path / LAST)["epochs"] == 2 and not (tmp_path / MODEL).exists()

    at_step(0, lambda task: pytest.fail("It started again."))
    assert train(tmp_path) == 0
    resumed, whole = (read_checkpoint(folder / LAST) for folder in (tmp_path, unbroken))
    assert resumed["lr_schedulers"] == whole["lr_schedulers"]
    torch.testing.assert_close(
        resumed["optimizer_states"][0]["state"], whole["optimizer_states"][0]["state"], atol=1e-5, rtol=1e-3
    )
    for name in ("loss.scales", "loss.weights"):
        torch.testing.assert_close(resumed["state_dict"][name], whole["state_dict"][name], atol=0, rtol=1e-3)
    assert (whole["state_dict"]["loss.weights"] != 0.1).all()
    np.testing.assert_allclose(errors(tmp_path)["model"], errors(unbroken)["model"], rtol=1e-3)


def test_early_stopping_keeps_its_count_across_a_resume_and_the_best_epoch_is_saved(
    train, tmp_path, at_step, monkeypatch, no_training
):
    # From the second epoch on, validation sees outputs that are far off.
    regress, worse = EdgeGNN.regress, []
    monkeypatch.setattr(
        EdgeGNN, "regress", lambda m, *a: regress(m, *a) + 9 * (bool(worse) and not m.training)
    )
    monkeypatch.setattr(
        TrainingModule, "on_validation_start", lambda task: worse.extend(range(task.current_epoch))
    )
    job = (tmp_path, "trainer.max_epochs=9", "optimizer.patience=3")
    at_step(10, lambda task: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit) as stop:
        train(*job)
    assert stop.value.code == 143

    at_step(-1, None)
    assert train(*job) == 0
    origin = ModelFile.read(tmp_path / MODEL).provenance
    assert (origin["epochs"], origin["best_epoch"]) == (4, 1)
    assert weights(tmp_path)["norms.0.num_batches_tracked"] == 3

    (tmp_path / MODEL).unlink()  # as if killed just after stopping early
    no_training()
    assert train(*job) == 0


def test_ckpt_path_continues_in_another_folder(unbroken, train, tmp_path, at_step):
    at_step(4, lambda task: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit):
        train(tmp_path / "first")
    before = (tmp_path / "first" / LAST).read_bytes()
    at_step(0, lambda task: pytest.fail("It started again."))
    assert train(tmp_path / "second", f"ckpt_path={tmp_path / 'first' / LAST}") == 0
    np.testing.assert_equal(weights(tmp_path / "second"), weights(unbroken))
    assert (tmp_path / "first" / LAST).read_bytes() == before


def test_ctrl_c_ends_a_whole_sweep(train, tmp_path, at_step):
    def press(task):
        raise KeyboardInterrupt

    at_step(4, press)
    usual = signal.getsignal(signal.SIGINT)
    try:
        assert train(tmp_path, "-m", "seed=1,2") == 130
    finally:
        signal.signal(signal.SIGINT, usual)  # Lightning leaves it ignored
    assert [read_record(path)["epochs"] for path in tmp_path.rglob("last.ckpt")] == [1]


def test_a_seed_fixes_the_metrics_and_zero_is_a_seed(unbroken, train, tmp_path):
    for name in "ab":
        torch.seed()
        assert train(tmp_path / name, "seed=0") == 0
    assert errors(tmp_path / "a") == errors(tmp_path / "b") != errors(unbroken)


def test_a_finished_job_is_skipped(finished, train, capsys):
    before = results(finished)
    assert train(finished, "data.workers=1") == 0
    assert results(finished) == before and "Skipping" in capsys.readouterr().out


@pytest.mark.parametrize("harm", [Path.unlink, truncate])
@pytest.mark.parametrize("name", [METRICS, MODEL])
def test_a_lost_result_is_rebuilt_without_training(finished, unbroken, train, no_training, name, harm):
    harm(finished / name)
    no_training()
    assert train(finished) == 0
    assert errors(finished) == errors(unbroken)
    np.testing.assert_equal(weights(finished), weights(unbroken))


def test_other_evaluation_settings_evaluate_again_without_training(finished, train, no_training):
    no_training()
    assert train(finished, "refine=lse") == 0
    assert "model+lse" in errors(finished)


@pytest.mark.parametrize("unfinished", [False, True])
@pytest.mark.parametrize(
    ("change", "told"),
    [("trainer.max_epochs=5", "trainer.max_epochs was 4, is 5"), ("case=ieee9", "grid was")],
)
def test_other_training_settings_are_refused(finished, unbroken, train, capsys, unfinished, change, told):
    if unfinished:
        (finished / MODEL).unlink()
    assert train(finished, change) == 2
    assert told in capsys.readouterr().err
    for name in (LAST, METRICS, "config.yaml"):
        assert (finished / name).read_bytes() == (unbroken / name).read_bytes()


def test_a_paper_run_from_before_the_residuals_scale_goes_on_as_it_began(train, tmp_path, at_step, capsys):
    earlier = ("experiment=paper", "~loss.residual_scale")
    assert train(tmp_path / "whole", *earlier) == 0
    at_step(4, lambda task: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit):
        train(tmp_path / "run", *earlier)
    at_step(0, lambda task: pytest.fail("It started again."))
    for told in ("Resuming", "Skipping"):
        assert train(tmp_path / "run", "experiment=paper") == 0
        assert told in capsys.readouterr().out
    np.testing.assert_equal(weights(tmp_path / "run"), weights(tmp_path / "whole"))
    assert train(tmp_path / "run", "experiment=paper", "loss.residual_scale=100") == 2
    assert "loss.residual_scale was 1.0, is 100" in capsys.readouterr().err


def test_a_truncated_checkpoint_is_named_and_kept(finished, train, capsys):
    (finished / MODEL).unlink()
    truncate(finished / LAST)
    before = (finished / LAST).read_bytes()
    assert train(finished) == 2
    assert f"{finished / LAST}: not a readable checkpoint" in capsys.readouterr().err
    assert (finished / LAST).read_bytes() == before


def test_a_checkpoint_is_never_unpickled(train, tmp_path, capsys):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"gnn_lse_format": 1, "callbacks": MakesAFolder()}, tmp_path / "other.ckpt")
    assert train(tmp_path / "run", f"ckpt_path={tmp_path / 'other.ckpt'}") == 2
    assert "more than tensors" in capsys.readouterr().err and not (tmp_path / "ran").exists()


def test_a_nan_loss_stops_the_job_and_keeps_the_last_good_checkpoint(train, tmp_path, at_step, capsys):
    at_step(4, lambda task: task.model.convs[2].bias.data.fill_(torch.nan))
    assert train(tmp_path) == 2
    assert "not finite in epoch 2" in capsys.readouterr().err
    assert "optimizer.lr" in (tmp_path / "error.txt").read_text()
    assert all(tensor.isfinite().all() for tensor in read_checkpoint(tmp_path / LAST)["state_dict"].values())

    at_step(-1, None)
    assert train(tmp_path) == 0 and not (tmp_path / "error.txt").exists()


@pytest.mark.parametrize("folder", ["file/run", "existing"])
def test_an_unwritable_output_folder_is_named(train, tmp_path, capsys, folder):
    # Unlike permissions, these stop root too.
    (tmp_path / "file").touch()
    (tmp_path / "existing/train.log").mkdir(parents=True)
    assert train(tmp_path / folder) == 2
    assert str(tmp_path / folder) in capsys.readouterr().err


def test_a_disk_that_fills_keeps_the_previous_checkpoint(train, tmp_path, at_step, monkeypatch, capsys):
    def full(checkpoint, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    at_step(4, lambda task: monkeypatch.setattr(torch, "save", full))
    assert train(tmp_path) == 2
    assert "No space left" in capsys.readouterr().err
    assert read_record(tmp_path / LAST)["epochs"] == 1
    assert os.listdir(tmp_path / "checkpoints") == ["last.ckpt"]


@pytest.mark.parametrize("name", ["config.yaml", "metrics.json", "details.json", "error.txt"])
def test_a_users_own_file_in_the_run_folder_is_kept(train, tmp_path, capsys, name):
    (tmp_path / name).write_text('{"budget": "mine"}')
    assert train(tmp_path) == 2 and f"{name}: the job would replace" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == '{"budget": "mine"}'


def test_a_job_that_failed_before_its_first_checkpoint_can_be_repeated(train, tmp_path):
    assert train(tmp_path, "data.load_range=[50,60]") == 2
    assert (tmp_path / "error.txt").exists() and (tmp_path / "config.yaml").exists()
    assert train(tmp_path) == 0 and not (tmp_path / "error.txt").exists()
