"""One inequality h <= 0, with its slack z and its multiplier mu, eliminated from the KKT system by hand.

Newton's equations for h + z = 0 and z mu = target are

    dz = -h - z - dh + d dmu          mu dz + z dmu = target - z mu - (the predictor's dz dmu)

where d is a small dual regularisation. Solved for dz and dmu, they leave two terms in the equations of the
other variables: the *weight* mu / (z + d mu) times grad h grad h' in the matrix, and a *gradient factor*
times grad h on the right-hand side.

In elastic mode a limit may be passed by an excess s >= 0, at a penalty for each unit. The multiplier of
s >= 0 is then nu = penalty - mu, and eliminating s adds s / nu to d.

A limit whose mu is 0 is not monitored, and adds exact zeros. So a lane's answer does not depend on which
limits its neighbours monitor.
"""

from typing import Any, NamedTuple

from gnn_lse.opf.interior_point.kernels.constants import LIMIT_REGULARISATION, MAX_INITIAL_PENALTY_SHARE
from gnn_lse.simd.formulas import any_lane, maximum, minimum, only_if, where
from gnn_lse.simd.lanes import Lanes

# Each limit's rows in the workspace: z, mu, h, 1 / (z + d mu), dz and dmu.
ROWS = 6
SLACK, MULTIPLIER, VALUE, INVERSE, SLACK_STEP, MULTIPLIER_STEP = range(ROWS)


class LimitInitialisation(NamedTuple):
    """Where a newly monitored limit is put on the central path."""

    barrier: Lanes  # its z mu
    min_slack: Lanes


class CorrectorTarget(NamedTuple):
    """What the corrector aims at: for each limit, z mu = barrier + kept_share (its present z mu)."""

    barrier: Lanes
    kept_share: Lanes  # 1 once the gap is within its tolerance, else 0
    second_order_weight: Lanes  # on the predictor's dz dmu, from 0 to 1


class ComplementarityGap(NamedTuple):
    """Sums over the monitored limits."""

    total: Lanes  # of z mu, and in elastic mode of s nu
    count: Lanes  # of those products
    penalty: Lanes  # of the penalties on all excesses


class StepEffects(NamedTuple):
    """What a step does to the limits.

    After a primal length a and a dual length b, the gap has grown by
    a gap_by_primal + b gap_by_dual + a b gap_by_both.
    """

    primal_ratio: Lanes  # the largest -dz / z: 1 over the length at which a slack reaches zero
    dual_ratio: Lanes  # the largest -dmu / mu
    gap_by_primal: Lanes
    gap_by_dual: Lanes
    gap_by_both: Lanes


