"""Secure dispatch by IPOPT, with a whole copy of the network for each outage that has broken a limit.

It is the outside truth of the tests and the peer of the benchmark, and shares no equation with the product.
It takes a MATPOWER case with quadratic costs, whose buses with units all hold their voltage. The slack is
shared by PMAX, and rating B and one voltage band hold after an outage.
"""

import time
from typing import NamedTuple

import casadi
import numpy as np
from pypower.api import ext2int, makeYbus
from scipy import sparse

import gnn_lse

MVA_PER_VOLTAGE = 1000.0
OPTIONS = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-6}


class PeerAnswer(NamedTuple):
    cost: float
    penalties: float
    seconds: float  # in IPOPT alone, without building its problems or finding the outages that break a limit
    rounds: int


class Program:
    def __init__(self):
        self.variables, self.constraints = [], []

    def variable(self, start, low=-np.inf, high=np.inf):
        symbol = casadi.SX.sym("x", np.size(start))
        self.variables.append((symbol, *np.broadcast_arrays(np.atleast_1d(start), low, high)))
        return symbol

    def require(self, value, low=0.0, high=0.0):
        self.constraints.append((value, *(np.broadcast_to(end, value.shape[0]) for end in (low, high))))

    def solve(self, objective, wanted):
        x, start, low, high = zip(*self.variables, strict=True)
        g, least, most = zip(*self.constraints, strict=True)
        x = casadi.vertcat(*x)
        solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": objective, "g": casadi.vertcat(*g)}, OPTIONS)
        arguments = dict(
            zip(("x0", "lbx", "ubx", "lbg", "ubg"), (start, low, high, least, most), strict=True)
        )
        began = time.process_time()
        found = solver(**{name: np.concatenate(parts) for name, parts in arguments.items()})
        seconds = time.process_time() - began
        if not solver.stats()["success"]:
            return None, seconds
        return [value.full().ravel() for value in casadi.Function("f", [x], wanted)(found["x"])], seconds


def network_powers(case, vm, va, opened=None):
    """P and Q out of each bus, and |S|^2 at both ends of each branch."""
    branch = case["branch"].copy()
    if opened is not None:
        branch[opened, 10] = 0
    y_bus, y_from, y_to = makeYbus(case["baseMVA"], case["bus"], branch)
    e, f = vm * casadi.cos(va), vm * casadi.sin(va)

    def power(y, at):
        g, b = (casadi.DM(sparse.csc_matrix(part.toarray())) for part in (y.real, y.imag))
        real, imag = g @ e - b @ f, g @ f + b @ e
        return e[at] * real + f[at] * imag, f[at] * real - e[at] * imag

    ends = (power(y, branch[:, side].astype(int).tolist()) for side, y in enumerate((y_from, y_to)))
    return *power(y_bus, list(range(len(case["bus"])))), [p * p + q * q for p, q in ends]


def optimum(grid, pd, qd, band, penalty, starts):
    """`starts` has the power flow, as (vm, va), of the intact grid under None and of each outage."""
    case = ext2int(grid.to_ppc())
    base, bus, gen, branch = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
    at_bus = casadi.DM(
        sparse.csc_matrix((np.ones(len(gen)), (gen[:, 0], range(len(gen)))), (len(bus), len(gen)))
    )
    reference = bus[:, 1] == 3
    held = np.unique(gen[:, 0]).astype(int).tolist()
    free = sorted(set(range(len(bus))) - set(held))
    rated = np.flatnonzero(branch[:, 5]).tolist()
    program = Program()

    def angles(degrees):
        start = np.deg2rad(degrees - degrees[reference])
        return program.variable(start, np.where(reference, 0, -np.inf), np.where(reference, 0, np.inf))

    vm, va = program.variable(starts[None][0], bus[:, 12], bus[:, 11]), angles(starts[None][1])
    pg = program.variable(gen[:, 1] / base, gen[:, 9] / base, gen[:, 8] / base)
    qg = program.variable(gen[:, 2] / base, gen[:, 4] / base, gen[:, 3] / base)
    p, q, squares = network_powers(case, vm, va)
    program.require(casadi.vertcat(p + pd / base - at_bus @ pg, q + qd / base - at_bus @ qg))
    for square in squares:
        program.require(square[rated], -np.inf, (branch[rated, 5] / base) ** 2)
    across = va[branch[:, 0].astype(int).tolist()] - va[branch[:, 1].astype(int).tolist()]
    program.require(across, *np.deg2rad(branch[:, 11:13].T))

    excess = casadi.SX(0)
    shares = gen[:, 8].clip(min=0) / gen[:, 8].clip(min=0).sum()
    for opened, (vm_start, va_start) in starts.items():
        if opened is None:
            continue
        after = casadi.SX(vm)
        after[free] = program.variable(vm_start[free], 0.3, 2)
        row = np.searchsorted(case["order"]["branch"]["status"]["on"], opened)
        p, q, squares = network_powers(case, after, angles(va_start), row)
        program.require(p + pd / base - at_bus @ (pg + program.variable(0.0) * shares))
        program.require((q + qd / base)[free])
        over = program.variable(np.zeros(len(rated)), 0)
        outside = program.variable(np.zeros(len(bus)), 0)
        for square in squares:
            program.require(square[rated] - (branch[rated, 6] / base + over) ** 2, -np.inf, 0)
        program.require(casadi.vertcat(band[0] - after - outside, after - band[1] - outside), -np.inf, 0)
        excess += base * casadi.sum1(over) + MVA_PER_VOLTAGE * casadi.sum1(outside)

    c2, c1, c0 = case["gencost"][:, 4:7].T
    cost = casadi.sum1((c2 * pg * base + c1) * pg * base + c0)
    found, seconds = program.solve(cost + penalty * excess, [cost, pg * base, vm, va * 180 / np.pi])
    if found is not None:  # the units go back to the order of the file
        order = case["order"]["gen"]
        output = np.zeros(len(grid.pg))
        output[order["status"]["on"][order["e2i"]]] = found[1]
        found[1] = output
    return found, seconds


