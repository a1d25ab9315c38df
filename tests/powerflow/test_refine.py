import numpy as np
import pytest
from numpy.testing import assert_allclose
from powerflow.truth import make_case, phasors, pypower_voltage, random_case, random_loads
from pypower.api import ext2int, makeYbus, ppoption, rundcpf

from gnn_lse import load_case
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios, mismatch
from gnn_lse.powerflow.engine import PowerFlowEngine, VoltagePredictor
from gnn_lse.powerflow.refine import Refiner


def noisy(voltage, count, magnitude, degrees):
    rng, shape = np.random.default_rng(1), (count, len(voltage))
    return (
        voltage
        * (1 + rng.normal(0, magnitude, shape))
        * np.exp(1j * np.deg2rad(rng.normal(0, degrees, shape)))
    )


def algorithm_1(grid, pd, qd, outages, start, iterations):
    """The paper's pseudo-code, line by line, on PYPOWER's dense admittance matrix."""
    ppc = grid.to_ppc()
    ppc["branch"][outages, 10] = 0
    ppc = ext2int(ppc)
    bus, gen = ppc["bus"], ppc["gen"]
    y = makeYbus(ppc["baseMVA"], bus, ppc["branch"])[0].toarray()
    pq, pv, slack = (np.flatnonzero(bus[:, 1] == kind) for kind in (1, 2, 3))
    held = np.ones(len(bus))
    held[gen[:, 0].astype(int)] = gen[:, 5]
    power = -(pd + 1j * qd) / ppc["baseMVA"]

    v = np.clip(np.abs(start), 0.8, 1.2) * np.exp(1j * np.angle(start))
    v[slack] = held[slack] * np.exp(1j * np.deg2rad(bus[slack, 8]))
    for _ in range(iterations):
        v[pv] = held[pv] * np.exp(1j * np.angle(v[pv]))
        pseudo_current = np.conj(power[pq] / v[pq])
        injected = y[np.ix_(pq, pv)] @ v[pv] + y[np.ix_(pq, slack)] @ v[slack]
        v[pq] = np.linalg.solve(y[np.ix_(pq, pq)], pseudo_current - injected)
    return v


@pytest.mark.parametrize("iterations", [1, 3])
@pytest.mark.parametrize(("name", "outage"), [("ieee33", []), ("ieee69", []), ("ieee118", [40, 3])])
def test_lse_is_algorithm_1(name, outage, iterations):
    grid = load_case(name)
    refiner, loads, outages = Refiner(grid), random_loads(grid, 3), [[], outage, []]
    start = noisy(refiner.base_voltage, 3, 0.2, 5)
    refined = refiner.lse(Scenarios.of(grid, **loads, outages=outages), start, iterations)
    for row in range(3):
        expected = algorithm_1(grid, loads["pd"][row], loads["qd"][row], outages[row], start[row], iterations)
        assert_allclose(refined.voltage[row], expected, atol=1e-10)


def test_lse_stops_at_a_tolerance():
    grid = load_case("ieee33")
    refiner, scenarios = Refiner(grid), Scenarios.of(grid, **random_loads(grid, 20))
    refined = refiner.lse(scenarios, refiner.flat(scenarios), iterations=50, tol=1e-8)
    assert 3 < refined.iterations.max() < 12
    assert 1e-10 < np.abs(mismatch(network_of(grid), scenarios, refined.voltage).real).max() <= 1e-8


@pytest.mark.parametrize("name", ["ieee33", "ieee69", "ieee118"])
def test_chord_converges_from_a_rough_prediction(name):
    grid = load_case(name)
    refiner, loads = Refiner(grid), random_loads(grid, 500)
    scenarios = Scenarios.of(grid, **loads)
    voltage = refiner.chord(scenarios, noisy(refiner.base_voltage, 500, 0.035, 5), rough=True).voltage
    error = mismatch(network_of(grid), scenarios, voltage)
    assert np.abs([error.real, error.imag]).max() <= 1e-8
    assert_allclose(voltage[7], pypower_voltage(grid, pd=loads["pd"][7], qd=loads["qd"][7]), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_newton_converges_quadratically(seed):
    """Only an exact Jacobian squares the error."""
    grid = load_case(random_case(seed))
    refiner, truth = Refiner(grid), pypower_voltage(grid)
    voltage = refiner.newton(Scenarios.of(grid), noisy(truth, 1, 1e-5, 1e-3), iterations=1, tol=None).voltage
    assert np.abs(voltage - truth).max() < 2e-8


@pytest.mark.parametrize("seed", range(4))
def test_dc_start_is_pypowers_dc_power_flow(seed):
    grid = load_case(random_case(seed))
    outages = [[], [len(grid.rating) - 2]]
    angles = np.angle(Refiner(grid).dc(Scenarios.of(grid, outages=outages)), deg=True)
    for row, opened in enumerate(outages):
        ppc = grid.to_ppc()
        ppc["branch"][opened, 10] = 0
        assert_allclose(angles[row], rundcpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 8], atol=1e-7)


def solve_from(grid, prediction, **loads):
    engine = PowerFlowEngine(grid, None, VoltagePredictor(lambda scenarios: prediction, rough=True))
    return phasors(engine.solve(Scenarios.of(grid, **loads), 1e-8))


@pytest.mark.parametrize("name", ["ieee33", "ieee118"])
def test_garbage_predictions_still_give_the_right_root(name):
    grid, rng = load_case(name), np.random.default_rng(0)
    shape = (64, len(grid.pd))
    garbage = rng.uniform(0, 2, shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, shape))
    garbage[:5] = np.array([[0], [np.nan], [np.inf], [1e-3], [-1]])
    loads = random_loads(grid, 64)
    expected = Refiner(grid).chord(Scenarios.of(grid, **loads)).voltage
    assert_allclose(solve_from(grid, garbage, **loads), expected, atol=1e-6)


def test_a_prediction_wound_round_a_loop_is_not_followed():
    """Angles that turn once round a ring solve the equations too, with a huge circulating flow."""
    n = 24
    buses = [(k, 3 if k == 1 else 2, 0, 0) for k in range(1, n + 1)]
    ring = [(k, k % n + 1, 0, 0.1) for k in range(1, n + 1)]
    grid = load_case(make_case(buses, [(k, 0, 1) for k in range(1, n + 1)], ring))
    wound = np.exp(2j * np.pi * np.arange(n) / n)[None]
    assert np.abs(mismatch(network_of(grid), Scenarios.of(grid), wound)).max() < 1e-12
    assert_allclose(solve_from(grid, wound), np.ones((1, n)), atol=1e-9)


def test_what_a_model_leaves_unsolved_is_tried_without_it(monkeypatch):
    monkeypatch.setattr("gnn_lse.powerflow.fallback._FALLBACKS", ())
    grid = load_case("ieee33")
    assert_allclose(solve_from(grid, np.full((1, 33), np.nan))[0], pypower_voltage(grid), atol=1e-7)
