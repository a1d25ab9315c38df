"""`gnn-lse generate`. Its tables are checked with pandas and PYPOWER, and not with our own reader."""

import errno
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pypower.api import ppoption, runopf, runpf
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader

from gnn_lse import OPF, GridWarning, InputError, load_case
from gnn_lse.datasets import OPFDataset, PowerFlowDataset, writer
from gnn_lse.graphs import mismatch, to_graphs
from gnn_lse.grid.first_reading import full_fingerprint

ROOT = Path(__file__).parents[2]
OUTAGES = ("data.outage_shares=[0.4,0.3,0.3]", "data.gen_outage_share=0.3")
SETTINGS = {
    "flows": (
        "case=ieee14",
        "data.samples=450",
        "data.level_range=[1,4]",
        "data.impedance_spread=0.2",
        *OUTAGES,
    ),
    "optima": (
        *("case=ieee30", "task=opf", "data.samples=220", "data.cost_range=[0.5,2]"),
        *("data.variable_share=0.3", *OUTAGES),
    ),
}
# As in gridfm_datakit/utils/column_names.py and save.py, version 1.1.
DATAKIT_COLUMNS = {
    "bus": "bus Pd Qd Pg Qg Vm Va PQ PV REF vn_kv min_vm_pu max_vm_pu GS BS",
    "gen": "idx bus p_mw q_mvar min_p_mw max_p_mw min_q_mvar max_q_mvar cp0_eur cp1_eur_per_mw "
    "cp2_eur_per_mw2 in_service is_slack_gen",
    "branch": "idx from_bus to_bus pf qf pt qt r x b Yff_r Yff_i Yft_r Yft_i Ytf_r Ytf_i Ytt_r Ytt_i "
    "tap shift ang_min ang_max rate_a br_status",
    "y_bus": "index1 index2 G B",
}


@pytest.fixture(scope="module")
def sets(tmp_path_factory, command):
    folder = tmp_path_factory.mktemp("sets")
    for name, settings in SETTINGS.items():
        assert command("generate", *settings, "data.workers=2", f"out={folder / name}") == 0
    return folder


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tables(folder):
    frames = (pd.read_parquet(folder / f"raw/{name}_data.parquet") for name in DATAKIT_COLUMNS)
    return [frame.sort_values("scenario", kind="stable") for frame in frames]


def wide(table, *columns):
    return [table[column].to_numpy().reshape(table.scenario.nunique(), -1) for column in columns]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def imbalance(folder, base_mva=100):
    """The largest mismatch of any bus, in MW or MVAr, by the admittance matrix and by the flows."""
    bus, gen, branch, y_bus = tables(folder)
    pd_, qd, pg, qg, vm, va, gs, bs = wide(bus, "Pd", "Qd", "Pg", "Qg", "Vm", "Va", "GS", "BS")
    voltage = vm * np.exp(1j * np.deg2rad(va))
    current, leaving, supplied = np.zeros((3, *vm.shape), complex)
    admittance = (y_bus.G + 1j * y_bus.B).to_numpy()
    np.add.at(current, (y_bus.scenario, y_bus.index1), admittance * voltage[y_bus.scenario, y_bus.index2])
    np.add.at(leaving, (branch.scenario, branch.from_bus), (branch.pf + 1j * branch.qf).to_numpy())
    np.add.at(leaving, (branch.scenario, branch.to_bus), (branch.pt + 1j * branch.qt).to_numpy())
    np.add.at(supplied, (gen.scenario, gen.bus), (gen.p_mw + 1j * gen.q_mvar).to_numpy())
    net = pg - pd_ + 1j * (qg - qd)
    errors = (
        base_mva * voltage * current.conj() - net,
        leaving + base_mva * vm**2 * (gs - 1j * bs) - net,
        supplied - (pg + 1j * qg),
    )
    return np.abs(errors).max()


