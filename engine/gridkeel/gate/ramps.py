"""Where one cycle may stop on the way to a dispatch, under a ramp limit."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from gridkeel.powerflow.setpoints import FALLBACK_OF, Settings, between, quantity_of


class RampStop(NamedTuple):
    settings: Settings
    part: float  # of the way
    gains_ahead: bool


def ramp_stops(
    start: Settings, goal: Settings, ramp: Mapping[str, float], as_stored: Callable[[Settings], Settings]
) -> Iterator[RampStop]:
    """The states short of the goal at which a cycle may end: at the ramp limit, at twice it, and so on.

    `ramp` is the most that one cycle may change each quantity, in its engineering unit. Each stop comes first with the
    droop gains going all the way, and then with the gains keeping pace.
    """
    changes = {name: abs(value - start[name]) for name, value in goal.items() if quantity_of(name) in ramp}
    parts = [(ramp[quantity_of(name)] / change, name) for name, change in changes.items() if change]
    part, slowest = min(parts, default=(1.0, ""))
    # A step that its register rounds away would never arrive.
    while part < 1 and as_stored(between(start, {slowest: goal[slowest]}, part))[slowest] == start[slowest]:
        part *= 1.25
    gains = {name: value for name, value in goal.items() if quantity_of(name) not in FALLBACK_OF}
    while part < 1:
        if (end := dict(as_stored(between(start, goal, part)))) | gains != end:
            yield RampStop(end | gains, part, True)
        yield RampStop(end, part, False)
        part *= 2
