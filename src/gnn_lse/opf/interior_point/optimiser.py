"""The order of the attempts on a scenario: the interior-point method, then slower passes of it, then IPOPT.

Whichever finds an answer, it is called optimal only after it has passed the kernels' `check`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnn_lse.arrays import Array, row_sums
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.opf.interior_point.causes import InfeasibilityCauses, causes_at
from gnn_lse.opf.interior_point.kernels.records import (
    CONVERGED,
    DIVERGED,
    GAVE_UP,
    WIDTH,
    InteriorPointBatch,
    InteriorPointStart,
    OPFKernelOutput,
)
from gnn_lse.opf.interior_point.layout import KKTOrdering
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.interior_point.settings import (
    CHECK_ONLY_PASS,
    COLD_START_PASS,
    ELASTIC_PASSES,
    ELASTIC_PENALTIES,
    PATIENT_PASSES,
    WARM_START_PASS,
    InteriorPointSettings,
)
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.constraints import OperatingPoint
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.optimum import Optimum
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.chunks import run_in_threads, thread_count

STATUSES = np.array(["optimal", "infeasible", "unsolved", "invalid_input"])
OPTIMAL, INFEASIBLE, UNSOLVED, INVALID_INPUT = range(len(STATUSES))

_CHUNK_BUSES = 2**19  # scenarios times buses; the lanes run empty at the end of each chunk
_IPOPT_ROWS = 256
_ANSWER_FIELDS = (
    "mismatch",
    "violation",
    "vm",
    "va",
    "price",
    "price_q",
    "congestion_price",
    "supply",
    "flexible",
)

DataAt = Callable[[slice | Array], OPFData]


@dataclass
class OptimiserAnswers:
    """What the optimiser found, with a row for each scenario. A row is NaN unless it is optimal."""

    kernel_output: OPFKernelOutput
    codes: Array  # of `STATUSES`
    used_ipopt: Array
    unserved: Array  # MW that outages cut off
    causes: list[InfeasibilityCauses]
    n_gen: int
    flexible: Array | None = None  # the outputs of `OPFProblem.flexible`, if it has any

    pg = property(lambda self: self.kernel_output.supply[:, : self.n_gen])
    qg = property(lambda self: self.kernel_output.supply[:, self.n_gen : 2 * self.n_gen])
    shed = property(
        lambda self: self.kernel_output.supply[:, 2 * self.n_gen + 1 :]
    )  # no columns without shedding

    @property
    def optimum(self) -> Optimum:
        return Optimum(
            self.pg, np.nan_to_num(self.kernel_output.vm, nan=1.0), np.nan_to_num(self.kernel_output.va)
        )


def new_answers(network: Network, count: int, sheds: bool, flexible: int = 0) -> OptimiserAnswers:
    """Allocate the answers to `count` scenarios. `flexible` counts the controllable loads' cost segments."""
    kernel_output = OPFKernelOutput(
        outcome=np.full(count, GAVE_UP, np.int8),
        iterations=np.zeros(count, np.int64),
        mismatch=np.empty(count),
        violation=np.empty(count),
        vm=np.empty((count, network.n_bus)),
        va=np.empty((count, network.n_bus)),
        price=np.empty((count, network.n_bus)),
        price_q=np.empty((count, network.n_bus)),
        congestion_price=np.empty((count, network.n_branch)),
        supply=np.empty((count, 2 * network.n_gen + 1 + sheds * network.n_bus)),
        state=np.empty((0, 0)),
        flexible=np.empty((count, flexible)),
    )
    codes = np.full(count, UNSOLVED, np.int8)
    return OptimiserAnswers(kernel_output, codes, np.zeros(count, bool), np.zeros(count), [], network.n_gen)


