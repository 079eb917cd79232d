"""The registry of protocols: what the `protocol` key of a `[[device]]` table may name.

To add one, give it a folder with `config` (its `Device`), `checks`, `codec` and `link` (its `Link`), and list it here.
Its server for the simulated plant is listed in `gridkeel_hil.servers.protocols`. No protocol's folder imports this
module, and each part is loaded on use, so that checking a site imports neither pymodbus nor asyncua.
"""

from collections.abc import Iterable, Mapping, Sequence
from pkgutil import resolve_name
from typing import Any, NamedTuple

from gridkeel_drivers.base import Device
from gridkeel_drivers.link import Link, LinkContext
from gridkeel_drivers.signals import Element


class Driver(NamedTuple):
    """The parts of one protocol, each as "module:name" within this package."""

    config: str  # a `Device`
    link: str  # a `Link`, made with (device, context)
    problems: str  # gives the faults of one device, from (device, owners)
    clashes: str | None = None  # gives the faults between this driver's devices, from (devices, owners)


_MODBUS = Driver(
    "modbus.config:ModbusDevice",
    "modbus.link:ModbusLink",
    "modbus.checks:device_problems",
    "modbus.checks:line_clashes",
)

DEFAULT_PROTOCOL = "modbus-tcp"
PROTOCOLS = {
    "modbus-tcp": _MODBUS,
    "modbus-rtu": _MODBUS,
    "sunspec": Driver("sunspec.config:SunSpecDevice", "sunspec.link:SunSpecLink", "sunspec.checks:device_problems"),
    "opcua": Driver(
        "opcua.config:OpcUaDevice", "opcua.link:OpcUaLink", "opcua.checks:device_problems", "opcua.checks:node_clashes"
    ),
    "polled-rest": Driver("polled.config:PolledDevice", "polled.rest:RestLink", "polled.checks:device_problems"),
    "polled-modbus": Driver(
        "polled.config:PolledDevice", "polled.modbus:ModbusBoxLink", "polled.checks:device_problems"
    ),
    "polled-udp": Driver("polled.config:PolledDevice", "polled.udp:UdpLink", "polled.checks:device_problems"),
}


def _load(part: str) -> Any:
    return resolve_name(f"gridkeel_drivers.{part}")


def device_class(protocol: str) -> type[Device]:
    """The model that validates a `[[device]]` table of this protocol. Raises KeyError for one that is not listed."""
    found: type[Device] = _load(PROTOCOLS[protocol].config)
    return found


def link_for(device: Device, context: LinkContext) -> Link:
    """A new link, which connects on first use. The device must have passed `check_devices`, as `Fleet` sees to."""
    link: Link = _load(PROTOCOLS[device.protocol].link)(device, context)
    return link


def protocol_problems(device: Device, owners: Mapping[str, Element]) -> list[str]:
    """The faults of one device that are particular to its protocol, each as: where, what, and the way out."""
    return list(_load(PROTOCOLS[device.protocol].problems)(device, owners))


def protocol_clashes(devices: Sequence[Device], owners: Mapping[str, Element]) -> Iterable[str]:
    """The faults between devices that have the same driver, such as two settings for one serial port."""
    for driver in dict.fromkeys(PROTOCOLS[device.protocol] for device in devices):
        if driver.clashes:
            yield from _load(driver.clashes)([own for own in devices if PROTOCOLS[own.protocol] == driver], owners)
