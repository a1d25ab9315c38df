"""One W&B run for each job, and what it receives when the job ends."""

import json
import shlex
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any

import wandb
from PIL import Image

from gnn_lse.evaluation.stored import DETAILS, METRICS, Document, read_details, read_metrics
from gnn_lse.report.runs.group_figures import run_figures
from gnn_lse.report.runs.groups import Run, RunGroup, slug
from gnn_lse.report.runs.task_report import report_of

_STEP = "trainer/global_step"  # Lightning's name for the x axis


@contextmanager
def wandb_run(
    options: Mapping[str, Any], folder: Path, config: dict[str, Any], name: str, group: str, job_type: str
) -> Iterator[Any]:
    """Always finishes the run: one left open would take in the next job of a sweep."""
    mode: Any = wandb.setup().settings.mode  # from WANDB_MODE or `wandb offline`
    if mode == "online" and (options["offline"] or not wandb.login(prompt=False, verify=False)):
        mode = "offline"
        if not options["offline"]:
            print("Not logged in to W&B, so this run is recorded offline.")
    start = partial(
        wandb.init,
        project=options["project"],
        entity=options["entity"],
        tags=options["tags"],
        dir=folder,
        resume="allow",  # offline too, or syncing a later segment would overwrite the earlier ones
        mode=mode,
        name=name,
        group=group,
        job_type=job_type,
        config=config,
        settings=wandb.Settings(quiet=True),  # its closing summary would push our table off the screen
    )
    run = _continued(start, folder / "wandb" / "run-id.txt")
    exit_code = 1
    try:
        run.define_metric(_STEP)
        run.define_metric("*", step_metric=_STEP)
        yield run
        exit_code = 0
    finally:
        offline = run.offline
        segments = sorted(folder.absolute().glob(f"wandb/offline-run-*-{run.id}"))
        run.finish(exit_code)
        if offline:
            print(f"To upload it: wandb login && wandb sync {shlex.join(map(str, segments))}")


def log_results(run: Any, folder: Path, model_file: Path) -> None:
    """The table, its numbers as summary values, the figures, and the model."""
    metrics = read_metrics(folder / METRICS)
    rows = [
        {"suite": suite, "method": method, **row}
        for suite, methods in metrics["suites"].items()
        for method, row in methods.items()
    ]
    media: dict[str, Any] = {}
    if rows:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        media["results"] = wandb.Table(columns=columns, data=[list(map(row.get, columns)) for row in rows])
        group = RunGroup([Run(folder, metrics, read_details(folder / DETAILS))], slug="run")
        report = report_of(group.task)
        opening = filter(None, (draw([group]) for draw in report.opening_figures))
        for picture in [*opening, *run_figures(group), report.against_time("run", [group])]:
            image = wandb.Image(Image.open(BytesIO(picture.png)), caption=picture.caption)
            media[f"figures/{picture.name.removeprefix('run-')}"] = image
    run.log(media)
    run.summary.update(
        {
            f"{row['suite']}/{row['method']}/{key}": value
            for row in rows
            for key, value in row.items()
            if isinstance(value, int | float)
        }
    )
    about = {key: metrics[key] for key in ("case", "model", "budget", "seed")}
    artifact = wandb.Artifact(_artifact_name(metrics), type="model", metadata=about)
    artifact.add_file(str(model_file), name="model.safetensors")
    run.log_artifact(artifact)


def _artifact_name(metrics: Document) -> str:
    """One for each set of training settings, so that ablations are not versions of each other."""
    settings = {
        key: value
        for key, value in metrics["settings"].items()
        if not key.startswith(("refine.", "evaluation."))
    }
    digest = sha256(json.dumps([settings, metrics["grid"]], sort_keys=True).encode()).hexdigest()[:8]
    return f"{slug(' '.join([metrics['case'], metrics['model']]), set())}-seed-{metrics['seed']}-{digest}"


def _continued(start: Callable[..., Any], id_file: Path) -> Any:
    """The folder's own run, or a new one if the server refuses it, as it does a deleted run's id."""
    if id_file.is_file() and (known := id_file.read_text(encoding="ascii")):
        try:
            return start(id=known)
        except (wandb.errors.CommError, wandb.errors.UsageError) as error:
            print(f"W&B cannot continue run {known} ({error}); starting a new one.")
    run = start(id=uuid.uuid4().hex[:12])
    id_file.parent.mkdir(parents=True, exist_ok=True)
    id_file.write_text(run.id, encoding="ascii")
    return run
