"""One TCP connection to one Modbus unit, with every kind of failure turned into a plain reason."""

import asyncio
import socket
import struct
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.logs import silence_pymodbus
from gridkeel_drivers.modbus.pointmap import BIT_TABLES, ModbusDevice, Span

_EXCEPTIONS = {
    1: "function not supported",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still working",
    6: "device busy",
    10: "no path through the gateway",
    11: "no answer from this unit id",
}
_GATEWAY_EXCEPTIONS = (10, 11)
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class BadReplyError(LinkError):
    """The device is there, but refused this request or answered it wrongly."""


class ConnectionLostError(LinkError):
    """The other end closed the connection."""


class Connection:
    """Connects only in `open` and never repeats a request: both are the caller's decisions."""

    def __init__(self, device: ModbusDevice) -> None:
        silence_pymodbus()
        self._device = device
        self._client: AsyncModbusTcpClient | None = None
        self._wait: asyncio.Timeout | None = None

    @property
    def is_open(self) -> bool:
        return self._client is not None and self._client.connected

    async def open(self) -> None:
        self.abort()
        device = self._device
        # pymodbus's own retries would send a write four times, and its reconnection backs off to five minutes.
        self._client = AsyncModbusTcpClient(
            device.host,
            port=device.port,
            timeout=device.timeout_s,
            retries=0,
            reconnect_delay=0,
            trace_connect=self._on_connection_change,
        )
        try:
            connected = await self._client.connect()
        except ValueError as error:
            raise LinkError("cannot connect: not a valid host name") from error
        if not connected:
            raise LinkError("cannot connect")

    def abort(self) -> None:
        """Close, discarding anything unsent.

        After an ordinary close the kernel keeps retransmitting, and would deliver a write that was given up on
        whenever the cable is plugged back in.
        """
        client, self._client = self._client, None
        if client is None:
            return
        if client.connected:
            with suppress(OSError):
                client.ctx.transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER
                )
        client.close()

    async def read(self, span: Span) -> list[int]:
        count = len(span.addresses)

        def send(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            function = {
                "input": client.read_input_registers,
                "holding": client.read_holding_registers,
                "coil": client.read_coils,
                "discrete": client.read_discrete_inputs,
            }[span.table]
            return function(span.start, count=count, device_id=self._device.unit_id)

        reply = await self._request(f"reading {span}", send)
        # Bits come padded to whole bytes. pymodbus checks neither length.
        values = [int(bit) for bit in reply.bits[:count]] if span.table in BIT_TABLES else list(reply.registers)
        if len(values) != count:
            raise BadReplyError(f"reading {span}: the reply holds {len(values)} values, not {count}")
        return values

    async def write(self, span: Span, registers: list[int]) -> None:
        await self._request(
            f"writing {span}",
            lambda client: client.write_registers(span.start, registers, device_id=self._device.unit_id),
        )

    async def _request(self, what: str, send: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]) -> ModbusPDU:
        if self._client is None or not self._client.connected:
            raise ConnectionLostError(f"{what}: the connection was lost")
        try:
            async with asyncio.timeout(None) as self._wait:
                reply = await send(self._client)
        except TimeoutError as error:
            self.abort()
            raise ConnectionLostError(f"{what}: the connection was lost, or the reply was not Modbus") from error
        except ModbusException as error:
            # After silent packet loss the socket still looks connected, so only a new one can be trusted.
            self.abort()
            raise LinkError(f"{what}: no answer within {self._device.timeout_s:g} s") from error
        finally:
            self._wait = None
        if reply.isError():
            code = reply.exception_code
            # A gateway has waited for a silent unit, and would wait as long again for each further request.
            kind = LinkError if code in _GATEWAY_EXCEPTIONS else BadReplyError
            raise kind(f"{what}: refused with exception {code} ({_EXCEPTIONS.get(code, 'not a standard code')})")
        return reply

    def _on_connection_change(self, connected: bool) -> None:
        # Left alone, pymodbus waits out its whole timeout for a reply that can no longer come.
        if not connected and self._wait is not None and not self._wait.expired():
            self._wait.reschedule(0)
