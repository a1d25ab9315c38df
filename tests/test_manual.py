"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from gnn_lse.cli.main import main

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/solver.md", "docs/dispatch.md", "docs/gradients.md"])
def test_python_examples(page):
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


def test_readme_commands(tmp_path, monkeypatch):
    """The sweep has its own test; here a shorter run gives `report` something to read."""
    lines = [
        shlex.split(line, comments=True) for block in blocks(README, "sh") for line in block.splitlines()
    ]
    assert shlex.split("python train.py case=ieee118 model=gnn_pinn -m seed=42,123,1024") in lines
    scripts = [words[0] for words in lines if words[0].startswith("scripts/")]
    assert scripts == ["scripts/run.sh", "scripts/test.sh"]
    assert all(os.access(ROOT / script, os.X_OK) for script in scripts)

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert main(["train", "case=ieee9", "budget=smoke", "evaluation.suites=test"]) == 0
    commands = [words[1:] for words in lines if words[0] == "gnn-lse"]
    assert {words[0] for words in commands} == {"solve", "contingency", "report"}
    assert [main(words) for words in commands] == [0] * len(commands)
    assert (tmp_path / "results" / "bus.csv").is_file()
    assert (tmp_path / "outputs" / "report.html").is_file()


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
