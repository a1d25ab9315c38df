"""Graphs and their physics against PYPOWER, and the Laplacian solve against dense algebra."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from powerflow.truth import make_case, phasors, pypower_case, pypower_voltage, random_case, random_loads
from pypower.api import ppoption, runpf
from torch_geometric.loader import DataLoader

from gnn_lse import InputError, Solver, load_case
from gnn_lse.graphs import LaplacianSolve, fast_decoupled, load_model, mismatch, power_balance, to_graphs

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
DATA = Path(__file__).parents[1] / "data"
AWKWARD = [path.with_suffix(".m") for path in sorted(DATA.glob("cases/*.json"))]
AWKWARD += [
    DATA / "formats" / name for name in ("pp_outage_open_cable.json", "raw_outage_keeps_charging.raw")
]


def agrees_with_the_solver(grid, **scenarios):
    """The solver's voltages leave no mismatch on the graphs, and many rounds of the model find them."""
    result = Solver(grid).solve(**scenarios, tol=1e-10)
    assert result.converged.all()
    truth = torch.from_numpy(np.where(np.isnan(result.vm), 1, phasors(result))).flatten()
    graphs = to_graphs(grid, **scenarios)
    assert mismatch(graphs, truth).abs().max() < 1e-8
    with torch.no_grad():
        np.testing.assert_allclose(load_model()(graphs, rounds=20), truth, atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_the_mismatch_vanishes_at_pypowers_solution_and_shows_a_changed_load(seed):
    grid = load_case(random_case(seed))
    voltage = torch.from_numpy(pypower_voltage(grid, outages=[len(grid.rating) - 2]))
    more = grid.pd + 100 * (np.arange(len(grid.pd)) == 1)
    graphs = to_graphs(grid, pd=[grid.pd, more], outages=[[len(grid.rating) - 2]] * 2)
    expected = np.zeros((2, len(grid.pd)))
    expected[1, 1] = 1
    np.testing.assert_allclose(mismatch(graphs, voltage.repeat(2)).view(2, -1), expected, atol=1e-9)
    assert power_balance(graphs, voltage.repeat(2)).tolist() == pytest.approx([0, 1 / len(grid.pd)], abs=1e-9)


@pytest.mark.parametrize("path", AWKWARD, ids=lambda path: path.stem)
def test_awkward_grids(path):
    agrees_with_the_solver(load_case(path))


def test_every_single_outage_of_a_grid_that_some_of_them_split():
    agrees_with_the_solver(load_case("ieee30"), outages=[[row] for row in range(41)])


def test_every_generator_outage_the_slacks_too():
    agrees_with_the_solver(load_case("ieee14"), gen_outages=[[row] for row in range(5)])


def test_varied_impedances_taps_shifts_and_set_points():
    grid = load_case("ieee14")
    rng = np.random.default_rng(0)
    branch = grid.to_ppc()["branch"]
    agrees_with_the_solver(
        grid,
        **random_loads(grid, 4),
        vg=grid.vg * rng.uniform(0.98, 1.02, (4, 5)),
        r=branch[:, 2] * rng.uniform(0.5, 1.5, (4, 20)),
        x=branch[:, 3] * rng.uniform(0.5, 1.5, (4, 20)),
        tap=rng.uniform(0.95, 1.05, (4, 20)),
        shift=rng.uniform(-3, 3, (4, 20)),
    )


def test_a_transformer_that_shifts_by_150_degrees():
    case = make_case(
        [(1, 3, 0, 0), (2, 1, 5, 1), (3, 1, 9, 2)], [(1, 0, 1.0)], [(1, 2, 0.01, 0.1), (2, 3, 0.2, 0.1)]
    )
    case["branch"][0, 9] = 150
    agrees_with_the_solver(load_case(case))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"pd": np.full(14, np.nan)}, "not finite"), ({"pd": np.ones(13)}, "14"), ({"outages": [[20]]}, "20")],
)
def test_unusable_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        to_graphs(load_case("ieee14"), **arguments)


def test_devices_that_a_graph_cannot_model_are_refused():
    with pytest.raises(InputError, match="does not model"):
        to_graphs(load_case(DATA / "formats/pp_zip_load.json"))


def test_graphs_of_different_grids_batch_in_pygs_loader_and_come_apart_again():
    first = to_graphs(load_case("ieee14"), outages=[[], [3]])
    second = to_graphs(load_case("ieee33"))
    (batch,) = DataLoader([first[0], second[0], first[1]], batch_size=3)
    assert batch.ptr.tolist() == [0, 14, 47, 61] and batch.validate()
    for name, values in first[1]:
        assert torch.equal(pickle.loads(pickle.dumps(batch))[2][name], values), name


