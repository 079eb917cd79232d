"""The sum of the disturbances that act on a plant's physics."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridkeel.network.model import Network
from gridkeel.network.topology import Outage
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.setpoints import P, Setpoints
from gridkeel_hil.events.disturbances import LineSwitch, LoadStep, SunStep, UnitSwitch


@dataclass(frozen=True)
class ActiveDisturbances:
    scales: Mapping[str, float] = field(default_factory=dict)  # of loads, over their undisturbed values
    outage: Outage = field(default_factory=Outage)
    sun: Mapping[str, float] = field(default_factory=dict)  # on PV, over its undisturbed value

    def after(self, change: LoadStep | SunStep | UnitSwitch | LineSwitch, names: Sequence[str]) -> "ActiveDisturbances":
        """These disturbances with one more, which acts on the elements in `names`."""
        if isinstance(change, LoadStep):
            return replace(self, scales={**self.scales, **dict.fromkeys(names, change.scale)})
        if isinstance(change, SunStep):
            return replace(self, sun={**self.sun, **dict.fromkeys(names, change.scale)})
        units, lines = self.outage.units, self.outage.lines
        if isinstance(change, UnitSwitch):
            units = units.union(names) if change.kind == "trip" else units.difference(names)
        else:
            lines = lines.union(names) if change.kind == "open" else lines.difference(names)
        return replace(self, outage=Outage(units, lines))

    def load_factors(self, network: Network) -> Floats:
        """Each load over its undisturbed value. Fixed PV is among the loads, and gives nothing while it is out."""
        names = network.loads.names
        return self.sun_on(names) * [self.scales.get(name, 1.0) * (name not in self.outage.units) for name in names]

    def sun_on(self, names: Iterable[str]) -> Floats:
        """For each name, the power available over its undisturbed value. It is 1 for whatever is not PV."""
        return np.array([self.sun.get(name, 1.0) for name in names])

    def delivered(self, network: Network, setpoints: Setpoints) -> Setpoints:
        """The per-unit setpoints, with dispatchable PV cut to what the sun makes available."""
        delivered = np.array(setpoints)
        for k, unit in enumerate(network.units):
            if unit.name in self.sun:
                delivered[P, k] = min(setpoints[P, k], self.sun[unit.name] * unit.p_max)
        return delivered

    def running(self, network: Network) -> Floats:
        """One or zero for each unit."""
        return np.array([float(unit.name not in self.outage.units) for unit in network.units])
