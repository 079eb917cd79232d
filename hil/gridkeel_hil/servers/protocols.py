"""The registry of the simulated plant's servers: one for each protocol in `gridkeel_drivers.protocols`."""

from collections.abc import Sequence
from pkgutil import resolve_name

from gridkeel_drivers.base import Device
from gridkeel_drivers.signals import Element
from gridkeel_hil.servers.base import PlantSide, Server

# Each is "module:class" within this package, and is loaded on use.
_SERVERS = {
    "modbus-tcp": "modbus.server:ModbusServer",
    "modbus-rtu": "modbus.server:ModbusServer",
    "sunspec": "sunspec.server:SunSpecServer",
    "opcua": "opcua.server:OpcUaServer",
    "polled-rest": "polled.boxes:Boxes",
    "polled-modbus": "polled.boxes:Boxes",
    "polled-udp": "polled.boxes:Boxes",
}


def servers_for(devices: Sequence[Device], elements: Sequence[Element], side: PlantSide) -> list[Server]:
    """The servers that together stand in for `devices`. None has been started."""
    served: dict[str, list[Device]] = {}
    for device in devices:
        served.setdefault(_SERVERS[device.protocol], []).append(device)
    return [resolve_name(f"gridkeel_hil.servers.{name}")(own, elements, side) for name, own in served.items()]
