"""What `GlobalGNN` promises on any grid, tested with the bundled weights."""

import numpy as np
import pytest
import torch
from powerflow.truth import phasors, pypower_voltage, random_case, random_loads
from torch_geometric.loader import DataLoader

from gnn_lse import InputError, Solver, load_case, models
from gnn_lse.data.grid_lists import impedance_digest
from gnn_lse.graphs import load_model, power_balance, to_graphs
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile, model_path
from gnn_lse.models import MLP, GlobalGNN, save_model

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


@pytest.fixture(scope="module")
def model():
    return load_model("pretrained").requires_grad_(False)


def first_round(model, case):
    """One round is far from converged, so it shows any dependence on how the case is written."""
    return model(to_graphs(load_case(case)), rounds=1).numpy()


@pytest.mark.parametrize("seed", range(4))
class TestAPredictionIsUnchangedBy:
    def test_renumbering_the_buses(self, model, seed):
        case = random_case(seed)
        order = np.random.default_rng(seed).permutation(len(case["bus"]))
        shuffled = case | {
            "bus": case["bus"][order],
            "branch": case["branch"][::-1],
            "gen": case["gen"][::-1],
        }
        np.testing.assert_allclose(first_round(model, shuffled), first_round(model, case)[order], atol=1e-8)

    def test_reversing_the_lines(self, model, seed):
        case = random_case(seed)
        branch = case["branch"].copy()
        lines = branch[:, 8] == 0
        branch[lines, :2] = branch[lines, 1::-1]
        branch[lines, 9] *= -1
        np.testing.assert_allclose(
            first_round(model, case | {"branch": branch}), first_round(model, case), atol=1e-8
        )

    def test_another_base_mva(self, model, seed):
        case = random_case(seed)
        branch = case["branch"].copy()
        branch[:, 2:5] *= [0.01, 0.01, 100]
        rebased = case | {"baseMVA": 1.0, "branch": branch}
        np.testing.assert_allclose(first_round(model, rebased), first_round(model, case), atol=1e-8)

    def test_batching_with_other_grids_and_a_hopeless_scenario(self, model, seed):
        case = random_case(seed)
        other = load_case("ieee30")
        graphs = [to_graphs(other, pd=50 * other.pd)[0], to_graphs(load_case(case))[0], to_graphs(other)[0]]
        (batch,) = DataLoader(graphs, batch_size=3)
        for rounds in (1, 4):
            np.testing.assert_allclose(
                model(batch, rounds)[batch.batch == 1], model(graphs[1], rounds), atol=1e-8
            )


@pytest.mark.parametrize("name", ["ieee33", "ieee69", "ieee118", "ieee300"])
def test_pretrained_agrees_with_pypower_on_grids_that_it_never_saw(model, name):
    grid = load_case(name)
    assert impedance_digest(grid) not in ModelFile.read(model_path("pretrained")).provenance["seen_grids"]
    graphs = to_graphs(grid)
    np.testing.assert_allclose(model(graphs), pypower_voltage(grid), atol=3e-4)
    assert power_balance(graphs, model(graphs)) < power_balance(graphs, GlobalGNN().eval()(graphs)) / 30
    assert power_balance(graphs, model(graphs, rounds=12)) < 1e-10


def test_pretraineds_file_lists_its_grids_and_no_path():
    provenance = ModelFile.read(model_path("pretrained")).provenance
    names = [name.removeprefix("matpower:") for name in provenance["config"]["case"]["train"]]
    assert list(provenance["seen_grids"].values()) == names
    assert not any("pegase" in name or "ACTIVS" in name or "/" in name for name in names)


@pytest.mark.parametrize("load", [1, 5, 1e6])
def test_the_guard_keeps_wild_weights_and_hopeless_loads_from_diverging(load):
    torch.manual_seed(0)
    wild = GlobalGNN().eval().requires_grad_(False)
    for parameter in wild.parameters():
        parameter.normal_(0, 3)
    grid = load_case("ieee14")
    graphs = to_graphs(grid, pd=load * grid.pd)
    balances = torch.cat([power_balance(graphs, voltage) for voltage in wild.rounds_of(graphs, 40)])
    assert balances.isfinite().all() and (balances.diff() <= 1e-12 * balances[:-1]).all()

    # The first round is not guarded. After a sane one, the guard finds any solution in spite of the others.
    wild.layers[0] = GlobalGNN().layers[0].requires_grad_(False)
    assert (power_balance(graphs, wild(graphs, 40)) < 1e-8) == (load == 1)


def test_the_weights_gradients_agree_with_finite_differences():
    model = load_model().train()
    graphs = to_graphs(load_case("ieee14"))
    bias = model.layers[0].network[0].bias

    def loss():
        return power_balance(graphs, model(graphs, rounds=2)).log().sum()

    (gradient,) = torch.autograd.grad(loss(), bias)
    with torch.no_grad():
        step = 1e-3 * gradient / gradient.norm()
        bias += step
        above = loss()
        bias -= 2 * step
        assert float(above - loss()) / 2e-3 == pytest.approx(float(gradient.norm()), rel=0.02)


def test_pretrained_is_a_start_for_the_solver_and_bad_rows_stay_its_business():
    grid = load_case("ieee118")
    loads = random_loads(grid, 4)
    loads["pd"][1, 5] = np.nan
    outages = [[], [], [8], [20, 30]]  # the third cuts a bus off
    plain, started = (Solver(grid, name).solve(**loads, outages=outages) for name in (None, "pretrained"))
    assert started.status[1] == "invalid_input" and started.converged[[0, 2, 3]].all()
    np.testing.assert_allclose(phasors(started), phasors(plain), atol=1e-7)
    assert started.iterations[0] < plain.iterations[0]


def test_on_one_grid_it_predicts_what_it_does_on_graphs(model, tmp_path):
    grid = load_case("ieee14")
    branch = grid.to_ppc()["branch"]
    arrays = {
        "outages": [[3], [], []],
        "gen_outages": [[], [2], [1]],
        "x": branch[:, 3] * [[1], [1.2], [0.8]],
    }
    on_grid = models.load_model("pretrained", grid)
    expected = model(to_graphs(grid, **arrays)).view(3, -1)
    np.testing.assert_allclose(on_grid.predict(Scenarios.of(grid, **arrays)), expected, atol=1e-12)
    save_model(tmp_path / "copy", on_grid)
    np.testing.assert_array_equal(
        load_model(tmp_path / "copy")(to_graphs(grid, **arrays)).detach(), expected.flatten()
    )


def test_a_users_own_model_called_pretrained_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model("pretrained", GlobalGNN(hidden=3))
    assert load_model("pretrained").settings["hidden"] == 3


def test_files_that_hold_no_such_model_are_refused(tmp_path):
    save_model(tmp_path / "mlp", MLP(load_case("ieee9"), hidden=2))
    ModelFile("gnn_global", {"hidden": 5}, {}, ModelFile.read(model_path("pretrained")).arrays).write(
        tmp_path / "odd"
    )
    for name, message in (("mlp", "not a known model of graphs"), ("odd", "do not fit"), ("none", "no such")):
        with pytest.raises(InputError, match=message):
            load_model(tmp_path / name)


def test_edges_that_a_transform_has_sorted_are_refused(model):
    with pytest.raises(InputError, match="two consecutive edges"):
        model(to_graphs(load_case("ieee14"))[0].sort())
