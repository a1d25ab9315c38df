"""results.csv: one row for each group, suite and method, unrounded."""

import csv
from io import StringIO

from gnn_lse.evaluation.table import COLUMNS, COUNTS
from gnn_lse.io.text import spreadsheet_text
from gnn_lse.report.published import METRICS, published
from gnn_lse.report.runs import Group

_AVERAGED = (*COLUMNS, "us_refining")
_SUMMED = ("scenarios", *COUNTS)


def results_csv(groups: list[Group]) -> str:
    text = StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["case", "model", "budget", "variant", "suite", "method", "seeds", "runs"]
        + [f"{metric}_{part}" for metric in _AVERAGED for part in ("mean", "std")]
        + [*_SUMMED, *(f"paper_{metric}" for metric in METRICS)]
    )
    for group in groups:
        seeds = " ".join(str(run.metrics["seed"]) for run in group.runs)
        for suite, methods in group.metrics["suites"].items():
            for method in methods:
                names = group.case, group.metrics["model"], group.metrics["budget"], group.variant
                spreads = [group.spread(suite, method, metric) for metric in _AVERAGED]
                paper = published(group, suite, method)
                writer.writerow(
                    [*map(spreadsheet_text, (*names, suite, method)), seeds, len(group.runs)]
                    + [value for spread in spreads for value in (spread.mean, spread.std)]
                    + [group.total(suite, method, count) for count in _SUMMED]
                    + [paper.get(metric) for metric in METRICS]
                )
    return text.getvalue()
