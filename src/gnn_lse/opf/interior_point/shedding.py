"""Load shedding in the answers: where it would pay, what it costs, and what it does to the prices."""

from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array, row_sums
from gnn_lse.grid.network import Network
from gnn_lse.opf.interior_point.answers import OptimiserAnswers
from gnn_lse.opf.problem.data import OPFData


def without_shedding(data: OPFData) -> OPFData:
    """Return `data` in which all load has to be served, but for what outages cut off."""
    return replace(data, pd=data.pd * data.live, qd=data.qd * data.live, shed_price=None)


def shedding_pays(data: OPFData, rows: Array, answers: OptimiserAnswers) -> Array:
    """Return whether some load of `data` costs more than its shed price, in these `rows` of `answers`.

    Where none does, an optimum without shedding meets the conditions of one with it.
    """
    found = answers.kernel_output
    cost_of_load = found.price[rows] * data.pd + found.price_q[rows] * data.qd
    return ((cost_of_load > (data.shed_price or 0) * data.pd) & (data.pd > 0) & data.live).any(axis=1)


def cost_of_shedding(data: OPFData, rows: Array, answers: OptimiserAnswers) -> Array:
    """Return the cost per hour of the load that these `rows` of `answers` shed at supplied buses."""
    return (data.shed_price or 0) * row_sums(np.where(data.live, answers.shed[rows], 0))


def apply_shedding(
    network: Network, data: OPFData, shed_price: float, rows: Array, answers: OptimiserAnswers
) -> None:
    """Shed the load of `data` that is cut off, and correct the prices, in these `rows` of `answers`.

    Of one more MW at a bus of the `network`, the same share is shed at the `shed_price` as of the rest.
    """
    kernel_output = answers.kernel_output
    load = np.maximum(data.pd, 0) * network.base_mva
    answers.shed[rows] = shed = np.where(data.live, answers.shed[rows], load)
    share = np.where(load > 0, shed / load, 0)
    price = kernel_output.price[rows]
    price = np.where(load > 0, (1 - share) * price + share * shed_price, np.minimum(price, shed_price))
    kernel_output.price[rows] = np.where(data.live | ~network.supplied, price, shed_price)
    kernel_output.price_q[rows] *= 1 - share
