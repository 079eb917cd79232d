"""Event points in a Modbus unit's holding registers."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

from gridkeel_drivers.event_points.base import EventPoint
from gridkeel_drivers.link import LinkContext, unfenced
from gridkeel_drivers.modbus.codec import Codec
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.transport.channel import ConnectionLostError
from gridkeel_drivers.modbus.transport.connection import Connection


class ModbusWriter:
    """The `Writer` for one Modbus TCP unit."""

    def __init__(self, server: ModbusDevice) -> None:
        self._server, self._connection = server, Connection(server, LinkContext({}, monotonic, unfenced))

    async def probe(self, point: EventPoint) -> None:
        await self._connected(lambda: self._connection.read(point.span))

    def stored(self, point: EventPoint, value: float) -> float:
        return self._codec(point).stored(value)

    async def write(self, point: EventPoint, value: float) -> None:
        registers = self._codec(point).encode(value)
        await self._connected(lambda: self._connection.write(point.span, registers))

    async def close(self) -> None:
        self._connection.abort()

    def _codec(self, point: EventPoint) -> Codec:
        # A codec named like a state would read any number as 0 or 1.
        return Codec(f"{point.label}.value", point.type, point.scale, self._server.word_order, self._server.byte_order)

    async def _connected(self, request: Callable[[], Awaitable[object]]) -> None:
        with suppress(ConnectionLostError):  # not open yet, or closed by a server that found it idle
            await request()
            return
        await self._connection.open()
        await request()
