"""A batch of operating points on one grid, and the power balance that each must meet.

A *scenario* is the grid with its own loads, set-points and outages. With the bus admittance matrix Y and the
voltage phasors V, its power balance is

    mismatch = V * conj(Y V) - (generation - load) = 0,

for P at PQ and PV buses and for Q at PQ buses. This file states it in plain NumPy.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import Outages, number_table, outage_table
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network

# The element that each optional table has a column for.
_ELEMENT_OF = {
    **dict.fromkeys(("r", "x", "tap", "shift", "rating"), "branch"),
    **dict.fromkeys(("pmin", "pmax", "cost_scale", "qg"), "generator"),
    **dict.fromkeys(("vm_start", "va_start"), "bus"),
}


@dataclass  # a frozen one is slow to make
class Scenarios:
    """A batch of scenarios, as NumPy tables in the file's units. Make one from users' arrays with `of`.

    Each table has a row for each scenario, or a single row that all share; "rows" in a shape means either.
    A table that is None keeps the case's values. `len` counts the scenarios, and a slice or an array of
    indices selects some.

    Examples:
        >>> from gnn_lse import load_case
        >>> grid = load_case("ieee9")
        >>> scenarios = Scenarios.of(grid, pd=[grid.pd, 1.1 * grid.pd], outages=[[], [4]])
        >>> len(scenarios), scenarios.pd.shape, scenarios.qd.shape
        (2, (2, 9), (1, 9))
        >>> scenarios.outages.tolist()
        [[-1], [4]]
    """

    pd: Array  # (rows, buses): active load, MW
    qd: Array  # (rows, buses): reactive load, MVAr
    pg: Array  # (rows, generators): scheduled power, MW
    vg: Array  # (rows, generators): voltage set-points, p.u.
    outages: Array  # (rows, most outages in a scenario): distinct branch rows, padded with -1
    gen_outages: Array | None = None  # the same, of generators
    r: Array | None = None  # (rows, branches): series resistance, p.u.
    x: Array | None = None  # (rows, branches): series reactance, p.u.
    tap: Array | None = None  # (rows, branches): turns ratio; 0 means 1
    shift: Array | None = None  # (rows, branches): phase shift, degrees
    # Only an optimal power flow uses the next four.
    pmin: Array | None = None  # (rows, generators): MW
    pmax: Array | None = None  # (rows, generators): MW
    cost_scale: Array | None = None  # (rows, generators): a factor on each one's cost
    rating: Array | None = None  # (rows, branches): MVA; 0 is unrated
    # Only a power flow uses the last three. In them, NaN means that the value is not given.
    qg: Array | None = None  # (rows, generators): reactive output, MVAr; see `fixed_reactive`
    vm_start: Array | None = None  # (rows, buses): the magnitudes to start from, p.u.; 0 for no supply
    va_start: Array | None = None  # (rows, buses): and the angles, degrees

    @classmethod
    def of(
        cls,
        grid: Grid,
        pd: ArrayLike | None = None,
        qd: ArrayLike | None = None,
        pg: ArrayLike | None = None,
        vg: ArrayLike | None = None,
        outages: Outages | None = None,
        gen_outages: Outages | None = None,
        **others: ArrayLike | None,
    ) -> "Scenarios":
        """Check users' arrays and gather them. What is left out keeps the case's value.

        Args:
            grid: The grid that they belong to.
            pd: (buses,) or (scenarios, buses) Active loads, MW.
            qd: Reactive loads likewise, MVAr.
            pg: (generators,) or (scenarios, generators) Scheduled powers, MW.
            vg: Voltage set-points likewise, p.u.
            outages: For each scenario the rows of the branches that are open, or a mask of them.
            gen_outages: The same for generators.
            **others: Any of the later fields, such as `r` or `pmax`.

        Raises:
            InputError: If an argument has the wrong form, or they disagree on the number of scenarios.
        """
        rows = row_labels(pd, qd, pg, vg, *others.values())
        tables = {
            "pd": number_table("pd", pd, grid, "bus", rows),
            "qd": number_table("qd", qd, grid, "bus", rows),
            "pg": number_table("pg", pg, grid, "generator", rows),
            "vg": number_table("vg", vg, grid, "generator", rows),
            "outages": outage_table("outages", outages, len(grid.rating), "branch", rows),
        }
        if gen_outages is not None:
            tables["gen_outages"] = outage_table("gen_outages", gen_outages, len(grid.pg), "generator", rows)
        for name, values in others.items():
            if values is not None:
                tables[name] = number_table(name, values, grid, _ELEMENT_OF[name], rows)

        lengths = set(map(len, tables.values()))
        lengths.discard(1)  # a single row serves any number of scenarios
        if len(lengths) > 1:
            counts = ", ".join(
                f"{name} has {len(table)}" for name, table in tables.items() if len(table) != 1
            )
            raise InputError(f"The arguments disagree on the number of scenarios: {counts}.")
        return cls(**tables)

    @classmethod
    def stacked(cls, parts: Sequence["Scenarios"], counts: Sequence[int] | None = None) -> "Scenarios":
        """Concatenate batches.

        Args:
            parts: The batches, which must all have the same tables.
            counts: How many scenarios each stands for, if not its `len`: a batch whose tables all have a
                single row may stand for several equal scenarios.
        """
        counts = counts or [len(part) for part in parts]
        names = [name for name, table in vars(parts[0]).items() if table is not None]
        concatenated = {}
        for name in names:
            tables = [getattr(part, name) for part in parts]
            width = max(table.shape[1] for table in tables)  # tables of outages differ in it
            blocks = []
            for table, count in zip(tables, counts, strict=True):
                padded = np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=-1)
                blocks.append(np.broadcast_to(padded, (count, width)))
            concatenated[name] = np.vstack(blocks)
        return cls(**concatenated)

    def __len__(self) -> int:
        for table in vars(self).values():
            if table is not None and len(table) != 1:
                return len(table)
        return 1

    def __getitem__(self, rows: slice | Array) -> "Scenarios":
        has_several = len(self) != 1
        selected = {}
        for name, table in vars(self).items():
            if table is not None:
                is_shared = has_several and len(table) == 1
                selected[name] = table if is_shared else table[rows]
        return Scenarios(**selected)

    def keeps_network(self) -> bool:
        """Tell whether there is no outage and no changed branch, so that the case's network holds."""
        return (
            not self.outages.size
            and self.gen_outages is None
            and self.r is None
            and self.x is None
            and self.tap is None
            and self.shift is None
        )

    def outage_rows(self) -> Array:
        """Return `outages` with a row for every scenario, as a read-only view."""
        return np.broadcast_to(self.outages, (len(self), self.outages.shape[1]))

    def opened(self) -> list[list[int]]:
        """Return `outages` as users give them: lists of branch rows, without padding."""
        return strip_padding(self.outages)

    def branch_stamps(self, network: Network) -> Array | None:
        """Return the (rows, branches, 4) admittances as in `Network.stamps`, or None if they are the case's.

        They are not finite for a branch in service whose parameters are unusable.
        """
        if self.r is None and self.x is None and self.tap is None and self.shift is None:
            return None
        r, x = (np.atleast_2d(part) for part in self._resistance_and_reactance(network))
        tap = network.tap if self.tap is None else np.where(self.tap == 0, 1, self.tap)
        shift = network.shift if self.shift is None else np.deg2rad(self.shift)
        with np.errstate(all="ignore"):
            tap = np.where((tap > 0) & (tap < np.inf), tap, np.nan)
            stamps = network.branch_stamps(r, x, tap, shift)
        stamps[np.broadcast_to(~np.isfinite(r + x), stamps.shape[:2])] = np.nan
        stamps[:, ~network.branch_on] = network.stamps[~network.branch_on]
        return stamps

    def _resistance_and_reactance(self, network: Network) -> tuple[Array, Array]:
        r = network.r if self.r is None else self.r
        x = network.x if self.x is None else self.x
        return r, x

    def impedance(self, network: Network) -> Array | None:
        """Return the (scenarios, branches) impedances r + jx in p.u., or None if they are the case's."""
        if self.r is None and self.x is None:
            return None
        r, x = self._resistance_and_reactance(network)
        return np.broadcast_to(r + 1j * x, (len(self), network.n_branch))

    def running(self, network: Network) -> Array:
        """Return a (rows, generators) mask of the generators in service."""
        if self.gen_outages is None:
            return network.gen_on[None]
        tripped = np.zeros((len(self.gen_outages), network.n_gen + 1), bool)
        np.put_along_axis(tripped, self.gen_outages, True, axis=1)  # the padding lands on the spare column
        return network.gen_on & ~tripped[:, :-1]

    def regulators(self, network: Network) -> Array:
        """Return (rows, buses): the generator whose set-point each PV or slack bus holds, or else -1."""
        if self.gen_outages is None:
            return network.regulator[None]
        regulating = self.running(network) & network.gen_regulates
        return network.last_units(regulating, network.gen_bus, network.n_bus)

    def roles(self, network: Network) -> Array:
        """Return the (rows, buses) `BusType`s. A PV bus that has lost its last regulating generator is PQ."""
        unregulated = (network.kind == BusType.PV) & (self.regulators(network) < 0)
        return np.where(unregulated, np.int8(BusType.PQ), network.kind)

    def power(self, network: Network) -> Array:
        """Return the (scenarios, buses) specified injections P + jQ in p.u.: generation less load.

        A generator that controls a voltage adds no Q, since its Q is an unknown.
        """
        pg = self.pg  # MW
        qg = fixed_reactive(network, self.qg)  # p.u.
        if self.gen_outages is not None:
            running = self.running(network)
            pg = np.where(running, pg, 0)
            qg = np.where(running, qg, 0)
        p = (pg @ network.gen_to_bus - self.pd) / network.base_mva
        q = qg @ network.gen_to_bus - self.qd / network.base_mva
        return np.broadcast_to(p + 1j * q, (len(self), network.n_bus))

    def with_qg_as_load(self, network: Network) -> "Scenarios":
        """Return the same power flows without `qg`: what it adds to the case's fixed Q is negative load."""
        if self.qg is None:
            return self
        fixed = np.flatnonzero(network.gen_has_fixed_q)
        added = fixed_reactive(network, self.qg, fixed) - network.qg[fixed]
        if self.gen_outages is not None:
            added = np.where(self.running(network)[:, fixed], added, 0)
        if not added.any() and len(without_qg := replace(self, qg=None)) == len(self):
            return without_qg
        return replace(self, qd=self.qd - added @ network.gen_to_bus[fixed] * network.base_mva, qg=None)

    def without_start(self) -> "Scenarios":
        """Return the same scenarios without `vm_start` and `va_start`."""
        return replace(self, vm_start=None, va_start=None)

    def setpoint(self, network: Network) -> Array:
        """Return the (scenarios, buses) voltage magnitudes in p.u. that PV and slack buses hold; others 1."""
        regulators = self.regulators(network)
        magnitude = np.where(regulators >= 0, np.take_along_axis(self.vg, regulators, axis=1), 1.0)
        return np.broadcast_to(magnitude, (len(self), network.n_bus))


