"""What dispatch adds to the report on runs."""

from functools import partial

from gnn_lse.evaluation.stored import Document
from gnn_lse.report.runs.ipopt_figure import against_ipopt
from gnn_lse.report.runs.task_report import TaskReport
from gnn_lse.report.runs.terminal import subsample_phrase, timing_phrase


def _footnotes(metrics: Document) -> list[str]:
    return [
        "Only the `model` rows use learning; only `opf` and `ipopt` are optimal. Gaps are to IPOPT.",
        f"{timing_phrase(metrics)} and include repairs and fallbacks to IPOPT.",
        f"IPOPT itself is timed on one thread, on {subsample_phrase(metrics)}.",
    ]


REPORT = TaskReport(
    columns={
        "gap_percent": "mean gap (% cost)",
        "gap_max_percent": "max gap (% cost)",
        "feasible": "feasible (at 1e-4)",
        "without_ipopt": "without IPOPT",
        "violation": "max violation (p.u.)",
        "mismatch": "max mismatch (p.u.)",
        "us_per_scenario": "batched (us)",
    },
    checked_share="feasible",
    model_error=("model+repair", "gap_percent"),
    footnotes=_footnotes,
    against_time=partial(
        against_ipopt,
        metric="gap_percent",
        short_name="gap",
        axis_label="mean cost above IPOPT's (%)",
        caption="Cost against time after repair",
    ),
    table_notes=["Times include repairs and fallbacks to IPOPT. Only opf and ipopt are optimal."],
)
