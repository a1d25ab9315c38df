"""results.csv: one row for each group, suite and method, unrounded."""

import csv
from io import StringIO
from typing import Any

from gnn_lse.evaluation.table import COLUMNS, COUNTS, DISPATCH_COLUMNS, OPF_COLUMNS
from gnn_lse.io.text import spreadsheet_text
from gnn_lse.report.runs.groups import Group
from gnn_lse.report.runs.published import METRICS, published

_LATER = (*(key for key in DISPATCH_COLUMNS if key not in COLUMNS), "power_balance")  # new columns come last
_LATER += tuple(key for key in OPF_COLUMNS if key not in (*COLUMNS, *_LATER))
_AVERAGED = tuple(key for key in (*COLUMNS, "us_refining") if key not in _LATER)
_SUMMED = ("scenarios", *COUNTS)


def results_csv(groups: list[Group]) -> str:
    text = StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["case", "model", "budget", "variant", "suite", "method", "seeds", "runs"]
        + [f"{metric}_{part}" for metric in _AVERAGED for part in ("mean", "std")]
        + [*_SUMMED, *(f"paper_{metric}" for metric in METRICS)]
        + [f"{metric}_{part}" for metric in _LATER for part in ("mean", "std")]
    )
    for group in groups:
        seeds = " ".join(str(run.metrics["seed"]) for run in group.runs)
        for suite, methods in group.metrics["suites"].items():
            for method in methods:
                names = group.case, group.metrics["model"], group.metrics["budget"], group.variant
                paper = published(group, suite, method)
                writer.writerow(
                    [*map(spreadsheet_text, (*names, suite, method)), seeds, len(group.runs)]
                    + _spreads(group, suite, method, _AVERAGED)
                    + [group.total(suite, method, count) for count in _SUMMED]
                    + [paper.get(metric) for metric in METRICS]
                    + _spreads(group, suite, method, _LATER)
                )
    return text.getvalue()


def _spreads(group: Group, suite: str, method: str, metrics: tuple[str, ...]) -> list[Any]:
    spreads = (group.spread(suite, method, metric) for metric in metrics)
    return [value for spread in spreads for value in (spread.mean, spread.std)]
