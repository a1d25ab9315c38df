"""The few lines in which the findings of `dispatch` and `opf` are printed."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.names import branch_name, bus_name, counted
from gnn_lse.opf.approximate.answer import STATUSES
from gnn_lse.report.studies.security import SecurityTexts
from gnn_lse.report.studies.summaries import named, titled
from gnn_lse.studies.dispatch import CostStudy, DispatchStudy
from gnn_lse.studies.opf import OPFStudy

INDEPENDENT = "hours are independent: there is no unit commitment, and there are no ramps or storage"
SHED_FROM = 1e-3  # MW
_CAUSES_SHOWN = _BRANCHES_SHOWN = 3
_INVALID = {"invalid_input": "a value is out of range"}
_WHY_INFEASIBLE = _INVALID | {
    "infeasible": "IPOPT found no dispatch within the limits, or an outage cuts off load"
}
_WHY_NOT_OPTIMAL = _INVALID | {
    "infeasible": "no dispatch was found that keeps every limit",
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
    found = study.findings
    cost = study.findings.cost
    lines = [_headline(study, "feasible")]
    if good := found.total - len(found.failed):
        kinds = [
            f"{found.counts[s]:,} {s}" for s in STATUSES if found.counts[s] and s not in found.failed.labels
        ]
        spread = f" on average, {cost.low[0]:,.2f} to {cost.high[0]:,.2f}" if good > 1 else ""
        lines += titled("Found", [", ".join(kinds)]) + titled(
            "Cost", [f"{cost.mean[0]:,.2f} per hour{spread}"]
        )
    lines += (
        _failures(study, "feasible", _WHY_INFEASIBLE)
        + titled("Cause", imbalances(study))
        + _audit(gaps, ".3f")
    )
    if not study.learned:
        return [*lines, "With no model, `gnn-lse opf` finds the optimum and its prices, many times faster."]
    return [
        *lines,
        "Limits are checked; optimality is not guaranteed." + " --audit N measures it." * (not len(gaps)),
    ]


def opf_summary(study: OPFStudy, gaps: Array) -> list[str]:
    """Return the terminal's lines for `study`. `gaps` are the audited costs above IPOPT's, in percent."""
    found = study.findings
    lines = [_headline(study, "optimal")]
    if len(found.failed) < found.total:
        lines += titled("Cost", [_cost(study)]) + _energies(study) + titled("Prices", [price_range(study)])
        lines += titled(
            "Binding", [binding_text(study, row) for row in binding(study)[:_BRANCHES_SHOWN]] or ["no branch"]
        )
        lines += SecurityTexts(study).lines() if study.security else []
    lines += _failures(study, "optimal", _WHY_NOT_OPTIMAL) + titled("Cause", imbalances(study))
    lines += titled("Largest cause", causes(study, _CAUSES_SHOWN)) + titled("Try", remedies(study))
    if found.used_ipopt:
        lines += titled("IPOPT", [f"was asked for {found.used_ipopt:,} of them"])
    return lines + _audit(gaps, ".5f") + titled("Assumed", [duration(study), INDEPENDENT] * (found.total > 1))


def duration(study: OPFStudy) -> str:
    """Return the words for how long the rows last."""
    period = study.period
    if not period.source:
        return "each row lasts one hour"
    if period.shortest == period.longest:
        source = "the step between its labels" if period.source == "steps" else "as its label says"
        text = f"each row lasts {length_text(period.longest)}, {source}"
    else:
        ends = f"{length_text(period.shortest)} to {length_text(period.longest)}"
        text = f"the step changes, so each row has its own length, from {ends}"
    if period.gaps == 1:
        return f"{text}; the gap after {period.first_gap} is not counted"
    gaps = f"; {period.gaps:,} gaps, such as that after {period.first_gap}, are not counted"
    return text + gaps * bool(period.gaps)


def length_text(hours: float) -> str:
    """Return words such as "one hour" or "15 minutes"."""
    units = ((hours, "hour"), (60 * hours, "minute"), (3600 * hours, "second"))
    count, unit = next((each for each in units if round(each[0], 6) >= 1), units[-1])
    return f"one {unit}" if round(count, 6) == 1 else f"{count:g} {unit}s"


def amount(value: float) -> str:
    """Of energy or power, to a precision that suits its size."""
    return f"{value:z,.{0 if abs(value) >= 1000 else 1 if abs(value) >= 1 or abs(value) < 5e-4 else 3}f}"


def _cost(study: OPFStudy) -> str:
    cost = study.findings.cost
    if study.findings.total == 1:
        return f"{cost.mean[0]:,.2f} per hour"
    hours = f"{study.period.solved_hours:,.10g}"
    which = " optimal" * bool(study.findings.failed)
    total = f"{study.findings.total_cost:,.2f} over {hours}{which} hour{'s' * (hours != '1')}"
    return f"{total}; {cost.low[0]:,.2f} to {cost.high[0]:,.2f} per hour"


def energy_unit(study: OPFStudy) -> str:
    """Return "MWh" for a study of several rows, and "MW" for one."""
    return "MWh" if study.findings.total > 1 else "MW"


def _energies(study: OPFStudy) -> list[str]:
    found = study.findings
    unit = energy_unit(study)
    load = study.period.energy["load"]
    losses = found.losses
    unused = [curtailment(study)] if study.curtailable.any() else []
    if (costly := study.profiled & ~study.curtailable).any():
        units = counted(int(costly.sum()), "costly unit")
        unused.append(f"{amount(found.unused[costly].sum())} {unit} not needed from {units} with a pmax")
    return [
        *titled("Load", [f"{amount(load)} {unit}, and {amount(losses)} of losses"]),
        *titled("Curtailed", unused or ["nothing: no unit has a pmax column"]),
        *titled("Shed", [shedding(study) or "nothing"]),
    ]


def curtailment(study: OPFStudy) -> str:
    """Return the words for the energy that was available and not used."""
    used, lost = (study.period.energy[key] for key in ("free", "curtailed"))
    share = lost / max(used + lost, lost, 1e-9)
    units = counted(int(study.curtailable.sum()), "unit")
    available = f"{amount(used + lost)} available from {units}"
    return f"{amount(lost)} {energy_unit(study)}, {share:.1%} of the {available}"


def shedding(study: OPFStudy) -> str:
    """Empty if there is none."""
    found = study.findings
    shed = study.period.energy["shed"]
    if not found.shed.high[0] > SHED_FROM:
        return ""
    most = f"; at most {amount(found.shed.high[0])} MW, in {found.shed.high_label[0]}" * (found.total > 1)
    cost = shed * (study.shed_price or 0)
    return f"{amount(shed)} {energy_unit(study)}, which costs a further {cost:,.2f}{most}"


def price_range(study: OPFStudy) -> str:
    """Return the words for the lowest and the highest price, with their buses."""
    price = study.findings.price
    low, high = int(np.nanargmin(price.low)), int(np.nanargmax(price.high))
    ends = f"{price.low[low]:z,.2f} at {bus_name(study.grid, low)} to {price.high[high]:z,.2f}"
    return f"{ends} at {bus_name(study.grid, high)}, per MWh"


def binding(study: OPFStudy) -> list[int]:
    """The branches that bind, the most often first."""
    found = study.findings
    return np.lexsort((-found.congestion, -found.binding_hours.round(6)))[
        : np.count_nonzero(found.binding)
    ].tolist()


def binding_text(study: OPFStudy, row: int) -> str:
    """Return the words for how often the branch in `row` binds, and what that costs."""
    found = study.findings
    often = f" in {counted(int(found.binding[row]), 'scenario')}" * (found.total > 1)
    worth = f"{found.congestion[row]:,.2f}" + " per hour" * (found.total == 1)
    return f"{branch_name(study.grid, row)}{often}; one more MVA would save {worth}"


def imbalances(study: CostStudy) -> list[str]:
    """Return a line for each of PMIN and PMAX whose total rules out a scenario's load."""
    found = study.findings
    lines = []
    for limit, (label, load, total) in found.imbalances.items():
        side = "below" if limit == "PMIN" else "above"
        text = f"{amount(load)} MW of load is {side} the units' {total:,.6g} MW of {limit}"
        more = found.imbalance_counts[limit] - 1
        lines.append(
            text + f" in {label}" * (found.total > 1) + f", and likewise in {more:,} more" * bool(more)
        )
    return lines


