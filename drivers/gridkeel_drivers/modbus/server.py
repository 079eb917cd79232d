"""A Modbus TCP server for any set of units. The plant and the service both use it."""

import asyncio
import errno
import os
from collections.abc import Callable, Mapping
from contextlib import suppress

from gridkeel_drivers.modbus.answering import Unit, answer
from gridkeel_drivers.modbus.logs import silence_pymodbus
from gridkeel_drivers.modbus.transport.mbap import accept_loss, read_frame

__all__ = ["Listener", "Unit"]

# A fleet opens one connection per device, all at once, and a dropped attempt is repeated only after a second.
_BACKLOG = 1024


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
        """Return the bound port. Raises OSError, whose `strerror` is a message for the user."""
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
