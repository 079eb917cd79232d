"""Power setpoints and their reversion timers, in model 704."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from gridkeel_drivers.sunspec.codec import Block, Scale
from gridkeel_drivers.sunspec.measurements import KILO


class Axis(NamedTuple):
    """Active or reactive power. The names of all its points start with `point`."""

    point: str
    mode: int  # watts or vars, rather than a percentage
    setpoint: str
    fallback: str

    @property
    def timer(self) -> str:
        """The point that holds its reversion time, in seconds."""
        return f"{self.point}RvrtTms"


AXES = (Axis("WSet", 1, "p_set_kw", "fallback_p_kw"), Axis("VarSet", 4, "q_set_kvar", "fallback_q_kvar"))
POINT_OF = {
    **{axis.setpoint: axis.point for axis in AXES},
    **{axis.fallback: f"{axis.point}Rvrt" for axis in AXES},
    "valid_s": AXES[0].timer,
}


def scales(block: Block, element: str) -> dict[str, Scale]:
    """By quantity, for those that have a scale factor."""
    found = {
        quantity: scale
        for quantity, point in POINT_OF.items()
        if (scale := block.scale(point, 0 if quantity == "valid_s" else KILO, f"{element}.{quantity}"))
    }
    if "valid_s" in found:
        found["valid_s"] = replace(found["valid_s"], up=True)  # To the nearest, 0.4 s would become 0, which is "never".
    return found


def lacking(block: Block, watchdog: bool) -> str | None:
    """Why the device cannot take setpoints, if it cannot."""

    def missing(*endings: str) -> str:
        names = (axis.point + ending for axis in AXES for ending in endings)
        return ", ".join(name for name in names if block.raw(name) is None)

    if names := missing("Ena", "Mod", "", "_SF"):
        return f"model 704 does not implement {names}, so it takes no setpoints (map its own registers with modbus-tcp)"
    if watchdog and (names := missing("Rvrt", "RvrtTms")):
        return f"model 704 does not implement {names}, so it cannot fall back by itself (set watchdog = false)"
    return None


def in_force(block: Block, watchdog: bool) -> dict[str, float]:
    """By quantity. A value that the device holds but does not follow is NaN."""
    values = {}
    for axis in AXES:
        following = block.raw(f"{axis.point}Ena") == 1 and block.raw(f"{axis.point}Mod") == axis.mode
        setpoint, fallback = block.value(axis.point, KILO), block.value(f"{axis.point}Rvrt", KILO)
        if block.raw(axis.timer) and (not watchdog or block.raw(f"{axis.point}EnaRvrt") == 0):
            fallback = math.nan
            following = following and watchdog  # It is about to revert to a value that nobody has verified.
        values[axis.setpoint] = (fallback if _ran_out(block, axis) else setpoint) if following else math.nan
        if watchdog:
            values[axis.fallback] = fallback if following else math.nan
    if watchdog:
        first, second = (block.value(axis.timer) for axis in AXES)
        values["valid_s"] = first if first == second else math.nan
    return values


def order(block: Block, settings: Mapping[str, float]) -> tuple[int, list[int]]:
    """The offset and registers of the one write that puts `settings` in force. Points between keep their values."""
    numbers: dict[str, int] = {}
    scaled = scales(block, "")
    watchdog = "valid_s" in settings
    for axis in AXES:
        numbers |= {f"{axis.point}Ena": 1, f"{axis.point}Mod": axis.mode}
        numbers[axis.point] = scaled[axis.setpoint].encode(settings[axis.setpoint])
        if watchdog:
            numbers[f"{axis.point}Rvrt"] = scaled[axis.fallback].encode(settings[axis.fallback])
            numbers[axis.timer] = scaled["valid_s"].encode(settings["valid_s"])
            if block.raw(f"{axis.point}EnaRvrt") is not None:
                numbers[f"{axis.point}EnaRvrt"] = 1
        elif block.raw(axis.timer):
            numbers[axis.timer] = 0
    changed = block.copy()
    for name, number in numbers.items():
        changed.put(name, number)
    start, stop = block.points["WSetEna"].offset, max(block.points[name].stop for name in numbers)
    return start, changed.registers[start:stop]


def timers_to_restart(block: Block) -> list[str]:
    """The timers that a heartbeat rewrites.

    There are none once one has run out over an old setpoint, which a restart could bring back into force.
    """
    if any(_ran_out(block, axis) and block.raw(axis.point) != block.raw(f"{axis.point}Rvrt") for axis in AXES):
        return []
    return [axis.timer for axis in AXES if block.raw(axis.timer)]


def _ran_out(block: Block, axis: Axis) -> bool:
    # Some devices copy the reversion value into the setpoint; others go on showing the setpoint that was written.
    return bool(block.raw(axis.timer)) and block.raw(f"{axis.point}RvrtRem") == 0
