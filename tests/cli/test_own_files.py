"""No command removes or replaces a user's file, and results never mix."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure

from gnn_lse import InputError
from gnn_lse.experiments.run_files import require_no_users_files
from gnn_lse.files import atomic_path
from gnn_lse.io.own_files import is_own_file
from gnn_lse.io.results import result_folder

DATA = Path(__file__).parents[1] / "data"
TABLES = ("summary", "violations", "bus", "branch", "gen", "causes", "scenarios")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def users_file(path):
    if path.suffix == ".parquet":
        pq.write_table(pa.table({"scenario": [1], "bus": [2]}), path)
    elif path.suffix == ".png":
        Figure().savefig(path)
    else:
        path.write_text("scenario,bus,Bus Name\n1,101,Abel\n")
    return path.read_bytes()


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_files_that_a_run_does_not_write_are_left_alone(command, tmp_path, form):
    names = [*(f"{table}.{form}" for table in TABLES[1:]), "report.html", "voltage_profile.png"]
    before = {name: users_file(tmp_path / name) for name in names}
    for _ in range(2):
        assert command("solve", "ieee14", "--out", ".", "--summary-only", "--format", form) == 0
    assert {name: (tmp_path / name).read_bytes() for name in names} == before


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("opf ieee14 --out .", "gen.csv"),
        ("opf ieee14 --out . --summary-only", "causes.csv"),
        ("solve ieee14 --out . --summary-only", "summary.csv"),
        ("solve ieee14 --out . --format parquet", "bus.parquet"),
        ("solve ieee14 --out . --report", "report.html"),
        ("solve ieee14 --plot", "branch_loading.png"),
        ("contingency ieee14 --out . --summary-only", "violations.csv"),
        ("dispatch ieee14 --out .", "branch.csv"),
        ("report .", "results.csv"),
        ("report .", "report.html"),
    ],
)
def test_a_file_in_the_way_is_named_and_kept(command, tmp_path, capsys, arguments, name):
    before = users_file(tmp_path / name)
    assert command(*arguments.split()) == 2
    assert f"{name}: the results would replace" in capsys.readouterr().err
    assert os.listdir() == [name] and (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_every_file_of_every_command_is_known_again(command, tmp_path, form):
    out = ("--out", ".", "--format", form)
    for first in (
        "contingency ieee14 --report --plot",
        "opf ieee14 --report",
        "dispatch ieee14",
        "solve ieee14",
    ):
        assert command(*first.split(), *out) == 0
        assert all(map(is_own_file, tmp_path.iterdir()))
    assert command("solve", "ieee14", "--summary-only", *out) == 0
    assert os.listdir() == [f"summary.{form}"]


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    with (
        pytest.raises(InputError, match=r"bus\.csv"),
        result_folder(tmp_path, "csv", ["bus.csv"], is_own_file) as writer,
    ):
        writer.append("bus", {"x": [1]})
        before = users_file(tmp_path / "bus.csv")
    assert os.listdir() == ["bus.csv"] and (tmp_path / "bus.csv").read_bytes() == before


def test_runs_at_once_leave_one_whole_result(tmp_path):
    def run(number):
        with result_folder(tmp_path, "csv", [f"{table}.csv" for table in TABLES]) as writer:
            for table in TABLES[: 1 + number % len(TABLES)]:
                writer.append(table, {"run": [number]})

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(run, range(80)))
    (text,) = {path.read_text() for path in tmp_path.iterdir()}
    assert len(os.listdir()) == 1 + int(text.split()[1]) % len(TABLES)


def test_what_a_killed_run_left_is_cleared_and_nothing_like_it(command, tmp_path):
    files = [".partial-abcd_123/bus.csv", ".earlier-abcd_123/summary.csv", ".partial-mynotes1/thesis.tex"]
    for name in files:
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    assert command("solve", "ieee14", "--out", ".", "--summary-only") == 0
    assert sorted(os.listdir()) == [".partial-mynotes1", "summary.csv"]


@pytest.mark.parametrize("name", ["scenarios.csv", "gen.csv", "gen.parquet"])
def test_a_result_that_the_user_has_saved_again_is_the_users(command, tmp_path, name):
    out = ("--out", ".", "--format", name.partition(".")[2])
    assert command("opf", "ieee14", *out) == 0
    if name.endswith("csv"):
        pd.read_csv(name).assign(comment="checked").to_csv(name, index=False)
    else:
        pq.write_table(pq.read_table(name).slice(1), name)
    before = (tmp_path / name).read_bytes()
    assert command("opf", "ieee14", *out) == 2
    assert command("solve", "ieee14", "--summary-only", *out) == 0
    assert (tmp_path / name).read_bytes() == before


def test_a_link_to_a_result_is_the_users(command):
    assert command("solve", "ieee14", "--out", "first") == 0
    os.symlink("first/bus.csv", "bus.csv")
    assert command("solve", "ieee14", "--out", ".", "--summary-only") == 0 and os.path.islink("bus.csv")


def test_figures_with_no_mark_are_an_earlier_releases_only_as_a_pair(tmp_path):
    first, second = tmp_path / "voltage_profile.png", tmp_path / "branch_loading.png"
    Figure(figsize=(9, 5)).savefig(first, dpi=140)
    assert not is_own_file(first)
    Figure(figsize=(12.6, 7)).savefig(second, dpi=100)
    assert not is_own_file(second)
    shutil.copy(first, second)
    assert is_own_file(first) and is_own_file(second)


def test_a_report_keeps_a_users_files_in_its_own_folder(command, tmp_path, capsys):
    (tmp_path / "crashed").mkdir()
    (tmp_path / "crashed/error.txt").write_text("The loss is NaN.")
    mine = tmp_path / "report-files/tables/problems.md"
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    assert command("report", ".") == 2 and "problems.md: the results would" in capsys.readouterr().err
    assert mine.read_text() == "mine" and not (tmp_path / "results.csv").exists()
    mine.unlink()
    assert command("report", ".") == command("report", ".") == 0
    assert command("solve", "ieee14", "--out", ".") == 0 and (tmp_path / "report.html").exists()


@pytest.mark.parametrize("name", ["config.yaml", "metrics.json", "error.txt"])
@pytest.mark.parametrize("weights", ["model.safetensors", "checkpoints/last.ckpt"])
def test_another_tools_weights_make_no_folder_a_runs(tmp_path, name, weights):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / weights).touch()
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}: the job would replace"):
        require_no_users_files(tmp_path, [name])
    shutil.copy(DATA / "release-0.1/finished/config.yaml", tmp_path)
    require_no_users_files(tmp_path, [name])


def test_an_atomic_write_clears_what_killed_ones_left_and_not_a_live_one(tmp_path):
    for name in (".model.0123abcd.partial", ".model.my-notes.partial"):
        (tmp_path / name).touch()
    with atomic_path(tmp_path / "model") as slow:
        slow.write_text("slow")
        with atomic_path(tmp_path / "model") as quick:
            quick.write_text("quick")
    assert (tmp_path / "model").read_text() == "slow"
    assert sorted(os.listdir()) == [".model.my-notes.partial", "model"]
