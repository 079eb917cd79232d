"""A device as a commissioning engineer wants to see it: raw beside scaled, and what is wrong with the map."""

import math
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import get_args

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.link import Inspected, Inspection
from gridkeel_drivers.modbus.codec import Codec, marker_codec
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.pointmap import ADDRESSES, BIT_TABLES, MARKER_VALUE, Order, Point, Span, Table
from gridkeel_drivers.modbus.transport.pdu import BadReplyError

Fetch = Callable[[Span], Awaitable[list[int]]]

REACH = 4  # how many registers to either side the marker is looked for
# Manuals put the table's digit before an address that is usually one-based: 30001 is input 0, 40001 is holding 0.
_PREFIXES = (30000, 40000)
# No quantity is this small or large in any unit, but a float with its halves swapped often is.
_TINY, _HUGE = 1e-15, 1e15


async def inspect(device: ModbusDevice, codecs: Mapping[str, Codec], fetch: Fetch, requests: list[Span]) -> Inspection:
    """Each point is read alone, so that a wrong address is pinned on its point. `requests` are those of a poll."""
    shown: dict[str, list[int]] = {}
    findings: list[str] = []
    try:
        if device.marker_span:
            findings += await _marker_findings(device, device.marker_span, fetch)
        explained = bool(findings)
        for point in device.points:
            try:
                shown[point.signal] = await fetch(point.shown_at)
                doubt = _doubt(point, codecs[point.signal].decode(shown[point.signal]))
            except BadReplyError as error:
                doubt = f"{error} (check register and address; addresses are zero-based)"
            if doubt and not explained:
                findings.append(f'point "{point.signal}": {doubt}')
        for request in [] if findings else requests:
            try:
                await fetch(request)
            except BadReplyError as error:
                findings.append(f"{error}, though each point can be read alone (check readable)")
    except LinkError as error:
        keys = "serial_port, baud_rate, parity, stop_bits, unit_id" if device.line else "host, port, unit_id"
        findings.append(f"{error} (check {keys} and the cable)")
    return Inspection([_row(point, codecs[point.signal], shown.get(point.signal)) for point in device.points], findings)


def _row(point: Point, codec: Codec, registers: list[int] | None) -> Inspected:
    address = str(point.shown_at) + (f" (written at {point.span})" if point.shown_at != point.span else "")
    if registers is None:
        return Inspected(point.signal, address, "", None)
    value = codec.decode(registers)
    raw = str(registers[0]) if point.register in BIT_TABLES else _hex(registers)
    return Inspected(point.signal, address, raw, value if math.isfinite(value) else None)


def _hex(registers: list[int]) -> str:
    return " ".join(f"0x{register:04X}" for register in registers)


def _doubt(point: Point, value: float) -> str | None:
    if not math.isfinite(value):
        return f"reads {value} (the device has no value yet, or type or word_order is wrong)"
    if point.type in ("float32", "float64") and value and not _TINY < abs(value) < _HUGE:
        return f"reads {value:.3g}, which is hardly a real value (check type, word_order and address)"
    return None


async def _marker_findings(device: ModbusDevice, mapped: Span, fetch: Fetch) -> list[str]:
    seen = ""
    for place in _places(mapped):
        try:
            registers = await fetch(place)
        except BadReplyError as error:
            seen = seen or f"cannot be read: {error}"
            continue
        except LinkError:
            if not seen:
                raise
            break  # Some devices meet an unmapped address with silence, and each further try would cost a timeout.
        seen = seen or f"holds {_hex(registers)}, not {MARKER_VALUE}"
        for words, octets in product(get_args(Order), repeat=2):
            if replace(marker_codec(device), word_order=words, byte_order=octets).decode(registers) == MARKER_VALUE:
                return list(_corrections(device, mapped, place, words, octets))
    return [
        f"the marker at {mapped} {seen}; it was not found within {REACH} registers in any order"
        f" (check unit_id, and that the device shows {MARKER_VALUE} there as a float32)"
    ]


def _places(mapped: Span) -> Iterator[Span]:
    """Where the marker may be, the likeliest first."""
    shifts = sorted(range(-REACH, REACH + 1), key=abs) + [-prefix - one for prefix in _PREFIXES for one in (1, 0)]
    other: Table = "holding" if mapped.table == "input" else "input"
    for table, shift in product((mapped.table, other), shifts):
        if mapped.start + shift >= 0 and mapped.stop + shift <= ADDRESSES:
            yield Span(table, mapped.start + shift, mapped.stop + shift)


def _corrections(device: ModbusDevice, mapped: Span, found: Span, words: Order, octets: Order) -> Iterator[str]:
    if found.table != mapped.table:
        yield (
            f"the marker is in the {found.table} registers, not the {mapped.table} ones"
            f' (set its register = "{found.table}", and check that of each point)'
        )
    if shift := found.start - mapped.start:
        way_out = f"add {shift} to" if shift > 0 else f"subtract {-shift} from"
        why = "; the manual counts from 1, and gridkeel from 0" if shift == -1 else ""
        yield f"the marker is at {found}, not {mapped} ({way_out} every address{why})"
    if words != device.word_order:
        yield f'the marker has its two words swapped (set word_order = "{words}")'
    if octets != device.byte_order:
        yield f'the marker has the bytes of each register swapped (set byte_order = "{octets}")'
