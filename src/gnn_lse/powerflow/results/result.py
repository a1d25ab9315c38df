"""What a solve returns: a `Solution` as users see it."""

from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

from gnn_lse.powerflow.results.solution import Solution


def _field(name: str) -> Any:
    return cached_property(attrgetter(f"_solution.{name}"))


def _copy(name: str) -> Any:
    """Users may edit a field, so those from which others are computed are copies."""
    return cached_property(lambda result: getattr(result._solution, name).copy())


class Result:
    """The answers of `Solver.solve`, with a row for each scenario and elements in file order.

    A scenario that did not converge is NaN throughout. In one that did, a bus with no supply has NaN voltage,
    and generators and branches that are off, open or unsupplied carry zero. Each field is computed on first
    use, and editing one changes no other.

    Attributes:
        vm: (scenarios, buses) voltage magnitudes in p.u.
        va: (scenarios, buses) angles in degrees, in (-180, 180].
        converged: (scenarios,) whether the power mismatch is within the tolerance.
        status: (scenarios,) a `Status` value: the method that solved it, or why none did.
        mismatch: (scenarios,) the largest |dP| or |dQ|, in p.u.
        iterations: (scenarios,) the linear solves of all methods that were tried.
        unserved_mw: (scenarios,) the load that outages cut off.
        lost_generation_mw: (scenarios,) what was scheduled for units that are switched off or cut off.
        pg: (scenarios, generators) outputs in MW.
        qg: (scenarios, generators) outputs in MVAr.
        p_violations: (scenarios, generators) whether a running unit is outside its P limits. With no
            solution, it marks a single slack's units if the schedule drives them far outside theirs.
        q_violations: (scenarios, generators) whether a running unit is outside its Q limits.
        pf: (scenarios, branches) MW into each branch at its from end. `qf` is the MVAr.
        pt: (scenarios, branches) MW into each branch at its to end. `qt` is the MVAr.
        loading: (scenarios, branches) the larger end's MVA in percent of the rating, or NaN if it has none.
        losses: (scenarios,) the MW lost in all branches.
    """

    def __init__(self, solution: Solution, labels: Any = None) -> None:
        """`labels` is a DataFrame's index."""
        self._solution = solution
        self._labels = labels
        if len(solution.codes) == 1:  # a lone scenario's time is mostly overhead, such as a property's
            self.vm, self.va = solution.vm.copy(), solution.va.copy()

    vm = _copy("vm")
    va = _copy("va")
    converged = _copy("converged")
    status = _field("status")
    mismatch = _copy("mismatch")
    iterations = _copy("iterations")
    unserved_mw = _copy("unserved_mw")
    lost_generation_mw = _field("lost_generation_mw")
    pg = _copy("pg")
    qg = _copy("qg")
    p_violations, q_violations = _field("p_violations"), _field("q_violations")
    pf, qf, pt, qt = (_field(f"flows.{name}") for name in ("pf", "qf", "pt", "qt"))
    loading = _field("loading")
    losses = _field("losses")

    def __len__(self) -> int:
        return len(self._solution)

    def __repr__(self) -> str:
        name = self._solution.grid.name
        converged = self._solution.converged
        return f"Result({name!r}: {converged.sum()} of {len(self)} scenarios converged)"

    def to_pandas(self, table: str = "summary") -> Any:
        """The "summary", "bus", "branch" or "gen" table of `gnn-lse solve`, as a DataFrame.

        Scenarios have the row labels of the DataFrames that were solved, or else count from 1.
        """
        from gnn_lse.powerflow.results.tables import data_frame  # a solve need not wait for pyarrow

        return data_frame(replace(self._solution), table, self._labels)  # anew, as a field may be edited


def solution_of(result: Result) -> Solution:
    """Return the record behind `result`. Its arrays are not copies."""
    return result._solution
