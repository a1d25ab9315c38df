"""Scenarios and their labels, against graph theory and PYPOWER's own runpf."""

from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gnn_lse import load_case
from gnn_lse.data import labels
from gnn_lse.data.labels import label_with_pypower
from gnn_lse.data.sampling import loop_count, sample_scenarios
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios

CASES = Path(__file__).parents[1] / "data/cases"


def sample(grid, count, **options):
    return sample_scenarios(grid, count, np.random.default_rng(0), **options)


def test_each_bus_has_one_uniform_factor_and_generation_is_fixed():
    grid = load_case("ieee33")
    scenarios = sample(grid, 2000)
    factor = scenarios.pd[:, 1:] / grid.pd[1:]
    np.testing.assert_allclose(np.quantile(factor, [0, 0.25, 0.5, 1]), [0, 0.5, 1, 2], atol=0.02)
    np.testing.assert_allclose(scenarios.qd[:, 1:] / grid.qd[1:], factor)
    assert abs(np.corrcoef(factor[:, 0], factor[:, 1])[0, 1]) < 0.1
    assert (scenarios.pg == grid.pg).all()


def test_independent_q_and_scaled_generation():
    grid = load_case("ieee14")
    scenarios = sample(grid, 1000, independent_q=True, scale_generation=True)
    assert abs(np.corrcoef(scenarios.pd[:, 2], scenarios.qd[:, 2])[0, 1]) < 0.1
    np.testing.assert_allclose(scenarios.pg.sum(1) / scenarios.pd.sum(1), grid.pg.sum() / grid.pd.sum())


def test_outages_come_in_their_shares_and_split_nothing():
    grid = load_case("ieee14")
    outages = sample(grid, 600, outage_shares=(0.5, 0.3, 0.2)).outages
    depth = (outages >= 0).sum(1)
    np.testing.assert_allclose(np.bincount(depth) / 600, [0.5, 0.3, 0.2], atol=0.06)
    assert (outages[depth == 2, 0] != outages[depth == 2, 1]).all()
    assert all(network_of(grid).islands(row).max() == 0 for row in np.unique(outages, axis=0))
    assert set(outages.ravel()) == set(range(-1, 20)) - {13}  # 7-8 is the only bridge


@pytest.mark.parametrize(("case", "loops"), [("ieee33", 0), ("ieee9", 1)])
def test_a_grid_opens_no_more_branches_than_it_has_loops(case, loops):
    grid = load_case(case)
    assert loop_count(network_of(grid)) == loops
    assert ((sample(grid, 5, outage_shares=(0, 0, 1)).outage_rows() >= 0).sum(1) == loops).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case", ["ieee33", "ieee118", "isolated_bus", "two_islands_two_slacks", "tap_and_phase_shift"]
)
def test_labels_are_those_of_runpf(case):
    grid = load_case(case if case.startswith("ieee") else CASES / f"{case}.m")
    labelled = label_with_pypower(grid, sample(grid, 4, load_range=(0.5, 1.2), outage_shares=(0.4, 0.3, 0.3)))
    assert len(labelled) == 4
    supplied = network_of(grid).supplied
    for row, opened in enumerate(labelled.scenarios.outage_rows()):
        ppc = grid.to_ppc()
        ppc["bus"][:, 2], ppc["bus"][:, 3] = labelled.scenarios.pd[row], labelled.scenarios.qd[row]
        ppc["branch"][opened[opened >= 0], 10] = 0
        solved, success = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
        assert success
        expected = solved["bus"][:, 7] * np.exp(1j * np.deg2rad(solved["bus"][:, 8]))
        np.testing.assert_allclose(labelled.voltage[row], np.where(supplied, expected, 1), atol=1e-7)


@pytest.mark.parametrize("hopeless", [3.7, 1e200, np.nan])
def test_an_unsolvable_scenario_is_counted_and_spoils_no_other(hopeless):
    grid = load_case("ieee33")  # no solution above 3.622 times the load
    factor = np.array([[1.0], [hopeless], [3.5]])
    labelled = label_with_pypower(grid, Scenarios.of(grid, factor * grid.pd, factor * grid.qd))
    assert (len(labelled), labelled.unsolved) == (2, 1)
    np.testing.assert_array_equal(labelled.scenarios.pd, factor[[0, 2]] * grid.pd)
    assert abs(labelled.voltage[0]).min() == pytest.approx(0.91309, abs=1e-5)


def test_worker_processes_give_the_same_labels(monkeypatch):
    monkeypatch.setattr(labels, "_BUSES_PER_WORKER", 1)
    grid = load_case("ieee33")
    scenarios = sample(grid, 200)
    np.testing.assert_array_equal(
        label_with_pypower(grid, scenarios, 2).voltage, label_with_pypower(grid, scenarios, 1).voltage
    )
