"""One W&B run for each job, and what it receives when the job ends."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import wandb
from PIL import Image

from gnn_lse.evaluation.stored import DETAILS, METRICS, read_details, read_metrics
from gnn_lse.report.run_figures import run_figures
from gnn_lse.report.runs import Group, Run, slug
from gnn_lse.report.study_figures import against_time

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
    run = wandb.init(
        project=options["project"],
        entity=options["entity"],
        tags=list(options["tags"]),
        dir=folder,
        id=_run_id(folder),
        resume="allow" if mode == "online" else None,
        mode=mode,
        name=name,
        group=group,
        job_type=job_type,
        config=config,
        settings=wandb.Settings(quiet=True),  # its closing summary would push our table off the screen
    )
    exit_code = 1
    try:
        run.define_metric(_STEP)
        run.define_metric("*", step_metric=_STEP)
        yield run
        exit_code = 0
    finally:
        offline, stored = run.offline, run.settings.sync_dir
        run.finish(exit_code)
        if offline:
            print(f"To upload it: wandb login && wandb sync {stored}")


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
        media["results"] = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
        group = Group([Run(folder, metrics, read_details(folder / DETAILS))], slug="run")
        for picture in [*run_figures(group), against_time("run", [group])]:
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
    name = slug(f"{metrics['case']} {metrics['model']} seed {metrics['seed']}", set())
    artifact = wandb.Artifact(name, type="model", metadata=about)
    artifact.add_file(str(model_file), name="model.safetensors")
    run.log_artifact(artifact)


def _run_id(folder: Path) -> str:
    """Kept in the folder, so that a resumed job continues its own run."""
    path = folder / "wandb" / "run-id.txt"
    if not path.is_file() or not path.read_text(encoding="ascii"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(uuid.uuid4().hex[:12], encoding="ascii")
    return path.read_text(encoding="ascii")
