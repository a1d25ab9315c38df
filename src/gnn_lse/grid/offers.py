"""What a case says about dispatch: costs, and the limits that a power flow does not need.

Nothing here is checked on loading, since a fault in it must not stop a power flow. Dispatch checks it.
"""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import Branch, Gen

GEN_LIMITS = [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]
ANGLE_LIMITS = [Branch.ANGMIN, Branch.ANGMAX]
PIECEWISE, POLYNOMIAL = 1, 2  # MATPOWER's cost models


class Offers(NamedTuple):
    """A reader of another format passes these as the case's "offers": its tables, which stored runs digest,
    then stay as they were first released."""

    gencost: Array  # as in MATPOWER; no rows if the case has none
    gen_limits: Array  # (generators, GEN_LIMITS): MW and MVAr
    angle_limits: Array  # (branches, ANGLE_LIMITS): degrees
    notes: tuple[str, ...] = ()  # what dispatch leaves out


def offers_in(ppc: Mapping[str, Any], gen: Array, branch: Array) -> Offers:
    if isinstance(offers := ppc.get("offers"), Offers):
        return offers
    return Offers(cost_table(ppc.get("gencost", [])), gen[:, GEN_LIMITS], branch[:, ANGLE_LIMITS])


def cost_table(rows: Any) -> Array:
    """Short rows are padded with zeros, as in MATPOWER. What is no table of numbers becomes one NaN."""
    try:
        if isinstance(rows, list | tuple) and all(np.ndim(row) == 1 for row in rows):
            rows = np.array(list(zip_longest(*rows, fillvalue=0))).T
        table = np.atleast_2d([] if rows is None else rows).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        return np.full((1, 1), np.nan)
    return table.reshape(len(table), -1) if table.size else np.empty((0, 0))
