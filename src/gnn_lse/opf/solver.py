"""`OPF`: the checked optimum and its prices, for many scenarios on one grid."""

import math
import warnings
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.interior_point.optimiser import Optimiser
from gnn_lse.opf.interior_point.result import OPFRecord, build_opf_record
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.record import DispatchFields, copied_field

if TYPE_CHECKING:  # a plain solve imports none of it
    from gnn_lse.opf.secure.settings import Security, SecurityRules

_FEW = 0.05  # so few unfamiliar scenarios cost little time


class OptimalDispatch(DispatchFields):
    """The answers of `OPF.solve`, with a row for each scenario. One that is not optimal is NaN.

    Attributes:
        optimal: (scenarios,) whether the answer passed the check of feasibility and optimality.
        status: (scenarios,) "optimal", "infeasible", "unsolved" or "invalid_input".
        cost: (scenarios,) the cost per hour.
        pg: (scenarios, generators) outputs in MW.
        qg: (scenarios, generators) outputs in MVAr.
        vg: (scenarios, generators) the voltage at each unit's bus, in p.u.
        price: (scenarios, buses) what one more MWh of load there would cost.
        price_q: (scenarios, buses) the same for one more MVArh.
        congestion_price: (scenarios, branches) what one more MVA of rating would save in an hour.
        shed_mw: (scenarios, buses) the load that is shed.
        violation: (scenarios,) the largest excess over a limit, in p.u. or radians.
        iterations: (scenarios,) the interior-point steps of all passes.
        used_ipopt: (scenarios,) whether IPOPT was asked.
        flow: The power flows of the answers, as a `Result`.
        secure: (scenarios,) whether no outage breaks a limit, as checked by exact power flows. This field and
            the next are None unless `secure` was asked for.
        security_cost: (scenarios,) the cost per hour above the plain optimum's.
    """

    _record: OPFRecord

    optimal = copied_field("feasible")
    price = copied_field("answers.kernel_output.price")
    price_q = copied_field("answers.kernel_output.price_q")
    congestion_price = copied_field("answers.kernel_output.congestion_price")
    shed_mw = copied_field("shed_mw")
    iterations = copied_field("answers.kernel_output.iterations")
    used_ipopt = copied_field("answers.used_ipopt")

    def __repr__(self) -> str:
        name = self._record.problem.grid.name
        optimal = self._record.feasible
        return f"OptimalDispatch({name!r}: {optimal.sum()} of {len(self)} scenarios optimal)"

    @cached_property
    def causes(self) -> Any:
        """A pyarrow table of why scenarios are infeasible, each one's largest cause first."""
        import pyarrow as pa

        return pa.table(self._columns("causes"))

    @cached_property
    def secure(self) -> Any:
        return self._record.security and self._record.security.secure.copy()

    @cached_property
    def security_cost(self) -> Any:
        return self._record.security and self._record.security.security_cost.copy()

    @cached_property
    def outage_limits(self) -> Any:
        """A pyarrow table of the limits that bind or stay broken after an outage; None without `secure`."""
        import pyarrow as pa

        return self._record.security and pa.table(self._columns("outage_limits"))

    def to_pandas(self, table: str = "summary") -> Any:
        """A table of `gnn-lse opf`: "summary", "bus", "branch", "gen", "causes" or "scenarios".

        A secure dispatch has "outage_limits" and "outage_splits" too.

        Scenarios have the row labels of the DataFrames that were solved, or else count from 1.
        """
        from gnn_lse.opf.tables import OPTIMUM_TABLES, SECURITY_TABLES, dispatch_columns
        from gnn_lse.powerflow.results.tables import as_frame

        more = OPTIMUM_TABLES + (SECURITY_TABLES if self._record.security else ())
        return as_frame(table, lambda: dispatch_columns(self._record, table), self._labels, len(self), more)

    def _columns(self, table: str) -> dict[str, Any]:
        from gnn_lse.opf.tables import dispatch_columns
        from gnn_lse.powerflow.results.tables import scenario_column

        which, columns = dispatch_columns(self._record, table)
        scenario = scenario_column(which, self._labels, len(self))
        mixed = scenario.dtype.kind == "O"  # which Arrow may have no type for
        return {"scenario": list(map(str, scenario)) if mixed else scenario, **columns}


