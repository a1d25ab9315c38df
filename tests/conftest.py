import logging
import os
import subprocess
import sys
from pathlib import Path
from runpy import run_path

import pytest

from gnn_lse.cli.main import main

# Tests reach no network.
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
# This process and every Python that it starts run startup/sitecustomize.py.
STARTUP = Path(__file__).with_name("startup")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(STARTUP)]))
run_path(str(STARTUP / "sitecustomize.py"))


@pytest.fixture(scope="session")
def command():
    """`gnn-lse`, in this process."""

    def run(*arguments):
        root = logging.getLogger()
        handlers, level = root.handlers[:], root.level
        try:
            return main(list(map(str, arguments)))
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
