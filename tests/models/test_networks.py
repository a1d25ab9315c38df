"""The paper's networks: the shared-edge path against stock NNConv, the scalers, and the physics."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch_geometric.nn import NNConv

from gnn_lse import load_case
from gnn_lse.data.batch import Batch
from gnn_lse.data.labels import label_with_pypower
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import mismatch
from gnn_lse.models.gnn import EdgeGNN, ReluDropout
from gnn_lse.models.mlp import MLP
from gnn_lse.models.physics import Physics

CASES = Path(__file__).parents[1] / "data/cases"
AWKWARD = ["isolated_bus", "two_islands_two_slacks", "unsorted_bus_numbers", "parallel_and_open_lines"]
MIXED = (0.4, 0.3, 0.3)


def solved(grid, count=12, shares=(1,)):
    rng = np.random.default_rng(0)
    labelled = label_with_pypower(grid, sample_scenarios(grid, count, rng, (0.5, 1.2), outage_shares=shares))
    return labelled, Batch.of(network_of(grid), labelled.scenarios, labelled.voltage)


def stock_forward(model, convs, features, outages):
    """One PyG graph of disjoint scenarios, each without its open branches."""
    network, (count, buses, _) = network_of(model.grid), features.shape
    edges, attributes = [], []
    for scenario in range(count):
        for row, attribute in zip(np.flatnonzero(network.branch_on), model.branch_features, strict=True):
            if row not in outages[scenario]:
                i, j = (int(end[row]) + scenario * buses for end in (network.from_bus, network.to_bus))
                edges += [(i, j), (j, i)]
                attributes += [attribute, attribute]
    x = features.flatten(0, 1)
    for depth, conv in enumerate(convs):
        x = conv(x, torch.tensor(edges).T, torch.stack(attributes))
        x = model.norms[depth](x).relu() if depth < 2 else x
    return x.view(count, buses, 3)


@pytest.mark.parametrize("shares", [(1,), MIXED], ids=["intact", "outages"])
@pytest.mark.parametrize("case", ["ieee14", CASES / "parallel_and_open_lines.m"], ids=["ieee14", "parallel"])
def test_outputs_and_gradients_are_those_of_stock_nnconv(case, shares):
    torch.manual_seed(0)
    grid = load_case(case)
    model = EdgeGNN(grid, hidden=16, dropout=0).double()
    stock = torch.nn.ModuleList(
        NNConv(c.in_channels, c.out_channels, copy.deepcopy(c.nn)) for c in model.convs
    )
    for conv in model.convs:
        torch.nn.init.normal_(conv.bias)
    stock.double().load_state_dict(model.convs.state_dict())

    outages = solved(grid, 12, shares)[1].outages
    assert (outages >= 0).any() == (shares == MIXED)
    features = torch.randn(len(outages), len(grid.pd), 5, dtype=torch.float64, requires_grad=True)
    ours, theirs = model.regress(features, outages), stock_forward(model, stock, features, outages)
    torch.testing.assert_close(ours, theirs)
    pull = torch.randn(ours.shape, dtype=torch.float64)
    torch.testing.assert_close(
        torch.autograd.grad(ours, [features, *model.convs.parameters(), *model.norms.parameters()], pull),
        torch.autograd.grad(theirs, [features, *stock.parameters(), *model.norms.parameters()], pull),
    )


def test_dropout_has_its_rate_gain_and_gradient():
    torch.manual_seed(0)
    x = torch.randn(1001, 203, requires_grad=True)
    out = ReluDropout.apply(x.clone(), 0.2)
    kept = out > 0
    assert kept.sum() / (x > 0).sum() == pytest.approx(0.8, abs=0.005)
    torch.testing.assert_close(out, x * kept * 1.25)
    torch.testing.assert_close(torch.autograd.grad(out.sum(), x)[0], kept * 1.25)


def test_parameter_counts_are_the_papers():
    grid = load_case("ieee118")
    mlp, gnn = (sum(p.numel() for p in kind(grid).parameters()) for kind in (MLP, EdgeGNN))
    assert mlp == 373_858
    assert gnn == pytest.approx(243_971, rel=0.003)


@pytest.mark.parametrize(("scaling", "axes"), [("per_bus", 0), ("pooled", (0, 1))])
def test_targets_are_standardised_and_come_back_exactly(scaling, axes):
    grid = load_case("ieee14")
    batch = solved(grid)[1]
    model = EdgeGNN(grid, hidden=4, target_scaling=scaling)
    model.prepare(batch)
    scaled = model.scaled_labels(batch.voltage)
    spread, mean = torch.std_mean(scaled[:, network_of(grid).pq] if axes == 0 else scaled, axes, correction=0)
    assert mean.abs().max() < 1e-5 and (spread - 1).abs().max() < 1e-5
    torch.testing.assert_close(model.phasors(scaled, batch), batch.voltage, atol=1e-7, rtol=0)


@pytest.mark.parametrize("kind", [EdgeGNN, MLP])
@pytest.mark.parametrize("case", AWKWARD)
def test_predict_pins_each_slack_and_ignores_the_rest_of_the_batch(kind, case):
    grid = load_case(CASES / f"{case}.m")
    labelled, batch = solved(grid)
    model = kind(grid, hidden=8)
    model.prepare(batch)
    voltage = model.predict(labelled.scenarios)
    known = network_of(grid).kind >= 3
    assert np.isfinite(voltage).all() and model.training
    np.testing.assert_allclose(voltage[:, known], labelled.voltage[:, known], atol=1e-12)
    np.testing.assert_allclose(model.predict(labelled.scenarios[3:4]), voltage[3:4], atol=1e-6)


@pytest.mark.parametrize("case", [*AWKWARD, "tap_and_phase_shift", "generator_on_a_load_bus"])
def test_torch_physics_agrees_with_pypower_and_numpy(case):
    grid = load_case(CASES / f"{case}.m")
    network, (labelled, batch) = network_of(grid), solved(grid, shares=MIXED)
    physics = Physics(network)
    assert physics.mismatch(batch.voltage, batch).abs().max() < 2e-8
    off = labelled.voltage + np.random.default_rng(1).normal(0, 0.02, labelled.voltage.shape)
    expected = mismatch(network, labelled.scenarios, off)
    np.testing.assert_allclose(physics.mismatch(torch.tensor(off), batch), expected, atol=1e-12)


def test_physics_gradients_match_finite_differences():
    grid = load_case("ieee9")
    batch = solved(grid, 3, (0, 1))[1]
    physics = Physics(network_of(grid))
    assert torch.autograd.gradcheck(lambda v: physics.mismatch(v, batch), batch.voltage.requires_grad_())