class OPF:
    """AC optimal power flow for many scenarios on one grid. Build it once and call `solve` often.

    Args:
        grid: A grid with generator costs.
        model: The file or the run folder of a `gnn_opf` or `mlp_opf` model that was trained for this grid. It
            gives the optimiser its start, so it changes the time and never the guarantee.
        threads: The most threads that one call uses. None means one for each core.

    Examples:
        >>> from gnn_lse import load_case
        >>> best = OPF(load_case("ieee14")).solve()
        >>> print(f"{best.cost[0]:.0f} per hour")
        8082 per hour
    """

    def __init__(
        self, grid: Grid, model: str | PathLike[str] | None = None, threads: int | None = None
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"OPF needs a Grid from load_case(...), not a {type(grid).__name__}.")
        if not isinstance(model, str | PathLike | None):
            raise InputError(f"model must be a file's path, not a {type(model).__name__}.")
        self.grid = grid
        self._engine = OPFEngine(grid, None if model is None else Path(model), threads)

    def solve(
        self,
        pd: ArrayLike | None = None,
        qd: ArrayLike | None = None,
        outages: Outages | None = None,
        *,
        gen_outages: Outages | None = None,
        pmin: ArrayLike | None = None,
        pmax: ArrayLike | None = None,
        cost_scale: ArrayLike | None = None,
        rating: ArrayLike | None = None,
        shed_price: float | None = None,
        secure: "bool | Security | None" = None,
    ) -> OptimalDispatch:
        """Find each scenario's local optimum, or say why it has none.

        In every array a single row is shared by all scenarios, and what is left out keeps the case's value.

        Args:
            pd: (scenarios, buses) loads in MW.
            qd: (scenarios, buses) loads in MVAr.
            outages: For each scenario, the zero-based rows of the branches to open.
            gen_outages: For each scenario, the zero-based rows of the generators to switch off.
            pmin: (scenarios, generators) least outputs in MW.
            pmax: (scenarios, generators) greatest outputs in MW.
            cost_scale: (scenarios, generators) a factor on each unit's cost curve.
            rating: (scenarios, branches) limits in MVA, where 0 means none.
            shed_price: The price per MWh at which load may be shed. None allows no shedding.
            secure: A `Security` asks for the cheapest dispatch that also keeps the limits after each of its
                outages. True means `Security()`.
        """
        limits = {"pmin": pmin, "pmax": pmax, "cost_scale": cost_scale, "rating": rating}
        scenarios = Scenarios.of(self.grid, pd, qd, None, None, outages, gen_outages, **limits)
        self._engine.warn_of_unfamiliar(self._engine.unfamiliar(scenarios), len(scenarios))
        rules = None
        if secure is not None and secure is not False:
            from gnn_lse.opf.secure.settings import security_rules

            rules = security_rules(self.grid, secure)
        record = self._engine.solve(scenarios, checked_shed_price(shed_price), security=rules)
        return OptimalDispatch(record, row_labels(pd, qd, *limits.values()))


class OPFEngine:
    """Solves scenarios whose arrays are already checked. `OPF` is its public face.

    `stored` is the contents of the `model` file, which a copy on another machine takes along.
    """

    def __init__(
        self, grid: Grid, model: Path | None, threads: int | None, stored: ModelFile | None = None
    ) -> None:
        self.grid = grid
        self.problem = problem_of(grid)
        self._optimiser = Optimiser(self.problem, threads)
        self.threads = self._optimiser.threads
        self.predictor = None
        if model is not None:
            from gnn_lse.opf.warm_start.predictor import WarmStartPredictor  # with its kernels

            stored = stored or ModelFile.read(model)
            self.predictor = WarmStartPredictor(stored, model, self.problem, self._optimiser.program())
            self._optimiser.predict = self.predictor.start
        self._arguments = (grid, model, threads, stored)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return OPFEngine, self._arguments

    def solve(
        self,
        scenarios: Scenarios,
        shed_price: float | None = None,
        ipopt: bool = True,
        security: "SecurityRules | None" = None,
    ) -> OPFRecord:
        """Optimise every scenario.

        Args:
            scenarios: What to solve.
            shed_price: The price per MWh at which load may be shed, or None.
            ipopt: Whether IPOPT is the last resort.
            security: The outages that each dispatch must survive, or None.
        """
        answers = self._optimiser.optimise(
            len(scenarios),
            lambda rows: data_of(self.problem, scenarios[rows], shed_price),
            shed_price is not None,
            ipopt,
        )
        findings = None
        if security is not None:
            from gnn_lse.opf.secure.dispatcher import SecureDispatcher

            findings = SecureDispatcher(self.grid, self._optimiser, security).secure(
                scenarios, shed_price, answers
            )
        record = build_opf_record(self.grid, self.problem, scenarios, answers, self.threads)
        record.security = findings
        return record

    def unfamiliar(self, scenarios: Scenarios) -> int:
        """Count the `scenarios` whose loads lie outside the model's training range."""
        return self.predictor.unfamiliar(scenarios) if self.predictor else 0

    def warn_of_unfamiliar(self, count: int, total: int) -> None:
        """Warn if `count` of `total` scenarios is enough to slow the solve."""
        if count > _FEW * total:
            warnings.warn(
                f"{self.grid.name}: {count:,} of {total:,} scenarios have loads outside the model's training "
                "range. They are solved as exactly as ever, but more slowly. Train with a wider "
                "data.level_range or data.load_range, or on such scenarios with data.path.",
                GridWarning,
                stacklevel=3,
            )


def checked_shed_price(price: Any) -> float | None:
    """Return a user's `shed_price` as a float or None, and refuse anything else."""
    if price is not None and (
        isinstance(price, bool) or not isinstance(price, Real) or not 0 <= float(price) < math.inf
    ):
        raise InputError(f"shed_price must be a number per MWh, 0 or more, or None; not {price!r}.")
    return None if price is None else float(price)
