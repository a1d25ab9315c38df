"""`solve` and `contingency` on the scenarios that `opf` writes, and the columns that make that work."""

import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from opf.nets import NETS, changed, grid_of, ring, with_load
from powerflow.truth import phasors, pypower_case

from gnn_lse import OPF, GridWarning, Solver, contingency, load_case
from gnn_lse.data.settings import DataSettings
from gnn_lse.tasks.power_flow.splits import build_splits

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = Path(__file__).parents[1] / "data"
OTHER_ROOT = DATA / "roots/m_opf_replay_other_root.m"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(command, monkeypatch, capsys):
    """Run a command on a grid in memory, and return what it prints."""

    def run(grid, words, table=None):
        monkeypatch.setattr("gnn_lse.cli.session.load_case", lambda _: grid)
        if table:
            Path("t.csv").write_text(table)
        command(*words.split(), "case", *["--scenarios", "t.csv"] * bool(table))
        return capsys.readouterr().out

    return run


def with_sgen(net, name="Roof", **more):
    limits = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": -15, "max_q_mvar": 15, "controllable": True}
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 5, 1, name=name, **limits | more), "sgen", 6)
    return net


def without_pv_buses(name):
    ppc = load_case(name).to_ppc()
    ppc["bus"][ppc["bus"][:, 1] == 2, 1] = 1
    return load_case(ppc)


def assert_the_optimum_is_solved_again(run, grid, table=None, options=""):
    run(grid, "opf --out day", table)
    assert "Violations       none" in run(grid, f"solve --scenarios day/scenarios.csv --out again {options}")
    for name, columns in (
        ("bus", ["vm_pu", "pd_mw", "qd_mvar"]),
        ("gen", ["pg_mw", "qg_mvar"]),
        ("branch", ["pf_mw", "qf_mvar"]),
    ):
        best, again = (pd.read_csv(f"{folder}/{name}.csv")[columns] for folder in ("day", "again"))
        assert_allclose(again, best, atol=1e-4)


@pytest.mark.parametrize("options", ["", "--q-limits", "--q-rule two-way", "--slack pg"])
def test_an_optimum_on_a_low_root_is_found_again(run, options):
    assert_the_optimum_is_solved_again(run, load_case(OTHER_ROOT), "load_scale\n1\n0.3", options)
    assert_allclose(pd.read_csv("again/bus.csv").vm_pu[:4], 1.06, atol=1e-5)


@pytest.mark.parametrize("options", ["", "--q-limits"])
def test_units_that_hold_no_voltage_or_share_a_bus_keep_their_q(run, options):
    table = "load_scale,gen_outages\n1,\n0.9,3\n0.8,12 24"
    assert_the_optimum_is_solved_again(run, without_pv_buses("ieee24"), table, options)
    assert_the_optimum_is_solved_again(run, load_case("ieee24"), table, options)
    assert_the_optimum_is_solved_again(run, grid_of(with_sgen(ring(0.6))), None, options)


@pytest.mark.parametrize("name", ["two_ext_grids", "load", "dcline", "q_costs_on_one_bus"])
def test_each_kind_of_control_is_solved_again(run, name):
    assert_the_optimum_is_solved_again(run, grid_of(NETS[name]()))


def test_an_optimum_whose_slack_is_cut_off_is_solved_again(run):
    grid = load_case(DATA / "limits/m_opf_slack_cut_off.m")
    assert_the_optimum_is_solved_again(run, grid, "scenario,outages\nwhole,\ncut,1")
    found = contingency(grid, outages=[[3]], scenarios="day/scenarios.csv").summary
    assert found["unserved_mw"].to_pylist() == [0, 0]


