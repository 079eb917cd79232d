"""Measurements from model 701."""

import math

from gridkeel_drivers.signals import MEASUREMENTS, Element, Role
from gridkeel_drivers.sunspec.codec import Block

KILO = -3
THREE_PHASE = 2
POINT_OF = {"p_kw": "W", "q_kvar": "Var", "v_pu": "LLV", "frequency_hz": "Hz", "running": "St", "closed": "ConnSt"}
# Whether each standard state of these points means that the unit is running.
_RUNNING = {
    "St": {0: False, 1: True},
    "ConnSt": {0: False, 1: True},
    "InvSt": {state: state in (3, 4) for state in range(8)},
}


def power_sign(element: Element) -> int:
    """SunSpec counts generation as positive, and gridkeel a load's consumption."""
    return -1 if element.role is Role.LOAD else 1


def measured(block: Block, element: Element) -> dict[str, float]:
    """By quantity, NaN for what the device does not implement."""
    volts = block.value("LLV")
    if math.isnan(volts) and block.raw("ACType") == THREE_PHASE:
        volts = math.sqrt(3) * block.value("LNV")
    states = {name: known[state] for name, known in _RUNNING.items() if (state := block.raw(name)) in known}
    values = {
        "p_kw": power_sign(element) * block.value("W", KILO),
        "q_kvar": power_sign(element) * block.value("Var", KILO),
        "v_pu": volts / element.nominal_v,
        "frequency_hz": block.value("Hz"),
        "running": float(all(states.values())) if states else math.nan,
        "closed": float(states.get("ConnSt", math.nan)),
    }
    return {quantity: values[quantity] for quantity in MEASUREMENTS[element.role]}
