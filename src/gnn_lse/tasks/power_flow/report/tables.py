"""The tables that only power flow has: our results beside the paper's, and the outliers."""

from gnn_lse.evaluation.numbers import COUNTS
from gnn_lse.report.runs.formats import ReportTable
from gnn_lse.report.runs.groups import RunGroup
from gnn_lse.report.runs.tables import (
    SPREAD_NOTE,
    UNLEARNED_TWINS,
    blocks,
    spread_text,
    suites_of,
    without_repeats,
)
from gnn_lse.tasks.power_flow.report.published import METRICS, SOURCE, published

COLUMNS = {
    "vm_mae": "|V| MAE (p.u.)",
    "va_mae_deg": "angle MAE (deg)",
    "max_dp": "max dP (p.u.)",
    "max_dq": "max dQ (p.u.)",
    "within_tol": "within 1e-8",
    "iterations": "iterations",
    "us_per_scenario": "batched (us)",
    "us_single": "single (us)",
    "power_balance": "power balance (p.u.)",
}
_BESIDE_PAPER = ("model", "model+chord", *UNLEARNED_TWINS, "mean", "flat+lse", "base+chord")


def paper_table(name: str, groups: list[RunGroup]) -> ReportTable | None:
    """The published rows, with every raw model and the rows that use no learning."""
    body = []
    for suite in suites_of(groups):
        rows = []
        anything_published = False
        for block in blocks(groups, suite):
            for method in block.methods:
                paper = published(block.group, suite, method)
                anything_published |= bool(paper)
                if paper or method in _BESIDE_PAPER:
                    ours = [spread_text(key, block.group.spread(suite, method, key)) for key in METRICS]
                    pairs = [
                        text
                        for key, own in zip(METRICS, ours, strict=True)
                        for text in (own, paper.get(key, ""))
                    ]
                    rows.append([suite, block.label, method, *pairs])
        if anything_published:
            body.append(without_repeats(rows, 2))
    header = ["suite", "model", "method", *(text for key in METRICS for text in (COLUMNS[key], "paper"))]
    title = f"{groups[0].case}: beside the paper"
    return ReportTable(f"{name}-paper", title, header, body, 3, [SPREAD_NOTE, SOURCE]) if body else None


def outlier_table(name: str, groups: list[RunGroup]) -> ReportTable:
    """Return the counts of scenarios on which a method failed, was far off, or found another root."""
    body = []
    for suite in suites_of(groups):
        rows = []
        for block in blocks(groups, suite):
            for method in block.methods:
                counts = [block.group.total(suite, method, key) for key in ("scenarios", *COUNTS)]
                if method == "model" or any(counts[1:]):
                    rows.append([suite, block.label, method, *(f"{count:,}" for count in counts)])
        body.append(without_repeats(rows, 2))
    header = ["suite", "model", "method", "scenarios", *COUNTS.values()]
    note = "Counts of scenarios, summed over seeds. A method that is not listed has none."
    return ReportTable(
        f"{name}-outliers", f"{groups[0].case}: outliers and failures", header, body, 3, [note]
    )
