"""Runs and models of release 0.1 still know a converted grid, though more of its file is now applied."""

import json
from pathlib import Path

import numpy as np
import pytest

from gnn_lse import GridWarning, Solver, load_case
from gnn_lse.cli.main import main
from gnn_lse.grid.first_reading import fingerprint, full_fingerprint, legacy_grid
from gnn_lse.grid.grid import network_digest

DATA = Path(__file__).parents[1] / "data"
DIGESTS = json.loads((DATA / "release-0.1/digests.json").read_text())
TRAIN = (
    "train model.hidden=4 model.edge_hidden=2 data.samples=40 data.batch_size=16 trainer.max_epochs=1 "
    "refine=chord evaluation.suites=test evaluation.pypower_scenarios=1 data.cache_dir=cache case.name=a"
)

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


@pytest.mark.parametrize("name", DIGESTS)
def test_the_first_reading_has_the_released_digests(name):
    grid = load_case(DATA / "formats" / name)
    assert [fingerprint(grid)[:12], network_digest(legacy_grid(grid))[:8]] == DIGESTS[name]
    assert fingerprint(legacy_grid(grid)) == full_fingerprint(legacy_grid(grid)) == fingerprint(grid)


def test_a_new_run_tells_grids_apart_that_differ_in_a_device_alone():
    plain, linked = (
        load_case(DATA / f"formats/raw_{name}.raw") for name in ("hidden_device", "two_terminal_dc")
    )
    assert fingerprint(plain) == fingerprint(linked)
    assert full_fingerprint(plain) != full_fingerprint(linked)


@pytest.mark.parametrize("name", ["raw_remote_control", "raw_two_terminal_dc"])
def test_a_run_on_the_first_reading_goes_on(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = DATA / f"formats/{name}.raw"
    first = legacy_grid(grid := load_case(raw))
    Path("a.json").write_text(json.dumps(first.to_ppc(), default=np.ndarray.tolist))
    assert main(f"{TRAIN} case.path=a.json hydra.run.dir=old".split()) == 0
    stored = Path("old/metrics.json").read_bytes()

    assert main([*TRAIN.split(), f"case.path={raw}", "hydra.run.dir=old"]) == 0
    assert Path("old/metrics.json").read_bytes() == stored
    evaluate = "evaluate model_file=old data.cache_dir=cache evaluation.suites=test hydra.run.dir=again"
    assert main([*evaluate.split(), f"case_path={raw}"]) == 0
    result = Solver(grid, "old/model.safetensors").solve(pd=grid.pd * 1.1)
    np.testing.assert_allclose(result.va, Solver(grid).solve(pd=grid.pd * 1.1).va, atol=1e-6)
    assert main([*TRAIN.split(), f"case.path={raw}", "hydra.run.dir=new"]) == 0


def test_a_new_run_leaves_voltage_devices_out_and_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = DATA / "formats/raw_remote_control.raw"
    with pytest.warns(GridWarning, match="training leaves out remote voltage control"):
        assert main([*TRAIN.split(), f"case.path={raw}", "hydra.run.dir=new"]) == 0
    stored = json.loads(Path("new/metrics.json").read_text())
    assert stored["grid"]["fingerprint"] == fingerprint(load_case(raw))
