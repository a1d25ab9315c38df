"""OPFData, GridSFM and PGLearn, on made-up files of their layouts."""

import gzip
import json
import shutil
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from pypower.api import ppoption, runpf
from torch_geometric import datasets as pyg
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GraphConv, to_hetero

from gnn_lse import OPF, GridWarning, InputError, Solver, load_case
from gnn_lse.data.settings import DataSettings
from gnn_lse.data.stored import split_power_flows
from gnn_lse.datasets import OPFDataset, PowerFlowDataset
from gnn_lse.graphs import mismatch

# Each example's number, and the branch and the generator that it lacks. Branch 20 is parallel to branch 2.
EXAMPLES = [(0, 2, None), (1, None, 2), (2, 20, None), (10, 7, None), (13_500, None, 1), (14_250, 4, None)]


def intact_case():
    case = load_case("ieee14").to_ppc()
    case["branch"] = np.vstack([case["branch"], case["branch"][2] * [1, 1, 2, 1.5, *[1] * 9]])
    case["branch"][:, [5, 6, 7, 11, 12]] = 120, 130, 140, -30, 30
    case["branch"][8, 9] = 2.0  # a phase shift
    case["bus"][3, 4] = 1.5  # GS
    case["gen"][0, 3:5] = 50, -50
    return case


def optimum(seed, branch_out, gen_out):
    """PYPOWER's power flow at our optimum, the cost, and the prices."""
    case = intact_case()
    case["bus"][:, 2:4] *= np.random.default_rng(seed).uniform(0.7, 1, (14, 1))
    case["branch"][:, 10] = np.arange(21) != branch_out
    case["gen"][:, 7] = np.arange(5) != gen_out
    best = OPF(load_case(case)).solve()
    case["gen"][:, 1], case["gen"][:, 5] = best.pg[0], best.vg[0]
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))[0], best.cost[0], best.price[0]


@pytest.fixture(scope="module")
def optima():
    return [optimum(*example) for example in EXAMPLES]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_example(case, cost):
    bus = case["bus"]
    on = case["gen"][:, 7] > 0
    gen, gencost = case["gen"][on], case["gencost"][on]
    loads, shunts = (np.flatnonzero(bus[:, columns].any(axis=1)) for columns in ([2, 3], [4, 5]))
    start = intact_case()["gen"][on]
    nodes = {
        "bus": bus[:, [9, 1, 12, 11]],
        "generator": np.column_stack(
            [gen[:, 6], start[:, [1, 9, 8, 2, 4, 3]] / 100, start[:, 5], gencost[:, 4:] * [1e4, 100, 1]]
        ),
        "load": bus[loads, 2:4] / 100,
        "shunt": bus[shunts][:, [5, 4]] / 100,
    }
    edges, flows = {}, {}
    for kind, buses in (("generator", gen[:, 0] - 1), ("load", loads), ("shunt", shunts)):
        edges[f"{kind}_link"] = {"senders": np.arange(len(buses)), "receivers": buses.astype(int)}
    for kind in ("ac_line", "transformer"):
        b = case["branch"]
        b = b[(b[:, 10] > 0) & ((b[:, 8] != 0) == (kind == "transformer"))]
        angles, charging, rates = np.deg2rad(b[:, 11:13]), b[:, [4, 4]] / 2, b[:, 5:8] / 100
        columns = [angles, charging, b[:, 2:4], rates]
        if kind == "transformer":
            columns = [angles, b[:, 2:4], rates, b[:, 8], np.deg2rad(b[:, 9]), charging]
        ends = {"senders": b[:, 0].astype(int) - 1, "receivers": b[:, 1].astype(int) - 1}
        edges[kind] = ends | {"features": np.column_stack(columns)}
        flows[kind] = ends | {"features": b[:, [15, 16, 13, 14]] / 100}
    solved = {"bus": np.column_stack([np.deg2rad(bus[:, 8]), bus[:, 7]]), "generator": gen[:, 1:3] / 100}
    document = {
        "grid": {"nodes": nodes, "edges": edges, "context": [[[100.0]]]},
        "solution": {"nodes": solved, "edges": flows},
        "metadata": {"objective": cost},
    }
    return json.loads(json.dumps(document, default=np.ndarray.tolist))


