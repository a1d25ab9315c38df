"""The page of `--report`: a study's inputs and findings, to hand on."""

from collections.abc import Iterator
from datetime import datetime
from hashlib import file_digest
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from gnn_lse import __version__
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import outside_band, overloaded, voltage_band
from gnn_lse.report.studies import diagram
from gnn_lse.report.studies.figures import save_figures, save_series
from gnn_lse.report.templates import rendered
from gnn_lse.studies.contingency import Screening
from gnn_lse.studies.digest import Digest
from gnn_lse.studies.study import Study
from gnn_lse.studies.violations import branch_name, bus_name, gen_name

_MOST_ELEMENTS = 100
_FILES = ("case", "scenarios", "list", "model")
_NOT_SHOWN = (*_FILES, "out", "plot", "report", "format", "summary_only", "threads")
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


def study_page(study: Study, digest: Digest, summary: list[str], options: dict[str, Any]) -> str:
    grid, screening = study.grid, isinstance(study, Screening)
    voltage, loading, series = BytesIO(), BytesIO(), BytesIO()
    save_figures(grid, study.envelope, voltage, loading)
    pictures = {"The range of each bus's voltage": voltage, "The most loaded branches": loading}
    if digest.count > 1 and study.envelope.solved:
        save_series(digest, "outage, by scenario and rank" if screening else "scenario", series)
        pictures["Voltage and loading over the " + ("outages" if screening else "scenarios")] = series
    drawable = study.envelope.solved and len(grid.pd) <= diagram.MOST_BUSES
    violations = {"Voltages": _voltages(study), "Branches": _branches(study), "Generators": _units(study)}
    return rendered(
        "studies/page.html.jinja",
        title=f"{grid.name}: {'contingency study' if screening else 'power flow'}",
        summary=summary,
        inputs=list(_inputs(grid, options)),
        ranked_title="Ranked outages" if screening else "Worst scenarios",
        ranked=_ranked(study, digest),
        total=digest.count,
        violations={
            kind: (sorted(rows)[::-1][:_MOST_ELEMENTS], len(rows)) for kind, rows in violations.items()
        },
        pictures={caption: file.getvalue() for caption, file in pictures.items()},
        diagram=diagram.draw(grid, study.envelope) if drawable else None,
        style=diagram,
    )


def _inputs(grid: Grid, options: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key in (key for key in _FILES if options.get(key)):
        text, path = str(options[key]), Path(options[key])
        if path.is_file():
            with path.open("rb") as file:
                text += f" (SHA-256 {file_digest(file, 'sha256').hexdigest()[:16]})"
        yield key, text
    yield "size", f"{len(grid.pd):,} buses, {len(grid.pg):,} generators, {len(grid.rating):,} branches"
    stated = {key: value for key, value in options.items() if key not in _NOT_SHOWN and value}
    words = (
        f"--{key.replace('_', '-')}"
        + ("" if value is True else f" {','.join(map(str, value)) if isinstance(value, tuple) else value}")
        for key, value in stated.items()
    )
    yield "options", " ".join(words)
    yield "made", f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z} by gnn-lse {__version__}"


def _ranked(study: Study, digest: Digest) -> tuple[list[str], list[tuple[bool, list[str]]]]:
    """The header, and each row with whether it has a finding."""
    rows = [] if digest.worst is None else digest.worst.to_pylist()
    keys, found = [key for key in _COLUMNS if rows and key in rows[0]], []
    for row in rows:
        cells = [row["scenario"], *([_outage(study.grid, row)] if "outages" in row else []), row["status"]]
        cells += ["" if (v := row[key]) is None or v != v else _COLUMNS[key][1].format(v) for key in keys]
        found.append(
            (
                not row["converged"] or row["unserved_mw"] > 0 or row.get("severity", row["violations"]) > 0,
                cells,
            )
        )
    names = ["scenario", *["outage"] * isinstance(study, Screening), "status"]
    return names + [_COLUMNS[key][0] for key in keys], found


def _outage(grid: Grid, row: dict[str, Any]) -> str:
    parts = [branch_name(grid, int(number) - 1) for number in row["outages"].split()]
    parts += [gen_name(grid, int(number) - 1) for number in row["gen_outages"].split()]
    return (f"{row['name']}: " if "name" in row else "") + (" and ".join(parts) or "nothing")


def _when(study: Study, label: Any) -> str:
    if not isinstance(study, Screening):
        return str(label)
    return study.list.described(study.grid, label[1]) + (f" in {label[0]}" if study.scenarios > 1 else "")


_Violation = tuple[float, str, str, str, str]  # excess, element, worst value, limit, where


def _voltages(study: Study) -> list[_Violation]:
    grid, vm, (low, high), found = study.grid, study.envelope.vm, voltage_band(study.grid), []
    for sign, values, labels, limits in ((-1, vm.low, vm.low_label, low), (1, vm.high, vm.high_label, high)):
        for row in np.flatnonzero(outside_band(grid, values) & (sign * (values - limits) > 0)).tolist():
            shown = f"{values[row]:.4f} p.u.", f"{limits[row]:.4g} p.u."
            found.append(
                (abs(values[row] - limits[row]), bus_name(grid, row), *shown, _when(study, labels[row]))
            )
    return found


def _branches(study: Study) -> list[_Violation]:
    grid, flow = study.grid, study.envelope.flow
    return [
        (
            flow.high[row],
            branch_name(grid, row),
            f"{flow.high[row]:.1f}%",
            f"{grid.rating[row]:.5g} MVA",
            _when(study, flow.high_label[row]),
        )
        for row in np.flatnonzero(overloaded(flow.high) & study.envelope.rated).tolist()
    ]


def _units(study: Study) -> list[_Violation]:
    grid, found = study.grid, []
    for unit, seen, low, high in (
        ("MW", study.envelope.pg, grid.pmin, grid.pmax),
        ("MVAr", study.envelope.qg, grid.qmin, grid.qmax),
    ):
        for sign, values, labels, limits in (
            (-1, seen.low, seen.low_label, low),
            (1, seen.high, seen.high_label, high),
        ):
            for row in np.flatnonzero(sign * (values - limits) > 0).tolist():
                shown = f"{values[row]:.5g} {unit}", f"{limits[row]:.5g} {unit}"
                found.append(
                    (abs(values[row] - limits[row]), gen_name(grid, row), *shown, _when(study, labels[row]))
                )
    return found
