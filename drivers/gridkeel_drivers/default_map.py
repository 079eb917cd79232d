"""The register map of a site that declares no devices.

Outside equipment is wired to these addresses: add to them, never move them.
"""

from collections.abc import Sequence

from gridkeel_drivers.pointmap import Block, Commit, Device, Location, Point
from gridkeel_drivers.signals import MEASUREMENTS, SETTINGS, Element

_LOOPBACK = "127.0.0.1"
_UNITS_PER_PORT = 247

_MEASURED_AT = {"p_kw": 0, "q_kvar": 2, "v_pu": 4, "frequency_hz": 6, "running": 8}
_STAGED_AT = {"p_set_kw": 0, "q_set_kvar": 2, "v_set_pu": 4, "hz_per_kw": 6, "v_per_kvar": 8}
_IN_FORCE_OFFSET = 20
_COMMIT = Commit(address=20)
_MARKER = Location(register="input", address=40)
_INPUTS = Block(register="input", address=0, count=42)


def default_devices(elements: Sequence[Element], port: int = 5020) -> list[Device]:
    """One device per element on loopback, with unit ids from 1, moving to the next port after 247."""
    if port == 0 and len(elements) > _UNITS_PER_PORT:
        raise ValueError(f"{len(elements)} devices need consecutive ports, which port 0 cannot give (choose a port)")
    return [
        Device(
            name=element.name,
            host=_LOOPBACK,
            port=port + index // _UNITS_PER_PORT,
            unit_id=1 + index % _UNITS_PER_PORT,
            commit=_COMMIT if SETTINGS[element.role] else None,
            marker=_MARKER,
            readable=(_INPUTS,),
            points=_points(element),
        )
        for index, element in enumerate(elements)
    ]


def on_loopback(devices: Sequence[Device], port: int) -> list[Device]:
    """The same maps on one loopback port, with unit ids from 1, so that no real host can be reached."""
    if len(devices) > _UNITS_PER_PORT:
        raise ValueError(f"{len(devices)} devices do not fit on one port: Modbus has {_UNITS_PER_PORT} unit ids")
    return [
        Device.model_validate({**dict(device), "host": _LOOPBACK, "port": port, "unit_id": unit_id})
        for unit_id, device in enumerate(devices, start=1)
    ]


def _points(element: Element) -> tuple[Point, ...]:
    measured = [
        Point(signal=f"{element.name}.{quantity}", register="input", address=_MEASURED_AT[quantity])
        for quantity in MEASUREMENTS[element.role]
    ]
    staged = [
        Point(
            signal=f"{element.name}.{quantity}",
            register="holding",
            address=_STAGED_AT[quantity],
            readback=Location(register="input", address=_IN_FORCE_OFFSET + _STAGED_AT[quantity]),
        )
        for quantity in SETTINGS[element.role]
    ]
    return (*measured, *staged)
