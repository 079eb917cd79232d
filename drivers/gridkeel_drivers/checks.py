"""Checks of point maps against each other and against the site."""

from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches

from gridkeel_drivers.base import Device, way_out
from gridkeel_drivers.protocols import protocol_clashes, protocol_problems
from gridkeel_drivers.signals import GAINS, MEASUREMENTS, SETTINGS, WATCHDOG, Element, Role, owners, quantity_of


def check_devices(devices: Sequence[Device], elements: Sequence[Element]) -> list[str]:
    """Every problem with a site's devices at once, each saying where, what, and the way out. It opens nothing."""
    known = owners(elements)
    problems = list(_shared_identities(devices))
    homes: dict[str, Device] = {}
    for device in devices:
        for signal in device.signals(known):
            where = device.where(signal)
            if signal in homes:
                problems.append(f'{where}: already mapped on device "{homes[signal].name}" (keep one of the two)')
            homes.setdefault(signal, device)
            if signal not in known:
                problems.append(f"{where}: the site has no such signal ({_hint(signal, known)})")
        problems += protocol_problems(device, known)
    problems += [clash for clash in protocol_clashes(devices, known) if clash not in problems]
    for element in elements:
        problems += _split_settings(element, homes)
        problems += _missing_points(element, homes)
    return problems


def _hint(signal: str, known: Mapping[str, Element]) -> str:
    name, _, quantity = signal.rpartition(".")
    offered = [quantity_of(other) for other, element in known.items() if element.name == name]
    if offered:
        # A near miss on a real quantity would swap a setting for a measurement, so those get the list.
        real = any(quantity in MEASUREMENTS[role] + SETTINGS[role] for role in Role)
        close = [] if real else get_close_matches(quantity, offered, n=1)
        return f'did you mean "{name}.{close[0]}"?' if close else f'"{name}" has {", ".join(offered)}'
    return way_out(signal, known, 'write it as "element.quantity"')


def _shared_identities(devices: Sequence[Device]) -> Iterator[str]:
    names: set[str] = set()
    endpoints: dict[str, Device] = {}
    for device in devices:
        if device.name in names:
            yield f'device "{device.name}": another device has this name (rename one)'
        names.add(device.name)
        endpoint = device.endpoint.lower().replace("localhost", "127.0.0.1")
        if endpoint in endpoints:
            yield (
                f'device "{device.name}": {device.endpoint} is also device "{endpoints[endpoint].name}"'
                " (change unit_id, or list all the points under one device)"
            )
        endpoints.setdefault(endpoint, device)


def _split_settings(element: Element, homes: Mapping[str, Device]) -> Iterator[str]:
    mapped = [signal for quantity in SETTINGS[element.role] if (signal := f"{element.name}.{quantity}") in homes]
    for signal in mapped[1:]:
        if homes[signal] is not homes[mapped[0]]:
            yield (
                f'{homes[signal].where(signal)}: "{mapped[0]}" is on device "{homes[mapped[0]].name}",'
                " so the two could not take effect together (put all of a unit's settings on one device)"
            )


def _missing_points(element: Element, homes: Mapping[str, Device]) -> Iterator[str]:
    quantities = SETTINGS[element.role] + MEASUREMENTS[element.role]
    home = next((homes[signal] for quantity in quantities if (signal := f"{element.name}.{quantity}") in homes), None)
    mapped = {quantity for quantity in quantities if f"{element.name}.{quantity}" in homes}
    for quantity, why in _required(element, mapped).items():
        signal = f"{element.name}.{quantity}"
        if signal not in homes:
            where = home.where(signal) if home else f'no device: point "{signal}"'
            yield f"{where}: missing, but {why}"


def _required(element: Element, mapped: set[str]) -> dict[str, str]:
    """The quantities that must be mapped, each with the reason and the way out."""
    if element.role in (Role.CONNECTION, Role.BREAKER):
        return {}
    if element.role is Role.CHARGE:
        return {"soc_pct": "a battery is planned from its measured charge (add the point)"}
    if element.role is Role.LOAD:
        why = "a metered load needs p_kw, q_kvar and v_pu (map all three, or none)"
        return dict.fromkeys(MEASUREMENTS[Role.LOAD], why) if mapped else {}
    required = {"p_kw": "every dispatched unit must report its power (add the point)"}
    for quantity in SETTINGS[element.role]:
        if quantity in WATCHDOG:
            if mapped.intersection(WATCHDOG):
                required[quantity] = "a watchdog needs valid_s and every fallback value (map them all, or none)"
        elif quantity not in GAINS:
            required[quantity] = "every dispatch sets it (add the point)"
        elif element.droop_is_decision:
            required[quantity] = "the dispatch chooses this unit's droop (add the point, or fix the gains)"
    return required
