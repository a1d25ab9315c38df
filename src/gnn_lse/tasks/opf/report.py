"""What the learned start of the optimal power flow adds to the report on runs."""

from functools import partial

from gnn_lse.evaluation.stored import Document
from gnn_lse.report.runs.ipopt_figure import against_ipopt
from gnn_lse.report.runs.task_report import TaskReport
from gnn_lse.report.runs.terminal import subsample_phrase, timing_phrase


def _footnotes(metrics: Document) -> list[str]:
    return [
        "Only the `model` rows use learning. `model` is the raw prediction, and `opf` starts cold.",
        f"{timing_phrase(metrics)} and include the prediction and every restart.",
        f"Gaps are to IPOPT, which solves {subsample_phrase(metrics)} on one thread, cold or warm, "
        "whichever is faster.",
    ]


REPORT = TaskReport(
    columns={
        "optimal": "optimal",
        "iterations": "iterations",
        "gap_percent": "mean gap (% cost)",
        "other_cost": "other cost (by 1e-5)",
        "mismatch": "max mismatch (p.u.)",
        "us_per_scenario": "batched (us)",
        "vm_mae": "|V| MAE (p.u.)",
        "va_mae_deg": "angle MAE (deg)",
        "pg_mae_mw": "P MAE (MW)",
        "price_mae": "price MAE (per MWh)",
    },
    checked_share="optimal",
    model_error=("model", "price_mae"),
    footnotes=_footnotes,
    against_time=partial(
        against_ipopt,
        metric="iterations",
        short_name="iterations",
        axis_label="iterations",
        caption="Iterations against time to the checked optimum",
    ),
    table_notes=["model is the raw prediction. The times of model+opf include it, and every restart."],
)
