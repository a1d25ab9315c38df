"""The page of `--report` for a power flow or a contingency study."""

from io import BytesIO
from typing import Any

import numpy as np

from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import is_overloaded, max_loading, outside_band, voltage_band
from gnn_lse.grid.names import branch_name, bus_name, gen_name
from gnn_lse.report.studies import diagram
from gnn_lse.report.studies.figures import save_figures, save_series
from gnn_lse.report.studies.findings import SEVERITY, batch_findings, contingency_findings, when
from gnn_lse.report.studies.sections import NO_DIAGRAM, StudySection, StudyTable, page
from gnn_lse.studies.contingency import ContingencyStudy
from gnn_lse.studies.digest import SummaryDigest
from gnn_lse.studies.study import PowerFlowStudy

_MOST_ELEMENTS = 100
_RESULTS = {"precision_limit": "not precise enough", "invalid_input": "a value is out of range"}
_COLUMNS = {
    "severity": ("severity", "{:.2f}"),
    "unserved_mw": ("unserved, MW", "{:.5g}"),
    "lost_generation_mw": ("generation lost, MW", "{:.5g}"),
    "voltage_violations": ("voltages outside", "{}"),
    "overloads": ("overloads", "{}"),
    "vm_min_pu": ("lowest p.u.", "{:.4f}"),
    "vm_max_pu": ("highest p.u.", "{:.4f}"),
    "loading_max_percent": ("highest loading, %", "{:.1f}"),
}


def study_page(study: Any, digest: SummaryDigest, summary: list[str], options: dict[str, Any]) -> str:
    """Return the HTML page of `study`, with the terminal's `summary` and the command's `options`."""
    grid = study.grid
    screening = isinstance(study, ContingencyStudy)
    voltage = BytesIO()
    loading = BytesIO()
    series = BytesIO()
    save_figures(grid, study.envelope, voltage, loading)
    pictures = {"The range of each bus's voltage": voltage, "The most loaded branches": loading}
    if digest.count > 1 and study.envelope.solved:
        save_series(digest, "outage, by scenario and rank" if screening else "scenario", series)
        pictures["Voltage and loading over the " + ("outages" if screening else "scenarios")] = series
    drawable = study.envelope.solved and len(grid.pd) <= diagram.MOST_BUSES
    violations = {"Voltages": _voltages(study), "Branches": _branches(study), "Generators": _units(study)}
    sections = [
        StudySection(
            "One-line diagram",
            "Each element at its worst. Red is outside a limit." if drawable else NO_DIAGRAM,
            diagram=diagram.of_violations(grid, study.envelope) if drawable else None,
        ),
        StudySection(
            "Ranked outages" if screening else "Worst scenarios",
            f"Those with no answer come first, then those that cut off load, then the most severe. {SEVERITY}"
            * screening,
            [_ranked(study, digest)],
        ),
        StudySection(
            "Violations by element",
            tables=[_listed(kind, rows, screening) for kind, rows in violations.items()],
        ),
        StudySection(
            "Voltage and loading", pictures=[(caption, png.getvalue()) for caption, png in pictures.items()]
        ),
    ]
    findings = list(contingency_findings(study) if screening else batch_findings(study))
    return page(
        grid, "contingency study" if screening else "power flow", findings, sections, summary, options
    )


def _ranked(study: PowerFlowStudy, digest: SummaryDigest) -> StudyTable:
    rows = [] if digest.worst is None else digest.worst.to_pylist()
    screening = isinstance(study, ContingencyStudy)
    keys = [key for key in _COLUMNS if rows and key in rows[0]]
    cells = []
    marked = []
    for index, row in enumerate(rows):
        result = "solved" if row["converged"] else _RESULTS.get(row["status"], "no solution")
        numbers = ["" if (v := row[key]) is None or v != v else _COLUMNS[key][1].format(v) for key in keys]
        cells.append([*([_outage(study.grid, row)] if screening else []), row["scenario"], result, *numbers])
        if not row["converged"] or row["unserved_mw"] > 0 or row.get("severity", row["violations"]) > 0:
            marked.append(index)
    names = [*["outage"] * screening, "scenario", "result"]
    total = len(study.list) if isinstance(study, ContingencyStudy) else digest.count
    note = f"The worst {len(rows)} of {total:,}" + ", each in its worst scenario" * (digest.count > total)
    header = names + [_COLUMNS[key][0] for key in keys]
    return StudyTable(
        header, cells, range(len(names)), marked, note=f"{note}; the summary table has them all."
    )


def _listed(kind: str, violations: "list[_Violation]", screening: bool) -> StudyTable:
    rows = [cells for _, *cells in sorted(violations)[::-1][:_MOST_ELEMENTS]]
    header = ["element", "worst", "limit", "after the loss of" if screening else "worst in"]
    note = f"The worst {len(rows)} are shown." * (len(violations) > len(rows))
    return StudyTable(
        header, rows, (0, 3), title=f"{kind}: {f'{len(violations):,}' if rows else 'none'}", note=note
    )


def _outage(grid: Grid, row: dict[str, Any]) -> str:
    parts = [branch_name(grid, int(number) - 1) for number in row["outages"].split()]
    parts += [gen_name(grid, int(number) - 1) for number in row["gen_outages"].split()]
    return (f"{row['name']}: " if "name" in row else "") + (" and ".join(parts) or "nothing")


_Violation = tuple[float, str, str, str, str]  # excess, element, worst value, limit, where


def _voltages(study: PowerFlowStudy) -> list[_Violation]:
    grid = study.grid
    vm = study.envelope.vm
    low, high = voltage_band(study.grid)
    found = []
    for sign, values, labels, limits in ((-1, vm.low, vm.low_label, low), (1, vm.high, vm.high_label, high)):
        for row in np.flatnonzero(outside_band(grid, values) & (sign * (values - limits) > 0)).tolist():
            shown = f"{values[row]:.4f} p.u.", f"{limits[row]:.4g} p.u."
            found.append(
                (abs(values[row] - limits[row]), bus_name(grid, row), *shown, when(study, labels[row]))
            )
    return found


def _branches(study: PowerFlowStudy) -> list[_Violation]:
    grid = study.grid
    flow = study.envelope.flow
    return [
        (
            flow.high[row],
            branch_name(grid, row),
            f"{flow.high[row]:.1f}%",
            "100%" if study.envelope.own_ratings else f"{grid.rating[row]:.5g} MVA",
            when(study, flow.high_label[row]),
        )
        for row in np.flatnonzero(is_overloaded(flow.high, max_loading(grid)) & study.envelope.rated).tolist()
    ]


def _units(study: PowerFlowStudy) -> list[_Violation]:
    return [
        (excess, gen_name(study.grid, row), f"{value:.5g} {unit}", f"{limit:.5g} {unit}", when(study, label))
        for (row, unit, _), (excess, value, limit, label) in study.envelope.breaches.items()
    ]
