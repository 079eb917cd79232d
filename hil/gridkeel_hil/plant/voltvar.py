"""A simulated feeder whose inverters follow their curves, through days of changing load and sun.

The network is in steady state at every instant. Each inverter samples its own voltage and goes part of the way to
what its curves ask for, so steep curves with a quick response hunt here as they would in the field.
"""

from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from time import monotonic

import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.network.model import Network
from gridkeel.powerflow.equations import load_powers
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import P, Q, default_setpoints
from gridkeel.voltvar.curves import curve_units, from_settings, ieee1547, step_response, to_settings
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.window import Case, Study, case_at, levels
from gridkeel_drivers.signals import element_of
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.base import Plant
from gridkeel_hil.plant.metering import Conditions, Meters, Wander, metered

WEATHER_S = 60.0  # loads and sun are looked up this often, and are linear in between
BUSY_S = 0.02  # the longest that catching up may keep the servers waiting


class VoltVarPlant(Plant):
    """It starts on the default curves of IEEE 1547, and keeps up with `now`."""

    def __init__(self, network: Network, study: Study, conditions: Conditions, now: Callable[[], datetime]) -> None:
        self._network, self._study, self._now, self._flow = network, study, now, flow(network)
        self._units = curve_units(network)
        self._step = timedelta(seconds=min(unit.update_s for unit in self._units))
        self._meters, self._wander = Meters(conditions), Wander(conditions, len(network.loads.names) + len(self._units))
        self._at_boot = to_settings(network, ieee1547(network))
        self.settings = {}
        self.highest_pu = 0.0  # at any bus, since the start
        self.restart()

    def restart(self) -> None:
        """Begin at the present time, undisturbed and on the default curves."""
        self.command(self._at_boot)
        self.restore()
        self.time: datetime = self._now()
        self._before = self._ahead = self._weather(self.time)
        self.point = self._flow.settle(self._network, self._before, self._curves)
        self.tripped = None

    def run_under(self, active: ActiveDisturbances) -> None:
        """It takes effect at the next update. A unit that starts again rises from zero at its curves' own pace."""
        self._load_factors, self._running = active.load_factors(self._network), active.running(self._network)
        self._active, self._sun = active, active.sun_on(unit.name for unit in self._units)

    def command(self, settings: Mapping[str, float]) -> None:
        self.settings |= settings
        self._curves = from_settings(self._network, self.settings)
        self._part = step_response(self._curves, self._step.total_seconds())

    def heartbeat(self, units: Iterable[str]) -> None:
        """Curves have no watchdog."""

    def reboot(self, unit: str) -> None:
        """One inverter restarts, and comes back on the default curves."""
        self.command({signal: value for signal, value in self._at_boot.items() if element_of(signal) == unit})

    def step(self) -> None:
        until, deadline = self._now(), monotonic() + BUSY_S
        while self.time + self._step <= until and monotonic() < deadline and not self.tripped:
            self._update()

    def _weather(self, time: datetime) -> Case:
        """The forecast, off by as much as the site says it may be. Without one, the middle of the site's envelope."""
        study, error, envelope = self._study, self._study.rules.forecast_error, self._study.rules.without_forecast
        (level,) = levels(self._network, study, study.forecast, [time])
        load, sun = level or (np.mean(envelope.load), np.mean(envelope.pv))
        off, loads = np.tanh(self._wander.next(WEATHER_S)), len(self._network.loads.names) - len(study.fixed_pv)
        return case_at(
            self._network, study, time, load * (1 + error.load * off[:loads]), sun * (1 + error.pv * off[loads:])
        )

    def _update(self) -> None:
        self.time += self._step
        while self.time > self._ahead.time:
            self._before, self._ahead = self._ahead, self._weather(self._ahead.time + timedelta(seconds=WEATHER_S))
        part, before, ahead = (self.time - self._before.time).total_seconds() / WEATHER_S, self._before, self._ahead
        available = self._sun * (before.available + part * (ahead.available - before.available))
        s = self.point.s[self._flow.units]
        output = np.append(s.real, s.imag)
        output += self._part * (self._flow.wanted(self.point.vm, self._curves, available)[0] - output)
        setpoints = self._active.delivered(self._network, default_setpoints(self._network))
        p, q = output.reshape(2, -1)
        setpoints[P, self._flow.units], setpoints[Q, self._flow.units] = np.minimum(p, available), q
        setpoints[[P, Q]] *= self._running
        loads = self._load_factors * (before.loads + part * (ahead.loads - before.loads))
        try:
            network = self._network.with_loads(loads)
            self.point = settle(network, setpoints, self.point.x)
        except NoEquilibriumError:
            self.tripped = "the voltage collapsed"
        self.highest_pu = max(self.highest_pu, float(self.point.vm.max()))

    def truth(self) -> dict[str, float]:
        point, alive = self.point, float(not self.tripped)
        drawn = load_powers(point)
        return metered(self._network, alive * point.vm, alive * point.s, alive * self._running, alive * drawn)

    def readings(self) -> dict[str, float]:
        """What any plant shows, and each inverter's `rated_kw` and `rated_kva` for its SunSpec nameplate."""
        kva = self._network.base_kva
        ratings = {
            f"{u.name}.rated_{key}": kva * size
            for u in self._units
            for key, size in (("kw", u.p_max), ("kva", u.s_max))
        }
        return super().readings() | ratings
