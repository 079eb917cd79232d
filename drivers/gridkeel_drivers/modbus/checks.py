"""Checks of one Modbus point map."""

from collections.abc import Iterable, Iterator, Mapping

from gridkeel_drivers.modbus.batching import MAX_WRITE, plan_reads, plan_writes
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.pointmap import ADDRESSES, BIT_TABLES, Point, Span
from gridkeel_drivers.signals import STATES, Element, is_setting, quantity_of
from gridkeel_drivers.units import unit_problem

_READ_OVERHEAD_BYTES = 13  # a request, and its reply less the data


def device_problems(device: ModbusDevice, owners: Mapping[str, Element]) -> Iterator[str]:
    """Faults of one point map: units and types, overlaps, writes that could tear, and a line that is too slow."""
    for point in device.points:
        if point.signal in owners:
            yield from (f"{device.where(point.signal)}: {what}" for what in _point_problems(device, point))
        if quantity_of(point.signal) == "valid_s" and not device.heartbeat:
            yield f"{device.where(point.signal)}: nothing would renew it (add heartbeat = {{ address = N }})"
    yield from _address_problems(device)
    yield from _torn_writes(device)
    yield from _staging_problems(device)
    yield from _slow_line(device)


def line_clashes(devices: Iterable[ModbusDevice], owners: Mapping[str, Element]) -> Iterator[str]:
    """Devices that share a serial port and disagree about its settings."""
    firsts: dict[str, ModbusDevice] = {}
    for device in devices:
        if device.line:
            first = firsts.setdefault(device.line.port, device)
            if first.line != device.line:
                yield (
                    f'device "{device.name}": it shares {device.line.port} with device "{first.name}"'
                    " (give both the same baud_rate, parity and stop_bits)"
                )


def _slow_line(device: ModbusDevice) -> Iterator[str]:
    if not device.line:
        return
    spans = [span for _, span in _claims(device) if span.table not in BIT_TABLES]
    requests = plan_reads([*spans, *filter(None, [device.staging_span])], [block.span for block in device.readable])
    longest = max((len(request.addresses) for request in requests), default=1)
    needed_s = (_READ_OVERHEAD_BYTES + 2 * longest) * device.line.byte_s + 2 * device.line.pause_s
    if needed_s >= device.timeout_s:
        yield (
            f'device "{device.name}": at {device.baud_rate} baud its longest request and reply take {needed_s:.2g} s,'
            f" and timeout_s is {device.timeout_s:g} (raise either)"
        )


def _staging_problems(device: ModbusDevice) -> Iterator[str]:
    if not (staging := device.staging_span):
        return
    where = f'device "{device.name}": commit.staging_from'
    if len(staging.addresses) > MAX_WRITE:
        yield f"{where}: {staging} does not fit one request (keep it to {MAX_WRITE} registers)"
    staged = {point.span for point in device.settings}
    for label, span in _claims(device):
        inside = span.table == staging.table and span.start < staging.stop and staging.start < span.stop
        if span in staged and not (inside and staging.start <= span.start):
            yield f"{where}: {label} at {span} lies outside {staging} (move it, or widen the range)"
        elif inside and span not in staged and label != "commit.guard":
            yield f"{where}: writing {staging} would overwrite {label} at {span} (move it, or narrow the range)"


def _point_problems(device: ModbusDevice, point: Point) -> Iterator[str]:
    quantity = quantity_of(point.signal)
    if wrong_unit := unit_problem(point.unit, quantity):
        yield wrong_unit

    if is_setting(point.signal) and point.register != "holding":
        why = "a coil is one bit" if point.register == "coil" else f"the {point.register} table is read-only"
        yield f'{why} and cannot take a setting (use register = "holding")'
    elif quantity not in STATES and (point.type == "bool" or point.register in BIT_TABLES):
        yield f"one bit cannot hold {quantity} (use a number type in an input or holding register)"
    elif point.register in BIT_TABLES and point.type != "bool":
        yield f'the {point.register} table holds bits (use type = "bool")'

    if quantity in STATES and point.scale != 1:
        yield f"{quantity} is 1 or 0 and cannot be scaled (leave scale out)"
    if not is_setting(point.signal) and point.readback:
        yield "only a setting has a readback (remove it)"
    if is_setting(point.signal) and device.commit and point.shown_at == point.span:
        yield (
            "on a device with commit the written register is only staged, and proves nothing"
            " (add a readback where the device shows the value in force)"
        )


def _claims(device: ModbusDevice) -> Iterator[tuple[str, Span]]:
    yield from (("commit.guard" if job == "guard" else job, span) for job, span in device.controls.items())
    if device.marker_span:
        yield "marker", device.marker_span
    for point in device.points:
        yield f'point "{point.signal}"', point.span
        if point.shown_at != point.span:
            yield f'point "{point.signal}": readback', point.shown_at


def _address_problems(device: ModbusDevice) -> Iterator[str]:
    furthest: dict[str, tuple[str, Span]] = {}
    for label, span in sorted(_claims(device), key=lambda claim: claim[1]):
        where = f'device "{device.name}": {label}'
        if span.stop > ADDRESSES:
            yield f"{where}: {span} runs past the last address, {ADDRESSES - 1} (addresses are zero-based)"
        other_label, other = furthest.get(span.table, ("", Span(span.table, 0, 0)))
        if span.start < other.stop:
            yield f"{where}: {span} overlaps {other_label} at {other} (a 32-bit value takes two registers)"
        if span.stop > other.stop:
            furthest[span.table] = (label, span)


def _torn_writes(device: ModbusDevice) -> Iterator[str]:
    if device.commit:
        return
    writes = plan_writes(point.span for point in device.settings if point.register == "holding")
    if len(writes) > 1:
        stray = next(point for point in device.settings if point.span[:2] == writes[1][:2])
        yield (
            f"{device.where(stray.signal)}: the device's settings take {len(writes)} requests"
            f" ({', '.join(map(str, writes))}), so they could be half-written"
            f" (put them in at most {MAX_WRITE} adjacent registers, or add commit)"
        )
