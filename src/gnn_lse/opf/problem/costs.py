"""Generation costs in one form: a polynomial, plus a hinge at each knee of a piecewise-linear curve."""

from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array, row_sums
from gnn_lse.errors import InputError
from gnn_lse.grid.offers import PIECEWISE, POLYNOMIAL, ZERO_COST_ROW, cost_table

_ENDLESS_MW = 1e6
_FIRST_VALUE = 4  # a row of `gencost` is model, start-up, shut-down, count, values


class CostFunction(NamedTuple):
    """Per hour, of outputs in MW: each generator's P and then, if it has a cost, each one's Q.

    cost = sum_k polynomial[k] x^(degree - k) + sum bend max(x[unit] - knee, 0). NumPy arrays or tensors.
    """

    polynomial: Any  # (degree + 1, outputs); zero for a unit that is off
    unit: Any  # (hinges,)
    breakpoint_mw: Any
    slope_change: Any  # the change of slope

    def total(self, output: Any, running: Any = 1) -> Any:
        """(scenarios,) from (scenarios, outputs). `running` is 0 for a unit that an outage cuts off."""
        value, hinges = self._terms(output)
        if not isinstance(running, int):
            value = value * running
            hinges = hinges * running[:, self.unit]
        if isinstance(value, np.ndarray):
            return row_sums(value) + row_sums(hinges)
        return value.sum(1) + hinges.sum(1)

    def by_output(self, output: Array) -> Array:
        """Each output's own cost, as (scenarios, outputs)."""
        value, hinges = self._terms(output)
        np.add.at(value.T, self.unit, hinges.T)
        return value

    def _terms(self, output: Any) -> tuple[Any, Any]:
        value = self.polynomial[0] * output + self.polynomial[1]
        for coefficient in self.polynomial[2:]:
            value = value * output + coefficient
        return value, (output[:, self.unit] - self.breakpoint_mw).clip(min=0) * self.slope_change

    def marginal(self, output: Array) -> Array:
        """The slopes, as `output`, which may leave out the reactive ones."""
        degree = len(self.polynomial) - 1
        count = output.shape[1]
        slope = np.zeros(output.shape)
        for k, coefficient in enumerate(self.polynomial[:-1, :count]):
            slope = slope * output + (degree - k) * coefficient
        if len(hinges := np.flatnonzero(self.unit < count)):
            unit = self.unit[hinges]
            np.add.at(
                slope.T, unit, ((output[:, unit] > self.breakpoint_mw[hinges]) * self.slope_change[hinges]).T
            )
        return slope

    def is_linear(self) -> Array:
        """(outputs,): whether each one's cost is a straight line, to within rounding."""
        linear = ~self.polynomial[:-2].any(axis=0)
        linear[self.unit[np.abs(self.slope_change) > 1e-9 * np.abs(self.polynomial[-2, self.unit])]] = False
        return linear

    def not_convex(self) -> Array:
        """The outputs whose piecewise-linear curve bends the wrong way, by more than rounded points do."""
        slope = np.abs(self.polynomial[-2, self.unit])
        return np.unique(self.unit[self.slope_change < -1e-3 * slope])

    def concave(self, low: Array, high: Array) -> Array:
        """The outputs whose polynomial curves downwards somewhere between `low` and `high`, in MW."""
        count = self.polynomial.shape[1]
        output = np.linspace(
            low[:count].clip(-_ENDLESS_MW, _ENDLESS_MW), high[:count].clip(-_ENDLESS_MW, _ENDLESS_MW)
        )
        second_derivative = np.polynomial.polynomial.polyder(self.polynomial[::-1], 2)
        curvature = np.polynomial.polynomial.polyval(output, second_derivative, tensor=False)
        return np.flatnonzero((curvature < 0).any(axis=0) & (low < high)[:count])


def costs_from(gencost: Array, on: Array, source: str, convex: bool = False) -> CostFunction:
    """Check `gencost`. With `convex`, each piecewise-linear curve gives way to its lower hull."""
    if not len(gencost):
        raise InputError(
            f"{source}: the case has no generator costs, which dispatch needs. Give it `gencost`, as in "
            "MATPOWER: add it to the file, or to grid.to_ppc(). Bundled cases such as ieee118 have costs."
        )
    if gencost.shape[1] <= _FIRST_VALUE:
        raise InputError(f"{source}: gencost is not a table of numbers with at least five columns.")
    if len(gencost) not in (len(on), 2 * len(on)):
        raise InputError(
            f"{source}: gencost has {len(gencost)} rows for {len(on)} generators; it needs one for each, "
            "or two with reactive costs."
        )
    polynomials = {}
    hinges = []
    for index in np.flatnonzero(np.resize(on, len(gencost))):
        values = _values(gencost[index], f"{source}: gencost row {index + 1}")
        if gencost[index, 0] == POLYNOMIAL:
            polynomials[index] = np.trim_zeros(values, "f")
            continue
        x, y = (_lower_hull(values.reshape(-1, 2)) if convex else values.reshape(-1, 2)).T
        slope = np.diff(y) / np.diff(x) if len(x) > 1 else np.zeros(1)
        polynomials[index] = np.array([slope[0], y[0] - slope[0] * x[0]])
        hinges += [
            (index, breakpoint_mw, slope_change)
            for breakpoint_mw, slope_change in zip(x[1:-1], np.diff(slope), strict=True)
            if slope_change
        ]
    table = np.zeros((max([2, *map(len, polynomials.values())]), len(gencost)))
    for index, values in polynomials.items():
        table[len(table) - len(values) :, index] = values
    unit, breakpoint_mw, slope_change = np.array(hinges).reshape(-1, 3).T.copy()
    return CostFunction(table, unit.astype(np.int64), breakpoint_mw, slope_change)


def costs_of_rows(rows: list[dict[str, list[float]]], source: str, convex: bool) -> CostFunction:
    """From each element's rows of `gencost` for "p" and "q". Both powers have columns."""
    if not rows:
        return CostFunction(np.zeros((2, 0)), np.empty(0, np.int64), np.empty(0), np.empty(0))
    table = cost_table([own.get(power, ZERO_COST_ROW) for power in "pq" for own in rows])
    return costs_from(table, np.ones(len(rows), bool), source, convex)


def _values(row: Array, name: str) -> Array:
    model = row[0]
    count = row[3]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise InputError(f"{name}: the cost model is {model:g}, not 1 (piecewise linear) or 2 (polynomial).")
    each, least = (2, 2) if model == PIECEWISE else (1, 0)
    if not (least <= count <= (len(row) - _FIRST_VALUE) / each and count == int(count)):
        raise InputError(f"{name}: its count of {count:g} does not fit its {len(row) - _FIRST_VALUE} values.")
    values = row[_FIRST_VALUE : _FIRST_VALUE + each * int(count)]
    if not np.isfinite(values).all():
        raise InputError(f"{name}: a value is NaN or infinite.")
    if model == PIECEWISE:  # a repeated point says nothing
        points = values.reshape(-1, 2)
        values = points[np.append(True, np.diff(points, axis=0).any(axis=1))].ravel()
    if model == PIECEWISE and (np.diff(values[::2]) <= 0).any():
        raise InputError(f"{name}: the outputs of a piecewise-linear cost must rise from point to point.")
    return values


def _lower_hull(points: Array) -> Array:
    hull: list[Array] = []
    for point in points:
        while len(hull) > 1 and np.linalg.det([hull[-1] - hull[-2], point - hull[-2]]) <= 0:
            hull.pop()
        hull.append(point)
    return np.array(hull)
