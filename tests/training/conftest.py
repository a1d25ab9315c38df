"""A tiny job, run in this process or in another."""

import logging
import os
import subprocess
import sys

import pytest

from gnn_lse.cli.main import main


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Overrides for 4 epochs of 3 steps on 14 buses, with the weights free to move."""
    return [
        *("case=ieee14", "data.samples=60", "data.batch_size=16", "trainer.max_epochs=4", "model.hidden=8"),
        *("loss.max_weight=null", "refine=none", "evaluation.suites=test", "evaluation.pypower_scenarios=1"),
        f"data.cache_dir={tmp_path_factory.mktemp('cache')}",
    ]


@pytest.fixture(scope="session")
def arguments(tiny):
    """The tiny job's command line in a folder; later overrides replace earlier ones."""

    def build(folder, *more):
        merged = {item.partition("=")[0]: item for item in (*tiny, *map(str, more))}
        if merged.get("model") == "model=mean_field":  # which has no such key
            del merged["model.hidden"]
        return [*merged.values(), f"hydra.run.dir={folder}", f"hydra.sweep.dir={folder}"]

    return build


@pytest.fixture(scope="session")
def train(arguments):
    def run(folder, *more):
        root = logging.getLogger()
        handlers, level = root.handlers[:], root.level
        try:
            return main(["train", *arguments(folder, *more)])
        finally:  # Hydra's handlers point at this test's streams
            root.handlers[:], root.level = handlers, level

    return run


@pytest.fixture(scope="session")
def python():
    def run(*command, cwd=None, **env):
        env = os.environ | {"OMP_NUM_THREADS": "1"} | {name: str(value) for name, value in env.items()}
        return subprocess.run(
            [sys.executable, *map(str, command)], cwd=cwd, env=env, capture_output=True, text=True
        )

    return run


@pytest.fixture(scope="session")
def unbroken(train, tmp_path_factory):
    """The folder of the tiny job, finished. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("unbroken")
    assert train(folder) == 0
    return folder
