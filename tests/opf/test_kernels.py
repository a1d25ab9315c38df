"""The kernels against the statement of record, by finite differences, and against dense linear algebra."""

import zlib

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose
from opf.truth import quietly, random_case, with_terms

from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.interior_point.kernels import factors, limits
from gnn_lse.opf.interior_point.kernels.assemble import assemble
from gnn_lse.opf.interior_point.kernels.constants import SETTINGS_CHECKSUM
from gnn_lse.opf.interior_point.kernels.exchange import load_scenario
from gnn_lse.opf.interior_point.kernels.width import WIDTH, double, formula, store
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.interior_point.settings import InteriorPointSettings
from gnn_lse.opf.problem.constraints import OperatingPoint, constraints
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.simd.formulas import any_lane, only_if, where

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


@njit
def assembled(layout, batch, rules, tables, work):
    for lane in range(WIDTH):
        load_scenario(layout, batch, 0, tables, work, None, lane, np.bool_(True))
    assemble(layout, tables, rules, work, None, None, double(rules.initial_barrier), double(0.0))


@njit
def solved(pattern, work):
    store(work.inverse_curvature, 0, factors.factorise(pattern, work, work.rhs))
    factors.substitute_backward(pattern, work, work.rhs)


class Equations:
    """Newton's equations at a random point of a random grid, with every limit watched."""

    def __init__(self, seed, terms=False):
        ppc, rng = random_case(seed), np.random.default_rng(seed)
        ppc["gen"] = ppc["gen"].clip(
            -500, 500
        )  # an output with no curvature magnifies the differences' noise
        grid = quietly(with_terms(ppc, seed) if terms else ppc)
        self.problem = problem_of(grid)
        self.problem.power_base = 1.0  # the statement of record is in the case's p.u.
        self.data, self.program = (
            data_of(self.problem, Scenarios.of(grid)),
            Optimiser(self.problem, 1).program(),
        )
        batch, layout = self.program.build_batch(self.data, np.arange(1)), self.program.layout
        state = batch.start.state + rng.normal(0, 0.05, batch.start.state.shape)
        self.tables, self.work, _ = self.program.new_workspace()
        assembled(
            layout,
            batch._replace(start=batch.start._replace(state=state)),
            InteriorPointSettings(monitor_from_loading=0.0),
            self.tables,
            self.work,
        )
        self.n, self.x, self.side = layout.n_bus, self.work.state[:, 0].copy(), self.work.rhs[:, 0].copy()

        self.matrix = matrix = np.zeros((self.n, 4, self.n, 4))
        for bus, lower in enumerate(self.work.pivots[:, 0].reshape(-1, 10)):
            matrix[bus, :, bus] = factors.symmetric(lower)
        links = layout.dc_lines
        linked = zip(*np.sort([layout.output_bus[links.output], links.bus], axis=0), links.slot, strict=True)
        for near, far, slot in (*zip(layout.near, layout.far, layout.slot, strict=True), *linked):
            matrix[far, :, near] = self.work.blocks[16 * slot : 16 * slot + 16, 0].reshape(4, 4)
            matrix[near, :, far] = matrix[far, :, near].T
        self.matrix = matrix.reshape(4 * self.n, -1)

    def stated(self, x):
        """The balances and every h, in the kernels' order, from the statement of record."""
        program, network, ordering = self.program, self.problem.network, self.program.ordering
        buses, y = x[: 4 * self.n].reshape(-1, 4)[ordering.position], x[4 * self.n :]
        outputs, linked = np.bincount(program.outputs.column, y)[: 2 * network.n_gen], self.problem.linked
        outputs[linked.follower] += linked.share * outputs[linked.leader]
        (pg, qg), loads = outputs.reshape(2, 1, -1), program.outputs.flexible
        flexible = loads.summed(y[None, len(y) - len(loads.curve) :])
        vm, va = np.exp(buses[None, :, 1]), buses[None, :, 0]
        found = constraints(self.problem, self.data, OperatingPoint(vm, va, pg, qg, 0.0, flexible))
        balance = np.column_stack(
            [found[name].value[0, ordering.buses] for name in ("p_balance", "q_balance")]
        )
        low, value, high = (np.log(np.ravel(part))[ordering.buses] for part in found["voltage"][1:])
        ranges = np.column_stack([self.tables.low[:, 0] - y, y - self.tables.high[:, 0]])
        rating, angle = self.data.rating[0], found["angle"]
        flows = [(found[name].value[0] ** 2 / rating - rating) / 2 for name in ("from_rating", "to_rating")]
        ends = np.stack([*flows, angle.low - angle.value[0], angle.value[0] - angle.high], 1)[
            ordering.branches
        ]
        ends[ordering.is_reversed] = ends[ordering.is_reversed][:, [1, 0, 3, 2]]
        h = np.concatenate([np.column_stack([low - value, value - high]), ranges, ends], axis=None)
        return balance, np.where(np.isfinite(h), h, 0)

    def lagrangian(self, x, mu):
        (balance, h), y = self.stated(x), x[4 * self.n :]
        cost = self.tables.cost[:, 0].reshape(len(y), -1)
        total = sum(np.polyval([*row, 0], value) for row, value in zip(cost, y, strict=True))
        return total + (x[: 4 * self.n].reshape(-1, 4)[:, 2:] * balance).sum() + mu @ h


