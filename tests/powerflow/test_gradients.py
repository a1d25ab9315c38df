"""`PowerFlow` gives `Solver`'s answers, and gradients that agree with finite differences of them."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from powerflow.truth import random_case, random_loads

from gnn_lse import InputError, Solver, load_case
from gnn_lse.nn import PowerFlow

FIELDS = ("vm", "va", "pg", "qg", "pf", "qf", "pt", "qt", "loading", "losses")
CASES = Path(__file__).parents[1] / "data/cases"
GRID = load_case("ieee118")

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


def scenarios(grid, count, low=0.8, high=1.2):
    rng = np.random.default_rng(1)
    pg, vg = (value * rng.uniform(0.99, 1.01, (count, len(grid.pg))) for value in (grid.pg, grid.vg))
    return {**random_loads(grid, count, low, high), "pg": pg, "vg": vg}


def leaves(arguments, dtype=torch.float64):
    return {name: torch.tensor(value, dtype=dtype, requires_grad=True) for name, value in arguments.items()}


def check_gradients(grid, arguments, outages=None, step=1e-5, rtol=1e-5):
    """Each field by each argument, along random directions, one scenario at a time."""
    rng, solver, tensors = np.random.default_rng(0), Solver(grid), leaves(arguments)
    flow = PowerFlow(grid)(**tensors, outages=outages, tol=1e-11)
    assert flow.converged.all()
    for name, value in arguments.items():
        direction = rng.normal(size=value.shape) * (0.1 if name == "vg" else grid.base_mva / 10)
        above, below = (
            solver.solve(**arguments | {name: value + h * direction}, outages=outages, tol=1e-12)
            for h in (step, -step)
        )
        for field in FIELDS:
            output = getattr(flow, field)
            weight = rng.normal(size=output.shape)
            (gradient,) = torch.autograd.grad(output, tensors[name], torch.tensor(weight), retain_graph=True)
            terms = (weight * (getattr(above, field) - getattr(below, field)) / (2 * step)).reshape(
                len(flow), -1
            )
            error = (gradient.numpy() * direction).sum(axis=1) - np.nansum(terms, axis=1)
            assert (abs(error) <= rtol * np.nansum(abs(terms), axis=1) + 1e-5).all(), (field, name)


@pytest.mark.parametrize("seed", range(6))
def test_random_grids_with_outages_that_may_split_them(seed):
    ppc = random_case(seed)
    ppc["branch"][::2, 5] = 50
    grid = load_case(ppc)
    check_gradients(grid, scenarios(grid, 4), [[], [1], [0, len(grid.rating) - 2], []])


@pytest.mark.parametrize("path", sorted(CASES.glob("*.json")), ids=lambda path: path.stem)
def test_awkward_generators_and_islands(path):
    grid = load_case(path.with_suffix(".m"))
    check_gradients(grid, scenarios(grid, 2))


def test_units_that_share_a_bus_with_infinite_limits():
    ppc = load_case("ieee24").to_ppc()
    ppc["gen"][[0, 5], 3], ppc["gen"][[1, 5], 4] = np.inf, -np.inf
    grid = load_case(ppc)
    check_gradients(grid, scenarios(grid, 2))


def test_far_from_the_base_case_and_near_collapse():
    check_gradients(GRID, scenarios(GRID, 20, 0, 2))
    scale = 1.8165 * np.array([[0.9], [0.99], [0.999]])
    check_gradients(GRID, {"pd": GRID.pd * scale, "qd": GRID.qd * scale}, step=1e-6, rtol=1e-4)


def test_the_fields_are_the_solvers():
    arguments, outages = scenarios(GRID, 3), [[], [8], [3, 4]]
    result, flow = (
        Solver(GRID).solve(**arguments, outages=outages),
        PowerFlow(GRID)(**arguments, outages=outages),
    )
    for name in (name for name in dir(result) if name[0] != "_" and name != "to_pandas"):
        assert_array_equal(getattr(flow, name), getattr(result, name))


def gradients(arguments, threads=1, **options):
    tensors = leaves(arguments)
    flow = PowerFlow(GRID, threads)(**tensors, **options)
    sum(getattr(flow, field).square().sum() for field in FIELDS).backward()
    return flow, np.hstack([tensor.grad for tensor in tensors.values()])


def test_an_unsolved_scenario_has_zero_gradient_and_spoils_no_other():
    arguments = scenarios(GRID, 20)
    _, clean = gradients(arguments)
    arguments["pd"][3] *= 50
    arguments["qd"][7, 0] = np.nan
    flow, spoilt = gradients(arguments)
    assert np.flatnonzero(~flow.converged).tolist() == [3, 7]
    clean[[3, 7]] = 0
    assert_array_equal(spoilt, clean)


def test_threads_do_not_matter():
    arguments, outages = scenarios(GRID, 1200), [[row % 186] * (row % 2) for row in range(1200)]
    assert_array_equal(*(gradients(arguments, threads, outages=outages)[1] for threads in (1, 3)))


def test_a_shared_row_gets_the_sum_and_float32_stays_float32():
    layer, loads = copy.deepcopy(PowerFlow(GRID)), random_loads(GRID, 3)
    rows, shared = leaves({"pg": np.tile(GRID.pg, (3, 1))}), leaves({"pg": GRID.pg}, torch.float32)
    for pg in (rows, shared):
        flow = layer(**loads, **pg, outages=torch.tensor([[3]]))
        flow.losses.sum().backward()
    assert flow.losses.dtype == flow.vm.dtype == shared["pg"].grad.dtype == torch.float32
    assert_allclose(shared["pg"].grad, rows["pg"].grad.sum(0), rtol=1e-5)


def test_a_field_first_read_without_gradients_still_has_them():
    flow = PowerFlow(GRID)(**leaves({"pd": GRID.pd}, torch.float32))
    with torch.no_grad():
        assert flow.losses > 0
    assert flow.losses.requires_grad


@pytest.mark.parametrize("pd", [torch.zeros(117), torch.zeros(118, dtype=torch.complex64)])
def test_a_bad_argument_is_named(pd):
    with pytest.raises(InputError, match=r"^pd"):
        PowerFlow(GRID)(pd)


def test_inference_mode_gives_the_same_answers():
    layer, pd = PowerFlow(GRID), torch.tensor(GRID.pd * 1.1)
    with torch.inference_mode():
        flow = layer(pd * 1.0)
        losses, changed = flow.losses, layer(pd)
        changed.vm.add_(1)
        with pytest.raises(InputError, match="changed in place"):
            _ = changed.pf
    assert torch.equal(losses, layer(pd).losses) and torch.equal(flow.pf, layer(pd).pf)


@pytest.mark.parametrize("field", ["vm", "losses", "qg"])
def test_a_second_derivative_is_refused_and_the_first_still_given(field):
    layer, pd = PowerFlow(GRID), torch.tensor(GRID.pd, requires_grad=True)
    (usual,) = torch.autograd.grad(getattr(layer(pd), field).sum(), pd)
    (slope,) = torch.autograd.grad(getattr(layer(pd), field).sum(), pd, create_graph=True)
    assert torch.equal(slope, usual)
    with pytest.raises(RuntimeError, match="PowerFlow has no second derivatives"):
        torch.autograd.grad(pd.sum() + slope.square().sum(), pd)


def test_torch_compile_runs_the_layer_as_it_is():
    layer, pd = PowerFlow(GRID), torch.tensor(GRID.pd, requires_grad=True)

    def losses(pd):
        return 2 * layer(1.1 * pd).losses.sum()

    usual, compiled = (
        torch.autograd.grad(f(pd), pd)[0] for f in (losses, torch.compile(losses, backend="eager"))
    )
    assert torch.equal(usual, compiled)
    with pytest.raises(RuntimeError):
        torch.func.grad(losses)(pd)
