"""gridfm-datakit folders, written here in its layout from PYPOWER's solutions."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pypower.api import ppoption, runpf

from gnn_lse import InputError, Solver, load_case
from gnn_lse.data.settings import DataSettings
from gnn_lse.data.stored import labelled_block, split_power_flows
from gnn_lse.grid.scenarios import strip_padding
from gnn_lse.io.datasets.opening import open_stored_set

LOADS, VARIANTS = 10, 3  # intact, a branch open, a generator off


def solved_tables(base_mva=100.0):
    rng, parts = np.random.default_rng(0), {"bus": [], "gen": [], "branch": []}
    for load, variant in np.ndindex(LOADS, VARIANTS):
        case = load_case("ieee14").to_ppc() | {"baseMVA": base_mva}
        case["bus"][:, 2:4] *= np.random.default_rng(load).uniform(0.7, 1.1, (14, 1))
        case["bus"][7, 1], case["bus"][3, 4], case["branch"][7, 9] = (
            1,
            2.0,
            3.0,
        )  # a unit on a load bus, GS, a shift
        case["gen"][:, [2, 5]] *= rng.uniform(0.99, 1.01, (5, 2))
        case["branch"][:, 2:4] *= rng.uniform(0.8, 1.2, (20, 2))
        case["branch"][2 + load % 4, 10], case["gen"][1 + load % 4, 7] = variant != 1, variant != 2
        solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))[0]
        bus, gen, branch = (solved[name].T for name in parts)
        tables = {
            "bus": {
                "bus": range(14),
                "Pd": bus[2],
                "Qd": bus[3],
                "Vm": bus[7],
                "Va": bus[8],
                "PV": bus[1] == 2,
            }
            | {"REF": bus[1] == 3, "GS": bus[4] / base_mva, "BS": bus[5] / base_mva},
            "gen": {
                "idx": range(5),
                "bus": gen[0] - 1,
                "p_mw": gen[1],
                "q_mvar": gen[2],
                "in_service": gen[7],
            },
            "branch": {"idx": range(20), "from_bus": branch[0] - 1, "to_bus": branch[1] - 1, "r": branch[2]}
            | {"x": branch[3], "b": branch[4], "tap": branch[8], "shift": branch[9], "br_status": branch[10]},
        }
        for name, table in tables.items():
            numbers = {"scenario": 5 + VARIANTS * load + variant, "load_scenario_idx": float(load)}
            parts[name].append(pd.DataFrame(table, dtype=float).assign(**numbers))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}


@pytest.fixture(scope="module")
def tables():
    return solved_tables()


def written(folder, tables, partitioned=False):
    (folder / "raw").mkdir(parents=True)
    for name, table in tables.items():
        table = table.sample(frac=1, random_state=0).assign(scenario_partition=lambda t: t.scenario // 3)
        by = ["scenario_partition"] if partitioned else None
        table.to_parquet(folder / f"raw/{name}_data.parquet", partition_cols=by, index=False)
    return folder


@pytest.mark.parametrize(("partitioned", "base_mva"), [(False, 100.0), (True, 250.0)])
def test_the_solver_reproduces_their_voltages(tmp_path, partitioned, base_mva):
    tables = solved_tables(base_mva)
    folder = written(tmp_path / "town", tables, partitioned)
    grid, (vm, va) = (
        load_case(folder),
        (tables["bus"][key].to_numpy().reshape(-1, 14) for key in ("Vm", "Va")),
    )
    assert (grid.name, load_case(folder / "raw").name, grid.base_mva) == ("town", "town", base_mva)
    np.testing.assert_allclose(Solver(grid).solve().va, va[:1], atol=1e-6)
    s = labelled_block(grid, open_stored_set(folder).read_whole()).scenarios
    result = Solver(grid).solve(
        s.pd, s.qd, s.pg, s.vg, s.opened(), gen_outages=strip_padding(s.gen_outages), r=s.r, x=s.x
    )
    np.testing.assert_allclose(result.vm, vm, atol=1e-8)
    np.testing.assert_allclose(result.va, va, atol=1e-6)


@pytest.mark.parametrize(("samples", "sizes"), [(4000, [18, 6, 6]), (20, [12, 3, 3])])
def test_no_load_scenario_lies_in_two_parts(tables, tmp_path, samples, sizes):
    folder = written(tmp_path, tables)
    parts = split_power_flows(load_case(folder), DataSettings(samples, path=str(folder)))
    loads = [set(part.scenarios.pd[:, 2]) for part in parts]
    assert [len(part) for part in parts] == sizes
    assert len(set.union(*loads)) == sum(map(len, loads)) == sum(sizes) / VARIANTS


def cell(table, column, row, value):
    def change(tables):
        tables[table].loc[row, column] = value

    return change


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda t: t.pop("gen"), "gen_data.parquet: no such file"),
        (lambda t: t["bus"].pop("Vm"), "lacks the column Vm"),
        (lambda t: t.update(bus=t["bus"].assign(Va=np.deg2rad(t["bus"].Va))), "angles in degrees"),
        (lambda t: t.update(bus=t["bus"].assign(BS=100 * t["bus"].BS)), "BS in p.u."),
        (lambda t: t.update(bus=t["bus"].assign(Pd="many")), "not a readable Parquet table of numbers"),
        (lambda t: t.update(bus=t["bus"].assign(bus=t["bus"].bus + 1)), "each bus from 0 to 13"),
        (lambda t: t.update(branch=t["branch"].drop(index=45)), "scenario 7 needs one row for each idx"),
        (lambda t: t.update(gen=t["gen"][5:]), "scenario 5 is in only one of"),
        (lambda t: t.update(gen=t["gen"].assign(bus=t["gen"].bus - 1)), "names bus -1"),
        (lambda t: t.update(bus=t["bus"].assign(load_scenario_idx=0)), "needs at least 3"),
        (cell("bus", "Pd", 30, np.nan), "Pd is empty or not finite in scenario 7"),
        (cell("bus", "Pd", 30, 999), "scenario 7 leave a mismatch"),
        (cell("branch", "tap", 45, 0.9), "tap differs between scenarios 5 and 7"),
        (cell("branch", "br_status", 45, 2), "other than 0 and 1"),
        (cell("gen", "in_service", 10, 0), "scenario 7 has no generator at a slack"),
    ],
)
def test_damage_is_named(tables, tmp_path, change, told):
    change(tables := {name: table.copy() for name, table in tables.items()})
    folder = written(tmp_path, tables)
    with pytest.raises(InputError, match=told):
        split_power_flows(load_case(folder), DataSettings(4000, path=str(folder)))


@pytest.mark.parametrize(("case", "told"), [("ieee9", "are not ieee9's"), ("ieee14", "the grid is another")])
def test_another_grid_is_refused(tables, tmp_path, case, told):
    with pytest.raises(InputError, match=told):
        split_power_flows(load_case(case), DataSettings(4000, path=str(written(tmp_path, tables))))


def test_a_run_on_a_folder_follows_it_when_moved_and_notices_an_edit(
    tables, tmp_path, command, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "town", tables, partitioned=True)
    train = ("train", "case=datakit", "budget=smoke", "model.hidden=8", "hydra.run.dir=run")
    assert command(*train) == 2 and "needs data.path" in capsys.readouterr().err
    assert command(*train, "data.path=town") == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert (metrics["case"], metrics["training"]["samples"]) == ("town", 30)
    for suite, count in (("test", 6), ("n1", 4)):
        row = metrics["suites"][suite]["solver"]
        assert row["scenarios"] == count and row["vm_mae"] < 1e-8

    (tmp_path / "elsewhere").mkdir()
    shutil.move("town", "elsewhere")
    evaluate = ("evaluate", "model_file=run", "hydra.run.dir=again")
    assert command(*evaluate) == 2 and "Add data.path=FOLDER" in capsys.readouterr().err
    assert command(*evaluate, "data.path=elsewhere/town") == 0
    again = json.loads((tmp_path / "again/metrics.json").read_text())
    assert again["suites"]["test"]["model"]["vm_mae"] == metrics["suites"]["test"]["model"]["vm_mae"]
    assert command(*train, "data.path=elsewhere/town") == 0 and "Skipping" in capsys.readouterr().out

    written(tmp_path / "fewer", {name: table[table.scenario < 30] for name, table in tables.items()})
    assert command(*train, "data.path=fewer") == 2 and "grid was" in capsys.readouterr().err
    assert command(*evaluate, "data.path=fewer") == 2 and "differs from the data" in capsys.readouterr().err
