"""All of a site's devices, read and written together."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from gridkeel_drivers.base import Device
from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.errors import DriverError, LinkError
from gridkeel_drivers.link import Inspection, Link, LinkContext, Poll, mismatch, unfenced
from gridkeel_drivers.protocols import link_for
from gridkeel_drivers.rounding import Rounding
from gridkeel_drivers.signals import Element, is_setting, is_state, owners

_CONFIRM_INTERVAL_S = 0.01

# Device name to that device's settings.
_Orders = dict[str, dict[str, float]]
_Read = Callable[[Link], Awaitable[Poll]]


class Quality(StrEnum):
    GOOD = "good"
    INVALID = "invalid"
    STALE = "stale"
    UNREACHABLE = "unreachable"


@dataclass(frozen=True)
class Reading:
    """`value` is None unless the quality is good. `time` is its source time, or else when the poll ended."""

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
    """Devices that are in neither list were certainly left as they were."""

    done: tuple[str, ...]  # show the new settings
    unknown: tuple[str, ...]  # were told to put them in force, and do not show them
    problems: Mapping[str, str]
    write_s: float
    confirm_s: float

    @property
    def confirmed(self) -> bool:
        """Whether every device that was to be written shows its new settings."""
        return not self.problems

    @property
    def touched(self) -> bool:
        """Whether any device has, or may have, new settings in force."""
        return bool(self.done or self.unknown)


class Fleet:
    """`permit` raises LinkError when nothing may be written.

    It is asked here before each call that may write, so that no driver can leave it out, and by each driver again
    just before the bytes leave.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        elements: Sequence[Element],
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
        permit: Callable[[], None] = unfenced,
    ) -> None:
        # That no device is half-written rests on these checks, so they cannot be left to the caller.
        if problems := check_devices(devices, elements):
            raise DriverError("\n".join(problems))
        context = LinkContext(owners(elements), monotonic, permit)
        self._clock, self._permit = clock, permit
        self._devices = {device.name: device for device in devices}
        self.links: dict[str, Link] = {device.name: link_for(device, context) for device in devices}
        self._signals = {device.name: device.signals(context.owners) for device in devices}
        self.settings = {d.name: found for d in devices if (found := d.setting_signals(context.owners))}
        # A poll during a write would see old and new settings mixed, and two writes would mix their staging.
        self._turn = asyncio.Lock()

    @property
    def rounding(self) -> Rounding:
        """How the devices will store each setting, as of the latest read."""
        return Rounding(
            {signal: rounder for link in self.links.values() for signal, rounder in link.rounders().items()}
        )

    async def start(self) -> None:
        """Open the listeners that polling boxes connect to. Raises DriverError."""
        for link in self.links.values():
            await link.start()

    async def inspect(self) -> dict[str, Inspection]:
        """By device name, every point in its raw form and what looks wrong in the map. It writes nothing."""
        async with self._turn:
            found = await asyncio.gather(*(link.inspect() for link in self.links.values()))
        return dict(zip(self.links, found, strict=True))

    async def heartbeat(self, devices: Sequence[str]) -> dict[str, str]:
        """Renew these devices' validity time, and give the reason for each that may not have heard."""
        async with self._turn:
            return self._located(await self._on_each(devices, self._heartbeat))

    async def read(self) -> Snapshot:
        """Poll all devices in parallel. Trouble with a device is in the snapshot, never raised."""
        return await self._snapshot(self._signals, lambda link: link.read())

    async def read_states(self, devices: Iterable[str]) -> Snapshot:
        """Like `read`, for only the `running` and `closed` signals of these devices."""
        states = {name: list(filter(is_state, self._signals[name])) for name in devices}
        return await self._snapshot(states, lambda link: link.read_states())

    async def _snapshot(self, signals: Mapping[str, Sequence[str]], read: _Read) -> Snapshot:
        async with self._turn:
            polls = await asyncio.gather(*(self._poll(name, own, read) for name, own in signals.items()))
        return Snapshot(
            time=self._clock(),
            readings={signal: reading for readings, _ in polls for signal, reading in readings.items()},
            faults={name: fault for name, (_, fault) in zip(signals, polls, strict=True) if fault},
        )

    async def write(
        self,
        values: Mapping[str, float],
        waves: Sequence[Sequence[str]] = (),
        before: Mapping[str, float] | None = None,
    ) -> WriteReport:
        """Prepare every device concerned; only if all are ready, put the settings in force and read them back.

        `waves` names the devices in the order in which they switch, and a wave starts only when the last is confirmed.
        Without it they all switch together. If a device no longer holds the settings `before`, none switches.
        Raises DriverError, with nothing sent, unless `values` are settings as stored and cover whole devices.
        """
        orders = self._orders(values)
        if sorted(name for wave in waves for name in wave) not in ([], sorted(orders)):
            raise DriverError("the waves must name each device that is written, once")
        done: list[str] = []
        told: list[str] = []
        problems: dict[str, str] = {}

        async def activate(name: str) -> None:
            self._permit()
            told.append(name)
            await self.links[name].activate(orders[name])

        async with self._turn:
            started, confirm_s = time.perf_counter(), 0.0
            if unready := await self._on_each(orders, lambda name: self._prepare(name, orders[name], before)):
                return WriteReport((), (), self._located(unready), time.perf_counter() - started, 0.0)
            for wave in waves or [list(orders)]:
                unacknowledged = await self._on_each(wave, activate)
                refused = {name: unacknowledged.pop(name) for name in wave if name not in told}
                sent = [name for name in wave if name in told]
                written = time.perf_counter()
                # What is in force decides, either way: acknowledgements get lost, and acknowledged writes get ignored.
                problems = await self._on_each(sent, lambda name: self._confirm(name, orders[name]))
                confirm_s += time.perf_counter() - written
                done += [name for name in sent if name not in problems]
                for name in problems.keys() & unacknowledged.keys():
                    problems[name] = f"{unacknowledged[name]}; then {problems[name]}"
                problems |= refused
                if problems:
                    break
            write_s = time.perf_counter() - started - confirm_s
        unknown = tuple(name for name in problems if name in told)
        return WriteReport(tuple(done), unknown, self._located(problems), write_s, confirm_s)

    async def _heartbeat(self, name: str) -> None:
        self._permit()
        await self.links[name].heartbeat()

    async def _prepare(self, name: str, settings: Mapping[str, float], before: Mapping[str, float] | None) -> None:
        self._permit()
        await self.links[name].prepare(settings)
        if before is not None:
            expected = {signal: before[signal] for signal in settings if signal in before}
            if changed := mismatch(expected, await self.links[name].read_settings()):
                raise LinkError(f"its settings changed since they were read: {changed}")

    async def close(self) -> None:
        """Close all connections, once any read or write under way has ended."""
        async with self._turn:
            await asyncio.gather(*(link.close() for link in self.links.values()))

    async def _poll(self, name: str, signals: Sequence[str], read: _Read) -> tuple[dict[str, Reading], str | None]:
        device = self._devices[name]
        poll = await read(self.links[name])
        now = self._clock()
        readings = {signal: _reading(poll, signal, now) for signal in signals}
        return readings, poll.fault and f"{device.endpoint}: {poll.fault}"

    def _orders(self, values: Mapping[str, float]) -> _Orders:
        if strays := [signal for signal in values if not is_setting(signal)]:
            raise DriverError(f"only settings can be written, not {_listed(strays)}")
        stored = self.rounding.as_stored(values)
        orders: _Orders = {}
        for name, signals in self.settings.items():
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

    async def _on_each(self, orders: Collection[str], step: Callable[[str], Awaitable[None]]) -> dict[str, str]:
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
                wrong = mismatch(settings, await self.links[name].read_settings())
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


def _reading(poll: Poll, signal: str, now: float) -> Reading:
    value, sampled = poll.values.get(signal), now - poll.ages.get(signal, 0.0)
    if value is None:
        return Reading(None, now, Quality.UNREACHABLE)
    if not math.isfinite(value):
        return Reading(None, sampled, Quality.INVALID)
    return Reading(None, sampled, Quality.STALE) if signal in poll.stale else Reading(value, sampled, Quality.GOOD)


def _listed(signals: Sequence[str]) -> str:
    return ", ".join(f'"{signal}"' for signal in signals)
