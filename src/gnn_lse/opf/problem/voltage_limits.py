"""Each bus's voltage limits, which depend on the units that run there."""

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, extra_opf_data_of, network_of, switching_of


class BusVoltageLimits:
    """The voltage limits of `case` in p.u. A running unit may narrow its bus's, or fix it."""

    def __init__(self, case: Grid) -> None:
        self._network = network_of(case)
        extra_data = extra_opf_data_of(case)
        couplers = switching_of(case).couplers
        low, high = extra_data.bus_band.T
        self._low = np.where(self._network.supplied, low, -np.inf)
        self._high = np.where(self._network.supplied & (high > 0), high, np.inf)
        self._unit_band = extra_data.unit_band
        self._setpoint = extra_data.setpoint
        self._home = couplers and couplers.home
        self._units = np.flatnonzero(
            (extra_data.unit_band != [-np.inf, np.inf]).any(axis=1) | (extra_data.setpoint > 0)
        )

    def given(self, running: Array) -> tuple[Array, Array]:
        """The lower and upper limits, with a row for each of `running` if that matters."""
        if not len(units := self._units):
            return self._low[None], self._high[None]
        network = self._network
        bus = self._network.gen_bus[units]
        setter = network.last_units(running & (self._setpoint > 0), network.gen_bus, network.n_bus)
        limits = []
        for own, asked, narrower, none in (
            (self._low, self._unit_band[units, 0], np.maximum, -np.inf),
            (self._high, self._unit_band[units, 1], np.minimum, np.inf),
        ):
            limit = np.tile(own, (len(running), 1))
            with np.errstate(invalid="ignore"):
                narrower.at(limit.T, bus, np.where(running[:, units], asked, none).T)
            if self._home is not None:  # the buses joined to one that is set follow it
                limit[setter[:, self._home] >= 0] = none
            limits.append(np.where(setter >= 0, self._setpoint[setter], limit))
        return limits[0], limits[1]
