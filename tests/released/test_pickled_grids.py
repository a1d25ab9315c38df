"""Grids that release 0.3 pickled still load, and answer as those read from their files do."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import surface

from gnn_lse import OPF, Grid, Solver, contingency, load_case

DATA = Path(__file__).parents[1] / "data"
PICKLE = DATA / "release-0.3/grids.pickle"  # a dict of the grids below, by source
WITH_COSTS = [
    "ieee9",
    "limits/pm_opf_current_rating.json",
    "release-0.3/pp_dc_line.json",
    "release-0.3/pp_flexible_load.json",
]
SOURCES = [
    *WITH_COSTS,
    "formats/features.raw",  # names, end shunts and a three-winding transformer
    "formats/pandapower_switched.json",  # couplers
    "formats/raw_current_load.raw",
    "formats/raw_remote_control.raw",
]
CLASSES = {
    "gnn_lse.grid.devices": {"Couplers", "Devices", "Names", "Switching"},
    "gnn_lse.grid.grid": {"Grid", "Tables"},
    "gnn_lse.grid.offers": {"DcLine", "FlexibleLoad", "Offers", "Terms"},
}

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def fresh(source):
    return load_case(DATA / source if "/" in source else source)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(PICKLE.read_bytes())


def assert_same_tables(found, expected, tables):
    for table in tables:
        one, other = found.to_pandas(table), expected.to_pandas(table)
        assert one.equals(other), table


def test_the_pickle_names_every_class_that_a_grid_held():
    named = {}

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("gnn_lse"):
                named.setdefault(module, set()).add(name)
            return super().find_class(module, name)

    assert list(Noting(io.BytesIO(PICKLE.read_bytes())).load()) == SOURCES
    assert named == CLASSES


@pytest.mark.parametrize("source", SOURCES)
def test_a_pickled_grid_holds_the_same_case_and_can_be_pickled_again(stored, source):
    expected = fresh(source)
    for grid in (stored[source], pickle.loads(pickle.dumps(stored[source]))):
        assert type(grid) is Grid and not grid.pd.flags.writeable
        np.testing.assert_equal(grid.to_ppc(), expected.to_ppc())
        for name in dir(expected):
            if name[0] != "_" and not callable(value := getattr(expected, name)):
                np.testing.assert_array_equal(getattr(grid, name), value, err_msg=name)


@pytest.mark.parametrize("source", SOURCES)
def test_a_pickled_grid_solves_the_same(stored, source):
    found, expected = (Solver(grid).solve(pd=1.05 * grid.pd) for grid in (stored[source], fresh(source)))
    assert found.converged.all()
    assert_same_tables(found, expected, ("summary", "bus", "branch", "gen"))


@pytest.mark.parametrize("source", ["formats/features.raw", "formats/pandapower_switched.json"])
def test_a_pickled_grid_has_the_same_outages_of_couplers_and_windings(stored, source):
    found, expected = (vars(contingency(grid)) for grid in (stored[source], fresh(source)))
    for name, table in expected.items():
        assert found[name].to_pandas().equals(table.to_pandas()), name


@pytest.mark.parametrize("source", WITH_COSTS)
def test_a_pickled_grid_has_the_same_optimum(stored, source):
    found, expected = (OPF(grid).solve() for grid in (stored[source], fresh(source)))
    assert found.optimal.all()
    assert_same_tables(found, expected, ("summary", "bus", "branch", "gen"))


@pytest.mark.parametrize("source", SOURCES)
def test_runs_and_models_know_a_pickled_grid(stored, source):
    for digest in (surface.fingerprint, surface.full_fingerprint, surface.network_digest):
        assert digest(stored[source]) == digest(fresh(source))
