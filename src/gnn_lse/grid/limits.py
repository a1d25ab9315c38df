"""Finds the voltages and loadings that are outside their limits, and gives the limits after an outage."""

import warnings
from typing import Any

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import Branch, Bus
from gnn_lse.grid.grid import (
    Grid,
    cache_per_grid,
    extra_opf_data_of,
    legacy_tables_of,
    network_of,
    ppc_of,
    tables_of,
)

_ROUNDING_MARGIN = 1e-6  # so that a value held exactly at its limit is no violation
_PLACEHOLDER_RATING_MVA = 9000  # cases write a rating this high, such as 9900, to mean none


def voltage_band(grid: Grid) -> tuple[Array, Array]:
    """Return the (buses,) lowest and highest voltages allowed, in p.u. A VMAX of 0 becomes infinity."""
    return grid.vmin, np.where(grid.vmax > 0, grid.vmax, np.inf)


def outside_band(grid: Grid, vm: Array, buses: Array | slice = slice(None)) -> Array:
    """Mark the magnitudes `vm` of the `buses`, (..., buses) in p.u., that are outside their limits."""
    low, high = (limit[buses] for limit in voltage_band(grid))
    return (vm < low - _ROUNDING_MARGIN) | (vm > high + _ROUNDING_MARGIN)


@cache_per_grid
def max_loading(grid: Grid) -> Array:
    """Return the (branches,) percentage of its rating that each branch may carry."""
    return extra_opf_data_of(grid).max_loading[:, 0]


@cache_per_grid
def generator_limits(grid: Grid) -> Array:
    """Return the (4, generators) PMIN, PMAX, QMIN and QMAX that a power flow checks, in MW and MVAr.

    The grid's own limits pin some units to their schedule, such as a pandapower `sgen` that is not
    controllable, or the end of a DC line. A scenario may give those another schedule.
    """
    limits = np.array([grid.pmin, grid.pmax, grid.qmin, grid.qmax])
    is_scheduled_dc = network_of(grid).devices.converter & (grid.pmin == grid.pmax) & (grid.pmax != 0)
    limits[:2, is_scheduled_dc] = [[-np.inf], [np.inf]]
    own = extra_opf_data_of(grid).flow_limits
    return read_only(limits if own is None else np.where(np.isnan(own.T), limits, own.T))


def is_overloaded(loading: Array, limit: Array | float = 100.0) -> Array:
    """Mark each `loading` that is above its `limit`. Both are percentages of the rating."""
    return loading > limit * (1 + _ROUNDING_MARGIN)


def with_emergency_limits(grid: Grid, rating: Any, band: Any) -> Grid:
    """Return the grid with the limits that hold after an outage, or `grid` itself if those are its own.

    Args:
        grid: The intact grid. A post-outage loading limit in its file is applied too.
        rating: The branch rating to use: "A", "B" or "C". A branch that lacks it keeps rating A.
        band: The lowest and highest voltage for all buses, in p.u., or None to keep each bus's own.

    Raises:
        InputError: If `rating` or `band` is neither of those.
    """
    if not isinstance(rating, str) or rating.upper() not in ("A", "B", "C"):
        raise InputError(f'rating must be "A", "B" or "C", not {rating!r}.')
    extra = extra_opf_data_of(grid)
    has_post_outage_loading = np.ptp(extra.max_loading, axis=1).any()
    if rating.upper() == "A" and band is None and not has_post_outage_loading:
        return grid

    ppc: dict[str, Any] = ppc_of(grid) | {"first_reading": legacy_tables_of(grid)}
    if has_post_outage_loading:
        ppc["terms"] = extra._replace(max_loading=extra.max_loading[:, [1, 1]])
    emergency_rating = ppc["branch"][:, Branch[f"RATE_{rating.upper()}"]]
    ppc["branch"][:, Branch.RATE_A] = np.where(emergency_rating > 0, emergency_rating, grid.rating)
    if band is not None:
        low, high = _check_band(band)
        bus = ppc["bus"]
        # An element's inner bus, such as a transformer's star point, has no limits and gets none.
        has_limits = (bus[:, Bus.VMIN] > 0) | np.isfinite(bus[:, Bus.VMAX])
        bus[has_limits, Bus.VMIN] = low
        bus[has_limits, Bus.VMAX] = high
    with warnings.catch_warnings(action="ignore"):  # given when the case was loaded
        return Grid(ppc, grid.name)


def has_emergency_rating(grid: Grid, rating: str) -> Array:
    """Mark the branches that have the `rating` "B" or "C". After an outage it replaces a scenario's own."""
    letter = rating.upper()
    return (tables_of(grid).branch[:, Branch[f"RATE_{letter}"]] > 0) & (letter != "A")


def _check_band(band: Any) -> tuple[float, float]:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 2:
        raise InputError(f"The voltage band is two values in p.u., such as 0.9 and 1.1, not {band!r}.")
    return low, high


def rating_notes(grid: Grid, rating: str = "A") -> list[str]:
    """List the reasons why overloads under `rating` ("A", "B" or "C") may mean less than they seem to."""
    notes = []
    ratings = grid.rating[grid.rating > 0]
    placeholders = ratings[ratings >= _PLACEHOLDER_RATING_MVA]
    if 2 * len(placeholders) > len(ratings):
        notes.append(
            f"{len(placeholders):,} of {len(grid.rating):,} ratings are {placeholders.min():,.0f} MVA or "
            "more: placeholders, so their loading says nothing"
        )
    emergency_rating = tables_of(grid).branch[:, Branch[f"RATE_{rating.upper()}"]]
    lacking = np.count_nonzero((grid.rating > 0) & ~(emergency_rating > 0))
    if lacking:
        notes.append(
            f"{lacking:,} of {len(ratings):,} rated branches have no rating {rating.upper()}, and keep A"
        )
    return notes
