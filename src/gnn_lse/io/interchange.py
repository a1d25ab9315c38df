"""PSS/E RAW and PowerModels JSON, parsed by powerio.

Its own PYPOWER export counts loads that are out of service and drops three-winding transformers and
line shunts, so the tables are built here from its full description of the network.
"""

import io
import json
import math
import re
import warnings
from typing import Any

import powerio

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.io.builder import NOT_MODELLED, CaseBuilder, Link, Node, Source, star_impedances

_BUS_TYPES = {"PQ": BusType.PQ, "PV": BusType.PV, "REF": BusType.SLACK, "ISOLATED": BusType.ISOLATED}
_UNMODELLED = {"hvdc": "DC line", "storage": "storage unit", "static_var_compensators": "SVC"}
_NOT_ELECTRICAL = re.compile(r"(ZONE|OWNER|AREA|AREA TRANSFER|MULTI-SECTION LINE) section|retained in extras")
_FIXED_CONTROLS = "automatic taps and switched shunts stay at their stored positions"

_RAW_REVISIONS = ("32", "33", "34", "35")
_RAW_SECTIONS = (
    "SYSTEM-WIDE,BUS,LOAD,FIXED SHUNT,GENERATOR,BRANCH,SYSTEM SWITCHING DEVICE,TRANSFORMER,AREA,"
    "TWO-TERMINAL DC,VSC DC LINE,IMPEDANCE CORRECTION,MULTI-TERMINAL DC,MULTI-SECTION LINE,ZONE,"
    "INTER-AREA TRANSFER,OWNER,FACTS DEVICE,SWITCHED SHUNT,GNE,INDUCTION MACHINE,SUBSTATION"
)
_RAW_SECTION_END = re.compile(r"\s*0\s*(?:/(.*))?")
_RAW_NO_RECORD = re.compile(r"\s*(@!|[0Qq]?\s*(/|$))")
_RAW_METERED_END = re.compile(r"^(\s*\d+[\s,]+)-")


def read_raw(text: str, source: str) -> dict[str, Any]:
    return _converted(_labelled_raw(text, source), "psse", source)


def read_powermodels(document: dict[str, Any], source: str) -> dict[str, Any]:
    if document.get("multinetwork") or "conductors" in document:
        raise InputError(f"{source}: multi-network and multi-conductor PowerModels data are not supported.")
    try:
        for name, branch in document["branch"].items():
            if missing := [key for key in ("br_r", "br_x") if branch.get(key) is None]:
                raise InputError(f"{source}: branch {name} has no {missing[0]}.")
            # PowerModels applies every tap; powerio only those of branches marked as transformers.
            branch["transformer"] = True
        for switch in (document.get("switch") or {}).values():
            if switch.get("status") == 0:
                switch["state"] = 0
    except AttributeError:
        raise InputError(f"{source}: PowerModels' branches and switches must be objects, by index.") from None
    return _converted(json.dumps(document), "powermodels-json", source)


def _labelled_raw(text: str, source: str) -> str:
    """The file with every section named. RAW orders its sections, but powerio goes by their comments."""
    lines = text.split("\n")
    first = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("@!")), 0)
    header = re.split(r"\s*,\s*|\s+", lines[first].partition("/")[0].strip())
    revision = header[2].partition(".")[0] if len(header) > 2 else "not stated"
    if revision not in _RAW_REVISIONS:
        raise InputError(
            f"{source}, line {first + 1}: the PSS/E revision is {revision[:20]}; 32 to 35 can be read. "
            "Save the case as one of those, or convert it with MATPOWER's psse2mpc."
        )
    sections = [name for name in _RAW_SECTIONS.split(",") if revision >= "34" or "SYSTEM" not in name]
    at = 0
    for number in range(first + 3, len(lines)):
        line = lines[number]
        if line.strip().upper() == "Q":
            return "\n".join(lines)
        if sections[at] == "SUBSTATION":
            if not all(map(_RAW_NO_RECORD.match, lines[number:])):
                message = f"{source}: node-breaker substation data are not applied; every bus stays whole."
                warnings.warn(message, GridWarning, stacklevel=2)
            return "\n".join([*lines[:number], "0 / END OF SUBSTATION DATA", "Q"])
        if end := _RAW_SECTION_END.fullmatch(line):
            named = re.search(r"BEGIN (.*) DATA", (end[1] or "").upper())
            at = sections.index(named[1]) if named and named[1] in sections else at + 1
            lines[number] = f"0 / END OF {sections[at - 1]} DATA, BEGIN {sections[at]} DATA"
        elif sections[at] == "SYSTEM-WIDE" and line.lstrip()[:1].isdigit():
            at += 1  # that section is optional
        elif sections[at] == "BRANCH":
            lines[number] = _RAW_METERED_END.sub(r"\1", line)
    if at <= sections.index("SWITCHED SHUNT"):
        raise InputError(
            f"{source}: the file is cut short: it ends in the {sections[at].lower()} data, with no Q."
        )
    return "\n".join(lines)