def causes(study: OPFStudy, most: int) -> list[str]:
    """Return a line for each of the `most` commonest causes of infeasibility."""
    return [
        f"{count:,} with up to {cause_text(study.grid, *cause, study.findings.cause_amounts[cause])}"
        for cause, count in study.findings.cause_counts.most_common(most)
    ]


def remedies(study: OPFStudy) -> list[str]:
    """Return the options that might make the infeasible scenarios feasible."""
    kinds = {kind for kind, _ in study.findings.cause_counts}
    found = []
    if ("surplus_p" in kinds or "PMIN" in study.findings.imbalances) and not study.no_pmin:
        found.append("--no-pmin, which lets every unit go down to 0 MW")
    if kinds - {"surplus_p", "surplus_q", "high_voltage"} and study.shed_price is None:
        found.append("--shed-price X, which sheds load at that price per MWh")
    return found


def cause_text(grid: Grid, kind: str, element: int, amount: float) -> str:
    """Return the words for a cause of infeasibility at a bus or a branch, by the file's number."""
    if kind in _ON_BRANCHES:
        return f"{_ON_BRANCHES[kind].format(amount)} {branch_name(grid, element - 1)}"
    return f"{_AT_BUSES[kind].format(amount)} {bus_name(grid, int(np.argmax(grid.bus_ids == element)))}"


def _headline(study: CostStudy, word: str) -> str:
    found = study.findings
    good = found.total - len(found.failed)
    worst = f", worst violation {found.worst_violation:.1e} and mismatch {found.worst_mismatch:.1e} p.u."
    return f"{study.grid.name}: {good:,} of {counted(found.total, 'scenario')} {word}" + worst * bool(good)


def _failures(study: CostStudy, word: str, why: dict[str, str]) -> list[str]:
    failed = study.findings.failed
    texts = [f"{named(failed.counts[s], s, labels)}: {why[s]}" for s, labels in failed.labels.items()]
    return titled(f"Not {word}", texts)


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
