"""results.csv: one row for each group, suite and method, unrounded."""

import csv
from io import StringIO
from typing import Any

from gnn_lse.evaluation.numbers import COUNTS
from gnn_lse.io.text import spreadsheet_text
from gnn_lse.report.runs.groups import RunGroup
from gnn_lse.report.runs.task_report import report_of

# The order of the columns is released, so a new metric goes at the end of `_LATER`.
_AVERAGED = ["vm_mae", "va_mae_deg", "max_dp", "max_dq", "within_tol", "iterations"]
_AVERAGED += ["us_per_scenario", "us_single", "us_refining"]
_PUBLISHED = ["vm_mae", "va_mae_deg", "max_dp", "max_dq", "us_per_scenario"]
_LATER = ["gap_percent", "gap_max_percent", "feasible", "without_ipopt", "violation", "mismatch"]
_LATER += ["power_balance", "optimal", "other_cost", "pg_mae_mw", "price_mae"]
_SUMMED = ("scenarios", *COUNTS)


def results_csv(groups: list[RunGroup]) -> str:
    """Return the text of results.csv for `groups`."""
    text = StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["case", "model", "budget", "variant", "suite", "method", "seeds", "runs"]
        + [f"{metric}_{part}" for metric in _AVERAGED for part in ("mean", "std")]
        + [*_SUMMED, *(f"paper_{metric}" for metric in _PUBLISHED)]
        + [f"{metric}_{part}" for metric in _LATER for part in ("mean", "std")]
    )
    for group in groups:
        seeds = " ".join(str(run.metrics["seed"]) for run in group.runs)
        for suite, methods in group.metrics["suites"].items():
            for method in methods:
                names = group.case, group.metrics["model"], group.metrics["budget"], group.variant
                paper = report_of(group.task).published(group, suite, method)
                writer.writerow(
                    [*map(spreadsheet_text, (*names, suite, method)), seeds, len(group.runs)]
                    + _spreads(group, suite, method, _AVERAGED)
                    + [group.total(suite, method, count) for count in _SUMMED]
                    + [paper.get(metric) for metric in _PUBLISHED]
                    + _spreads(group, suite, method, _LATER)
                )
    return text.getvalue()


def _spreads(group: RunGroup, suite: str, method: str, metrics: list[str]) -> list[Any]:
    spreads = (group.spread(suite, method, metric) for metric in metrics)
    return [value for spread in spreads for value in (spread.mean, spread.std)]