def write(path, document):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document, default=np.ndarray.tolist))
    return path


@pytest.fixture
def opfdata(optima):
    """Laid out as PyG's reader leaves its download."""
    raw = Path("pyg/dataset_release_1_nminusone/pglib_opf_case14_ieee/raw")
    group = raw / "gridopt-dataset-tmp/dataset_release_1_nminusone/pglib_opf_case14_ieee/group_0"
    for (number, *_), (case, cost, _) in zip(EXAMPLES, optima, strict=True):
        write(group / f"example_{number}.json", as_example(case, cost))
    (raw / "pglib_opf_case14_ieee_0.tar.gz").touch()  # so that it downloads nothing
    return group


@pytest.fixture
def pglearn(optima):
    case = intact_case()
    bus, gen, branch = (case[name].T for name in ("bus", "gen", "branch"))
    loads = np.flatnonzero(bus[2])
    series = 1 / (branch[2] + 1j * branch[3])
    ratio = np.where(branch[8], branch[8], 1) * np.exp(1j * np.deg2rad(branch[9]))
    own = series + 0.5j * branch[4]
    admittances = {
        "": series,
        "ff": own / abs(ratio) ** 2,
        "ft": -series / ratio.conj(),
        "tf": -series / ratio,
    }
    data = {"N": 14, "E": 21, "G": 5, "L": len(loads), "base_mva": 100.0, "ref_bus": 1}
    for ends, y in (admittances | {"tt": own}).items():
        data |= {f"g{ends}": y.real, f"b{ends}": y.imag}
    data |= {"vnom": bus[9], "vmin": bus[12], "vmax": bus[11], "gs": bus[4] / 100, "bs": bus[5] / 100}
    data |= {"pd": bus[2, loads] / 100, "qd": bus[3, loads] / 100, "gen_status": [True] * 5}
    data |= dict(zip(("pgmin", "pgmax", "qgmin", "qgmax"), gen[[9, 8, 4, 3]] / 100, strict=True))
    data |= dict(zip(("c2", "c1", "c0"), (case["gencost"][:, 4:] * [1e4, 100, 1]).T, strict=True))
    data |= {"bus_fr": branch[0], "bus_to": branch[1], "smax": branch[5] / 100, "branch_status": [True] * 21}
    data |= {"dvamin": np.deg2rad(branch[11]), "dvamax": np.deg2rad(branch[12])}
    data["bus_gens"] = [np.flatnonzero(gen[0] == k + 1) + 1 for k in range(14)]
    data["bus_loads"] = [np.flatnonzero(loads == k) + 1 for k in range(14)]
    root = Path("14_ieee")
    text = write(root / "case.json", {"data": data}).read_bytes()
    (root / "case.json").unlink()
    (root / "case.json.gz").write_bytes(gzip.compress(text))

    for split, part in (("train", optima[:4]), ("test", optima[4:]), ("infeasible", optima[:1])):
        b, g, line = (np.stack([each[0][name] for each in part]) for name in ("bus", "gen", "branch"))
        factor = 10 if split == "infeasible" else 1
        files = {
            "input": {"pd": factor * b[:, loads, 2] / 100, "qd": b[:, loads, 3] / 100}
            | {"gen_status": g[..., 7], "branch_status": line[..., 10]},
            "ACOPF/primal": {"vm": b[..., 7], "va": np.deg2rad(b[..., 8])}
            | {"pg": g[..., 1] / 100, "qg": g[..., 2] / 100},
            "ACOPF/dual": {"kcl_p": [100 * each[2] for each in part], "kcl_q": 0 * b[..., 0]},
            "ACOPF/meta": {"primal_objective_value": [each[1] for each in part]},
        }
        (root / split / "ACOPF").mkdir(parents=True)
        for name, arrays in files.items():
            path = root / split / f"{name}.h5"
            with h5py.File(path, "w") as file:
                file.update({key: np.float32(values) for key, values in arrays.items()})
            if split == "test":
                Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
                path.unlink()
    return root


