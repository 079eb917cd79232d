"""The charge of a simulated plant's batteries. They know only empty and full: other limits are the service's job."""

import numpy as np

from gridkeel.network.model import Control, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.setpoints import P, Setpoints


class Batteries:
    def __init__(self, network: Network) -> None:
        self._network, self._units = network, {battery: network.units_of(battery) for battery in network.batteries}
        self._charges = {battery: battery.charge for battery in network.batteries}

    def run(self, p: Floats, seconds: float) -> None:
        """With each unit's output at `p`. A battery's phases share a DC link, so only their sum reaches the cells."""
        for battery, units in self._units.items():
            after = battery.after(self._charges[battery], float(p[units].sum()), seconds / 3600)
            self._charges[battery] = min(max(after, 0.0), 1.0)

    def obeyed(self, setpoints: Setpoints) -> Setpoints:
        """A grid-following battery gives nothing when it is empty, and takes nothing when it is full."""
        obeyed = np.array(setpoints)
        for battery, units in self._units.items():
            charge, p = self._charges[battery], setpoints[P, units].sum()
            if self._network.units[units[0]].control is Control.FOLLOWING and (charge <= 0 if p > 0 else charge >= 1):
                obeyed[P, units] = 0
        return obeyed

    def exhausted(self, p: Floats) -> str | None:
        """The reason to trip, if there is one: a grid-forming battery cannot choose to give nothing."""
        for battery, units in self._units.items():
            forming = self._network.units[units[0]].control is Control.FORMING
            if forming and self._charges[battery] <= 0 < p[units].sum():
                return f"{battery.name} ran empty"
        return None

    @property
    def soc_pct(self) -> dict[str, float]:
        """Each battery's state of charge by its name, in percent of its capacity."""
        return {battery.name: 100 * charge for battery, charge in self._charges.items()}

    def truth(self) -> dict[str, float]:
        return {f"{name}.soc_pct": value for name, value in self.soc_pct.items()}
