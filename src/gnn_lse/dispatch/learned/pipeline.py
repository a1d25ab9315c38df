"""Predict, solve, check every limit, repair, and hand what is left to IPOPT."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.dispatch.dispatched import Dispatched
from gnn_lse.dispatch.ipopt.optima import optima
from gnn_lse.dispatch.learned.answer import INFEASIBLE, INVALID_INPUT, IPOPT, LEARNED, REPAIRED, STATUSES
from gnn_lse.dispatch.learned.kernels.limits import Watch
from gnn_lse.dispatch.learned.linearised import Linearised
from gnn_lse.dispatch.problem.data import data_of
from gnn_lse.dispatch.problem.optimum import Optimum
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.chunks import in_threads, thread_count
from gnn_lse.solvers.engine import Engine
from gnn_lse.solvers.kernels.layout import SOLVED, Inputs, Output
from gnn_lse.solvers.results.flows import solved_voltages
from gnn_lse.solvers.setup.compiled import new_output, output_rows, start_table
from gnn_lse.solvers.setup.prepared import prepare
from gnn_lse.solvers.status import STATUS_CODE, Status

# Scenarios to their (scenarios, changes) table, or to None for the scaled anchor.
Predict = Callable[[Scenarios], Array | None]

DEFAULT_TOL = 1e-4  # p.u., on limits
# For each round of repair: the p.u. to keep from each limit, which covers the linearisation's error while it
# lasts, and the pull of the cost on a long step. The last rounds seek feasibility alone.
_ROUNDS = ((2e-4, 30.0), (1e-4, 30.0), (5e-5, 30.0), (0.0, 30.0), *[(0.0, 0.0)] * 8)
_RETREATS, _RETREAT = 3, 0.6  # how often, and by what share of a step
_CHUNK_BUSES = 2**17


class Attempts(NamedTuple):
    """Each scenario's last dispatch, feasible or not."""

    scenarios: Scenarios  # with a row of `pg` for each
    out: Output
    flow_codes: Array  # of `Status`
    violation: Array  # infinite without a power flow
    codes: Array  # of `STATUSES`


