"""Mistakes in a box's table that show without the box."""

from collections.abc import Iterator, Mapping

from gridkeel_drivers.base import way_out
from gridkeel_drivers.polled.codec import MOST_MODBUS_VALUES, MOST_UDP_VALUES
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.signals import Element

_MOST_VALUES = {"polled-modbus": MOST_MODBUS_VALUES, "polled-udp": MOST_UDP_VALUES}


def device_problems(device: PolledDevice, owners: Mapping[str, Element]) -> Iterator[str]:
    """Elements that are unknown, listed twice, or too many for one message."""
    where, known = f'device "{device.name}": elements', {element.name for element in owners.values()}
    for name in dict.fromkeys(device.elements):
        if name not in known:
            yield f'{where}: the site has no "{name}" ({way_out(name, known)})'
        if device.elements.count(name) > 1:
            yield f'{where}: "{name}" is listed more than once (keep one)'
    count, most = len(device.signals(owners)), _MOST_VALUES.get(device.protocol)
    if most and count > most:
        yield (
            f"{where}: they have {count} values, and one {device.protocol} message holds {most}"
            " (split the box into several devices, or use polled-rest)"
        )
