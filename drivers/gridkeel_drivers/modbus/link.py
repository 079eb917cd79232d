"""The Modbus link: a point map carried out as requests."""

import math
import random
from collections.abc import Iterable, Mapping

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.link import Inspection, Link, LinkContext, Poll, Rounder, mismatch
from gridkeel_drivers.modbus.batching import plan_reads, plan_writes
from gridkeel_drivers.modbus.codec import marker_codec, point_codecs
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.inspection import Fetch, inspect
from gridkeel_drivers.modbus.pointmap import MARKER_VALUE, Span
from gridkeel_drivers.modbus.transport.channel import ConnectionLostError
from gridkeel_drivers.modbus.transport.connection import Connection
from gridkeel_drivers.modbus.transport.pdu import BadReplyError
from gridkeel_drivers.signals import is_state

# Stays positive on a device that takes the commit register as signed.
_LAST_SEQUENCE = 32767
# No signal can have this name, since it has no dot.
_MARKER = "marker"

# Each request, with the place of each signal in its reply.
_Reads = dict[Span, dict[str, slice]]


def _plan(spans: Mapping[str, Span], readable: Iterable[Span]) -> _Reads:
    return {
        request: {
            signal: slice(span.start - request.start, span.stop - request.start)
            for signal, span in spans.items()
            if span.table == request.table and request.start <= span.start and span.stop <= request.stop
        }
        for request in plan_reads(spans.values(), readable)
    }


class ModbusLink(Link):
    def __init__(self, device: ModbusDevice, context: LinkContext) -> None:
        self._device = device
        self._connection = Connection(device, context)
        self._codecs = point_codecs(device, context.owners) | {_MARKER: marker_codec(device)}
        self._settings = device.settings

        readable = [block.span for block in device.readable]
        marker = {_MARKER: device.marker_span} if device.marker_span else {}
        self._everything = _plan({point.signal: point.shown_at for point in device.points} | marker, readable)
        states = {point.signal: point.shown_at for point in device.points if is_state(point.signal)}
        self._states = _plan(states, readable)
        self._in_force = _plan({point.signal: point.shown_at for point in self._settings}, readable)
        staging = [device.staging_span] if device.staging_span else []
        self._written = _plan({point.signal: point.span for point in self._settings}, readable + staging)
        self._marker = _plan(marker, readable)
        self._guard = device.controls.get("guard")
        writes = staging or plan_writes([*(point.span for point in self._settings), *filter(None, [self._guard])])
        # The guard goes first, or a late commit could put half of the staged settings in force.
        self._writes = sorted(writes, key=lambda span: not (self._guard and self._guard.start in span.addresses))

        self._marker_seen = False
        # A fixed start would repeat the number that a device still holds from before a restart of the service.
        self._sequence = random.randrange(_LAST_SEQUENCE)
        self._beat = random.randrange(_LAST_SEQUENCE)

    async def start(self) -> None:
        """There is nothing to open: the link connects when it is first used."""

    def rounders(self) -> dict[str, Rounder]:
        return {point.signal: self._codecs[point.signal].stored for point in self._settings}

    async def heartbeat(self) -> None:
        if self._device.heartbeat:
            self._beat = self._beat % _LAST_SEQUENCE + 1
            await self._connection.write(self._device.heartbeat.span, [self._beat])

    async def inspect(self) -> Inspection:
        return await inspect(self._device, self._codecs, self._fetch, list(self._everything))

    async def read(self) -> Poll:
        return await self._poll(self._everything)

    async def read_states(self) -> Poll:
        return await self._poll(self._states)

    async def _poll(self, reads: _Reads) -> Poll:
        values: dict[str, float] = {}
        fault = None
        for request, places in reads.items():
            try:
                values |= self._decode(await self._fetch(request), places)
            except BadReplyError as error:
                fault = fault or str(error)
            except LinkError as error:
                fault = str(error)
                break
        if _MARKER in values and (wrong := self._judge_marker(values.pop(_MARKER))):
            return Poll(dict.fromkeys(values, math.nan), wrong)
        return Poll(values, fault)

    async def prepare(self, settings: Mapping[str, float]) -> None:
        await self._connect()
        # A wrong word order reads back exactly what was written, so only the marker can expose it.
        if self._device.marker and not self._marker_seen:
            shown = await self._read_all(self._marker, self._fetch)
            if wrong := self._judge_marker(shown[_MARKER]):
                raise LinkError(wrong)
        if not self._device.commit:
            await self.read_settings()
            return
        self._sequence = self._sequence % _LAST_SEQUENCE + 1
        await self._write(settings)
        # Unlike other reads this one stays on its connection, so that a restart cannot hide between two requests.
        if wrong := mismatch(settings, await self._read_all(self._written, self._connection.read)):
            raise LinkError(f"staging was acknowledged, but {wrong}")

    async def activate(self, settings: Mapping[str, float]) -> None:
        # No reconnecting here: a device that has restarted since `prepare` would commit whatever it booted with.
        if self._device.commit:
            await self._connection.write(self._device.commit.span, [self._sequence])
        else:
            await self._write(settings)

    async def read_settings(self) -> dict[str, float]:
        return await self._read_all(self._in_force, self._fetch)

    async def close(self) -> None:
        self._connection.abort()

    async def _connect(self) -> None:
        if not self._connection.is_open:
            self._marker_seen = False
            await self._connection.open()

    async def _fetch(self, request: Span) -> list[int]:
        if self._connection.is_open:
            try:
                return await self._connection.read(request)
            except ConnectionLostError:
                pass  # A restarted device resets the old connection on first use, and a read is safe to repeat.
        await self._connect()
        return await self._connection.read(request)

    async def _read_all(self, reads: _Reads, fetch: Fetch) -> dict[str, float]:
        values: dict[str, float] = {}
        for request, places in reads.items():
            values |= self._decode(await fetch(request), places)
        return values

    def _decode(self, registers: list[int], places: Mapping[str, slice]) -> dict[str, float]:
        return {signal: self._codecs[signal].decode(registers[place]) for signal, place in places.items()}

    async def _write(self, settings: Mapping[str, float]) -> None:
        registers = {self._guard.start: self._sequence} if self._guard else {}
        for point in self._settings:
            words = self._codecs[point.signal].encode(settings[point.signal])
            registers.update(zip(point.span.addresses, words, strict=True))
        for request in self._writes:
            await self._connection.write(request, [registers.get(address, 0) for address in request.addresses])

    def _judge_marker(self, shown: float) -> str | None:
        self._marker_seen = shown == MARKER_VALUE
        if self._marker_seen:
            return None
        return (
            f"the marker at {self._device.marker_span} reads {shown:g}, not {MARKER_VALUE}"
            " (check word_order, byte_order, and that addresses are zero-based; `gridkeel check --live` says which)"
        )
