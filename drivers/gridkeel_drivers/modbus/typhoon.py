"""Point maps as configurations of Typhoon HIL's Modbus Device component. Not tried on hardware."""

import re
from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Address
from typing import NamedTuple

from gridkeel_drivers.base import Device
from gridkeel_drivers.modbus.batching import plan_reads
from gridkeel_drivers.modbus.codec import point_codecs
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.pointmap import BIT_TABLES, MARKER_VALUE, DataType, Span, Table
from gridkeel_drivers.signals import Element, is_setting, owners

_PREAMBLE = """\
# Modbus Device configurations for a Typhoon HIL model, written by gridkeel.
# NOT TRIED ON HARDWARE, nor in Typhoon's software. Confirm with `gridkeel check SITE --live`.
#
# Paste this into the model initialisation script, and give each Modbus Device component one configuration.
# NAME_signals lists each terminal's signals in order, as (signal, factor): the signal, in the unit that its name
# ends in, is the register's number times the factor. Feed 0 to those that are "unused".
# Assumed: the "input" lists carry values out of the model, the "output" lists carry gridkeel's writes into it,
# terminals follow list order, and the high word comes first. Check each netmask.
"""
_PLACEHOLDER = "192.0.2.10"
_SUFFIXES = {"float": "f", "int": "i", "uint": "u", "bool": "u"}
# By table, and whether gridkeel writes it. "adresses" is the component's own spelling.
_KEYS: dict[tuple[Table, bool], str] = {
    ("coil", False): "coil_input_addresses",
    ("coil", True): "coil_output_addresses",
    ("discrete", False): "discrete_input_addresses",
    ("holding", False): "holding_register_input_addresses",
    ("holding", True): "holding_register_output_addresses",
    ("input", False): "input_register_adresses",
}


class _Entry(NamedTuple):
    span: Span
    written: bool
    label: str
    type: DataType = "uint16"
    factor: float = 1.0

    def __str__(self) -> str:
        if self.span.table in BIT_TABLES:
            return str(self.span.start)
        addresses = ",".join(map(str, self.span.addresses))
        return (f"[{addresses}]" if "," in addresses else addresses) + _SUFFIXES[self.type.rstrip("0123456789")]


def export(devices: Sequence[Device], elements: Sequence[Element]) -> str:
    """Python text for the Modbus devices among `devices`; empty if there are none."""
    known = owners(elements)
    names: set[str] = set()
    parts = []
    for device in devices:
        if not isinstance(device, ModbusDevice):
            continue
        if device.line:
            parts.append(f"# Device {device.name!a} is left out: it is on a serial line, and the component is TCP.\n")
            continue
        name = "modbus_" + re.sub(r"\W+", "_", device.name, flags=re.ASCII)
        while name in names:
            name += "_"
        names.add(name)
        parts.append("\n".join(_lines(device, name, known)) + "\n")
    return "\n".join([_PREAMBLE, *parts]) if parts else ""


def _lines(device: ModbusDevice, name: str, known: Mapping[str, Element]) -> Iterator[str]:
    entries = _entries(device, known)
    lists = {key: [each for each in entries if (each.span.table, each.written) == kind] for kind, key in _KEYS.items()}
    yield f"# Device {device.name!a}"
    yield from (f"# {advice}" for advice in _advice(device))
    address = _address(device.host) or _PLACEHOLDER
    config = {"ip_addr": address, "netmask": "255.255.255.0", "port": device.port, "slave_id": device.unit_id}
    yield f"{name}_config = {{"
    for key, value in (config | {key: ", ".join(map(str, listed)) for key, listed in lists.items()}).items():
        yield f"    {key!a}: {value!a},"
    yield "}"
    yield f"{name}_signals = {{"
    for key, listed in lists.items():
        if listed:
            yield f"    {key!a}: ["
            yield from (f"        {(e.label, e.factor)!a},  # {index}: {e.span}" for index, e in enumerate(listed))
            yield "    ],"
    yield "}"


def _address(host: str) -> str | None:
    try:
        return None if IPv4Address(host).is_loopback else host
    except ValueError:
        return None


def _advice(device: ModbusDevice) -> Iterator[str]:
    if not _address(device.host):
        yield f"Replace {_PLACEHOLDER} with the simulator's IPv4 address, and give that as host in the site file."
    orders = [device.word_order, device.byte_order, *(o for p in device.points for o in (p.word_order, p.byte_order))]
    if "little" in orders:
        yield 'The map has a "little" word or byte order, which this configuration cannot express.'
    if device.commit:
        yield 'Latch all the staged settings when "commit" changes, and feed the latched values back as "in force".'
    if "guard" in device.controls:
        yield 'Latch only if "commit" equals "guard", or "guard" is 0.'
    if device.heartbeat:
        yield 'Put the fallback values in force when neither the settings nor "heartbeat" were renewed for valid_s.'


def _entries(device: ModbusDevice, known: Mapping[str, Element]) -> list[_Entry]:
    codecs, entries = point_codecs(device, known), []
    for point in device.points:
        factor = codecs[point.signal].factor
        entries.append(_Entry(point.span, is_setting(point.signal), point.signal, point.type, factor))
        if point.shown_at != point.span:
            entries.append(_Entry(point.shown_at, False, f"{point.signal} in force", point.type, factor))
    if device.marker_span:
        entries.append(_Entry(device.marker_span, False, f"the constant {MARKER_VALUE}", "float32"))
    entries += [_Entry(span, True, label) for label, span in device.controls.items()]

    # Requests run across gaps, and the component would refuse them for an address that it does not list.
    reads = plan_reads([entry.span for entry in entries], [block.span for block in device.readable])
    crossed = {(span.table, address): False for span in reads for address in span.addresses}
    if device.staging_span:
        crossed |= {(device.staging_span.table, address): True for address in device.staging_span.addresses}
    taken = {(entry.span.table, address) for entry in entries for address in entry.span.addresses}
    entries += [
        _Entry(Span(table, address, address + 1), written, "unused")
        for (table, address), written in crossed.items()
        if (table, address) not in taken
    ]
    return sorted(entries)
