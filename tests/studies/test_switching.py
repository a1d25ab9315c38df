"""Outages as pandapower means them: its loading limits, whole transformers, and switches that split a bus."""

from copy import deepcopy
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from opf.nets import bus, changed, grid_of, line, ring, transformer

from gnn_lse import OPF, GridWarning, Solver, contingency

FORMATS = Path(__file__).parents[1] / "data/formats"


def runpp(net, **tables):
    pp.runpp(net := changed(deepcopy(net), **tables), numba=False)
    return net.res_bus.vm_pu.to_numpy()


def by_outages(found):
    return {row["outages"]: row for row in found.summary.to_pylist()}


@pytest.mark.parametrize(
    ("limits", "overloads"),
    [
        ({"max_loading_percent": 65.0}, {(1, 4, 65), (4, 1, 65)}),
        ({"max_loading_percent": 65.0, "max_loading_percent_nminus1": 75.0}, {(1, 4, 75)}),
        ({"max_loading_percent": np.nan}, set()),
    ],
)
def test_max_loading_percent_counts(limits, overloads):
    grid = grid_of(changed(ring(0.55, gen=False), line=limits, bus={"min_vm_pu": 0.8}))
    found = contingency(grid)
    assert {
        (row["outage"], row["element"], row["limit"]) for row in found.violations.to_pylist()
    } == overloads
    assert sum(found.summary["overloads"].to_pylist()) == len(overloads)


def two_transformers():
    net = pp.create_empty_network()
    buses = [bus(net, kv) for kv in (110, 110, 20, 10)]
    pp.create_ext_grid(net, 0)
    for vk in (10.2, 11.2):
        line(net, 0, 1, vk / 2)
        transformer(net, *buses[1:], vk=vk)
    pp.create_loads(net, [2, 3], [21, 13], [7, 4])
    return net


def test_a_three_winding_transformer_also_goes_out_whole():
    rows = by_outages(contingency(grid_of(net := two_transformers())))
    assert set(rows) == {*"12345678", "3 4 5", "6 7 8"}
    for name, on in (("3 4 5", [False, True]), ("6 7 8", [True, False])):
        assert rows[name]["vm_min_pu"] == pytest.approx(runpp(net, trafo3w={"in_service": on}).min())
        assert rows[name]["buses_cut_off"] == 0


def test_whole_transformers_pair_with_every_other_element():
    summary = contingency(grid_of(two_transformers()), ("branch", "gen"), 2).summary.to_pylist()
    pairs = {(row["outages"], row["gen_outages"]): row for row in summary}
    assert len(summary) == 9 * 8 // 2 + 2 * 6 + 1 and {("1 3 4 5", ""), ("6 7 8", "1")} < set(pairs)
    assert pairs["3 4 5 6 7 8", ""]["buses_cut_off"] == 2 and pairs["3 4 5 6 7 8", ""]["unserved_mw"] == 34


def test_a_raw_files_transformer_goes_out_whole():
    grid = grid_of(FORMATS / "raw_star_leg_zero.raw")
    last = " ".join(str(len(grid.rating) - k) for k in (2, 1, 0))
    assert last in by_outages(contingency(grid))


def substation(closes_a_ring):
    """Bus 1 as four sections in a row, out of order, with lines, loads and a unit spread over them."""
    net = ring(0.6)
    a, b, c = (bus(net) for _ in range(3))
    for ends in ((1, c), (c, a), (a, b), (b, 1))[: 3 + closes_a_ring]:
        pp.create_switch(net, *ends, "b")
    net.line.loc[0, "to_bus"] = b
    line(net, a, 3, 60)
    line(net, c, 2, 45)
    pp.create_loads(net, [a, c], [9, 4], [2, 3])
    pp.create_sgen(net, b, 5, 1)
    return net


def test_opening_a_coupler_splits_the_bus():
    grid = grid_of(net := substation(closes_a_ring=False))
    scaled = {"pd": 1.2 * grid.pd, "qd": 1.2 * grid.qd}
    rows, solver = by_outages(contingency(grid, **scaled)), Solver(grid)
    for branch, switch in ((6, 1), (7, 2), (8, 0)):
        vm = runpp(net, switch={"closed": np.arange(3) != switch}, load={"scaling": 1.2})
        assert_allclose(solver.solve(**scaled, outages=[[branch]]).vm[0], vm, atol=2e-6)
        assert rows[str(branch + 1)]["vm_min_pu"] == pytest.approx(vm.min(), abs=2e-6)
        assert rows[str(branch + 1)]["buses_cut_off"] == 0
    lines = by_outages(contingency(grid, outages=[[k] for k in range(6)], **scaled))
    assert all(
        rows[name]["losses_mw"] == pytest.approx(row["losses_mw"], abs=1e-9) for name, row in lines.items()
    )
    with pytest.warns(GridWarning, match="branch 7 is a switch"):
        OPF(grid).solve(outages=[[6]])


def test_a_ring_of_couplers_survives_one_that_opens():
    solver = Solver(grid_of(net := substation(closes_a_ring=True)))
    assert_allclose(solver.solve(outages=[[6], [7], [8]]).vm, [runpp(net)] * 3, atol=2e-6)
    with pytest.warns(GridWarning, match="switches 7 and 8 together"):
        solver.solve(outages=[[6, 7]])
