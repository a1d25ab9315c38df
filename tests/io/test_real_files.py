"""What PSS/E, PowerModels and pandapower files hold beyond MATPOWER's tables."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pytest
from numpy.testing import assert_allclose

from gnn_lse import GridWarning, InputError, Solver, load_case

FORMATS = Path(__file__).parents[1] / "data" / "formats"
ANSWERS = sorted(path.name.partition(".")[0] for path in FORMATS.glob("*.expected.json"))

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def path_of(name):
    return next(path for path in FORMATS.glob(f"{name}.*") if "expected" not in path.name)


@pytest.fixture
def edited(tmp_path):
    def edited(name, *changes):
        text = path_of(name).read_text()
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / path_of(name).name).write_text(text)
        return load_case(tmp_path / path_of(name).name)

    return edited


def records(section, *lines):
    return f"BEGIN {section} DATA\n", f"BEGIN {section} DATA\n" + "".join(f"{line}\n" for line in lines)


def solved(grid, **options):
    result = Solver(grid).solve(**options)
    assert result.converged.all()
    return result


@pytest.mark.parametrize("name", ANSWERS)
def test_each_file_gives_its_answer(name):
    answer = json.loads((FORMATS / f"{name}.expected.json").read_text())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grid, count = load_case(path_of(name)), len(answer["vm"])
    assert all("switched shunts stay" in str(warning.message) for warning in caught)
    outages = [[number - 1 for number in answer.get("outages", [])]]
    result = solved(grid, outages=outages, q_limits=answer.get("q_limits", False))
    assert grid.bus_ids[:count].tolist() == answer["bus_ids"]
    assert_allclose(result.vm[0, :count], answer["vm"], atol=2e-7)
    assert_allclose(result.va[0, :count], answer["va"], atol=2e-5)
    if "losses_mw" in answer:
        assert result.losses[0] == pytest.approx(answer["losses_mw"], abs=1e-7)


@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_mv"])
def test_every_line_outage_gives_pandapowers_voltages_and_losses(name, tmp_path):
    net = getattr(pandapower.networks, name)()
    pandapower.to_json(net, tmp_path / "net.json")
    grid = load_case(tmp_path / "net.json")
    result = solved(grid, outages=[[line] for line in range(len(net.line))])
    assert grid.bus_names[: len(net.bus)].tolist() == net.bus.name.tolist()
    for line in range(len(net.line)):
        net.line["in_service"] = net.line.index != line
        pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
        assert_allclose(result.vm[line, : len(net.bus)], net.res_bus.vm_pu, atol=1e-7)
        if not len(net.xward):  # whose inner branch has no losses of its own there
            losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
            assert result.losses[line] == pytest.approx(losses, abs=1e-6)


@pytest.mark.parametrize(("side", "at_star"), [("hv", False), ("mv", False), ("lv", True)])
def test_a_three_winding_tap_table_gives_pandapowers_voltages(side, at_star, tmp_path):
    net = pandapower.from_json(path_of("pp_tap_table"))
    mv, lv = (pandapower.create_bus(net, kv) for kv in (20, 10))
    pandapower.create_loads(net, [mv, lv], [9, 4], [2, 1])
    pandapower.create_transformer3w(net, 0, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    changes = {"tap_side": side, "tap_at_star_point": at_star, "tap_changer_type": "Ratio"}
    net.trafo3w = net.trafo3w.assign(tap_dependency_table=True, id_characteristic_table=0, **changes)
    for number, winding in enumerate(("hv", "mv", "lv")):
        net.trafo_characteristic_table[[f"vk_{winding}_percent", f"vkr_{winding}_percent"]] = (
            9.0 + number,
            0.3,
        )
    net.trafo_characteristic_table["angle_deg"] = 2.0
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    pandapower.to_json(net, tmp_path / "net.json")
    result = solved(load_case(tmp_path / "net.json"))
    assert_allclose(
        [result.vm[0, :6], result.va[0, :6]], [net.res_bus.vm_pu, net.res_bus.va_degree], atol=1e-6
    )


def test_raw_losses_are_all_that_loads_and_shunts_do_not_draw():
    result = solved(grid := load_case(FORMATS / "features.raw"))
    drawn = grid.pd.sum() + 0.5 * result.vm[0, 2] ** 2 + 5 * result.vm[0, 4] ** 2
    assert result.losses[0] == pytest.approx(result.pg.sum() - drawn, abs=1e-6)


def test_names_and_emergency_ratings(edited):
    grid = edited("raw_remote_control", ("0.02,150,0,0", "0.02,150,170,190"))
    assert grid.bus_names.tolist() == ["N10", "N20", "N30", "N40"]
    assert grid.to_ppc()["branch"][0, 5:8].tolist() == [150, 170, 190]
    assert load_case(grid.to_ppc()).bus_names.tolist() == grid.bus_names.tolist()


def test_to_ppc_warns_of_what_it_cannot_hold_and_keeps_the_voltages():
    with pytest.warns(GridWarning, match="cannot hold remote voltage control"):
        load_case(path_of("raw_remote_control")).to_ppc()
    grid = load_case(path_of("pp_outage_open_cable"))
    with pytest.warns(GridWarning, match="cannot hold branches' end shunts"):
        assert_allclose(solved(load_case(grid.to_ppc())).vm, solved(grid).vm, atol=1e-10)


@pytest.mark.parametrize(("remote", "held"), [(0, 2), (40, 3)])
def test_a_shunt_facts_device_holds_a_voltage_within_its_limit(edited, remote, held):
    device = f"'F',30,0,1,0,0,1.01,10,0,0.9,1.1,1,0,0.05,100,1,0,0,0,{remote}"
    grid = edited("raw_no_substation_section", records("FACTS DEVICE", device))
    assert solved(grid).vm[0, held] == pytest.approx(1.01)
    for rule in (True, "two_way"):
        limited = solved(grid, q_limits=rule)
        assert limited.qg[0, 2] == pytest.approx(10.1) and limited.vm[0, held] < 1.009


def test_plants_share_a_remote_bus_by_their_percentages(edited):
    machine = "40,'3',5,0,999,-999,1.015,30,100.0,0.0,0.25,0.0,0.0,1.0,1,25.0,999.0,0.0,1,1.0"
    result = solved(
        edited(
            "raw_remote_control",
            ("132,1,1,1,1,1.0,0,1.1,0.9,1.1,0.9\n0", "132,2\n0"),
            records("GENERATOR", machine),
        )
    )
    assert result.vm[0, 2] == pytest.approx(1.015)
    assert result.qg[0, 2] == pytest.approx(4 * result.qg[0, 0])


def test_a_vsc_line_has_losses_and_may_hold_a_voltage(edited):
    grid = edited(
        "raw_hidden_device",
        ("'LINK',1,0.0", "'LINK',1,8.0"),
        ("40,2,2,35.0,1.0,0,0,0", "40,2,1,35.0,1.01,200,1,0"),
    )
    result = solved(grid)
    current = -result.pg[0, 2] / 150  # kA
    assert -result.pg[0, 2] - 8 * current**2 - (0.2 + current) == pytest.approx(result.pg[0, 3]) == 35
    assert result.vm[0, 3] == pytest.approx(1.01)
    assert solved(grid, slack="pg").pg[0, 2:] == pytest.approx(result.pg[0, 2:])


def test_a_rectifier_at_its_tap_limit_lowers_the_dc_voltage(edited):
    """The power stays, so the losses rise as 1 / V^2."""
    grid = edited("raw_two_terminal_dc", ("0.8831,1.0,1.3,0.7", "0.7,1.0,1.3,1.0"))
    current = np.sqrt(-grid.pg[2:].sum() / 3.0)
    voltage = 3 * np.sqrt(2) / np.pi * 1.03 * 132 * 0.7 * np.cos(np.deg2rad(15)) - 3 / np.pi * 5 * current
    assert voltage * current == pytest.approx(-grid.pg[2]) == 40


def test_a_dc_line_that_cannot_work_is_left_out_by_name(edited):
    with pytest.warns(GridWarning, match="left out.*DC line POLE1.*cannot carry"):
        edited("raw_two_terminal_dc", ("3.0,40.0,150.0", "3.0,40000.0,150.0"))


def test_arrays_may_leave_out_the_converters():
    solver = Solver(load_case(path_of("raw_two_terminal_dc")))
    assert_allclose(solver.solve(pg=[[0, 45]], vg=[1.03, 1.02]).va, solver.solve().va)


def test_a_switch_has_one_row_whatever_its_reactance(edited):
    stiff, soft = edited("raw_switch_reactance", ("'@1',0.01", "'@1',0.0001")), edited("raw_switch_reactance")
    assert (stiff.to_bus_ids.tolist(), stiff.from_bus_ids[4]) == (soft.to_bus_ids.tolist(), 40)
    assert np.ptp(solved(stiff).vm[0, 3:]) < 1e-9
    assert solved(soft, outages=[[4]]).unserved_mw[0] == 47


def test_revision_30_has_its_shunts_on_buses_and_need_not_state_itself(edited):
    old = edited(
        "raw_revision_30",
        (" / PSS(R)E-30 RAW layout, made up", ""),
        ("'N40',132,1,0.0,0.0", "'N40',132,1,1,9"),
    )
    new = edited("raw_revision_31", records("FIXED SHUNT", "40,'1',1,1,9"))
    assert_allclose(solved(old).vm, solved(new).vm, atol=1e-12)


@pytest.mark.parametrize("name", ["raw_revision_30", "raw_hidden_device"])
def test_errors_give_the_line_of_the_file(edited, name):
    line = next(k for k, text in enumerate(path_of(name).read_text().split("\n"), 1) if "0.094" in text)
    with pytest.raises(InputError, match=rf"line {line}\b"):
        edited(name, ("0.094", "x"))


def test_what_is_left_out_is_named_first_and_settings_not_at_all(edited):
    with pytest.warns(GridWarning) as caught:
        edited(
            "raw_hidden_device", records("SWITCHED SHUNT", "30,1,0,1,1.2,0.8"), records("GNE", "'G','M',1,30")
        )
    assert [bool(re.search("left out.*GNE", str(warning.message))) for warning in caught] == [True, False]


def powermodels(tmp_path, change):
    data = json.loads(path_of("pm_infinity").read_text())
    change(data)
    (tmp_path / "a.json").write_text(json.dumps(data))
    return load_case(tmp_path / "a.json")


def test_powermodels_limits_may_be_infinite_and_nothing_else(tmp_path):
    grid = powermodels(tmp_path, lambda data: data["gen"]["2"].update(qmax=np.inf, pg_start=np.nan))
    assert grid.qmax[1] == np.inf
    with pytest.raises(InputError, match="gen 2: pg is inf"):
        powermodels(tmp_path, lambda data: data["gen"]["2"].update(pg=np.inf))
    with pytest.raises(InputError, match="both its buses and its load table"):
        powermodels(tmp_path, lambda data: data["bus"]["3"].update(pd=0.1))


def test_a_powermodels_dc_line_draws_its_power_and_holds_its_voltages(tmp_path):
    line = {
        "index": 1,
        "f_bus": 2,
        "t_bus": 3,
        "br_status": 1,
        "pf": 0.2,
        "pt": -0.19,
        "vf": 1.01,
        "vt": 1.005,
    }
    result = solved(powermodels(tmp_path, lambda data: data.update(dcline={"1": line})))
    assert result.pg[0, 2:] == pytest.approx([-20, 19])
    assert result.vm[0, 2] == pytest.approx(1.005)