def fixed_reactive(network: Network, qg: Array | None, units: Array | slice = slice(None)) -> Array:
    """Return the (rows, units) fixed Q in p.u., which is zero for a unit that is off or holds a voltage.

    `qg` is the scenarios' table in MVAr. Where it gives no value, the case's holds.
    """
    own = network.qg[units]
    if qg is None or not (is_fixed := network.gen_has_fixed_q[units]).any():
        return own[None]
    stated = qg[:, units] / network.base_mva
    np.copyto(stated, own, where=np.isnan(stated) | ~is_fixed)
    return stated


def share_of_load(load: Array, whole: Array, part: Array) -> Array:
    """Return how much of a bus's load in a scenario belongs to one of the consumers at that bus.

    The consumer keeps the share that it has in the case. Where loads of both signs cancel, so that the share
    is not between 0 and 1, it keeps its size instead.

    Args:
        load: (rows, consumers) The load of each one's bus in the scenarios, MW or MVAr.
        whole: (consumers,) The load of that bus in the case.
        part: (consumers,) The consumer's own load in the case.
    """
    has_share = (whole != 0) & (part * whole >= 0) & (np.abs(part) <= np.abs(whole) * (1 + 1e-9))
    share = part / np.where(has_share, whole, 1)
    return np.where(has_share, load * share, part)


