"""The names under which values cross the driver layer: "element.quantity"."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Role(StrEnum):
    FORMING = "forming"
    FOLLOWING = "following"
    CONNECTION = "connection"
    LOAD = "load"


@dataclass(frozen=True)
class Element:
    """A unit or load of the site. `nominal_v` is in line-to-line volts."""

    name: str
    role: Role
    nominal_v: float
    droop_is_decision: bool = False


GAINS = ("hz_per_kw", "v_per_kvar")

MEASUREMENTS: dict[Role, tuple[str, ...]] = {
    Role.FORMING: ("p_kw", "q_kvar", "v_pu", "frequency_hz", "running"),
    Role.FOLLOWING: ("p_kw", "q_kvar", "v_pu", "frequency_hz", "running"),
    Role.CONNECTION: ("p_kw", "q_kvar", "v_pu", "frequency_hz"),
    Role.LOAD: ("p_kw", "q_kvar", "v_pu"),
}

SETTINGS: dict[Role, tuple[str, ...]] = {
    Role.FORMING: ("p_set_kw", "q_set_kvar", "v_set_pu", *GAINS),
    Role.FOLLOWING: ("p_set_kw", "q_set_kvar"),
    Role.CONNECTION: (),
    Role.LOAD: (),
}

_SETTING_QUANTITIES = frozenset(quantity for quantities in SETTINGS.values() for quantity in quantities)


def quantity_of(signal: str) -> str:
    # Element names may hold dots; quantities never do.
    return signal.rpartition(".")[2]


def is_setting(signal: str) -> bool:
    return quantity_of(signal) in _SETTING_QUANTITIES


def owners(elements: Iterable[Element]) -> dict[str, Element]:
    """Every signal that the site has, with the element it belongs to."""
    return {
        f"{element.name}.{quantity}": element
        for element in elements
        for quantity in MEASUREMENTS[element.role] + SETTINGS[element.role]
    }
