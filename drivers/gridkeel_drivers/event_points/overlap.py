"""Whether writing to an event point could change a device's settings. Where that is in doubt, it could."""

import ipaddress
import socket
from collections.abc import Hashable, Iterator, Mapping
from functools import cache

from gridkeel_drivers.base import WrittenAddresses
from gridkeel_drivers.event_points.base import EventPoint
from gridkeel_drivers.opcua.config import OpcUaDevice, identifier_of

_ANY_UNIT = {None, 0, 255}


def overlaps(point: EventPoint, written: Mapping[str, WrittenAddresses]) -> Iterator[str]:
    """A sentence for each way in which writing to `point` could touch settings. `written` goes by device name."""
    server = point.server
    addresses: set[Hashable]
    if isinstance(server, OpcUaDevice):
        where, addresses, namespace, unit_id = point.node, {identifier_of(point.node)}, server.namespace, None
    else:
        where, addresses, namespace, unit_id = str(point.span), set(point.span.addresses), None, server.unit_id
    for name, own in written.items():
        if (own.port, own.namespace) != (server.port, namespace) or not _same_host(server.host, own.host):
            continue
        if own.unit_id != unit_id and _ANY_UNIT.isdisjoint([own.unit_id, unit_id]):
            continue
        if own.uses is None:
            yield f'port {own.port} belongs to device "{name}", whose registers the site file does not list'
        for words, used in own.uses or ():
            if addresses.intersection(used):
                yield f'{where} {words} of device "{name}"'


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
