"""Which readings are fit to use, as far as that shows from one snapshot to the next."""

from dataclasses import dataclass

from gridkeel_drivers.fleet import Quality, Snapshot
from gridkeel_drivers.signals import SETTINGS, STATES, Role, element_of, is_setting, quantity_of

NO_CURVES = dict(zip(SETTINGS[Role.CURVES], (0.9, 0.95, 1.05, 1.1, 0, 0, 0, 0, 5, 1.05, 1.1, 1, 1, 10), strict=True))
POWERS = ("p_kw", "q_kvar")
FROZEN_CYCLES = 5
FROZEN_READINGS = 3  # with fewer, a coarse register can stand still for good reasons


@dataclass(frozen=True)
class Readings:
    """The values that are fit to use, by signal and in the unit that it names, and what was wrong with the rest."""

    values: dict[str, float]  # a state that cannot be read keeps its last value
    ignored: dict[str, str]  # why not, by signal
    newly_invalid: list[str]
    presumed: frozenset[str]  # settings that a device does not show


def _presumed(invalid: list[str], values: dict[str, float]) -> dict[str, float]:
    """A grid-following inverter under local control shows no setpoint. What it delivers stands in for one.

    One whose curves are switched off acts as level curves would.
    """
    found = {}
    for signal in filter(is_setting, invalid):
        unit, quantity = element_of(signal), quantity_of(signal)
        if quantity in NO_CURVES:
            found[signal] = NO_CURVES[quantity]
        delivered = values.get(f"{unit}.{'q_kvar' if quantity.endswith('kvar') else 'p_kw'}")
        following = quantity in SETTINGS[Role.FOLLOWING] and f"{unit}.v_set_pu" not in (*values, *invalid)
        if following and delivered is not None:
            found[signal] = 0.0 if quantity == "valid_s" else delivered
    return found


class QualityFilter:
    def __init__(self) -> None:
        self._states: dict[str, float] = {}
        self._invalid: set[str] = set()
        self._last: dict[str, dict[str, float]] = {}
        self._still: dict[str, int] = {}

    def check(self, snapshot: Snapshot) -> Readings:
        """Leave out of one cycle's snapshot what is invalid, stale or frozen. It remembers the snapshots before."""
        readings = snapshot.readings
        values = {signal: reading.value for signal, reading in readings.items() if reading.value is not None}
        self._states |= {signal: value for signal, value in values.items() if quantity_of(signal) in STATES}
        invalid = [signal for signal, reading in readings.items() if reading.quality is Quality.INVALID]
        presumed = _presumed(invalid, values)
        invalid = [signal for signal in invalid if signal not in presumed]
        newly_invalid, self._invalid = [signal for signal in invalid if signal not in self._invalid], set(invalid)
        ignored = dict.fromkeys(invalid, "is not a number")
        ignored |= {signal: "is stale" for signal, reading in readings.items() if reading.quality is Quality.STALE}
        ignored |= dict.fromkeys(self._frozen(values), "is frozen")
        usable = {signal: value for signal, value in values.items() if signal not in ignored}
        return Readings(usable | self._states | presumed, ignored, newly_invalid, frozenset(presumed))

    def _frozen(self, values: dict[str, float]) -> list[str]:
        """The readings of elements that have not changed in any digit, over cycles in which most others did."""
        elements: dict[str, dict[str, float]] = {}
        for signal, value in values.items():
            if not is_setting(signal) and quantity_of(signal) not in STATES:
                elements.setdefault(element_of(signal), {})[signal] = value
        # What carries no power, as a connection behind an open breaker, may well stand still.
        loaded = {element_of(s) for s, value in values.items() if quantity_of(s) in POWERS and abs(value) > 1e-6}
        live = {name: seen for name, seen in elements.items() if len(seen) >= FROZEN_READINGS and name in loaded}
        still = [name for name, seen in live.items() if seen == self._last.get(name)]
        others_moved = len(still) <= len(live) / 2
        self._last, self._still = live, {name: self._still.get(name, 0) + others_moved for name in still}
        return [signal for name, cycles in self._still.items() if cycles >= FROZEN_CYCLES for signal in live[name]]
