"""A case from powerio's description of PSS/E RAW or PowerModels data.

Its own PYPOWER export counts loads that are out of service and drops three-winding transformers and
line shunts, so the tables are built here.
"""

import io
import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import powerio

from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.io.cases.builder import NOT_MODELLED, CaseBuilder
from gnn_lse.io.cases.elements import BranchElement, BusElement, GeneratorElement, least_leg, star_impedances

ENDLESS = 1e200  # powerio takes no infinite limit, so this stands in
_BUS_TYPES = {"PQ": BusType.PQ, "PV": BusType.PV, "REF": BusType.SLACK, "ISOLATED": BusType.ISOLATED}
_UNMODELLED = {"storage": "storage unit", "static_var_compensators": "SVC"}
_NOT_ELECTRICAL = re.compile(r"retained in extras|system wide")
_CODE_OR_PLACE = re.compile(r"^[A-Z_.]+: | at line \d+(?: column \d+)?")  # of the copy that powerio reads
_FIXED_CONTROLS = "automatic taps and switched shunts stay at their stored positions"
_TIE_BELOW = 1e-4  # p.u., PSS/E's default THRSHZ


@contextmanager
def in_range(source: str) -> Iterator[None]:
    """Turn an overflow or a division by zero into an error that names the file `source`."""
    try:
        yield
    except ArithmeticError as error:
        raise InputError(f"{source}: a value is out of range: {error}.") from None


def parse_error(text: str, form: str) -> str | None:
    """Return powerio's complaint about `text` in the format `form`, or None if it parses."""
    try:
        powerio.parse(io.StringIO(text), format=form)
    except (powerio.PowerIOError, UnicodeError) as error:
        return str(error)
    return None


def parsed_case(text: str, form: str, source: str, place: Callable[[str], str] = lambda _: "") -> CaseBuilder:
    """The case, with its first reading kept. `place` says where in the user's file an error lies."""
    try:
        module = powerio.parse(io.StringIO(text), format=form)
        parsed = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except (powerio.PowerIOError, UnicodeError) as error:
        cause = _CODE_OR_PLACE.sub("", str(error))
        raise InputError(f"{source}{place(str(error))}: {cause}.") from None
    case = CaseBuilder(source, float(parsed["base_mva"]))
    for finding in module.diagnostics:
        if not _NOT_ELECTRICAL.search(finding.message):
            named = _CODE_OR_PLACE.sub("", finding.message.partition(" is not modeled")[0])
            case.note("not applied", named, kind=re.sub(r'\d+|".*?"', "", named))
    for table, kind in _UNMODELLED.items():
        for number, element in enumerate(parsed[table], 1):
            if element["in_service"]:
                case.note(NOT_MODELLED, f"{kind} {number}", kind)
    _add_buses(case, parsed)
    _add_generators(case, parsed)
    _add_branches(case, parsed)
    stars = [_add_three_windings(case, transformer) for transformer in parsed["transformers_3w"]]
    case.keep_first_reading()
    for windings in stars:  # the core belongs to the first winding that is closed
        star = case.buses[windings[0].end]
        first = max(windings, key=lambda link: link.on)
        first.y_end = star.shunt / case.base_mva
        star.shunt = 0j
    return case


def _pair(element: dict[str, Any], real: str, imaginary: str) -> complex:
    return complex(float(element[real]), float(element[imaginary]))  # infinities are stored as text


def _limit(value: Any) -> float:
    return math.copysign(math.inf, value) if ENDLESS / 1e9 < abs(float(value)) < math.inf else float(value)


def _ratings(record: dict[str, Any]) -> list[float]:
    ratings = (float(record[f"rate_{letter}"]) for letter in "abc")
    return [0.0 if ENDLESS / 1e9 < rating < math.inf else rating for rating in ratings]


def _add_buses(case: CaseBuilder, parsed: dict[str, Any]) -> None:
    for bus in parsed["buses"]:
        kv, angle, vmin, vmax = (_limit(bus[key]) for key in ("base_kv", "va", "vmin", "vmax"))
        node = BusElement(
            kv, _BUS_TYPES[bus["kind"]], angle, vmin, vmax, name=bus["name"] or "", vm=float(bus["vm"])
        )
        node.area = str(bus["area"])
        node.zone = str(bus["zone"])
        case.add_bus(node, bus["id"])
    for load in (load for load in parsed["loads"] if load["in_service"]):
        label = f"load at bus {load['bus']}"
        parts = load["voltage_model"] or {}
        node = case.bus(load["bus"], label)
        node.load += _pair(load, "p", "q")
        if parts.get("kind") == "zip":
            admittance = _pair(parts, "p_constant_impedance", "q_constant_impedance")
            node.load -= admittance
            node.shunt += admittance.conjugate()
            node.current_load += _pair(parts, "p_constant_current", "q_constant_current")
    for shunt in (shunt for shunt in parsed["shunts"] if shunt["in_service"]):
        label = f"shunt at bus {shunt['bus']}"
        case.bus(shunt["bus"], label).shunt += _pair(shunt, "g", "b")
        if shunt["control"] and shunt["control"]["mode"] != "locked":
            case.note(_FIXED_CONTROLS, label)


