"""From a RAW file to a case: powerio parses the AC network, and the rest is read here."""

from bisect import bisect_left
from functools import partial
from typing import Any

from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.io.cases.builder import NOT_MODELLED, CaseBuilder
from gnn_lse.io.cases.elements import LEAST_IMPEDANCE, GeneratorElement
from gnn_lse.io.cases.from_powerio import in_range, parse_error, parsed_case
from gnn_lse.io.cases.raw.converters import add_converters, reactive_per_mw
from gnn_lse.io.cases.raw.sections import RawFile, RawRecord

_FOR_POWERIO = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE"),
    *("TRANSFORMER", "IMPEDANCE CORRECTION", "SWITCHED SHUNT"),
)
_LEFT_OUT = {
    "MULTI-TERMINAL DC": "multi-terminal DC lines",
    "GNE": "GNE devices",
    "INDUCTION MACHINE": "induction machines",
}


def read_raw(text: str, source: str) -> dict[str, Any]:
    """Convert the `text` of a RAW file to a PYPOWER dict. `source` names it in messages."""
    raw = RawFile(text, source)
    with in_range(source):
        case = parsed_case(raw.rewritten(_FOR_POWERIO), "psse", source, partial(_place, raw))
        for section, what in _LEFT_OUT.items():
            if records := raw.sections[section]:
                case.note(NOT_MODELLED, f"{what}, from line {records[0].line}", what)
        if records := raw.sections["SUBSTATION"]:
            case.note(
                "node-breaker data are not applied; every bus stays whole", f"from line {records[0].line}"
            )
        for link in case.branches[: len(raw.sections["BRANCH"])]:  # a line of no impedance is a bus tie
            link.least = LEAST_IMPEDANCE if abs(link.z) < LEAST_IMPEDANCE else 0.0
        for unit, record in zip(case.generators, raw.sections["GENERATOR"], strict=False):
            unit.machine = _identifier(record, 1)
            unit.name = f"{unit.bus}_{unit.machine}"
            _apply_controls(case, unit, record, raw.revision)
        _read_branch_records(case, raw)
        _settle_bus_types(case)
        add_converters(case, raw)
        return case.ppc()


def _place(raw: RawFile, error: str) -> str:
    """powerio gives no line, so this finds the shortest start of the file that has the same error."""
    lines = sorted({record.line for name in _FOR_POWERIO for record in raw.sections[name]})
    at = bisect_left(
        lines, True, key=lambda last: parse_error(raw.rewritten(_FOR_POWERIO, last), "psse") == error
    )
    in_header = parse_error(raw.rewritten(()), "psse") == error
    return "" if in_header or at == len(lines) else f", line {lines[at]}"


def _identifier(record: RawRecord, position: int) -> str:
    """A machine's or a circuit's ID, which is 1 unless it is stated."""
    return "".join(record.fields[position : position + 1]).strip("'\" ") or "1"


def _read_branch_records(case: CaseBuilder, raw: RawFile) -> None:
    """Take what powerio drops. The branches are the lines, two-winding transformers, and then windings."""
    two_winding: list[RawRecord] = []
    three_winding: list[RawRecord] = []
    records = raw.sections["TRANSFORMER"]
    at = 0
    while at < len(records):
        has_third_bus = bool("".join(records[at].fields[2:3]).strip("0. "))
        (three_winding if has_third_bus else two_winding).append(records[at])
        at += 5 if has_third_bus else 4  # the lines of one transformer

    circuits = [_identifier(record, 2) for record in raw.sections["BRANCH"]]
    circuits += [_identifier(record, 3) for record in two_winding]
    for link, circuit in zip(case.branches, circuits, strict=False):
        link.circuit = circuit
    for rows, record in zip(case.windings, three_winding, strict=False):
        corrects_bus_to_bus = record.fields[21:22] == ["1"]  # ZCOD
        for link in (case.branches[row] for row in rows):
            link.circuit = _identifier(record, 3)
            if corrects_bus_to_bus and link.on and link.correction != 1:
                case.note(
                    "ZCOD is not applied; impedance tables correct each winding's own impedance", link.label
                )


def _apply_controls(case: CaseBuilder, unit: GeneratorElement, record: RawRecord, revision: int) -> None:
    """A wind machine's power factor gives its reactive limits (WMOD 2), or its Q itself (3)."""
    later = revision > 34  # NREG and BASLOD come before these
    given = record.numbers(
        case.source, rmpct=(15 + later, 100), wmod=(26 + 2 * later, 0), wpf=(27 + 2 * later, 1)
    )
    unit.reactive_share = given["rmpct"] if given["rmpct"] > 0 else 100
    if not unit.on or given["wmod"] in (0, 1):
        return
    if given["wmod"] not in (2, 3):
        case.note("this WMOD is not applied; the stated reactive limits hold", f"line {record.line}")
        return
    if not 0 < abs(given["wpf"]) <= 1:
        raise InputError(f"{case.source}, line {record.line}: the power factor WPF is {given['wpf']:g}.")
    q = unit.power.real * reactive_per_mw(given["wpf"])
    unit.qmin, unit.qmax = -abs(q), abs(q)
    if given["wmod"] == 3 and case.bus(unit.bus, f"line {record.line}").kind != BusType.SLACK:
        unit.vg, unit.power = None, complex(unit.power.real, q)


def _settle_bus_types(case: CaseBuilder) -> None:
    """A swing bus with no machine record holds its stored voltage; a bus of fixed sources holds none."""
    with_machines = {unit.bus for unit in case.generators}
    fixed = {unit.bus for unit in case.generators if unit.vg is None}
    fixed -= {unit.bus for unit in case.generators if unit.on and unit.vg is not None}
    for number, node in case.buses.items():
        if node.kind == BusType.PV and number in fixed:
            node.kind = BusType.PQ
        if node.kind == BusType.SLACK and number not in with_machines:
            case.generators.append(GeneratorElement(number, 0j, True, node.vm))
