"""pandapower's limits and controls, against its `runopp`."""

import pickle

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from numpy.testing import assert_allclose
from opf.nets import (
    NETS,
    changed,
    grid_of,
    ring,
    with_dc_line,
    with_load,
    with_second_grid,
    with_transformers,
)

from gnn_lse import OPF, Dispatcher, GridWarning, InputError, Solver, load_case
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.grid.grid import costs_and_limits_of, ppc_of
from gnn_lse.models.dispatch import DispatchMLP
from gnn_lse.models.file import save_model
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.tasks.dispatch.data import DispatchDataSettings

pytestmark = pytest.mark.filterwarnings("ignore")


def runopp(net, **options):
    pp.runopp(net, numba=False, **options)
    return net.res_cost


@pytest.mark.parametrize("name", NETS)
def test_the_optimum_is_runopps(name):
    grid, net = grid_of(NETS[name]()), NETS[name]()
    cost, best, dispatch = runopp(net), OPF(grid).solve(), Dispatcher(grid).solve()
    assert best.optimal[0] and not best.used_ipopt[0] and dispatch.status[0] == "ipopt"
    for answer in (best, dispatch):
        assert answer.cost[0] == pytest.approx(cost, rel=1e-5)
        assert_allclose(answer.pg[0, : len(net.ext_grid)], net.res_ext_grid.p_mw, atol=0.02)
        assert_allclose(answer.flow.vm[0, :4], net.res_bus.vm_pu[:4], atol=5e-4)
        assert_allclose(answer.flow.loading[0, :4], net.res_line.loading_percent[:4], atol=0.3)


@pytest.mark.parametrize("name", ["case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case39"])
def test_its_transmission_nets(name):
    net = getattr(pandapower.networks, name)()
    assert OPF(grid_of(net)).solve().cost[0] == pytest.approx(runopp(net), rel=2e-6)


def test_a_phase_shift_of_150_degrees_changes_only_angles():
    grid, cost = grid_of(with_transformers(ring(), 150)), runopp(with_transformers(ring()))
    assert_allclose([OPF(grid).solve().cost, Dispatcher(grid).solve().cost], cost, rtol=1e-5)


@pytest.mark.parametrize("p_mw", [10, -10])
def test_a_dc_line_loses_power_either_way_and_on_any_base(p_mw):
    pg = OPF(grid_of(with_dc_line(ring(), p_mw))).solve().pg[0, -2:]
    assert_allclose(pg[:: np.sign(p_mw)], [-60, 59.8 / 1.01], atol=1e-4)


def test_a_dc_line_stops_with_either_end_and_keeps_a_scenarios_limits():
    grid = grid_of(with_dc_line(ring()))
    pmax = np.tile(grid.pmax, (4, 1))
    pmax[3, 4] = 25
    best = OPF(grid).solve(outages=[[], [], [4], []], gen_outages=[[3], [4], [], []], pmax=pmax)
    assert_allclose(best.pg[:, 3:], [[0, 0]] * 3 + [[-25.45, 25]], atol=1e-4)


def test_a_controllable_load_is_part_of_its_buss_load():
    grid = grid_of(with_load(ring(), pwl=True))
    best = OPF(grid).solve(pd=np.outer([1, 0.5], grid.pd))
    assert best.pg.shape == (2, 2)
    assert_allclose(best.to_pandas("bus").query("bus == 3").pd_mw, [22 + 7, 11 + 7], atol=1e-3)
    assert_allclose(best.cost, 20 * best.pg[:, 0] - 35 * 7, atol=1e-2)
    short = OPF(grid).solve(pmax=[0, 0], shed_price=1000)  # only the fixed load is shed
    assert_allclose(short.shed_mw[0], [0, 48, 37, 22], atol=0.3)


def test_a_units_voltage_limits_go_out_with_it():
    for name in ("gen_voltage", "gen_band"):
        best = OPF(grid_of(net := NETS[name]())).solve(gen_outages=[[1], []])
        net.gen["in_service"] = False
        assert best.cost[0] == pytest.approx(runopp(net), rel=1e-5)
        assert best.flow.vm[0, 2] > 0.99 and best.flow.vm[1, 2] == pytest.approx(0.98, abs=1e-5)


def test_each_part_of_a_split_net_has_its_reference():
    net = with_second_grid(ring(gen=False))
    grid, net.line["in_service"] = grid_of(net), [True, False, True, False]
    answers = OPF(grid).solve(outages=[[1, 3]]), Dispatcher(grid).solve(outages=[[1, 3]])
    assert_allclose([answer.cost[0] for answer in answers], runopp(net), rtol=1e-5)


def test_prices_and_causes_of_a_current_limit():
    grid = grid_of(NETS["max_loading"]())
    rating = grid.rating + np.outer([0, 0.05, -0.05, -43], [1, 0, 0, 0])
    best = OPF(grid).solve(rating=rating, pmax=[[300, 90]] * 3 + [[300, 30]])
    assert best.congestion_price[0, 0] == pytest.approx((best.cost[2] - best.cost[1]) / 0.1, rel=2e-3)
    assert best.status[3] == "infeasible"
    assert ("overload", 1) in zip(*best.causes.select(["kind", "element"]).to_pydict().values(), strict=True)


