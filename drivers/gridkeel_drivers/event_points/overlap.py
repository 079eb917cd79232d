"""Whether writing to an outlet could change a device's settings. Where that is in doubt, it could."""

import ipaddress
import socket
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from gridkeel_drivers.base import Device
from gridkeel_drivers.event_points.base import Outlet
from gridkeel_drivers.modbus.pointmap import ModbusDevice, Span
from gridkeel_drivers.opcua.config import OpcUaDevice, identifier_of
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.signals import Element
from gridkeel_drivers.sunspec.config import SunSpecDevice

_ANY_UNIT = {0, 255}


def trespasses(outlet: Outlet, devices: Sequence[Device], owners: Mapping[str, Element]) -> Iterator[str]:
    server = outlet.server
    for device in devices:
        host, port = _place(device)
        if port != server.port or not _same_host(server.host, host):
            continue
        if isinstance(server, OpcUaDevice):
            if isinstance(device, OpcUaDevice) and device.namespace == server.namespace:
                for what, node in device.layout(owners).written.items():
                    if identifier_of(node) == identifier_of(outlet.node):
                        yield f'{outlet.node} is "{what}" of device "{device.name}"'
                for point in device.layout(owners).settings:
                    if point.readback and identifier_of(point.readback) == identifier_of(outlet.node):
                        yield f'{outlet.node} shows "{point.signal}" of device "{device.name}"'
        elif isinstance(device, ModbusDevice):
            # Only a gateway is sure to heed the unit id: many devices answer to any.
            ids = {device.unit_id, server.unit_id}
            if not (device.gateway and len(ids) == 2 and not ids & _ANY_UNIT):
                for what, span in _guarded(device):
                    if overlap(span, outlet.span):
                        yield f'{outlet.span} overlaps {what} of device "{device.name}"'
        elif isinstance(device, SunSpecDevice | PolledDevice):
            yield f'port {port} belongs to device "{device.name}", whose registers the site file does not list'


def overlap(one: Span, other: Span) -> bool:
    return one.table == other.table and one.start < other.stop and other.start < one.stop


def _place(device: Device) -> tuple[str, int | None]:
    """Its host and TCP port, if it has one."""
    if isinstance(device, PolledDevice):
        return device.host, device.listen_port if device.protocol == "polled-modbus" else None
    assert isinstance(device, ModbusDevice | SunSpecDevice | OpcUaDevice)  # a new protocol needs its own rule here
    return device.host, None if device.protocol == "modbus-rtu" else device.port


def _guarded(device: ModbusDevice) -> Iterator[tuple[str, Span]]:
    for point in device.settings:
        yield from ((f'"{point.signal}"', span) for span in (point.span, point.shown_at))
    spans = {
        "the commit register": device.commit.span if device.commit else None,
        "the guard": device.commit.guard_span if device.commit else None,
        "the staging registers": device.staging_span,
        "the heartbeat": device.heartbeat.span if device.heartbeat else None,
    }
    yield from ((what, span) for what, span in spans.items() if span)


def _same_host(host: str, other: str) -> bool:
    return host.lower() == other.lower() or bool(_addresses(host) & _addresses(other))


@cache
def _addresses(host: str) -> frozenset[str]:
    """All ways to say "this machine" count as one. A name that does not resolve reaches nothing."""
    try:
        found = [ipaddress.ip_address(info[4][0]) for info in socket.getaddrinfo(host, None)]
    except (OSError, ValueError):
        return frozenset()
    plain = (getattr(address, "ipv4_mapped", None) or address for address in found)
    return frozenset("here" if address.is_loopback or address.is_unspecified else str(address) for address in plain)
