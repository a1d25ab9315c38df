"""Models trained for a few seconds on the awkward case."""

import json
import warnings

import numpy as np
import pytest
from dispatch.recheck import awkward_case

from gnn_lse import load_case


@pytest.fixture(scope="session")
def case_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "awkward.json"
    path.write_text(json.dumps(awkward_case(), default=np.ndarray.tolist))
    return path


@pytest.fixture(scope="session")
def grid(case_file):
    with warnings.catch_warnings(action="ignore"):
        return load_case(case_file)


@pytest.fixture(scope="session")
def job(case_file):
    return [
        *(
            "case=file",
            f"case.path={case_file}",
            "data.samples=800",
            "data.split=[0.95,0.025,0.025]",
            "trainer.max_epochs=10",
        ),
        *(
            "data.batch_size=32",
            "optimizer.lr=1e-2",
            "evaluation.scenarios=8",
            "evaluation.pypower_scenarios=2",
        ),
        f"data.cache_dir={case_file.parent / 'cache'}",
    ]


@pytest.fixture(scope="session")
def runs(command, job, tmp_path_factory):
    """A sweep over both models: each one's run folder."""
    top = tmp_path_factory.mktemp("runs")
    assert (
        command(
            "train", *job, "-m", "task=dispatch", "model=gnn_dispatch,mlp_dispatch", f"hydra.sweep.dir={top}"
        )
        == 0
    )
    paths = top.glob("*/metrics.json")
    return {json.loads(path.read_text())["model"]: path.parent for path in paths}


@pytest.fixture(scope="session")
def model(runs):
    return runs["gnn_dispatch"] / "model.safetensors"