def secure_optimum(grid, pd, qd, outages, band=(0.9, 1.1), penalty=1000.0):
    """Add the worst outage of each broken limit, round by round. None if IPOPT or a power flow fails."""
    solver = gnn_lse.Solver(grid, threads=1)
    rating = grid.to_ppc()["branch"][:, 6]
    gen_bus = np.argmax(grid.gen_bus_ids[:, None] == grid.bus_ids, axis=1)
    starts = {None: (np.ones(len(pd)), np.zeros(len(pd)))}
    total = 0.0
    for rounds in range(len(outages) + 1):
        found, seconds = optimum(grid, pd, qd, band, penalty, starts)
        total += seconds
        if found is None:
            return None
        cost, pg, vm, va = found
        flows = solver.solve(pd, qd, pg, vm[gen_bus], [[row] for row in outages], slack="pmax")
        if not flows.converged.all():
            return None
        mva = np.maximum(np.hypot(flows.pf, flows.qf), np.hypot(flows.pt, flows.qt))
        outside = MVA_PER_VOLTAGE * np.maximum(band[0] - flows.vm, flows.vm - band[1])
        excess = np.hstack([np.where(rating > 0, mva - rating, 0), outside]).clip(min=0)
        unknown = excess * ~np.isin(outages, list(starts)[1:])[:, None]
        new = np.unique(unknown.argmax(axis=0)[unknown.max(axis=0) > 1e-3])
        if not len(new):
            return PeerAnswer(cost[0], penalty * excess[excess > 1e-3].sum(), total, rounds)
        included = [*(outages.index(row) for row in list(starts)[1:]), *new]
        starts = {None: (vm, va)} | {outages[k]: (flows.vm[k], flows.va[k]) for k in included}
    raise AssertionError("each round adds an outage")


def solvable_outages(grid, pd, qd):
    """The branches whose outage neither splits the grid nor leaves a plain optimum without a power flow."""
    best = gnn_lse.OPF(grid, threads=1).solve(pd, qd)
    solver = gnn_lse.Solver(grid, threads=1)
    rows = np.flatnonzero(grid.to_ppc()["branch"][:, 10])
    usable = np.ones(len(rows), bool)
    for own in zip(*np.atleast_2d(pd, qd), best.pg, best.vg, strict=True):
        flows = solver.solve(*own, rows[:, None], slack="pmax")
        usable &= np.isfinite(flows.vm).all(axis=1)
    return rows[usable].tolist()


def with_emergency_ratings(grid, factor):
    """The case with RATE_B at `factor` times RATE_A, in which every bus with a unit holds its voltage."""
    case = grid.to_ppc()
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    branch[:, 6] = factor * branch[:, 5]
    bus[(bus[:, 1] == 1) & np.isin(bus[:, 0], gen[gen[:, 7] > 0, 0]), 1] = 2
    return gnn_lse.load_case(case)
