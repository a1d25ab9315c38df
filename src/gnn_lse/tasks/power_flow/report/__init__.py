"""What power flow adds to the report on runs. `published` holds the paper's own figures."""

from gnn_lse.evaluation.stored import Document
from gnn_lse.report.runs.task_report import TaskReport
from gnn_lse.report.runs.terminal import subsample_phrase, timing_phrase
from gnn_lse.tasks.power_flow.report.figures import (
    accuracy_against_time,
    error_against_size,
    time_against_size,
)
from gnn_lse.tasks.power_flow.report.published import published
from gnn_lse.tasks.power_flow.report.tables import COLUMNS, outlier_table, paper_table


def _footnotes(metrics: Document) -> list[str]:
    methods = {method for suite in metrics["suites"].values() for method in suite}
    lines = [
        "Only the `model` rows use learning. Averages leave out scenarios that are not finite.",
        "solver is `Solver` with no model: base+chord, with its checks and fallbacks.",
    ]
    if "untrained" in methods:
        lines.append("untrained is the same network with its initial weights.")
    if "fdpf_steps" in methods:
        lines.append(
            "fdpf_steps is fast decoupled power flow, stopped after as many solves as the network makes."
        )
    if "nr" in methods:
        lines.append(f"nr and fdpf are PYPOWER from a flat start, on {subsample_phrase(metrics)}.")
    return [*lines, f"{timing_phrase(metrics)} and include the start."]


REPORT = TaskReport(
    columns=COLUMNS,
    checked_share="within_tol",
    model_error=("model", "vm_mae"),
    footnotes=_footnotes,
    against_time=accuracy_against_time,
    opening_tables=[paper_table],
    closing_tables=[outlier_table],
    opening_figures=[error_against_size],
    overview_figures=[time_against_size],
    published=published,
)
