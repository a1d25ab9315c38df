"""The few lines in which the findings of `dispatch` and `opf` are printed."""

from collections.abc import Iterable

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.dispatch.learned.answer import STATUSES
from gnn_lse.grid.grid import Grid
from gnn_lse.report.studies.summaries import named, titled
from gnn_lse.studies.dispatch import CostStudy, DispatchStudy
from gnn_lse.studies.opf import OPFStudy
from gnn_lse.studies.violations import branch_name, bus_name

_CAUSES_SHOWN = 3
_INVALID = {"invalid_input": "a value is out of range"}
_WHY_INFEASIBLE = _INVALID | {
    "infeasible": "IPOPT found no dispatch within the limits, or an outage cuts off load"
}
_WHY_NOT_OPTIMAL = _INVALID | {
    "infeasible": "no dispatch keeps every limit; --shed-price X sheds load instead",
    "unsolved": "the optimiser and IPOPT both gave up, which proves nothing",
}
_AT_BUSES = {
    "short_p": "{:.4g} MW short at",
    "surplus_p": "{:.4g} MW too much at",
    "short_q": "{:.4g} MVAr short at",
    "surplus_q": "{:.4g} MVAr too much at",
    "low_voltage": "{:.3g} p.u. under VMIN at",
    "high_voltage": "{:.3g} p.u. over VMAX at",
}
_ON_BRANCHES = {
    "overload": "{:.4g} MVA over the rating of",
    "angle_difference": "{:.3g} degrees past the limit of",
}


def dispatch_summary(study: DispatchStudy, gaps: Array) -> list[str]:
    """`gaps` is the audit's."""
    found = [f"{study.counts[s]:,} {s}" for s in STATUSES if study.counts[s] and s not in study.failed]
    lines = _outcome(study, "feasible", titled("Found", [", ".join(found)]), [], _WHY_INFEASIBLE) + _audit(
        gaps, ".3f"
    )
    if not study.learned:
        return [*lines, "With no model, `gnn-lse opf` finds the optimum and its prices, many times faster."]
    return [
        *lines,
        "Limits are checked; optimality is not guaranteed." + " --audit N measures it." * (not len(gaps)),
    ]


def opf_summary(study: OPFStudy, gaps: Array) -> list[str]:
    price, shed, found = study.price, study.shed, []
    if np.isfinite(price.low).any():
        low, high = int(np.nanargmin(price.low)), int(np.nanargmax(price.high))
        ends = f"{price.low[low]:,.2f} at {bus_name(study.grid, low)} to {price.high[high]:,.2f}"
        found += titled("Prices", [f"{ends} at {bus_name(study.grid, high)}, per MWh"])
    if shed.high[0] > 1e-3:
        found += titled("Shed", [f"{shed.mean[0]:,.3f} MW on average, and {shed.high[0]:,.3f} at most"])
    lines = _outcome(study, "optimal", [], found, _WHY_NOT_OPTIMAL)
    causes = [
        f"{count:,} with up to {cause_text(study.grid, *cause, study.cause_amounts[cause])}"
        for cause, count in study.cause_counts.most_common(_CAUSES_SHOWN)
    ]
    lines += titled("Largest cause", causes)
    if study.used_ipopt:
        lines += titled("IPOPT", [f"was asked for {study.used_ipopt:,} of them"])
    return lines + _audit(gaps, ".5f")


def cause_text(grid: Grid, kind: str, element: int, amount: float) -> str:
    if kind in _ON_BRANCHES:
        return f"{_ON_BRANCHES[kind].format(amount)} {branch_name(grid, element - 1)}"
    return f"{_AT_BUSES[kind].format(amount)} {bus_name(grid, int(np.argmax(grid.bus_ids == element)))}"


def _outcome(
    study: CostStudy, word: str, before: Iterable[str], after: Iterable[str], why: dict[str, str]
) -> list[str]:
    """The headline, the cost between two findings, and what failed."""
    counts, cost = study.counts, study.cost
    good = study.total - sum(counts[status] for status in study.failed)
    lines = [f"{study.grid.name}: {good:,} of {study.total:,} scenario{'s' * (study.total != 1)} {word}"]
    if good:
        lines[0] += (
            f", worst violation {study.worst_violation:.1e} and mismatch {study.worst_mismatch:.1e} p.u."
        )
        spread = f" on average, {cost.low[0]:,.2f} to {cost.high[0]:,.2f}" if good > 1 else ""
        lines += [*before, *titled("Cost", [f"{cost.mean[0]:,.2f} per hour{spread}"]), *after]
    for status, labels in study.failed.items():
        lines += titled(f"Not {word}", [f"{named(counts[status], status, labels)}: {why[status]}"])
    return lines


def _audit(gaps: Array, form: str) -> list[str]:
    lines = []
    if len(compared := gaps[np.isfinite(gaps)]):
        audit = (
            f"{compared.mean():z{form}}% above IPOPT's cost on average and {compared.max():z{form}}% at most"
        )
        lines += titled(
            "Audit", [f"{audit}, over {len(compared):,} random scenario{'s' * (len(compared) > 1)}"]
        )
    if missed := len(gaps) - len(compared):
        lines += titled("Audit", [f"IPOPT found no dispatch for {missed:,} of the {len(gaps):,} sampled"])
    return lines
