"""pandapower's cost tables and limits of controllable units, by the conventions of its `runopp`."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

from gnn_lse.grid.offers import PIECEWISE, POLYNOMIAL
from gnn_lse.io.cases.builder import CaseBuilder
from gnn_lse.io.cases.elements import Source
from gnn_lse.io.cases.pandapower.document import Element

_POLYNOMIALS = {
    "p": ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    "q": ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
}


def add_offers(
    case: CaseBuilder, units: Mapping[str, tuple[Element, Source]], tables: Mapping[str, list[Any]]
) -> None:
    """`units` holds, by label, the elements that became generators. A fault here stops only dispatch."""
    for source in case.generators:
        source.dispatch_limits = (source.power.real, source.power.real, None, None)
    for load in tables.get("load", []):
        if load.on and load.fields.get("controllable"):
            case.dispatch_notes.append(f"{load.label} is controllable, but stays at its load")
    for unit, source in units.values():
        try:
            _add_limits(unit, source)
        except ValueError:
            source.dispatch_limits = (math.nan, math.nan, None, None)
    for cost in (*tables.get("poly_cost", []), *tables.get("pwl_cost", [])):
        label = f"{cost.fields.get('et')} {str(cost.fields.get('element')).removesuffix('.0')}"
        if label not in units:
            case.dispatch_notes.append(f"the cost of {label} is left out")
            continue
        unit, source = units[label]
        try:
            source.costs |= _costs(cost, -1 if unit.table == "storage" else 1)
        except (ValueError, TypeError, IndexError):
            source.costs["p"] = [math.nan]


def _add_limits(unit: Element, source: Source) -> None:
    controllable = unit.fields.get("controllable")
    if unit.table == "ext_grid" or (unit.table == "gen" and controllable is not False):
        source.dispatch_limits = (None, None, None, None)
    elif controllable:
        pmin, qmin = (unit.number(f"min_{key}", -math.inf) for key in ("p_mw", "q_mvar"))
        pmax, qmax = (unit.number(f"max_{key}", math.inf) for key in ("p_mw", "q_mvar"))
        drawn = unit.table == "storage"
        source.dispatch_limits = (-pmax, -pmin, -qmax, -qmin) if drawn else (pmin, pmax, qmin, qmax)


def _costs(cost: Element, sign: int) -> dict[str, list[float]]:
    """Rows of `gencost`, for P or Q. `sign` is -1 where the element's power is what it draws."""
    if cost.table == "poly_cost":
        terms = {power: [cost.number(key, 0) for key in keys] for power, keys in _POLYNOMIALS.items()}
        return {
            power: [POLYNOMIAL, 0, 0, 3, a, sign * b, c] for power, (a, b, c) in terms.items() if a or b or c
        }
    segments = [[float(value) for value in segment] for segment in cost.fields.get("points") or []]
    knots = [segments[0][0], *(end for _, end, _ in segments)]
    rises = ((end - start) * slope for start, end, slope in segments)
    values = accumulate(rises, initial=segments[0][0] * segments[0][2])
    points = sorted((sign * knot, value) for knot, value in zip(knots, values, strict=True))
    row = [PIECEWISE, 0, 0, len(points), *(number for point in points for number in point)]
    return {"q" if cost.fields.get("power_type") == "q" else "p": row}
