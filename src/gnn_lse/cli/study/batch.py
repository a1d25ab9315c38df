"""`solve`: every row of a scenario table."""

from argparse import Namespace
from collections import Counter

import numpy as np

from gnn_lse.cli.study.columns import branch_name, summary_columns
from gnn_lse.cli.study.envelope import Envelope
from gnn_lse.cli.study.session import open_session, print_report
from gnn_lse.grid.grid import Grid
from gnn_lse.solvers.result import Status

_SHOWN = 3
_COUNTED = {
    "voltage_violations": "a voltage outside its limits",
    "overloads": "an overloaded branch",
    "q_violations": "a generator outside its reactive limits",
    "unserved_mw": "load cut off from every slack",
}
WHY_NOT = {
    Status.NO_SOLUTION.value: "no solution found; the load may be past voltage collapse",
    Status.PRECISION_LIMIT.value: "rounding on a near-zero impedance exceeds the tolerance; raise --tol",
    Status.INVALID_INPUT.value: "a value is out of range",
}


def solve_all(options: Namespace) -> int:
    total = 0
    counts: Counter[str] = Counter()  # scenarios, by summary column or by why they were not solved
    unsolved: dict[str, list[str]] = {}
    with open_session(options) as session:
        for chunk in session.chunks():
            result = session.solve(chunk.scenarios)
            summary = summary_columns(session.grid, result)
            session.write("summary", chunk.labels, np.arange(len(result)), summary)
            session.write_elements(chunk.labels, chunk.scenarios, result)
            session.envelope.add(result, chunk.labels)
            total += len(result)
            counts.update({key: np.count_nonzero(np.asarray(summary[key]) > 0) for key in _COUNTED})
            for row in np.flatnonzero(~result.converged):
                status = str(result.status[row])
                counts[status] += 1
                if counts[status] <= _SHOWN:
                    unsolved.setdefault(status, []).append(chunk.labels[row])
            session.progress(chunk.share_read)

    lines = [headline(session.grid, session.envelope, total, "scenario")]
    for status, labels in unsolved.items():
        named = ", ".join(labels) + (", ..." if counts[status] > len(labels) else "")
        lines.append(f"Not solved       {counts[status]:,} {status} ({named}): {WHY_NOT.get(status, status)}")
    if session.envelope.solved:
        lines += _extremes(session.grid, session.envelope, several=total > 1)
        found = [f"{counts[key]:,} with {what}" for key, what in _COUNTED.items() if counts[key]]
        lines += _titled("Violations", found or ["none"])
    print_report(options, lines)
    return int(bool(unsolved))


def headline(grid: Grid, envelope: Envelope, total: int, noun: str) -> str:
    worst = f", worst mismatch {envelope.worst_mismatch:.1e} p.u." if envelope.solved else ""
    return f"{grid.name}: {envelope.solved:,} of {total:,} {noun}{'s' * (total != 1)} solved{worst}"


def _titled(title: str, lines: list[str]) -> list[str]:
    return [f"{'' if index else title:<17}{line}" for index, line in enumerate(lines)]


def _extremes(grid: Grid, envelope: Envelope, several: bool) -> list[str]:
    def when(label: str) -> str:
        return f", scenario {label}" if several else ""

    vm, flow, losses = envelope.vm, envelope.flow, envelope.losses
    low, high = np.nanargmin(vm.low), np.nanargmax(vm.high)
    amount = "{:.1f}%" if envelope.rated else "{:.4g} MVA"
    loaded = [
        f"{amount.format(flow.high[row])} on {branch_name(grid, row)}{when(flow.high_label[row])}"
        for row in envelope.most_loaded(_SHOWN)
    ]
    spread = f" on average, {losses.low[0]:.5g} to {losses.high[0]:.5g}" if several else ""
    return [
        f"Lowest voltage   {vm.low[low]:.4f} p.u. at bus {grid.bus_ids[low]}{when(vm.low_label[low])}",
        f"Highest voltage  {vm.high[high]:.4f} p.u. at bus {grid.bus_ids[high]}{when(vm.high_label[high])}",
        *_titled("Most loaded", loaded),
        f"Losses           {losses.mean[0]:.5g} MW{spread}",
    ]
