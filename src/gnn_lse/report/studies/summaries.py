"""The few lines in which a study's findings are printed."""

import numpy as np

from gnn_lse.grid.grid import Grid
from gnn_lse.grid.names import branch_name, bus_name
from gnn_lse.studies.batch import VIOLATION_DESCRIPTIONS, BatchStudy
from gnn_lse.studies.contingency import ContingencyStudy
from gnn_lse.studies.envelope import Envelope
from gnn_lse.studies.ranking import Finding
from gnn_lse.studies.study import FAILURE_MESSAGES

_BRANCHES_SHOWN = 3


def batch_summary(study: BatchStudy) -> list[str]:
    """Return the terminal's lines for `gnn-lse solve`."""
    counts = study.findings.counts
    total = study.findings.total
    unsolved = study.findings.unsolved
    lines = [_headline(study.grid, study.envelope, total, "scenario")]
    for (status, cause), labels in unsolved.labels.items():
        lines.append(
            f"Not solved       {named(unsolved.counts[status, cause], status, labels)}: "
            f"{FAILURE_MESSAGES[cause]}"
        )
    if study.envelope.solved:
        lines += _extremes(study.grid, study.envelope, several=total > 1)
        found = [
            f"{counts[key]:,} with {what}" for key, what in VIOLATION_DESCRIPTIONS.items() if counts[key]
        ]
        lines += titled("Violations", found or ["none"])
    return lines + titled("Note", study.remarks())


def contingency_summary(screening: ContingencyStudy) -> list[str]:
    """Return the terminal's lines for `gnn-lse contingency`."""
    found = screening.findings
    several = found.scenarios > 1

    def told(finding: Finding) -> str:
        return finding.text + (f" (scenario {finding.label})" if several else "")

    lines = [
        _headline(screening.grid, screening.envelope, found.outages, "outage"),
        f"Base case: {told(found.worst_base) if found.worst_base else 'no violations'}",
    ]
    for title, ranking, always in (
        ("Outages that add or worsen violations", found.violating, True),
        ("Outages that cause islanding", found.islanding, True),
        ("Outages that lose generation", found.losing, False),
        ("Outages that put generators outside their limits", found.straining, False),
        ("Outages not solved", found.unsolved, True),
    ):
        if always or len(ranking):
            lines.append(f"{title}: {len(ranking) or 'none'}")
        names = [screening.list.described(screening.grid, outage) for outage in ranking.worst]
        names = names if always else names[:_BRANCHES_SHOWN]
        for name, finding in zip(names, ranking.worst.values(), strict=False):
            lines.append(f"  {name:<{max(map(len, names))}}  {told(finding)}")
        if more := len(ranking) - len(names):
            lines.append(f"  and {more:,} more; the summary table of --out lists them all")
    unrated = [] if screening.envelope.rated else ["the case has no ratings, so no overload can be found"]
    return lines + [f"Note: {remark}" for remark in screening.remarks() + unrated]


def named(count: int, status: str, labels: list[str]) -> str:
    """Return the words for `count` scenarios with this `status`, of which the first have these `labels`."""
    return f"{count:,} {status} ({', '.join(labels)}{', ...' * (count > len(labels))})"


def _headline(grid: Grid, envelope: Envelope, total: int, noun: str) -> str:
    worst = f", worst mismatch {envelope.worst_mismatch:.1e} p.u." if envelope.solved else ""
    return f"{grid.name}: {envelope.solved:,} of {total:,} {noun}{'s' * (total != 1)} solved{worst}"


def titled(title: str, lines: list[str]) -> list[str]:
    """Return `lines` indented, with `title` in the margin of the first."""
    return [f"{'' if index else title:<17}{line}" for index, line in enumerate(lines)]


def _extremes(grid: Grid, envelope: Envelope, several: bool) -> list[str]:
    def when(label: str) -> str:
        return f", scenario {label}" if several else ""

    vm = envelope.vm
    flow = envelope.flow
    losses = envelope.losses
    low, high = int(np.nanargmin(vm.low)), int(np.nanargmax(vm.high))
    amount = "{:.1f}%" if envelope.rated else "{:.4g} MVA"
    loaded = [
        f"{amount.format(flow.high[row])} on {branch_name(grid, row)}{when(flow.high_label[row])}"
        for row in envelope.most_loaded(_BRANCHES_SHOWN)
    ]
    spread = f" on average, {losses.low[0]:.5g} to {losses.high[0]:.5g}" if several else ""
    return [
        f"Lowest voltage   {vm.low[low]:.4f} p.u. at {bus_name(grid, low)}{when(vm.low_label[low])}",
        f"Highest voltage  {vm.high[high]:.4f} p.u. at {bus_name(grid, high)}{when(vm.high_label[high])}",
        *titled("Most loaded", loaded),
        f"Losses           {losses.mean[0]:.5g} MW{spread}",
    ]
