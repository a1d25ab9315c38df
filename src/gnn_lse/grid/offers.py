"""What a case says about optimal power flow (OPF): costs, and the limits that a power flow does not need.

Nothing here is checked on loading, since a fault in it must not stop a power flow. The OPF checks it.
Pickled grids name this module and store its records by position, so keep its name and the order of fields.
"""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import format_list
from gnn_lse.grid.columns import NO_ANGLE_LIMITS, Branch, Gen

GEN_LIMIT_COLUMNS = [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]
ANGLE_LIMIT_COLUMNS = [Branch.ANGMIN, Branch.ANGMAX]

# A row of MATPOWER's `gencost` is: the model, the start-up cost, the shut-down cost, a count n, and then n
# points (output, cost) or n coefficients, the highest power first. These are its two models.
PIECEWISE = 1
POLYNOMIAL = 2
ZERO_COST_ROW = [POLYNOMIAL, 0, 0, 1, 0]

_CAPABILITY_POWER_COLUMNS = slice(10, 12)  # PC1 and PC2 in the generator table
_CAPABILITY_TABLE_WIDTH = 16  # up to QC2MAX, the capability curve's last column
# The fields of a case that extend MATPOWER's OPF, and are not applied here.
_UNSUPPORTED_EXTENSIONS = {
    "A": "the linear constraints mpc.A",
    "N": "the user costs mpc.N",
    "user_constraints": "the nonlinear constraints mpc.user_constraints",
    "if": "the interface limits mpc.if",
    "reserves": "the reserves mpc.reserves",
    "softlims": "the soft limits mpc.softlims",
    "userfcn": "the callbacks mpc.userfcn",
}


class CostsAndLimits(NamedTuple):
    """The OPF data that MATPOWER's format can hold.

    The reader of another format passes this under the case's key "offers" and not in the tables, because
    stored runs hold a digest of those.
    """

    gencost: Array  # as in MATPOWER; no rows if the case has none
    gen_limits: Array  # (generators, 4): PMIN and PMAX in MW, QMIN and QMAX in MVAr
    angle_limits: Array  # (branches, 2): ANGMIN and ANGMAX, degrees
    notes: tuple[str, ...] = ()  # a warning for each thing in the case that the OPF leaves out


class DcLine(NamedTuple):
    """A DC line in the OPF, as two generators: P[end] = offset + share * P[start], both as injected."""

    start: int  # the generator row whose P is a control
    end: int  # the generator row whose P follows
    share: float
    offset: float  # MW
    limits: tuple[tuple[float, float], ...]  # (PMIN, PMAX) of the start and of the end, MW
    costs: dict[str, list[float]]  # the start's rows of `gencost`, under "p" and "q"


class FlexibleLoad(NamedTuple):
    """A part of a bus's load that the OPF chooses. Its limits and costs are those of what it injects."""

    label: str  # its name in the file
    bus: int  # the bus row
    load: complex  # MVA, as scheduled
    limits: tuple[float, ...]  # PMIN and PMAX in MW, QMIN and QMAX in MVAr
    costs: dict[str, list[float]]  # its rows of `gencost`, under "p" and "q"


