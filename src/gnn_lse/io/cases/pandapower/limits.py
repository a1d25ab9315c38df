"""pandapower's limits on branches and voltages, as its `runopp` and `run_contingency` have them.

A fault here stops only dispatch, to which it comes as NaN.
"""

import math
from collections.abc import Mapping

from gnn_lse.errors import format_list
from gnn_lse.io.cases.builder import CaseBuilder
from gnn_lse.io.cases.elements import BranchElement, GeneratorElement
from gnn_lse.io.cases.pandapower.document import Element

_AFTER_AN_OUTAGE = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")  # it reads both


def add_limits(
    case: CaseBuilder,
    units: Mapping[str, tuple[Element, GeneratorElement]],
    tables: Mapping[str, list[Element]],
) -> None:
    """Add to `case` the limits that the net's `tables` put on its branches, buses and `units`."""
    case.one_reference = True
    rated = {e.label: e for name in ("line", "trafo", "trafo3w", "impedance") for e in tables.get(name, [])}
    for link in case.branches:
        if link.label in rated:
            _limit_branch(rated[link.label], link)
    if free := {
        link.label: None for link in case.branches if link.on and link.rating and not link.dispatch_rating
    }:
        case.dispatch_notes.append(
            f"as in runopp, what has no max_loading_percent is not limited ({format_list(list(free), 4)})"
        )
    for unit, source in units.values():
        controllable = unit.flag("controllable", unit.table == "gen")
        if unit.table == "sgen" and unit.on and controllable and unit.flag("reactive_capability_curve"):
            case.dispatch_notes.append(f"the capability curve of {unit.label} is not applied")
        if unit.table in ("ext_grid", "gen") and not controllable:
            source.setpoint = unit.number("vm_pu")
        elif unit.table == "gen":
            source.band = limit(unit, "min_vm_pu", -math.inf), limit(unit, "max_vm_pu", math.inf)
        source.flow_limits = _flow_limits(unit, source, controllable)


def limit(element: Element, key: str, default: float) -> float:
    """Return the element's number under `key`, or `default` if it has none. An unusable one is NaN."""
    try:
        return element.number(key, default)
    except ValueError:
        return math.nan


def _flow_limits(unit: Element, source: GeneratorElement, controllable: bool) -> tuple[float, ...]:
    """Return the unit's own limits on a power that dispatch or the power flow holds fixed, and else NaN.

    They are widened to take in the net's own schedule, which `runpp` and `runopp` both accept.
    """
    limits = []
    for key, scheduled, is_fixed in (
        ("p_mw", source.power.real, not controllable and unit.table != "ext_grid"),
        ("q_mvar", source.power.imag, source.vg is None),
    ):
        low = limit(unit, f"min_{key}", -math.inf)
        high = limit(unit, f"max_{key}", math.inf)
        if unit.table == "storage":  # its powers count as drawn
            low, high = -high, -low
        limits += [min(low, scheduled), max(high, scheduled)] if is_fixed else [math.nan, math.nan]
    return tuple(limits)


def _limit_branch(element: Element, link: BranchElement) -> None:
    link.by_current = True
    if element.table == "impedance":
        link.dispatch_rating = element.number("sn_mva")
        return
    percent = limit(element, "max_loading_percent", 0)
    link.dispatch_rating = link.rating * percent / 100 if link.rating and percent else 0.0
    before = percent if percent > 0 else 100.0
    after = next((given for key in _AFTER_AN_OUTAGE if (given := limit(element, key, 0)) > 0), before)
    link.max_loading = before, after
