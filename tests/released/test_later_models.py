"""The kinds of model that later releases added give the answers that they gave then."""

import json
from pathlib import Path

import numpy as np
import pytest

from gnn_lse import OPF, Dispatcher, load_case
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.file import load_model
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.solver import OPFEngine

STORED = Path(__file__).parents[1] / "data/release-0.2"
STARTS = STORED.with_name("release-0.3")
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


def start(name):
    """The predicted outputs, in p.u."""
    engine = OPFEngine(GRID, STARTS / f"{name}.safetensors", 1)
    data = data_of(engine.problem, Scenarios.of(GRID, 0.9 * GRID.pd, 0.9 * GRID.qd))
    batch = engine.predictor.layout.program.build_batch(data, np.arange(1), engine.predictor.start)
    return batch.start.state[0, -2 * len(GRID.pg) :]


@pytest.mark.parametrize("name", ["gnn_opf", "mlp_opf"])
def test_a_stored_start_predicts_as_it_did_and_saves_iterations(name):
    expected = json.loads((STARTS / "answers.json").read_text())[name]
    np.testing.assert_allclose(start(name), expected, atol=1e-4)
    models = STARTS / f"{name}.safetensors", None
    learned, cold = (OPF(GRID, model).solve(0.9 * GRID.pd, 0.9 * GRID.qd) for model in models)
    assert learned.optimal[0] and learned.iterations[0] < cold.iterations[0] - 2
