"""Outside truth for the solver's tests: PYPOWER, and random grids to ask it about."""

import numpy as np
from pypower.api import ppoption, runpf


def phasors(result):
    return result.vm * np.exp(1j * np.deg2rad(result.va))


def random_loads(grid, count, low=0.0, high=2.0, seed=0):
    factors = np.random.default_rng(seed).uniform(low, high, (count, len(grid.pd)))
    return {"pd": grid.pd * factors, "qd": grid.qd * factors}


def pypower_case(grid, pd=None, qd=None, pg=None, vg=None, outages=(), dead=()):
    """PYPOWER's solved case for one scenario; `dead` lists the rows of buses to leave out."""
    ppc = grid.to_ppc()
    for table, column, values in (("bus", 2, pd), ("bus", 3, qd), ("gen", 1, pg), ("gen", 5, vg)):
        if values is not None:
            ppc[table][:, column] = values
    ppc["branch"][list(outages), 10] = 0
    ppc["bus"][list(dead), 1] = 4
    solved, success = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30))
    assert success
    return solved


def pypower_voltage(grid, **scenario):
    bus = pypower_case(grid, **scenario)["bus"]
    return bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8]))


def make_case(buses, generators, branches):
    """From (number, type, pd, qd), (bus, pg, vg) and (from, to, r, x) rows."""
    return {
        "baseMVA": 100.0,
        "bus": np.array([[*bus, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for bus in buses], float),
        "gen": np.array([[bus, pg, 0, 99, -99, vg, 100, 1, 999, 0] for bus, pg, vg in generators], float),
        "branch": np.array([[*branch, 0, 0, 0, 0, 0, 0, 1, -360, 360] for branch in branches], float),
    }


def random_case(seed):
    """A meshed grid with scattered numbers, taps, shifts, shunts, and parallel and open branches."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 30)
    numbers = rng.choice(500, n, replace=False) + 1
    kinds = [3, *rng.choice([1, 2], n - 1, p=[0.7, 0.3])]
    buses = [(number, kind, *rng.uniform(0, [12, 4])) for number, kind in zip(numbers, kinds, strict=True)]
    generators = [(bus[0], rng.uniform(0, 20), rng.uniform(1, 1.03)) for bus in buses if bus[1] > 1]
    pairs = [(rng.integers(k), k) for k in range(1, n)] + [rng.choice(n, 2, False) for _ in range(n // 2 + 1)]
    branches = [(*numbers[list(pair)], *rng.uniform([0, 0.02], [0.03, 0.1])) for pair in pairs]
    ppc = make_case(buses, generators, branches)
    count = len(branches)
    ppc["bus"][0, 8] = rng.uniform(-40, 40)
    ppc["bus"][1:, 8] = ppc["bus"][0, 8]
    ppc["bus"][:, 4:6] = rng.uniform(-2, 4, (n, 2)) * (rng.random((n, 1)) < 0.3)
    ppc["branch"][:, 4] = rng.uniform(0, 0.03, count)
    ppc["branch"][:, 8] = rng.uniform(0.96, 1.04, count) * (rng.random(count) < 0.3)
    ppc["branch"][:, 9] = rng.uniform(-5, 5, count) * (rng.random(count) < 0.2)
    ppc["branch"][-1, 10] = 0
    return ppc
