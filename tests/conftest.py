import gc
import logging
import os
import subprocess
import sys

import pytest

from gnn_lse.cli.main import main

# Tests reach no network.
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
# At its default the collector walks the millions of objects of torch and Numba again and again.
gc.set_threshold(100_000)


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
