"""Alarms on the plant itself: blackouts, and running outside the limits."""

from collections.abc import Callable, Container, Mapping, Sequence

from gridkeel.estimation import DEAD_PU, outage_of
from gridkeel.network.model import Network
from gridkeel.network.topology import islands
from gridkeel.site import Site
from gridkeel_service.alarms.devices import settings_alarms
from gridkeel_service.alarms.excursions import Excursion, bus_voltages, find_measured, find_modelled
from gridkeel_service.records import Alarm, summarise
from gridkeel_service.scada.device_io import DeviceIO
from gridkeel_service.scada.scan import Scan
from gridkeel_service.system.threads import Computation

HYSTERESIS = 0.5  # of its tolerance: an excursion that has begun lasts while it is this far out


class _OnDelayTimers:
    """Since when each limit has been exceeded without a break."""

    def __init__(self) -> None:
        self._since: dict[str, float] = {}

    def alarms(self, excursions: Sequence[Excursion], now: float, after_s: float) -> list[Alarm]:
        out = {
            own.subject: own.state
            for own in excursions
            if own.state.excess > own.tolerance * (HYSTERESIS if own.subject in self._since else 1)
        }
        self._since = {subject: self._since.get(subject, now) for subject in out}
        alarms = []
        for subject, state in out.items():
            if (lasted_s := now - self._since[subject]) > after_s:
                side, limit = "under" if state.value < state.limit else "over", f"{state.limit:.4g} {state.unit}"
                where = f"{state.element} is {state.excess:.3g} {state.unit} {side} {state.key} ({limit})"
                message = f"{where}, and has been outside it for {lasted_s:.0f} s"
                alarms.append(Alarm(kind="limit", subject=subject, message=message))
        return alarms


class PlantAlarms:
    """Watches the plant from cycle to cycle. What it remembers goes by name, so it outlives a reload."""

    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._now = monotonic
        self._been_live: set[str] = set()  # buses
        self._measured, self._modelled, self._modelling = _OnDelayTimers(), _OnDelayTimers(), Computation()

    async def find(
        self, site: Site, devices: DeviceIO, scan: Scan, estimated: Sequence[Network], suspect: Container[str]
    ) -> list[Alarm]:
        """The alarms of one cycle, before its write.

        `estimated` are the islands that have an estimate, and `suspect` the signals that it found to be bad.
        """
        values = {signal: value for signal, value in scan.readings.values.items() if signal not in suspect}
        live, after_s = _live_islands(site.network, values), site.service.emergency_alarm_s
        excursions = [own for island in live for own in find_measured(island, values, site.estimation)]
        alarms = [*self._blackout(site.network, live), *settings_alarms(devices, outage_of(site.network, values))]
        alarms += self._measured.alarms(excursions, now := self._now(), after_s)
        if estimated:  # with no estimate, these timers run on
            present = scan.devices.present
            excursions = await self._modelling(
                lambda: [own for island in estimated for own in find_modelled(island, present, values, site.estimation)]
            )
            alarms += self._modelled.alarms(excursions, now, after_s)
        return alarms

    def _blackout(self, network: Network, live: Sequence[Network]) -> list[Alarm]:
        if not live:
            return [Alarm(kind="blackout", subject="site", message="the whole site is blacked out")]
        lit = {bus for island in live for bus in island.nodes.names}
        self._been_live |= lit
        lost, buses = self._been_live - lit, (network.nodes.names[node] for node in network.loads.node)
        if not (dark := {name: bus for name, bus in zip(network.loads.names, buses, strict=True) if bus in lost}):
            return []
        loads = summarise([f"{load} on bus {bus}" for load, bus in dark.items()])
        message = f"part of the site is blacked out: {loads}"
        return [Alarm(kind="blackout", subject=next(iter(dark.values())), message=message)]


def _live_islands(network: Network, values: Mapping[str, float]) -> list[Network]:
    """Those that have a source, unless every voltage that is measured on them is dead."""
    parts = (island.network for island in islands(network, outage_of(network, values)))
    return [part for part in parts if max(bus_voltages(part, values).values(), default=1.0) >= DEAD_PU]
