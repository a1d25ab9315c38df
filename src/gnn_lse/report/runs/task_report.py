"""What a task adds to the report on its runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module

from gnn_lse.evaluation.stored import TASK_NAMES, Document
from gnn_lse.report.drawing import Picture
from gnn_lse.report.runs.formats import ReportTable
from gnn_lse.report.runs.groups import RunGroup

# These take a name for their files, and the groups of one case.
CaseTable = Callable[[str, list[RunGroup]], ReportTable | None]
CaseFigure = Callable[[str, list[RunGroup]], Picture]
# This takes all groups of the task, and returns None if they give it nothing to draw.
TaskFigure = Callable[[list[RunGroup]], Picture | None]


@dataclass(frozen=True)
class TaskReport:
    """Each task has one of these, as `REPORT` in its `report` module, which must not import torch.

    Attributes:
        columns: The heading of each metric in a suite's table, with any unit in brackets.
        checked_share: The metric that is the share of the scenarios that pass the task's check.
        model_error: The method and the metric that best sum up the model's own error.
        footnotes: Returns the lines under the terminal's table, from a run's metrics.
        against_time: Draws the quality of each method against its time.
        table_notes: Sentences under each suite's table.
        opening_tables: These come before a case's suites.
        closing_tables: These come after them.
        opening_figures: These open the whole report.
        overview_figures: These follow the list of runs.
        published: Returns a paper's figures by metric, for a group, a suite and a method.
    """

    columns: dict[str, str]
    checked_share: str
    model_error: tuple[str, str]
    footnotes: Callable[[Document], list[str]]
    against_time: CaseFigure
    table_notes: Sequence[str] = ()
    opening_tables: Sequence[CaseTable] = ()
    closing_tables: Sequence[CaseTable] = ()
    opening_figures: Sequence[TaskFigure] = ()
    overview_figures: Sequence[TaskFigure] = ()
    published: Callable[[RunGroup, str, str], dict[str, str]] = lambda group, suite, method: {}


def report_of(task: str) -> TaskReport:
    """Return the `REPORT` of the task with this name. It is found by name, as it builds on this package."""
    assert task in TASK_NAMES  # `read_metrics` has checked it, so a stored run cannot name other code
    report: TaskReport = import_module(f"gnn_lse.tasks.{task}.report").REPORT
    return report
