"""Predict, solve, check every limit, repair, and hand what is left to IPOPT."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.errors import GridWarning
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.approximate.answer import INFEASIBLE, INVALID_INPUT, IPOPT, LEARNED, REPAIRED, STATUSES
from gnn_lse.opf.approximate.kernels.limits import MonitoredLimits
from gnn_lse.opf.approximate.linearised import LinearisedDispatch
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.constraints import OperatingPoint, constraints
from gnn_lse.opf.problem.data import OPFData, data_of
from gnn_lse.opf.problem.optimum import KKTPoint, Optimum
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.opf.record import DispatchRecord, RatedSolution, with_flexible_loads
from gnn_lse.powerflow.chunks import run_in_threads, thread_count
from gnn_lse.powerflow.engine import PowerFlowEngine
from gnn_lse.powerflow.kernels.layout import SOLVED, KernelInputs, KernelOutput
from gnn_lse.powerflow.results.flows import solved_voltages
from gnn_lse.powerflow.setup.compiled import new_output, output_rows, start_table
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.powerflow.status import STATUS_CODE, Status

# Scenarios to their (scenarios, changes) table, or to None for the scaled anchor.
Predict = Callable[[Scenarios], Array | None]

DEFAULT_TOL = 1e-4  # p.u., on limits
# For each round of repair: the p.u. to keep from each limit, which covers the linearisation's error while it
# lasts, and the pull of the cost on a long step. The last rounds seek feasibility alone.
_ROUNDS = ((2e-4, 30.0), (1e-4, 30.0), (5e-5, 30.0), (0.0, 30.0), *[(0.0, 0.0)] * 8)
_RETREATS = 3  # how often a step with no power flow is shortened
_RETREAT = 0.6  # the share of the step that is taken back each time
_CHUNK_BUSES = 2**17
_MISMATCH = 1e-8  # p.u., as of a power flow


class DispatchAttempts(NamedTuple):
    """Each scenario's last dispatch, feasible or not."""

    scenarios: Scenarios  # with a row of `pg` for each
    out: KernelOutput
    flow_codes: Array  # of `Status`
    violation: Array  # infinite without a power flow
    codes: Array  # of `STATUSES`
    qg: Array  # MVAr; only of the rows that are `as_found`
    flexible: Array  # the outputs of `OPFProblem.flexible`
    as_found: Array  # IPOPT's own point, which no power flow of the case would give


