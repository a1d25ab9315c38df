"""Other solvers, each set up in advance as a call that returns (scenarios, buses) phasors."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from common import TOL, best_times, phasors

import gnn_lse

Run = Callable[[], np.ndarray]

# name -> lightsim2grid's algorithm, and its policy for refactorising (0 always, 1 every third step, 2 never)
LIGHTSIM_ALGORITHMS = {
    "Newton": ("NRSing_KLU", 0),
    "Newton, every 3rd Jacobian": ("NRSing_KLU", 1),
    "Newton, one Jacobian": ("NRSing_KLU", 2),
    "fast decoupled XB": ("FDPF_XB_KLU", None),
    "fast decoupled BX": ("FDPF_BX_KLU", None),
}
_MOST_ITERATIONS = 100


class Lightsim:
    """lightsim2grid, started from the solved base case."""

    def __init__(self, grid: gnn_lse.Grid, algorithm: str) -> None:
        from lightsim2grid import lightsim2grid_cpp as cpp
        from lightsim2grid.network import init_from_matpower

        self._cpp, self._ppc = cpp, grid.to_ppc()
        name, self._policy = LIGHTSIM_ALGORITHMS[algorithm]
        self._algorithm = getattr(cpp.AlgorithmType, name)
        self._tol = TOL * grid.base_mva  # it divides by the base
        self._loaded = (grid.pd != 0) | (grid.qd != 0)
        self._start = phasors(gnn_lse.Solver(grid).solve())[0]
        with warnings.catch_warnings(action="ignore"):
            self._model = init_from_matpower(self._ppc)
        self._model.change_algorithm(self._algorithm)
        self._model.ac_pf(self._start.copy(), _MOST_ITERATIONS, self._tol)  # initialises its coefficients

    def _configured(self, config: Any) -> Any:
        scaling, _, line_search, _ = config.int_params
        config.int_params = [scaling, self._policy, line_search, 3]
        return config

    def _batch(self, kind: Any, threads: int) -> Any:
        batch = kind(self._model)
        batch.change_algorithm(self._algorithm)
        if self._policy is not None:
            batch.set_algo_config(self._configured(batch.get_algo_config()))
        batch.nb_thread = threads
        return batch

    def _computing(self, batch: Any) -> Run:
        def run() -> np.ndarray:
            batch.compute(self._start, _MOST_ITERATIONS, self._tol)
            return batch.get_voltages()

        return run

    def sweep(self, threads: int, pd: np.ndarray, qd: np.ndarray, pg: np.ndarray | None = None) -> Run:
        batch = self._batch(self._cpp.InjectionSweepCPP, threads)
        if pg is not None:
            batch.modify_gen_p(np.ascontiguousarray(pg))
        batch.modify_load_p(np.ascontiguousarray(pd[:, self._loaded]))
        batch.modify_load_q(np.ascontiguousarray(qd[:, self._loaded]))
        return self._computing(batch)

    def all_single_outages(self, threads: int) -> Run:
        """It skips outages that split the grid, and lists lines before transformers."""
        batch = self._batch(self._cpp.ContingencyAnalysisCPP, threads)
        batch.add_all_n1()
        return self._computing(batch)

    def single_outages(self, threads: int, rows: np.ndarray) -> Run:
        """`rows` are in `outage_order`."""
        batch = self._batch(self._cpp.ContingencyAnalysisCPP, threads)
        batch.add_multiple_n1(np.argsort(self.outage_order())[rows].tolist())
        return self._computing(batch)

    def differentiable(self, pd: np.ndarray, qd: np.ndarray) -> Callable[[], np.ndarray]:
        """Forward and backward on one thread; the call returns the gradient of sum(|V|) over `pd`."""
        import torch
        from lightsim2grid.differentiable import BatchCPUPowerFlow

        layer = BatchCPUPowerFlow.init_from_grid(
            self._model, algorithm=self._algorithm, tol=self._tol, v_init=self._start
        )
        p, q = (torch.tensor(table[:, self._loaded], requires_grad=True) for table in (pd, qd))

        def run() -> np.ndarray:
            gradient = np.zeros(pd.shape)
            gradient[:, self._loaded] = torch.autograd.grad(layer(load_p=p, load_q=q).abs().sum(), (p, q))[0]
            return gradient

        return run

    def outage_order(self) -> np.ndarray:
        return np.argsort((self._ppc["branch"][:, 8:10] != 0).any(axis=1), kind="stable")

    def one_at_a_time(self, pd: np.ndarray, qd: np.ndarray) -> Run:
        """A batch of one per call, which is quicker than its `ac_pf` and takes float64 loads."""
        batch = self._batch(self._cpp.InjectionSweepCPP, 1)
        compute = self._computing(batch)
        p, q = (np.ascontiguousarray(table[:, None, self._loaded]) for table in (pd, qd))

        def solve(row: int) -> np.ndarray:
            batch.modify_load_p(p[row])
            batch.modify_load_q(q[row])
            return compute()[0].copy()

        return lambda: np.array([solve(row) for row in range(len(pd))])


def fastest_lightsims(grid: gnn_lse.Grid, work: Callable[[Lightsim], Run]) -> dict[str, Lightsim]:
    """Of the algorithms that solve the most scenarios, those that may be the fastest."""
    trials = {}
    for algorithm in LIGHTSIM_ALGORITHMS:
        peer = Lightsim(grid, algorithm)
        run = work(peer)
        trials[algorithm] = ((np.abs(run()) > 0).any(axis=1).sum(), best_times([run], 1, 0.3)[0], peer)
    most = max(solved for solved, _, _ in trials.values())
    seconds = {name: each for name, (solved, each, _) in trials.items() if solved == most}
    return {name: trials[name][2] for name in seconds if seconds[name] < 1.6 * min(seconds.values())}


def pypower(grid: gnn_lse.Grid, pd: np.ndarray, qd: np.ndarray) -> Run:
    from pypower.api import ppoption, runpf

    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=TOL)
    ppc = runpf(grid.to_ppc(), options)[0]

    def solve(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        ppc["bus"][:, 2], ppc["bus"][:, 3] = p, q
        bus = runpf(ppc, options)[0]["bus"]
        return bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8]))

    return lambda: np.array(list(map(solve, pd, qd)))


def pandapower(grid: gnn_lse.Grid, pd: np.ndarray, qd: np.ndarray, q_limits: bool = False) -> Run:
    """Its own Numba Newton. Without limits it reuses the admittances between scenarios."""
    import pandapower as pp
    from pandapower.converter.pypower import from_ppc

    ppc = grid.to_ppc()
    ppc["bus"][:, 2:4] = 0
    ppc["gen"][:, 3:5] = ppc["gen"][:, 3:5].clip(-1e5, 1e5)  # it makes NaN of an infinite limit
    with warnings.catch_warnings(action="ignore"):
        net = from_ppc(ppc)
    pp.create_loads(net, net.bus.index, p_mw=grid.pd, q_mvar=grid.qd)
    options = {"tolerance_mva": TOL, "lightsim2grid": False, "trafo_model": "pi"}  # compared with p.u.
    pp.runpp(net, **options)

    def solve(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        net.load["p_mw"], net.load["q_mvar"] = p, q
        if q_limits:
            pp.runpp(net, enforce_q_lims=True, init="results", **options)
        else:
            pp.runpp(net, recycle={"bus_pq": True, "gen": False, "trafo": False}, **options)
        return net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(net.res_bus.va_degree.to_numpy()))

    return lambda: np.array(list(map(solve, pd, qd)))


def power_grid_model(grid: gnn_lse.Grid, pd: np.ndarray, qd: np.ndarray, method: str) -> Run:
    """For feeders: one slack at the first bus, plain lines, buses numbered from 1."""
    import power_grid_model as pgm

    def component(kind: str, count: Any, dataset: str = "input", **columns: Any) -> np.ndarray:
        array = pgm.initialize_array(dataset, kind, count)
        for name, values in columns.items():
            array[name] = values
        return array

    ppc, n = grid.to_ppc(), len(grid.pd)
    branch, volts = ppc["branch"][ppc["branch"][:, 10] > 0], ppc["bus"][0, 9] * 1e3
    ohms, nodes = volts**2 / (grid.base_mva * 1e6), np.arange(1, n + 1)
    ends = {"from_node": branch[:, 0], "to_node": branch[:, 1], "from_status": 1, "to_status": 1}
    impedance = {"r1": branch[:, 2] * ohms, "x1": branch[:, 3] * ohms, "c1": 0, "tan1": 0}
    model = pgm.PowerGridModel(
        {
            "node": component("node", n, id=nodes, u_rated=volts),
            "sym_load": component("sym_load", n, id=n + nodes, node=nodes, status=1, type=0),
            "line": component("line", len(branch), id=3 * n + np.arange(len(branch)), **ends, **impedance),
            "source": component("source", 1, id=0, node=1, status=1, u_ref=1.0, sk=1e30),
        }
    )
    update = component(
        "sym_load", pd.shape, "update", id=n + nodes, p_specified=pd * 1e6, q_specified=qd * 1e6
    )

    def run() -> np.ndarray:
        node = model.calculate_power_flow(
            update_data={"sym_load": update},
            calculation_method=method,
            error_tolerance=TOL,  # on the voltage change: it has no mismatch tolerance
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return node["u_pu"] * np.exp(1j * node["u_angle"])

    return run
