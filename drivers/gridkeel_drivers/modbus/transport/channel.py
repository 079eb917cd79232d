"""What carries requests to one or more units: a TCP connection or a serial line."""

from typing import Protocol

from gridkeel_drivers.errors import LinkError


class ConnectionLostError(LinkError):
    """The other end closed the connection."""


class Channel(Protocol):
    """It carries one request at a time, and a request's time runs only from its turn."""

    @property
    def session(self) -> object | None:
        """Differs for each opening, and is None while closed."""

    async def join(self, unit_id: int, timeout_s: float) -> None:
        """Open, unless another unit already has. Raises LinkError."""

    def leave(self, unit_id: int) -> None:
        """The last unit to leave closes it."""

    async def exchange(self, unit_id: int, request: bytes, timeout_s: float) -> bytes:
        """Send once and return the reply, both from the function code on. Raises TimeoutError or LinkError."""
