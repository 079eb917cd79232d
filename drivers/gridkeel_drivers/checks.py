"""Checks of point maps against each other and against the site."""

from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches

from gridkeel_drivers.modbus.batching import MAX_WRITE, plan_writes
from gridkeel_drivers.pointmap import ADDRESSES, BIT_TABLES, Device, Point, Span
from gridkeel_drivers.signals import GAINS, MEASUREMENTS, SETTINGS, Element, Role, is_setting, owners, quantity_of
from gridkeel_drivers.units import unit_factors


def check_devices(devices: Sequence[Device], elements: Sequence[Element]) -> list[str]:
    """Every problem at once, each saying where, what, and the way out."""
    known = owners(elements)
    problems = list(_shared_identities(devices))
    homes: dict[str, Device] = {}
    for device in devices:
        for point in device.points:
            where = _where(device, point.signal)
            if point.signal in homes:
                problems.append(f'{where}: already mapped on device "{homes[point.signal].name}" (keep one of the two)')
            homes.setdefault(point.signal, device)
            if point.signal in known:
                problems += [f"{where}: {what}" for what in _point_problems(device, point, known[point.signal])]
            else:
                problems.append(f"{where}: the site has no such signal ({_hint(point.signal, known)})")
        problems += _address_problems(device)
        problems += _torn_writes(device)
    for element in elements:
        problems += _split_settings(element, homes)
        problems += _missing_points(element, homes)
    return problems


def _where(device: Device, signal: str) -> str:
    return f'device "{device.name}": point "{signal}"'


def _hint(signal: str, known: Mapping[str, Element]) -> str:
    name, _, quantity = signal.rpartition(".")
    offered = [quantity_of(other) for other, element in known.items() if element.name == name]
    if offered:
        # A near miss on a real quantity would swap a setting for a measurement, so those get the list.
        real = any(quantity in MEASUREMENTS[role] + SETTINGS[role] for role in Role)
        close = [] if real else get_close_matches(quantity, offered, n=1)
        return f'did you mean "{name}.{close[0]}"?' if close else f'"{name}" has {", ".join(offered)}'
    close = get_close_matches(signal, known, n=1)
    return f'did you mean "{close[0]}"?' if close else 'write it as "element.quantity"'


def _shared_identities(devices: Sequence[Device]) -> Iterator[str]:
    names: set[str] = set()
    endpoints: dict[tuple[str, int, int], Device] = {}
    for device in devices:
        if device.name in names:
            yield f'device "{device.name}": another device has this name (rename one)'
        names.add(device.name)
        host = device.host.lower()
        endpoint = ("127.0.0.1" if host == "localhost" else host, device.port, device.unit_id)
        if endpoint in endpoints:
            yield (
                f'device "{device.name}": {device.endpoint} is also device "{endpoints[endpoint].name}"'
                " (change unit_id, or list all the points under one device)"
            )
        endpoints.setdefault(endpoint, device)


def _point_problems(device: Device, point: Point, element: Element) -> Iterator[str]:
    quantity = quantity_of(point.signal)
    units = unit_factors(quantity, element.nominal_v)
    if point.unit is not None and point.unit not in units:
        way_out = f"use one of {', '.join(units)}" if units else "leave unit out"
        yield f'"{point.unit}" is not a unit of {quantity} ({way_out})'

    if is_setting(point.signal) and point.register != "holding":
        why = "a coil is one bit" if point.register == "coil" else f"the {point.register} table is read-only"
        yield f'{why} and cannot take a setting (use register = "holding")'
    elif quantity != "running" and (point.type == "bool" or point.register in BIT_TABLES):
        yield f"one bit cannot hold {quantity} (use a number type in an input or holding register)"
    elif point.register in BIT_TABLES and point.type != "bool":
        yield f'the {point.register} table holds bits (use type = "bool")'

    if quantity == "running" and point.scale != 1:
        yield "running is 1 or 0 and cannot be scaled (leave scale out)"
    if not is_setting(point.signal) and point.readback:
        yield "only a setting has a readback (remove it)"
    if is_setting(point.signal) and device.commit and point.shown_at == point.span:
        yield (
            "on a device with commit the written register is only staged, and proves nothing"
            " (add a readback where the device shows the value in force)"
        )


def _claims(device: Device) -> Iterator[tuple[str, Span]]:
    if device.commit:
        yield "commit", device.commit.span
    if device.marker_span:
        yield "marker", device.marker_span
    for point in device.points:
        yield f'point "{point.signal}"', point.span
        if point.shown_at != point.span:
            yield f'point "{point.signal}": readback', point.shown_at


def _address_problems(device: Device) -> Iterator[str]:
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


def _torn_writes(device: Device) -> Iterator[str]:
    if device.commit:
        return
    writes = plan_writes(point.span for point in device.settings if point.register == "holding")
    if len(writes) > 1:
        stray = next(point for point in device.settings if point.span[:2] == writes[1][:2])
        yield (
            f"{_where(device, stray.signal)}: the device's settings take {len(writes)} requests"
            f" ({', '.join(map(str, writes))}), so they could be half-written"
            f" (put them in at most {MAX_WRITE} adjacent registers, or add commit)"
        )


def _split_settings(element: Element, homes: Mapping[str, Device]) -> Iterator[str]:
    mapped = [signal for quantity in SETTINGS[element.role] if (signal := f"{element.name}.{quantity}") in homes]
    for signal in mapped[1:]:
        if homes[signal] is not homes[mapped[0]]:
            yield (
                f'{_where(homes[signal], signal)}: "{mapped[0]}" is on device "{homes[mapped[0]].name}",'
                " so the two could not take effect together (put all of a unit's settings on one device)"
            )


def _missing_points(element: Element, homes: Mapping[str, Device]) -> Iterator[str]:
    quantities = SETTINGS[element.role] + MEASUREMENTS[element.role]
    home = next((homes[signal] for quantity in quantities if (signal := f"{element.name}.{quantity}") in homes), None)
    for quantity, why in _required(element, has_points=home is not None).items():
        signal = f"{element.name}.{quantity}"
        if signal not in homes:
            where = _where(home, signal) if home else f'no device: point "{signal}"'
            yield f"{where}: missing, but {why}"


def _required(element: Element, has_points: bool) -> dict[str, str]:
    """The quantities that must be mapped, each with the reason and the way out."""
    if element.role is Role.CONNECTION:
        return {}
    if element.role is Role.LOAD:
        why = "a metered load needs p_kw, q_kvar and v_pu (map all three, or none)"
        return dict.fromkeys(MEASUREMENTS[Role.LOAD], why) if has_points else {}
    required = {"p_kw": "every dispatched unit must report its power (add the point)"}
    for quantity in SETTINGS[element.role]:
        if quantity not in GAINS:
            required[quantity] = "every dispatch sets it (add the point)"
        elif element.droop_is_decision:
            required[quantity] = "the dispatch chooses this unit's droop (add the point, or fix the gains)"
    return required
