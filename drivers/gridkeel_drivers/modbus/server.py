"""The answering side of Modbus: from a request to the registers and back, and a TCP server for any set of units.

The simulated plant and the service both use it.
"""

import asyncio
import errno
import logging
import os
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU

from gridkeel_drivers.modbus.logs import silence_pymodbus
from gridkeel_drivers.modbus.pointmap import BIT_TABLES, Table
from gridkeel_drivers.modbus.transport.mbap import accept_loss, read_frame
from gridkeel_drivers.modbus.transport.pdu import ERROR_FLAG

logger = logging.getLogger(__name__)

_TABLE_OF_FUNCTION: dict[int, Table] = {
    **dict.fromkeys((1, 5, 15), "coil"),
    2: "discrete",
    **dict.fromkeys((3, 6, 16, 22, 23), "holding"),
    4: "input",
}
_DECODER = DecodePDU(True)


# A fleet opens one connection per device, all at once, and a dropped attempt is repeated only after a second.
_BACKLOG = 1024


class Unit(Protocol):
    """The registers behind one unit id. Nothing else runs during a request, so none sees half of an update."""

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        """One 16-bit word or one bit for each address, or the exception code to refuse with."""

    def write(self, table: Table, address: int, registers: Sequence[int]) -> ExcCodes | None:
        """Take words or bits from `address` on. Returns None, or the exception code to refuse with."""


async def answer(unit: Unit | None, request: bytes) -> bytes:
    """The reply to a request, both from the function code on. It never raises and never suspends."""
    function = request[0]
    if unit is None:
        return _refusal(function, ExcCodes.GATEWAY_NO_RESPONSE)
    if function not in _TABLE_OF_FUNCTION:
        return _refusal(function, ExcCodes.ILLEGAL_FUNCTION)
    try:
        decoded = _DECODER.decode(request)
    except (ModbusException, ValueError, IndexError, struct.error):
        return _refusal(function, ExcCodes.ILLEGAL_VALUE)
    try:
        reply = await decoded.datastore_update(cast(Any, _Datastore(unit)), 0)
        return bytes([reply.function_code]) + _DECODER.encode(reply)
    except Exception:
        logger.exception("a Modbus request with function %d failed", function)
        return _refusal(function, ExcCodes.DEVICE_FAILURE)


def _refusal(function: int, code: ExcCodes) -> bytes:
    return bytes([function | ERROR_FLAG, code])


class _Datastore:
    """The two calls through which pymodbus's requests reach their data.

    Its own store cannot be written synchronously, and serves unmapped bits that lie near mapped ones.
    """

    def __init__(self, unit: Unit) -> None:
        self._unit = unit

    async def async_getValues(
        self, _unit_id: int, function: int, address: int, count: int = 1
    ) -> list[int] | list[bool] | ExcCodes:
        table = _TABLE_OF_FUNCTION[function]
        values = self._unit.read(table, range(address, address + count))
        return [bool(value) for value in values] if table in BIT_TABLES and isinstance(values, list) else values

    async def async_setValues(self, _unit_id: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        return self._unit.write(_TABLE_OF_FUNCTION[function], address, values)


class Listener:
    """Serves `units` by unit id; the mapping may change meanwhile. Use it from the event loop's thread only.

    A peer, given as its IP address, is hung up on unless `admits(peer)`. Where `serves(peer, unit_id)` is false it is
    told that there is no such unit.
    """

    def __init__(
        self,
        units: Mapping[int, Unit],
        admits: Callable[[str], bool] = lambda peer: True,
        serves: Callable[[str, int], bool] = lambda peer, unit_id: True,
    ) -> None:
        silence_pymodbus()
        self._units, self._admits, self._serves = units, admits, serves
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def open(self, host: str, port: int) -> int:
        """Listen, and return the bound port. Raises OSError, whose `strerror` is a message for the user."""
        try:
            self._server = await asyncio.start_server(self._accept, host, port, backlog=_BACKLOG, start_serving=False)
            await self._server.start_serving()
        except OSError as error:
            self.close()
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
            if error.errno == errno.EADDRINUSE:
                why = "the port is in use (stop the other program, or choose another port)"
            raise OSError(error.errno, f"cannot serve Modbus on {host}:{port}: {why}") from error
        return int(self._server.sockets[0].getsockname()[1])

    def close(self) -> None:
        """Stop listening and hang up. The clients' sockets are released on the loop's next turn."""
        server, self._server = self._server, None
        if server:
            server.close()
        for task, writer in self._clients.items():
            writer.transport.abort()
            task.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        address = writer.get_extra_info("peername")
        if self._server is None or not address or not self._admits(address[0]):
            writer.transport.abort()
            return
        task = asyncio.create_task(self._converse(address[0], reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _converse(self, peer: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError):
                while True:
                    request = await read_frame(reader)
                    unit = self._units.get(request.unit_id) if self._serves(peer, request.unit_id) else None
                    writer.write(request._replace(body=await answer(unit, request.body)).packed())
                    await writer.drain()
                    await asyncio.sleep(0)  # A client that sends without pause must not keep the loop to itself.
        finally:
            writer.close()
            await accept_loss(reader, writer)
