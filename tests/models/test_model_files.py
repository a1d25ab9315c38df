"""A model file gives back its model, on its own grid only, and runs nothing that it names."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from gnn_lse import InputError, load_case
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.file import load_model, save_model
from gnn_lse.models.gnn import EdgeGNN
from gnn_lse.models.mlp import MLP

GRID = load_case("ieee14")


@pytest.fixture
def path(tmp_path):
    save_model(tmp_path / "model.safetensors", EdgeGNN(GRID, hidden=4))
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("kind", [EdgeGNN, MLP])
def test_weights_scalers_and_settings_come_back(kind, path):
    model = kind(GRID, hidden=6, target_scaling="pooled")
    model.target_scaler.mean += 0.5
    save_model(path, model)
    loaded = load_model(path, GRID)
    assert loaded.settings == model.settings
    np.testing.assert_array_equal(loaded.predict(Scenarios.of(GRID)), model.predict(Scenarios.of(GRID)))


def test_other_loads_are_the_same_grid_but_another_impedance_is_not(path):
    ppc = GRID.to_ppc()
    ppc["bus"][:, 2] *= 1.1
    assert isinstance(load_model(path, load_case(ppc)), EdgeGNN)
    ppc["branch"][3, 3] *= 1.01
    with pytest.raises(InputError, match=r"trained for another grid \(ieee14\)"):
        load_model(path, load_case(ppc))


def test_a_file_cannot_cause_an_import(path, tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("class Net: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    replace(ModelFile.read(path), architecture="stranger.Net").write(path)
    with pytest.raises(InputError, match="import its module first"):
        load_model(path, GRID)
    assert "stranger" not in sys.modules


@pytest.mark.parametrize("settings", [{"hidden": 5}, {"hidden": -1}, {"hidden": "4"}, {"colour": 1}], ids=str)
def test_settings_that_do_not_fit_the_weights_are_refused(path, settings):
    replace(ModelFile.read(path), settings=settings).write(path)
    with pytest.raises(InputError, match="do not fit edge_gnn"):
        load_model(path, GRID)
