"""The names under which values cross the driver layer: "element.quantity"."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Role(StrEnum):
    FORMING = "forming"
    FOLLOWING = "following"
    CURVES = "curves"  # grid-following, and steered by volt-var and volt-watt curves instead of setpoints
    CONNECTION = "connection"
    LOAD = "load"
    BREAKER = "breaker"
    CHARGE = "charge"  # of a battery, whose power goes through one unit, or one on each phase


@dataclass(frozen=True)
class Element:
    """A unit, load, line breaker or battery's charge. `nominal_v` is line to line, or on one phase to neutral."""

    name: str
    role: Role
    nominal_v: float
    droop_is_decision: bool = False


STATES = ("running", "closed")  # 1 or 0
GAINS = ("hz_per_kw", "v_per_kvar")

MEASUREMENTS: dict[Role, tuple[str, ...]] = {
    Role.FORMING: ("p_kw", "q_kvar", "v_pu", "frequency_hz", "running"),
    Role.FOLLOWING: ("p_kw", "q_kvar", "v_pu", "frequency_hz", "running"),
    Role.CURVES: ("p_kw", "q_kvar", "v_pu", "frequency_hz", "running"),
    Role.CONNECTION: ("p_kw", "q_kvar", "v_pu", "frequency_hz", "closed"),
    Role.LOAD: ("p_kw", "q_kvar", "v_pu"),
    Role.BREAKER: ("closed",),
    Role.CHARGE: ("soc_pct",),
}

# A unit that hears nothing for valid_s seconds (0: never) puts its fallback values in force, and keeps its gains.
FALLBACK_OF = {"p_set_kw": "fallback_p_kw", "q_set_kvar": "fallback_q_kvar", "v_set_pu": "fallback_v_pu"}
WATCHDOG = (*FALLBACK_OF.values(), "valid_s")

# Corners of the curves: v of the nominal voltage, q of the rated VA (injection positive), p of the rated W.
VOLT_VAR = (*(f"vv_{axis}{corner}_pu" for axis in "vq" for corner in (1, 2, 3, 4)), "vv_response_s")
VOLT_WATT = (*(f"vw_{axis}{corner}_pu" for axis in "vp" for corner in (1, 2)), "vw_response_s")

SETTINGS: dict[Role, tuple[str, ...]] = {
    Role.FORMING: ("p_set_kw", "q_set_kvar", "v_set_pu", *GAINS, *WATCHDOG),
    Role.FOLLOWING: ("p_set_kw", "q_set_kvar", "fallback_p_kw", "fallback_q_kvar", "valid_s"),
    Role.CURVES: (*VOLT_VAR, *VOLT_WATT),
    Role.CONNECTION: (),
    Role.LOAD: (),
    Role.BREAKER: (),
    Role.CHARGE: (),
}

_SETTING_QUANTITIES = frozenset(quantity for quantities in SETTINGS.values() for quantity in quantities)


def quantity_of(signal: str) -> str:
    """The part of a signal after its last dot: "p_kw" for "dg1.p_kw"."""
    # Element names may hold dots; quantities never do.
    return signal.rpartition(".")[2]


def element_of(signal: str) -> str:
    """The part of a signal before its last dot: "dg1" for "dg1.p_kw"."""
    return signal.rpartition(".")[0]


def is_setting(signal: str) -> bool:
    """Whether gridkeel writes this signal, rather than measures it."""
    return quantity_of(signal) in _SETTING_QUANTITIES


def is_state(signal: str) -> bool:
    """Whether the signal is `running` or `closed`, and so is 1 or 0."""
    return quantity_of(signal) in STATES


def owners(elements: Iterable[Element]) -> dict[str, Element]:
    """Every signal that the site has, with the element it belongs to."""
    return {
        f"{element.name}.{quantity}": element
        for element in elements
        for quantity in MEASUREMENTS[element.role] + SETTINGS[element.role]
    }
