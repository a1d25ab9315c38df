"""Reactive limits end on the high-voltage root, though the set-points lie below the nose."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from powerflow.truth import make_case, phasors, pypower_voltage

from gnn_lse import Solver, Status, load_case
from gnn_lse.grid.devices import Devices
from gnn_lse.powerflow.conditions import high_root

DATA = Path(__file__).parents[1] / "data" / "roots"
GRID = load_case(DATA / "m_fixed_q_low_root.m")
RULES = pytest.mark.parametrize("rule", ["two_way", True])

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def with_fixed_q(ppc, **scenario):
    """PYPOWER's answer with the units on PQ buses, from the stored high root."""
    bus = ppc["bus"].copy()
    bus[bus[:, 1] == 2, 1] = 1
    return pypower_voltage(load_case(ppc | {"bus": bus}), **scenario)


@RULES
@pytest.mark.parametrize("setpoint", [1.0, 0.97, 1.1])
def test_units_without_a_range(rule, setpoint):
    expected = json.loads((DATA / "m_fixed_q_low_root.expected.json").read_text())
    ppc = GRID.to_ppc()
    ppc["gen"][1:, 5] = setpoint
    result = Solver(load_case(ppc)).solve(q_limits=rule)
    assert_allclose([result.vm[0], result.va[0]], [expected["vm"], expected["va"]], atol=1e-5)


@RULES
@pytest.mark.parametrize("extra", [{}, {"x": GRID.to_ppc()["branch"][:, 3]}, {"slack": [1, 0, 0, 0]}])
def test_in_a_batch_with_other_conditions(rule, extra):
    pd = GRID.pd * np.linspace(1, 1.05, 20)[:, None]
    result = Solver(GRID).solve(pd, q_limits=rule, **extra)
    assert_allclose(phasors(result), [with_fixed_q(GRID.to_ppc(), pd=row) for row in pd], atol=1e-6)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("own_factors", [False, True])
def test_a_limit_that_binds_only_in_the_scenario(copies, own_factors):
    """In the case itself the units supply just their fixed Q. Two such flips must not cancel."""
    feeders = range(2, 2 + copies)
    ppc = make_case(
        [(1, 3, 0, 0), *((k, 2, 0, 0) for k in feeders)],
        [(1, 0, 1), *((k, 170, 0.95) for k in feeders)],
        [(1, k, 0, 0.55) for k in feeders],
    )
    ppc["bus"][1:, 7:9] = 1.3, 45
    ppc["gen"][1:, 2:5] = Solver(load_case(ppc)).solve(tol=1e-12).qg[0, 1:, None]
    qd = np.r_[0, [-1.0] * copies]
    extra = {"x": ppc["branch"][:, 3]} if own_factors else {}
    grid, expected = load_case(ppc), with_fixed_q(ppc, qd=qd)
    solver = Solver(grid)
    assert_allclose(solver.solve(q_limits="two_way").vm[0, 1:], 0.95)
    assert_allclose(phasors(solver.solve(qd=qd, q_limits="two_way", **extra))[0], expected, atol=1e-6)


def test_a_low_root_is_refused_if_no_other_is_found(monkeypatch):
    monkeypatch.setattr(high_root, "_START_SCALES", ())
    result = Solver(GRID).solve(q_limits="two_way")
    assert result.status[0] == Status.NO_SOLUTION and np.isnan(result.vm).all()


@RULES
def test_a_flip_behind_a_series_capacitor_is_no_low_root(rule):
    ppc = make_case([(1, 3, 0, 0), (2, 2, 20, 0)], [(1, 0, 1), (2, 0, 1)], [(1, 2, 0, -0.1)])
    ppc["gen"][1, 2:5] = 10
    assert_allclose(phasors(Solver(load_case(ppc)).solve(q_limits=rule))[0], with_fixed_q(ppc), atol=1e-7)


@RULES
def test_a_plant_that_holds_a_remote_bus(rule):
    ppc = GRID.to_ppc()
    devices = Devices.none(7, 4, 6)
    devices.regulated_bus[2] = 3
    ppc["gen"][2, 5] = 0.94
    result = Solver(load_case(ppc | {"devices": devices})).solve(q_limits=rule)
    assert_allclose(phasors(result)[0], with_fixed_q(GRID.to_ppc()), atol=1e-6)
