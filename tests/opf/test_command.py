"""`gnn-lse opf`: its tables, what it prints, and handing its optima on to a power flow."""

import json

import numpy as np
import pandas as pd
import pytest
from dispatch.recheck import awkward_case
from numpy.testing import assert_allclose
from opf.truth import quietly

from gnn_lse import OPF, load_case

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
TABLE = (
    "scenario,load_scale,outages,gen_outages\n=low,0.7,,\nmid,0.8,3,4\nhuge,3,,\ncut,0.8,34,\nhigh,0.9,16,\n"
)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", 2)
    (tmp_path / "case.json").write_text(json.dumps(awkward_case(), default=np.ndarray.tolist))
    (tmp_path / "t.csv").write_text(TABLE)
    return tmp_path


def test_the_headline_command(command, files, capsys):
    assert command("opf", "ieee118", "--out", "results") == 0
    assert "129,660.6" in capsys.readouterr().out
    assert len(list((files / "results").iterdir())) == 6


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_it_writes_what_python_returns(command, files, capsys, form):
    assert (
        command("opf", "case.json", "--scenarios", "t.csv", "--out", "out", "--format", form, "--audit", 9)
        == 1
    )
    grid, scale = quietly(awkward_case()), np.array([[0.7], [0.8], [3], [0.8], [0.9]])
    best = OPF(grid).solve(
        grid.pd * scale, grid.qd * scale, [[], [2], [], [33], [15]], gen_outages=[[], [3], [], [], []]
    )
    labels = np.array(["'=low" if form == "csv" else "=low", "mid", "huge", "cut", "high"])
    for table in ("summary", "bus", "branch", "gen", "causes", "scenarios"):
        written, expected = getattr(pd, f"read_{form}")(f"out/{table}.{form}"), best.to_pandas(table)
        assert list(written) == list(expected) and list(written.scenario) == list(
            labels[expected.scenario - 1]
        )
        numbers = expected.select_dtypes("number").drop(columns="scenario")
        assert_allclose(written[numbers.columns].astype(float), numbers.astype(float), atol=1e-9)
    printed = capsys.readouterr().out
    for text in (
        "3 of 5 scenarios optimal",
        "2 infeasible (huge, cut)",
        "2.8 MW short at bus 26",
        "3 random",
    ):
        assert text in printed
    assert abs(float(printed.split("Audit")[1].split("%")[0])) < 2e-4


@pytest.mark.parametrize("options", [[], ["--shed-price", 50, "--audit", 5]])
def test_solving_its_scenarios_gives_the_same_flows(command, files, capsys, options):
    assert command("opf", "case.json", "--scenarios", "t.csv", "--out", "out", *options) == (not options)
    assert not options or abs(float(capsys.readouterr().out.split("Audit")[1].split("%")[0])) < 2e-4
    assert command("solve", "case.json", "--scenarios", "out/scenarios.csv", "--out", "again") == 0
    optimal, again = (
        pd.read_csv(f"{folder}/branch.csv").dropna(subset="pf_mw") for folder in ("out", "again")
    )
    assert len(again) == 41 * (5 if options else 3)
    assert_allclose(again[["pf_mw", "qf_mvar"]], optimal[["pf_mw", "qf_mvar"]], atol=1e-4)


def test_no_pmin_lets_units_go_down_to_zero(command, files):
    (files / "t.csv").write_text("load_scale\n0.3\n")
    assert command("opf", "ieee24", "--scenarios", "t.csv") == 1
    assert command("opf", "ieee24", "--scenarios", "t.csv", "--no-pmin", "--out", "out") == 0
    assert (pd.read_csv("out/gen.csv").pg_mw < load_case("ieee24").pmin - 1).any()


def test_a_users_table_is_never_replaced_and_results_never_mix(command, files, capsys):
    (files / "scenarios.csv").write_text(TABLE)
    assert command("opf", "ieee9", "--out", ".") == 2 and "would replace" in capsys.readouterr().err
    assert command("solve", "ieee9", "--out", ".") == 0 and (files / "scenarios.csv").read_text() == TABLE
    for arguments, kept in (
        (["opf"], True),
        (["opf"], True),
        (["solve", "--scenarios", "out/scenarios.csv"], True),
        (["solve"], False),
    ):
        assert command(*arguments, "ieee9", "--out", "out") == 0
        assert (files / "out/scenarios.csv").exists() == (files / "out/causes.csv").exists() == kept


def test_dispatch_without_a_model_points_here(command, capsys):
    assert command("dispatch", "ieee9") == 0 and "gnn-lse opf" in capsys.readouterr().out
