import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from gnn_lse import Grid, load_case
from gnn_lse.grid.first_reading import fingerprint, full_fingerprint
from gnn_lse.grid.grid import names_of

DATA = Path(__file__).parents[1] / "data"
PLAIN = DATA / "cases" / "plain.m"
UNITS = len(load_case(PLAIN).pg)
NAMES = [f"Unit {k}" for k in range(UNITS)]

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


@pytest.mark.parametrize(
    ("cell", "between"), [("'{}'", ";"), ("'{}'", ","), ("'{}' 'CT' 'Oil'", ";\n"), ("'{}', 'CT'", ";\n")]
)
def test_an_m_file_names_its_units(tmp_path, cell, between):
    text = f"{PLAIN.read_text()}\nmpc.gen_name = {{\n{between.join(map(cell.format, NAMES))}\n}};\n"
    (tmp_path / "a.m").write_text(text)
    grid = load_case(tmp_path / "a.m")
    assert fingerprint(grid) == fingerprint(load_case(PLAIN))
    for copy in (grid, load_case(grid.to_ppc()), pickle.loads(pickle.dumps(grid))):
        assert copy.gen_names.tolist() == NAMES


@pytest.mark.parametrize(
    "names", ["'a'; 'b'; 'c'; 'd'; 'e'; 'f'", "\n'a';\n'b';\n'c'; % c\n'd'\n'e';\n'f'\n"]
)
def test_names_may_share_a_line_or_have_comments(tmp_path, names):
    (tmp_path / "a.m").write_text(f"{PLAIN.read_text()}\nmpc.bus_name = {{{names}}};\n")
    assert load_case(tmp_path / "a.m").bus_names.tolist() == list("abcdef")


def test_a_mat_file_names_its_units_in_the_first_column(tmp_path):
    cells = np.array([[name, "CT"] for name in NAMES], object)
    savemat(tmp_path / "a.mat", {"mpc": load_case(PLAIN).to_ppc() | {"gen_name": cells}})
    assert load_case(tmp_path / "a.mat").gen_names.tolist() == NAMES


def test_names_that_do_not_fit_the_units_are_dropped():
    assert load_case(load_case(PLAIN).to_ppc() | {"gen_name": NAMES * 2}).gen_names.tolist() == [""] * UNITS


def test_a_grid_pickled_with_bus_names_alone_opens():
    state, grid = list(load_case(PLAIN).__getstate__()), Grid.__new__(Grid)
    state[5] = np.array(list("abcdef"))
    grid.__setstate__(tuple(state))
    assert grid.bus_names.tolist() == list("abcdef") and grid.gen_names.tolist() == [""] * UNITS


def test_a_raw_file_gives_machines_and_areas_and_keeps_its_fingerprint(tmp_path):
    plain = DATA / "formats" / "features.raw"
    lines = plain.read_text().splitlines()
    fields = lines[3].split(",")
    fields[4:6] = "7", "8"
    (tmp_path / "a.raw").write_text("\n".join([*lines[:3], ",".join(fields), *lines[4:]]))
    grid = load_case(tmp_path / "a.raw")
    assert grid.gen_names.tolist() == ["1_1", "4_1"]
    assert full_fingerprint(grid) == full_fingerprint(load_case(plain))
    for names in (names_of(grid), names_of(load_case(grid.to_ppc()))):
        assert (names.area[:2].tolist(), names.zone[0]) == (["7", "1"], "8")


def test_powermodels_units_are_named_in_the_order_of_their_indexes(tmp_path):
    data = json.loads((DATA / "formats" / "powermodels.json").read_text())
    data["gen"]["10"]["name"], data["gen"]["2"]["name"] = "Ten", "Two"
    (tmp_path / "a.json").write_text(json.dumps(data))
    assert load_case(tmp_path / "a.json").gen_names.tolist()[:2] == ["Two", "Ten"]


def test_pandapower_gives_names_and_zones():
    import pandapower as pp

    net = pp.create_empty_network()
    first, second = (pp.create_bus(net, 20, zone=zone) for zone in ("North", 2.0))
    pp.create_ext_grid(net, first, name="Grid")
    pp.create_sgen(net, second, 1, name="Roof")
    pp.create_sgen(net, second, 1)
    pp.create_line_from_parameters(net, first, second, 1, 0.1, 0.1, 0, 1)
    grid = load_case(net)
    assert grid.gen_names.tolist() == ["Grid", "Roof", ""]
    assert names_of(grid).zone.tolist() == ["North", "2"]