class DispatchPipeline:
    """Finds a feasible dispatch for each scenario, on `threads` threads.

    `solve` shows the steps: `begin` opens the `DispatchAttempts`, `learn` and `optimise` each improve them,
    and `answer` closes them.
    """

    def __init__(self, linearised: LinearisedDispatch, threads: int | None) -> None:
        self._linearised = linearised
        self._network = linearised.network
        self._threads = thread_count(threads)
        self._engine = PowerFlowEngine(linearised.grid, threads)
        self._prepared = prepare(linearised.grid)
        self._problem = problem = linearised.problem
        self._beyond_a_flow = problem.has_free_slack_angles or len(problem.flexible) > 0

    def solve(self, scenarios: Scenarios, predict: Predict | None, tol: float) -> DispatchRecord:
        """With nothing to predict, every scenario goes to IPOPT."""
        attempts = self.begin(scenarios)
        if predict is not None:
            _warn_of_unlearned(self._problem)
            self.learn(attempts, predict, tol)
        self.optimise(attempts, tol)
        return self.answer(attempts)

    def begin(self, scenarios: Scenarios) -> DispatchAttempts:
        count = len(scenarios)
        network = self._network
        out = new_output(count, network.n_bus, phasors=False, polar=True)
        out.unserved[:] = 0
        with np.errstate(all="ignore"):
            valid = np.isfinite(scenarios.pd.sum(axis=1) + scenarios.qd.sum(axis=1))
        codes = np.where(np.broadcast_to(valid, count), INFEASIBLE, INVALID_INPUT).astype(np.int8)
        own = replace(scenarios, pg=np.zeros((count, network.n_gen)))
        unsolved = np.full(count, STATUS_CODE[Status.NO_SOLUTION], np.int8)
        with np.errstate(all="ignore"):
            flexible = self._problem.flexible.as_scheduled(scenarios.pd, scenarios.qd)
        flexible = np.array(np.broadcast_to(flexible, (count, flexible.shape[1])))
        qg = np.empty((count, network.n_gen))
        as_found = np.zeros(count, bool)
        return DispatchAttempts(own, out, unsolved, np.full(count, np.inf), codes, qg, flexible, as_found)

    def learn(self, attempts: DispatchAttempts, predict: Predict, tol: float, repair: bool = True) -> None:
        """A scenario whose outages split the grid is left alone: no model has seen its like."""

        count = len(attempts.codes)
        pieces = -(-count // max(64, _CHUNK_BUSES // self._network.n_bus))
        pieces = pieces if count < 128 else self._threads * -(-pieces // self._threads)
        chunks = [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(min(pieces, count))]
        run_in_threads(chunks, self._threads, lambda rows: self._learn(attempts, rows, predict, tol, repair))
        if len(self._problem.flexible) or not self._problem.linked.is_dc_line.all():
            self._check_loads(attempts, tol)

    def _check_loads(self, attempts: DispatchAttempts, tol: float) -> None:
        """The limits that the kernels do not know: of controllable loads, and on a load's power factor."""
        problem = self._problem
        loads = self._problem.flexible
        base = self._network.base_mva
        rows = np.flatnonzero(np.isfinite(attempts.violation))
        out = attempts.out._replace(
            **{k: table[rows] for k, table in attempts.out._asdict().items() if len(table)}
        )
        flow = self._engine.solution(attempts.scenarios[rows], out, attempts.flow_codes[rows])
        off = problem.linked.excess(flow.running, flow.pg / base, flow.qg / base)[
            :, ~problem.linked.is_dc_line
        ]
        outputs = attempts.flexible[rows]
        excess = np.abs(np.hstack([off, outputs - np.clip(outputs, loads.low, loads.high)])).max(axis=1)
        attempts.violation[rows] = np.maximum(attempts.violation[rows], excess)
        attempts.codes[rows[~(excess <= tol)]] = INFEASIBLE

    def _learn(
        self, attempts: DispatchAttempts, chunk: slice, predict: Predict, tol: float, repair: bool
    ) -> None:
        given = attempts.scenarios[chunk]
        codes = attempts.codes[chunk]
        linearised = self._linearised
        with np.errstate(all="ignore"):  # absurd loads end as scenarios without a power flow
            scenarios = linearised.controlled(given, predict(given))
        inputs = self._prepared.compiled.inputs(scenarios)
        monitored = linearised.new_monitored_limits(len(codes))
        phasors = np.empty((len(codes), 2 * self._network.n_bus))
        out = output_rows(attempts.out, chunk)._replace(phasors=phasors)

        def judge(rows: Array, start: Array) -> None:
            self._judge(inputs, rows, start, out, attempts.flow_codes[chunk], tol, monitored)

        rows = np.flatnonzero((codes == INFEASIBLE) & (inputs.kind == self._network.kind).all(axis=1))
        judge(rows, self._prepared.reference.start)
        codes[monitored.violation <= tol] = LEARNED
        for margin, pull in _ROUNDS if repair else ():
            if not len(
                rows := rows[(monitored.violation[rows] > tol) & (monitored.violation[rows] < np.inf)]
            ):
                break
            before = [(table, table[rows]) for table in (scenarios.pg, scenarios.vg)]
            linearised.repair(scenarios, inputs, phasors, rows, monitored, margin, pull)
            judge(rows, read_only(phasors))
            for _ in range(_RETREATS):  # from a step too long to have a power flow
                if (lost := np.isinf(monitored.violation[rows])).any():
                    for table, old in before:
                        table[rows[lost]] += _RETREAT * (old[lost] - table[rows[lost]])
                    judge(rows[lost], self._prepared.reference.start)
            codes[rows[monitored.violation[rows] <= tol]] = REPAIRED
        attempts.scenarios.pg[chunk] = scenarios.pg
        attempts.violation[chunk] = monitored.violation

    def optimise(self, attempts: DispatchAttempts, tol: float) -> None:
        """IPOPT for what is still infeasible, but for scenarios whose outages cut off load."""
        if not len(rows := np.flatnonzero(attempts.codes == INFEASIBLE)):
            return
        problem = self._problem
        left = attempts.scenarios[rows]
        data = data_of(problem, left)
        attempts.out.unserved[rows, 0] = (~data.live * data.pd).sum(axis=1) * self._network.base_mva
        supplied = self._prepared.compiled.inputs(left).kind != BusType.ISOLATED
        # A power flow knows no stand-in for a slack, and shares a bus's Q by the units' ranges.
        as_found = (data.live != supplied).any(axis=1) | self._beyond_a_flow | _chooses_q(problem)
        tried = np.broadcast_to(data.valid & ~data.strands_load(), len(rows))
        if not tried.any():
            return
        as_found = np.broadcast_to(as_found, len(rows))[tried]
        rows = rows[tried]
        data = data[tried]
        found = ipopt_optima(problem, data, self._threads)[0]
        if not as_found.all():
            self._through_a_flow(
                attempts, rows[~as_found], Optimum._make(t[~as_found] for t in found.optimum), tol
            )
        self._as_found(attempts, rows, data, found, tol)

    def adopt(self, attempts: DispatchAttempts, rows: Array, found: Optimum, tol: float) -> None:
        """Stored optima of all the scenarios. If those do not say enough, IPOPT finds them again."""
        if self._beyond_a_flow or _chooses_q(self._problem):
            self.optimise(attempts, tol)
        else:
            self._through_a_flow(attempts, rows, found, tol)

    def _as_found(
        self, attempts: DispatchAttempts, rows: Array, data: OPFData, found: KKTPoint, tol: float
    ) -> None:
        """What is still infeasible takes IPOPT's point, if that passes the statement of record."""
        if not (left := (attempts.codes[rows] == INFEASIBLE) & np.isfinite(found.pg).all(axis=1)).any():
            return
        base = self._network.base_mva
        rows = rows[left]
        data = data[left]
        found = KKTPoint._make(table[left] for table in found)
        point = OperatingPoint(
            found.vm, np.deg2rad(found.va), found.pg / base, found.qg / base, 0.0, found.flexible
        )
        stated = constraints(self._problem, data, point)
        excess = {name: np.abs(each.excess).max(axis=1, initial=0) for name, each in stated.items()}
        mismatch = np.maximum(excess.pop("p_balance"), excess.pop("q_balance"))
        violation = np.max(list(excess.values()), axis=0)
        passed = (mismatch <= _MISMATCH) & (violation <= tol)
        rows = rows[passed]
        out = attempts.out
        for table, values in (
            (out.vm, np.where(data.live, found.vm, np.nan)),
            (out.va, np.where(data.live, 180 - (180 - found.va) % 360, np.nan)),
            (out.mismatch, mismatch[:, None]),
            (attempts.scenarios.pg, found.pg),
            (attempts.qg, found.qg),
            (attempts.flexible, found.flexible),
            (attempts.violation, violation),
        ):
            table[rows] = values[passed]
        out.iterations[rows] = 0
        out.outcome[rows] = SOLVED
        attempts.as_found[rows] = True
        attempts.flow_codes[rows] = STATUS_CODE[Status.NEWTON]
        attempts.codes[rows] = IPOPT

    def _through_a_flow(self, attempts: DispatchAttempts, rows: Array, found: Optimum, tol: float) -> None:
        """IPOPT's answers pass the same power flow and the same check as any other."""
        scenarios = found.applied(attempts.scenarios[rows], self._network)
        out = new_output(len(rows), self._network.n_bus, phasors=False, polar=True)
        flow_codes = np.empty(len(rows), np.int8)
        monitored = self._linearised.new_monitored_limits(len(rows))
        inputs = self._prepared.compiled.inputs(scenarios)
        self._judge(inputs, found.solved, start_table(found.voltage), out, flow_codes, tol, monitored)
        passed = monitored.violation <= tol
        for table, new in zip(attempts.out[1:], out[1:], strict=True):
            table[rows[passed]] = new[passed]
        rows = rows[passed]
        attempts.scenarios.pg[rows] = found.pg[passed]
        attempts.violation[rows] = monitored.violation[passed]
        attempts.flow_codes[rows] = flow_codes[passed]
        attempts.codes[rows] = IPOPT

    def answer(self, attempts: DispatchAttempts, keep_infeasible: bool = False) -> DispatchRecord:
        """An evaluation keeps the power flows that break a limit, to measure by how much."""
        scenarios, out, flow_codes, violation, codes, qg, flexible, as_found = attempts
        failed = np.isinf(violation) if keep_infeasible else codes >= INFEASIBLE
        out.vm[failed] = out.va[failed] = out.mismatch[failed] = violation[failed] = np.nan
        flow_codes[failed] = STATUS_CODE[Status.NO_SOLUTION]
        flow_codes[codes == INVALID_INPUT] = STATUS_CODE[Status.INVALID_INPUT]
        chosen = flexible if len(self._problem.flexible) else None
        if chosen is not None:
            scenarios = with_flexible_loads(self._problem, scenarios, chosen)
        flow = self._engine.solution(scenarios, out, flow_codes)
        solution = RatedSolution(
            **{each.name: getattr(flow, each.name) for each in fields(flow) if each.init}
        )
        if as_found.any():
            units = solution.units
            given = as_found[:, None]
            solution.units = units._replace(
                fixed_qg=np.where(given, qg, units.fixed_qg),
                balancing=np.where(given, -1, units.balancing),
            )
        feasible = codes <= IPOPT
        return DispatchRecord(self._problem, solution, violation, feasible, STATUSES[codes], flexible=chosen)

    def _judge(
        self,
        inputs: KernelInputs,
        rows: Array,
        start: Array,
        out: KernelOutput,
        flow_codes: Array,
        tol: float,
        monitored: MonitoredLimits,
    ) -> None:
        if len(rows):
            self._engine.solve_rows(inputs, rows, start, out, flow_codes)
            voltages = solved_voltages(out.vm, out.va, out.outcome[:, 0] == SOLVED, inputs.outages)
            self._linearised.check(inputs, voltages, rows, tol, monitored)


def _chooses_q(problem: OPFProblem) -> bool:
    """It matters which of a bus's units gives its Q."""
    network = problem.network
    shared = np.bincount(network.gen_bus[problem.qmax > problem.qmin], minlength=1).max() > 1
    return shared and (
        problem.costs.polynomial.shape[1] > network.n_gen or not problem.linked.is_dc_line.all()
    )


def _warn_of_unlearned(problem: OPFProblem) -> None:
    has_fixed_power_factors = not problem.linked.is_dc_line.all()
    found = {
        "keeps each dcline at the base optimum's power": problem.linked.is_dc_line.any(),
        "keeps controllable loads at their schedule": len(problem.flexible),
        "keeps the angle between an island's slacks": problem.has_free_slack_angles,
        "does not know a load's fixed power factor, so IPOPT solves most": has_fixed_power_factors,
    }
    if notes := [note for note, holds in found.items() if holds]:
        message = f"{problem.grid.name}: a dispatch model {'; it '.join(notes)}. OPF has no such limit."
        warnings.warn(message, GridWarning, stacklevel=4)
