"""One TCP connection, to a device or to a gateway with several units behind it.

pymodbus's client is not used, because it has one timeout for all units and closes by its own count of them.
"""

import asyncio
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.transport.channel import ConnectionLostError
from gridkeel_drivers.modbus.transport.mbap import Frame, accept_loss, read_frame
from gridkeel_drivers.modbus.transport.pdu import is_write
from gridkeel_drivers.timeouts import answer_within

_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
_TRANSACTIONS = 65536


class TcpChannel:
    def __init__(self, host: str, port: int, permit: Callable[[], None]) -> None:
        self._host, self._port, self._permit = host, port, permit
        self._turn = asyncio.Lock()
        self._units: set[int] = set()
        self._writer: asyncio.StreamWriter | None = None
        self._receiver: asyncio.Task[None] | None = None
        self._failure: LinkError | None = None
        self._transaction = 0
        self._awaited: dict[tuple[int, int], asyncio.Future[bytes | None]] = {}
        self._queued = 0
        # Since the last timely reply: the units that were asked, and whether any was written to.
        self._unanswered: set[int] = set()
        self._write_in_flight = False

    @property
    def session(self) -> object | None:
        return self._writer

    async def join(self, unit_id: int, timeout_s: float) -> None:
        self._units.add(unit_id)
        earlier = self._failure
        async with self._turn:
            if self._writer:
                return
            if self._failure is not earlier:  # The units of a dead gateway do not each wait for it in turn.
                raise LinkError(str(self._failure))
            try:
                async with answer_within(timeout_s):
                    reader, self._writer = await asyncio.open_connection(self._host, self._port)
            except (OSError, ValueError) as error:
                why = ": not a valid host name" if isinstance(error, ValueError) else ""
                self._failure = LinkError(f"cannot connect{why}")
                raise self._failure from error
            self._receiver = asyncio.create_task(self._receive(reader, self._writer))

    def leave(self, unit_id: int) -> None:
        self._units.discard(unit_id)
        if not self._units:
            self._abort()

    async def exchange(self, unit_id: int, request: bytes, timeout_s: float) -> bytes:
        writer = self._writer
        self._queued += 1
        try:
            async with self._turn:
                if writer is None or writer is not self._writer:
                    raise ConnectionLostError("the connection was lost")
                return await self._ask(writer, unit_id, request, timeout_s)
        finally:
            self._queued -= 1
            # After silent packet loss the socket still looks connected. Any later reply proves that it works and has
            # delivered all that went before, so one silent unit does not cost the others their connection.
            if not self._queued and (self._write_in_flight or self._unanswered >= self._units):
                self._abort()

    async def _ask(self, writer: asyncio.StreamWriter, unit_id: int, request: bytes, timeout_s: float) -> bytes:
        if is_write(request):
            self._permit()
        self._transaction = (self._transaction + 1) % _TRANSACTIONS
        key = (self._transaction, unit_id)
        self._awaited[key] = asyncio.get_running_loop().create_future()
        self._unanswered.add(unit_id)
        self._write_in_flight |= is_write(request)
        writer.write(Frame(*key, request).packed())
        try:
            async with answer_within(timeout_s):
                reply = await self._awaited[key]
        finally:
            del self._awaited[key]
        if reply is None:
            raise ConnectionLostError("the connection was lost, or the reply was not Modbus")
        self._unanswered.clear()
        self._write_in_flight = False
        return reply

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError):
                while True:
                    frame = await read_frame(reader)
                    # Units 0 and 255 mean "whoever is at this address", and some devices answer with their own id.
                    for (transaction, unit_id), reply in self._awaited.items():
                        if transaction == frame.transaction and unit_id in (frame.unit_id, 0, 255) and not reply.done():
                            reply.set_result(frame.body)
        finally:
            await accept_loss(reader, writer)
            if writer is self._writer:
                self._abort()

    def _abort(self) -> None:
        """Close, discarding anything unsent.

        After an ordinary close the kernel keeps retransmitting, and would deliver a write that was given up on
        whenever the cable is plugged back in.
        """
        writer, self._writer = self._writer, None
        self._unanswered.clear()
        self._write_in_flight = False
        for reply in self._awaited.values():
            if not reply.done():
                reply.set_result(None)
        if self._receiver:
            self._receiver.cancel()
        if writer:
            with suppress(OSError):
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            writer.transport.abort()
