"""systemd's readiness and watchdog protocol, for a unit of `Type=notify`."""

import asyncio
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress


def _tell(address: str, message: bytes) -> None:
    if sys.platform != "win32":
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
            own.setblocking(False)
            own.sendto(message, "\0" + address[1:] if address.startswith("@") else address)


async def notify_watchdog(healthy: Callable[[], bool]) -> None:
    """Say that the service is ready, and then keep the watchdog off for as long as it is healthy."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    _tell(address, b"READY=1")
    limit = os.environ.get("WATCHDOG_USEC", "")
    while limit.isdecimal() and int(limit):
        if healthy():
            _tell(address, b"WATCHDOG=1")
        await asyncio.sleep(int(limit) / 4e6)
