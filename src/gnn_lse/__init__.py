"""Physics-informed graph networks, on a fast checked solver for AC power flow and optimal power flow."""

from typing import TYPE_CHECKING

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.exports import import_on_first_use

if TYPE_CHECKING:
    from gnn_lse.grid.grid import Grid
    from gnn_lse.io.cases.load import load_case
    from gnn_lse.opf.approximate.dispatcher import Dispatcher
    from gnn_lse.opf.secure.settings import Security
    from gnn_lse.opf.solver import OPF
    from gnn_lse.powerflow.results.result import Result
    from gnn_lse.powerflow.solver import Solver
    from gnn_lse.powerflow.status import Status
    from gnn_lse.studies.api import contingency

__version__ = "0.3.0"
__all__ = [
    "OPF",
    "Dispatcher",
    "Grid",
    "GridWarning",
    "InputError",
    "Result",
    "Security",
    "Solver",
    "Status",
    "contingency",
    "load_case",
]

# Imported on first use, so that `gnn-lse --help` does not wait for SciPy and Numba.
_MODULE_OF = {
    "Dispatcher": "opf.approximate.dispatcher",
    "Grid": "grid.grid",
    "OPF": "opf.solver",
    "Result": "powerflow.results.result",
    "Security": "opf.secure.settings",
    "Solver": "powerflow.solver",
    "Status": "powerflow.status",
    "contingency": "studies.api",
    "load_case": "io.cases.load",
}


__getattr__ = import_on_first_use(__name__, _MODULE_OF)


def __dir__() -> list[str]:
    return list(__all__)