class ExtraOPFData(NamedTuple):
    """The limits and controls that MATPOWER's format cannot hold, under the case's key "terms".

    They are kept apart from `CostsAndLimits`, by whose digest the models of release 0.2 know their grid.
    A *band* is a pair of voltage limits, (lowest, highest) in p.u.
    """

    max_loading: Array  # (branches, 2): percent of the rating allowed, before and after an outage
    rating: Array  # (branches,): the flow limit in the OPF, MVA; 0 is none
    by_current: Array  # (branches,): whether that limit is on the current, given as MVA at 1 p.u.
    bus_band: Array  # (buses, 2): each bus's band in the OPF
    unit_band: Array  # (generators, 2): narrows its bus's band while the generator runs
    setpoint: Array  # (generators,): p.u.; fixes its bus's voltage while it runs; NaN for none
    dc_lines: tuple[DcLine, ...] = ()
    loads: tuple[FlexibleLoad, ...] = ()
    one_reference: bool = False  # whether only an island's first slack holds its angle in the OPF
    dispatchable_loads: bool = False  # MATPOWER's rule: a generator that can only draw keeps its power factor
    # (generators, 4), as `CostsAndLimits.gen_limits`: those that a power flow checks; NaN keeps the grid's.
    flow_limits: Array | None = None

    @classmethod
    def of_matpower(cls, bus_band: Array, n_gen: int, rating: Array) -> "ExtraOPFData":
        """Return what MATPOWER assumes for a case with this `bus_band`, `n_gen` generators and `rating`."""
        n_branch = len(rating)
        return cls(
            max_loading=np.full((n_branch, 2), 100.0),
            rating=rating,
            by_current=np.zeros(n_branch, bool),
            bus_band=bus_band,
            unit_band=np.tile([-np.inf, np.inf], (n_gen, 1)),
            setpoint=np.full(n_gen, np.nan),
            dispatchable_loads=True,
        )

    def gen_limits(self, costs_and_limits: CostsAndLimits) -> Array:
        """Return the (generators, 4) limits, with each DC line's range of P in place of its schedule."""
        limits = costs_and_limits.gen_limits.copy()
        for line in self.dc_lines:
            limits[[line.start, line.end], :2] = line.limits
        return limits


# Grids pickled by release 0.3 or earlier name the classes so.
Offers = CostsAndLimits
Terms = ExtraOPFData


def read_costs_and_limits(ppc: Mapping[str, Any], gen: Array, branch: Array) -> CostsAndLimits:
    """Take the OPF data from the case dict `ppc`, whose validated tables are `gen` and `branch`."""
    from_reader = ppc.get("offers")
    if isinstance(from_reader, CostsAndLimits):
        return from_reader

    angle_limits = branch[:, ANGLE_LIMIT_COLUMNS]
    notes = [
        f"{what} are not applied" for key, what in _UNSUPPORTED_EXTENSIONS.items() if _is_given(ppc.get(key))
    ]
    version = ppc.get("version")
    if isinstance(version, str | np.ndarray) and np.ravel(version).tolist() == ["1"]:
        angle_limits[:] = NO_ANGLE_LIMITS  # a solved case has its results in those columns
    else:
        rows = _rows_with_capability_curves(ppc["gen"], gen)
        if len(rows):
            numbers = format_list((rows + 1).tolist(), most=8)
            notes.append(f"the capability curve of generator {numbers} is not applied")
    return CostsAndLimits(
        gencost=cost_table(ppc.get("gencost", [])),
        gen_limits=gen[:, GEN_LIMIT_COLUMNS],
        angle_limits=angle_limits,
        notes=tuple(notes),
    )


def _is_given(field: Any) -> bool:
    return 0 not in field.shape if hasattr(field, "shape") else bool(field)


def _rows_with_capability_curves(unvalidated_gen: Any, gen: Array) -> Array:
    """Find the generators in service that have one. Validation has cut those columns from `gen`."""
    table = cost_table(unvalidated_gen)
    if len(table) != len(gen) or table.shape[1] < _CAPABILITY_TABLE_WIDTH:
        return np.empty(0, int)
    return np.flatnonzero(table[:, _CAPABILITY_POWER_COLUMNS].any(axis=1) & (gen[:, Gen.STATUS] > 0))


def piecewise_row(outputs: Iterable[float], costs: Iterable[float]) -> list[float]:
    """Return the `gencost` row through the points (`outputs` in MW or MVAr, `costs`), given in any order."""
    points = sorted(zip(outputs, costs, strict=True))
    row: list[float] = [PIECEWISE, 0, 0, len(points)]
    for point in points:
        row.extend(point)
    return row


def cost_table(rows: Any) -> Array:
    """Convert `rows` to a float64 matrix, padding short rows with zeros as MATPOWER does.

    What is no table of numbers becomes a single NaN, which the OPF refuses.
    """
    try:
        if isinstance(rows, list | tuple) and all(np.ndim(row) == 1 for row in rows):
            padded_columns = list(zip_longest(*rows, fillvalue=0))
            rows = np.array(padded_columns).T
        table = np.atleast_2d([] if rows is None else rows).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        return np.full((1, 1), np.nan)
    return table.reshape(len(table), -1) if table.size else np.empty((0, 0))
