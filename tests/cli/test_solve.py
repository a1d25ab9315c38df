"""`gnn-lse solve` and `gnn-lse contingency`, as a user runs them."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq
import pytest
from matplotlib.image import imread
from pypower.api import ppoption, runpf

from gnn_lse import load_case
from gnn_lse.cli.main import main
from gnn_lse.grid.columns import Branch, Bus
from gnn_lse.studies import study

CASES = Path(__file__).parents[1] / "data" / "cases"
EXAMPLES = Path(__file__).parents[2] / "examples"
TOWN, TABLE = EXAMPLES / "town.m", EXAMPLES / "scenarios.csv"

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(study, "_MOST_ROWS_PER_CHUNK", 4)


def run(*arguments, table=None):
    if table:
        Path("t.csv").write_text(table, encoding="utf-8")
        arguments = (*arguments, "--scenarios", "t.csv")
    return main([str(argument) for argument in arguments])


def result(name, form="csv"):
    table = (pa_csv.read_csv if form == "csv" else pq.read_table)(f"out/{name}.{form}")
    return {column: table[column].to_numpy() for column in table.column_names}


def files(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def pypower(ppc):
    solved, converged = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return solved


@pytest.mark.parametrize("case", sorted(path.stem for path in CASES.glob("*.json")))
def test_written_tables_hold_matpowers_answer(case):
    answer = json.loads((CASES / f"{case}.json").read_text())
    assert run("solve", CASES / f"{case}.m", "--out", "out") == 0
    bus, written = result("bus"), result("branch") | result("gen")
    assert bus["bus"].tolist() == answer["bus"]
    for column, key in (("vm_pu", "vm"), ("va_deg", "va")):
        np.testing.assert_allclose(
            bus[column], np.where(answer["in_service"], answer[key], np.nan), atol=1e-6
        )
    for column in ("pf_mw", "qf_mvar", "pt_mw", "qt_mvar", "pg_mw", "qg_mvar"):
        np.testing.assert_allclose(written[column], answer[column[:2]], atol=1e-5)


def test_reactive_limits():
    assert run("solve", CASES / "reactive_limit_binds.m", "--q-limits", "--out", "out") == 0
    answer = json.loads((CASES / "reactive_limit_binds.json").read_text())
    np.testing.assert_allclose(result("bus")["vm_pu"], answer["vm_q_limits"], atol=1e-7)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("duplicate_bus", "bus 3 (row 7): duplicate"),
        ("unknown_bus", "branch 8 (5-16): unknown bus 16"),
        ("unknown_code", "line 27: 'apply_winter_ratings'"),
        ("zero_impedance", "branch 5 (3-4): zero impedance"),
    ],
)
def test_refused_cases_exit_2_with_one_line(case, cause, capsys):
    assert run("solve", CASES / f"refuse_{case}.m", "--out", "out") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert f"refuse_{case}.m" in line
    assert not files(".")


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_example_table(form, capsys):
    assert run("solve", TOWN, "--scenarios", TABLE, "--out", "out", "--format", form) == 0
    ppc = load_case(TOWN).to_ppc()  # the table's last row, by hand
    ppc["bus"][:, [Bus.PD, Bus.QD]] *= 0.9
    ppc["bus"][4, [Bus.PD, Bus.QD]] = 38, 14
    ppc["gen"][1, 1], ppc["branch"][5, Branch.STATUS] = 40, 0
    vm = pypower(ppc)["bus"][:, Bus.VM]
    bus, summary = result("bus", form), result("summary", form)
    np.testing.assert_allclose(bus["vm_pu"][bus["scenario"] == "line 1-6 in repair"], vm, atol=1e-7)
    assert list(summary)[:4] == ["scenario", "converged", "status", "mismatch"]
    printed = capsys.readouterr().out
    assert "6 of 6 scenarios solved" in printed
    assert f"{vm.min():.4f} p.u. at bus 61, scenario line 1-6 in repair" in printed
    assert f"{summary['losses_mw'].mean():.5g} MW on average" in printed


def test_unsolved_scenarios_exit_1_and_the_rest_are_written(capsys):
    assert run("solve", TOWN, "--out", "out", table="scenario,load_scale\n=a,1\ntoo much,50\n") == 1
    assert result("summary")["scenario"].tolist() == ["'=a", "too much"]
    assert result("summary")["converged"].tolist() == [True, False]
    assert np.isnan(result("bus")["vm_pu"]).tolist() == [False] * 8 + [True] * 8
    assert "no_solution (too much)" in capsys.readouterr().out


@pytest.mark.parametrize(("case", "scale", "status"), [(TOWN, 1, 0), ("ieee33", 1, 0), (TOWN, 50, 1)])
def test_plots(case, scale, status):
    assert run("solve", case, "--plot", table=f"load_scale\n{scale}\n{scale * 1.1:.2f}\n") == status
    assert sorted(files(".")) == ["branch_loading.png", "t.csv", "voltage_profile.png"]
    for name in ("branch_loading.png", "voltage_profile.png"):
        red, _, blue = imread(name).T[:3]
        assert ((blue - red > 0.5).sum() > 100) == (status == 0)


def test_a_late_bad_row_keeps_the_earlier_result(capsys):
    run("solve", TOWN, "--out", "out")
    earlier = files()
    assert run("solve", TOWN, "--out", "out", table="load_scale\n" + "1\n" * 9 + "x\n") == 2
    assert "row 11" in capsys.readouterr().err
    assert files() == earlier


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_killed_run_keeps_the_earlier_result(name):
    run("solve", TOWN, "--out", "out")
    earlier, number = files(), getattr(signal, name)
    script = f"""
