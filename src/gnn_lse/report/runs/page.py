"""Write the report: one self-contained page, results.csv, and each table and figure as files."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from gnn_lse.errors import InputError
from gnn_lse.evaluation.stored import DEFAULT_TASK
from gnn_lse.files import atomic_path
from gnn_lse.io.own_files import is_own_file, is_report_page, require_own_or_absent
from gnn_lse.report.drawing import Picture
from gnn_lse.report.runs.formats import ReportTable, latex, markdown
from gnn_lse.report.runs.group_figures import run_figures
from gnn_lse.report.runs.groups import RunGroup, RunProblem, collect, slug
from gnn_lse.report.runs.results_csv import results_csv
from gnn_lse.report.runs.tables import (
    headline_table,
    run_table,
    suite_notes,
    suite_table,
    suites_of,
)
from gnn_lse.report.runs.task_report import report_of
from gnn_lse.report.templates import rendered


@dataclass(frozen=True)
class CaseSection:
    """Everything about one case and task."""

    name: str
    case: str
    tables: list[ReportTable]
    absent: list[str]  # why a suite has no table
    pictures: list[Picture]
    groups: list[tuple[RunGroup, list[Picture]]]


def write_report(folders: list[Path]) -> tuple[list[RunGroup], list[RunProblem]]:
    """Report on every run under `folders`, into the first of them."""
    advice = "move it, or name another folder first."
    require_own_or_absent([folders[0] / "results.csv", folders[0] / "report.html"], advice)
    # The files in report-files/ carry no mark, so an earlier report's are known by its results.csv or page.
    has_report = is_own_file(folders[0] / "results.csv") or is_report_page(folders[0] / "report.html")
    groups, problems = collect(folders)
    if not groups and not problems:
        listed = ", ".join(map(str, folders))
        raise InputError(f"No run under {listed}: name a folder that `gnn-lse train` or `evaluate` wrote.")

    by_case = defaultdict(list)
    for group in groups:
        by_case[group.case + ("" if group.task == DEFAULT_TASK else f", {group.task}")].append(group)
    taken: set[str] = set()
    sections = [_section(slug(case, taken), case, members, problems) for case, members in by_case.items()]
    runs = run_table(groups) if groups else None
    troubles = _problem_table(problems)
    headline = headline_table(groups)
    opening: list[Picture] = []
    overview: list[Picture] = []
    for task in dict.fromkeys(group.task for group in groups):
        members = [group for group in groups if group.task == task]
        opening += filter(None, (draw(members) for draw in report_of(task).opening_figures))
        overview += filter(None, (draw(members) for draw in report_of(task).overview_figures))

    files: dict[str, str | bytes] = {"results.csv": results_csv(groups)}
    tables = [headline, troubles, runs, *(table for section in sections for table in section.tables)]
    for table in filter(None, tables):
        files[f"report-files/tables/{table.name}.md"] = markdown(table)
        files[f"report-files/tables/{table.name}.tex"] = latex(table)
    pictures = opening + overview
    for section in sections:
        pictures += [*section.pictures, *(picture for _, own in section.groups for picture in own)]
    for picture in pictures:
        files[f"report-files/figures/{picture.name}.png"] = picture.png
        files[f"report-files/figures/{picture.name}.pdf"] = picture.pdf
    files["report.html"] = rendered(
        "runs/page.html.jinja",
        headline=headline,
        sections=sections,
        runs=runs,
        problems=troubles,
        opening=opening,
        overview=overview,
    )

    if not has_report:
        require_own_or_absent([folders[0] / name for name in files], advice)
    for name, content in files.items():
        with atomic_path(folders[0] / name) as scratch:
            scratch.write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))
    if has_report and troubles is None:  # an earlier report's list would now be untrue
        for ending in ("md", "tex"):
            (folders[0] / f"report-files/tables/problems.{ending}").unlink(missing_ok=True)
    return groups, problems


def _section(name: str, title: str, groups: list[RunGroup], problems: list[RunProblem]) -> CaseSection:
    suites = suites_of(groups)
    report = report_of(groups[0].task)
    tables = [build(name, groups) for build in report.opening_tables]
    tables += [suite_table(name, groups, suite) for suite in suites]
    pictures = []
    if suites:
        tables += [build(name, groups) for build in report.closing_tables]
        pictures.append(report.against_time(name, groups))
    asked = dict.fromkeys(suite for group in groups for suite in group.metrics["notes"])
    absent = [note for suite in asked if suite not in suites for note in suite_notes(groups, suite)]
    own = [(group, _figures(group, problems)) for group in groups]
    return CaseSection(name, title, list(filter(None, tables)), absent, pictures, own)


def _figures(group: RunGroup, problems: list[RunProblem]) -> list[Picture]:
    try:
        return run_figures(group)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"a details.json of this run or its other seeds is damaged ({error!r})"
        problems.append(RunProblem(group.runs[0].folder, "no figures", cause, ""))
        return []


def _problem_table(problems: list[RunProblem]) -> ReportTable | None:
    rows = [[str(problem.folder), problem.overrides, problem.state, problem.cause] for problem in problems]
    header = ["folder", "overrides", "state", "cause"]
    return (
        ReportTable("problems", "Failed, unfinished and superseded runs", header, [rows], 4) if rows else None
    )
