"""Find runs, and group those that differ only in their seed."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from statistics import mean, stdev

from gnn_lse.errors import InputError
from gnn_lse.evaluation.stored import DETAILS, ERROR, METRICS, Document, read_details, read_metrics, task_in


@dataclass(frozen=True)
class Run:
    """A finished job: its folder, its metrics.json, and its details.json unless that is damaged."""

    folder: Path
    metrics: Document
    details: Document | None


@dataclass(frozen=True)
class RunProblem:
    """A job that failed, is unfinished or is superseded, with the cause and its command's overrides."""

    folder: Path
    state: str
    cause: str
    overrides: str


@dataclass(frozen=True)
class Spread:
    """A metric's mean and standard deviation over seeds."""

    mean: float | None
    std: float | None  # the sample standard deviation; None for one seed

    @classmethod
    def of(cls, values: list[float | None]) -> "Spread":
        """A seed with no value leaves no mean: averaging the others would hide it."""
        numbers = [value for value in values if value is not None]
        if len(numbers) < len(values):
            return cls(None, None)
        return cls(mean(numbers), stdev(numbers) if len(numbers) > 1 else None)


@dataclass
class RunGroup:
    """Runs with equal settings, one for each seed, in order of seed."""

    runs: list[Run]
    variant: str = ""  # the settings that set it apart from other groups of its case and model
    slug: str = ""  # unique, and safe in a file name

    @property
    def metrics(self) -> Document:
        """The first run's, for what all the runs share."""
        return self.runs[0].metrics

    @property
    def case(self) -> str:
        return str(self.metrics["case"])

    @property
    def task(self) -> str:
        return task_in(self.metrics)

    @property
    def label(self) -> str:
        return f"{self.metrics['model']} [{self.variant}]" if self.variant else str(self.metrics["model"])

    def values(self, suite: str, method: str, metric: str) -> list[float | None]:
        return [run.metrics["suites"].get(suite, {}).get(method, {}).get(metric) for run in self.runs]

    def spread(self, suite: str, method: str, metric: str) -> Spread:
        return Spread.of(self.values(suite, method, metric))

    def total(self, suite: str, method: str, metric: str) -> int:
        return int(sum(value or 0 for value in self.values(suite, method, metric)))


def collect(folders: Iterable[Path]) -> tuple[list[RunGroup], list[RunProblem]]:
    """Every run at or under the folders lands in a group, among the problems, or both."""
    runs = []
    problems = []
    for folder in {path.resolve(): path for top in folders for path in _run_folders(top)}.values():
        if not (folder / METRICS).exists():
            failed = (folder / ERROR).is_file()
            cause = _text(folder / ERROR) if failed else "no metrics.json: still running, or stopped"
            problems.append(_problem(folder, "failed" if failed else "unfinished", cause))
            continue
        try:
            metrics = read_metrics(folder / METRICS)
        except InputError as error:
            problems.append(_problem(folder, "failed", str(error)))
            continue
        try:
            runs.append(Run(folder, metrics, read_details(folder / DETAILS)))
        except InputError as error:
            runs.append(Run(folder, metrics, None))
            problems.append(_problem(folder, "no figures", str(error)))
    _fill_later_keys(runs)
    return _grouped(runs, problems), problems


def slug(text: str, taken: set[str]) -> str:
    """A file name for `text`, which joins `taken`."""
    stem = re.sub(r"[^a-z0-9_]+", "-", text.lower()).strip("-")[:80] or "case"
    name = next(name for name in chain([stem], (f"{stem}-{n}" for n in count(2))) if name not in taken)
    taken.add(name)
    return name


def _run_folders(top: Path) -> Iterator[Path]:
    if not top.is_dir():
        raise InputError(f"{top}: no such folder.")
    for folder, children, files in os.walk(top):
        if METRICS in files or ERROR in files or ".hydra" in children:
            yield Path(folder)
        children[:] = sorted(name for name in children if name != "wandb" and not name.startswith("."))


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()[:2000]
    except OSError:
        return ""


def _problem(folder: Path, state: str, cause: str) -> RunProblem:
    return RunProblem(folder, state, cause.replace(f"{folder}{os.sep}", ""), " ".join(_overrides(folder)))


def _overrides(folder: Path) -> list[str]:
    listed = _text(folder / ".hydra" / "overrides.yaml").splitlines()
    return [line[2:] for line in listed if line.startswith("- ")]


def _variant(group: RunGroup, rivals: list[RunGroup]) -> str:
    """An experiment's name stands for the keys that it sets."""

    def typed(each: RunGroup) -> dict[str, str]:
        return dict(item.lstrip("+").partition("=")[::2] for item in _overrides(each.runs[0].folder))

    own = _identity(group.metrics)
    stated = typed(group)
    experiment = stated.get("experiment")
    differing = set()
    again = "model_file" in stated  # `evaluate` does not know the experiment
    others = {typed(rival).get("experiment") for rival in rivals} - {experiment}
    for rival in rivals:
        theirs = _identity(rival.metrics)
        alike = typed(rival).get("experiment") == experiment
        differing |= {
            key for key in own if theirs.get(key) != own[key] and (alike or again or key in (*stated, "grid"))
        }
    named = [f"experiment={experiment}"] if experiment and others else []
    return ", ".join(named + [f"{key}={own[key]}" for key in own if key in differing])


def _fill_later_keys(runs: list[Run]) -> None:
    """A key that a run lacks counts as its default, which the runs that have the key record."""
    defaults: dict[str, Document] = defaultdict(dict)
    for run in runs:
        defaults[run.metrics["model"]] |= run.metrics.get("defaults", {})
    for run in runs:
        for key, value in defaults[run.metrics["model"]].items():
            run.metrics["settings"].setdefault(key, value)


def _identity(metrics: Document) -> dict[str, str]:
    """All that must be equal for two runs to be averaged."""
    whole = {key: metrics[key] for key in ("case", "model", "budget")} | metrics["settings"]
    whole["task"] = task_in(metrics)
    whole["grid"] = str(metrics["grid"].get("fingerprint"))[:8]
    return {key: value if isinstance(value, str) else json.dumps(value) for key, value in whole.items()}


def _grouped(runs: list[Run], problems: list[RunProblem]) -> list[RunGroup]:
    alike: dict[str, dict[int, Run]] = defaultdict(dict)
    for run in sorted(runs, key=lambda run: run.metrics["finished"], reverse=True):
        seeds = alike[json.dumps(_identity(run.metrics), sort_keys=True)]
        newest = seeds.setdefault(run.metrics["seed"], run)
        if newest is not run:
            problems.append(_problem(run.folder, "superseded", f"{newest.folder} repeats it and is newer"))
    groups = [RunGroup([seeds[seed] for seed in sorted(seeds)]) for _, seeds in sorted(alike.items())]

    for group in groups:
        rivals = [each for each in groups if each.metrics["model"] == group.metrics["model"]]
        group.variant = _variant(group, [rival for rival in rivals if rival.case == group.case])
    groups.sort(key=lambda group: (group.metrics["grid"]["buses"], group.case, group.label))
    taken: set[str] = set()
    for group in groups:
        group.slug = slug(f"{group.case} {group.label}", taken)
    return groups
