"""The kinds of model that release 0.2 added give the answers that they gave then."""

import json
from pathlib import Path

import numpy as np
import pytest

from gnn_lse import Dispatcher, load_case
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.file import load_model

STORED = Path(__file__).parents[1] / "data/release-0.2"
GRID = load_case("ieee9")


def answer(name):
    path, pd = STORED / f"{name}.safetensors", 0.9 * GRID.pd
    if name.endswith("dispatch"):
        return Dispatcher(GRID, path).solve(pd=pd, qd=0.9 * GRID.qd).pg[0] / GRID.base_mva
    return load_model(path, GRID).predict(Scenarios.of(GRID, pd))[0].view(float)


@pytest.mark.parametrize("name", ["deep", "pyg", "gnn_dispatch", "mlp_dispatch"])
def test_a_stored_model_answers_as_it_did(name):
    np.testing.assert_allclose(
        answer(name), json.loads((STORED / "answers.json").read_text())[name], atol=1e-4
    )