class InequalityLimit:
    """One limit's rows of the workspace, for use in formulas. `limit[SLACK]` reads or writes one of them.

    An iteration calls `monitor`, `linearise`, `recover_step` for the predictor, `correction`, `recover_step`
    for the corrector, and `advance`.

    Args:
        work: The workspace.
        elastic: The `ElasticLimits`, or None.
        index: The limit's number.
        penalty: The cost of each unit of excess. With None, the limit is hard.
    """

    def __init__(self, work: Any, elastic: Any, index: int, penalty: Any) -> None:
        self._rows = work.limits
        self._first = ROWS * index
        self._penalty = penalty
        self._excess_rows: Any = None if elastic is None else elastic.excess
        self._index = index

    def __getitem__(self, field: int) -> Lanes:
        return self._rows[self._first + field]

    def __setitem__(self, field: int, value: Lanes) -> None:
        self._rows[self._first + field] = value

    def monitor(self, is_near: Lanes, h: Lanes, initial: LimitInitialisation) -> None:
        """Give it a slack and a multiplier for its value `h`, in lanes where it `is_near` and has none."""
        is_new = is_near & (self[MULTIPLIER] <= 0.0)

        def initialise() -> None:
            z = maximum(abs(h), initial.min_slack)
            mu = initial.barrier / z
            if self._penalty is not None:
                mu = minimum(mu, MAX_INITIAL_PENALTY_SHARE * self._penalty)
                s = maximum(h + z, initial.barrier / (self._penalty - mu))
                self._excess_rows[2 * self._index] = where(is_new, s, self._excess_rows[2 * self._index])
            z = where(is_new, z, self[SLACK])
            mu = where(is_new, mu, self[MULTIPLIER])
            self[SLACK] = z
            self[MULTIPLIER] = mu

        only_if(any_lane(is_new), initialise)

    def linearise(self, h: Lanes, gap: ComplementarityGap) -> tuple[Lanes, Lanes, ComplementarityGap]:
        """Return its weight and the predictor's gradient factor at the value `h`, and the gap with it."""
        z = self[SLACK]
        mu = self[MULTIPLIER]
        monitored = mu > 0.0
        total = gap.total + z * mu
        penalty = gap.penalty
        d = LIMIT_REGULARISATION
        if self._penalty is not None:
            s, nu = self._excess_and_multiplier(mu)
            total = total + s * nu
            d = d + s / nu
            penalty = penalty + self._penalty * s

        h = where(monitored, h, 0.0)
        inverse = where(monitored, 1.0 / (z + d * mu), 0.0)
        self[VALUE] = h
        self[INVERSE] = inverse
        products = 1.0 if self._penalty is None else 2.0
        count = gap.count + where(monitored, products, 0.0)
        weight = mu * inverse
        gradient_factor = mu + mu * inverse * h
        return weight, gradient_factor, ComplementarityGap(total, count, penalty)

    def correction(self, target: CorrectorTarget) -> Lanes:
        """Return what the corrector adds to its gradient factor."""
        product = target.barrier + target.kept_share * self[SLACK] * self[MULTIPLIER]
        product -= target.second_order_weight * self[SLACK_STEP] * self[MULTIPLIER_STEP]
        if self._penalty is not None:
            product -= self[MULTIPLIER] * self._target_excess(target)
        return product * self[INVERSE]

    def recover_step(self, dh: Lanes, target: CorrectorTarget | None, effects: StepEffects) -> StepEffects:
        """Store dz and dmu for the step `dh` of its value, and return the effects with theirs.

        The predictor has no `target`.
        """
        z = self[SLACK]
        mu = self[MULTIPLIER]
        new_h = self[VALUE] + dh
        dmu = mu * self[INVERSE] * new_h + (0 if target is None else self.correction(target))
        dz = LIMIT_REGULARISATION * dmu - new_h - z
        if self._penalty is not None:
            s, nu = self._excess_and_multiplier(mu)
            ds = s * dmu / nu - s + (0 if target is None else self._target_excess(target))
            ds = where(mu > 0.0, ds, 0.0)
            dz = dz + s + ds
            effects = _add_effects(effects, s, nu, ds, -dmu)
            self._excess_rows[2 * self._index + 1] = ds
        dz = where(mu > 0.0, dz, 0.0)
        self[SLACK_STEP] = dz
        self[MULTIPLIER_STEP] = dmu
        return _add_effects(effects, z, mu, dz, dmu)

    def advance(self, primal: Lanes, dual: Lanes) -> None:
        """Take the stored steps, with the `primal` length for z and s and the `dual` one for mu."""
        z = self[SLACK] + primal * self[SLACK_STEP]
        mu = self[MULTIPLIER] + dual * self[MULTIPLIER_STEP]
        self[SLACK] = z
        self[MULTIPLIER] = mu
        if self._penalty is not None:
            self._excess_rows[2 * self._index] += primal * self._excess_rows[2 * self._index + 1]

    def _excess_and_multiplier(self, mu: Lanes) -> tuple[Lanes, Lanes]:
        return self._excess_rows[2 * self._index], self._penalty - mu

    def _target_excess(self, target: CorrectorTarget) -> Lanes:
        """The s at which s nu would meet the corrector's target."""
        second_order = self._excess_rows[2 * self._index + 1] * self[MULTIPLIER_STEP]
        s, nu = self._excess_and_multiplier(self[MULTIPLIER])
        return (target.barrier + target.second_order_weight * second_order) / nu + target.kept_share * s


LimitPair = tuple[InequalityLimit, InequalityLimit]


def _add_effects(effects: StepEffects, z: Lanes, mu: Lanes, dz: Lanes, dmu: Lanes) -> StepEffects:
    # One division serves both ratios. `maximum` passes over the NaN that an unmonitored limit gives.
    inverse = -1.0 / (z * mu)
    return StepEffects(
        primal_ratio=maximum(dz * mu * inverse, effects.primal_ratio),
        dual_ratio=maximum(dmu * z * inverse, effects.dual_ratio),
        gap_by_primal=effects.gap_by_primal + dz * mu,
        gap_by_dual=effects.gap_by_dual + z * dmu,
        gap_by_both=effects.gap_by_both + dz * dmu,
    )


def _limit_pair(work: Any, elastic: Any, pair: int, penalties: tuple[Any, Any]) -> LimitPair:
    first = InequalityLimit(work, elastic, 2 * pair, penalties[0])
    second = InequalityLimit(work, elastic, 2 * pair + 1, penalties[1])
    return first, second


def voltage_penalties(elastic: Any) -> tuple[Any, Any]:
    """Return the penalties on a low and on a high voltage, which are None if `elastic` is."""
    return (None, None) if elastic is None else (elastic.low_voltage, elastic.high_voltage)


def voltage_limits(work: Any, elastic: Any, bus: int) -> LimitPair:
    """Return the lower and upper limit on the voltage of `bus`, in `work` and `elastic`."""
    return _limit_pair(work, elastic, bus, voltage_penalties(elastic))


def output_limits(layout: Any, work: Any, output: int) -> LimitPair:
    """Return the lower and upper bound of `output` in `work`, as `layout` numbers them. Both are hard."""
    return _limit_pair(work, None, layout.n_bus + output, (None, None))


def branch_limits(layout: Any, work: Any, elastic: Any, pair: Any) -> LimitPair:
    """Return a branch's two flow limits, or its two angle limits, in `work` and `elastic`.

    `pair` is twice the branch's number in `layout`, plus FLOWS or ANGLES.
    """
    penalty = None
    if elastic is not None:  # `pair` is a symbol, on which a formula cannot branch
        penalty = elastic.flow + (elastic.angle - elastic.flow) * (pair & 1)
    return _limit_pair(work, elastic, layout.n_bus + layout.n_output + pair, (penalty, penalty))
