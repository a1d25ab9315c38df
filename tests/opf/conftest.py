"""Starts trained for a few seconds on the awkward case."""

import json

import numpy as np
import pytest
from dispatch.recheck import awkward_case


@pytest.fixture(scope="session")
def case_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "awkward.json"
    path.write_text(json.dumps(awkward_case(), default=np.ndarray.tolist))
    return path


@pytest.fixture(scope="session")
def runs(command, case_file, tmp_path_factory):
    """A sweep over both models: each one's run folder."""
    top = tmp_path_factory.mktemp("starts")
    data = ["data.samples=1000", "data.level_range=[0.6,0.9]", "data.outage_shares=[0.5,0.5,0]"]
    data += ["data.cost_range=[0.9,1.1]", "data.variable_share=0.2", "data.gen_outage_share=0.1"]
    quick = ["trainer.max_epochs=5", "evaluation.scenarios=40", "evaluation.pypower_scenarios=2"]
    job = ["case=file", f"case.path={case_file}", *data, *quick, f"hydra.sweep.dir={top}"]
    assert command("train", *job, "-m", "task=opf", "model=gnn_opf,mlp_opf") == 0
    return {json.loads(path.read_text())["model"]: path.parent for path in top.glob("*/metrics.json")}
