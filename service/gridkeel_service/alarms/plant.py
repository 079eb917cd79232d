"""Alarms on the plant itself: blackouts, lapsed watchdogs, unconfirmed writes, and running outside the limits."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from gridkeel.estimation import DEAD_PU, outage_of
from gridkeel.network.model import Network
from gridkeel.network.topology import islands
from gridkeel.site import Site
from gridkeel_service.alarms.excursions import Excursion, bus_voltages, measured, modelled
from gridkeel_service.cycle.estimate import Alarm
from gridkeel_service.cycle.stages import Computation, Evidence
from gridkeel_service.scada.device_io import Applied, Field, device_faults, some

STAYS_OUT = 0.5  # of its tolerance: an excursion that has begun lasts while it is this far out


class _Timers:
    """Since when each limit has been exceeded without a break."""

    def __init__(self) -> None:
        self._since: dict[str, float] = {}

    def alarms(self, excursions: Sequence[Excursion], now: float, after_s: float) -> list[Alarm]:
        out = {
            own.subject: own.state
            for own in excursions
            if own.state.excess > own.tolerance * (STAYS_OUT if own.subject in self._since else 1)
        }
        self._since = {subject: self._since.get(subject, now) for subject in out}
        alarms = []
        for subject, state in out.items():
            if (lasted_s := now - self._since[subject]) > after_s:
                message = (
                    f"{state.element} is {state.excess:.3g} {state.unit} "
                    f"{'under' if state.value < state.limit else 'over'} {state.key} ({state.limit:.4g} {state.unit}),"
                    f" and has been outside it for {lasted_s:.0f} s"
                )
                alarms.append(Alarm(kind="limit", subject=subject, message=message))
        return alarms


class PlantAlarms:
    """What it remembers goes by name, so it outlives a reload."""

    def __init__(self) -> None:
        self._been_live: set[str] = set()  # buses
        self._measured, self._modelled, self._modelling = _Timers(), _Timers(), Computation()

    async def find(self, site: Site, field: Field, monotonic: Callable[[], float], evidence: Evidence) -> list[Alarm]:
        """Once in each cycle, before its write. It reads the plant itself if the cycle did not get that far."""
        view, situation = evidence.view or await field.read(), evidence.situation
        suspect = {alarm.subject for alarm in situation.alarms if alarm.kind == "reading"} if situation else set()
        values = {signal: value for signal, value in view.readings.values.items() if signal not in suspect}
        live = _live_islands(site.network, values)
        alarms = [*self._blackout(site.network, live), *_of_devices(field, outage_of(site.network, values).units)]
        now, after_s = monotonic(), site.service.emergency_alarm_s
        excursions = [own for island in live for own in measured(island, values, site.estimation)]
        alarms += self._measured.alarms(excursions, now, after_s)
        if networks := situation.without_overrides if situation else []:  # with no estimate, these timers run on
            present = view.belief.present
            excursions = await self._modelling(
                lambda: [own for island in networks for own in modelled(island, present, values, site.estimation)]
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
        message = f"part of the site is blacked out: {some([f'{load} on bus {bus}' for load, bus in dark.items()])}"
        return [Alarm(kind="blackout", subject=next(iter(dark.values())), message=message)]


def _live_islands(network: Network, values: Mapping[str, float]) -> list[Network]:
    """Those that have a source, unless every voltage that is measured on them is dead."""
    parts = (island.network for island in islands(network, outage_of(network, values)))
    return [part for part in parts if max(bus_voltages(part, values).values(), default=1.0) >= DEAD_PU]


def _of_devices(field: Field, out: frozenset[str]) -> Iterator[Alarm]:
    for device in field.unconfirmed:
        message = device_faults({device: "a write was not confirmed, and it has not been read back since"})
        yield Alarm(kind="write", subject=device, message=message)
    for unit in sorted(field.lapsed() - out):
        message = f"the watchdog of {unit} has run out, so it is on its fallback"
        yield Alarm(kind="watchdog", subject=unit, message=message)


def write_alarms(outcome: Applied) -> Iterator[Alarm]:
    """For a write that fell short."""
    for what, faults in ("write", outcome.problems), ("heartbeat", outcome.unrenewed):
        for device, why in faults.items():
            message = device_faults({device: f"a {what} was not confirmed: {why}"})
            yield Alarm(kind="write", subject=device, message=message)
    if outcome.write == "unconfirmed" and not outcome.problems:
        yield Alarm(kind="write", subject="service", message=f"a write stopped half-way: {some(outcome.changed)}")
