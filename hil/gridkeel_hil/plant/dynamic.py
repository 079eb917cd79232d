"""The simulated microgrid: physics, wandering loads, meters and protection. It knows nothing of the optimiser."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np

from gridkeel.dynamics.simulation import SMALLEST_LOAD, Sample, Simulation
from gridkeel.errors import ModelError
from gridkeel.margins.contingency import Event
from gridkeel.network.model import Network, Nodes
from gridkeel.network.topology import Outage
from gridkeel.numerics.arrays import Floats
from gridkeel.site import Site
from gridkeel.transient.faults import Fault, faulted
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.base import Plant
from gridkeel_hil.plant.batteries import Batteries
from gridkeel_hil.plant.controllers import Controllers
from gridkeel_hil.plant.metering import Conditions, Meters, Wander, metered
from gridkeel_hil.plant.profiles import FixedPv, network_at
from gridkeel_hil.plant.protection import Protection

STEP_S = 0.02
LOAD_CHANGE_S = 1.0
SOON_S = 1e-7


class DynamicPlant(Plant):
    """A balanced site, whose differential equations are integrated in time."""

    def __init__(
        self,
        site: Site,
        conditions: Conditions,
        clock: Callable[[], float] | None = None,
        now: Callable[[], datetime] | None = None,
    ) -> None:
        """Watchdogs run on `clock`, by default the simulation's. Against a real-time service give it a real one.

        With `now`, loads follow the site's forecast and charges follow that calendar, however fast it runs.
        """
        self._site, self._network, self._conditions, self._breakers = site, site.network, conditions, site.breakers
        self._controllers = Controllers(site.network, clock or (lambda: self.simulation.time))
        self.settings = self._controllers.settings
        self._now, self.time = now, now() if now else None
        self._meters, self._wander = Meters(conditions), Wander(conditions, len(site.network.loads.names))
        self._pv, self._next_change = FixedPv(site), LOAD_CHANGE_S
        self._start(0.0)

    def _start(self, at_s: float) -> None:
        """In steady state, undisturbed."""
        site = self._site
        self._loads, self._active = network_at(site, self.time).loads.s, ActiveDisturbances()
        self._first_level = self._level()
        at_first = self._pv.as_units(site.network.loads.s * self._first_level)
        setpoints = self._pv.setpoints(self._controllers.setpoints, self._loads)
        self.simulation: Simulation = Simulation(at_first, setpoints, site.detail)
        self.simulation.time = self._started_s = at_s
        self.tripped = None
        self.batteries, self._protection = Batteries(site.network), Protection(site.network)
        self._clearing: tuple[float, Fault, Nodes] | None = None  # when, what, and the nodes as they were
        self._was_open = False

    def command(self, settings: Mapping[str, float]) -> None:
        self._controllers.command(settings)
        self._obey()

    def heartbeat(self, units: Iterable[str]) -> None:
        self._controllers.heartbeat(units)

    def reboot(self, unit: str) -> None:
        """One unit's controller restarts, and comes back with the site file's settings."""
        self._controllers.reboot(unit)
        self._obey()

    def _obey(self) -> None:
        own = self._active.delivered(self._network, self.batteries.obeyed(self._controllers.setpoints))
        loads = self._active.sun_on(self._network.loads.names) * self._loads
        self.simulation.setpoints = self._pv.setpoints(own, loads)

    def suffer(self, event: Event) -> None:
        """Trip units, open lines and step loads, on top of whatever has happened before."""
        self.simulation.switch(self.simulation.outage | event.outage, event.loaded(self.simulation.network))

    def run_under(self, active: ActiveDisturbances) -> None:
        """Carry on under `active`, in place of those before. A fault that is on still clears in its own time."""
        before, self._active, outage = self._active, active, active.outage
        if active.scales != before.scales:
            self._set_load_levels()
        if active.sun != before.sun:
            self._obey()
        if self._clearing and (line := self._clearing[1].line):
            self._was_open, outage = line in outage.lines, outage | Outage(lines=frozenset([line]))
        if outage != self.simulation.outage:
            self.simulation.switch(outage)

    def restart(self) -> None:
        """Begin again after a blackout, with the site file's settings and charges. Time goes on from where it was."""
        self.time = self._now() if self._now else None
        self._controllers.reboot_all()
        self._start(self.simulation.time)

    def strike(self, fault: Fault) -> None:
        """Start a fault, which clears by itself. A line recloses wherever the angles have got to."""
        if self._clearing:
            self._clear()
        simulation = self.simulation
        self._clearing = (simulation.time + fault.clearing_s, fault, simulation.network.nodes)
        self._was_open = fault.line in simulation.outage.lines
        if fault.line:
            simulation.switch(simulation.outage | Outage(lines=frozenset([fault.line])))
        else:
            simulation.switch(simulation.outage, faulted(simulation.network, fault))

    def _clear(self) -> None:
        assert self._clearing
        (_, fault, nodes), simulation, self._clearing = self._clearing, self.simulation, None
        lines = simulation.outage.lines if self._was_open else simulation.outage.lines - {fault.line}
        simulation.switch(
            Outage(simulation.outage.units, lines), replace(simulation.network, nodes=nodes), in_phase=False
        )

    def _advance(self, seconds: float) -> Sample:
        if self._clearing and (left := self._clearing[0] - self.simulation.time) <= seconds + SOON_S:
            sample = self.simulation.step(max(left, SOON_S))
            self._clear()
            return self.simulation.step(seconds - left) if seconds - left > SOON_S else sample
        return self.simulation.step(seconds)

    def restore(self) -> None:
        """End any fault, load step and cloud, close every breaker and restart every unit, each in phase."""
        if self._clearing:
            self._clear()
        super().restore()

    def step(self, seconds: float = STEP_S) -> None:
        """Advance in time. A trip blacks out the whole plant, until `restart`."""
        if self.tripped:
            return
        self._controllers.run_watchdogs()
        self._obey()
        if self.simulation.time >= self._next_change and (self._conditions.load_variation or self._now):
            self._change_loads()
        try:
            sample = self._advance(seconds)
        except ModelError:
            self.tripped = "voltages and currents ran away"
            return
        self.batteries.run(sample.unit_power.real, self._calendar_seconds(seconds))
        self.tripped = self._protection.watch(sample, seconds) or self.batteries.exhausted(sample.unit_power.real)

    def _calendar_seconds(self, simulated: float) -> float:
        """Since the last step. The time that it waited before its first does not count."""
        if not (self._now and self.time):
            return simulated
        before, self.time = self.time, self._now()
        first = self.simulation.time <= self._started_s + simulated
        return 0.0 if first else max((self.time - before).total_seconds(), 0.0)

    def _level(self) -> Floats:
        """Each load over its rating."""
        rated = np.abs(self._network.loads.s)
        level = np.divide(np.abs(self._loads), rated, out=np.ones(len(rated)), where=rated > 0)
        return np.maximum(level, SMALLEST_LOAD)

    def _change_loads(self) -> None:
        off = np.exp(self._conditions.load_variation * self._wander.next(LOAD_CHANGE_S))
        self._loads = off * network_at(self._site, self.time).loads.s
        self._set_load_levels()
        self._next_change += LOAD_CHANGE_S

    def _set_load_levels(self) -> None:
        self.simulation.load_level = self._active.load_factors(self._network) * self._level() / self._first_level

    def true_network(self) -> Network:
        """The site's network under the loads and fixed PV of this moment."""
        return self._network.with_loads(self._active.load_factors(self._network) * self._loads)

    def truth(self) -> dict[str, float]:
        network = self._network
        sample = Sample.dark(network) if self.tripped else self._pv.as_loads(self.simulation.sample)
        values = metered(network, sample.vm, sample.unit_power, sample.unit_w, sample.load_power)
        values |= self.batteries.truth()
        return values | {f"{name}.closed": float(name not in self.simulation.outage.lines) for name in self._breakers}