def derivative(function, x, step):
    return np.array(
        [(function(x + step * unit) - function(x - step * unit)) / (2 * step) for unit in np.eye(len(x))]
    )


@pytest.mark.parametrize(("seed", "terms"), [(0, False), (3, False), (4, False), (11, False), (11, True)])
def test_the_gradient_and_hessian_agree_with_finite_differences(seed, terms):
    equations = Equations(seed, terms)
    x, n, rows = equations.x, 4 * equations.n, equations.work.limits[:, 0].reshape(-1, limits.ROWS)
    mu, weight = rows[:, limits.MULTIPLIER], rows[:, limits.MULTIPLIER] * rows[:, limits.INVERSE]
    slopes = derivative(lambda x: equations.stated(x)[1], x, 1e-6)

    def gradient(x):
        return derivative(lambda x: equations.lagrangian(x, mu), x, 1e-4)

    side = -gradient(x) - slopes @ (weight * equations.stated(x)[1])
    matrix = derivative(gradient, x, 1e-4) + (slopes * weight) @ slopes.T
    free = n + np.flatnonzero(equations.work.inverse_curvature[:, 0])  # the outputs are eliminated
    across = matrix[:n, free] / (matrix[free, free] + 1e-8)
    matrix, side = matrix[:n, :n] - across @ matrix[free, :n], side[:n] - across @ side[free]
    pinned = equations.matrix > 1e19
    assert pinned.sum() == 1 and mu[-4 * len(equations.program.layout.near) :].any()
    assert_allclose(equations.matrix[~pinned], matrix[~pinned], rtol=1e-4, atol=1e-4)
    assert_allclose(equations.side[:n], side, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_factors_solve_the_matrix_and_count_its_negative_eigenvalues(seed):
    equations = Equations(seed, terms=seed > 7)
    n, work = 4 * equations.n, equations.work
    work.pivots[2::10] -= 30.0 * (seed % 3)  # some directions of negative curvature
    matrix = equations.matrix - np.diag(np.resize([0, 30.0 * (seed % 3), 0, 0], n))
    solved(equations.program.ordering.pattern, work)
    free = np.diag(matrix) < 1e19
    matrix = matrix[free][:, free]
    assert_allclose(
        work.rhs[:n, 0][free], np.linalg.solve(matrix, equations.side[:n][free]), rtol=1e-5, atol=1e-6
    )
    assert work.inverse_curvature[0, 0] == (np.linalg.eigvalsh(matrix) < 0).sum() - n // 2


def test_a_formula_computes_what_numpy_does():
    @formula
    def product(rows, picks, out):
        matrix = rows.read(picks[0], 4).reshape(2, 2)
        result = (matrix @ np.array([[1, 0], [-1, 2]], object) - abs(matrix.T) / 2.0).ravel()
        out.write(0, result + only_if(any_lane(result[0] > 99.0), lambda: result))
        return where(result[1] < 0.0, 1 - result[2], picks[1])

    @njit
    def run(rows, picks, out):
        store(out, 4, product(rows, picks, out))

    for scale, factor in ((1, 1), (1e4, 2)):
        rows, out = np.random.default_rng(0).normal(0, scale, (8, WIDTH)), np.empty((5, WIDTH))
        run(rows, np.array([1, 7]), out)
        matrix = rows[4:].T.reshape(-1, 2, 2)
        expected = (matrix @ [[1, 0], [-1, 2]] - abs(matrix.swapaxes(1, 2)) / 2).reshape(-1, 4).T
        assert_allclose(out, [*expected * factor, np.where(expected[1] < 0, 1 - expected[2], 7)])


def test_a_change_of_the_settings_fields_compiles_the_kernels_again():
    assert zlib.crc32(" ".join(InteriorPointSettings._fields).encode()) == SETTINGS_CHECKSUM
