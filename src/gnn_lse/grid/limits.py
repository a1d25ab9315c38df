"""Which voltages and loadings are outside their limits, and what those limits are after an outage."""

import warnings
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import Branch, Bus
from gnn_lse.grid.grid import Grid, first_reading_of, per_grid, ppc_of, tables_of, terms_of

_ROUNDING = 1e-6  # relative; a voltage held exactly at its limit is no violation
_PLACEHOLDER_FROM = 9000  # MVA


def voltage_band(grid: Grid) -> tuple[Array, Array]:
    """A VMAX of 0 is no limit."""
    return grid.vmin, np.where(grid.vmax > 0, grid.vmax, np.inf)


def outside_band(grid: Grid, vm: Array) -> Array:
    low, high = voltage_band(grid)
    return (vm < low - _ROUNDING) | (vm > high + _ROUNDING)


@per_grid
def max_loading(grid: Grid) -> Array:
    """(branches,): the percent of its rating that each may carry."""
    return terms_of(grid).max_loading[:, 0]


def overloaded(loading: Array, limit: Array | float = 100.0) -> Array:
    return loading > limit * (1 + _ROUNDING)


def after_outage(grid: Grid, rating: Any, band: Any) -> Grid:
    """The grid with its emergency limits. A branch that lacks the rating asked for keeps rating A."""
    if not isinstance(rating, str) or rating.upper() not in ("A", "B", "C"):
        raise InputError(f'rating must be "A", "B" or "C", not {rating!r}.')
    terms = terms_of(grid)
    relaxed = np.ptp(terms.max_loading, axis=1).any()
    if rating.upper() == "A" and band is None and not relaxed:
        return grid
    ppc: dict[str, Any] = ppc_of(grid) | {"first_reading": first_reading_of(grid)}
    if relaxed:
        ppc["terms"] = terms._replace(max_loading=terms.max_loading[:, [1, 1]])
    emergency = ppc["branch"][:, Branch[f"RATE_{rating.upper()}"]]
    ppc["branch"][:, Branch.RATE_A] = np.where(emergency > 0, emergency, grid.rating)
    if band is not None:
        try:
            low, high = map(float, band)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 <= low < high <= 2:
            raise InputError(f"The voltage band is two values in p.u., such as 0.9 and 1.1, not {band!r}.")
        bus = ppc["bus"]
        real = (bus[:, Bus.VMIN] > 0) | np.isfinite(bus[:, Bus.VMAX])  # a star point has no limits
        bus[real, Bus.VMIN], bus[real, Bus.VMAX] = low, high
    with warnings.catch_warnings(action="ignore"):  # given when the case was loaded
        return Grid(ppc, grid.name)


def rating_notes(grid: Grid, rating: str = "A") -> list[str]:
    """Why overloads may mean less than they seem to."""
    rated = grid.rating[grid.rating > 0]
    notes = []
    if 2 * (count := np.count_nonzero(rated >= _PLACEHOLDER_FROM)) > len(rated):
        least = rated[rated >= _PLACEHOLDER_FROM].min()
        notes.append(
            f"{count:,} of {len(grid.rating):,} ratings are {least:,.0f} MVA or more: placeholders, so their "
            "loading says nothing"
        )
    emergency = tables_of(grid).branch[:, Branch[f"RATE_{rating.upper()}"]]
    if lacking := np.count_nonzero((grid.rating > 0) & ~(emergency > 0)):
        notes.append(
            f"{lacking:,} of {len(rated):,} rated branches have no rating {rating.upper()}, and keep A"
        )
    return notes