def dense_laplacian(grid):
    """The derivative of PYPOWER's injections at 1 p.u., for a grid with no shunts, taps or shifts."""
    from pypower.api import dSbus_dV, ext2int, makeYbus

    case = ext2int(grid.to_ppc())
    ybus = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]
    by_vm, by_va = (part.toarray() for part in dSbus_dV(ybus.tocsr(), np.ones(len(grid.pd), complex)))
    blocks = np.array([[by_va.real, by_vm.real], [by_va.imag, by_vm.imag]])
    return blocks.transpose(2, 0, 3, 1).reshape(2 * len(grid.pd), -1)


def test_the_solve_inverts_the_jacobian_at_no_load():
    case = random_case(3)
    case["bus"][:, 4:6] = case["branch"][:, [4, 8, 9]] = 0
    case["branch"][2, 3] *= -0.3
    grid = load_case(case)
    graphs = to_graphs(grid)
    free = graphs.unknown.flatten().numpy()
    sources = np.random.default_rng(0).normal(size=len(free))
    expected = np.zeros(len(free))
    expected[free] = np.linalg.solve(dense_laplacian(grid)[np.ix_(free, free)], sources[free])
    solved = LaplacianSolve()(torch.from_numpy(sources).view(-1, 2), graphs)
    np.testing.assert_allclose(solved.flatten(), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("outages", [[[], []], [[0], [7]]], ids=["alike", "different"])
@pytest.mark.parametrize("channels", [1, 4])
def test_the_layers_gradients_agree_with_finite_differences(outages, channels):
    graphs = to_graphs(load_case("ieee9"), pd=np.ones((2, 9)), outages=outages)
    sources = torch.randn(
        18, channels, dtype=torch.float64, generator=torch.manual_seed(0), requires_grad=True
    )
    assert torch.autograd.gradcheck(lambda x: LaplacianSolve()(x, graphs), sources)
    assert torch.autograd.gradgradcheck(lambda x: LaplacianSolve()(x, graphs).square(), sources)


def test_the_mismatchs_gradients_agree_with_finite_differences():
    graphs = to_graphs(load_case("ieee9"))
    voltage = 1 + 0.1 * torch.randn(9, dtype=torch.complex128, generator=torch.manual_seed(0))
    assert torch.autograd.gradcheck(lambda v: mismatch(graphs, v), voltage.requires_grad_())


@pytest.mark.parametrize(
    ("kind", "branches"),
    [(1, [(1, 2, 0, 0.1), (1, 2, 0, -0.1)]), (2, [(1, 2, 0.1, 0)])],
    ids=["reactances that cancel", "a held voltage behind a resistance"],
)
def test_a_singular_island_gets_finite_potentials_and_spoils_no_other(kind, branches):
    singular = load_case(make_case([(1, 3, 0, 0), (2, kind, 5, 1)], [(1, 0, 1.0), (2, 0, 1.0)], branches))
    regular = to_graphs(load_case("ieee9"))
    (batch,) = DataLoader([to_graphs(singular)[0], regular[0]], batch_size=2)
    potentials = LaplacianSolve()(batch.power, batch)
    assert 0 < potentials[:2].abs().max() < 1
    np.testing.assert_allclose(potentials[2:], LaplacianSolve()(regular.power, regular), atol=1e-11)


def test_edited_weights_are_factorised_again():
    graphs = to_graphs(load_case("ieee9"))
    before = LaplacianSolve()(graphs.power, graphs)
    graphs.weight *= 2
    np.testing.assert_allclose(LaplacianSolve()(graphs.power, graphs), before / 2)


@pytest.mark.parametrize(("variant", "algorithm"), [("XB", 2), ("BX", 3)])
def test_fast_decoupled_is_no_weaker_than_pypowers(variant, algorithm):
    grid = load_case("ieee118")
    graphs = to_graphs(grid)
    case = grid.to_ppc()
    case["bus"][:, 7:9] = 1, case["bus"][68, 8]
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_ALG=algorithm, PF_MAX_IT_FD=4, PF_TOL=1e-14)
    theirs = runpf(case, options)[0]["bus"]
    theirs = torch.from_numpy(theirs[:, 7] * np.exp(1j * np.deg2rad(theirs[:, 8])))
    assert power_balance(graphs, fast_decoupled(graphs, 4, variant)) < 1.5 * power_balance(graphs, theirs)
    solved = pypower_case(grid)["bus"]
    np.testing.assert_allclose(fast_decoupled(graphs, 20, variant).abs(), solved[:, 7], atol=1e-9)