@pytest.mark.parametrize("name", SETTINGS)
def test_the_tables_have_datakits_layout_and_balance(sets, name):
    manifest = json.loads((sets / name / "manifest.json").read_text())
    count = manifest["scenarios"]
    for table, columns in zip(tables(sets / name), DATAKIT_COLUMNS.values(), strict=True):
        expected = ["scenario", "load_scenario_idx", *columns.split()]
        assert list(table.columns[: len(expected)]) == expected
        assert table.scenario.unique().tolist() == list(range(count))
        assert (table.scenario_partition.astype(int) == table.scenario // 200).all()
        assert np.isfinite(table.drop(columns="scenario_partition").to_numpy(float)).all()
    assert (sets / name / "raw/n_scenarios.txt").read_text() == str(count)
    assert manifest["format"] == 1 and manifest["unsolved"] > 0
    assert imbalance(sets / name) < 1e-5


def test_pypower_finds_the_same_power_flows(sets):
    bus, gen, branch, _ = tables(sets / "flows")
    assert (gen.in_service == 0).any() and (branch.br_status == 0).any()
    assert len(np.unique(wide(bus, "Pd")[0][:, 2])) == 450  # no shard repeats another
    for scenario in range(0, 450, 45):
        b, g, line = (table[table.scenario == scenario] for table in (bus, gen, branch))
        case = load_case("ieee14").to_ppc()
        case["bus"][:, 1:4] = np.column_stack([b.PQ + 2 * b.PV + 3 * b.REF, b.Pd, b.Qd])
        case["gen"][:, 7] = g.in_service
        case["branch"][:, [2, 3, 10]] = line[["r", "x", "br_status"]]
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
        assert converged
        np.testing.assert_allclose(b[["Vm", "Va"]], solved["bus"][:, 7:9], atol=1e-5)
        np.testing.assert_allclose(g[["p_mw", "q_mvar"]], solved["gen"][:, 1:3], atol=1e-4)
        np.testing.assert_allclose(line[["pf", "qf", "pt", "qt"]], solved["branch"][:, 13:17], atol=1e-4)


def test_the_optima_are_those_of_the_stored_inputs(sets, command):
    bus, gen, _, _ = tables(sets / "optima")
    costs = gen.in_service * (gen.cp0_eur + gen.p_mw * (gen.cp1_eur_per_mw + gen.p_mw * gen.cp2_eur_per_mw2))
    np.testing.assert_allclose(gen.cost, costs, atol=1e-9)
    assert (gen.p_mw <= gen.max_p_mw + 1e-5).all() and gen.max_p_mw.nunique() > 100

    assert command("opf", "ieee30", "--scenarios", sets / "optima", "--out", "again") == 0
    again = pd.read_csv("again/summary.csv")
    assert again.scenario.tolist() == list(range(220))
    np.testing.assert_allclose(again.cost, wide(gen, "cost")[0].sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(pd.read_csv("again/bus.csv").price, bus.price, rtol=1e-3, atol=1e-2)


def test_the_multipliers_are_pypowers(command):
    settings = "task=opf", "data.samples=30", "data.cost_range=[0.3,3]", "data.workers=1"
    assert command("generate", "case=ieee30", *settings, "out=set") == 0
    bus, gen, branch, _ = tables(Path("set"))
    binding = set()
    for scenario in range(0, 30, 6):
        b, g, line = (table[table.scenario == scenario] for table in (bus, gen, branch))
        case = load_case("ieee30").to_ppc()
        case["bus"][:, 2:4] = b[["Pd", "Qd"]]
        case["gen"][:, [8, 9]] = g[["max_p_mw", "min_p_mw"]]
        case["gencost"][:, 4:7] = g[["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]]
        case["branch"][:, 10] = line.br_status
        solved = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COMPTOL=1e-9))
        assert solved["success"]
        for ours, theirs, names in (
            (b, solved["bus"][:, 15:17], "vmax vmin"),
            (g, solved["gen"][:, 21:25], "pmax pmin qmax qmin"),
            (line, solved["branch"][:, 17:21], "sf st angmin angmax"),
        ):
            ours = ours[[f"mu_{name}" for name in names.split()]]
            np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=0.5 if "vmax" in names else 0.05)
            binding |= set(ours.columns[ours.max() > 1])
    assert binding >= {"mu_vmax", "mu_st", "mu_pmax", "mu_pmin"}


@pytest.mark.parametrize("name", SETTINGS)
def test_solve_reproduces_a_set(sets, command, name):
    assert command("solve", sets / name, "--scenarios", sets / name, "--out", "again") == 0
    np.testing.assert_allclose(pd.read_csv("again/bus.csv").vm_pu, tables(sets / name)[0].Vm, atol=1e-6)


def test_the_grid_of_a_set_is_the_case(sets):
    grid = load_case(sets / "optima")
    assert (grid.name, full_fingerprint(grid)) == ("ieee30", full_fingerprint(load_case("ieee30")))
    assert OPF(grid).solve().cost == OPF(load_case("ieee30")).solve().cost


@pytest.mark.parametrize("name", SETTINGS)
def test_threads_and_jobs_change_no_byte(sets, command, capsys, name):
    first = ("generate", *SETTINGS[name], "data.workers=1", "out=set", "jobs=2")
    assert command(*first, "job=1") == 0 and "The last job will finish" in capsys.readouterr().out
    with pytest.raises(InputError, match="this set is unfinished"):
        load_case("set")
    assert command(*first, "-m", "job=range(2)") == 0
    assert contents(Path("set")) == contents(sets / name)


def test_another_seed_gives_other_scenarios(sets, command):
    assert command("generate", *SETTINGS["flows"], "data.seed=1", "out=set") == 0
    ours, theirs = (wide(tables(folder)[0], "Pd")[0][:, 2] for folder in (Path("set"), sets / "flows"))
    assert not np.isin(ours, theirs).any()


def test_a_full_disk_keeps_the_finished_shards(sets, command, capsys, monkeypatch):
    usual = writer.parquet.ParquetWriter

    def filling(path, *arguments, **options):
        if "branch_data" in str(path) and "partition=1" in str(path):
            Path(path).write_bytes(b"PAR1")
            raise OSError(errno.ENOSPC, "No space left on device")
        return usual(path, *arguments, **options)

    generate = ("generate", *SETTINGS["flows"], "data.workers=1", "out=set")
    with monkeypatch.context() as patched:
        patched.setattr(writer.parquet, "ParquetWriter", filling)
        assert command(*generate) == 2
    message = capsys.readouterr().err
    assert "the disk is full" in message and "1 of 3 shards are finished" in message

    kept = Path("set/raw/bus_data.parquet/scenario_partition=0/part-0.parquet")
    written = kept.stat().st_mtime_ns
    Path("set/raw/branch_data.parquet/scenario_partition=1/.part-0.parquet.0a1b2c3d.partial").touch()
    assert command(*generate) == 0
    assert kept.stat().st_mtime_ns == written and contents(Path("set")) == contents(sets / "flows")


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:500])])
def test_a_damaged_shard_is_named_and_made_again(sets, command, damage):
    shutil.copytree(sets / "flows", "set")
    damage(Path("set/raw/gen_data.parquet/scenario_partition=1/part-0.parquet"))
    with pytest.raises(InputError, match=r"gen_data.parquet.scenario_partition=1.part-0.parquet: "):
        PowerFlowDataset("set")
    assert command("generate", *SETTINGS["flows"], "out=set") == 0
    assert contents(Path("set")) == contents(sets / "flows")


