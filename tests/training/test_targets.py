"""The optimiser, schedule, callbacks and loss that Hydra builds, and `init`."""

import json
import sys
from types import ModuleType

import numpy as np
import pytest
from pytorch_lightning import Callback

from gnn_lse.io.model_file import ModelFile
from gnn_lse.training.checkpoint import read_checkpoint

SGD = ("+optimizer._target_=torch.optim.SGD", "+optimizer.momentum=0.9")
STEP_LR = ("+scheduler._target_=torch.optim.lr_scheduler.StepLR", "+scheduler.step_size=2")


@pytest.fixture
def mine(monkeypatch):
    """A user's module, which notes what its parts are given."""
    module = ModuleType("mine")
    module.notes = []

    class Note(Callback):
        def __init__(self, text):
            self.text = text

        def on_train_epoch_end(self, trainer, pl_module):
            module.notes.append(self.text)

    def worst_error(model, batch, huber_delta, power=1):
        module.notes.append((huber_delta, power))
        return {"worst": (model(batch) - batch.voltage).abs().max() ** power}

    module.Note, module.worst_error = Note, worst_error
    monkeypatch.setitem(sys.modules, "mine", module)
    return module


def group_in(folder):
    return read_checkpoint(folder / "checkpoints/last.ckpt")["optimizer_states"][0]["param_groups"][0]


@pytest.mark.parametrize(("interval", "halvings"), [([], 2), (["+scheduler.interval=step"], 6)])
def test_an_optimiser_and_a_schedule(train, tmp_path, interval, halvings):
    assert train(tmp_path, *SGD, *STEP_LR, "+scheduler.gamma=0.5", *interval, "optimizer.lr=1e-3") == 0
    group = group_in(tmp_path)
    assert (group["momentum"], group["weight_decay"]) == (0.9, 0.01) and "betas" not in group
    assert group["lr"] == pytest.approx(1e-3 / 2**halvings)
    assert train(tmp_path, *SGD, *STEP_LR, "+scheduler.gamma=0.4", *interval, "optimizer.lr=1e-3") == 2


@pytest.mark.parametrize(
    "keys",
    [
        SGD,
        ("+optimizer._target_=torch.optim.LBFGS", "+optimizer.max_iter=2"),
        ("+scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau",),
        ("+callbacks.keep._target_=pytorch_lightning.callbacks.ModelCheckpoint",),
        ("+callbacks.rate._target_=pytorch_lightning.callbacks.LearningRateMonitor",),
        ("+loss._target_=torch.nn.L1Loss",),
    ],
    ids=lambda keys: keys[0].rpartition(".")[2],
)
def test_stock_parts_train(train, tmp_path, keys):
    assert train(tmp_path, *keys) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["training"]["epochs"] == 4
    assert group_in(tmp_path).get("momentum", 0.9) == 0.9  # one cycle leaves a chosen momentum alone


def test_a_callback_and_a_loss_and_evaluating_without_their_module(train, command, tmp_path, mine):
    callback = ("+callbacks.note._target_=mine.Note", "+callbacks.note.text=done")
    assert train(tmp_path / "run", *callback, "+loss._target_=mine.worst_error", "+loss.power=2") == 0
    assert mine.notes.count("done") == 4 and (1.0, 2) in mine.notes
    assert "val/worst" in json.loads((tmp_path / "run/details.json").read_text())["history"]

    del sys.modules["mine"]
    quick = (
        "refine=none",
        "evaluation.suites=test",
        "evaluation.pypower_scenarios=1",
        f"data.cache_dir={tmp_path}",
    )
    assert command("evaluate", f"model_file={tmp_path}/run", *quick, f"hydra.run.dir={tmp_path}/again") == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["+optimizer._target_=torch.optim.Nope"], "optimizer._target_=torch.optim.Nope cannot be imported"),
        (
            [SGD[0], "+optimizer.momentun=0.9"],
            "optimizer.momentun is not an argument of torch.optim.SGD. Did you",
        ),
        ([SGD[0], "+optimizer.momentum=-1"], "optimizer._target_=SGD cannot be built"),
        (["+optimizer.momentum=0.9"], "optimizer.momentum is not a setting"),
        ([STEP_LR[0]], "step_size"),
        (["+scheduler.step_size=2"], "+scheduler._target_"),
        ([*STEP_LR, "+scheduler.interval=batch"], "scheduler.interval"),
        (["+scheduler=cosine"], "scheduler=cosine must be a group"),
        (["+callbacks.a._target_=torch.nn.ReLU"], "a Lightning Callback"),
        (["+callbacks.a._target_=mine.Note", "+callbacks.a.txt=1"], "callbacks.a.txt is not an argument"),
        (["+callbacks._target_=mine.Note"], "callbacks._target_"),
        (["+loss._target_=mine.worst_error", "+loss.powr=2"], "loss.powr is not an argument"),
        (["+loss._target_=math.pi"], "loss._target_"),
        (["+trainer.callbacks=[a]"], "+callbacks.NAME._target_"),
        (["+trainer.logger=false"], "logger=csv"),
        (["+trainer.plugins=[a]"], "a Trainer of your own"),
        (["init=missing"], "init="),
        (["init=pretrained"], "holds the architecture gnn_global"),
    ],
    ids=str,
)
def test_a_mistake_is_refused_before_any_work(train, tmp_path, capsys, mine, keys, message):
    assert train(tmp_path / "run", *keys, f"data.cache_dir={tmp_path}/cache") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "cache").exists() and not (tmp_path / "run/config.yaml").exists()


def test_init_starts_from_a_runs_weights_and_scales(train, unbroken, tmp_path, capsys):
    still = (f"init={unbroken}", "optimizer.lr=1e-12", "data.load_range=[1,2]")
    assert train(tmp_path / "tuned", *still) == 0
    before, after = (ModelFile.read(folder).arrays for folder in (unbroken, tmp_path / "tuned"))
    for name in (name for name in before if "running" not in name and "batches" not in name):
        np.testing.assert_allclose(after[name], before[name], atol=1e-8, err_msg=name)

    assert train(tmp_path / "wider", *still, "model.hidden=9") == 2
    assert "trained with model.hidden=8" in capsys.readouterr().err
    assert train(tmp_path / "elsewhere", *still, "case=ieee9") == 2
    assert "another grid" in capsys.readouterr().err
