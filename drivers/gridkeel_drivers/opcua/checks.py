"""Mistakes in OPC UA node maps that show without a server."""

from collections.abc import Hashable, Iterable, Iterator, Mapping

from gridkeel_drivers.base import LOOPBACK, way_out
from gridkeel_drivers.opcua.config import Layout, OpcUaDevice, Point, identifier_of
from gridkeel_drivers.signals import STATES, Element, is_setting, quantity_of
from gridkeel_drivers.units import unit_problem


def device_problems(device: OpcUaDevice, owners: Mapping[str, Element]) -> Iterator[str]:
    """Faults of one node map: unknown elements, unsafe writes or logins, wrong units, and nodes with two jobs."""
    layout = device.layout(owners)
    for problem in _table_problems(device, layout, {element.name for element in owners.values()}):
        yield f'device "{device.name}": {problem}'
    for point in layout.points:
        yield from (f"{device.where(point.signal)}: {problem}" for problem in _point_problems(point, layout, owners))
    yield from node_clashes([device], owners)


def node_clashes(devices: Iterable[OpcUaDevice], owners: Mapping[str, Element]) -> Iterator[str]:
    """Nodes with two jobs, in one device or across those of a server. Only measurements may share one.

    A commit node that two devices shared would put one's staged settings in force on the other's turn.
    """
    first: dict[Hashable, tuple[str, bool]] = {}
    for device in devices:
        layout = device.layout(owners)
        uses = [(point.node, device.where(point.signal), is_setting(point.signal)) for point in layout.points]
        uses += [(p.readback, f"{device.where(p.signal)}: readback", True) for p in layout.settings if p.readback]
        uses += [(node, f'device "{device.name}": {job}', True) for job, node in layout.controls.items()]
        server = (device.host.lower().replace("localhost", LOOPBACK), device.port, device.path.strip("/"))
        for node, where, exclusive in uses:
            key = (server, device.namespace, identifier_of(node))
            other, other_exclusive = first.setdefault(key, (where, exclusive))
            if other != where and (exclusive or other_exclusive):
                yield f"{where}: {node} is also used by {other} (give each a node of its own)"


def _table_problems(device: OpcUaDevice, layout: Layout, names: set[str]) -> Iterator[str]:
    if not (device.elements or device.points):
        yield "it carries no signals (give it elements or points)"
    for name in device.elements:
        if name not in names:
            yield f'elements: the site has no "{name}" ({way_out(name, names)})'
    if layout.settings and not (layout.commit or device.allow_partial_writes):
        yield (
            "an OPC UA server may take some nodes of a write and refuse others, leaving a mix that was never verified"
            " (add a commit node, or accept that with allow_partial_writes = true)"
        )
    if layout.commit and device.allow_partial_writes:
        yield "commit and allow_partial_writes exclude each other (keep commit)"
    if not layout.heartbeat and any(quantity_of(point.signal) == "valid_s" for point in layout.settings):
        yield "nothing would renew valid_s between writes (add a heartbeat node)"
    if device.login and not (device.security or device.login.allow_unencrypted):
        yield (
            "login: the password would go to whoever answers, perhaps as plain text"
            " (add security, or set allow_unencrypted = true in login)"
        )


def _point_problems(point: Point, layout: Layout, owners: Mapping[str, Element]) -> Iterator[str]:
    quantity = quantity_of(point.signal)
    if point.signal in owners and (problem := unit_problem(point.unit, quantity)):
        yield problem
    if point.type == "Boolean" and quantity not in STATES:
        yield f"only {' and '.join(STATES)} can be Boolean (choose a numeric type)"
    if quantity in STATES and point.scale != 1:
        yield "a state has no scale (leave it out)"
    if point.readback and not is_setting(point.signal):
        yield "only a setting has a readback (leave it out)"
    if layout.commit and is_setting(point.signal) and not point.readback:
        yield "with commit, this node holds only what is staged (add readback, the node that shows it in force)"