def _add_generators(case: CaseBuilder, parsed: dict[str, Any]) -> None:
    for unit in parsed["generators"]:
        settings = (_limit(unit[key]) for key in ("vg", "qmin", "qmax", "pmin", "pmax"))
        source = GeneratorElement(unit["bus"], _pair(unit, "pg", "qg"), unit["in_service"], *settings)
        source.regulated_bus = unit["regulated_bus"]
        if cost := unit["cost"]:
            row = (cost["model"], cost["startup"], cost["shutdown"], cost["ncost"], *cost["coeffs"])
            source.costs["p"] = list(map(float, row))
        case.generators.append(source)


def _add_branches(case: CaseBuilder, parsed: dict[str, Any]) -> None:
    for number, branch in enumerate(parsed["branches"], 1):
        link = BranchElement(
            f"branch {number}", branch["from"], branch["to"], _pair(branch, "r", "x"), branch["in_service"]
        )
        link.y_start = link.y_end = 0.5j * float(branch["b"])
        link.angle_limits = _limit(branch["angmin"]), _limit(branch["angmax"])
        if shunts := branch["charging"]:
            link.y_start = _pair(shunts, "g_fr", "b_fr")
            link.y_end = _pair(shunts, "g_to", "b_to")
        _add_link(case, link, branch, branch.get("extras", {}).get("impedance_correction"))
    tie_below = (parsed["solver"] or {}).get("zero_impedance_threshold")
    for switch in parsed["switches"]:
        if switch["closed"]:
            x = float(switch["extras"].get("psse_xpu", 0))
            z = 1j * x if abs(x) > (_TIE_BELOW if tie_below is None else float(tie_below)) else 0j
            link = BranchElement(f"switch {switch['uid']}", switch["from"], switch["to"], z)
            link.rating = float(switch["thermal_rating"] or 0)
            link.circuit = str(switch["extras"].get("psse_ckt", "")).strip()
            case.add_switch(link)


def _add_link(
    case: CaseBuilder, link: BranchElement, record: dict[str, Any], table: dict[str, Any] | None
) -> None:
    link.tap = float(record["tap"]) or 1.0
    link.shift = float(record["shift"])
    link.rating, rate_b, rate_c = _ratings(record)
    link.emergency_ratings = rate_b, rate_c
    if link.on and (record.get("control") or {}).get("enabled"):
        case.note(_FIXED_CONTROLS, link.label)
    if table and table["points"]:
        points = np.array([[p["value"], p["factor_re"], p["factor_im"]] for p in table["points"]], float)
        at, real, imaginary = points[np.argsort(points[:, 0])].T
        position = link.tap if table["variable"] == "ratio" else link.shift
        link.correction = complex(np.interp(position, at, real), np.interp(position, at, imaginary))
    case.branches.append(link)


def _add_three_windings(case: CaseBuilder, record: dict[str, Any]) -> list[BranchElement]:
    transformer = record.get("value", record)  # wrapped when only some windings are in service
    extras = transformer["extras"]
    closed = [transformer["in_service"] and on for on in extras.get("winding_in_service", [True] * 3)]
    star = BusElement(0.0, BusType.PQ if any(closed) else BusType.ISOLATED, vmin=0, vmax=math.inf)
    star.shunt = _pair(transformer, "mag_g", "mag_b") * case.base_mva
    centre = case.add_bus(star)
    impedances = star_impedances(*(_pair(z, "r", "x") for z in transformer["z"]))
    tables = extras.get("impedance_correction") or [None] * 3
    for winding, z, on, table in zip(transformer["windings"], impedances, closed, tables, strict=True):
        link = BranchElement(
            f"transformer {transformer['uid']}", winding["bus"], centre, z, on, least=least_leg(impedances)
        )
        _add_link(case, link, winding, table)
    return case.mark_windings()
