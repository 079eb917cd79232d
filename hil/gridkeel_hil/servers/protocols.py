"""What the plant asks of its side of each protocol, and which class serves which."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol

from gridkeel_drivers.base import LOOPBACK, Device
from gridkeel_drivers.signals import Element

_SERVERS = {
    "modbus-tcp": "modbus.server.ModbusServer",
    "modbus-rtu": "modbus.server.ModbusServer",
    "sunspec": "sunspec.server.SunSpecServer",
    "opcua": "opcua.server.OpcUaServer",
    "polled-rest": "polled.boxes.Boxes",
    "polled-modbus": "polled.boxes.Boxes",
    "polled-udp": "polled.boxes.Boxes",
}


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


def servers_for(devices: Sequence[Device], elements: Sequence[Element], side: PlantSide) -> list[Server]:
    served: dict[str, list[Device]] = {}
    for device in devices:
        served.setdefault(_SERVERS[device.protocol], []).append(device)
    places = {path: path.rpartition(".") for path in served}
    return [
        getattr(import_module(f"gridkeel_hil.servers.{module}"), name)(served[path], elements, side)
        for path, (module, _, name) in places.items()
    ]