def test_a_tripped_sgen_takes_its_q_along_as_in_runpp(run):
    net = with_sgen(with_sgen(ring(gen=False)), name="Field", max_q_mvar=4)
    run(grid := grid_of(net), "opf --out day")
    best = pd.read_csv("day/gen.csv")
    assert best.qg_mvar[1] > 10
    changed(net, sgen={"p_mw": best.pg_mw[1:].values, "q_mvar": best.qg_mvar[1:].values})
    pp.runpp(changed(net, ext_grid={"vm_pu": best.vg_pu[0]}, sgen={"in_service": [False, True]}), numba=False)
    Path("list.csv").write_text("gen_outages\nRoof")
    run(grid, "contingency --scenarios day/scenarios.csv --list list.csv --out n1")
    assert_allclose(pd.read_csv("n1/bus.csv").vm_pu, net.res_bus.vm_pu, atol=1e-7)
    assert_allclose(pd.read_csv("n1/gen.csv").qg_mvar[1:], net.res_sgen.q_mvar, atol=1e-7)


def test_outages_stay_on_the_optimums_branch_of_roots_as_in_pypower(run):
    ppc = load_case(OTHER_ROOT).to_ppc()
    ppc["branch"] = np.vstack([ppc["branch"], ppc["branch"][1]])
    ppc["branch"][3, 3] = 300  # a weak second line
    run(grid := load_case(ppc), "opf --out day", "load_scale\n0.3\n1")
    Path("list.csv").write_text("outages\n4")
    run(grid, "contingency --scenarios day/scenarios.csv --list list.csv --out n1")
    bus, gen, found = (pd.read_csv(name) for name in ("day/bus.csv", "day/gen.csv", "n1/bus.csv"))
    for label in (1, 2):
        at = f"scenario == {label}"
        ppc["bus"][:, [2, 3, 7, 8]] = bus.query(at)[["pd_mw", "qd_mvar", "vm_pu", "va_deg"]]
        ppc["gen"][:, [1, 2, 5]] = gen.query(at)[["pg_mw", "qg_mvar", "vg_pu"]]
        expected = pypower_case(load_case(ppc), outages=[3])["bus"][:, 7]
        assert_allclose(found.query(at).vm_pu, expected, atol=1e-6)
    pd.read_csv("day/scenarios.csv").filter(regex="^(?!v._start)").to_csv("bare.csv", index=False)
    other = contingency(grid, outages=[[3]], scenarios="bare.csv").summary["vm_max_pu"][1].as_py()
    assert other > found.vm_pu.max() + 0.01  # the root that the case leads to


def test_a_table_with_q_in_the_load_is_read_as_before(run):
    grid = without_pv_buses("ieee9")
    table = OPF(grid).solve().to_pandas("scenarios")
    for unit in (2, 3):
        table[f"qd_{unit}"] -= table.pop(f"qg_{unit}") - grid.to_ppc()["gen"][unit - 1, 2]
    run(grid, "solve --out again", table.filter(regex="^(?!v._start)").to_csv(index=False))
    assert_allclose(pd.read_csv("again/bus.csv").vm_pu, table.filter(like="vm_start").iloc[0], atol=1e-7)


def test_a_useless_start_changes_no_answer(run):
    grid = load_case("ieee9")
    run(grid, "solve --out out", "vm_start_5,va_start_5 (deg)\n1.0,-4\n1e9,170")
    assert_allclose(pd.read_csv("out/bus.csv").vm_pu, np.tile(Solver(grid).solve().vm[0], 2), atol=1e-7)


def test_qg_is_the_cases_qg_of_each_scenario():
    ppc = without_pv_buses("ieee14").to_ppc()
    qg = ppc["gen"][:, 2] + np.random.default_rng(0).uniform(-5, 5, (3, 5))
    qg[0, 1] = np.nan
    found = Solver(load_case(ppc)).solve(qg=qg, gen_outages=[[], [3], []])
    for row in range(3):
        ppc["gen"][:, 2] = np.where(np.isnan(qg[row]), ppc["gen"][:, 2], qg[row])
        ppc["gen"][3, 7] = row != 1
        expected = pypower_case(load_case(ppc))
        bus = expected["bus"]
        assert_allclose(phasors(found)[row], bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8])), atol=1e-7)
        assert_allclose(found.qg[row], expected["gen"][:, 2], atol=1e-5)


