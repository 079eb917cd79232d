"""What the sun lets each grid-following unit give. One that gives less than its setpoint has no more."""

from collections.abc import Mapping

from gridkeel.network.model import Control, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.setpoints import P, Setpoints
from gridkeel.schema.site import Estimation

SHORT = 2.0  # standard deviations of a power meter at the unit's rating


def suspected_short(
    island: Network, readings: Mapping[str, float], setpoints: Setpoints, known: Mapping[str, float], errors: Estimation
) -> list[int]:
    """The grid-following units, by number, that read under their setpoint or are set above their `known` power."""
    found = []
    for k in island.units_with(Control.FOLLOWING):
        unit, reading = island.units[k], readings.get(f"{island.units[k].name}.p_kw")
        noise = SHORT * errors.power_error * unit.p_max
        short = reading is not None and max(reading, 0) / island.base_kva < setpoints[P, k] - noise
        if short or setpoints[P, k] > known.get(unit.name, setpoints[P, k]):
            found.append(k)
    return found


def unmetered(island: Network, readings: Mapping[str, float], setpoints: Setpoints) -> list[int]:
    """The grid-following units, by number, that are set to give power but have no reading of it."""
    following = island.units_with(Control.FOLLOWING)
    return [k for k in following if setpoints[P, k] > 0 and f"{island.units[k].name}.p_kw" not in readings]


def available(
    island: Network, p: Floats, setpoints: Setpoints, short: list[int], known: Mapping[str, float], errors: Estimation
) -> tuple[tuple[str, float], ...]:
    """The name and available power, in per unit, of each unit that may have less than its rating.

    A unit that is `short` has what it gives, which is estimated in `p`. Any other keeps what was `known`.
    """
    found = {unit.name: known[unit.name] for unit in island.units if unit.name in known}
    for k in short:
        unit = island.units[k]
        found[unit.name] = float(min(max(p[k], 0.0), setpoints[P, k]))
        if found[unit.name] > (1 - SHORT * errors.power_error) * unit.p_max:
            del found[unit.name]
    return tuple(found.items())
