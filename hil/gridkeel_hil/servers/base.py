"""What the plant and its side of each protocol ask of each other."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Protocol

from gridkeel_drivers.base import LOOPBACK


@dataclass(frozen=True)
class PlantSide:
    """The callbacks run on the event loop's thread."""

    on_settings: Callable[[dict[str, float]], None]  # all of one device's as they take effect; ValueError refuses them
    on_heartbeat: Callable[[str], None] = lambda device: None  # with the device's name
    host: str = LOOPBACK
    service_url: str = f"http://{LOOPBACK}:8000"  # for boxes that poll over REST
    serial: str | None = None  # the plant's end of the line, for Modbus RTU
    cut: Container[str] = frozenset()  # the devices whose links are down; it changes while the servers run


class Server(Protocol):
    """Made with (devices, elements, side). It serves on `side.host`, whatever hosts the devices name."""

    async def start(self) -> list[int]:
        """Return the ports that it listens on. Raises OSError or ValueError with a message for the user."""

    def publish(self, values: Mapping[str, float]) -> None:
        """Show measurements and settings in force. It is called before `start`, then about 50 times a second."""

    async def stop(self) -> None:
        """Also close the clients' connections."""
