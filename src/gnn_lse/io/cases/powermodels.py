"""PowerModels' network data, as JSON."""

import json
import math
import re
from typing import Any

from gnn_lse.errors import InputError, format_list
from gnn_lse.grid.offers import PIECEWISE, POLYNOMIAL, DcLine, piecewise_row
from gnn_lse.io.cases.builder import CaseBuilder
from gnn_lse.io.cases.elements import GeneratorElement
from gnn_lse.io.cases.from_powerio import ENDLESS, in_range, parsed_case

_TABLES = ("bus", "gen", "branch", "load", "shunt", "switch", "dcline", "storage")
_LIMIT = re.compile(r"([pqv]|ang)(min|max)[ft]?|.*_rating.*|rate_[abc]")
_NEEDED = re.compile(r"[pq][dgft]|v[gft]|[gb]s|br_[rxb]|[gb]_(fr|to)|tap|shift|va")


def read_powermodels(document: dict[str, Any], source: str) -> dict[str, Any]:
    """Convert PowerModels' JSON `document` to a PYPOWER dict. `source` names it in messages."""
    if document.get("multinetwork") or "conductors" in document:
        raise InputError(f"{source}: multi-network and multi-conductor PowerModels data are not supported.")
    try:
        data = {key: value for key, value in document.items() if key in _TABLES or _is_json(value)}
        for name in (name for name in _TABLES if document.get(name) is not None):
            elements = (document[name] or {}).items()
            data[name] = {key: _finite(fields, f"{source}: {name} {key}") for key, fields in elements}
        for name, branch in data["branch"].items():
            if missing := [key for key in ("br_r", "br_x") if branch.get(key) is None]:
                raise InputError(f"{source}: branch {name} has no {missing[0]}.")
            # PowerModels applies every tap; powerio only those of branches marked as transformers.
            branch["transformer"] = True
        for switch in (data.get("switch") or {}).values():
            if switch.get("status") == 0:
                switch["state"] = 0
    except (AttributeError, RecursionError):
        raise InputError(
            f"{source}: PowerModels' tables and their elements must be objects, by index."
        ) from None
    dc_lines = data.pop("dcline", None) or {}
    with in_range(source):
        case = _parsed(data, source)
        if current := _in_current_layout(data, case):
            first = case.first_reading
            case = _parsed(data | current, source)
            case.first_reading = first
        _name_units(case, data.get("gen") or {})
        to_mva = case.base_mva if data.get("per_unit") else 1.0
        _add_current_ratings(case, data["branch"], to_mva)
        _note_other_limits(case, data)
        for name, line in sorted(dc_lines.items(), key=lambda item: (len(item[0]), item[0])):
            _add_dc_line(case, f"dcline {name}", line, to_mva)
        return case.ppc()


def _parsed(data: dict[str, Any], source: str) -> CaseBuilder:
    return parsed_case(json.dumps(data), "powermodels-json", source)


def _by_index(table: dict[str, Any]) -> list[dict[str, Any]]:
    """As powerio lists them; nothing if that is in doubt."""
    indexes = {key: element.get("index", key) for key, element in table.items()}
    if not all(str(index).isdecimal() for index in indexes.values()):
        return []
    return [table[key] for key in sorted(table, key=lambda key: int(indexes[key]))]


def _name_units(case: CaseBuilder, units: dict[str, Any]) -> None:
    """powerio drops the names."""
    ordered = _by_index(units)
    if [unit.get("gen_bus") for unit in ordered] == [source.bus for source in case.generators]:
        for source, unit in zip(case.generators, ordered, strict=True):
            source.name = str(unit.get("name") or "")


def _add_current_ratings(case: CaseBuilder, branches: dict[str, Any], to_mva: float) -> None:
    """A branch has one limit in dispatch, and `rate_a` goes first, as in PowerModels' usual formulation."""
    left = {id(branch): name for name, branch in branches.items() if branch.get("c_rating_a")}
    ordered = _by_index(branches)
    if [(b.get("f_bus"), b.get("t_bus")) for b in ordered] == [(b.start, b.end) for b in case.branches]:
        for link, branch in zip(case.branches, ordered, strict=True):
            rating = branch.get("c_rating_a")
            if not isinstance(rating, int | float) or not rating > 0:
                continue
            if link.on and rating < ENDLESS and not link.rating:
                link.dispatch_rating = rating * to_mva
                link.by_current = True
            if not link.on or rating >= ENDLESS or link.by_current:
                del left[id(branch)]
    if left:
        case.dispatch_notes.append(
            f"c_rating_a of branch {format_list(list(left.values()), 8)} is not applied"
        )