def test_units_at_one_bus_share_a_change_by_the_room_to_their_limits():
    grid = load_case("ieee24")
    solver = Solver(grid)
    usual = solver.solve().qg[0]
    for stated, limit in (([9, 1, -20, -5], grid.qmax), ([9, 1, 25, 28], grid.qmin)):
        found = solver.solve(qg=[*stated, *[np.nan] * 29]).qg[0]
        assert_allclose([found[:4].sum(), *found[4:]], [usual[:4].sum(), *usual[4:]], atol=1e-6)
        used = (found[:4] - stated) / (limit[:4] - stated)
        assert np.ptp(used) < 1e-9 and 0 < used[0] < 1


def test_training_on_an_optimums_table_has_its_voltages(run):
    run(grid := without_pv_buses("ieee9"), "opf --out day", "load_scale\n" + "1\n" * 3)
    train = build_splits(grid, DataSettings(samples=30, path="day/scenarios.csv", workers=1)).train
    assert train.scenarios.qg is None
    assert_allclose(abs(train.voltage[0]), pd.read_csv("day/bus.csv").vm_pu[:9], atol=1e-6)


def printed_load(text):
    return float(re.search(r"Load +([\d.]+) MW", text)[1])


def test_the_printed_load_is_what_the_optimum_serves(run):
    net = with_load(ring(0.5))
    pp.runopp(net, numba=False)
    assert printed_load(run(grid_of(net), "opf")) == pytest.approx(net.res_load.p_mw.sum(), abs=0.05)
    printed = run(load_case(DATA / "limits/m_opf_flexible_load.m"), "opf --out day")
    drawn = -pd.read_csv("day/gen.csv").pg_mw[3]
    assert drawn > 1 and printed_load(printed) == pytest.approx(150 + drawn, abs=0.05)


def test_a_load_that_can_be_turned_down_is_not_blamed_for_a_shortage(run):
    net = changed(with_load(ring(gen=False)), ext_grid={"max_p_mw": 100.0})
    assert "107.0 MW of load is above the units' 100 MW" in run(grid_of(net), "opf")


def test_a_fixed_units_profile_is_checked_against_its_own_limits(run):
    net = with_sgen(changed(ring(), gen={"controllable": False}), controllable=False)
    pp.create_sgen(net, 2, 1, name="Field")
    pp.create_storage(net, 3, 1, 10, min_p_mw=-2, max_p_mw=6, name="Store")
    rows = ["50,3,9,-5,7", "95,3,9,-5,7", "50,21,9,-5,7", "50,3,9,3,7", "50,3,9,-5,16"]
    run(grid_of(net), "solve --out out", "\n".join(["pg_2,pg_Roof,pg_Field,pg_Store,qg_Roof", *rows]))
    gen = pd.read_csv("out/gen.csv")
    assert gen.query("p_violation")[["scenario", "gen"]].values.tolist() == [[2, 2], [3, 3], [4, 5]]
    assert gen.query("q_violation and gen > 2")[["scenario", "gen"]].values.tolist() == [[5, 3]]
    run(grid_of(net), "solve --out out", "pg_Roof,pmax_Roof,pg_Field\n3,4,9\n6,5,9")
    assert pd.read_csv("out/summary.csv").p_violations.tolist() == [0, 1]


def test_a_dc_lines_other_schedule_is_no_violation():
    grid = load_case(DATA / "formats/raw_two_terminal_dc.raw")
    assert not Solver(grid).solve(pg=0.9 * grid.pg).p_violations[0, -2:].any()


def test_a_qg_that_a_voltage_decides_is_warned_of(run):
    with pytest.warns(GridWarning, match="no effect from qg_2: the generator holds a voltage"):
        run(load_case("ieee9"), "solve", "qg_2\n5")
