"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import tomllib
from contextlib import nullcontext
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

from gnn_lse import __version__, load_case
from gnn_lse.cli.main import main
from gnn_lse.experiments import train_job
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.tasks.registry import TASKS

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(page):
    """The arguments of each line that runs `gnn-lse` or `train.py`."""
    lines = re.findall(
        r"(?m)^(?:    )?(gnn-lse (?:train|solve|contingency|opf|dispatch|report) .*|python train.py.*)",
        page.read_text(encoding="utf-8").replace("\\\n", ""),
    )
    return [
        shlex.split(line.replace("python train.py", "gnn-lse train"), comments=True)[1:] for line in lines
    ]


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("solver", "opf", "secure-dispatch", "dispatch", "gradients")),
    ],
)
def test_python_examples(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    (example,) = blocks((ROOT / page).read_text(encoding="utf-8"), "python")
    names = {}
    exec(example, names)
    assert names["result"].converged[:2].all()


def test_the_study_examples(tmp_path, monkeypatch):
    text = (ROOT / "docs/solving.md").read_text(encoding="utf-8")
    names = {}
    exec(*blocks(text, "python"), names)
    assert len(names["study"].summary) == 41 + 6

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert [main(shlex.split(line)) for line in re.findall(r"(?m)^    gnn-lse (.*)", text)] == [0, 0]
    assert (tmp_path / "outages" / "report.html").is_file()


@pytest.mark.parametrize(
    ("page", "made"),
    [
        (
            "README.md",
            [
                "results/bus.csv",
                "results/report.html",
                "outputs/report.html",
                "outputs/dispatch/metrics.json",
            ],
        ),
        ("docs/index.md", ["outages/report.html", "outputs/report.html"]),
    ],
)
def test_the_first_commands_run(command, tmp_path, monkeypatch, page, made):
    """With the smallest budget. The sweep has its own test."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for words in commands(ROOT / page):
        quick = ["budget=smoke", "evaluation.suites=test", "evaluation.pypower_scenarios=1"] * (
            words[0] == "train"
        )
        assert "-m" in words or command(*words, *quick) == 0, words
    assert all((tmp_path / name).is_file() for name in made)


def test_the_readme_opens_with_its_scripts_and_the_sweep():
    lines = [shlex.split(line, comments=True) for line in blocks(README, "sh")[0].splitlines()]
    assert shlex.split("python train.py case=ieee118 model=gnn_pinn -m seed=42,123,1024") in lines
    scripts = [words[0] for words in lines if words[0].startswith("scripts/")]
    assert scripts == ["scripts/run.sh", "scripts/test.sh"]
    assert all(os.access(ROOT / script, os.X_OK) for script in scripts)


TRAINING = {" ".join(words): words for page in PAGES for words in commands(page) if words[0] == "train"}


@pytest.mark.parametrize(
    "line", [line for line in TRAINING if not re.search("FOLDER|my.m|grids/|case500|launcher|optuna", line)]
)
def test_every_job_of_a_training_command_passes_its_checks(command, tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train_job, "tracked", lambda *_: nullcontext())
    monkeypatch.setattr(train_job, "is_first_rank", lambda: False)  # which ends the job after its fit
    monkeypatch.setattr(train_job, "fit", lambda *_: None)
    for task in TASKS.values():
        monkeypatch.setattr(task, "build", lambda *_: None)
    assert command(*TRAINING[line]) == 0
    assert list(tmp_path.rglob("outputs/**/[!.]*/config.yaml"))


def test_the_example_network_predicts():
    names = {}
    exec(*blocks((ROOT / "docs/models.md").read_text(encoding="utf-8"), "python"), names)
    grid = load_case("ieee9")
    assert names["PerBus"](grid).predict(Scenarios.of(grid)).shape == (1, 9)


def test_the_paper_is_where_the_manual_says():
    rows = re.findall(
        r"\| `([\w.]+)` \| `([\w/]+)\.py` \|", (ROOT / "docs/method.md").read_text(encoding="utf-8")
    )
    assert len(rows) >= 15
    for name, file in rows:
        assert attrgetter(name)(import_module(f"gnn_lse.{file.replace('/', '.')}"))


def test_the_graph_example():
    names = {}
    exec(*blocks((ROOT / "docs/many-grids.md").read_text(encoding="utf-8"), "python"), names)
    assert names["error"].abs().max() < 1e-3


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == __version__
    assert re.search(r"## (\d.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))[1] == __version__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
