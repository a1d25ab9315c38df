"""The table that a job prints when it ends."""

from gnn_lse.evaluation.numbers import COUNTS, aligned, cell
from gnn_lse.evaluation.stored import Document, task_in
from gnn_lse.report.runs.task_report import report_of


def results_text(metrics: Document) -> str:
    """Return a table for each suite of a run, with the notes that explain them. `metrics` is metrics.json."""
    report = report_of(task_in(metrics))
    lines = [f"{metrics['case']}, {metrics['model']}, seed {metrics['seed']}"]
    for suite, note in metrics["notes"].items():
        lines += ["", f"{suite}: {note}"]
        if metrics["suites"].get(suite):
            lines += _suite_lines(metrics["suites"][suite], report.columns)

    training = metrics["training"]
    spent = [f"{training[key]:,} {key}" for key in ("samples", "epochs") if training.get(key)]
    budget = f"Budget: {', '.join([metrics['budget'], *spent])}."
    if metrics["budget"] != "paper":
        budget += " Train with budget=paper for 50,000 and 500."
    return "\n".join([*lines, "", *report.footnotes(metrics), budget])


def timing_phrase(metrics: Document) -> str:
    """Return the start of a footnote on how the run's times were taken."""
    return f"Times are per scenario on {metrics['settings']['evaluation.threads']} thread(s)"


def subsample_phrase(metrics: Document) -> str:
    """Return the words for the scenarios on which the run's slow baselines ran."""
    return f"the first {metrics['settings']['evaluation.pypower_scenarios']} scenarios of each suite"


def _suite_lines(methods: Document, columns: dict[str, str]) -> list[str]:
    headings = [title.partition(" (") for title in columns.values()]
    rows = [["method", *(name for name, _, _ in headings)], ["", *(unit[:-1] for _, _, unit in headings)]]
    rows += [[name, *(cell(key, row.get(key)) for key in columns)] for name, row in methods.items()]
    lines = aligned(rows)
    for key, meaning in COUNTS.items():
        counted = [f"{name} {row[key]}" for name, row in methods.items() if row.get(key)]
        if counted:
            lines.append(f"Scenarios {meaning}: {', '.join(counted)}.")
    return lines
