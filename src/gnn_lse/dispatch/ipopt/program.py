"""The optimal power flow in polar form, solved by IPOPT through CasADi."""

import threading
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.dispatch.problem.structure import Optimum, Problem
from gnn_lse.grid.columns import BusType

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "tol": 1e-6,
    "expect_infeasible_problem": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "constr_viol_tol": 1e-9,  # the answer must pass as a power flow
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
}
_one_at_a_time = threading.Lock()  # MUMPS, its linear solver, keeps global state


class Ipopt:
    """Built once for a grid; loads, outages and prices are parameters. It finds a local optimum."""

    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        n_bus, n_gen = network.n_bus, network.n_gen
        sizes = {"va": n_bus, "vm": n_bus, "pg": n_gen, "qg": n_gen, "hinge": len(problem.convex_costs.unit)}
        x = va, vm, pg, qg, hinge = [casadi.SX.sym(name, size) for name, size in sizes.items()]
        pd, qd = (casadi.SX.sym(name, n_bus) for name in ("pd", "qd"))
        closed = casadi.SX.sym("closed", network.n_branch)

        at_from, at_to = (_picker(end, n_bus) for end in (network.from_bus, network.to_bus))
        v_from, v_to, angle = at_from @ vm, at_to @ vm, (at_from - at_to) @ va
        real, imaginary = v_from * v_to * casadi.cos(angle), v_from * v_to * casadi.sin(angle)
        yff, yft, ytf, ytt = network.stamps.T
        pf, qf = (closed * flow for flow in _end_flow(yff, yft, v_from, real, imaginary))
        pt, qt = (closed * flow for flow in _end_flow(ytt, ytf, v_to, real, -imaginary))
        to_bus = _picker(network.gen_bus, n_bus).T
        self._rated = np.flatnonzero(np.isfinite(problem.rating))
        self._angled = np.flatnonzero(np.isfinite(problem.angmin) | np.isfinite(problem.angmax))
        rated = _picker(self._rated, network.n_branch)

        costs = problem.convex_costs
        output = casadi.vertcat(pg, qg)[: costs.polynomial.shape[1]]
        cost: Any = 0
        prices = [casadi.SX.sym(f"price{k}", output.shape[0]) for k in range(len(costs.polynomial))]
        for coefficient in prices:
            cost = cost * output * network.base_mva + coefficient
        constraints = (
            at_from.T @ pf + at_to.T @ pt + vm**2 * network.shunt.real - to_bus @ pg + pd,
            at_from.T @ qf + at_to.T @ qt - vm**2 * network.shunt.imag - to_bus @ qg + qd,
            rated @ (pf**2 + qf**2),
            rated @ (pt**2 + qt**2),
            _picker(self._angled, network.n_branch) @ angle,
            _picker(costs.unit, output.shape[0]) @ output - hinge,
        )
        hinge_cost = casadi.dot(hinge, casadi.SX(casadi.DM(costs.bend * network.base_mva)))
        program = {
            "x": casadi.vertcat(*x),
            "p": casadi.vertcat(pd, qd, closed, *prices),
            "f": casadi.sum1(cost) + hinge_cost,
            "g": casadi.densify(casadi.vertcat(*constraints)),
        }
        flat = np.full(n_bus, network.stored_va[network.slack[0]]), np.ones(n_bus)
        rest = np.zeros(n_gen + len(costs.unit))
        self._start = np.concatenate([*flat, problem.grid.pg / network.base_mva, rest])
        options: Any = {"ipopt": _OPTIONS, "print_time": False, "show_eval_warnings": False}
        with _one_at_a_time:
            self._solver = casadi.nlpsol("opf", "ipopt", program, options | {"calc_lam_p": False})

    def solve(self, pd: Array, qd: Array, opened: Array, polynomial: Array | None = None) -> Optimum | None:
        """One scenario, from flat voltages; None if it has no optimum. What `opened` cuts off is left out.

        `polynomial` takes the place of that of the problem's costs.
        """
        problem, network = self._problem, self._problem.network
        live, closed = network.supplied, network.branch_on | network.hanging
        if len(opened := opened[opened >= 0]):
            island = network.islands(opened)
            live = np.isin(island, island[network.slack])
            closed[opened] = False
            closed &= live[network.from_bus] | network.hanging
        bounds = self._bounds(live, closed)
        prices = problem.convex_costs.polynomial if polynomial is None else polynomial
        parameters = np.concatenate(
            [pd * live / network.base_mva, qd * live / network.base_mva, closed, *prices]
        )
        with _one_at_a_time:
            x = self._solver(x0=self._start, p=parameters, **bounds)["x"].full().ravel()
            stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how CasADi ends on Ctrl-C
            raise KeyboardInterrupt
        if not stats["success"]:
            return None
        va, vm, pg, _ = np.split(x, np.cumsum([network.n_bus, network.n_bus, network.n_gen]))
        pg = np.clip(pg, problem.pmin, problem.pmax) * live[network.gen_bus]
        return Optimum(pg * network.base_mva, vm, np.rad2deg(va))

    def _bounds(self, live: Array, closed: Array) -> dict[str, Array]:
        problem, network = self._problem, self._problem.network
        knee, running = problem.convex_costs.knee / network.base_mva, live[network.gen_bus]
        free, endless = live & (network.kind != BusType.SLACK), np.array([[-np.inf], [np.inf]])
        variables = np.hstack(
            [
                np.where(free, endless, np.where(live, network.stored_va, 0)),
                np.where(live, [np.maximum(problem.vmin, 0), problem.vmax], 1),
                np.where(running, [problem.pmin, problem.pmax], 0),
                np.where(running, [problem.qmin, problem.qmax], 0),
                np.repeat([[0], [np.inf]], len(knee), axis=1),
            ]
        )
        flow = np.stack([np.full(len(self._rated), -np.inf), problem.rating[self._rated] ** 2])
        constraints = np.hstack(
            [
                *[np.where(live, 0, endless)] * 2,
                *[flow] * 2,
                np.where(closed, [problem.angmin, problem.angmax], endless)[:, self._angled],
                np.stack([np.full(len(knee), -np.inf), knee]),
            ]
        )
        return {"lbx": variables[0], "ubx": variables[1], "lbg": constraints[0], "ubg": constraints[1]}


def _picker(indices: Array, length: int) -> Any:
    """The sparse matrix that takes these entries of a vector."""
    entries = np.ones(len(indices)), (np.arange(len(indices)), indices)
    return casadi.DM(sparse.csc_matrix(entries, shape=(len(indices), length)))


def _end_flow(own: Array, across: Array, vm: Any, real: Any, imaginary: Any) -> tuple[Any, Any]:
    """S = conj(own) |V|^2 + conj(across) c."""
    return (
        vm**2 * own.real + real * across.real + imaginary * across.imag,
        -(vm**2) * own.imag + imaginary * across.real - real * across.imag,
    )