def strip_padding(outages: Array) -> list[list[int]]:
    """Convert a table of `outages` that is padded with -1 to a list of element rows for each scenario."""
    return [[row for row in rows if row >= 0] for rows in outages.tolist()]


def injection(network: Network, voltage: Array, outages: Array, stamps: Array | None = None) -> Array:
    """Compute the power S = V conj(Y V) that each bus injects, with each scenario's own Y.

    The currents come from the intact Y, and are then corrected for the branches that differ.

    Args:
        network: The intact network.
        voltage: (scenarios, buses) Complex voltages, p.u.
        outages: (rows, most outages) The open branches' rows, padded with -1.
        stamps: (rows, branches, 4) The branch admittances, if they are not the network's.

    Returns:
        (scenarios, buses) Complex powers, p.u.
    """
    current = voltage @ network.intact_ybus.T
    outages = np.broadcast_to(outages, (len(voltage), outages.shape[1]))
    scenario, slot = np.nonzero(outages >= 0)
    open_branch = outages[scenario, slot]
    rows, columns = network.stamp_positions()

    if stamps is not None:
        added = (stamps - network.stamps) * voltage[:, columns]
        added[scenario, open_branch] = 0
        np.add.at(current.T, rows.ravel(), added.reshape(len(voltage), -1).T)

    scenario = scenario[:, None]
    removed = network.stamps[open_branch] * voltage[scenario, columns[open_branch]]
    np.subtract.at(current, (scenario, rows[open_branch]), removed)
    return voltage * current.conj()


