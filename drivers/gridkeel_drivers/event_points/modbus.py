"""Outlets in a Modbus unit's holding registers."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

from gridkeel_drivers.base import Commons, unfenced
from gridkeel_drivers.event_points.base import Outlet
from gridkeel_drivers.modbus.codec import Codec
from gridkeel_drivers.modbus.pointmap import ModbusDevice
from gridkeel_drivers.modbus.transport.connection import Connection, ConnectionLostError


class ModbusWriter:
    def __init__(self, server: ModbusDevice) -> None:
        self._server, self._connection = server, Connection(server, Commons({}, monotonic, unfenced))

    async def probe(self, outlet: Outlet) -> None:
        await self._connected(lambda: self._connection.read(outlet.span))

    def stored(self, outlet: Outlet, value: float) -> float:
        return self._codec(outlet).stored(value)

    async def write(self, outlet: Outlet, value: float) -> None:
        registers = self._codec(outlet).encode(value)
        await self._connected(lambda: self._connection.write(outlet.span, registers))

    async def close(self) -> None:
        self._connection.abort()

    def _codec(self, outlet: Outlet) -> Codec:
        # A codec named like a state would read any number as 0 or 1.
        return Codec(
            f"{outlet.label}.value", outlet.type, outlet.scale, self._server.word_order, self._server.byte_order
        )

    async def _connected(self, request: Callable[[], Awaitable[object]]) -> None:
        with suppress(ConnectionLostError):  # not open yet, or closed by a server that found it idle
            await request()
            return
        await self._connection.open()
        await request()
