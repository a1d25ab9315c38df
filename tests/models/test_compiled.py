"""The compiled layers against NumPy, stock NNConv and torch's own batch norm."""

import copy
import json

import numba
import numpy as np
import pytest
import torch
from torch import nn
from torch_geometric.nn import NNConv

from gnn_lse.models.compiled import functions as compiled
from gnn_lse.models.compiled import threads as compiled_threads
from gnn_lse.models.compiled.kernels.product import HAS_FAST_BFLOAT16, SUITS_THIS_CPU, product
from gnn_lse.models.conv import SharedEdgeConv

pytestmark = pytest.mark.skipif(not SUITS_THIS_CPU, reason="needs AVX2")
# A parallel pair, and a bus (6) with no branch.
ENDS = torch.tensor([[0, 0, 1, 2, 3, 4, 1, 5, 2, 0], [1, 1, 2, 3, 0, 2, 4, 4, 5, 5]])


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr(compiled_threads, "_LEAST_FLOATS_A_THREAD", 1)
    usual = torch.get_num_threads()
    torch.set_num_threads(request.param)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(usual)


def assert_near(ours, theirs, tolerance):
    for found, expected in zip(ours, theirs, strict=True):
        assert (found - expected).norm() <= tolerance * expected.norm()


def test_products_of_every_shape_write_only_their_result():
    multiply = numba.njit(lambda out, a, b, keep: product(out, a, b, keep))
    rng = np.random.default_rng(0)
    for m, n, depth, keep in rng.integers([1, 1, 1, 0], [20, 150, 20, 2], (200, 4)):
        whole, a, b = (
            rng.random(shape, np.float32) for shape in ((m + 2, n + 2), (depth + 1, m + 1), (depth, n))
        )
        expected = whole.copy()
        expected[1:-1, 1:-1] = keep * whole[1:-1, 1:-1] + a[1:, 1:].T @ b
        multiply(whole[1:-1, 1:-1], a[1:, 1:].T, b, keep)
        np.testing.assert_allclose(whole, expected, rtol=1e-5)


def against_nnconv(inputs, outputs, varied, outages, half=False, scenarios=13):
    """Our output and gradients, and those of stock NNConv in double precision."""
    conv = SharedEdgeConv(
        inputs, outputs, nn.Sequential(nn.Linear(3, 5), nn.ReLU(), nn.Linear(5, inputs * outputs))
    )
    conv.bfloat16 = half
    nn.init.normal_(conv.bias)
    stock = NNConv(inputs, outputs, copy.deepcopy(conv.nn)).double()
    stock.load_state_dict(conv.state_dict())
    x, pull = torch.randn(7, scenarios, inputs, requires_grad=True), torch.randn(7, scenarios, outputs)
    lines = torch.randn(ENDS.shape[1], scenarios if varied else 1, 3)
    closed = torch.rand(ENDS.shape[1], scenarios) > 0.1 * outages
    ours = conv.forward_batch(x, ENDS, lines if varied else lines[:, 0], closed if outages else None)

    edges = (ENDS[..., None] * scenarios + torch.arange(scenarios))[:, closed]
    attributes = lines.expand(-1, scenarios, -1)[closed].double().repeat(2, 1)
    theirs = stock(x.double().flatten(0, 1), torch.cat([edges, edges.flip(0)], 1), attributes).view(
        ours.shape
    )
    return [
        (out, *torch.autograd.grad(out, [x, *layer.parameters()], pull.to(out)))
        for out, layer in ((ours, conv), (theirs, stock))
    ]


@pytest.mark.parametrize("outages", [False, True], ids=["intact", "outages"])
@pytest.mark.parametrize("varied", [False, True], ids=["shared", "varied"])
@pytest.mark.parametrize(("inputs", "outputs"), [(5, 64), (64, 3), (51, 101)])
def test_messages_are_those_of_stock_nnconv(threads, inputs, outputs, varied, outages):
    assert_near(*against_nnconv(inputs, outputs, varied, outages), 1e-5)


@pytest.mark.parametrize("varied", [False, True], ids=["shared", "varied"])
@pytest.mark.parametrize("scenarios", [1, 13])
def test_bfloat16_rounds_by_under_a_percent(threads, varied, scenarios):
    ours, theirs = against_nnconv(51, 101, varied, True, half=True, scenarios=scenarios)
    assert_near(ours, theirs, 1e-2)
    assert ((ours[0] - theirs[0]).norm() > 1e-4 * theirs[0].norm()) == HAS_FAST_BFLOAT16


