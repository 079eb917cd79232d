"""A simulated plant's day: the loads, sun and prices that its site's forecast gives."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from gridkeel.dynamics.simulation import Sample
from gridkeel.forecast.outlook import expected_networks
from gridkeel.network.model import Control, Network, Unit
from gridkeel.numerics.arrays import Complexes
from gridkeel.powerflow.setpoints import QUANTITIES, P, Setpoints
from gridkeel.site import Site
from gridkeel.units.following_inverter import TYPICAL


def network_at(site: Site, time: datetime | None) -> Network:
    """The site's network with the forecast's loads and prices at `time`; as rated without a schedule or a time."""
    if site.schedule is None or time is None:
        return site.network
    return expected_networks(site.network, site.schedule, site.schedule.forecast, [time])[0][0]


class FixedPv:
    """A site has fixed PV among its loads. No impedance generates, so a simulation needs it as further inverters."""

    def __init__(self, site: Site) -> None:
        self._rated = site.network
        self._is_pv = np.isin(site.network.loads.names, site.schedule.fixed_pv if site.schedule else ())

    def as_units(self, loads: Complexes) -> Network:
        """The site's network under these loads, with an inverter after its own units for each fixed PV."""
        rated = self._rated.loads
        inverters = (
            Unit(rated.names[k], int(rated.node[k]), Control.FOLLOWING, 0, -rated.s[k].real, 0, 0, dynamics=TYPICAL)
            for k in np.flatnonzero(self._is_pv).tolist()
        )
        network = replace(self._rated, units=(*self._rated.units, *inverters))
        return network.with_loads(np.where(self._is_pv, 0, loads))

    def setpoints(self, own: Setpoints, loads: Complexes) -> Setpoints:
        """Per-unit setpoints for the network of `as_units`: `own`, then each fixed PV's power from `loads`."""
        sunny = np.zeros((len(QUANTITIES), self._is_pv.sum()))
        sunny[P] = -loads[self._is_pv].real
        return np.hstack([own, sunny])

    def as_loads(self, sample: Sample) -> Sample:
        """A sample of `as_units`, as the site's meters see it."""
        count, drawn = len(self._rated.units), sample.load_power.copy()
        drawn[self._is_pv] = -sample.unit_power[count:]
        return Sample(sample.v, sample.unit_power[:count], sample.unit_w[:count], drawn, sample.unit_angle[:count])
