"""A simulated unbalanced feeder whose physics is OpenDSS's. It is in steady state at every instant."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from time import monotonic

import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.powerflow.setpoints import P, Q
from gridkeel.site import Site
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.base import Plant
from gridkeel_hil.plant.batteries import Batteries
from gridkeel_hil.plant.controllers import Controllers
from gridkeel_hil.plant.metering import Conditions, Meters, Wander, metered
from gridkeel_hil.plant.opendss_circuit import CONSTANT_POWER_PU, Circuit
from gridkeel_hil.plant.profiles import network_at
from gridkeel_hil.plant.voltvar import BUSY_S

SHORTEST, LONGEST = timedelta(seconds=1), timedelta(seconds=60)  # between solutions, while no setting changes
COLLAPSED = "the voltage collapsed"


class OpenDssPlant(Plant):
    """It keeps up with `now`. Watchdogs run on `clock`, by default that same calendar."""

    def __init__(
        self, site: Site, conditions: Conditions, now: Callable[[], datetime], clock: Callable[[], float] | None = None
    ) -> None:
        network = site.network
        self._site, self._conditions, self._now = site, conditions, now
        self._controllers = Controllers(network, clock or (lambda: self.time.timestamp()))
        self.settings = self._controllers.settings
        self._meters, self._wander = Meters(conditions), Wander(conditions, len(network.loads.names))
        self.lowest_pu, self.highest_pu = math.inf, 0.0  # at any node, since the start
        self.restart()

    def restart(self) -> None:
        """Begin at the present time, undisturbed and with the site file's settings and charges."""
        # A new circuit, because OpenDSS starts each solution from the last, which may have diverged.
        self._circuit, self.batteries = Circuit(self._site.network), Batteries(self._site.network)
        self._controllers.reboot_all()
        self._active = ActiveDisturbances()
        self.time: datetime = self._now()
        self.network = network_at(self._site, self.time)  # with the undisturbed loads and the prices of the moment
        self._solve()
        self.tripped = None

    def run_under(self, active: ActiveDisturbances) -> None:
        self._active = active
        try:
            self._solve()
        except NoEquilibriumError:
            self.tripped = COLLAPSED

    def command(self, settings: Mapping[str, float]) -> None:
        self._controllers.command(settings)

    def heartbeat(self, units: Iterable[str]) -> None:
        self._controllers.heartbeat(units)

    def reboot(self, unit: str) -> None:
        """One unit's controller restarts, and comes back with the site file's settings."""
        self._controllers.reboot(unit)

    def step(self) -> None:
        """Catch up with the calendar, or go some way if that takes long. A collapse lasts until `restart`."""
        until, deadline = self._now(), monotonic() + BUSY_S
        try:
            while not self.tripped:
                self._controllers.run_watchdogs()
                if self._controllers.setpoints is not self._solved_for:
                    self._solve()
                if until - self.time < SHORTEST:
                    break
                self._advance(min(until - self.time, LONGEST))
                if monotonic() > deadline:
                    break
        except NoEquilibriumError:
            self.tripped = COLLAPSED

    def _advance(self, span: timedelta) -> None:
        self.batteries.run(self.solution.unit_power.real, span.total_seconds())
        self.time += span
        forecast, off = network_at(self._site, self.time), self._wander.next(span.total_seconds())
        self.network = forecast.with_loads(forecast.loads.s * np.exp(self._conditions.load_variation * off))
        self._solve()

    def _solve(self) -> None:
        self._solved_for = self._controllers.setpoints
        setpoints = self._active.delivered(self.network, self.batteries.obeyed(self._solved_for))
        loads = self._active.load_factors(self.network) * self.network.loads.s
        outputs = self._active.running(self.network) * (setpoints[P] + 1j * setpoints[Q])
        self.solution = self._circuit.solve(loads, outputs)
        # A neutral is near zero by right. A phase that low has a solution only because its loads have given way.
        phases = self.network.phases
        self.vm = np.abs(self.solution.v)[[phase <= 3 for phase in phases.phase] if phases else slice(None)]
        if self.vm.min() < CONSTANT_POWER_PU[0]:
            raise NoEquilibriumError("the voltage collapses in OpenDSS: the load is more than the network can carry")
        self.lowest_pu = min(self.lowest_pu, float(self.vm.min()))
        self.highest_pu = max(self.highest_pu, float(self.vm.max()))

    def truth(self) -> dict[str, float]:
        alive, (v, units, loads) = float(not self.tripped), self.solution
        running = alive * self._active.running(self.network)
        values = metered(self.network, alive * np.abs(v), running * units, running, alive * loads)
        return values | {f"{name}.closed": 1.0 for name in self._site.breakers} | self.batteries.truth()
