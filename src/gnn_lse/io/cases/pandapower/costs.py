"""pandapower's cost tables and limits of controllable units, by the conventions of its `runopp`."""

import math
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Any

from gnn_lse.grid.offers import POLYNOMIAL, DcLine, FlexibleLoad, piecewise_row
from gnn_lse.io.cases.builder import CaseBuilder
from gnn_lse.io.cases.elements import GeneratorElement
from gnn_lse.io.cases.pandapower.document import Element, scheduled_power
from gnn_lse.io.cases.pandapower.limits import limit

_POLYNOMIALS = {
    "p": ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    "q": ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
}
_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_DRAWN = {"storage": "pq", "load": "pq", "dcline": "p"}  # the powers that count as drawn


def add_costs_and_limits(
    case: CaseBuilder, units: Mapping[str, tuple[Element, GeneratorElement]], tables: Mapping[str, list[Any]]
) -> None:
    """`units` holds, by label, the elements that became generators. A fault here stops only dispatch."""
    for source in case.generators:
        source.dispatch_limits = (source.power.real, source.power.real, None, None)
    for unit, source in units.values():
        if unit.table == "ext_grid" or (unit.table == "gen" and unit.flag("controllable", True)):
            source.dispatch_limits = (None, None, None, None)
        elif unit.flag("controllable"):
            source.dispatch_limits = _limits(unit)
    priced = {label: source.costs for label, (_, source) in units.items()}
    priced |= _add_loads(case, tables.get("load", [])) | _add_dc_lines(case, tables.get("dcline", []))
    given: dict[str, set[str]] = {}  # the powers of each element that have a cost so far
    for cost in (*tables.get("poly_cost", []), *tables.get("pwl_cost", [])):
        table = str(cost.fields.get("et"))
        label = f"{table} {str(cost.fields.get('element')).removesuffix('.0')}"
        if label not in priced:
            case.dispatch_notes.append(f"the cost of {label} is left out")
            continue
        try:
            rows = _costs(case, cost, _DRAWN.get(table, ""))
        except (ValueError, TypeError, IndexError):
            rows = {"p": [math.nan]}
        # A row of zeros replaces nothing, but it is a second cost all the same.
        powers = set(rows) or {"p"}
        if powers & given.setdefault(label, set()):
            used = f"that of {cost.label} is" if rows else f"the zero cost of {cost.label} is not"
            case.dispatch_notes.append(f"{label} has more than one cost row, and {used} used")
        given[label] |= powers
        priced[label] |= rows


def _limits(unit: Element) -> tuple[float, ...]:
    """GEN_LIMITS."""
    pmin, pmax, qmin, qmax = (limit(unit, key, math.inf if "max" in key else -math.inf) for key in _LIMITS)
    return (-pmax, -pmin, -qmax, -qmin) if unit.table in _DRAWN else (pmin, pmax, qmin, qmax)


def _add_loads(case: CaseBuilder, loads: list[Element]) -> dict[str, Any]:
    """Returns the costs of each, still empty."""
    for load in (load for load in loads if load.on and load.flag("controllable")):
        if missing := [key for key in _LIMITS if key not in load.fields]:  # runopp refuses it
            case.dispatch_notes.append(
                f"{load.label} is controllable, but without {missing[0]} it stays fixed"
            )
        else:
            case.flexible_loads.append(
                FlexibleLoad(load.label, load.bus(), scheduled_power(load), _limits(load), {})
            )
    return {load.label: load.costs for load in case.flexible_loads}


def _add_dc_lines(case: CaseBuilder, lines: list[Element]) -> dict[str, Any]:
    """Each keeps its direction, with sent = (1 + loss_percent / 100) received + loss_mw."""
    costs: dict[str, Any] = {}
    for start, line in zip(
        range(len(case.generators) - 2 * len(lines), len(case.generators), 2), lines, strict=True
    ):
        gross = 1 + line.number("loss_percent", 0) / 100
        fixed = line.number("loss_mw", 0)
        if line.on and fixed and case.base_mva != 1:
            case.dispatch_notes.append(
                f"the loss_mw of {line.label} is in MW, as in runpp; runopp counts sn_mva times as much"
            )
        most = limit(line, "max_p_mw", math.inf)
        forwards = line.number("p_mw") > 0
        received = case.generators[start + forwards].power.real  # an idle line draws its losses there
        ranges = (-most, 0.0), (min(received, 0.0), most)
        tie = (-1 / gross, -fixed / gross) if forwards and gross else (-gross, -fixed)
        costs[line.label] = {}
        case.dc_lines.append(
            DcLine(start, start + 1, *tie, ranges if forwards else ranges[::-1], costs[line.label])
        )
    return costs


def _costs(case: CaseBuilder, cost: Element, drawn: str) -> dict[str, list[float]]:
    """Rows of `gencost`, for P or Q, of what is injected."""
    sign = {power: -1 if power in drawn else 1 for power in "pq"}
    if cost.table == "poly_cost":
        terms = {power: [cost.number(key, 0) for key in keys] for power, keys in _POLYNOMIALS.items()}
        return {
            power: [POLYNOMIAL, 0, 0, 3, a, sign[power] * b, c]
            for power, (a, b, c) in terms.items()
            if a or b or c
        }
    power = "q" if cost.fields.get("power_type") == "q" else "p"
    segments = [[float(value) for value in segment] for segment in cost.fields.get("points") or []]
    if any(earlier[1] != later[0] for earlier, later in pairwise(segments)):
        case.dispatch_notes.append(f"the segments of {cost.label} do not meet, so a line joins their ends")
    knots = [segments[0][0], *(end for _, end, _ in segments)]
    rises = ((end - start) * slope for start, end, slope in segments)
    values = accumulate(rises, initial=segments[0][0] * segments[0][2])
    return {power: piecewise_row([sign[power] * knot for knot in knots], values)}
