"""A sweep with `logger=wandb` and no login, read back from what the real client wrote."""

import json
import os
import socket
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from gnn_lse.report.runs import wandb_run

TRAIN = Path(__file__).parents[2] / "train.py"
BLOCK, HEADER = 32768, 7


def records(path):
    """A .wandb file is a LevelDB log: blocks of chunks, each a whole record (1) or a piece of one (2-4)."""
    data, at, pending = path.read_bytes(), HEADER, b""
    while at + HEADER <= len(data):
        if BLOCK - at % BLOCK < HEADER:
            at += BLOCK - at % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + HEADER : at + HEADER + length]
        at += HEADER + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


class Job:
    def __init__(self, folder):
        self.folder = folder
        (self.path,) = folder.glob("wandb/offline-run-*/*.wandb")
        self.records = list(records(self.path))
        self.run = self.all("run")[0]

    def all(self, kind):
        return [getattr(record, kind) for record in self.records if record.HasField(kind)]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Two jobs in one process: the first fails in training, the second finishes."""
    home = tmp_path_factory.mktemp("wandb")
    # The only server that the client knows is this one, and it must stay unvisited.
    with socket.create_server(("127.0.0.1", 0)) as server:
        env = {name: value for name, value in os.environ.items() if not name.startswith(("WANDB_", "XDG_"))}
        env |= {"HOME": str(home), "NETRC": str(home / "netrc"), "WANDB_ERROR_REPORTING": "false"}
        env["WANDB_BASE_URL"] = f"http://127.0.0.1:{server.getsockname()[1]}"
        overrides = (
            "case=ieee9 model=mlp_pinn budget=smoke data.samples=40 evaluation.suites=test logger=wandb "
            "logger.tags=baseline"
        )
        command = [
            sys.executable,
            TRAIN,
            *overrides.split(),
            "-m",
            "optimizer.lr=1e30,1e-3",
            "hydra.sweep.dir=s",
        ]
        done = subprocess.run(command, cwd=home, env=env, capture_output=True, text=True)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    (failed,), (finished,) = (list(home.glob(f"s/*/{name}")) for name in ("error.txt", "metrics.json"))
    return done.stdout, Job(failed.parent), Job(finished.parent)


def test_with_no_login_it_runs_offline_and_says_how_to_sync(sweep):
    output, _, job = sweep
    assert "Not logged in" in output and f"wandb sync {job.path.parent}" in output


def test_each_job_is_its_own_run_even_after_a_failure(sweep):
    _, failed, finished = sweep
    assert failed.run.run_id != finished.run.run_id
    assert [job.all("exit")[0].exit_code for job in (failed, finished)] == [1, 0]
    for job, lr in ((failed, 1e30), (finished, 1e-3)):
        assert (job.run.project, job.run.run_group) == ("gnn-lse", "ieee9-mlp_pinn")
        assert job.run.tags == ["baseline"]
        assert job.run.display_name.endswith(f"optimizer.lr={lr}")
        assert values(job.run.config.update)["optimizer"]["lr"] == lr


def test_losses_weights_and_rate_are_logged(sweep):
    logged = {key for history in sweep[2].all("history") for key in values(history.item)}
    assert {"train/data", "val/data", "val/p", "val/q", "weight/pq", "weight/slack", "lr"} <= logged


def test_table_summary_figures_and_model(sweep):
    job = sweep[2]
    suite = json.loads((job.folder / "metrics.json").read_text())["suites"]["test"]
    last, files = values(job.all("history")[-1].item), job.path.parent / "files"

    table = json.loads((files / last["results.path"]).read_text())
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    assert {row["method"]: row["vm_mae"] for row in rows} == {
        name: row["vm_mae"] for name, row in suite.items()
    }
    summary = values(item for record in job.all("summary") for item in record.update)
    assert summary["test/model+lse/max_dp"] == suite["model+lse"]["max_dp"]

    for name in ("training", "mismatch", "profiles", "convergence", "accuracy-time"):
        assert (files / last[f"figures/{name}.path"]).read_bytes().startswith(b"\x89PNG")
    (model,) = (artifact for artifact in job.all("artifact") if artifact.type == "model")
    (entry,) = model.manifest.contents
    assert Path(entry.local_path).read_bytes() == (job.folder / "model.safetensors").read_bytes()


def test_an_ablation_is_another_artifact_and_a_new_evaluation_is_not(sweep):
    metrics = json.loads((sweep[2].folder / "metrics.json").read_text())
    (model,) = (artifact for artifact in sweep[2].all("artifact") if artifact.type == "model")
    for change, same in (({"loss.penalty": "mse"}, False), ({"refine.lse_iterations": 9}, True)):
        assert (
            wandb_run._artifact_name(metrics | {"settings": metrics["settings"] | change}) == model.name
        ) == same


def test_an_offline_run_is_resumed_and_every_segment_is_named(python, tmp_path):
    script = (
        "import time; from pathlib import Path; from gnn_lse.report.runs.wandb_run import wandb_run\n"
        "options = dict(project='p', entity=None, tags=[], offline=True)\n"
        "for _ in range(2):\n"
        "    with wandb_run(options, Path('.'), {}, 'name', 'group', 'train'): time.sleep(1)"
    )
    done = python("-c", script, cwd=tmp_path, HOME=tmp_path)
    segments = sorted(tmp_path.glob("wandb/offline-run-*/*.wandb"))
    assert done.stdout.endswith(f"wandb sync {segments[0].parent} {segments[1].parent}\n"), done.stderr
    first, second = (
        next(record.run for record in records(path) if record.HasField("run")) for path in segments
    )
    assert first.run_id == second.run_id and second.resume


def test_a_run_that_the_server_has_deleted_starts_again(tmp_path):
    def start(id):
        if id in refused:
            raise wandb.errors.CommError(f"run {id} was previously created and deleted; try a new run id")
        return SimpleNamespace(id=id)

    refused, id_file = [], tmp_path / "run-id.txt"
    refused.append(wandb_run._continued(start, id_file).id)
    renewed = wandb_run._continued(start, id_file).id
    assert renewed not in refused and wandb_run._continued(start, id_file).id == renewed
