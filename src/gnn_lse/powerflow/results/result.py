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
    """Answers of `Solver.solve`, one row per scenario. Each field is made on first use, and is its own.

    A scenario that did not converge is NaN throughout. In one that did, a bus with no supply has NaN voltage,
    and generators and branches that are off, open or unsupplied carry zero.
    """

    def __init__(self, solution: Solution, labels: Any = None) -> None:
        """`labels` is a DataFrame's index."""
        self._solution = solution
        self._labels = labels
        if len(solution.codes) == 1:  # a lone scenario's time is mostly overhead, such as a property's
            self.vm, self.va = solution.vm.copy(), solution.va.copy()

    vm = _copy("vm")  # (scenarios, buses), p.u.
    va = _copy("va")  # degrees, in (-180, 180]
    converged = _copy("converged")
    status = _field("status")  # a `Status` value for each scenario
    mismatch = _copy("mismatch")  # largest |dP| or |dQ|, p.u.
    iterations = _copy("iterations")  # linear solves, over all methods
    unserved_mw = _copy("unserved_mw")
    lost_generation_mw = _field("lost_generation_mw")  # scheduled for units that are switched off or cut off
    pg = _copy("pg")  # (scenarios, generators), MW
    qg = _copy("qg")  # MVAr
    # True where a running generator, at a slack too, is outside its limits. With no solution,
    # `p_violations` marks a single slack's units if the schedule drives them far outside theirs.
    p_violations, q_violations = _field("p_violations"), _field("q_violations")
    # (scenarios, branches): MW and MVAr into each branch at its from end, and at its to end.
    pf, qf, pt, qt = (_field(f"flows.{name}") for name in ("pf", "qf", "pt", "qt"))
    loading = _field("loading")  # the larger end's MVA in percent of the rating; NaN if unrated
    losses = _field("losses")  # (scenarios,), MW lost in all branches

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
    return result._solution
