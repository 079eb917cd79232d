"""What the forms without a login share: one port for many boxes, each with its list of peers."""

import asyncio
import errno
import ipaddress
from abc import ABC, abstractmethod
from functools import lru_cache

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.link import LinkContext
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.link import PolledLink

_TURNED_AWAY = "{} was turned away (if that is the box, add it to allow)"
_WAYS_OUT = {
    errno.EADDRINUSE: "the port is in use (stop the other program, or choose another port)",
    errno.EADDRNOTAVAIL: "this machine has no such address (host is where gridkeel listens; the box goes in allow)",
    errno.EACCES: "permission denied (choose a port above 1023)",
}


@lru_cache(maxsize=4096)  # parsing addresses would cost more than all the rest of a poll
def _is_allowed(peer: str, allow: tuple[str, ...]) -> bool:
    address = ipaddress.ip_address(peer)
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in ipaddress.ip_network(entry) for entry in allow)


class Port(ABC):
    """A listening socket. It is open for as long as any of its boxes is."""

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self.boxes: dict[int, PolledLink] = {}
        self._changing = asyncio.Lock()

    @abstractmethod
    async def listen(self) -> None:
        """Open the socket. Raises OSError."""

    @abstractmethod
    def shut(self) -> None:
        """Close the socket, and hang up on any peers."""

    async def add(self, box: PolledLink) -> None:
        """Serve a box under its unit id, and start listening if it is the first. Raises DriverError."""
        async with self._changing:
            if not self.boxes:
                try:
                    await self.listen()
                except OSError as error:
                    why = _WAYS_OUT.get(error.errno or 0, error.strerror)
                    where = f'device "{box.device.name}": cannot listen on {self.host}:{self.port}'
                    raise DriverError(f"{where}: {why}") from error
            self.boxes[box.device.unit_id] = box

    async def remove(self, box: PolledLink) -> None:
        """Stop serving a box, and close the socket if it was the last."""
        async with self._changing:
            if self.boxes.pop(box.device.unit_id, None) and not self.boxes:
                self.shut()
                await asyncio.sleep(0)  # Transports release their sockets on the loop's next turn.

    def admits(self, peer: str) -> bool:
        """Whether any box allows this peer. A stranger has not said which box it is, so all of them note it."""
        if any(_is_allowed(peer, box.device.allow) for box in self.boxes.values()):
            return True
        for box in self.boxes.values():
            box.note(_TURNED_AWAY.format(peer))
        return False

    def box_for(self, unit_id: int | None, peer: str) -> PolledLink | None:
        """The box with this unit id, or None if there is none or it does not allow the IP address `peer`."""
        box = self.boxes.get(unit_id or 0)
        if box and not _is_allowed(peer, box.device.allow):
            box.note(_TURNED_AWAY.format(peer))
            return None
        return box


class ListeningLink(PolledLink):
    """The link to a box that polls a port, which it shares with the other boxes that name the same one."""

    port_class: type[Port]

    def __init__(self, device: PolledDevice, context: LinkContext) -> None:
        super().__init__(device, context, float32=True)
        address = (device.host, device.listen_port)
        self._port = context.shared((device.protocol, address), lambda: self.port_class(*address))

    async def start(self) -> None:
        if self.device.unit_id not in self._port.boxes:
            await self._port.add(self)

    async def close(self) -> None:
        await self._port.remove(self)
