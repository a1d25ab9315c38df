"""End shunts, voltage-dependent loads and remote control, against their equations on PYPOWER's matrices."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from powerflow.truth import phasors, random_case, random_loads
from pypower.api import makeYbus

from gnn_lse import Dispatcher, InputError, Solver, load_case
from gnn_lse.grid.devices import Devices
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.nn import PowerFlow
from gnn_lse.powerflow.conditions.operation import PowerFlowOptions, PreparedScenarios
from gnn_lse.powerflow.kernels.layout import CONTINUATION, UNDAMPED
from gnn_lse.powerflow.setup.compiled import new_output, start_table
from gnn_lse.powerflow.setup.prepared import prepare

FORMATS = Path(__file__).parents[1] / "data" / "formats"

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def device_case(seed, voltage_devices=True):
    """Numbered by row. Three new plants hold one bus, and fixed sources stand beside other units."""
    rng, ppc = np.random.default_rng(seed), random_case(seed)
    bus, gen, branch = ppc["bus"], ppc["gen"], ppc["branch"]
    index = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.get)
    bus[:, 0], gen[:, 0], branch[:, :2] = np.arange(len(bus)), index(gen[:, 0]), index(branch[:, :2])
    n, target = len(bus), len(bus) - 1
    bus = np.vstack([bus, [[n + k, 2, 3, 1, 0, 0, 1, 1, bus[0, 8], 110, 1, 1.1, 0.9] for k in range(3)]])
    legs = [[n + k, target, 0.003, 0.05 + 0.03 * k, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k in range(3)]
    plants = [[n + k, 10, 0, 9 + 9 * k, -9 - 9 * k, 1.02, 100, 1, 99, 0] for k in (0, 0, 1, 2)]
    fixed = [[at, 2, 1.5, 1.5, 1.5, 1, 100, 1, 9, 0] for at in (gen[-1, 0], n)]
    gen, branch = np.vstack([gen, plants, fixed]), np.vstack([legs, branch])
    devices = Devices.none(len(bus), len(gen), len(branch))
    devices.passive[-2:] = devices.hanging[-1] = True
    devices.end_shunts[:] = rng.uniform([0, -0.02], [0.005, 0.02], (len(branch), 2, 2)) @ [1, 1j]
    if voltage_devices:
        devices.load_shares[:] = rng.uniform(0, 0.5, devices.load_shares.shape) * (rng.random(len(bus)) < 0.6)
        devices.regulated_bus[-6:-2], devices.reactive_share[-6:-2] = target, [2, 2, 1, 3]
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "devices": devices}


def drawn(ppc, voltage, pd, qd, outages=()):
    """MVA that the network and the load take at each bus."""
    devices, branch, vm = ppc["devices"], ppc["branch"].copy(), abs(voltage)
    charged = np.ones(len(branch), bool)
    charged[list(outages)] = branch[list(outages), 10] = 0
    current = makeYbus(100.0, ppc["bus"], branch)[0] @ voltage
    for row in np.flatnonzero(charged):
        start, end = branch[row, :2].astype(int)
        current[start] += devices.end_shunts[row, 0] / (branch[row, 8] or 1) ** 2 * voltage[start]
        current[end] += devices.end_shunts[row, 1] * voltage[end]
    p, q = (1 + i * (vm - 1) + z * (vm**2 - 1) for i, z in devices.load_shares)
    return 100 * voltage * current.conj() + (pd * p + 1j * qd * q) * (vm > 0)


@pytest.mark.parametrize("slack", ["single", "pmax"])
@pytest.mark.parametrize("rule", [False, True, "two_way"])
@pytest.mark.parametrize("seed", range(8))
def test_every_option_keeps_the_devices_equations(seed, rule, slack):
    ppc, rng = device_case(seed, voltage_devices=seed > 1), np.random.default_rng(seed)
    grid, gen, count = load_case(ppc), ppc["gen"], 40
    loads, at, target = random_loads(grid, count, 0, 2.5, seed), gen[:, 0].astype(int), len(grid.pd) - 4
    outages = [rng.choice(len(grid.rating), row % 3, replace=False) for row in range(count)]
    outages[1] = [len(grid.rating) - 1]
    tripped = [rng.choice(np.arange(1, len(gen)), row % 2) for row in range(count)]
    options = loads | {"outages": outages, "gen_outages": tripped, "q_limits": rule, "slack": slack}
    result = Solver(grid, threads=1).solve(**options)
    assert result.converged.mean() > 0.9
    assert_array_equal(Solver(pickle.loads(pickle.dumps(grid)), threads=2).solve(**options).vm, result.vm)

    for row in np.flatnonzero(result.converged):
        voltage, pg, qg = np.nan_to_num(phasors(result)[row]), result.pg[row], result.qg[row]
        supplied = np.bincount(at, pg, len(voltage)) + 1j * np.bincount(at, qg, len(voltage))
        error = drawn(ppc, voltage, loads["pd"][row], loads["qd"][row], outages[row]) - supplied
        assert abs(error.view(float)).max() <= 1.01e-6
        running = (abs(voltage[at]) > 0) & ~np.isin(np.arange(len(gen)), tripped[row])
        assert_allclose(qg[-2:], 1.5 * running[-2:])
        if rule:
            assert not result.q_violations[row, -6:].any()
        if seed > 1 and abs(voltage[target]) > 0:
            on, q, most = running[-6:-2], qg[-6:-2], gen[-6:-2, 3]
            free = on & ((abs(q) < most - 1e-6) | (not rule))
            per_share = (np.array([q[:2].sum(), q[:2].sum(), *q[2:]]) / [2, 2, 1, 3])[free]
            if free.any():
                assert abs(voltage[target]) == pytest.approx(1.02, abs=1e-9)
                assert np.ptp(per_share) < 1e-5
            elif rule == "two_way" and ppc["bus"][target, 1] == 1:
                assert (np.sign(q[on]) * (abs(voltage[target]) - 1.02) < 1e-7).all()


def newton(grid, start, iterations, mode, **scenario):
    compiled, out = prepare(grid).compiled, new_output(1, len(start), phasors=True, polar=False)
    operation = PreparedScenarios(grid, compiled, Scenarios.of(grid, **scenario), PowerFlowOptions())
    adapted = operation.conditions, prepare(grid).reference.side
    job = operation.inputs, np.arange(1), start_table(start[None]), out
    compiled.newton(*job, tol=1e-10, iterations=iterations, mode=mode, adapted=adapted)
    return out.phasors.view(complex)[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_newton_step_is_that_of_finite_differences(seed):
    ppc = device_case(seed)
    ppc["bus"][-4, 1], ppc["bus"][:, 2:4] = 1, ppc["bus"][:, 2:4] * 2
    grid = load_case(ppc)
    network, start, n = network_of(grid), prepare(grid).base_voltage, len(grid.pd)
    loads = {"pd": grid.pd * 1.0001, "qd": grid.qd * 0.9998}
    angles, magnitudes = np.flatnonzero(network.kind < 3), np.setdiff1d(network.pq, n - 4)

    def equations(x):
        """The unknowns are angles, log magnitudes, and the Q of the plants together."""
        log = np.log(start)
        log[angles] += 1j * x[: len(angles)]
        log[magnitudes] += x[len(angles) : -1]
        error = drawn(ppc, np.exp(log), **loads) - (grid.pg + 100j * network.qg) @ network.gen_to_bus
        error[-3:] -= 1j * x[-1] * np.array([2, 1, 3]) / 6
        return np.concatenate([error.real[angles], error.imag[network.pq]])

    nudges = 1e-6 * np.eye(len(angles) + len(magnitudes) + 1)
    jacobian = np.column_stack([(equations(nudge) - equations(-nudge)) / 2e-6 for nudge in nudges])
    expected = np.linalg.solve(jacobian, -equations(0 * nudges[0]))[:-1]
    step = np.log(newton(grid, start, 1, UNDAMPED, **loads) / start)
    found = np.concatenate([step.imag[angles], step.real[magnitudes]])
    assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_chord_steps_and_continuation_reach_one_answer():
    grid = load_case(device_case(3))
    loads = random_loads(grid, 1, 1, 3)
    result = Solver(grid).solve(**loads)
    assert result.status[0] == "chord"
    assert_allclose(
        newton(grid, prepare(grid).base_voltage, 10, CONTINUATION, **loads), phasors(result)[0], atol=1e-7
    )


def test_a_remote_set_point_is_read_and_checked():
    result = Solver(load_case(FORMATS / "raw_remote_control.raw")).solve(
        vg=[[1.03, v] for v in (1, 0, np.nan)]
    )
    assert result.status.tolist() == ["chord", "invalid_input", "invalid_input"]
    assert result.vm[0, 2] == pytest.approx(1)


def test_gradients_honour_end_shunts():
    grid = load_case(device_case(0, voltage_devices=False))
    layer, outages = PowerFlow(grid), [[], [5], [len(grid.rating) - 1]]

    def outputs(pd, vg):
        flow = layer(pd=pd, vg=vg, outages=outages, tol=1e-12)
        return flow.losses, flow.qg, flow.qt[:, -1]

    given = [torch.tensor(values, requires_grad=True) for values in (grid.pd, grid.vg)]
    assert torch.autograd.gradcheck(outputs, given, eps=1e-5, atol=1e-4)


def test_dispatch_honours_end_shunts():
    ppc = device_case(0, voltage_devices=False)
    ppc["gencost"] = [[2, 0, 0, 2, 10 + k, 0] for k in range(len(ppc["gen"]))]
    grid, outages = load_case(ppc), [[], [len(ppc["branch"]) - 1]]
    answer = Dispatcher(grid).solve(outages=outages)
    assert answer.feasible.all() and answer.cost[0] > answer.cost[1]
    for row, opened in enumerate(outages):
        supplied = (answer.pg[row] + 1j * answer.qg[row]) @ network_of(grid).gen_to_bus
        assert_allclose(drawn(ppc, phasors(answer.flow)[row], grid.pd, grid.qd, opened), supplied, atol=1e-5)


@pytest.mark.parametrize("user", [PowerFlow, Dispatcher])
@pytest.mark.parametrize(
    ("name", "device"), [("current_load", "voltage-dependent loads"), ("remote_control", "remote voltage")]
)
def test_gradients_and_dispatch_refuse_voltage_devices_by_name(user, name, device):
    with pytest.raises(InputError, match=f"does not model {device}"):
        user(load_case(FORMATS / f"raw_{name}.raw"))