def flat(graph):
    return {(kind, key): value for kind, store in graph.to_dict().items() for key, value in store.items()}


class TwoLayers(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = GraphConv(-1, 8), GraphConv(-1, 2)

    def forward(self, x, edge_index):
        return self.second(self.first(x, edge_index).relu(), edge_index)


def test_items_and_splits_are_those_of_pygs_own_reader(opfdata):
    for split, size in (("train", 4), ("val", 1), ("test", 1)):
        theirs = pyg.OPFDataset("pyg", split, num_groups=1, topological_perturbations=True)
        ours = OPFDataset("pyg", split)
        assert len(ours) == len(theirs) == size
        theirs, ours = (sorted(items, key=lambda graph: graph.objective) for items in (theirs, ours))
        for mine, reference in zip(ours, theirs, strict=True):
            reference.objective = reference.objective.view(1)  # as it is in any split of several examples
            assert mine.metadata() == reference.metadata()
            torch.testing.assert_close(flat(mine), flat(reference), rtol=0, atol=0)

    model = to_hetero(TwoLayers(), theirs[0].metadata())
    batches = (next(iter(DataLoader(items, 4))) for items in (theirs, OPFDataset("pyg", "test")))
    torch.testing.assert_close(*(model(batch.x_dict, batch.edge_index_dict) for batch in batches))


def test_another_format_gives_the_same_items(opfdata, pglearn, optima):
    whole = OPFDataset(pglearn)
    assert [len(whole), len(OPFDataset(pglearn, "test")), len(OPFDataset(pglearn / "train"))] == [6, 2, 4]
    for mine, reference, (_, _, price) in zip(whole, OPFDataset(opfdata), optima, strict=True):
        np.testing.assert_allclose(mine["bus"].pop("price"), price, rtol=1e-6)
        del mine["bus"].price_q
        for graph in (mine, reference):  # PGLearn has no starting values, and no ratings B and C
            graph["generator"].x[:, [1, 4, 7]] = 0
            graph["ac_line"].edge_attr[:, 7:] = graph["transformer"].edge_attr[:, 5:7] = 0
        torch.testing.assert_close(flat(mine), flat(reference), atol=1e-5, rtol=1e-5)


def test_an_example_as_a_case_reproduces_its_solution(opfdata, optima):
    grid = load_case(opfdata / "example_10.json")
    case, cost, _ = optima[3]
    assert (grid.name, len(grid.rating)) == ("example_10", 20)
    result = Solver(grid).solve()
    np.testing.assert_allclose([result.vm[0], result.va[0]], case["bus"][:, 7:9].T, atol=1e-6)
    np.testing.assert_allclose(OPF(grid).solve().cost, cost, rtol=1e-6)


@pytest.mark.parametrize("own_case", [True, False])
@pytest.mark.parametrize("name", ["opfdata", "pglearn"])
def test_the_commands_find_the_stored_solutions(request, command, optima, name, own_case):
    folder = request.getfixturevalue(name)
    other = intact_case()  # in another order, and with a unit that is off
    other["branch"] = other["branch"][::-1]
    other["gen"] = np.vstack([other["gen"][1] * (np.arange(21) != 7), other["gen"]])
    other["gencost"] = other["gencost"][[0, 0, 1, 2, 3, 4]]
    case = folder if own_case else write("other.json", other)
    with warnings.catch_warnings(action="error", category=GridWarning):
        assert command("opf", case, "--scenarios", folder, "--out", "best") == 0
        assert command("solve", case, "--scenarios", folder, "--out", "flows") == 0
    np.testing.assert_allclose(pd.read_csv("best/summary.csv").cost, [each[1] for each in optima], rtol=1e-6)
    stored = np.concatenate([each[0]["bus"][:, 7] for each in optima])
    np.testing.assert_allclose(pd.read_csv("flows/bus.csv").vm_pu, stored, atol=1e-6)


def test_a_split_of_pglearn_serves_alone(pglearn, command):
    assert command("opf", pglearn, "--scenarios", pglearn / "test", "--out", "best") == 0
    assert pd.read_csv("best/summary.csv").scenario.tolist() == ["test/0", "test/1"]
    assert command("opf", pglearn / "case.json.gz", "--scenarios", pglearn / "infeasible") == 1
    with pytest.raises(InputError, match="none of its scenarios has a solution"):
        OPFDataset(pglearn / "infeasible")
    with pytest.raises(InputError, match="no val split; its scenarios are in train and test"):
        OPFDataset(pglearn, "val")


def test_a_case_that_differs_is_told(pglearn, command, capsys):
    other = intact_case()
    other["branch"][8, 9] = 0
    with pytest.warns(GridWarning, match="the set has other shift than other"):
        assert command("opf", write("other.json", other), "--scenarios", pglearn) == 0
    assert command("opf", "ieee14", "--scenarios", pglearn) == 2
    assert "branches are not ieee14's" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "parts"), [("opfdata", [[0, 1, 2, 3], [4], [5]]), ("pglearn", [[0, 1, 2], [3], [4, 5]])]
)
def test_training_keeps_the_official_splits(request, optima, name, parts):
    folder = request.getfixturevalue(name)
    found = split_power_flows(load_case(folder), DataSettings(4000, path=str(folder)))
    for part, rows in zip(found, parts, strict=True):
        np.testing.assert_allclose(abs(part.voltage), [optima[k][0]["bus"][:, 7] for k in rows], atol=1e-6)
    graphs = next(iter(DataLoader(PowerFlowDataset(folder), 6)))
    assert graphs.num_graphs == 6 and mismatch(graphs, graphs.y).abs().max() < 1e-4