@pytest.mark.parametrize(
    ("name", "text", "told"),
    [
        ("notes.txt", "mine", "it holds notes.txt"),
        ("grid.json", "{}", "it holds grid.json"),
        ("manifest.json", '{"name": "an app", "format": 1}', "not written by gnn-lse"),
        ("manifest.json", '{"gnn_lse": "data set", "format": 2}', "Upgrade gnn-lse"),
    ],
)
def test_a_folder_that_holds_something_else_is_left_alone(command, capsys, name, text, told):
    Path("mine").mkdir()
    Path("mine", name).write_text(text)
    assert command("generate", "out=mine") == 2 and told in capsys.readouterr().err
    assert contents(Path()) == {Path("mine", name): text.encode()}


@pytest.mark.parametrize(
    ("other", "told"),
    [
        ("data.seed=1", "data.seed is 0 and not 1"),
        ("data.samples=600", "450 and not 600"),
        ("case=ieee9", "ieee9"),
    ],
)
def test_another_set_is_left_alone(sets, command, capsys, other, told):
    before = contents(sets / "flows")
    assert command("generate", *SETTINGS["flows"], other, f"out={sets / 'flows'}") == 2
    assert told in capsys.readouterr().err and contents(sets / "flows") == before


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("", "out needs a value"),
        ("out=set task=dispatch", "power_flow or opf"),
        ("out=set case=many", "one grid"),
        ("out=set case=file", "case.path needs a value"),
        ("out=set job=2 jobs=2", "from 0 to 1"),
        ("out=set data.path=hours.csv", "draws and solves every scenario"),
        ("out=set data.load_range=[30,40]", "only 0 of 40 scenarios"),
        ("out=set task=opf", "no generator costs"),
    ],
)
def test_what_cannot_be_made_is_refused_before_any_file(command, capsys, arguments, told):
    assert command("generate", *arguments.split()) == 2 and told in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_other_costs_are_fitted_but_the_optimum_is_of_the_true_ones(command):
    case = load_case("ieee9").to_ppc()
    case["gencost"] = [[1, 0, 0, 3, 0, 0, 100, 1000 + 200 * k, 300, 7000] for k in range(3)]
    Path("knees.json").write_text(json.dumps(case, default=np.ndarray.tolist))
    with pytest.warns(GridWarning, match="hold a fitted curve"):
        assert (
            command("generate", "case=file", "case.path=knees.json", "task=opf", "data.samples=20", "out=set")
            == 0
        )
    bus, gen, _, _ = tables(Path("set"))
    best = OPF(load_case("knees.json")).solve(*wide(bus, "Pd", "Qd"))
    np.testing.assert_allclose(wide(gen, "cost")[0].sum(axis=1), best.cost, rtol=1e-9)
    assert (
        abs(gen.cp0_eur + gen.p_mw * (gen.cp1_eur_per_mw + gen.p_mw * gen.cp2_eur_per_mw2) - gen.cost).max()
        < 400
    )


