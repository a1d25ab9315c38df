"""Outside truth for dispatch: PYPOWER's matrices, cost function and optimal power flow."""

import numpy as np
from numpy.testing import assert_allclose
from pypower.api import makeYbus, ppoption, runopf, totcost

from gnn_lse import load_case


def loads(grid, count, low=0.8, high=1.05, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.uniform(low, high, (count, 1)) * rng.uniform(0.9, 1.1, (count, len(grid.pd)))
    return {"pd": grid.pd * factors, "qd": grid.qd * factors}


def worst_excess(ppc, answer, row, pd, qd, opened=()):
    """The scenario's largest excess over a limit, after checking its power balance and its cost."""
    base, bus, gen, branch = ppc["baseMVA"], *(ppc[name].copy() for name in ("bus", "gen", "branch"))
    index = {number: k for k, number in enumerate(bus[:, 0])}
    for table, columns in ((bus, [0]), (gen, [0]), (branch, [0, 1])):
        table[:, columns] = np.vectorize(index.get, [int])(table[:, columns])
    live = np.isfinite(answer.flow.vm[row])
    start, end, at = (column.astype(int) for column in (branch[:, 0], branch[:, 1], gen[:, 0]))
    branch[list(opened), 10] = 0
    branch[:, 10] *= live[start] & live[end]
    on, closed = (gen[:, 7] > 0) & live[at], branch[:, 10] > 0
    voltage = np.nan_to_num(answer.flow.vm[row] * np.exp(1j * np.deg2rad(answer.flow.va[row])))
    pg, qg = answer.pg[row], answer.qg[row]
    assert not pg[~on].any() and not qg[~on].any()
    assert_allclose(answer.vg[row, on], abs(voltage[at[on]]))

    ybus, y_from, y_to = makeYbus(base, bus, branch)
    net = np.bincount(at, pg, len(bus)) - pd + 1j * (np.bincount(at, qg, len(bus)) - qd)
    error = (voltage * np.conj(ybus @ voltage) - net / base)[bus[:, 1] != 4]
    assert max(abs(error.real).max(), abs(error.imag).max()) <= 1e-8
    outputs = np.concatenate([pg, qg])[: len(ppc["gencost"])]
    cost = totcost(ppc["gencost"], outputs) @ np.resize(on, len(outputs))
    assert_allclose(answer.cost[row], cost, rtol=1e-10)

    rated, limited = branch[:, 5] > 0, closed & branch[:, 11:13].any(axis=1)
    angle = np.angle(voltage[start] * voltage[end].conj())
    excess = [
        np.stack([pg - gen[:, 8], gen[:, 9] - pg, qg - gen[:, 3], gen[:, 4] - qg])[:, on] / base,
        np.stack([abs(voltage) - bus[:, 11], bus[:, 12] - abs(voltage)])[:, live],
        np.abs([voltage[start] * np.conj(y_from @ voltage), voltage[end] * np.conj(y_to @ voltage)])[:, rated]
        - branch[rated, 5] / base,
        np.stack([angle - np.deg2rad(branch[:, 12]), np.deg2rad(branch[:, 11]) - angle])[:, limited],
    ]
    return max(part.max(initial=0) for part in excess)


def check_feasible(grid, answer, pd=None, qd=None, outages=None, tol=1e-4):
    """What is called feasible is so, by as much as it says, and the rest is NaN."""
    pd, qd = (
        np.broadcast_to(own if given is None else given, (len(answer), len(grid.pd)))
        for given, own in ((pd, grid.pd), (qd, grid.qd))
    )
    for row in range(len(answer)):
        if not answer.feasible[row]:
            fields = (answer.pg, answer.qg, answer.vg, answer.cost, answer.violation, answer.flow.vm)
            assert all(np.isnan(field[row]).all() for field in fields) and not answer.flow.converged[row]
            continue
        excess = worst_excess(grid.to_ppc(), answer, row, pd[row], qd[row], outages[row] if outages else ())
        assert excess <= tol
        assert_allclose(answer.violation[row], excess, atol=1e-9)


def pypower_cost(ppc):
    solved = runopf(ppc, ppoption(VERBOSE=0, OUT_ALL=0))
    assert solved["success"]
    return solved["f"]


def awkward_case():
    """IEEE-30 with all that a real case may have."""
    ppc = load_case("ieee30").to_ppc()
    gen, cost = ppc["gen"], ppc["gencost"]
    extra = gen[[1, 1, 2, 3, 3]].copy()  # more units on a bus: free, fixed, off; and two on load buses
    extra[:, 1], extra[:, 8] = 5, [30, 5, 50, 20, 3]
    extra[1, 9], extra[2, 7], extra[3:, 0], extra[4, 3:5] = 5, 0, [7, 30], 1
    gen[0, 7], gen[4, 3] = 0, np.inf  # the slack has no unit
    gen[1:, 8] *= 1.3
    ppc["gen"] = np.vstack([gen, extra])
    ppc["gencost"] = np.pad(np.vstack([cost, cost[[2, 1, 0, 3, 4]]]), ((0, 0), (0, 3)))
    ppc["gencost"][2] = [1, 0, 0, 3, 0, 0, 20, 40, 80, 400]
    ppc["branch"][::3, 5] = 0
    ppc["branch"][4, 11:13], ppc["branch"][5, 11:13] = (-1, 1), 0
    return ppc
