"""`--scheduler`, on a Dask cluster of two processes on loopback."""

import os
import signal
import socket
import sys
from pathlib import Path

import pytest

from gnn_lse import GridWarning, InputError, contingency, load_case
from gnn_lse.cli.session import Session
from gnn_lse.io.tables.scenarios import open_scenarios
from gnn_lse.studies import jobs

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")

EXAMPLES = Path(__file__).parents[2] / "examples"
LOAD, SOLAR = EXAMPLES / "valley_load.csv", EXAMPLES / "valley_solar.csv"
DAY = [EXAMPLES / "valley.m", "--profile", f"area_pd={LOAD}", "--profile", f"pmax={SOLAR}"]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", 3)


@pytest.fixture
def both(command, cluster, tmp_path, capsys):
    def run(name, *arguments):
        command(*arguments, "--out", tmp_path / name)
        files = {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        return capsys.readouterr().out.splitlines()[:-1], files

    return lambda *words: (
        run("there", *words, "--scheduler", cluster.scheduler_address),
        run("here", *words),
    )


@pytest.mark.parametrize(
    "words", [["solve"], ["contingency", "--rating", "B"], ["opf", "--no-pmin"], ["opf", "--secure"]]
)
def test_a_cluster_gives_the_local_results(both, words):
    there, here = both(*words, *DAY)
    assert there == here and len(here[1]) >= 4 and len(here[0]) > 5


def test_python_takes_a_scheduler_and_hears_the_workers_warnings(cluster):
    grid, options = load_case("ieee118"), {"outages": [[k] for k in range(0, 186, 6)], "q_limits": True}
    options["pd"] = grid.pd * 1.3
    with pytest.warns(GridWarning, match="one-way rule"):
        there = contingency(grid, scheduler=cluster.scheduler_address, **options)
    here = contingency(grid, **options)
    assert there.summary.to_pandas().equals(here.summary.to_pandas()) and there.violations == here.violations


def test_the_table_is_read_only_a_few_jobs_ahead(cluster):
    from gnn_lse import Solver
    from gnn_lse.studies.batch import BatchStudy

    grid, chunks = open_scenarios(load_case(DAY[0]), 1, profiles=[("area_pd", LOAD)])
    read, study = [], BatchStudy(Solver(grid), False)
    results = jobs.run_study(
        study, (read.append(chunk) or chunk for chunk in chunks), cluster.scheduler_address
    )
    ahead = [len(read) - done for done, _ in enumerate(results)]
    assert len(ahead) == 24 and max(ahead) == 4


def test_a_worker_killed_midway_changes_nothing(both, cluster, monkeypatch):
    with distributed.Client(cluster, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

    def progress(_, share):
        if victims and share > 0.3:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Session, "progress", progress)
    there, here = both("contingency", *DAY)
    assert there == here and not victims


@pytest.mark.parametrize("name", ["solve", "opf"])
def test_a_scheduler_without_the_package_is_an_error(command, cluster, monkeypatch, tmp_path, capsys, name):
    def unpickle(*_):
        raise ModuleNotFoundError("No module named 'gnn_lse'")

    monkeypatch.setattr("distributed.scheduler.deserialize", unpickle)  # it runs in this process
    assert command(name, "ieee9", "--scheduler", cluster.scheduler_address, "--out", tmp_path / "out") == 2
    assert "the scheduler cannot read the jobs. Install gnn-lse" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_job_that_fails_on_the_cluster_is_an_error(command, cluster, monkeypatch, capsys):
    monkeypatch.setattr(jobs, "_remote_work", divmod)
    assert command("solve", "ieee9", "--scheduler", cluster.scheduler_address) == 2
    assert "a job failed on the cluster: TypeError" in capsys.readouterr().err


def test_no_cluster_or_no_dask_is_an_error_that_says_so(monkeypatch):
    monkeypatch.setattr(jobs, "_CONNECT_SECONDS", 0.2)
    grid = load_case(DAY[0])
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler can be reached"):
            contingency(grid, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"gnn-lse\[distributed\]"):
        contingency(grid, scheduler="tcp://127.0.0.1:1")
