"""What `Dispatcher` returns."""

import numpy as np

from gnn_lse.opf.record import DispatchFields, copied_field

STATUSES = np.array(["learned", "repaired", "ipopt", "infeasible", "invalid_input"])
LEARNED, REPAIRED, IPOPT, INFEASIBLE, INVALID_INPUT = range(len(STATUSES))


class Dispatch(DispatchFields):
    """Answers of `Dispatcher.solve`, one row per scenario. One that is not feasible is NaN throughout."""

    feasible = copied_field("feasible")

    def __repr__(self) -> str:
        name = self._record.problem.grid.name
        feasible = self._record.feasible
        return f"Dispatch({name!r}: {feasible.sum()} of {len(self)} scenarios feasible)"
