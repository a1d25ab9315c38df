"""The optimal power flow in polar form, solved by IPOPT through CasADi."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.optimum import KKTPoint
from gnn_lse.opf.problem.start import no_load_voltages
from gnn_lse.opf.problem.structure import OPFProblem

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # else it obeys an ipopt.opt in the working folder
    "max_iter": 300,
    "tol": 1e-6,
    "expect_infeasible_problem": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "constr_viol_tol": 1e-9,  # the answer must pass as a power flow
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
}
_MODES: dict[str, dict[str, Any]] = {
    "cold": {},
    "tight": {
        "tol": 1e-9,
        "max_iter": 500,
        "expect_infeasible_problem": "no",
    },  # to pass the optimiser's check
    # From the primal and dual values of the first optimum that it finds.
    "warm": {"warm_start_init_point": "yes", "mu_strategy": "adaptive", "mu_init": 1e-2}
    | {f"warm_start_{what}_push": 1e-2 for what in ("bound", "mult_bound", "slack_bound")},
}
_one_at_a_time = threading.Lock()  # MUMPS, its linear solver, keeps global state


class IpoptProgram:
    """Built once for a grid, its `rated` branches and whether load may be shed. It finds a local optimum."""

    def __init__(self, problem: OPFProblem, rated: Array, sheds: bool, mode: str) -> None:
        self._problem = problem
        self._rated = rated
        network = problem.network
        costs = problem.convex_costs
        n_bus = network.n_bus
        n_gen = network.n_gen
        n_hinge = len(costs.unit)
        loads = problem.flexible
        linked = problem.linked
        self._sizes = {
            "va": n_bus,
            "vm": n_bus,
            "pg": n_gen,
            "qg": n_gen,
            "hinge": n_hinge,
            "shed": n_bus * sheds,
            "flexible": 2 * len(loads),
            "flexible_hinge": len(loads.convex_costs.unit),
        }
        x = [casadi.SX.sym(*named) for named in self._sizes.items()]
        va, vm, pg, qg, hinge, shed, flexible, flexible_hinge = x
        sizes = {"pd": n_bus, "qd": n_bus, "closed": network.n_branch, "bend": n_hinge, "shed_price": 1}
        given = pd, qd, closed, slope_change, shed_price = [casadi.SX.sym(*named) for named in sizes.items()]
        polynomial = [casadi.SX.sym(f"c{k}", len(row)) for k, row in enumerate(costs.polynomial)]

        at_from, at_to = (_picker(end, n_bus) for end in (network.from_bus, network.to_bus))
        v_from = at_from @ vm
        v_to = at_to @ vm
        angle = (at_from - at_to) @ va
        real = v_from * v_to * casadi.cos(angle)
        imaginary = v_from * v_to * casadi.sin(angle)
        yff, yft, ytf, ytt = network.stamps.T
        pf, qf = (closed * flow for flow in _end_flow(yff, yft, v_from, real, imaginary))
        pt, qt = (closed * flow for flow in _end_flow(ytt, ytf, v_to, real, -imaginary))
        to_bus = _picker(network.gen_bus, n_bus).T
        served = 1 - shed if sheds else 1
        self._angled = np.flatnonzero(np.isfinite(problem.angmin) | np.isfinite(problem.angmax))
        outputs = casadi.vertcat(pg, qg)
        output = outputs[: costs.polynomial.shape[1]]
        currents = problem.by_current.tolist()
        at_load = _picker(loads.bus, n_bus).T
        flexible_p, flexible_q = casadi.vertsplit_n(flexible, 2)
        supply_p, supply_q = to_bus @ pg + at_load @ flexible_p, to_bus @ qg + at_load @ flexible_q

        def squares(p: Any, q: Any, v: Any) -> Any:
            per = casadi.vertcat(casadi.SX(0, 1), *(v[k] ** 2 if currents[k] else 1 for k in rated.tolist()))
            return _picker(rated, network.n_branch) @ (p**2 + q**2) / per

        constraints = (
            at_from.T @ pf + at_to.T @ pt + vm**2 * network.shunt.real - supply_p + pd * served,
            at_from.T @ qf + at_to.T @ qt - vm**2 * network.shunt.imag - supply_q + qd * served,
            squares(pf, qf, v_from),
            squares(pt, qt, v_to),
            _picker(self._angled, network.n_branch) @ angle,
            _picker(costs.unit, output.shape[0]) @ output - hinge,
            _picker(loads.convex_costs.unit, 2 * len(loads)) @ flexible - flexible_hinge,
            _picker(linked.follower, 2 * n_gen) @ outputs - _picker(linked.leader, n_gen, linked.share) @ pg,
        )

        cost = _total(polynomial, output * network.base_mva)
        per_unit_cost = casadi.dot(hinge, slope_change) + (shed_price * casadi.dot(shed, pd) if sheds else 0)
        if len(loads):
            cost += _total(map(casadi.DM, loads.convex_costs.polynomial), flexible * network.base_mva)
            per_unit_cost += sum(
                flexible_hinge[k] * by for k, by in enumerate(loads.convex_costs.slope_change.tolist())
            )
        program = {
            "x": casadi.vertcat(*x),
            "p": casadi.vertcat(*given, *polynomial),
            "f": cost + per_unit_cost * network.base_mva,
            "g": casadi.densify(casadi.vertcat(*constraints)),
        }
        angles, log_vm = no_load_voltages(problem)
        rest = np.zeros(sum(self._sizes.values()) - 2 * n_bus - n_gen)
        self._start = {
            "x0": np.concatenate([angles, np.exp(log_vm), problem.grid.pg / network.base_mva, rest])
        }
        self._learns_start = mode == "warm"
        options: Any = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        with _one_at_a_time:
            self._solver = casadi.nlpsol(
                "opf", "ipopt", program, options | {"ipopt": _OPTIONS | _MODES[mode]}
            )

    def solve(self, data: OPFData) -> KKTPoint | None:
        """One scenario; None if it has no optimum. What is not `live` is left out."""
        loads = data.pd * data.live, data.qd * data.live
        given = *loads, data.closed, data.slope_change, data.shed_price or 0, data.polynomial
        with _one_at_a_time, _handlers_heard():
            answer = self._solver(**self._start, p=np.concatenate(given, axis=None), **self._bounds(data))
            stats = self._solver.stats()
        self.iterations = stats["iter_count"]
        if not stats["success"]:
            return None
        if self._learns_start:
            self._start = {f"{k}0": answer[k] for k in ("x", "lam_x", "lam_g")}
            self._learns_start = False
        return self._stationary(data, *(answer[name].full().ravel() for name in ("x", "lam_g")))

    def _bounds(self, data: OPFData) -> dict[str, Array]:
        problem = self._problem
        network = self._problem.network
        live = data.live[0]
        breakpoint_mw = (
            np.append(problem.convex_costs.breakpoint_mw, problem.flexible.convex_costs.breakpoint_mw)
            / network.base_mva
        )
        held = np.where(live, self._angles_held(data), 0)
        endless = np.array([[-np.inf], [np.inf]])
        outputs = np.block([[data.pmin, data.qmin], [data.pmax, data.qmax]])
        outputs[:, problem.linked.follower] = endless  # their leaders' limits cover them
        variables = np.hstack(
            [
                np.where(live & ~data.reference[0], endless, held),
                np.where(live, np.vstack([np.maximum(data.vmin, 0), data.vmax]), 1),
                outputs,
                np.repeat([[0], [np.inf]], self._sizes["hinge"], axis=1),
                np.outer([0, 1], live & (data.pd[0] > 0))[:, : self._sizes["shed"]],
                np.vstack([data.flexible_low, data.flexible_high]),
                np.repeat([[0], [np.inf]], self._sizes["flexible_hinge"], axis=1),
            ]
        )
        flow = np.stack([np.full(len(self._rated), -np.inf), data.rating[0, self._rated] ** 2])
        constraints = np.hstack(
            [
                *[np.where(live, 0, endless)] * 2,
                *[flow] * 2,
                np.where(data.closed, [problem.angmin, problem.angmax], endless)[:, self._angled],
                np.stack([np.full(len(breakpoint_mw), -np.inf), breakpoint_mw]),
                np.repeat(problem.linked.offsets(data.running), 2, axis=0),
            ]
        )
        return {"lbx": variables[0], "ubx": variables[1], "lbg": constraints[0], "ubg": constraints[1]}

    def _angles_held(self, data: OPFData) -> Array:
        """A bus that stands in for a slack keeps its start."""
        start = np.array(self._start["x0"]).ravel()[: data.live.shape[1]]
        network = self._problem.network
        start[network.slack] = network.stored_va[network.slack]
        return start

    def _stationary(self, data: OPFData, x: Array, multipliers: Array) -> KKTPoint:
        network = self._problem.network
        rated = self._rated
        base = self._problem.network.base_mva
        va, vm, pg, qg, _, shed, flexible, _, _ = np.split(x, np.cumsum(list(self._sizes.values())))
        counts = network.n_bus, network.n_bus, len(rated), len(rated), len(self._angled)
        price, price_q, at_from, at_to, turn, _ = np.split(multipliers / base, np.cumsum(counts))
        limit_price = np.zeros((network.n_branch, 4))
        rating = np.nan_to_num(data.rating[0, rated], posinf=0)
        limit_price[rated, :2] = 2 * rating[:, None] * np.column_stack([at_from, at_to])  # it bounds |S|^2
        limit_price[self._angled, 2:] = np.column_stack([-turn, turn])
        pg, qg = np.clip(pg, data.pmin[0], data.pmax[0]), np.clip(qg, data.qmin[0], data.qmax[0])
        shed = data.pd[0] * (shed.clip(0, 1) if len(shed) else 0)
        return KKTPoint(
            pg * base,
            vm,
            np.rad2deg(va),
            qg * base,
            shed * base,
            price,
            price_q,
            limit_price.clip(min=0).ravel(),
            np.clip(flexible, data.flexible_low[0], data.flexible_high[0]),
        )


@contextmanager
def _handlers_heard() -> Iterator[None]:
    """CasADi stops on an exception from a signal's handler, and swallows it. This raises it again."""
    raised: list[BaseException] = []

    def heard(handler: Any) -> Any:
        def call(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                raised.append(error)
                raise

        return call

    with ExitStack() as stack:
        for number in signal.valid_signals() if threading.current_thread() is threading.main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, heard(handler))
        try:
            yield
        finally:
            if raised:
                raise raised[0] from None


def _total(polynomial: Iterable[Any], output: Any) -> Any:
    cost: Any = 0
    for coefficient in polynomial:
        cost = cost * output + coefficient
    return casadi.sum1(cost)


def _picker(indices: Array, length: int, factor: Array | float = 1.0) -> Any:
    """The sparse matrix that takes these entries of a vector."""
    entries = np.ones(len(indices)) * factor, (np.arange(len(indices)), indices)
    return casadi.DM(sparse.csc_matrix(entries, shape=(len(indices), length)))


def _end_flow(own: Array, across: Array, vm: Any, real: Any, imaginary: Any) -> tuple[Any, Any]:
    """S = conj(own) |V|^2 + conj(across) c."""
    return (
        vm**2 * own.real + real * across.real + imaginary * across.imag,
        -(vm**2) * own.imag + imaginary * across.real - real * across.imag,
    )