@pytest.mark.parametrize("outages", [False, True], ids=["intact", "outages"])
@pytest.mark.parametrize("varied", [False, True], ids=["shared", "varied"])
def test_other_processors_get_the_same_from_torch(monkeypatch, varied, outages):
    monkeypatch.setattr(compiled, "SUITS_THIS_CPU", False)
    monkeypatch.delattr(compiled, "CompiledNNConv")
    assert_near(*against_nnconv(9, 11, varied, outages), 1e-5)


@pytest.mark.parametrize(("shape", "scenarios"), [((5, 4, 9), 4), ((7, 4, 8), 4), ((7, 4, 9), 3)])
def test_tables_that_do_not_fit_never_reach_a_kernel(shape, scenarios):
    conv = SharedEdgeConv(9, 2, nn.Sequential(nn.Linear(3, 18)))
    with pytest.raises(ValueError, match="do not fit"):
        conv.forward_batch(
            torch.ones(shape), ENDS, torch.ones(10, 3), torch.ones(10, scenarios, dtype=torch.bool)
        )


def test_without_openmp_plain_threads_serve(threads, monkeypatch):
    monkeypatch.setattr(compiled_threads, "_openmp", lambda: None)
    assert_near(*against_nnconv(9, 11, False, True), 1e-5)


def test_an_error_in_a_thread_reaches_the_caller(threads):
    def work(first, last):
        if last == 9:
            raise MemoryError

    with pytest.raises(MemoryError):
        compiled_threads.share_scenarios(np.empty((2, 9, 2)), work)


@pytest.mark.parametrize("training", [False, True])
def test_the_activation_is_batch_norm_relu_and_dropout(threads, training):
    norm = nn.BatchNorm1d(37).train(training)
    for values in (norm.weight, norm.bias, norm.running_mean):
        nn.init.normal_(values)
    stock, rate = copy.deepcopy(norm).double(), 0.2 * training
    x = (torch.randn(40, 50, 37) + 100 * training).requires_grad_()  # a mean that would cancel in float32
    ours, plain = (
        compiled.norm_relu_dropout(x, norm, rate),
        stock(x.double().flatten(0, 1)).view(x.shape).relu(),
    )
    assert (ours > 0).sum() / (plain > 0).sum() == pytest.approx(1 - rate, abs=0.01)
    theirs, pull = plain * (ours > 0) / (1 - rate), torch.randn(x.shape)
    found = [
        (out, *torch.autograd.grad(out, [x, *layer.parameters()], pull.to(out)), *layer.buffers())
        for out, layer in ((ours, norm), (theirs, stock))
    ]
    assert_near(*([each.double() for each in side] for side in found), 1e-4)


def test_dropout_follows_the_seed_and_is_independent_between_neighbours(threads):
    norm, x = nn.BatchNorm1d(64).eval(), torch.ones(50, 60, 64)
    first, second = ((compiled.norm_relu_dropout(x, norm, 0.5) > 0) for _ in range(2))
    torch.manual_seed(0)
    torch.set_num_threads(2)
    assert torch.equal(compiled.norm_relu_dropout(x, norm, 0.5) > 0, first)
    for other in (second, *(first.roll(1, axis) for axis in range(3))):
        assert (first == other).float().mean() == pytest.approx(0.5, abs=0.005)


def test_the_kernels_hold_when_compiled_for_avx2(python, tmp_path):
    script = (
        f"import runpy; tests = runpy.run_path({json.dumps(__file__)}); "
        "assert not tests['HAS_FAST_BFLOAT16']; "
        "tests['test_products_of_every_shape_write_only_their_result']()"
    )
    done = python(
        "-c", script, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma", NUMBA_CACHE_DIR=tmp_path
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["compiled", "in torch"])
def test_a_gradient_penalty_is_refused(dtype):
    conv = SharedEdgeConv(16, 16, nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 256))).to(dtype)
    x = torch.randn(3, 2, 16, dtype=dtype, requires_grad=True)
    out = conv.forward_batch(x, torch.tensor([[0, 1], [1, 2]]), torch.randn(2, 3, dtype=dtype), None)
    (slope,) = torch.autograd.grad(out.sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        (out.sum() + slope.square().sum()).backward()