class Optimiser:
    """Solves the scenarios of `problem` in chunks, on `threads` threads.

    `optimise` is the way in. `_attempt` shows the order of the passes that `settings.py` defines.
    """

    def __init__(self, problem: OPFProblem, threads: int | None) -> None:
        # A model's warm start for `program()`, if there is a model.
        self.predict: Callable[[InteriorPointBatch], InteriorPointStart] | None = None
        self.problem = problem
        self.threads = thread_count(threads)
        self._ordering = KKTOrdering(problem)
        self._programs: dict[tuple[bool, bool], InteriorPointProgram] = {}

    def program(self, sheds: bool = False, elastic: bool = False) -> InteriorPointProgram:
        """Return the program with or without load shedding, for the optimum or the least violation."""
        if (sheds, elastic) not in self._programs:
            self._programs[sheds, elastic] = InteriorPointProgram(
                self.problem, self._ordering, sheds, elastic
            )
        return self._programs[sheds, elastic]

    def chunks(self, count: int) -> list[slice]:
        """Divide `count` scenarios into chunks that fit in memory and keep every thread busy."""
        pieces = -(-count // np.clip(_CHUNK_BUSES // self.problem.network.n_bus, 4 * WIDTH, 2048))
        pieces = min(self.threads * -(-pieces // self.threads), -(-count // WIDTH))
        return [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]

    def optimise(self, count: int, data_at: DataAt, sheds: bool = False) -> OptimiserAnswers:
        """`data_at` gives some scenarios' data, so that only a chunk's is in memory at a time."""
        segments = self.program(sheds).outputs.flexible
        answers = new_answers(self.problem.network, count, sheds, len(segments.curve))

        def work(chunk: slice) -> None:
            data = data_at(chunk)
            rows = np.arange(chunk.start, chunk.stop)
            with np.errstate(all="ignore"):  # absurd numbers end as scenarios without an optimum
                self._attempt(data, rows, answers)
                self._finish(data, rows, answers)

        run_in_threads(self.chunks(count), self.threads, work)
        left = np.flatnonzero(answers.codes == UNSOLVED)
        for rows in np.split(left, range(_IPOPT_ROWS, len(left), _IPOPT_ROWS)) if len(left) else ():
            data = data_at(rows)
            with np.errstate(all="ignore"):
                self._ask_ipopt(data, rows, answers)
                self._finish(data, rows, answers)
        answers.flexible = segments.summed(answers.kernel_output.flexible) if len(segments.curve) else None
        return answers

    def _attempt(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        """Run the passes on `data`, and write the outcomes to these `rows` of `answers`.

        A scenario gets a warm start if there is a model, and then a cold one. If it is still unsolved, its
        least violation is sought. Unless that shows it clearly infeasible, it gets the patient passes.
        """
        program = self.program(data.shed_price is not None)
        kernel_output = answers.kernel_output
        stranded = data.strands_load()

        def run(
            chosen: Array,
            settings: InteriorPointSettings,
            predict: Callable[[InteriorPointBatch], InteriorPointStart] | None = None,
        ) -> Array:
            """Returns those that are left."""
            if chosen.any():
                batch = program.build_batch(data if chosen.all() else data[chosen], rows[chosen], predict)
                program.run(batch, settings, kernel_output)
            return chosen & (kernel_output.outcome[rows] != CONVERGED)

        answers.codes[rows[~data.valid]] = INVALID_INPUT
        left = data.valid & ~stranded
        if self.predict is not None and data.shed_price is None:
            left = run(left, WARM_START_PASS, self.predict)
        left = run(left, COLD_START_PASS)
        if (suspect := left | (data.valid & stranded)).any():
            causes = self._least_violation(data[suspect], rows[suspect], kernel_output.iterations)
            violation = np.bincount(causes.row - rows[0], causes.size, len(rows))
            # Under this, the violation could have been bought by saving losses of a tenth of the load.
            clear = violation > ELASTIC_PENALTIES.loss_share * ELASTIC_PENALTIES.generation * np.maximum(
                row_sums(np.abs(data.pd)) / self.problem.power_base, ELASTIC_PENALTIES.min_load
            )
            left &= ~(clear & (kernel_output.outcome[rows] == DIVERGED))
            for settings in PATIENT_PASSES:
                left = run(left, settings) & (violation == 0)
            infeasible = (violation > 0) & (kernel_output.outcome[rows] != CONVERGED)
            answers.codes[rows[infeasible]] = INFEASIBLE
            answers.causes.append(causes.picked(infeasible[causes.row - rows[0]]))

    def _least_violation(self, data: OPFData, rows: Array, iterations: Array) -> InfeasibilityCauses:
        """A scenario has no causes if it is feasible, or if the search fails and no load is cut off."""
        network = self.problem.network
        sheds = data.shed_price is not None
        program = self.program(sheds, elastic=True)
        least = new_answers(network, len(rows), sheds, len(program.outputs.flexible.curve))
        left = np.arange(len(rows))
        for settings in ELASTIC_PASSES:
            if len(left):
                program.run(program.build_batch(data[left], left), settings, least.kernel_output)
                left = left[least.kernel_output.outcome[left] != CONVERGED]
        iterations[rows] += least.kernel_output.iterations
        for table in (
            least.kernel_output.vm,
            least.kernel_output.va,
            least.kernel_output.supply,
            least.kernel_output.flexible,
        ):
            table[left] = np.nan

        # Angles come wrapped, and their limits are on plain differences.
        va = np.deg2rad(least.kernel_output.va)
        va -= 2 * np.pi * np.round((va - program.no_load_angles) / (2 * np.pi))
        shed = (
            np.where(data.live, least.shed / network.base_mva / np.where(data.pd > 0, data.pd, 1), 1)
            if sheds
            else 0.0
        )
        point = OperatingPoint(
            least.kernel_output.vm, va, least.pg / network.base_mva, least.qg / network.base_mva, shed
        )
        point = point._replace(flexible=program.outputs.flexible.summed(least.kernel_output.flexible))
        causes = causes_at(self.problem, data, point)
        return causes._replace(row=rows[causes.row])

    def _ask_ipopt(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        point = ipopt_optima(self.problem, data, self.threads, mode="tight")[0]
        program = self.program(data.shed_price is not None)
        program.run(
            program.with_start_at(program.build_batch(data, rows), point),
            CHECK_ONLY_PASS,
            answers.kernel_output,
        )
        answers.used_ipopt[rows] = True

    def _finish(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        """Set the statuses, blank unsolved rows, and correct prices and angles for shedding and islands."""
        network = self.problem.network
        kernel_output = answers.kernel_output
        optimal = kernel_output.outcome[rows] == CONVERGED
        answers.codes[rows[optimal]] = OPTIMAL
        if (self.problem.max_loading != 1).any():
            kernel_output.congestion_price[rows] *= self.problem.max_loading
        if not (whole := data.live.all()):
            cut_off = np.broadcast_to(~data.live, (len(rows), network.n_bus))
            answers.unserved[rows] = np.where(cut_off, data.pd, 0).sum(axis=1) * network.base_mva
            row, bus = np.nonzero(cut_off)
            for table in (kernel_output.vm, kernel_output.va, kernel_output.price, kernel_output.price_q):
                table[rows[row], bus] = np.nan
        if data.shed_price is not None:
            _apply_shedding(network, data, data.shed_price, rows, answers)
        if not whole:
            stand_ins = np.broadcast_to(data.reference & (network.kind != BusType.SLACK), cut_off.shape)
            for row, bus in np.argwhere(stand_ins):  # each holds its own stored angle, as in a case edited so
                va = kernel_output.va[rows[row]]
                inside = network.island == network.island[bus]
                turn = np.nan_to_num(np.rad2deg(network.stored_va[bus])) - va[bus]
                va[inside] = 180 - (180 - va[inside] - turn) % 360
        if not optimal.all():
            for name in _ANSWER_FIELDS:
                getattr(kernel_output, name)[rows[~optimal]] = np.nan


def _apply_shedding(
    network: Network, data: OPFData, shed_price: float, rows: Array, answers: OptimiserAnswers
) -> None:
    """Load that is cut off is shed. Of one more MW, the same share is shed as of the rest."""
    kernel_output = answers.kernel_output
    load = np.maximum(data.pd, 0) * network.base_mva
    answers.shed[rows] = shed = np.where(data.live, answers.shed[rows], load)
    share = np.where(load > 0, shed / load, 0)
    price = kernel_output.price[rows]
    price = np.where(load > 0, (1 - share) * price + share * shed_price, np.minimum(price, shed_price))
    kernel_output.price[rows] = np.where(data.live | ~network.supplied, price, shed_price)
    kernel_output.price_q[rows] *= 1 - share
