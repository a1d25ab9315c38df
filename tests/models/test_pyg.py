"""Networks of stock PyTorch Geometric layers."""

import numpy as np
import pytest
import torch

from gnn_lse import InputError, load_case
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.file import load_model, save_model
from gnn_lse.models.gnn import EdgeGNN
from gnn_lse.models.pyg import PyGNetwork

GRID = load_case("ieee14")
LAYERS = (
    "GATv2Conv GATConv TransformerConv TAGConv GCNConv SAGEConv ChebConv GINEConv GraphConv GENConv CGConv"
)


@pytest.mark.parametrize("conv", LAYERS.split())
def test_an_outage_is_the_graph_without_that_branch(conv):
    torch.manual_seed(0)
    model = PyGNetwork(GRID, conv, hidden=8, layers=2).eval()
    features = torch.randn(3, 14, 5)
    batched = model.regress(features, torch.tensor([[-1], [4], [-1]]))
    kept = torch.arange(20) != 4
    intact = model.regress(features[1:2], torch.tensor([[-1]]))
    model.branch_ends, model.branch_features = model.branch_ends[:, kept], model.branch_features[kept]
    torch.testing.assert_close(batched[1:2], model.regress(features[1:2], torch.tensor([[-1]])))
    assert not torch.allclose(batched[1:2], intact, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: PyGNetwork(GRID, "TransformerConv", options={"heads": 2}),
        lambda: EdgeGNN(GRID, 8, layers=5, residual=True),
    ],
    ids=["pyg", "deep"],
)
def test_the_model_file_keeps_the_new_settings(build, tmp_path):
    model, scenarios = build(), Scenarios.of(GRID)
    save_model(tmp_path / "model.safetensors", model)
    np.testing.assert_array_equal(
        load_model(tmp_path / "model.safetensors", GRID).predict(scenarios), model.predict(scenarios)
    )


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"conv": "GATv2"}, "Did you mean 'GATv2Conv'"),
        ({"conv": "RGCNConv"}, "num_relations"),
        ({"conv": "GATv2Conv", "options": {"heads": 2, "concat": True}}, "32 channels to as many"),
        ({"conv": "TAGConv", "options": {"k": 2}}, "unexpected keyword argument 'k'"),
    ],
)
def test_an_unsuitable_layer_is_refused(settings, told):
    with pytest.raises(InputError, match=told):
        PyGNetwork(GRID, **settings)


@pytest.mark.parametrize("residual", [False, True])
@pytest.mark.parametrize("layers", [1, 3, 6])
def test_the_gnn_sees_as_many_hops_as_it_has_layers(layers, residual):
    torch.manual_seed(0)
    model = EdgeGNN(load_case("ieee33"), 32, layers=layers, residual=residual).eval()
    features = torch.randn(4, 33, 5, requires_grad=True)
    model.regress(features, torch.empty(4, 0, dtype=torch.int64))[
        :, 17
    ].sum().backward()  # the feeder's far end
    assert features.grad.abs().sum((0, 2)).nonzero().ravel().tolist() == list(range(17 - layers, 18))