@pytest.mark.parametrize(
    ("tables", "told"),
    [
        ({"line": {"max_loading_percent": "most"}}, "max_loading_percent to be a number"),
        ({"line": {"max_loading_percent": -5.0}}, "max_loading_percent to be a number"),
        ({"gen": {"max_vm_pu": 0.9}}, "bus 2: dispatch needs VMIN"),
        ({"gen": {"min_vm_pu": "low"}}, "bus 2: dispatch needs VMIN"),
        ({"load": {"min_p_mw": 50.0}}, "load 3: dispatch needs its limits"),
        ({"dcline": {"max_p_mw": "all"}}, "generator 4, 5: dispatch needs PMIN"),
    ],
)
def test_a_fault_in_these_stops_dispatch_but_no_power_flow(tables, told):
    grid = grid_of(changed(with_dc_line(with_load(ring())), **tables))
    assert Solver(grid).solve().converged.all()
    with pytest.raises(InputError, match=told):
        OPF(grid)


def test_a_copy_keeps_the_limits_and_a_dict_says_that_it_cannot():
    grid = grid_of(with_dc_line(with_load(NETS["gen_voltage"]())))
    assert OPF(pickle.loads(pickle.dumps(grid))).solve().cost == OPF(grid).solve().cost
    with pytest.warns(GridWarning, match="branch limits, units' voltages, DC lines, controllable loads"):
        ppc = grid.to_ppc()
    assert_allclose(OPF(load_case(ppc)).solve().pg[0, -2:], grid.pg[-2:])


# By release 0.2.
FIRST_DIGESTS = {
    "current": "7e0c247d43267ee9",
    "max_loading": "eb6cf69296b11bc5",
    "ext_grid_voltage": "2b21474ae71d8fd0",
    "gen_band": "eb6cf69296b11bc5",
    "dcline_cost": "25e763cf9177f8b0",
    "load": "eb6cf69296b11bc5",
    "two_ext_grids": "15ddc632dbc021ce",
}


@pytest.mark.parametrize("name", FIRST_DIGESTS)
def test_a_model_of_release_02_opens_and_keeps_the_limits_that_it_never_saw(name, tmp_path):
    grid = grid_of(NETS[name]())
    first = load_case(ppc_of(grid) | {"terms": None, "offers": costs_and_limits_of(grid)})
    problem = problem_of(grid)
    assert problem_of(first).digest == problem.first_digest != problem.digest
    assert problem.first_digest.startswith(FIRST_DIGESTS[name])

    model = DispatchMLP(first)
    model.prepare(ScenarioSampler(first, DispatchDataSettings(50, labels=False)))
    save_model(path := tmp_path / "model.safetensors", model)
    levels = np.array([[0.9], [0.95], [1.0]])
    loads = {"pd": grid.pd * levels, "qd": grid.qd * levels}
    answer, best = Dispatcher(grid, path).solve(**loads, tol=1e-6), OPF(grid).solve(**loads)
    assert set(answer.status) <= {"learned", "repaired"} and (answer.cost > best.cost - 0.02).all()
    assert (answer.flow.loading <= 100 * problem.max_loading + 1e-3).all()
    assert (answer.flow.vm <= problem.vmax + 1e-6).all() and (answer.flow.vm >= problem.vmin - 1e-6).all()


@pytest.mark.parametrize(
    ("name", "word"), [("load", "controllable"), ("dcline", "dcline"), ("two_ext_grids", "slacks")]
)
def test_a_model_says_which_controls_it_leaves_alone(name, word, tmp_path):
    model = DispatchMLP(grid := grid_of(NETS[name]()))
    model.prepare(ScenarioSampler(grid, DispatchDataSettings(50, labels=False)))
    save_model(path := tmp_path / "model.safetensors", model)
    with pytest.warns(GridWarning, match=word):
        answer = Dispatcher(grid, path).solve()
    fixed = runopp(changed(NETS[name](), load={"controllable": False})) - 2 * 35 * (name == "load")
    assert answer.status[0] in ("learned", "repaired") and answer.cost[0] == pytest.approx(fixed, rel=1e-3)
    if name == "load":  # whose schedule is then above its limit
        assert Dispatcher(grid, path).solve(qd=grid.qd * [1, 1, 1, 4.5]).status[0] == "ipopt"


def test_a_dc_lines_fixed_loss_is_in_mw_on_any_base_and_a_warning_says_that_runopps_is_not():
    with pytest.warns(GridWarning, match="loss_mw of dcline 0"):
        best = OPF(load_case(with_dc_line(ring(sn_mva=100)))).solve()
    sent, received = best.pg[0, -2:] * [-1, 1]
    assert sent == pytest.approx(1.01 * received + 0.2)


def test_a_fixed_gen_is_scaled_as_in_runpp_and_not_as_in_runopp():
    net = changed(ring(), gen={"controllable": False, "scaling": 0.5})
    runopp(net)
    assert net.res_gen.p_mw[0] == pytest.approx(10)
    assert OPF(grid_of(net)).solve().pg[0, 1] == pytest.approx(5)


def test_joined_buses_keep_all_their_limits_and_in_runopp_only_one_does():
    net = ring()
    pp.create_switch(net, 0, pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.02), "b")
    runopp(net)
    assert net.res_bus.vm_pu[4] == pytest.approx(1.05, abs=1e-3)
    assert OPF(grid_of(net)).solve().flow.vm[0, 4] == pytest.approx(1.02, abs=1e-5)
