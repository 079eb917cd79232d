"""The simulated microgrid: physics, wandering loads, meters and protection. It knows nothing of the optimiser."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from gridkeel.dynamics.simulation import Sample, Simulation
from gridkeel.errors import ModelError
from gridkeel.margins.contingency import Event
from gridkeel.setpoints import from_settings, standing, to_settings
from gridkeel.site import Site
from gridkeel.topology import Outage
from gridkeel_drivers.signals import FALLBACK_OF, element_of, quantity_of
from gridkeel_hil.meters import Conditions, Meters, Wander, metered
from gridkeel_hil.protection import Protection

STEP_S = 0.02
LOAD_CHANGE_S = 1.0


class Plant:
    def __init__(self, site: Site, conditions: Conditions, clock: Callable[[], float] | None = None) -> None:
        """Watchdogs run on `clock`, by default the simulation's. Against a real-time service give it a real one."""
        self._network, self._conditions, self._breakers = site.network, conditions, site.breakers
        self._clock = clock or (lambda: self.simulation.time)
        self._heard: dict[str, float] = {}
        setpoints = standing(site.network)
        self._at_boot = to_settings(site.network, setpoints)
        for signal, value in list(self._at_boot.items()):
            if fallback := FALLBACK_OF.get(quantity_of(signal)):
                self._at_boot |= {f"{element_of(signal)}.{fallback}": value, f"{element_of(signal)}.valid_s": 0.0}
        self.settings = dict(self._at_boot)
        self.simulation: Simulation = Simulation(site.network, setpoints, site.detail)
        self.tripped: str | None = None
        self._protection = Protection(site.network)
        self._meters, self._wander = Meters(conditions), Wander(conditions, len(site.network.loads.names))
        self._next_change = LOAD_CHANGE_S

    def command(self, settings: Mapping[str, float]) -> None:
        """Put settings in force. Like a real controller it takes any finite ones, however unwise."""
        self._put_in_force(settings)
        self.hear(set(map(element_of, settings)))

    def hear(self, units: Iterable[str]) -> None:
        """Restart these units' watchdogs. One that has run out stays on its fallback until it gets new settings."""
        self._heard |= dict.fromkeys(units, self._clock())

    def reboot(self, unit: str) -> None:
        """A controller restarts, and comes back with the site file's settings."""
        self._put_in_force({signal: value for signal, value in self._at_boot.items() if element_of(signal) == unit})

    def _put_in_force(self, settings: Mapping[str, float]) -> None:
        self.settings |= settings
        self.simulation.setpoints = from_settings(self._network, self.settings)

    def _run_watchdogs(self) -> None:
        for unit, heard in list(self._heard.items()):
            if 0 < self.settings[f"{unit}.valid_s"] < self._clock() - heard:
                del self._heard[unit]
                pairs = ((f"{unit}.{quantity}", f"{unit}.{fallback}") for quantity, fallback in FALLBACK_OF.items())
                self._put_in_force({signal: self.settings[other] for signal, other in pairs if other in self.settings})

    def suffer(self, event: Event) -> None:
        """Trip units, open lines and step loads, on top of whatever has happened before."""
        self.simulation.switch(self.simulation.outage | event.outage, event.loaded(self.simulation.network))

    def restore(self) -> None:
        """Close every breaker and restart every unit, each in phase."""
        self.simulation.switch(Outage())

    def step(self, seconds: float = STEP_S) -> None:
        """Advance in time. A trip blacks out the whole plant, for good."""
        if self.tripped:
            return
        self._run_watchdogs()
        if self.simulation.time >= self._next_change and self._conditions.load_variation:
            self._change_loads()
        try:
            self.tripped = self._protection.watch(self.simulation.step(seconds), seconds)
        except ModelError:
            self.tripped = "voltages and currents ran away"

    def _change_loads(self) -> None:
        self.simulation.load_level = np.exp(self._conditions.load_variation * self._wander.next(LOAD_CHANGE_S))
        self._next_change += LOAD_CHANGE_S

    def truth(self) -> dict[str, float]:
        """Every measurable signal, without noise."""
        network = self._network
        sample = Sample.dark(network) if self.tripped else self.simulation.sample
        values = metered(network, sample.vm, sample.unit_power, sample.unit_w, sample.load_power)
        return values | {f"{name}.closed": float(name not in self.simulation.outage.lines) for name in self._breakers}

    def readings(self) -> dict[str, float]:
        """What the devices show: measurements with noise, and the settings in force."""
        return self._meters.noisy(self.truth()) | self.settings
