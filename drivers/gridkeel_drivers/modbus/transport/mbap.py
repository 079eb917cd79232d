"""The header that carries Modbus over TCP."""

import asyncio
import struct
from contextlib import suppress
from typing import NamedTuple

_HEADER = struct.Struct(">HHHB")
_MAX_BODY = 255  # two more than is legal, so that a write of 124 registers gets its refusal


class Frame(NamedTuple):
    transaction: int
    unit_id: int
    body: bytes  # from the function code on

    def packed(self) -> bytes:
        """The bytes to send, header included."""
        return _HEADER.pack(self.transaction, 0, len(self.body) + 1, self.unit_id) + self.body


async def read_frame(reader: asyncio.StreamReader) -> Frame:
    """The next frame. Raises ConnectionError at the end of the stream, and for anything that is not Modbus."""
    try:
        transaction, protocol, length, unit_id = _HEADER.unpack(await reader.readexactly(_HEADER.size))
        if protocol != 0 or not 1 <= length - 1 <= _MAX_BODY:
            raise ConnectionError("not a Modbus frame")
        return Frame(transaction, unit_id, await reader.readexactly(length - 1))
    except asyncio.IncompleteReadError as error:
        raise ConnectionError("closed by the other end") from error


async def accept_loss(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Take the writer's copy of the error that ended a stream, or asyncio may log it. This never waits."""
    if reader.exception():
        with suppress(OSError):
            await writer.wait_closed()
