"""The dataset's parts, and a cache that survives kills, races and damage."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from gnn_lse import InputError, load_case
from gnn_lse.data import cache
from gnn_lse.data.settings import DataSettings
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.tasks.power_flow import splits
from gnn_lse.tasks.power_flow.splits import build_splits, sampled_test_part

GRID = load_case("ieee14")
# Generates the test part, announcing itself; then dies with a file half written, or waits for a line.
GENERATOR = """
import logging, os, pathlib, signal, sys
from gnn_lse import load_case
from gnn_lse.tasks.power_flow import splits
from gnn_lse.data import cache

logging.basicConfig(stream=sys.stdout, level="INFO", format="%(message)s")
write = cache.write_labelled

def die(path, data):
    with open(path, "wb") as file:
        file.write(data[:100])
    os.kill(os.getpid(), signal.SIGKILL)

def write_on_cue(*arguments):
    print("Generated", flush=True)
    sys.stdin.readline()
    write(*arguments)

if sys.argv[2] == "die":
    pathlib.Path.write_bytes = die
else:
    cache.write_labelled = write_on_cue
settings = splits.DataSettings(40, cache_dir=sys.argv[1])
print(splits.sampled_test_part(load_case("ieee14"), settings).voltage.sum())
"""


@pytest.fixture
def settings(tmp_path):
    return DataSettings(40, cache_dir=str(tmp_path))


def generator(folder, mode):
    command = [sys.executable, "-c", GENERATOR, str(folder), mode]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_the_parts_have_their_shares_and_no_common_scenario(settings):
    data = build_splits(GRID, settings)
    parts = (data.train, data.val, data.test)
    assert [len(part) for part in parts] == [28, 6, 6]
    assert len(np.unique(np.vstack([part.scenarios.pd for part in parts]), axis=0)) == 40


def test_a_second_run_solves_nothing(settings, monkeypatch):
    first = build_splits(GRID, settings)
    monkeypatch.delattr(splits, "generate_labelled")
    second = build_splits(load_case(GRID.to_ppc()), replace(settings, batch_size=7, workers=1))
    np.testing.assert_array_equal(second.train.voltage, first.train.voltage)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"samples": 41},
        {"load_range": [0, 1.9]},
        {"independent_q": True},
        {"scale_generation": True},
        {"outage_shares": [0.5, 0.5]},
    ],
    ids=str,
)
def test_other_settings_give_other_data(settings, change):
    before, after = (build_splits(GRID, s).train.voltage for s in (settings, replace(settings, **change)))
    assert not np.array_equal(before, after)


def test_an_edited_grid_gives_other_data(settings):
    ppc = GRID.to_ppc()
    ppc["branch"][0, 3] *= 1.01
    assert not np.allclose(
        sampled_test_part(GRID, settings).voltage, sampled_test_part(load_case(ppc), settings).voltage
    )


def test_training_without_labels_and_with_outages_shares_the_test_part(settings):
    data = build_splits(GRID, replace(settings, labels=False, outage_shares=[0, 1]))
    assert isinstance(data.train, Scenarios) and (data.train.outages >= 0).all()
    assert data.baseline_labels is data.val
    np.testing.assert_array_equal(data.test.voltage, sampled_test_part(GRID, settings).voltage)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + b"\1" * 9]
)
def test_a_damaged_file_is_generated_again(settings, tmp_path, caplog, damage):
    first = sampled_test_part(GRID, settings)
    (path,) = tmp_path.glob("*.safetensors")
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(sampled_test_part(GRID, settings).voltage, first.voltage)
    assert f"{path} is truncated or damaged" in caplog.text
    assert cache.read_labelled(path) is not None


def test_a_killed_generation_leaves_nothing_that_looks_whole(settings, tmp_path):
    with generator(tmp_path, "die") as process:
        assert process.wait() == -signal.SIGKILL
    assert not list(tmp_path.glob("*.safetensors"))
    assert len(sampled_test_part(GRID, settings)) == 6


def test_of_two_generations_at_once_one_works_and_the_other_waits(tmp_path):
    with generator(tmp_path, "wait") as first:
        assert first.stdout.readline() == "Generated\n"
        with generator(tmp_path, "wait") as second:
            waited = second.stdout.readline()
            results = [process.communicate("\n")[0] for process in (first, second)]
    assert waited.startswith("Waiting for another job")
    assert results[0] == results[1] != ""


def test_an_unwritable_cache_names_the_key(settings, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"data\.cache_dir"):
        sampled_test_part(GRID, replace(settings, cache_dir=str(tmp_path / "file/cache")))
