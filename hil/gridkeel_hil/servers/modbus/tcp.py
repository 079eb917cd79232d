"""A Modbus TCP port of the simulated plant, whose devices' links can be cut."""

from collections.abc import Mapping
from typing import Protocol

from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.server import Listener, Unit
from gridkeel_hil.servers.base import PlantSide


class DeviceUnit(Unit, Protocol):
    """The registers of one simulated device."""

    device: ModbusDevice


def listener_for(units: Mapping[int, DeviceUnit], side: PlantSide) -> Listener:
    """Devices that share a port are behind a gateway, which reports a cut one as not responding. With all of them cut,
    the port hangs up on everyone."""

    def alive(peer: str) -> bool:
        return any(unit.device.name not in side.cut for unit in units.values())

    def serves(peer: str, unit_id: int) -> bool:
        if not alive(peer):
            raise ConnectionAbortedError
        return unit_id in units and units[unit_id].device.name not in side.cut

    return Listener(units, alive, serves)