def _note_other_limits(case: CaseBuilder, data: dict[str, Any]) -> None:
    for table, keys, what in (
        ("gen", ("pc1", "pc2"), "the capability curve of gen {} is not applied"),
        ("load", ("dispatchable",), "load {} is dispatchable, but stays at its load"),
        ("shunt", ("dispatchable",), "shunt {} is dispatchable, but stays as it is"),
        ("switch", ("thermal_rating", "current_rating"), "the rating of switch {} is not applied"),
    ):
        if named := [name for name, fields in (data.get(table) or {}).items() if any(map(fields.get, keys))]:
            case.dispatch_notes.append(what.format(format_list(named, 8)))


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except ValueError:
        return False
    return True


def _finite(fields: dict[str, Any], label: str) -> dict[str, Any]:
    """Julia and Python write Infinity and NaN, which JSON lacks."""
    kept = {}
    for key, value in fields.items():
        if isinstance(value, str | int) or (
            math.isfinite(value) if isinstance(value, float) else _is_json(value)
        ):
            kept[key] = value
        elif _LIMIT.fullmatch(key) and value in (math.inf, -math.inf):
            kept[key] = math.copysign(ENDLESS, value)
        elif (
            _LIMIT.fullmatch(key) or _NEEDED.fullmatch(key) or key.endswith(("bus", "status", "type", "cost"))
        ):
            raise InputError(f"{label}: {key} is {value}.")
    return kept


def _in_current_layout(data: dict[str, Any], case: CaseBuilder) -> dict[str, Any]:
    """The tables to replace. In older data, buses hold their loads and shunts, and branches have `br_b`."""
    tables: dict[str, Any] = {}
    for name, keys in (("load", ("pd", "qd")), ("shunt", ("gs", "bs"))):
        buses = [bus for bus in data.get("bus", {}).values() if any(map(bus.get, keys))]
        if buses and data.get(name):
            raise InputError(
                f"{case.source}: both its buses and its {name} table hold {' and '.join(keys)}; keep one."
            )
        for index, bus in enumerate(buses, 1):
            element = {"index": index, f"{name}_bus": bus.get("bus_i", bus.get("index")), "status": 1}
            tables.setdefault(name, {})[str(index)] = element | {key: bus.get(key, 0) for key in keys}
    for name, branch in data["branch"].items():
        if branch.get("br_b") and "b_fr" not in branch and "b_to" not in branch:
            half = _number(branch, "br_b", f"{case.source}: branch {name}") / 2
            tables.setdefault("branch", dict(data["branch"]))[name] = branch | {"b_fr": half, "b_to": half}
    return tables


def _number(fields: dict[str, Any], key: str, label: str, default: float | None = None) -> float:
    value = default if fields.get(key) is None else fields[key]
    if not isinstance(value, int | float):
        raise InputError(f"{label}: {key} is {'missing' if value is None else 'not a number'}.")
    return math.copysign(math.inf, value) if abs(value) == ENDLESS else float(value)


def _add_dc_line(case: CaseBuilder, label: str, line: dict[str, Any], to_mva: float) -> None:
    """As PowerModels' power flow: each end draws its P and holds its voltage."""

    def number(key: str, default: float | None = None) -> float:
        return _number(line, key, f"{case.source}: {label}", default)

    ends = []
    for end in "ft":
        power = -complex(number(f"p{end}"), number(f"q{end}", 0)) * to_mva
        limits = -number(f"qmax{end}", math.inf) * to_mva, -number(f"qmin{end}", -math.inf) * to_mva
        ends.append(
            GeneratorElement(
                int(number(f"{end}_bus")), power, number("br_status", 1) != 0, number(f"v{end}"), *limits
            )
        )
    case.add_converters(label, *ends)
    if not ends[0].on:
        return
    try:  # (1 - loss1) pf + pt = loss0, both drawn
        losses = number("loss1") - 1, -number("loss0") * to_mva
        ranges = tuple((-number(f"pmax{end}") * to_mva, -number(f"pmin{end}") * to_mva) for end in "ft")
    except InputError:
        case.dispatch_notes.append(f"{label} lacks its losses or P limits, and stays at its scheduled power")
        return
    start = len(case.generators) - 2
    case.dc_lines.append(DcLine(start, start + 1, *losses, ranges, _dc_costs(line, -to_mva)))


def _dc_costs(line: dict[str, Any], to_injection: float) -> dict[str, list[float]]:
    """The file's cost is of `pf`. A fault here stops only dispatch."""
    try:
        values = [float(value) for value in line.get("cost") or []]
        model = line.get("model")
        if model == PIECEWISE:
            row = piecewise_row([x * to_injection for x in values[::2]], values[1::2])
        else:
            scaled = [value / to_injection**power for power, value in enumerate(reversed(values))]
            row = [POLYNOMIAL, 0, 0, len(values), *reversed(scaled)]
    except (TypeError, ValueError):
        return {"p": [math.nan]}
    return {"p": row} if any(values) else {}
