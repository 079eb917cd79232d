"""The register map of a site that declares no devices.

Outside equipment is wired to these addresses: add to them, never move them.
"""

from collections.abc import Sequence

from gridkeel_drivers.base import LOOPBACK
from gridkeel_drivers.modbus.config import Commit, ModbusDevice, Register
from gridkeel_drivers.modbus.pointmap import Block, Location, Point
from gridkeel_drivers.signals import MEASUREMENTS, SETTINGS, Element, Role

_UNITS_PER_PORT = 247

_MEASURED_AT = {"p_kw": 0, "q_kvar": 2, "v_pu": 4, "frequency_hz": 6, "running": 8, "closed": 8, "soc_pct": 10}
_STAGED_AT = {"p_set_kw": 0, "q_set_kvar": 2, "v_set_pu": 4, "hz_per_kw": 6, "v_per_kvar": 8}
_STAGED_AT |= {"fallback_p_kw": 10, "fallback_q_kvar": 12, "fallback_v_pu": 14, "valid_s": 16}
_STAGED_AT |= {quantity: 42 + 2 * k for k, quantity in enumerate(SETTINGS[Role.CURVES])}
_IN_FORCE_OFFSET = 20
_COMMIT = Commit(address=20, guard=18, staging_from=0)
_COMMITS = {Role.FORMING: _COMMIT, Role.FOLLOWING: _COMMIT, Role.CURVES: Commit(address=20, guard=18)}
_HEARTBEAT = Register(address=21)
_MARKER = Location(register="input", address=40)
_INPUTS = Block(register="input", address=0, count=42)
_CURVE_INPUTS = Block(register="input", address=0, count=90)


def default_devices(elements: Sequence[Element], port: int = 5020) -> list[ModbusDevice]:
    """One device per element on loopback, with unit ids from 1, moving to the next port after 247."""
    if port == 0 and len(elements) > _UNITS_PER_PORT:
        raise ValueError(f"{len(elements)} devices need consecutive ports, which port 0 cannot give (choose a port)")
    return [
        ModbusDevice(
            name=f"{element.name} {element.role}" if element.role in (Role.BREAKER, Role.CHARGE) else element.name,
            host=LOOPBACK,
            port=port + index // _UNITS_PER_PORT,
            unit_id=1 + index % _UNITS_PER_PORT,
            commit=_COMMITS.get(element.role),
            heartbeat=_HEARTBEAT if "valid_s" in SETTINGS[element.role] else None,
            marker=_MARKER,
            readable=(_CURVE_INPUTS if element.role is Role.CURVES else _INPUTS,),
            points=_points(element),
        )
        for index, element in enumerate(elements)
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
