"""Mistakes in a SunSpec device's table that show without the device."""

from collections.abc import Iterator, Mapping

from gridkeel_drivers.base import way_out
from gridkeel_drivers.signals import Element, Role, quantity_of
from gridkeel_drivers.sunspec.config import SunSpecDevice


def device_problems(device: SunSpecDevice, owners: Mapping[str, Element]) -> Iterator[str]:
    """Why SunSpec cannot carry the device's element, if it cannot."""
    where, element = f'device "{device.name}": element "{device.element}"', device.element_in(owners)
    if element is None:
        names = [owner.name for signal, owner in owners.items() if quantity_of(signal) == "p_kw"]
        advice = way_out(device.element, names, "name a grid-following unit, a connection or a load")
        yield f"{where}: the site has no such unit or load ({advice})"
    elif element.role is Role.FORMING:
        yield (
            f"{where}: it is grid-forming, and SunSpec has no voltage setpoint"
            ' (use protocol = "modbus-tcp" with the registers from its manual)'
        )
