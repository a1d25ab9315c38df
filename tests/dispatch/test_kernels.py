"""The compiled parts against torch, SciPy and finite differences."""

import numpy as np
import pytest
import torch
from dispatch.recheck import loads
from numba import njit
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from gnn_lse.data.batch import LoadBatch
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.dispatch import DispatchGNN, DispatchMLP
from gnn_lse.models.file import save_model
from gnn_lse.opf.approximate.kernels.shortest_step import StepProblem, new_workspace, shortest_step
from gnn_lse.opf.approximate.policy import DispatchPolicy
from gnn_lse.tasks.dispatch.data import DispatchDataSettings
from gnn_lse.tasks.dispatch.loss import DispatchLoss, DispatchLossSettings

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def prepared(kind, grid, **settings):
    torch.manual_seed(0)
    model = kind(grid, **settings)
    model.prepare(ScenarioSampler(grid, DispatchDataSettings(100, load_range=[0.8, 1.1], labels=False)))
    return model


def some_scenarios(grid, count):
    return Scenarios.of(grid, **loads(grid, count), outages=[[row % 9] * (row % 2) for row in range(count)])


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (DispatchGNN, {}),
        (DispatchGNN, {"hidden": 21, "rounds": 3, "summary": 17, "head": 5}),
        (DispatchMLP, {"hidden": 70}),
    ],
)
def test_the_compiled_models_give_what_torch_gives(grid, tmp_path, kind, settings):
    model, scenarios = prepared(kind, grid, **settings), some_scenarios(grid, 11)
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
        expected = model(scenarios).numpy()
    save_model(tmp_path / "model", model)
    assert expected.std(axis=0).min() > 1e-3
    assert_allclose(
        DispatchPolicy.read(tmp_path / "model", grid).predict(scenarios), expected, rtol=1e-4, atol=1e-4
    )


@njit
def step_of(program):
    step = np.empty((1, len(program.floor)))
    shortest_step(program, len(program.low), new_workspace(len(program.low), len(program.floor)), step)
    return step[0]


@pytest.mark.parametrize("seed", range(20))
def test_the_shortest_step_is_scipys(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rng.integers(2, 25), rng.integers(2, 12)))
    rows[1] = rows[0]  # as parallel lines give
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    inside = rng.normal(size=rows.shape[1])
    low, high = rows @ inside + rng.exponential(0.3, (2, len(rows))) * [[-1], [1]]
    floor, ceiling = inside + rng.exponential(0.3, (2, len(inside))) * [[-1], [1]]
    low[::3] = -np.inf
    expected = minimize(
        lambda d: d @ d,
        inside,
        method="SLSQP",
        bounds=list(zip(floor, ceiling, strict=True)),
        constraints={
            "type": "ineq",
            "fun": lambda d: np.r_[high - rows @ d, (rows @ d - low)[low > -np.inf]],
        },
        tol=1e-12,
    )
    assert_allclose(step_of(StepProblem(rows, low, high, floor, ceiling)), expected.x, atol=1e-4)


def test_rows_in_conflict_meet_halfway():
    rows, endless = np.array([[1.0, 0], [1, 0]]), np.full(2, np.inf)
    program = StepProblem(rows, np.array([3, -np.inf]), np.array([np.inf, 1]), -endless, endless)
    assert_allclose(step_of(program), [2, 0], atol=1e-5)


def test_the_losss_gradient_where_no_control_is_at_a_bound(grid):
    model = prepared(DispatchMLP, grid).double()
    linearised, batch = model.linearised, LoadBatch.of(some_scenarios(grid, 4))
    linearised.unit_limits = linearised.unit_limits[0] - 9, linearised.unit_limits[1] + 9
    linearised.held_limits = linearised.held_limits[0] - 0.5, linearised.held_limits[1] + 0.5
    loss, bias = DispatchLoss(DispatchLossSettings(3.0, 10.0, 0.01), model), model.weights["last_bias"]
    bias.data += torch.randn_like(bias) * 0.5

    def total():
        terms = loss.measure(model, batch)
        assert terms["violation"] > 0.01
        return loss.total(terms)

    total().backward()
    for k in range(len(bias)):
        ends = []
        for step in (1e-4, -2e-4, 1e-4):
            bias.data[k] += step
            ends.append(total().item())
        assert bias.grad[k].item() == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=2e-3, abs=1e-5)
