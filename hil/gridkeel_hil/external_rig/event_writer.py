"""Writing events to a rig's points, and putting the points back."""

import asyncio
from collections.abc import Iterable

from gridkeel.errors import GridkeelError, SiteError
from gridkeel_drivers.errors import DriverError, EncodingError
from gridkeel_drivers.event_points import writer_for
from gridkeel_drivers.event_points.base import Server, Writer
from gridkeel_hil.events.disturbances import Disturbance, Restore
from gridkeel_hil.external_rig.loading import ExternalRig, MappedEvent
from gridkeel_hil.external_rig.points import TRIGGERS, normal_level

COARSEST = 0.01  # a point may round a value by this part of it, or of 1 if that is more


class EventWriter:
    def __init__(self, rig: ExternalRig) -> None:
        self._rig = rig
        self._writers: dict[Server, Writer] = {}
        self._moved: dict[MappedEvent, None] = {}  # those that may be away from their normal level, in order
        self._pulses: dict[MappedEvent, asyncio.Task[None]] = {}

    async def probe(self, disturbances: Iterable[Disturbance]) -> None:
        """See that the points for these answer and can hold their values. Writes nothing. Raises `SiteError`."""
        levels: dict[MappedEvent, set[float]] = {}
        for disturbance in disturbances:
            for mapped, level in self._rig.writes(disturbance):
                levels.setdefault(mapped, {normal_level(mapped.section.event)}).add(level)
        problems: dict[object, str] = {}
        for mapped, own in levels.items():
            point, server = mapped.point, mapped.point.server
            if server in problems:  # each further point would wait for it as long again
                continue
            writer = self._writers[server] = self._writers.get(server) or writer_for(server)
            try:
                await writer.probe(point)
                for value in map(mapped.value, sorted(own)):
                    if abs((stored := writer.stored(point, value)) - value) > COARSEST * max(1, abs(value)):
                        raise EncodingError(f"{value:g} would be stored as {stored:g}")
            except EncodingError as error:
                problems[mapped] = f"{mapped.where}: {error} (change its type or scale)"
            except DriverError as error:
                problems[server] = f"{mapped.where}: {server.endpoint}: {error}"
        if problems:
            raise SiteError(str(self._rig.path), problems.values())

    async def apply(self, disturbance: Disturbance) -> None:
        """Write the points that carry out a disturbance, which `probe` must have seen. Raises `GridkeelError`."""
        if isinstance(disturbance, Restore):
            await self.undo()
        for mapped, level in self._rig.writes(disturbance):
            if pulse := self._pulses.pop(mapped, None):
                await asyncio.gather(pulse, return_exceptions=True)
            await self._write(mapped, level)
            if mapped.section.event in TRIGGERS:
                self._pulses[mapped] = asyncio.create_task(self._release(mapped))

    async def undo(self) -> None:
        """Put every point that was moved back to normal, the last first.

        Raises `GridkeelError` with those that stay, after it has tried them all.
        """
        pulses, self._pulses, stuck = self._pulses, {}, []
        await asyncio.gather(*pulses.values(), return_exceptions=True)  # one that failed is still among the moved
        for mapped in reversed(list(self._moved)):
            try:
                await self._write(mapped, normal_level(mapped.section.event))
            except GridkeelError as error:
                stuck.append(f"not undone, so put it back at the rig: {error}")
        if stuck:
            raise SiteError(str(self._rig.path), stuck)

    async def close(self) -> None:
        """Let go of the connections. It undoes nothing."""
        for writer in self._writers.values():
            await writer.close()

    async def _release(self, mapped: MappedEvent) -> None:
        await asyncio.sleep(self._rig.file.pulse_s)
        await self._write(mapped, 0)

    async def _write(self, mapped: MappedEvent, level: float) -> None:
        # Noted first, since a write that is interrupted or gets no reply may still have arrived.
        self._moved.pop(mapped, None)
        self._moved[mapped] = None
        try:
            await self._writers[mapped.point.server].write(mapped.point, mapped.value(level))
        except DriverError as error:
            raise GridkeelError(f"{mapped.where}: {error}") from error
        if level == normal_level(mapped.section.event):
            self._moved.pop(mapped, None)
