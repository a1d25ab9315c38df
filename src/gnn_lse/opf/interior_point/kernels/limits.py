"""One inequality h <= 0, with its slack z and its multiplier mu, eliminated from Newton's equations by hand.

    dz = -h - z - dh + d dmu          mu dz + z dmu = target - z mu - (the predictor's dz dmu)

The small d bounds the weight mu / (z + d mu), without which large grids stall on rounding. A *soft* limit may
be passed by an excess s, whose multiplier is its cost less mu. That adds s / (cost - mu) to d.

A limit whose mu is 0 is not *watched*, and adds exact zeros: a lane never notices what its neighbours watch.
"""

from typing import Any, NamedTuple

from gnn_lse.simd.formulas import any_lane, maximum, minimum, only_if, where
from gnn_lse.simd.lanes import Lanes

SLACK, MULTIPLIER, VALUE, INVERSE, SLACK_STEP, MULTIPLIER_STEP = range(ROWS := 6)
_REGULARISATION = 1e-6


class Entry(NamedTuple):
    """Where a limit joins the central path."""

    barrier: Lanes  # z mu
    least_slack: Lanes


class Aim(NamedTuple):
    """The corrector's."""

    target: Lanes
    kept: Lanes  # the share of its own z mu that each limit adds to the target
    damping: Lanes  # of the predictor's second-order term


class Gap(NamedTuple):
    total: Lanes  # of z mu
    count: Lanes
    excess: Lanes  # the cost of all excesses


class Reach(NamedTuple):
    """What a step does to the limits."""

    primal: Lanes  # 1 over the length at which a slack reaches zero
    dual: Lanes
    by_primal: Lanes  # the gap's derivatives by both lengths
    by_dual: Lanes
    by_both: Lanes


class Limit:
    """For use in formulas. `cost` is that of an excess; None makes the limit hard."""

    def __init__(self, work: Any, soft: Any, index: int, cost: Any) -> None:
        self._rows = work.limits
        self._first = ROWS * index
        self._cost = cost
        self._soft_rows = soft and soft.rows
        self._index = index

    def __getitem__(self, field: int) -> Lanes:
        return self._rows[self._first + field]

    def __setitem__(self, field: int, value: Lanes) -> None:
        self._rows[self._first + field] = value

    def watch(self, near: Lanes, h: Lanes, entry: Entry) -> None:
        """Where it is near and not yet watched, put it on the central path."""
        fresh = near & (self[MULTIPLIER] <= 0.0)

        def begin() -> None:
            z = maximum(abs(h), entry.least_slack)
            mu = entry.barrier / z
            if self._cost is not None:
                mu = minimum(mu, 0.5 * self._cost)
                s = maximum(h + z, entry.barrier / (self._cost - mu))
                self._soft_rows[2 * self._index] = where(fresh, s, self._soft_rows[2 * self._index])
            self[SLACK], self[MULTIPLIER] = where(fresh, z, self[SLACK]), where(fresh, mu, self[MULTIPLIER])

        only_if(any_lane(fresh), begin)

    def linearise(self, h: Lanes, gap: Gap) -> tuple[Lanes, Lanes, Gap]:
        """Its weight in the matrix, its force in the predictor's right-hand side, and the gap with it."""
        z = self[SLACK]
        mu = self[MULTIPLIER]
        watched = mu > 0.0
        total = gap.total + z * mu
        give = _REGULARISATION
        if self._cost is not None:
            s, nu = self._excess(mu)
            total = total + s * nu
            give = give + s / nu
            gap = gap._replace(excess=gap.excess + self._cost * s)
        h = where(watched, h, 0.0)
        inverse = where(watched, 1.0 / (z + give * mu), 0.0)
        self[VALUE] = h
        self[INVERSE] = inverse
        count = gap.count + where(watched, 1.0 if self._cost is None else 2.0, 0.0)
        return mu * inverse, mu + mu * inverse * h, Gap(total, count, gap.excess)

    def pull(self, aim: Aim) -> Lanes:
        """What the corrector adds to its force."""
        pull = aim.target + aim.kept * self[SLACK] * self[MULTIPLIER]
        pull -= aim.damping * self[SLACK_STEP] * self[MULTIPLIER_STEP]
        if self._cost is not None:
            pull -= self[MULTIPLIER] * self._aimed_excess(aim)
        return pull * self[INVERSE]

    def follow(self, dh: Lanes, aim: Aim | None, reach: Reach) -> Reach:
        """Its own steps, given that of h."""
        z = self[SLACK]
        mu = self[MULTIPLIER]
        moved = self[VALUE] + dh
        dmu = mu * self[INVERSE] * moved + (0 if aim is None else self.pull(aim))
        dz = _REGULARISATION * dmu - moved - z
        if self._cost is not None:
            s, nu = self._excess(mu)
            ds = where(mu > 0.0, s * dmu / nu - s + (0 if aim is None else self._aimed_excess(aim)), 0.0)
            dz = dz + s + ds
            reach = _reached(reach, s, nu, ds, -dmu)
            self._soft_rows[2 * self._index + 1] = ds
        dz = where(mu > 0.0, dz, 0.0)
        self[SLACK_STEP] = dz
        self[MULTIPLIER_STEP] = dmu
        return _reached(reach, z, mu, dz, dmu)

    def advance(self, primal: Lanes, dual: Lanes) -> None:
        z = self[SLACK] + primal * self[SLACK_STEP]
        mu = self[MULTIPLIER] + dual * self[MULTIPLIER_STEP]
        self[SLACK] = z
        self[MULTIPLIER] = mu
        if self._cost is not None:
            self._soft_rows[2 * self._index] += primal * self._soft_rows[2 * self._index + 1]

    def _excess(self, mu: Lanes) -> tuple[Lanes, Lanes]:
        return self._soft_rows[2 * self._index], self._cost - mu

    def _aimed_excess(self, aim: Aim) -> Lanes:
        second_order = self._soft_rows[2 * self._index + 1] * self[MULTIPLIER_STEP]
        s, nu = self._excess(self[MULTIPLIER])
        return (aim.target + aim.damping * second_order) / nu + aim.kept * s


def _reached(reach: Reach, z: Lanes, mu: Lanes, dz: Lanes, dmu: Lanes) -> Reach:
    inverse = -1.0 / (z * mu)  # `maximum` passes over the NaN that this gives where it is not watched
    return Reach(
        maximum(dz * mu * inverse, reach.primal),
        maximum(dmu * z * inverse, reach.dual),
        reach.by_primal + dz * mu,
        reach.by_dual + z * dmu,
        reach.by_both + dz * dmu,
    )


def _pair(work: Any, soft: Any, pair: int, costs: Any) -> tuple[Limit, Limit]:
    first, second = costs or (None, None)
    return Limit(work, soft, 2 * pair, first), Limit(work, soft, 2 * pair + 1, second)


def voltage_limits(work: Any, soft: Any, bus: int) -> tuple[Limit, Limit]:
    """The lower, then the upper."""
    return _pair(work, soft, bus, soft and (soft.low_voltage, soft.high_voltage))


def output_limits(layout: Any, work: Any, output: int) -> tuple[Limit, Limit]:
    return _pair(work, None, layout.n_bus + output, None)


def branch_limits(layout: Any, work: Any, soft: Any, pair: Any) -> tuple[Limit, Limit]:
    """`pair` is twice the branch, plus FLOWS or ANGLES."""
    costs = soft and [soft.flow + (soft.angle - soft.flow) * (pair & 1)] * 2
    return _pair(work, soft, layout.n_bus + layout.n_output + pair, costs)
