"""Run folders of release 0.1 are skipped, resumed, evaluated and reported, whatever keys came since."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gnn_lse.io.model_file import ModelFile
from gnn_lse.report.runs.groups import collect

STORED = Path(__file__).parents[1] / "data/release-0.1"
TRAIN = (
    "train case=ieee9 model.hidden=4 model.edge_hidden=2 model.dropout=0 data.samples=40 data.batch_size=16 "
    "trainer.max_epochs=4 refine=chord evaluation.suites=test evaluation.pypower_scenarios=1 "
    "data.cache_dir=cache"
)
# A later release: a new key in each kind of section, each at its default.
NEW_KEYS = "+data.later=1 +evaluation.later=1 +model.later=1 +trainer.check_val_every_n_epoch=1"
LATER_RELEASE = """
import sys
from dataclasses import make_dataclass
from gnn_lse.data import settings as data
from gnn_lse.evaluation import settings
from gnn_lse.models.gnn import EdgeGNN

for module, name in ((data, "DataSettings"), (settings, "EvaluationSettings")):
    setattr(module, name, make_dataclass(name, [("later", int, 1)], bases=(getattr(module, name),)))
released = EdgeGNN.__init__
EdgeGNN.__init__ = lambda self, grid, later=1, **settings: released(self, grid, **settings)

from gnn_lse.cli.main import main
print("exit", [main(command.split()) for command in sys.argv[1:]])
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*.safetensors")}


@pytest.fixture(scope="module")
def used(tmp_path_factory):
    """The stored folders after a later release has worked in them, and what it printed."""
    top = Path(shutil.copytree(STORED, tmp_path_factory.mktemp("used") / "runs"))
    commands = [
        f"{TRAIN} {NEW_KEYS} hydra.run.dir=finished",
        f"{TRAIN} {NEW_KEYS} hydra.run.dir=killed",
        f"{TRAIN} {NEW_KEYS} hydra.run.dir=new seed=1",
        "evaluate model_file=finished data.cache_dir=cache refine=chord evaluation.suites=[test,n1] "
        "evaluation.scenarios=2 hydra.run.dir=evaluated",
        "report finished new",
        f"{TRAIN} +data.later=2 hydra.run.dir=finished",
    ]
    done = subprocess.run(
        [sys.executable, "-c", LATER_RELEASE, *commands], cwd=top, capture_output=True, text=True
    )
    assert done.stdout.endswith("exit [0, 0, 0, 0, 0, 2]\n"), done.stderr
    return top, done


def test_a_finished_run_is_skipped(used):
    top, done = used
    assert "Skipping" in done.stdout
    for name in ("metrics.json", "model.safetensors", "config.yaml"):
        assert (top / "finished" / name).read_bytes() == (STORED / "finished" / name).read_bytes()


def test_a_killed_run_resumes_to_the_same_weights(used):
    top, done = used
    assert "Resuming after epoch 2" in done.stdout
    resumed, unbroken = (ModelFile.read(top / run / "model.safetensors") for run in ("killed", "finished"))
    for name, weights in unbroken.arrays.items():
        # A batch norm cancels the bias before it, so Adam moves that bias by rounding noise alone.
        noise = name in ("convs.0.bias", "convs.1.bias") or name.endswith("running_mean")
        np.testing.assert_allclose(resumed.arrays[name], weights, atol=2e-2 if noise else 2e-3)
    scores = [
        json.loads((top / run / "metrics.json").read_text())["suites"] for run in ("killed", "finished")
    ]
    assert scores[0]["test"]["model"]["vm_mae"] == pytest.approx(
        scores[1]["test"]["model"]["vm_mae"], rel=1e-2
    )


def test_the_cached_dataset_is_found(used):
    assert contents(used[0] / "cache") == contents(STORED / "cache")


def test_the_model_scores_as_it_did(used):
    runs = ("finished", "evaluated")
    before, now = (json.loads((used[0] / run / "metrics.json").read_text())["suites"] for run in runs)
    assert now["test"]["model"]["vm_mae"] == pytest.approx(before["test"]["model"]["vm_mae"], rel=1e-4)


def test_old_and_new_seeds_are_reported_together(used):
    top, _ = used
    (group,), problems = collect([top / "finished", top / "new"])
    assert ([run.metrics["seed"] for run in group.runs], problems) == ([1, 42], [])
    assert "1, 42" in (top / "finished/report.html").read_text()


def test_a_new_key_away_from_its_default_is_a_change(used):
    assert "data.later was 1, is 2" in used[1].stderr
