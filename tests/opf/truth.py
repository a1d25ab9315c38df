"""Outside truth for the optimiser: IPOPT, PYPOWER's matrices, and random grids to try them on."""

import warnings

import numpy as np
from dispatch.recheck import worst_excess
from numpy.testing import assert_allclose

from gnn_lse import load_case
from gnn_lse.grid.offers import DcLine, ExtraOPFData, FlexibleLoad
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of


def quietly(case):
    with warnings.catch_warnings(action="ignore"):
        return load_case(case)


def by_ipopt(grid, shed_price=None, **scenarios):
    """Its answers, and their cost."""
    problem = problem_of(grid)
    data = data_of(problem, Scenarios.of(grid, **scenarios), shed_price)
    found = ipopt_optima(problem, data, mode="tight")[0]
    cost = problem.cost(found.pg, found.qg, data.running * scenarios.get("cost_scale", 1))
    return found, cost + problem.flexible.cost(found.flexible, data.live)


def check_optimal(grid, best, pd=None, qd=None, outages=None):
    """What is called optimal balances and keeps the case's limits, and the rest is NaN."""
    pd, qd = (
        np.broadcast_to(own if given is None else given, best.price.shape)
        for given, own in ((pd, grid.pd), (qd, grid.qd))
    )
    for row in range(len(best)):
        if not best.optimal[row]:
            fields = (
                best.pg,
                best.qg,
                best.vg,
                best.cost,
                best.violation,
                best.flow.vm,
                best.price,
                best.shed_mw,
            )
            assert all(np.isnan(field[row]).all() for field in fields) and not best.flow.converged[row]
            continue
        served = 1 - best.shed_mw[row] / np.where(pd[row] > 0, pd[row], 1)
        excess = worst_excess(
            grid.to_ppc(), best, row, pd[row] * served, qd[row] * served, outages[row] if outages else ()
        )
        assert excess <= 1e-6 and best.flow.mismatch[row] <= 1e-8
        assert_allclose(best.violation[row], excess, atol=1e-7)


def random_case(seed):
    """A small meshed grid with transformers, shifts, shared buses and every kind of cost and limit."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 13), rng.integers(1, 7)
    bus = np.zeros((n, 13))
    bus[:, 0], bus[:, 1], bus[:, [6, 7, 10]], bus[:, 9] = rng.permutation(3 * n)[:n] + 1, 1, 1, 110
    bus[:, 2] = rng.uniform(0, 40, n) * (rng.random(n) < 0.8)
    bus[:, 3], bus[:, 5] = bus[:, 2] * rng.uniform(-0.1, 0.4, n), rng.normal(0, 5, n) * (rng.random(n) < 0.3)
    bus[:, 11], bus[:, 12] = rng.uniform(1.02, 1.1, n), rng.uniform(0.9, 0.98, n)

    at = rng.integers(n, size=m)
    bus[at, 1], bus[at[0], 1], bus[at[0], 8] = 2, 3, rng.uniform(-170, 170)
    gen = np.zeros((m, 21))
    gen[:, 0], gen[:, [5, 7]], gen[:, 6] = bus[at, 0], 1, 100
    gen[:, 8] = rng.uniform(0.7, 3, m) * (bus[:, 2].sum() + 5) / m
    gen[:, 9] = gen[:, 8] * rng.choice([0, 0, 0.2, 1], m) * (np.arange(m) > 0)
    gen[:, 3] = rng.choice([0, 30, 80, np.inf], m)
    gen[:, 4], gen[0, 3:5] = -gen[:, 3], (150, -150)
    costs = [
        [2, 0, 0, 2, rng.uniform(0, 50), 3],
        [2, 0, 0, 3, 0.05, 20, 0],
        [2, 0, 0, 4, 1e-4, 0.01, 15, 0],
        [1, 0, 0, 4, 0, 0, 10, 100, 30, 600, 90, 3000],
    ]

    ends = [(k, rng.integers(k)) for k in range(1, n)] + [rng.permutation(n)[:2] for _ in range(n // 2)]
    branch, count = np.zeros((len(ends), 13)), len(ends)
    branch[:, :2], branch[:, 10] = bus[rng.permuted(np.array(ends), axis=1), 0], 1
    branch[:, 3] = rng.uniform(0.01, 0.2, count)
    branch[:, 2], branch[:, 4] = branch[:, 3] * rng.uniform(0.02, 0.5, count), rng.uniform(0, 0.04, count)
    branch[:, 5] = rng.choice([0, 0, 40, 80, 150], count)
    branch[:, 8], branch[:, 9] = rng.choice([0, 0, 0.97, 1.03], count), rng.choice([0, 0, 0, 0, 2], count)
    branch[:, 11], branch[:, 12] = -rng.choice([360, 30, 4], count), rng.choice([360, 30, 5], count)
    chosen = [costs[k] for k in rng.integers(4, size=m)]
    gencost = np.array([row + [0] * (12 - len(row)) for row in chosen])
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}


def with_terms(ppc, seed):
    """With currents, a set-point, a load of each kind that dispatch chooses, and two DC lines."""
    rng, bus, first = np.random.default_rng(seed), ppc["bus"], len(ppc["gen"])
    added, at = np.zeros((5, 21)), np.concatenate([rng.permutation(len(bus))[:2] for _ in range(3)])
    added[:, 0], added[:, [5, 7]], added[:4, 3], added[:4, 4] = bus[at[:5], 0], 1, 8, -8
    added[4, [4, 9]] = -4, -12
    worth = [[2, 0, 0, 3, 0.3, 45, 0] + [0] * 5]
    gen, gencost = np.vstack([ppc["gen"], added]), np.vstack([ppc["gencost"], [[2] + [0] * 11] * 4, worth])
    hinged = {"p": [1, 0, 0, 3, -20, 30, -5, 0, 20, 0]}
    lines = (
        DcLine(first, first + 1, -0.97, -0.1, ((-20, 0), (-1, 15)), hinged),
        DcLine(first + 2, first + 3, -1.0, 0.0, ((-9, 9), (-9, 9)), {"p": [2, 0, 0, 3, 0.05, 0, 0]}),
    )
    costs = {"p": [1, 0, 0, 3, -10, -300, -4, -240, 0, 0], "q": [2, 0, 0, 3, 0.5, 0, 0]}
    load = FlexibleLoad("load 0", at[5], 0j, (-10, 0, -2, 2), costs)
    terms = ExtraOPFData.of_matpower(bus[:, [12, 11]], len(gen), ppc["branch"][:, 5] * 0.7)
    terms.by_current[:], terms.setpoint[0] = rng.random(len(terms.rating)) < 0.7, 1.01
    return ppc | {"gen": gen, "gencost": gencost, "terms": terms._replace(dc_lines=lines, loads=(load,))}
