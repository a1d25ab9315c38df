"""The page of `opf --report`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gnn_lse.grid.names import branch_name, counted, gen_name
from gnn_lse.report.studies import diagram, opf_figures
from gnn_lse.report.studies import dispatch as told
from gnn_lse.report.studies.sections import NO_DIAGRAM, StudySection, StudyTable, page, sentence, share_of
from gnn_lse.report.studies.security import SecurityTexts
from gnn_lse.studies.opf import OPFStudy

_MOST_ROWS = 30
_FAILED = {
    "infeasible": "no dispatch was found that keeps every limit",
    "unsolved": "the optimiser gave up, which does not prove that there is no dispatch",
    "invalid_input": "a value is out of range",
}


def opf_page(study: OPFStudy, summary: list[str], options: dict[str, Any]) -> str:
    """Return the HTML page of `study`, with the terminal's `summary` and the command's `options`."""
    found = study.findings
    sections = []
    if causes := told.causes(study, _MOST_ROWS):
        note = "Each scenario counts once, by the largest thing that would have to give."
        sections.append(
            StudySection("Why scenarios fail", note, [StudyTable(["scenarios"], [[text] for text in causes])])
        )
    if len(found.failed) < found.total:
        several = found.total > 1
        pictures = [opf_figures.generation(study)] if several else []
        sections += [_security(study)] if study.security else []
        sections += [
            StudySection("Generation", "", [_units(study)], pictures),
            _prices(study),
            _congestion(study),
        ]
    kind = "least-cost secure dispatch" if study.security else "least-cost dispatch"
    return page(study.grid, kind, list(_findings(study)), sections, summary, options)


def _findings(study: OPFStudy) -> Iterator[str]:
    found = study.findings
    good = found.total - len(found.failed)
    several = found.total > 1
    which = f"{share_of(good, found.total)} scenarios have" if several else "The scenario has"
    if good:
        yield f"{which} a least-cost dispatch within every limit."
    else:
        yield f"No dispatch was found for {'any' if several else 'the'} scenario."
    for status, labels in found.failed.labels.items():
        count = counted(found.failed.counts[status], "scenario")
        yield f"In {count}, such as {labels[0]}, {_FAILED[status]}."
    yield from map(sentence, told.imbalances(study))
    yield from (f"Try {remedy}." for remedy in told.remedies(study))
    if good:
        energy = study.period.energy
        unit = told.energy_unit(study)
        over = f"over {study.period.solved_hours:,.10g} hours" if several else "per hour"
        left_out = " The scenarios with no dispatch are left out." if found.failed else ""
        yield (
            f"Serving {told.amount(energy['load'] - energy['shed'])} {unit} costs "
            f"{found.total_cost:,.0f} {over}, in the case's currency.{left_out}"
        )
        if study.security:
            yield from SecurityTexts(study).findings()
        if study.curtailable.any():
            yield f"Curtailed: {told.curtailment(study)}."
        yield f"Load shed: {told.shedding(study)}." if told.shedding(study) else "No load is shed."
        yield f"Prices run from {told.price_range(study)}."
        if rows := told.binding(study):
            which = "It" if len(rows) == 1 else "The one that binds most"
            yield (
                f"{counted(len(rows), 'branch', 'es')} limit{'s' * (len(rows) == 1)} the dispatch. "
                f"{which} is {told.binding_text(study, rows[0])}."
            )
        else:
            yield "No branch limits the dispatch."
    if several:
        yield f"{sentence(told.duration(study))} {sentence(told.INDEPENDENT)}"


def _security(study: OPFStudy) -> StudySection:
    texts = SecurityTexts(study)
    totals = texts.totals
    binding = [
        [
            texts.element(column),
            texts.outage(outage),
            f"{tally.hours:,.10g}",
            "{1:,.2f} for {0}".format(*texts.saving(limit)),
        ]
        for limit in texts.binding()[:_MOST_ROWS]
        for (outage, column), tally in [limit]
    ]
    broken = [
        [texts.element(column), texts.outage(outage), f"{tally.hours:,.10g}", texts.value(limit)]
        for limit in texts.broken()[:_MOST_ROWS]
        for (outage, column), tally in [limit]
    ]
    unsolved = [
        [texts.outage(outage), f"{count:,}"] for outage, count in totals.unsolved.most_common(_MOST_ROWS)
    ]
    worst_first = sorted(totals.splitting.items(), key=lambda split: (-split[1], split[0]))[:_MOST_ROWS]
    splitting = [[texts.outage(outage), f"{unserved:,.5g}"] for outage, unserved in worst_first]
    limit = ["limit", "after the loss of", "hours"]
    tables = [
        StudyTable(
            header,
            rows,
            names,
            title=title,
            note=f"These are {len(rows)} of {total:,}." * (total > len(rows)),
        )
        for title, header, names, rows, total in (
            ("Limits that bind", [*limit, "saving"], (0, 1), binding, len(totals.binding)),
            ("Limits that stay broken", [*limit, "at worst"], (0, 1), broken, len(totals.broken)),
            ("Outages with no power flow", ["outage", "scenarios"], (0,), unsolved, len(totals.unsolved)),
            (
                "Outages that split the grid",
                ["outage", "most MW cut off"],
                (0,),
                splitting,
                len(totals.splitting),
            ),
        )
        if rows
    ]
    note = (
        "A dispatch is secure if no outage breaks a limit, with no action taken after it. "
        "An outage that splits "
        "the grid is judged on the part that keeps its supply."
    )
    pictures = []
    if study.findings.total > 1:
        pictures = [opf_figures.security_cost(study)]
        pictures += [opf_figures.outage_loading(study)] if np.isfinite(totals.loading) else []
    return StudySection("Security", note, tables, pictures)


def _units(study: OPFStudy) -> StudyTable:
    """Those that are curtailed most, and then those that give most."""
    found = study.findings
    unit = told.energy_unit(study)
    curtailed = found.unused * study.curtailable
    any_ = bool(study.curtailable.any())
    order = np.lexsort((-found.output, -curtailed.round(1)))
    rows = [
        [gen_name(study.grid, row), told.amount(found.output[row])]
        + [told.amount(curtailed[row]) if study.curtailable[row] else ""] * any_
        for row in order[: _MOST_ROWS // 2].tolist()
    ]
    note = (
        "Curtailed is what a unit with a pmax column, and next to no cost, could have given and did not. "
        * any_
    )
    note += f"These are {len(rows)} of {len(order):,} units; the gen table has them all." * (
        len(order) > len(rows)
    )
    return StudyTable(["unit", f"output, {unit}"] + [f"curtailed, {unit}"] * any_, rows, note=note)


def _prices(study: OPFStudy) -> StudySection:
    found = study.findings
    note = "A bus's price is what one more MWh of load there would cost. "
    pictures = [opf_figures.price_duration(study)] if found.total > 1 else []
    if len(study.grid.pd) > diagram.MOST_BUSES:
        return StudySection("Prices", f"{note}There is no diagram. {NO_DIAGRAM}", pictures=pictures)
    note += (
        "Buses show their mean price, and branches their highest loading; a red branch binds at some time."
    )
    drawn = diagram.of_prices(study.grid, found.envelope, found.price, found.binding)
    return StudySection("Prices", note, pictures=pictures, diagram=drawn)


def _congestion(study: OPFStudy) -> StudySection:
    found = study.findings
    rows = told.binding(study)
    if not rows:
        return StudySection("Congestion", "No branch is at its rating.")
    cells = [
        [
            branch_name(study.grid, row),
            f"{found.binding_hours[row]:,.10g}",
            f"{found.congestion[row]:,.2f}",
        ]
        for row in rows[:_MOST_ROWS]
    ]
    more = f"These are {len(cells)} of {len(rows):,}." * (len(rows) > len(cells))
    table = StudyTable(["branch", "hours at its rating", "saving from one more MVA"], cells, note=more)
    note = "A branch binds when it is at its rating, and a higher one would lower the cost."
    return StudySection(
        "Congestion", note, [table], [opf_figures.congestion(study)] if found.total > 1 else []
    )
