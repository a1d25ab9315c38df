"""What a case says about dispatch: costs, and the limits that a power flow does not need.

Nothing here is checked on loading, since a fault in it must not stop a power flow. Dispatch checks it.
"""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import listed
from gnn_lse.grid.columns import NO_ANGLE_LIMITS, Branch, Gen

GEN_LIMITS = [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]
ANGLE_LIMITS = [Branch.ANGMIN, Branch.ANGMAX]
PIECEWISE, POLYNOMIAL = 1, 2  # MATPOWER's cost models
FREE = [POLYNOMIAL, 0, 0, 1, 0]  # the row of `gencost` for no cost
_CAPABILITY = slice(10, 12)  # PC1 and PC2 in the generator table
# MATPOWER's extensions of its optimal power flow.
_EXTENSIONS = {
    "A": "the linear constraints mpc.A",
    "N": "the user costs mpc.N",
    "user_constraints": "the nonlinear constraints mpc.user_constraints",
    "if": "the interface limits mpc.if",
    "reserves": "the reserves mpc.reserves",
    "softlims": "the soft limits mpc.softlims",
    "userfcn": "the callbacks mpc.userfcn",
}


class Offers(NamedTuple):
    """A reader of another format passes these as the case's "offers": its tables, which stored runs digest,
    then stay as they were first released."""

    gencost: Array  # as in MATPOWER; no rows if the case has none
    gen_limits: Array  # (generators, GEN_LIMITS): MW and MVAr
    angle_limits: Array  # (branches, ANGLE_LIMITS): degrees
    notes: tuple[str, ...] = ()  # what dispatch leaves out


class DcLine(NamedTuple):
    """Its `start` generator's P is a control, and the `end` one injects `offset + share` times that."""

    start: int
    end: int
    share: float
    offset: float  # MW
    limits: tuple[tuple[float, float], ...]  # PMIN and PMAX of both
    costs: dict[str, list[float]]  # rows of `gencost` for the start, for "p" and "q"


class FlexibleLoad(NamedTuple):
    """A part of its bus's load that dispatch chooses. Its limits and costs are of what it injects."""

    label: str
    bus: int  # row
    load: complex  # MVA, as scheduled
    limits: tuple[float, ...]  # GEN_LIMITS
    costs: dict[str, list[float]]


class Terms(NamedTuple):
    """The limits and controls that MATPOWER's tables cannot hold. A reader passes them as "terms".

    They are kept apart from the `Offers`, by which stored dispatch models know their grid.
    """

    max_loading: Array  # (branches, 2): percent of the rating, before and after an outage
    rating: Array  # (branches,): what dispatch holds, in MVA; 0 is none
    by_current: Array  # (branches,): that is a current, as MVA at 1 p.u.
    bus_band: Array  # (buses, 2): in dispatch
    unit_band: Array  # (generators, 2): narrows its bus's band while it runs
    setpoint: Array  # (generators,): replaces that band while it runs; NaN for none
    dc_lines: tuple[DcLine, ...] = ()
    loads: tuple[FlexibleLoad, ...] = ()
    one_reference: bool = False  # in dispatch, only an island's first slack holds its angle
    dispatchable_loads: bool = False  # MATPOWER's: a unit that can only draw keeps its power factor

    @classmethod
    def of_matpower(cls, bus_band: Array, n_gen: int, rating: Array) -> "Terms":
        by_branch = np.full((len(rating), 2), 100.0), rating, np.zeros(len(rating), bool)
        by_gen = np.tile([-np.inf, np.inf], (n_gen, 1)), np.full(n_gen, np.nan)
        return cls(*by_branch, bus_band, *by_gen, dispatchable_loads=True)

    def gen_limits(self, offers: Offers) -> Array:
        """The offers', in which DC lines stand at their schedules, with the ranges of those."""
        limits = offers.gen_limits.copy()
        for line in self.dc_lines:
            limits[[line.start, line.end], :2] = line.limits
        return limits


def offers_in(ppc: Mapping[str, Any], gen: Array, branch: Array) -> Offers:
    if isinstance(offers := ppc.get("offers"), Offers):
        return offers
    angles = branch[:, ANGLE_LIMITS]
    notes = [f"{what} are not applied" for key, what in _EXTENSIONS.items() if _is_given(ppc.get(key))]
    if isinstance(version := ppc.get("version"), str | np.ndarray) and np.ravel(version).tolist() == ["1"]:
        angles[:] = NO_ANGLE_LIMITS  # a solved case has its results in those columns
    elif len(curved := _with_capability_curves(ppc["gen"], gen)):
        notes.append(f"the capability curve of generator {listed((curved + 1).tolist(), 8)} is not applied")
    return Offers(cost_table(ppc.get("gencost", [])), gen[:, GEN_LIMITS], angles, tuple(notes))


def _is_given(field: Any) -> bool:
    return 0 not in field.shape if hasattr(field, "shape") else bool(field)


def _with_capability_curves(given: Any, gen: Array) -> Array:
    table = cost_table(given)
    if len(table) != len(gen) or table.shape[1] < _CAPABILITY.stop + 4:
        return np.empty(0, int)
    return np.flatnonzero(table[:, _CAPABILITY].any(axis=1) & (gen[:, Gen.STATUS] > 0))


def piecewise_row(outputs: Iterable[float], costs: Iterable[float]) -> list[float]:
    """Of `gencost`, through these points in any order."""
    points = sorted(zip(outputs, costs, strict=True))
    return [PIECEWISE, 0, 0, len(points), *(number for point in points for number in point)]


def cost_table(rows: Any) -> Array:
    """Short rows are padded with zeros, as in MATPOWER. What is no table of numbers becomes one NaN."""
    try:
        if isinstance(rows, list | tuple) and all(np.ndim(row) == 1 for row in rows):
            rows = np.array(list(zip_longest(*rows, fillvalue=0))).T
        table = np.atleast_2d([] if rows is None else rows).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        return np.full((1, 1), np.nan)
    return table.reshape(len(table), -1) if table.size else np.empty((0, 0))
