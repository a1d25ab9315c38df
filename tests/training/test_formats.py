"""Files written by release 0.1 open and give their stored outputs; newer ones are refused.

tests/data/training-v1 holds the results of `gnn-lse train` with the overrides in `OVERRIDES`; its
checkpoint is from the end of the second of four epochs. Never regenerate these files.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from gnn_lse import InputError, load_case
from gnn_lse.data import cache
from gnn_lse.io import model_file
from gnn_lse.models.file import load_model
from gnn_lse.training.checkpoint import read_checkpoint

STORED = Path(__file__).parents[1] / "data/training-v1"
OVERRIDES = ("case=ieee9", "model.hidden=4", "model.edge_hidden=2", "model.dropout=0", "data.samples=40")
GRID = load_case("ieee9")


def expected(name):
    return np.array(json.loads((STORED / "outputs.json").read_text())[name]).view(complex)


@pytest.fixture
def test_part():
    return cache.read_labelled(STORED / "dataset.safetensors")


def test_the_dataset(test_part):
    np.testing.assert_array_equal(test_part.voltage, expected("labels"))
    assert test_part.scenarios.pd.shape == (6, 9)


@pytest.mark.parametrize("name", ["gnn", "mlp"])
def test_the_model_files(test_part, name):
    voltage = load_model(STORED / f"{name}.safetensors", GRID).predict(test_part.scenarios)
    np.testing.assert_allclose(voltage, expected(name), atol=1e-6)


def test_the_checkpoint_resumes_to_the_stored_model(train, test_part, tmp_path):
    assert train(tmp_path, *OVERRIDES, f"ckpt_path={STORED / 'last.ckpt'}", "seed=42") == 0
    voltage = load_model(tmp_path / "model.safetensors", GRID).predict(test_part.scenarios)
    np.testing.assert_allclose(voltage, expected("gnn"), atol=2e-3)


def test_newer_versions_are_refused(test_part, tmp_path, monkeypatch):
    model = model_file.ModelFile.read(STORED / "gnn.safetensors")
    with monkeypatch.context() as future:
        future.setattr(cache, "FORMAT", 9)
        future.setattr(model_file, "FORMAT", 9)
        varied = replace(test_part.scenarios, gen_outages=np.array([[1]]))
        cache.write_labelled(tmp_path / "dataset", replace(test_part, scenarios=varied))
        model.write(tmp_path / "model")
    torch.save(read_checkpoint(STORED / "last.ckpt") | {"gnn_lse_format": 9}, tmp_path / "checkpoint")
    readers = {"dataset": cache.read_labelled, "model": model.read, "checkpoint": read_checkpoint}
    for name, read in readers.items():
        with pytest.raises(InputError, match="format version 9 is newer"):
            read(tmp_path / name)
