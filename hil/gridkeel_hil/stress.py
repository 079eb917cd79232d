"""The sum of the disturbances that act on a plant's physics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridkeel.arrays import Floats
from gridkeel.network import Network
from gridkeel.topology import Outage
from gridkeel_hil.disturbances import LineSwitch, LoadStep, UnitSwitch


@dataclass(frozen=True)
class Stress:
    scales: Mapping[str, float] = field(default_factory=dict)  # of loads, over their undisturbed values
    outage: Outage = field(default_factory=Outage)

    def after(self, change: LoadStep | UnitSwitch | LineSwitch, names: Sequence[str]) -> "Stress":
        if isinstance(change, LoadStep):
            return replace(self, scales={**self.scales, **dict.fromkeys(names, change.scale)})
        units, lines = self.outage.units, self.outage.lines
        if isinstance(change, UnitSwitch):
            units = units.union(names) if change.kind == "trip" else units.difference(names)
        else:
            lines = lines.union(names) if change.kind == "open" else lines.difference(names)
        return replace(self, outage=Outage(units, lines))

    def load_factors(self, network: Network) -> Floats:
        """Fixed PV is among the loads, and gives nothing while it is out."""
        return np.array([self.scales.get(name, 1.0) * (name not in self.outage.units) for name in network.loads.names])

    def running(self, network: Network) -> Floats:
        """One or zero for each unit."""
        return np.array([float(unit.name not in self.outage.units) for unit in network.units])
