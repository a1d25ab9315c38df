"""Tripped generators, varied impedances and optimal dispatch, against PYPOWER on the edited case."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pypower.api import ppoption, runopf, runpf

from gnn_lse import load_case
from gnn_lse.data.batch import Batch
from gnn_lse.data.cache import read_labelled, write_labelled
from gnn_lse.data.labels import LABELLERS, label_with_pypower
from gnn_lse.data.recipes import generate_labelled
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.data.settings import DataSettings
from gnn_lse.evaluation.settings import REFINERS, EvaluationSettings, RefineSettings, ScoringSettings
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios, mismatch
from gnn_lse.models.gnn import EdgeGNN
from gnn_lse.models.physics import Physics
from gnn_lse.models.pyg import PyGNetwork
from gnn_lse.models.unrolled import UnrolledGNN
from gnn_lse.powerflow.refine import Refiner
from gnn_lse.tasks.power_flow.scoring.methods import MethodComparison
from gnn_lse.tasks.power_flow.scoring.metrics import scenario_errors, summarise_errors
from gnn_lse.tasks.power_flow.splits import build_splits

DATA = Path(__file__).parents[1] / "data"
QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)
VARIED = {"outage_shares": [0.2, 0.4, 0.4], "gen_outage_share": 0.5, "impedance_spread": 0.2}
CASES = [
    "ieee14",
    "ieee24",
    *(
        DATA / f"cases/{name}.m"
        for name in ("tap_and_phase_shift", "generator_on_a_load_bus", "parallel_and_open_lines")
    ),
]


def sample(grid, count=12, **options):
    return sample_scenarios(grid, count, np.random.default_rng(0), (0.7, 1.0), **VARIED | options)


def edited(grid, scenarios, row):
    case = grid.to_ppc()
    case["bus"][:, 2], case["bus"][:, 3] = scenarios.pd[row], scenarios.qd[row]
    case["branch"][:, 2], case["branch"][:, 3] = scenarios.r[row], scenarios.x[row]
    for table, status, off in (("branch", 10, scenarios.outage_rows()), ("gen", 7, scenarios.gen_outages)):
        case[table][off[row][off[row] >= 0], status] = 0
    return case


def test_outages_and_impedances_come_in_their_shares():
    grid = load_case("ieee118")
    network, scenarios = network_of(grid), sample(grid, 2000, gen_outage_share=0.25)
    branches, units = ((table >= 0).sum(axis=1) for table in (scenarios.outages, scenarios.gen_outages))
    np.testing.assert_allclose(np.bincount(branches + units) / 2000, VARIED["outage_shares"], atol=0.03)
    assert units.sum() / (units + branches).sum() == pytest.approx(0.25, abs=0.03)
    assert set(range(54)) - set(scenarios.gen_outages.ravel()) == set(network.balancing)
    assert (scenarios.gen_outages[units == 2, 0] != scenarios.gen_outages[units == 2, 1]).all()
    lossy = network.r > 0
    r, x = scenarios.r[:, lossy] / network.r[lossy], scenarios.x[:, lossy] / network.x[lossy]
    np.testing.assert_allclose(np.quantile([r, x], [0, 0.25, 1]), [0.8, 0.9, 1.2], atol=0.005)
    assert abs(np.corrcoef(r.ravel(), x.ravel())[0, 1]) < 0.01


@pytest.mark.parametrize("labeller", LABELLERS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: Path(case).stem)
def test_labels_are_runpfs_on_the_edited_case(case, labeller):
    grid = load_case(case)
    labelled = LABELLERS[labeller](grid, sample(grid))
    assert len(labelled) > 8 and (labelled.scenarios.gen_outages >= 0).any()
    for row, voltage in enumerate(labelled.voltage):
        bus = runpf(edited(grid, labelled.scenarios, row), QUIET)[0]["bus"]
        np.testing.assert_allclose(voltage, bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8])), atol=1e-7, rtol=0)


@pytest.mark.parametrize("case", ["ieee118", DATA / "cases/isolated_bus.m"], ids=["ieee118", "isolated_bus"])
def test_both_labellers_make_the_same_data_in_files_of_their_own(case, tmp_path):
    settings = DataSettings(60, cache_dir=str(tmp_path))
    theirs, ours = (
        build_splits(load_case(case), replace(settings, labeller=name)).train for name in LABELLERS
    )
    np.testing.assert_array_equal(ours.scenarios.pd, theirs.scenarios.pd)
    assert 0 < abs(ours.voltage - theirs.voltage).max() < 1e-7
    assert len(list(tmp_path.glob("*.safetensors"))) == 6


def test_the_compiled_labeller_leaves_out_what_has_no_solution():
    grid = load_case("ieee14")
    labelled = LABELLERS["compiled"](grid, Scenarios.of(grid, grid.pd * [[1], [50], [2]]))
    assert labelled.unsolved == 1 and labelled.scenarios.pd[:, 2].tolist() == [grid.pd[2], 2 * grid.pd[2]]


def test_opf_dispatch_is_runopfs_under_some_order_of_the_costs():
    grid = load_case("ieee9")
    recipe = DataSettings(100, load_range=[1, 1], dispatch="opf").recipe(grid, 30, [0], [1])
    found, optima = generate_labelled(grid, recipe).scenarios.pg, []
    for order in ([0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]):
        case = grid.to_ppc()
        optima.append(runopf(case | {"gencost": case["gencost"][order]}, QUIET)["gen"][:, 1])
    distance = abs(found[:, None] - optima).max(axis=2)
    assert distance.min(axis=1).max() < 0.05 and len(set(distance.argmin(axis=1))) == 6


def test_the_cache_keeps_the_variations_and_the_stored_version_2_opens(tmp_path):
    grid = load_case("ieee9")
    labelled = label_with_pypower(grid, sample(grid, 5))
    write_labelled(tmp_path / "new.safetensors", labelled)
    np.testing.assert_equal(
        vars(read_labelled(tmp_path / "new.safetensors").scenarios), vars(labelled.scenarios)
    )
    stored = read_labelled(DATA / "release-0.2/dataset.safetensors")
    assert (stored.scenarios.gen_outages >= 0).any() and stored.scenarios.r.shape == (len(stored), 9)
    assert abs(mismatch(network_of(grid), stored.scenarios, stored.voltage)).max() < 2e-8


@pytest.fixture(params=CASES[:3], ids=lambda case: Path(case).stem)
def varied(request):
    torch.manual_seed(0)
    grid = load_case(request.param)
    labelled = label_with_pypower(grid, sample(grid, 20))
    return grid, labelled, Batch.of(network_of(grid), labelled.scenarios, labelled.voltage)


def test_mismatches_are_those_of_the_edited_case(varied):
    grid, labelled, batch = varied
    network, off = (
        network_of(grid),
        labelled.voltage + np.random.default_rng(1).normal(0, 0.02, labelled.voltage.shape),
    )
    grids = [load_case(edited(grid, labelled.scenarios, row)) for row in range(len(off))]
    expected = np.vstack(
        [mismatch(network_of(own), Scenarios.of(own), v[None]) for own, v in zip(grids, off, strict=True)]
    )
    np.testing.assert_allclose(mismatch(network, labelled.scenarios, off), expected, atol=1e-12)
    np.testing.assert_allclose(Physics(network).mismatch(torch.tensor(off), batch), expected, atol=1e-12)
    balance = summarise_errors(scenario_errors(network, labelled.scenarios, off, labelled.voltage))[
        "power_balance"
    ]
    assert balance == pytest.approx(np.sqrt(expected.real**2 + expected.imag**2).mean())


def test_starts_and_lse_are_those_of_the_edited_case(varied):
    grid, labelled, _ = varied
    refiner, scenarios = Refiner(grid), labelled.scenarios
    dc = refiner.dc(scenarios)
    refined = refiner.lse(scenarios, dc).voltage
    for row in range(8):
        own = load_case(edited(grid, scenarios, row))
        np.testing.assert_allclose(dc[[row]], Refiner(own).dc(Scenarios.of(own)), atol=1e-9)
        np.testing.assert_allclose(
            refined[[row]], Refiner(own).lse(Scenarios.of(own), dc[[row]]).voltage, atol=1e-9
        )


def test_every_converging_method_reaches_the_labels(varied):
    grid, labelled, _ = varied
    settings = ScoringSettings(
        RefineSettings(list(REFINERS), 3, None, 100, 20), EvaluationSettings(["test"], 1, 8, 0, 1)
    )
    outcomes = MethodComparison(grid, UnrolledGNN(grid), labelled.voltage, settings).run(labelled)
    for name in ("model+chord", "model+nr", "base+chord", "solver", "flat+nr", "nr", "fdpf"):
        assert outcomes[name].row["within_tol"] == 1 and outcomes[name].errors.phasor.max() < 1e-6, name


def test_the_unrolled_kernel_is_its_torch_twin(varied):
    grid, labelled, batch = varied
    model = UnrolledGNN(grid).eval()
    for weight in model.parameters():
        weight.data += 0.05 * torch.randn(weight.shape)
    predicted = model.predict(labelled.scenarios)
    np.testing.assert_allclose(model(batch).detach(), predicted, atol=2e-6)
    assert np.median(abs(predicted - labelled.voltage).max(axis=1)) < 1e-3


@pytest.mark.parametrize(
    "build", [EdgeGNN, PyGNetwork, lambda grid: PyGNetwork(grid, "TAGConv")], ids=["gnn", "gat", "tag"]
)
def test_graph_models_see_each_scenarios_impedances_and_roles(varied, build):
    grid, _, batch = varied
    model, network = build(grid).eval(), network_of(grid)
    model.prepare(batch)
    nominal = torch.tensor(network.r + 1j * network.x).expand_as(batch.impedance)
    seen, blind, same = (model(batch._replace(impedance=own)) for own in (batch.impedance, None, nominal))
    torch.testing.assert_close(same, blind, atol=1e-5, rtol=0)
    assert ((seen - blind).abs().amax(1) > 1e-5).all()
    changed = (batch.kind != torch.tensor(network.kind)).any(1)
    assert torch.equal((model(batch._replace(kind=None)) != seen).any(1), changed)
    torch.testing.assert_close(model(batch.take(slice(3, 4))), seen[3:4], atol=1e-5, rtol=0)
