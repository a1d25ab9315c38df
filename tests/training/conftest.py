"""A tiny job, run in this process or in another."""

import pytest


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
def train(command, arguments):
    return lambda folder, *more: command("train", *arguments(folder, *more))


@pytest.fixture(scope="session")
def unbroken(train, tmp_path_factory):
    """The folder of the tiny job, finished. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("unbroken")
    assert train(folder) == 0
    return folder