def as_gridsfm(case, cost):
    document = as_example(case, cost)
    document["metadata"] |= {"bus_id_map": list(range(101, 115)), "termination_status": "LOCALLY_SOLVED"}
    return document


def test_gridsfm_keeps_its_numbers_and_gets_its_dc_lines_back(optima):
    case, cost, _ = optima[0]
    document = as_gridsfm(case, cost)
    loads = document["grid"]["nodes"]["load"]
    loads[0][0] -= 0.2  # what is left out of these two is a DC line
    loads[7][0] += 0.195
    with pytest.warns(GridWarning, match="DC lines at bus 102, 111"):
        grid = load_case(write("town.pyg.json", document))
    assert (grid.name, grid.bus_ids[0]) == ("town", 101)
    np.testing.assert_allclose(OPF(grid).solve().cost, cost, rtol=1e-6)

    loads[7][0] -= 0.195  # one changed load is no such line
    assert load_case(write("town.pyg.json", document)).pd[1] == pytest.approx(100 * loads[0][0])


def test_gridsfm_may_flag_outages_and_failures_and_vary_its_limits(optima, command):
    intact, tripped = (as_gridsfm(*each[:2]) for each in (optimum(0, None, None), optima[1]))
    flagged = json.loads(json.dumps(tripped))
    for part, row in (("grid", intact["grid"]["nodes"]["generator"][2]), ("solution", [0, 0])):
        flagged[part]["nodes"]["generator"].insert(2, list(row))
    for k, row in enumerate(flagged["grid"]["nodes"]["generator"]):
        row.append(int(k != 2))
    flagged["grid"]["edges"]["generator_link"] = intact["grid"]["edges"]["generator_link"]
    failed = json.loads(json.dumps(intact))
    failed["metadata"]["termination_status"] = "LOCALLY_INFEASIBLE"
    for row in failed["grid"]["edges"]["ac_line"]["features"]:
        row[6] = 0.01
    for name, document in {"a": intact, "b": flagged, "c": failed}.items():
        write(f"town/{name}.pyg.json", document)

    assert command("opf", "town", "--scenarios", "town", "--out", "best") == 1
    summary = pd.read_csv("best/summary.csv")
    assert summary.status.tolist() == ["optimal", "optimal", "infeasible"]
    assert summary.cost[1] == pytest.approx(optima[1][1], rel=1e-6)
    with pytest.warns(GridWarning, match="left out c.pyg.json"):
        assert [len(graph["generator"].x) for graph in OPFDataset("town")] == [5, 4]


