"""A site's devices: declared, generated and checked."""

from collections.abc import Sequence
from importlib import import_module

from gridkeel_drivers.base import Device
from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.modbus.default_map import default_devices

__all__ = ["DEFAULT_PROTOCOL", "PROTOCOLS", "Device", "check_devices", "default_devices", "device_class", "on_loopback"]

DEFAULT_PROTOCOL = "modbus-tcp"
PROTOCOLS = {
    "modbus-tcp": "modbus.pointmap.ModbusDevice",
    "modbus-rtu": "modbus.pointmap.ModbusDevice",
    "sunspec": "sunspec.device.SunSpecDevice",
    "opcua": "opcua.device.OpcUaDevice",
    "polled-rest": "polled.device.PolledDevice",
    "polled-modbus": "polled.device.PolledDevice",
    "polled-udp": "polled.device.PolledDevice",
}
MAX_ON_LOOPBACK = 247


def device_class(protocol: str) -> type[Device]:
    module, _, name = PROTOCOLS[protocol].rpartition(".")
    found: type[Device] = getattr(import_module(f"gridkeel_drivers.{module}"), name)
    return found


def on_loopback(devices: Sequence[Device], port: int) -> list[Device]:
    """The same devices on loopback ports from `port` on, so that no real one can be reached."""
    if len(devices) > MAX_ON_LOOPBACK:
        raise ValueError(f"{len(devices)} devices do not fit on one port: Modbus has {MAX_ON_LOOPBACK} unit ids")
    return [device.on_loopback(port, number) for number, device in enumerate(devices, start=1)]