ODD_CASES = ("isolated_bus", "two_islands_two_slacks", "unsorted_bus_numbers", "slack_generator_switched_off")
ODD_FILES = [*(f"cases/{name}.m" for name in ODD_CASES), "release-0.3/pp_dc_line.json"]


@pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
@pytest.mark.parametrize("name", ODD_FILES)
def test_any_grid_file_gives_a_set_that_balances(command, name):
    path = ROOT / "tests/data" / name
    settings = ("data.samples=8", "data.load_range=[0.9,1]", "out=set")
    assert command("generate", "case=file", f"case.path={path}", *settings) == 0
    assert imbalance(Path("set"), load_case(path).base_mva) < 1e-4
    assert len(PowerFlowDataset("set")) == 8


def test_power_flow_items_are_to_graphs_with_voltages(sets):
    whole, test = (PowerFlowDataset(sets / "flows", split) for split in (None, "test"))
    assert [len(whole), len(test)] == [450, 68]
    bus, gen, branch, _ = (table[table.scenario == 382 + 7] for table in tables(sets / "flows"))
    graph = to_graphs(
        load_case("ieee14"),
        *wide(bus, "Pd", "Qd"),
        outages=wide(branch, "br_status")[0] == 0,
        gen_outages=wide(gen, "in_service")[0] == 0,
        **dict(zip("rx", wide(branch, "r", "x"), strict=True)),
    )[0]
    item = test[7].to_dict()
    np.testing.assert_allclose(item.pop("y").abs(), bus.Vm)
    torch.testing.assert_close(item, graph.to_dict())

    loader = DataLoader(whole[100:], batch_size=64, shuffle=True, num_workers=1)
    graphs = Batch.from_data_list([graph for batch in loader for graph in batch.to_data_list()])
    assert mismatch(graphs, graphs.y).abs().max() < 1e-7
    expected = wide(tables(sets / "flows")[0], "Vm")[0][100:].sum(axis=1)
    np.testing.assert_allclose(np.sort(graphs.y.abs().view(350, 14).sum(dim=1)), np.sort(expected))


