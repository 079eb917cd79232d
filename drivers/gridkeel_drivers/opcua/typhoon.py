"""A configuration for Typhoon HIL's OPC UA Server component. It has not been tried on hardware."""

import ipaddress
from collections.abc import Iterator, Mapping, Sequence

from gridkeel_drivers.base import Device
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.opcua.config import DataType, Layout, OpcUaDevice, Point, identifier_of
from gridkeel_drivers.signals import Element, is_setting, owners

_HEADER = """\
# OPC UA Server configuration for a Typhoon HIL model's initialisation script, made by gridkeel.
# NOT TRIED ON HARDWARE: compare the keys with your release's manual, and check the netmask.
# The number in each tuple is the node's place in the component's input (nodes_in) or output (nodes_out) vector.
# Typhoon chooses the namespace and the node ids. Browse the running server, put them in the site file, and run
# `gridkeel check SITE --live`.
"""
_OWN_UNIT = "the signal's own unit"

# Node to its Typhoon type and what it carries, in the order of the vector.
_Vector = dict[str, tuple[str, str]]


def export(devices: Sequence[Device], elements: Sequence[Element]) -> str:
    """Python text with one dictionary for each server among the checked `devices`. It holds no secret."""
    servers: dict[tuple[str, int], list[OpcUaDevice]] = {}
    for device in devices:
        if isinstance(device, OpcUaDevice):
            servers.setdefault((device.host, device.port), []).append(device)
    if not servers:
        raise DriverError('the site has no OPC UA device to export (add a [[device]] with protocol = "opcua")')
    known = owners(elements)
    names = ["opcua_config"] if len(servers) == 1 else [f"opcua_config_{n}" for n in range(1, len(servers) + 1)]
    blocks = ["\n".join(_server(name, served, known)) for name, served in zip(names, servers.values(), strict=True)]
    return "\n".join([_HEADER, "\n\n".join(blocks), ""])


def _server(name: str, devices: Sequence[OpcUaDevice], known: Mapping[str, Element]) -> Iterator[str]:
    first = devices[0]
    if any(device.namespace != first.namespace for device in devices):
        raise DriverError(f"{first.url}: one component cannot serve several namespaces (give its devices the same one)")
    inputs: _Vector = {}
    outputs: _Vector = {}
    for device in devices:
        layout = device.layout(known)
        for point in layout.points:
            entry = (_type(point.assumed_type), _meaning(point))
            if is_setting(point.signal):
                outputs[point.node] = entry
            if point.readback or not is_setting(point.signal):
                inputs.setdefault(point.shown_at, entry)
        outputs |= {node: ("uint", f"{job} of {device.name!a}") for job, node in layout.controls.items()}
        yield from _duties(device, layout)
    if any(device.security or device.login for device in devices):
        yield "# The site file asks for encryption or a login. Set them up in the model; they are not exported."
    yield f"{name} = {{"
    yield f"    'ip_addr': {first.host!a},{_address_note(first.host)}"
    yield "    'netmask': '255.255.255.0',"
    yield f"    'port': {first.port},"
    for key, vector in (("nodes_in", inputs), ("nodes_out", outputs)):
        yield f"    '{key}': {{"
        for index, (node, (kind, meaning)) in enumerate(vector.items()):
            yield f"        {_name(node)!a}: ({index}, '{kind}'),  # {meaning}"
        yield "    },"
    yield "}"


def _duties(device: OpcUaDevice, layout: Layout) -> Iterator[str]:
    """What the model has to do, since the component only passes numbers."""
    if layout.commit:
        guarded = f" to the number in {_name(layout.guard)!a}" if layout.guard else ""
        yield f"# {device.name!a}: when {_name(layout.commit)!a} changes{guarded},"
        yield "#   latch all of its settings from nodes_out. Use only the latched ones, and feed them to nodes_in."
    if layout.heartbeat:
        yield f"# {device.name!a}: when valid_s is above 0 and passes with no new settings and no change of"
        yield f"#   {_name(layout.heartbeat)!a}, put the fallback values in force until new settings come."


def _meaning(point: Point) -> str:
    return f"{point.signal!a} in {point.unit or _OWN_UNIT}" + (f", scale {point.scale:g}" if point.scale != 1 else "")


def _name(node: str) -> str:
    identifier = identifier_of(node)
    return identifier if isinstance(identifier, str) else node


def _type(data_type: DataType) -> str:
    if data_type in ("Float", "Double"):
        return "real"
    return "int" if data_type.startswith(("Int", "SByte")) else "uint"


def _address_note(host: str) -> str:
    try:
        ipaddress.IPv4Address(host)
    except ValueError:
        return "  # replace this with the HIL device's IPv4 address"
    return ""
