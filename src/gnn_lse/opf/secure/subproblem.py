"""One round's optimum: the plain problem, with the linear forms as soft limits, and limited steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array, row_sums
from gnn_lse.opf.interior_point.answers import OptimiserAnswers
from gnn_lse.opf.interior_point.dense_limits import new_dense_limits
from gnn_lse.opf.interior_point.kernels.records import CONVERGED, DenseLimitTables
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.interior_point.restarts import start_at_answers
from gnn_lse.opf.interior_point.scaling import with_least_typical_price
from gnn_lse.opf.interior_point.settings import SOFT_LIMIT_PASSES
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.secure.controls import Controls
from gnn_lse.opf.secure.outage_flows import picked
from gnn_lse.opf.secure.settings import MVA_PER_VOLTAGE
from gnn_lse.opf.secure.working_set import FLOW_P, FLOW_Q, STRAIGHT, LinearForms

_SCENARIOS_AT_ONCE = 48  # of about one size: a call's time goes by its largest
# The optimiser aims this far inside a limit, so that the exact power flow keeps it too.
_FLOW_MARGIN = 2e-5  # of the limit
_VOLTAGE_MARGIN = 5e-6 * MVA_PER_VOLTAGE


class SubproblemAnswers(NamedTuple):
    """The optima of a round, with a row for each of its scenarios."""

    answers: OptimiserAnswers
    multiplier: Array  # (forms,) what one more MVA of each form would cost in an hour
    excess: Array  # (scenarios,) the MVA by which the forms pass their bounds, all together


def solve_subproblem(
    optimiser: Optimiser,
    controls: Controls,
    data: OPFData,
    present: OptimiserAnswers,
    forms: LinearForms,
    reach: Array,
    penalty: float,
) -> SubproblemAnswers:
    """Find the optimum of each scenario of `data`, with its `forms` as soft limits.

    Args:
        optimiser: That of the plain problem.
        controls: What the forms are functions of.
        data: The scenarios.
        present: The dispatches at which the forms were made. The search starts from them.
        forms: The limits, in the order of scenario and kind.
        reach: (scenarios, controls) How far each control may move.
        penalty: The cost per hour of each MVA by which a limit is passed.
    """
    count = len(reach)
    sheds = data.shed_price is not None
    program = optimiser.program(sheds)
    start = controls.values(present)
    boxed = _with_box(data, controls, start, reach, program.problem.network.base_mva)
    answers = optimiser.new_answers(count, sheds)
    found = answers.kernel_output
    constant = forms.value - row_sums(forms.gradient * start[forms.scenario])
    margin = np.where(forms.kind == STRAIGHT, _VOLTAGE_MARGIN, _FLOW_MARGIN * forms.bound)
    aims = forms._replace(value=constant, bound=forms.bound - margin)
    multiplier = np.zeros(len(constant))

    penalties = penalty * np.bincount(forms.scenario, _excess(forms, forms.value) > 0, count)
    sizes = np.bincount(forms.scenario, minlength=count)
    for settings, is_warm, penalty_share in SOFT_LIMIT_PASSES:
        left = np.flatnonzero(found.outcome != CONVERGED)
        left = left[np.argsort(sizes[left], kind="stable")]
        for first in range(0, len(left), _SCENARIOS_AT_ONCE):
            rows = np.sort(left[first : first + _SCENARIOS_AT_ONCE])
            batch = program.build_batch(boxed[rows], rows)
            batch = with_least_typical_price(batch, penalty_share * penalties[rows, None])
            if is_warm:
                batch = start_at_answers(program, batch, present, rows)
            own = np.flatnonzero(np.isin(forms.scenario, rows))
            tables, places = _as_tables(picked(aims, own), rows, penalty)
            dense = new_dense_limits(program, batch, controls.held, controls.of_output, tables)
            program.run(batch, settings, found, dense)
            multiplier[own] = (dense.found * batch.typical_price)[places]

    # A load moves the forms by itself too, and not only through the controls.
    added = np.zeros((count, forms.by_load.shape[1]))
    has_forms = np.flatnonzero(sizes)
    if len(has_forms):
        starts = np.searchsorted(forms.scenario, has_forms)
        added[has_forms] = np.add.reduceat(multiplier[:, None] * forms.by_load, starts)
    found.price[:] += added[:, : added.shape[1] // 2]
    found.price_q[:] += added[:, added.shape[1] // 2 :]
    optimiser.finish(data, np.arange(count), answers)

    value = constant + row_sums(forms.gradient * controls.values(answers)[forms.scenario])
    return SubproblemAnswers(answers, multiplier, np.bincount(forms.scenario, _excess(forms, value), count))


def _excess(forms: LinearForms, value: Array) -> Array:
    """The MVA by which each form passes its bound at this `value`. That of a flow stands with its P."""
    size = value.copy()
    size[forms.kind == FLOW_P] = np.hypot(value[forms.kind == FLOW_P], value[forms.kind == FLOW_Q])
    return np.where(forms.kind == FLOW_Q, 0, np.maximum(size - forms.bound, 0))


def _with_box(data: OPFData, controls: Controls, start: Array, reach: Array, base_mva: float) -> OPFData:
    """The `data` in which the held voltages and the units' P stay within their `reach` of the `start`."""
    voltages = slice(len(controls.held))
    outputs = slice(voltages.stop, voltages.stop + len(controls.units))
    vmin, vmax, pmin, pmax = (
        np.array(np.broadcast_to(limit, (len(start), limit.shape[1])))
        for limit in (data.vmin, data.vmax, data.pmin, data.pmax)
    )
    ends = np.stack([start - reach, start + reach])
    for low, high, elements, box in (
        (vmin, vmax, controls.held, np.exp(ends[..., voltages])),
        (pmin, pmax, controls.units, ends[..., outputs] / base_mva),
    ):
        low[:, elements], high[:, elements] = np.clip(box, low[:, elements], high[:, elements])
    return replace(data, vmin=vmin, vmax=vmax, pmin=pmin, pmax=pmax)


def _as_tables(
    forms: LinearForms, rows: Array, penalty: float
) -> tuple[DenseLimitTables, tuple[Array, Array]]:
    """Lay the forms out with a row for each scenario, padded with endless bounds, and say where."""
    row = np.searchsorted(rows, forms.scenario)
    group = 3 * row + forms.kind
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    circular, straight = (rank[forms.kind == kind].max(initial=-1) + 1 for kind in (FLOW_P, STRAIGHT))
    places = row, rank + np.array([0, circular, circular + straight])[forms.kind]

    shape = (len(rows), 2 * circular + straight)
    gradient = np.zeros((*shape, forms.gradient.shape[1]))
    constant = np.zeros(shape)
    bound = np.full(shape, np.inf)
    gradient[places] = forms.gradient
    constant[places] = forms.value
    bound[places] = forms.bound
    return DenseLimitTables(
        gradient, constant, bound[:, : circular + straight], np.full((1, 1), penalty)
    ), places
