"""The order of the attempts on a scenario: the interior-point method, other starts for it, then IPOPT.

Whichever finds an answer, it is called optimal only after it has passed the kernels' `check`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.opf.interior_point import shedding
from gnn_lse.opf.interior_point.answers import (
    ANSWER_FIELDS,
    INFEASIBLE,
    INVALID_INPUT,
    OPTIMAL,
    UNSOLVED,
    OptimiserAnswers,
    new_answers,
)
from gnn_lse.opf.interior_point.dear_outputs import run_without_dear_outputs
from gnn_lse.opf.interior_point.diagnosis import is_clear, is_hopeless, least_violation
from gnn_lse.opf.interior_point.kernels import WIDTH
from gnn_lse.opf.interior_point.kernels.records import (
    CONVERGED,
    DIVERGED,
    InteriorPointBatch,
    InteriorPointStart,
)
from gnn_lse.opf.interior_point.layout import KKTOrdering
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.interior_point.restarts import loaded_optimum, start_at_answers
from gnn_lse.opf.interior_point.settings import (
    CENTRED_PASS,
    CHECK_ONLY_PASS,
    COLD_START_PASS,
    NEIGHBOUR_PASS,
    PATIENT_PASSES,
    RESTART_PASS,
    WARM_START_PASS,
    InteriorPointSettings,
)
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.chunks import run_in_threads, thread_count

_CHUNK_BUSES = 2**19  # scenarios times buses; the lanes run empty at the end of each chunk
_IPOPT_ROWS = 256

DataAt = Callable[[slice | Array], OPFData]
Start = Callable[[InteriorPointBatch], InteriorPointStart]


class Optimiser:
    """Solves the scenarios of `problem` in chunks, on `threads` threads.

    `optimise` is the way in. `_attempt` shows the order of the passes that `settings.py` defines.
    """

    def __init__(self, problem: OPFProblem, threads: int | None) -> None:
        # A model's warm start for `program()`, if there is a model.
        self.predict: Start | None = None
        self.keeps_multipliers = False  # for `limit_multipliers`
        self.problem = problem
        self.threads = thread_count(threads)
        self.ordering = KKTOrdering(problem)
        self._programs: dict[tuple[bool, bool], InteriorPointProgram] = {}

    def program(self, sheds: bool = False, elastic: bool = False) -> InteriorPointProgram:
        """Return the program with or without load shedding, for the optimum or the least violation."""
        if (sheds, elastic) not in self._programs:
            self._programs[sheds, elastic] = InteriorPointProgram(self.problem, self.ordering, sheds, elastic)
        return self._programs[sheds, elastic]

    def chunks(self, count: int) -> list[slice]:
        """Divide `count` scenarios into chunks that fit in memory and keep every thread busy."""
        pieces = -(-count // np.clip(_CHUNK_BUSES // self.problem.network.n_bus, 4 * WIDTH, 2048))
        pieces = min(self.threads * -(-pieces // self.threads), -(-count // WIDTH))
        return [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]

    def optimise(
        self, count: int, data_at: DataAt, sheds: bool = False, ipopt: bool = True
    ) -> OptimiserAnswers:
        """Solve `count` scenarios.

        Args:
            count: The number of scenarios.
            data_at: Gives some scenarios' data, so that only a chunk's is in memory at a time.
            sheds: Whether that data has a shed price.
            ipopt: Whether IPOPT is asked for what is left. If not, that stays unsolved.
        """
        if sheds:
            answers = self._solve_with_shedding(count, data_at, ipopt)
        else:
            answers = self._solve(count, data_at, False, ipopt)
        self.sum_flexible_loads(answers)
        return answers

    def sum_flexible_loads(self, answers: OptimiserAnswers) -> None:
        """Set the controllable loads' outputs in `answers`, from those of their cost segments."""
        segments = self.program().outputs.flexible
        answers.flexible = segments.summed(answers.kernel_output.flexible) if len(segments.curve) else None

    @cached_property
    def _loaded_optimum(self) -> Array | None:
        return loaded_optimum(self.program())

    def _solve(self, count: int, data_at: DataAt, sheds: bool, ipopt: bool) -> OptimiserAnswers:
        answers = self.new_answers(count, sheds)

        def work(chunk: slice) -> None:
            data = data_at(chunk)
            rows = np.arange(chunk.start, chunk.stop)
            with np.errstate(all="ignore"):  # absurd numbers end as scenarios without an optimum
                self._attempt(data, rows, answers)
                self.finish(data, rows, answers)

        run_in_threads(self.chunks(count), self.threads, work)
        left = np.flatnonzero((answers.codes == UNSOLVED) & ipopt)
        for rows in np.split(left, range(_IPOPT_ROWS, len(left), _IPOPT_ROWS)) if len(left) else ():
            data = data_at(rows)
            with np.errstate(all="ignore"):
                self._ask_ipopt(data, rows, answers)
                self.finish(data, rows, answers)
        return answers

    def _solve_with_shedding(self, count: int, data_at: DataAt, ipopt: bool) -> OptimiserAnswers:
        """Solve without shedding first, so that allowing it never makes the total dearer.

        A search that may shed is drawn to poor local optima. So only the scenarios get one that have no
        optimum without shedding, or in which some load costs more than the shed price.
        """
        network = self.problem.network
        plain = self._solve(count, lambda rows: shedding.without_shedding(data_at(rows)), False, ipopt)
        answers = self.new_answers(count, True)
        answers.kernel_output.iterations[:] = plain.kernel_output.iterations
        answers.used_ipopt = plain.used_ipopt
        is_open = plain.codes != OPTIMAL

        def take_over(chunk: slice) -> None:
            data = data_at(chunk)
            rows = np.arange(chunk.start, chunk.stop)
            answers.adopt(rows, plain, rows)
            with np.errstate(all="ignore"):
                is_open[rows] |= shedding.shedding_pays(data, rows, plain)
                shedding.apply_shedding(network, data, data.shed_price or 0, rows, answers)
                answers.unserved[rows] = self._cut_off_mw(data)

        run_in_threads(self.chunks(count), self.threads, take_over)
        rest = np.flatnonzero(is_open)
        shed = self._solve(len(rest), lambda rows: data_at(rest[rows]), True, ipopt)
        answers.used_ipopt[rest] |= shed.used_ipopt
        answers.kernel_output.iterations[rest] += shed.kernel_output.iterations

        def choose(chunk: slice) -> None:
            rows = rest[chunk]
            data = data_at(rows)
            with np.errstate(all="ignore"):
                if (solved := answers.codes[rows] == OPTIMAL).any():
                    self._shed_from_optimum(data[solved], rows[solved], answers)
                self._adopt_unless_dearer(data, rows, answers, shed, np.arange(chunk.start, chunk.stop))

        run_in_threads(self.chunks(len(rest)), self.threads, choose)
        for causes in shed.causes:
            renumbered = causes._replace(row=rest[causes.row])
            answers.causes.append(renumbered.picked(answers.codes[renumbered.row] == INFEASIBLE))
        return answers

    def _shed_from_optimum(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        """Search with shedding again, from the optima without it that these `rows` of `answers` hold."""
        program = self.program(sheds=True)
        again = self.new_answers(len(rows), True)
        own = np.arange(len(rows))
        batch = start_at_answers(program, program.build_batch(data, own), answers, rows)
        program.run(batch, NEIGHBOUR_PASS, again.kernel_output)
        self.finish(data, own, again)
        answers.kernel_output.iterations[rows] += again.kernel_output.iterations
        self._adopt_unless_dearer(data, rows, answers, again, own)

    def _adopt_unless_dearer(
        self, data: OPFData, rows: Array, answers: OptimiserAnswers, other: OptimiserAnswers, chosen: Array
    ) -> None:
        """Give `rows` the `chosen` answers of `other`, unless they hold a cheaper optimum already."""
        is_cheaper = self._total_cost(data, chosen, other) <= self._total_cost(data, rows, answers)
        stays = (answers.codes[rows] == OPTIMAL) & ~is_cheaper
        answers.adopt(rows[~stays], other, chosen[~stays])

    def _total_cost(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> Array:
        """As the user is told it, with that of the shed load. It is NaN without an optimum."""
        flexible = self.program().outputs.flexible.summed(answers.kernel_output.flexible[rows])
        cost = self.problem.cost(answers.pg[rows], answers.qg[rows], data.running * data.cost_scale)
        cost += self.problem.flexible.cost(flexible, data.live)
        return cost + shedding.cost_of_shedding(data, rows, answers)

    def new_answers(self, count: int, sheds: bool) -> OptimiserAnswers:
        """Allocate the answers to `count` scenarios, with the shed load if it `sheds`."""
        answers = new_answers(self.problem.network, count, sheds, len(self.program().outputs.flexible.curve))
        if self.keeps_multipliers:
            table = np.zeros((count, len(self.ordering.buses) + 4 * len(self.ordering.branches)))
            answers.kernel_output = answers.kernel_output._replace(limit_multipliers=table)
        return answers

    def _attempt(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        """Run the passes on `data`, and write the outcomes to these `rows` of `answers`.

        A scenario gets a warm start if there is a model, then two cold ones, and then one from the optimum
        of a heavier load. These leave dear outputs idle, and a further pass frees them. If it is still
        unsolved, its least violation is sought. Unless that is clear, it gets the patient passes.
        """
        sheds = data.shed_price is not None
        program = self.program(sheds)
        kernel_output = answers.kernel_output
        stranded = data.strands_load()
        has_dear = np.zeros(len(rows), bool)

        def run(
            chosen: Array, settings: InteriorPointSettings, start: Start | None = None, dear: bool = True
        ) -> Array:
            """Returns those that are left. Without `dear`, outputs far above the clearing price stay idle."""
            if chosen.any():
                batch = program.build_batch(data if chosen.all() else data[chosen], rows[chosen], start)
                if dear:
                    program.run(batch, settings, kernel_output)
                else:
                    has_dear[chosen] = run_without_dear_outputs(program, batch, settings, kernel_output)
            return chosen & (kernel_output.outcome[rows] != CONVERGED)

        answers.codes[rows[~data.valid]] = INVALID_INPUT
        left = data.valid & ~stranded
        if self.predict is not None and not sheds:
            left = run(left, WARM_START_PASS, self.predict)
        left = run(left, COLD_START_PASS, dear=sheds)
        has_diverged = kernel_output.outcome[rows] == DIVERGED
        if left.any():
            hopeful = run(left & ~is_hopeless(self.problem, data), CENTRED_PASS, dear=sheds)
            if not sheds and hopeful.any() and (state := self._loaded_optimum) is not None:
                run(hopeful, RESTART_PASS, lambda batch: batch.start._replace(state=state), dear=False)
            left &= kernel_output.outcome[rows] != CONVERGED
        if (with_dear := left & has_dear).any():
            left = run(with_dear, COLD_START_PASS) | (left & ~with_dear)
            has_diverged[with_dear] = kernel_output.outcome[rows[with_dear]] == DIVERGED

        if (suspect := left | (data.valid & stranded)).any():
            elastic = self.program(sheds, elastic=True)
            causes = least_violation(elastic, data[suspect], rows[suspect], kernel_output.iterations)
            violation = np.bincount(causes.row - rows[0], causes.size, len(rows))
            left &= ~(has_diverged & is_clear(self.problem, data, violation))
            for settings in PATIENT_PASSES:
                left = run(left, settings) & (violation == 0)
            infeasible = (violation > 0) & (kernel_output.outcome[rows] != CONVERGED)
            answers.codes[rows[infeasible]] = INFEASIBLE
            answers.causes.append(causes.picked(infeasible[causes.row - rows[0]]))

    def _cut_off_mw(self, data: OPFData) -> Array:
        return np.where(data.live, 0, data.pd).sum(axis=1) * self.problem.network.base_mva

    def _ask_ipopt(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        point = ipopt_optima(self.problem, data, self.threads, mode="tight")[0]
        program = self.program(data.shed_price is not None)
        program.run(
            program.with_start_at(program.build_batch(data, rows), point),
            CHECK_ONLY_PASS,
            answers.kernel_output,
        )
        answers.used_ipopt[rows] = True

    def finish(self, data: OPFData, rows: Array, answers: OptimiserAnswers) -> None:
        """Set the statuses, blank unsolved rows, and correct prices and angles for shedding and islands."""
        network = self.problem.network
        kernel_output = answers.kernel_output
        optimal = kernel_output.outcome[rows] == CONVERGED
        answers.codes[rows[optimal]] = OPTIMAL
        if (self.problem.max_loading != 1).any():
            kernel_output.congestion_price[rows] *= self.problem.max_loading
        if not (whole := data.live.all()):
            cut_off = np.broadcast_to(~data.live, (len(rows), network.n_bus))
            answers.unserved[rows] = self._cut_off_mw(data)
            row, bus = np.nonzero(cut_off)
            for table in (kernel_output.vm, kernel_output.va, kernel_output.price, kernel_output.price_q):
                table[rows[row], bus] = np.nan
        if data.shed_price is not None:
            shedding.apply_shedding(network, data, data.shed_price, rows, answers)
        if not whole:
            stand_ins = np.broadcast_to(data.reference & (network.kind != BusType.SLACK), cut_off.shape)
            for row, bus in np.argwhere(stand_ins):  # each holds its own stored angle, as in a case edited so
                va = kernel_output.va[rows[row]]
                inside = network.island == network.island[bus]
                turn = np.nan_to_num(np.rad2deg(network.stored_va[bus])) - va[bus]
                va[inside] = 180 - (180 - va[inside] - turn) % 360
        if not optimal.all():
            for name in ANSWER_FIELDS:
                getattr(kernel_output, name)[rows[~optimal]] = np.nan
