"""The UDP front end: a valid report from an allowed peer gets one order back, and anything else gets nothing."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

from gridkeel_drivers.polled.codec import FrameError, Frames, box_id_of
from gridkeel_drivers.polled.link import PolledLink
from gridkeel_drivers.polled.listening import ListeningLink, Port

# The usual default holds fewer than 300 datagrams, and boxes that share a clock all send at once.
_RECEIVE_BUFFER_BYTES = 2**20


class UdpPort(Port, asyncio.DatagramProtocol):
    _transport: asyncio.DatagramTransport

    def __init__(self, host: str, port: int) -> None:
        super().__init__(host, port)
        self._frames: dict[PolledLink, Frames] = {}

    async def add(self, box: PolledLink) -> None:
        self._frames[box] = Frames(box.layout, box.device.unit_id)
        await super().add(box)

    async def listen(self) -> None:
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.create_datagram_endpoint(lambda: self, local_addr=(self.host, self.port))
        with suppress(OSError):  # some systems refuse what others cap
            own = self._transport.get_extra_info("socket")
            own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)

    def shut(self) -> None:
        self._transport.abort()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        """asyncio calls this for each datagram, with its sender. A box's valid report is answered with its order."""
        if (box := self.box_for(box_id_of(data), addr[0])) is None:
            return
        frames = self._frames[box]
        try:
            poll, report = frames.report(data)
        except FrameError as error:
            box.note(f"a frame was dropped: {error}")
            return
        box.take(report)
        # A report that was not taken is answered too: that is how a box gets its first ticket.
        self._transport.sendto(frames.of_order(poll, box.order()), addr)


class UdpLink(ListeningLink):
    port_class = UdpPort
