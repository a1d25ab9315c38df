"""What the page of every study is made of: findings in words, sections, and the inputs."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from hashlib import file_digest
from pathlib import Path
from typing import Any, NamedTuple

from gnn_lse import __version__
from gnn_lse.grid.grid import Grid
from gnn_lse.report.studies import diagram as style
from gnn_lse.report.studies.diagram import MOST_BUSES, Diagram
from gnn_lse.report.templates import rendered

_FILES = ("case", "scenarios", "list", "model")
_NOT_SHOWN = (*_FILES, "profile", "out", "plot", "report", "format", "summary_only", "threads", "scheduler")
NO_DIAGRAM = f"It is drawn for a solved grid of up to {MOST_BUSES} buses."


class StudyTable(NamedTuple):
    """A table of a page, with its cells already written as text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: Collection[int] = (0,)  # the columns of words
    marked: Collection[int] = ()  # the rows with a finding
    title: str = ""
    note: str = ""


class StudySection(NamedTuple):
    """A titled part of a page."""

    title: str
    note: str = ""
    tables: Sequence[StudyTable] = ()
    pictures: Sequence[tuple[str, bytes]] = ()  # caption and PNG
    diagram: Diagram | None = None


def sentence(text: str) -> str:
    """Return `text` with a capital letter and one full stop."""
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def share_of(count: int, total: int) -> str:
    """Return words such as "All 24" or "3 of the 24", to start a sentence."""
    return f"{'All' if count == total else f'{count:,} of the' if count else 'None of the'} {total:,}"


def page(
    grid: Grid,
    kind: str,
    findings: list[str],
    sections: list[StudySection],
    summary: list[str],
    options: dict[str, Any],
) -> str:
    """Return a study's HTML page, which needs no other file."""
    return rendered(
        "studies/page.html.jinja",
        title=f"{grid.name}: {kind}",
        findings=findings,
        sections=sections,
        inputs=list(_inputs(grid, options)),
        summary=summary,
        style=style,
    )


def _inputs(grid: Grid, options: dict[str, Any]) -> Iterator[tuple[str, str]]:
    files = [(key, options[key]) for key in _FILES if options.get(key)]
    for key, name in files + [(f"profile of {quantity}", path) for quantity, path in options["profile"]]:
        text = str(name)
        path = Path(name)
        if path.is_file():
            with path.open("rb") as file:
                text += f" (SHA-256 {file_digest(file, 'sha256').hexdigest()[:16]})"
        yield key, text
    yield "size", f"{len(grid.pd):,} buses, {len(grid.pg):,} generators, {len(grid.rating):,} branches"
    stated = {k: v for k, v in options.items() if k not in _NOT_SHOWN and v is not None and v is not False}
    words = (
        f"--{key.replace('_', '-')}"
        + ("" if value is True else f" {','.join(map(str, value)) if isinstance(value, tuple) else value}")
        for key, value in stated.items()
    )
    yield "options", " ".join(words) or "none"
    yield "made", f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z} by gnn-lse {__version__}"
