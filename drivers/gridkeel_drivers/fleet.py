"""All of a site's devices, read and written together."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.errors import DriverError, LinkError
from gridkeel_drivers.link import Link, mismatch
from gridkeel_drivers.modbus.link import ModbusTcpLink
from gridkeel_drivers.pointmap import Device
from gridkeel_drivers.rounding import Rounding
from gridkeel_drivers.signals import Element, is_setting, owners

_CONFIRM_INTERVAL_S = 0.01

# Device name to that device's settings.
_Orders = dict[str, dict[str, float]]


class Quality(StrEnum):
    GOOD = "good"
    INVALID = "invalid"
    UNREACHABLE = "unreachable"


@dataclass(frozen=True)
class Reading:
    """`value` is None unless the quality is good. `time` is when the device answered or was given up on."""

    value: float | None
    time: float
    quality: Quality


@dataclass(frozen=True)
class Snapshot:
    """Every mapped signal, and a reason for each device in trouble. `time` is when the poll ended."""

    time: float
    readings: Mapping[str, Reading]
    faults: Mapping[str, str]


@dataclass(frozen=True)
class WriteReport:
    """`confirmed`: every device shows the new settings. Not `touched`: certainly nothing took effect anywhere."""

    confirmed: bool
    touched: bool
    problems: Mapping[str, str]
    write_s: float
    confirm_s: float


class Fleet:
    def __init__(
        self, devices: Sequence[Device], elements: Sequence[Element], clock: Callable[[], float] = time.time
    ) -> None:
        # That no device is half-written rests on these checks, so they cannot be left to the caller.
        if problems := check_devices(devices, elements):
            raise DriverError("\n".join(problems))
        known = owners(elements)
        self.rounding = Rounding(devices, elements)
        self._clock = clock
        self._devices = {device.name: device for device in devices}
        self._links: dict[str, Link] = {device.name: ModbusTcpLink(device, known) for device in devices}
        self._settings = {device.name: [point.signal for point in device.settings] for device in devices}
        # A poll during a write would see old and new settings mixed, and two writes would mix their staging.
        self._turn = asyncio.Lock()

    async def read(self) -> Snapshot:
        """Poll all devices in parallel. Trouble with a device is in the snapshot, never raised."""
        async with self._turn:
            polls = await asyncio.gather(*map(self._poll, self._devices))
        return Snapshot(
            time=self._clock(),
            readings={signal: reading for readings, _ in polls for signal, reading in readings.items()},
            faults={name: fault for name, (_, fault) in zip(self._devices, polls, strict=True) if fault},
        )

    async def write(self, values: Mapping[str, float]) -> WriteReport:
        """Prepare every device concerned; only if all are ready, put the settings in force and read them back.

        Raises DriverError, with nothing sent, unless `values` are settings as stored and cover whole devices.
        """
        orders = self._orders(values)
        async with self._turn:
            started = time.perf_counter()
            unready = await self._on_each(orders, lambda name: self._links[name].prepare(orders[name]))
            if unready:
                return WriteReport(False, False, self._located(unready), time.perf_counter() - started, 0.0)
            unacknowledged = await self._on_each(orders, lambda name: self._links[name].activate(orders[name]))
            written = time.perf_counter()
            # What is in force decides, either way: acknowledgements get lost, and acknowledged writes get ignored.
            problems = await self._on_each(orders, lambda name: self._confirm(name, orders[name]))
            ended = time.perf_counter()
        for name in problems.keys() & unacknowledged.keys():
            problems[name] = f"{unacknowledged[name]}; then {problems[name]}"
        return WriteReport(not problems, bool(orders), self._located(problems), written - started, ended - written)

    async def close(self) -> None:
        """Close all connections, once any read or write under way has ended."""
        async with self._turn:
            await asyncio.gather(*(link.close() for link in self._links.values()))

    async def _poll(self, name: str) -> tuple[dict[str, Reading], str | None]:
        device = self._devices[name]
        poll = await self._links[name].read()
        now = self._clock()
        readings = {point.signal: _reading(poll.values.get(point.signal), now) for point in device.points}
        return readings, poll.fault and f"{device.endpoint}: {poll.fault}"

    def _orders(self, values: Mapping[str, float]) -> _Orders:
        if strays := [signal for signal in values if not is_setting(signal)]:
            raise DriverError(f"only settings can be written, not {_listed(strays)}")
        stored = self.rounding.as_stored(values)
        orders: _Orders = {}
        for name, signals in self._settings.items():
            order = {signal: values[signal] for signal in signals if signal in values}
            if not order:
                continue
            if missing := [signal for signal in signals if signal not in order]:
                raise DriverError(f'device "{name}": its settings are written together (add {_listed(missing)})')
            for signal, value in order.items():
                if stored[signal] != value:
                    raise DriverError(
                        f'device "{name}": point "{signal}": {value} would be stored as {stored[signal]}'
                        " (verify and write the result of rounding.as_stored)"
                    )
            orders[name] = order
        return orders

    async def _on_each(self, orders: _Orders, step: Callable[[str], Awaitable[None]]) -> dict[str, str]:
        """Run one phase on all devices at once, and give the reason for each that failed."""

        async def attempt(name: str) -> str | None:
            try:
                await step(name)
            except LinkError as error:
                return str(error)
            return None

        reasons = await asyncio.gather(*map(attempt, orders))
        return {name: reason for name, reason in zip(orders, reasons, strict=True) if reason is not None}

    async def _confirm(self, name: str, settings: Mapping[str, float]) -> None:
        deadline = time.monotonic() + self._devices[name].timeout_s
        while True:
            try:
                wrong = mismatch(settings, await self._links[name].read_settings())
                if wrong is None:
                    return
                reason = f"not in force: {wrong}"
            except LinkError as error:
                reason = f"not confirmed: {error}"  # Some devices answer "busy" while they apply a change.
            if time.monotonic() >= deadline:
                raise LinkError(reason)
            await asyncio.sleep(_CONFIRM_INTERVAL_S)

    def _located(self, reasons: Mapping[str, str]) -> dict[str, str]:
        return {name: f"{self._devices[name].endpoint}: {reason}" for name, reason in reasons.items()}


def _reading(value: float | None, now: float) -> Reading:
    if value is None:
        return Reading(None, now, Quality.UNREACHABLE)
    if not math.isfinite(value):
        return Reading(None, now, Quality.INVALID)
    return Reading(value, now, Quality.GOOD)


def _listed(signals: Sequence[str]) -> str:
    return ", ".join(f'"{signal}"' for signal in signals)