def mismatch(network: Network, scenarios: Scenarios, voltage: Array) -> Array:
    """Compute the power mismatch at the (scenarios, buses) complex `voltage`, in p.u.

    Returns:
        (scenarios, buses) Computed less specified power, p.u. The real part is that of P at PQ and PV buses,
        the imaginary part that of Q at PQ buses, and the rest is zero.
    """
    voltage = np.where(network.supplied, voltage, 0)
    computed = injection(network, voltage, scenarios.outages, scenarios.branch_stamps(network))
    error = computed - scenarios.power(network)
    np.copyto(error.imag, 0, where=scenarios.roles(network) != BusType.PQ)
    error.real[:, network.kind >= BusType.SLACK] = 0  # slack and isolated buses
    return error


def iter_ybus_and_types(network: Network, scenarios: Scenarios) -> Iterator[tuple[sparse.csr_array, Array]]:
    """Yield each scenario's bus admittance matrix in p.u., and its (buses,) `BusType`s."""
    intact = network.intact_ybus
    stamps = scenarios.branch_stamps(network)
    bus_types = scenarios.roles(network)
    for row, outages in enumerate(scenarios.outage_rows()):
        # The remainder picks row 0 of a table that all scenarios share.
        own_stamps = None if stamps is None else stamps[row % len(stamps)]
        changed = own_stamps is not None or (outages >= 0).any()
        ybus = network.ybus(outages, own_stamps) if changed else intact
        yield ybus, bus_types[row % len(bus_types)]
