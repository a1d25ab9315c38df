"""No command removes or replaces a user's file, and results never mix."""

import os
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure

from gnn_lse import InputError
from gnn_lse.io.own_files import is_own_file
from gnn_lse.io.results import result_folder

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