def _converted(text: str, form: str, source: str) -> dict[str, Any]:
    try:
        module = powerio.parse(io.StringIO(text), format=form)
        parsed = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except (powerio.PowerIOError, UnicodeError) as error:
        raise InputError(f"{source}: {re.sub(r'^[A-Z_.]+: ', '', str(error))}.") from None
    case = CaseBuilder(source, float(parsed["base_mva"]))
    for finding in module.diagnostics:
        if not _NOT_ELECTRICAL.search(finding.message):
            case.note("not applied", finding.message.partition(" is not modeled")[0])
    for table, kind in _UNMODELLED.items():
        for number, element in enumerate(parsed[table], 1):
            if element["in_service"]:
                case.note(NOT_MODELLED, f"{kind} {number}")
    try:
        _add_buses(case, parsed)
        _add_generators(case, parsed)
        _add_branches(case, parsed)
        for transformer in parsed["transformers_3w"]:
            _add_three_windings(case, transformer)
    except ArithmeticError as error:
        raise InputError(f"{source}: a value is out of range: {error}.") from None
    return case.ppc()


def _pair(element: dict[str, Any], real: str, imaginary: str) -> complex:
    return complex(float(element[real]), float(element[imaginary]))  # infinities are stored as text


def _add_buses(case: CaseBuilder, parsed: dict[str, Any]) -> None:
    for bus in parsed["buses"]:
        kv, angle, vmin, vmax = (float(bus[key]) for key in ("base_kv", "va", "vmin", "vmax"))
        case.add_bus(Node(kv, _BUS_TYPES[bus["kind"]], angle, vmin, vmax), bus["id"])
    for load in (load for load in parsed["loads"] if load["in_service"]):
        label, parts = f"load at bus {load['bus']}", load["voltage_model"] or {}
        node = case.bus(load["bus"], label)
        node.load += _pair(load, "p", "q")
        if parts.get("kind") == "zip":
            admittance = _pair(parts, "p_constant_impedance", "q_constant_impedance")
            node.load -= admittance
            node.shunt += admittance.conjugate()
            if _pair(parts, "p_constant_current", "q_constant_current"):
                case.note("constant-current loads are solved as constant power", label)
    for shunt in (shunt for shunt in parsed["shunts"] if shunt["in_service"]):
        label = f"shunt at bus {shunt['bus']}"
        case.bus(shunt["bus"], label).shunt += _pair(shunt, "g", "b")
        if shunt["control"] and shunt["control"]["mode"] != "locked":
            case.note(_FIXED_CONTROLS, label)


def _add_generators(case: CaseBuilder, parsed: dict[str, Any]) -> None:
    for number, unit in enumerate(parsed["generators"], 1):
        settings = (float(unit[key]) for key in ("vg", "qmin", "qmax", "pmin", "pmax"))
        case.generators.append(Source(unit["bus"], _pair(unit, "pg", "qg"), unit["in_service"], *settings))
        if cost := unit["cost"]:
            row = (cost["model"], cost["startup"], cost["shutdown"], cost["ncost"], *cost["coeffs"])
            case.generators[-1].costs["p"] = list(map(float, row))
        if unit["in_service"] and unit["regulated_bus"] not in (None, unit["bus"]):
            remote = f"generator {number}, for bus {unit['regulated_bus']}"
            case.note(
                "remote voltage control is not modelled; the set-point holds at the unit's own bus", remote
            )
    for record in (parsed.get("detailed_connectivity") or {}).get("component_metadata", []):
        if record["properties"].get("psse_wmod", "0") not in ("0", "1"):
            label = f"generator at {record['component']['local_id']}"
            case.note("wind power factors are not applied; the stated reactive limits hold", label)


def _add_branches(case: CaseBuilder, parsed: dict[str, Any]) -> None:
    for number, branch in enumerate(parsed["branches"], 1):
        link = Link(
            f"branch {number}", branch["from"], branch["to"], _pair(branch, "r", "x"), branch["in_service"]
        )
        link.y_start = link.y_end = 0.5j * float(branch["b"])
        link.angle_limits = float(branch["angmin"]), float(branch["angmax"])
        if shunts := branch["charging"]:
            link.y_start, link.y_end = _pair(shunts, "g_fr", "b_fr"), _pair(shunts, "g_to", "b_to")
        _add_link(case, link, branch)
    for switch in parsed["switches"]:
        if switch["closed"]:
            case.join(switch["from"], switch["to"], f"switch {switch['uid']}")


def _add_link(case: CaseBuilder, link: Link, record: dict[str, Any]) -> None:
    link.tap, link.shift, link.rating = (
        float(record["tap"]) or 1.0,
        float(record["shift"]),
        float(record["rate_a"]),
    )
    if link.on and (record.get("control") or {}).get("enabled"):
        case.note(_FIXED_CONTROLS, link.label)
    if link.on and any(key.startswith("psse_tab") for key in record.get("extras", {})):
        case.note("impedance correction tables are not applied", link.label)
    case.branches.append(link)


def _add_three_windings(case: CaseBuilder, record: dict[str, Any]) -> None:
    transformer = record.get("value", record)  # wrapped when only some windings are in service
    closed = [
        transformer["in_service"] and on for on in transformer["extras"].get("winding_in_service", [True] * 3)
    ]
    star = Node(0.0, BusType.PQ if any(closed) else BusType.ISOLATED, vmin=0, vmax=math.inf)
    star.shunt = _pair(transformer, "mag_g", "mag_b") * case.base_mva
    centre = case.add_bus(star)
    impedances = star_impedances(*(_pair(z, "r", "x") for z in transformer["z"]))
    for winding, z, on in zip(transformer["windings"], impedances, closed, strict=True):
        link = Link(f"transformer {transformer['uid']}", winding["bus"], centre, z, on)
        _add_link(case, link, {"extras": transformer["extras"], **winding})