import os, sys
from gnn_lse.cli.main import main
from gnn_lse.cli.session import Session
Session.progress = lambda self, share: (self._writer.flush(), os.kill(os.getpid(), {int(number)}))
sys.exit(main(sys.argv[1:]))
"""
    command = [sys.executable, "-c", script, "solve", TOWN, "--scenarios", TABLE, "--out", "out"]
    assert subprocess.run(command, check=False).returncode == (130 if name == "SIGTERM" else -number)
    assert {file: Path("out", file).read_bytes() for file in earlier} == earlier
    assert len(os.listdir("out")) == len(earlier) + (name == "SIGKILL")  # its hidden scratch folder


@pytest.mark.parametrize("out", ["file", "file/out", "locked"])
def test_an_unwritable_folder_is_named(out, capsys):
    Path("file").write_text("mine")
    Path("locked").mkdir(mode=0o555)
    if out == "locked" and os.access(out, os.W_OK):
        pytest.skip("permissions do not bind this user")
    assert run("solve", TOWN, "--out", out) == 2
    assert f"{out}: results cannot be written" in capsys.readouterr().err
    assert Path("file").read_text() == "mine"


def test_results_never_replace_their_own_table():
    Path("bus.csv").write_text("load_scale\n1\n")
    assert run("solve", TOWN, "--scenarios", "bus.csv", "--out", ".") == 2
    assert files(".") == {"bus.csv": b"load_scale\n1\n"}


@pytest.mark.parametrize("option", ["--tol=0", "--tol=nan", "--threads=0", "--format=parquet"])
def test_bad_options_exit_2(option):
    with pytest.raises(SystemExit, match="2"):
        run("solve", TOWN, option)


def test_an_unknown_command_gets_a_suggestion(capsys):
    assert run("sovle") == 2
    assert "Did you mean 'solve'?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [(["contingency", "--help"], "numpy"), (["solve", "ieee9", "--plot"], "torch hydra pandapower")],
)
def test_commands_import_only_what_they_need(arguments, unused):
    script = f"""
import sys
from gnn_lse.cli.main import main
try:
    main({arguments})
finally:
    print([name for name in {unused.split()} if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("[]\n")


def test_contingency_against_pypower(capsys):
    assert run("contingency", TOWN, "--out", "out") == 0
    summary, bus, violations = result("summary"), result("bus"), result("violations")
    assert summary["rank"].tolist() == list(range(1, 10))
    assert (summary["outage"][0], summary["buses_cut_off"][0], summary["unserved_mw"][0]) == (9, 1, 9)
    assert sorted(summary["outage"][1:3]) == [7, 8]
    for outage in range(1, 9):
        ppc = load_case(TOWN).to_ppc()
        ppc["branch"][outage - 1, Branch.STATUS] = 0
        solved = pypower(ppc)
        flows = solved["branch"][:, 13:17]
        loading = 100 * np.hypot(flows[:, ::2], flows[:, 1::2]).max(axis=1) / ppc["branch"][:, Branch.RATE_A]
        np.testing.assert_allclose(bus["vm_pu"][bus["outage"] == outage], solved["bus"][:, Bus.VM], atol=1e-7)
        (severity,) = summary["severity"][summary["outage"] == outage]
        assert severity == pytest.approx((loading - 100).clip(0).sum(), abs=1e-4)
    listed = zip(*(violations[key] for key in ("outage", "change", "kind", "element")), strict=True)
    assert list(listed) == [(7, "new", "overload", 8), (8, "new", "overload", 7)]
    assert "branch 9 (6-61)  1 bus cut off, 9 MW unserved" in capsys.readouterr().out


def test_contingency_separates_base_violations_and_lists_unsolved_outages(capsys):
    table = "scenario,pd_61,pd_5,outages\nvillages,17,38,\nworks,9,260,7\n"
    assert run("contingency", TOWN, "--out", "out", "--format=parquet", "--summary-only", table=table) == 1
    assert sorted(files()) == ["summary.parquet", "violations.parquet"]
    summary, violations = result("summary", "parquet"), result("violations", "parquet")
    villages = (violations["scenario"] == "villages") & (violations["kind"] == "overload")
    assert violations["change"][villages & (violations["outage"] == 0)].tolist() == ["base"]
    assert set(violations["change"][villages & (violations["element"] == 9)]) == {"base", "worse"}
    assert set(violations["change"][villages & (violations["element"] == 8)]) == {"new"}
    works = summary["scenario"] == "works"
    assert sorted(summary["outage"][works]) == [1, 2, 3, 4, 5, 6, 8, 9]  # 7 is open already
    assert not summary["converged"][works][0]
    assert f"Outages not solved: {(~summary['converged']).sum()}\n" in capsys.readouterr().out


def test_the_reactive_rule_and_the_slack_reach_the_solver(capsys):
    raw = CASES.parent / "formats" / "qlimit_no_release.raw"
    assert run("solve", raw, "--q-rule", "two-way", "--out", "out") == 0
    assert result("bus")["vm_pu"][1] == pytest.approx(1.04)
    with pytest.warns(UserWarning, match="--q-rule two-way"):
        assert run("solve", raw, "--q-rule", "one-way") == 0

    assert run("solve", "ieee118", table="load_scale\n2\n") == 1
    printed = capsys.readouterr().out
    assert "far outside its P limits" in printed and "collapse" not in printed
    assert run("solve", "ieee118", "--slack", "pmax", table="load_scale\n2\n") == 0