def entry(document, key):
    for part in key.split("."):
        document = document[part]
    return document


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda d: d.pop("solution"), "it lacks solution.nodes.bus"),
        (lambda d: entry(d, "grid.nodes").pop("generator"), "it lacks grid.nodes.generator"),
        (lambda d: entry(d, "grid.nodes.load")[2].pop(), "grid.nodes.load must hold numbers"),
        (lambda d: entry(d, "grid.nodes.load").__setitem__(2, [None, 0]), "has an empty value"),
        (lambda d: entry(d, "solution.nodes.bus").pop(), "needs 2 columns and 14 rows"),
        (lambda d: entry(d, "grid.edges.ac_line.senders").__setitem__(0, 14), "from 0 to 13"),
        (lambda d: entry(d, "grid.edges.ac_line.features")[0].__setitem__(5, 0.5), "another grid"),
        (
            lambda d: [
                entry(d, f"{part}.nodes.bus").append([1] * n) for part, n in (("grid", 4), ("solution", 2))
            ],
            "1[45] buses, not 1[45]",
        ),
        (None, "perhaps cut short"),
    ],
)
@pytest.mark.parametrize("read", [load_case, OPFDataset, PowerFlowDataset])
def test_a_damaged_example_is_named(opfdata, change, told, read):
    path = opfdata / "example_10.json"
    document = json.loads(path.read_text())
    if change is None:
        path.write_text(path.read_text()[:3000])
    else:
        change(document)
        write(path, document)
    with pytest.raises(InputError, match=told) as raised:
        read(opfdata)
    assert "example_10.json" in str(raised.value)


def cut(path):
    path.write_bytes(path.read_bytes()[:700])


def without_array(path):
    with h5py.File(path, "a") as file:
        del file["vm"]


def linked_elsewhere(path):
    without_array(path)
    with h5py.File(path, "a") as file:
        file["vm"] = h5py.ExternalLink("dual.h5", "kcl_p")


@pytest.mark.parametrize(
    ("name", "damage", "told"),
    [
        ("case.json.gz", cut, "cut short"),
        ("case.json.gz", lambda path: path.write_bytes(gzip.compress(b'{"data": {}}')), "it lacks data.N"),
        ("train/input.h5", cut, "cut short"),
        ("test/ACOPF/primal.h5.gz", lambda path: path.write_bytes(path.read_bytes()[:-30]), "cut short"),
        ("train/ACOPF/primal.h5", Path.unlink, "no such file"),
        ("train/ACOPF/primal.h5", without_array, "it lacks the array vm"),
        ("train/ACOPF/primal.h5", linked_elsewhere, "refers to another file"),
        (
            "train/ACOPF/primal.h5",
            lambda path: shutil.copy("14_ieee/infeasible/ACOPF/primal.h5", path),
            "different",
        ),
    ],
)
def test_damage_in_pglearn_is_named(pglearn, name, damage, told):
    damage(pglearn / name)
    with pytest.raises(InputError, match=told) as raised:
        OPFDataset(pglearn)
    assert Path(name).name in str(raised.value)


def test_pglearn_without_h5py_names_the_extra(pglearn, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert len(load_case(pglearn).pd) == 14
    with pytest.raises(InputError, match=r"gnn-lse\[pglearn\]"):
        OPFDataset(pglearn)
