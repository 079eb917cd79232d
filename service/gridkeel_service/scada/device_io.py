"""Reading and writing the devices. `DeviceIO.write` is the only way to a write, and takes only the gate's word."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import assert_never

from gridkeel.gate.transition import RenewWatchdogs, Transition, WriteSettings, require_margins
from gridkeel.powerflow.setpoints import default_setpoints, to_settings
from gridkeel.site import Site
from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.fleet import Fleet, Snapshot
from gridkeel_drivers.signals import Role, is_state, owners
from gridkeel_drivers.wiring import Wiring
from gridkeel_service.records import Write, good_values
from gridkeel_service.scada.data_quality import QualityFilter
from gridkeel_service.scada.device_state import DeviceTracker
from gridkeel_service.scada.scan import Scan


@dataclass
class WriteResult:
    """What the devices showed when they were read back."""

    write: Write = "none"
    problems: dict[str, str] = field(default_factory=dict)  # by device, why it did not take its settings
    unrenewed: dict[str, str] = field(default_factory=dict)  # by device, why its heartbeat failed
    changed: list[str] = field(default_factory=list)  # how the plant's states differ from the scan's
    write_s: float = 0.0
    confirm_s: float = 0.0


class DeviceIO:
    """A site's devices. `permit` raises `LinkError` when this instance may not write."""

    def __init__(
        self, wiring: Wiring, validity_s: float, monotonic: Callable[[], float], permit: Callable[[], None]
    ) -> None:
        self._now, self._leads = monotonic, permit
        self._writing: tuple[Scan, float] | None = None  # from these readings, which may get this old
        self._fleet = Fleet(wiring.devices, wiring.elements, monotonic=monotonic, permit=self._permit)
        self._tracker, self._quality = DeviceTracker(self._fleet.settings, validity_s), QualityFilter()
        self.links, self.settings = self._fleet.links, self._fleet.settings
        known = owners(wiring.elements)
        self.signals = [signal for device in wiring.devices for signal in device.signals(known)]
        # No design rests on whether an inverter on curves runs: the sun starts and stops it.
        self._states = {
            signal: device.name
            for device in wiring.devices
            for signal in device.signals(known)
            if is_state(signal) and known[signal].role is not Role.CURVES
        }
        self.adopt(wiring.site, validity_s)

    def adopt(self, site: Site, validity_s: float) -> None:
        """Go on with the same devices under another version of the site."""
        self._margins, self._tracker.await_s = site.margins, validity_s
        wired = {name for own in self._fleet.settings.values() for name in own}
        defaults = to_settings(site.network, default_setpoints(site.network))
        self._unwired = {name: value for name, value in defaults.items() if name not in wired}

    async def start(self) -> None:
        """Open the listeners that controller boxes poll. Raises `DriverError`."""
        await self._fleet.start()

    async def read(self) -> Scan:
        """Poll every device once. Trouble with a device is in the scan, and is never raised."""
        began, snapshot = self._now(), await self._fleet.read()
        readings = self._quality.check(snapshot)
        self._tracker.observe(readings.values, self._now())
        devices = self._tracker.state(self._now(), self._unwired, self._fleet.rounding.as_stored)
        return Scan(snapshot, readings, devices, began)

    async def peek(self) -> Snapshot:
        """A read between cycles, which neither the quality filter nor the tracker sees."""
        return await self._fleet.read()

    @property
    def unconfirmed(self) -> list[str]:
        """The devices whose last write has an unknown outcome."""
        return self._tracker.unconfirmed

    def lapsed(self) -> set[str]:
        """The units whose watchdogs have run out."""
        return self._tracker.lapsed(self._now())

    def age_s(self, scan: Scan) -> float:
        """The seconds since this scan began."""
        return self._now() - scan.at

    def _permit(self) -> None:
        """Before each write leaves, since the service can stand still between any two."""
        self._leads()
        if self._writing and (age_s := self.age_s(self._writing[0])) > self._writing[1]:
            raise LinkError(f"its readings had become {age_s:.0f} s old")

    async def write(self, transition: Transition, scan: Scan, oldest_s: float = math.inf) -> WriteResult:
        """Take the transition's actions in order, each only after the one before has been read back.

        It stops at one that is not, once `scan` is `oldest_s` seconds old, or if a breaker or unit has switched.
        """
        if type(transition) is not Transition:
            raise TypeError(f"only the gate's Transition can be written, not a {type(transition).__name__}")
        require_margins(self._margins, transition.margins)
        self._writing = scan, oldest_s
        try:
            return await self._take_actions(transition, scan)
        finally:
            self._writing = None

    async def _take_actions(self, transition: Transition, scan: Scan) -> WriteResult:
        result = WriteResult()
        # What the plant should show before the next action: its states as scanned, and the settings so far.
        expected = {signal: value for signal, value in good_values(scan.snapshot).items() if signal in self._states}
        expected |= {name: value for name, value in scan.devices.present.items() if name not in scan.readings.presumed}
        for action in transition.actions:
            match action:
                case WriteSettings():
                    if await self._has_switched(expected, result) or not await self._set(action, expected, result):
                        return result
                    expected |= action.settings
                case RenewWatchdogs():
                    if not transition.steps and await self._has_switched(expected, result):
                        return result
                    result.unrenewed = await self._fleet.heartbeat(action.devices)
                    self._tracker.renewed(action.devices, result.unrenewed, self._now())
                case _:
                    assert_never(action)
        self._tracker.dispatched(transition.result.units.keys() - scan.devices.unreachable)
        return result

    async def _set(self, step: WriteSettings, expected: dict[str, float], result: WriteResult) -> bool:
        """Note the outcome in `result`. True if every device has read back its settings."""
        report = await self._fleet.write(step.settings, step.groups, expected)
        self._tracker.wrote(step.settings, report.done, report.unknown, self._now())
        result.write_s, result.confirm_s = result.write_s + report.write_s, result.confirm_s + report.confirm_s
        touched = report.touched or result.write == "confirmed"
        result.write = "confirmed" if report.confirmed else "unconfirmed" if touched else "none"
        result.problems = dict(report.problems)
        return report.confirmed

    async def _has_switched(self, expected: dict[str, float], result: WriteResult) -> bool:
        """Read the expected states again, past the quality filter and the tracker, and note changes in `result`."""
        started = perf_counter()
        before = {signal: value for signal, value in expected.items() if signal in self._states}
        snapshot = await self._fleet.read_states({self._states[signal] for signal in before})
        result.write_s += perf_counter() - started
        for signal, was in before.items():
            if (value := snapshot.readings[signal].value) is None:
                device = self._states[signal]
                result.problems[device] = snapshot.faults.get(device, f"{signal} can no longer be read")
            elif value != was:
                result.changed.append(f"{signal} went from {was:g} to {value:g} after the plant was read")
        if (switched := bool(result.changed or result.problems)) and result.write == "confirmed":
            result.write = "unconfirmed"  # only the earlier steps are in force
        return switched

    async def close(self) -> None:
        """Close every connection, once any read or write under way has ended."""
        await self._fleet.close()