def test_opf_items_hold_the_stored_optima(sets):
    optima = OPFDataset(sets / "optima", "val")
    assert len(optima) == 11
    for position, graph in enumerate(optima):
        bus, gen, branch, _ = (table[table.scenario == 176 + position] for table in tables(sets / "optima"))
        gen, branch = gen[gen.in_service == 1], branch[branch.br_status == 1]
        units = graph["generator"]
        output = units.y[:, 0]
        np.testing.assert_allclose(graph.objective, gen.cost.sum(), rtol=1e-6)
        cost = (units.x[:, 8] * output**2 + units.x[:, 9] * output + units.x[:, 10]).sum()
        np.testing.assert_allclose(cost, graph.objective, rtol=1e-5)
        np.testing.assert_allclose(units.x[:, 3], gen.max_p_mw / 100, rtol=1e-6)
        np.testing.assert_allclose(graph["bus"].price, bus.price, rtol=1e-6)
        lines = graph["ac_line"]
        assert lines.edge_index.T.tolist() == branch[["from_bus", "to_bus"]].to_numpy().tolist()
        np.testing.assert_allclose(lines.edge_label, branch[["pt", "qt", "pf", "qf"]] / 100, atol=1e-6)
    with pytest.raises(InputError, match="power flows, not optima"):
        OPFDataset(sets / "flows")


def test_the_cache_is_reused_until_the_set_changes_or_it_is_damaged(sets):
    shutil.copytree(sets / "optima", "set")
    first = OPFDataset("set", "val", cache_dir="cache")
    first[1]["bus"].x.zero_()
    assert first[2]["bus"].x.any()  # a transform cannot spoil other items
    (file,) = Path("cache").glob("*.items")
    written = file.stat().st_mtime_ns
    assert len(OPFDataset("set", "val", cache_dir="cache")) == 11 and file.stat().st_mtime_ns == written
    file.write_bytes(file.read_bytes()[:-100])
    assert OPFDataset("set", "val", cache_dir="cache")[10].objective > 0
    Path("set/raw/bus_data.parquet/scenario_partition=0/part-0.parquet").write_text("changed")
    with pytest.raises(InputError, match="cut short"):
        OPFDataset("set", "val", cache_dir="cache")


@pytest.mark.parametrize(
    ("name", "model", "case", "tested"),
    [
        ("flows", "gnn_pinn", "ieee14", 30),
        ("flows", "gnn_global", "datakit", 30),
        ("optima", "gnn_opf", "datakit", 30),
    ],
)
def test_a_set_trains_each_model(sets, command, name, model, case, tested):
    quick = (
        "budget=smoke",
        "trainer.max_epochs=1",
        "evaluation.suites=test",
        "evaluation.pypower_scenarios=1",
    )
    train = ("train", f"model={model}", f"case={case}", f"data.path={sets / name}", "hydra.run.dir=run")
    assert command(*train, *quick, "refine=none") == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["suites"]["test"]["model"]["scenarios"] == tested


def test_the_example_learns():
    error, baseline = runpy.run_path(ROOT / "examples/stock_pyg.py")["main"](6, samples=200)
    assert error < baseline