class Pipeline:
    """`learn` and `optimise` each improve the `Attempts`; `answer` closes them."""

    def __init__(self, linearised: Linearised, threads: int | None) -> None:
        self._linearised, self._network, self._threads = linearised, linearised.network, thread_count(threads)
        self._engine, self._prepared = Engine(linearised.grid, threads), prepare(linearised.grid)

    def solve(self, scenarios: Scenarios, predict: Predict | None, tol: float) -> Dispatched:
        """With nothing to predict, every scenario goes to IPOPT."""
        attempts = self.begin(scenarios)
        if predict is not None:
            self.learn(attempts, predict, tol)
        self.optimise(attempts, tol)
        return self.answer(attempts)

    def begin(self, scenarios: Scenarios) -> Attempts:
        count, network = len(scenarios), self._network
        out = new_output(count, network.n_bus, phasors=False, polar=True)
        out.unserved[:] = 0
        with np.errstate(all="ignore"):
            valid = np.isfinite(scenarios.pd.sum(axis=1) + scenarios.qd.sum(axis=1))
        codes = np.where(np.broadcast_to(valid, count), INFEASIBLE, INVALID_INPUT).astype(np.int8)
        own = replace(scenarios, pg=np.zeros((count, network.n_gen)))
        unsolved = np.full(count, STATUS_CODE[Status.NO_SOLUTION], np.int8)
        return Attempts(own, out, unsolved, np.full(count, np.inf), codes)

    def learn(self, attempts: Attempts, predict: Predict, tol: float, repair: bool = True) -> None:
        """A scenario whose outages split the grid is left alone: no model has seen its like."""

        count = len(attempts.codes)
        pieces = -(-count // max(64, _CHUNK_BUSES // self._network.n_bus))
        pieces = pieces if count < 128 else self._threads * -(-pieces // self._threads)
        chunks = [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(min(pieces, count))]
        in_threads(chunks, self._threads, lambda rows: self._learn(attempts, rows, predict, tol, repair))

    def _learn(self, attempts: Attempts, chunk: slice, predict: Predict, tol: float, repair: bool) -> None:
        given, codes, linearised = attempts.scenarios[chunk], attempts.codes[chunk], self._linearised
        with np.errstate(all="ignore"):  # absurd loads end as scenarios without a power flow
            scenarios = linearised.controlled(given, predict(given))
        inputs, watch = self._prepared.compiled.inputs(scenarios), linearised.new_watch(len(codes))
        phasors = np.empty((len(codes), 2 * self._network.n_bus))
        out = output_rows(attempts.out, chunk)._replace(phasors=phasors)

        def judge(rows: Array, start: Array) -> None:
            self._judge(inputs, rows, start, out, attempts.flow_codes[chunk], tol, watch)

        rows = np.flatnonzero((codes == INFEASIBLE) & (inputs.kind == self._network.kind).all(axis=1))
        judge(rows, self._prepared.reference.start)
        codes[watch.violation <= tol] = LEARNED
        for margin, pull in _ROUNDS if repair else ():
            if not len(rows := rows[(watch.violation[rows] > tol) & (watch.violation[rows] < np.inf)]):
                break
            before = [(table, table[rows]) for table in (scenarios.pg, scenarios.vg)]
            linearised.repair(scenarios, inputs, phasors, rows, watch, margin, pull)
            judge(rows, read_only(phasors))
            for _ in range(_RETREATS):  # from a step too long to have a power flow
                if (lost := np.isinf(watch.violation[rows])).any():
                    for table, old in before:
                        table[rows[lost]] += _RETREAT * (old[lost] - table[rows[lost]])
                    judge(rows[lost], self._prepared.reference.start)
            codes[rows[watch.violation[rows] <= tol]] = REPAIRED
        attempts.scenarios.pg[chunk], attempts.violation[chunk] = scenarios.pg, watch.violation

    def optimise(self, attempts: Attempts, tol: float) -> None:
        """IPOPT for what is still infeasible, but for scenarios whose outages cut off load."""
        if len(rows := np.flatnonzero(attempts.codes == INFEASIBLE)):
            left = attempts.scenarios[rows]
            cut_off = (self._prepared.compiled.inputs(left).kind == BusType.ISOLATED) & self._network.supplied
            attempts.out.unserved[rows, 0] = (cut_off * left.pd).sum(axis=1)
            rows = rows[
                ~np.broadcast_to((cut_off & ((left.pd != 0) | (left.qd != 0))).any(axis=1), len(rows))
            ]
        if len(rows):
            problem = self._linearised.problem
            found, _ = optima(problem, data_of(problem, attempts.scenarios[rows]), self._threads)
            self.adopt(attempts, rows, found.optimum, tol)

    def adopt(self, attempts: Attempts, rows: Array, found: Optimum, tol: float) -> None:
        """IPOPT's answers pass the same power flow and the same check as any other."""
        scenarios = found.applied(attempts.scenarios[rows], self._network)
        out = new_output(len(rows), self._network.n_bus, phasors=False, polar=True)
        flow_codes, watch = np.empty(len(rows), np.int8), self._linearised.new_watch(len(rows))
        inputs = self._prepared.compiled.inputs(scenarios)
        self._judge(inputs, found.solved, start_table(found.voltage), out, flow_codes, tol, watch)
        passed = watch.violation <= tol
        for table, new in zip(attempts.out[1:], out[1:], strict=True):
            table[rows[passed]] = new[passed]
        rows = rows[passed]
        attempts.scenarios.pg[rows], attempts.violation[rows] = found.pg[passed], watch.violation[passed]
        attempts.flow_codes[rows], attempts.codes[rows] = flow_codes[passed], IPOPT

    def answer(self, attempts: Attempts, keep_infeasible: bool = False) -> Dispatched:
        """An evaluation keeps the power flows that break a limit, to measure by how much."""
        scenarios, out, flow_codes, violation, codes = attempts
        failed = np.isinf(violation) if keep_infeasible else codes >= INFEASIBLE
        out.vm[failed] = out.va[failed] = out.mismatch[failed] = violation[failed] = np.nan
        flow_codes[failed] = STATUS_CODE[Status.NO_SOLUTION]
        flow_codes[codes == INVALID_INPUT] = STATUS_CODE[Status.INVALID_INPUT]
        solution = self._engine.solution(scenarios, out, flow_codes)
        return Dispatched(self._linearised.problem, solution, violation, codes <= IPOPT, STATUSES[codes])

    def _judge(
        self,
        inputs: Inputs,
        rows: Array,
        start: Array,
        out: Output,
        flow_codes: Array,
        tol: float,
        watch: Watch,
    ) -> None:
        if len(rows):
            self._engine.solve_rows(inputs, rows, start, out, flow_codes)
            voltages = solved_voltages(out.vm, out.va, out.outcome[:, 0] == SOLVED, inputs.outages)
            self._linearised.check(inputs, voltages, rows, tol, watch)
