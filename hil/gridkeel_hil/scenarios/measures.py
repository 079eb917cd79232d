"""Numbers from a signal over time."""

import math

import numpy as np

from gridkeel.numerics.arrays import Floats

FINAL_PART = 0.1
FAINT = 1e-3  # of the largest swing
FEWEST_SWINGS = 4
RESTING = 0.25  # of its whole range, over the last third


def per_hour_total(time_s: Floats, values: Floats) -> float:
    """The integral over hours of values that are sampled in seconds: kW gives kWh, and cost per hour gives cost."""
    return float(np.trapezoid(values, time_s)) / 3600


def settled_at(time_s: Floats, values: Floats, tolerance: float) -> float:
    """From when it stays near its mean over the last tenth. Infinite if it still leaves that in the last tenth."""
    tail = time_s >= time_s[-1] - FINAL_PART * (time_s[-1] - time_s[0])
    outside = np.flatnonzero(np.abs(values - values[tail].mean()) > tolerance)
    if not len(outside):
        return float(time_s[0])
    return math.inf if tail[outside[-1]] else float(time_s[outside[-1] + 1])


def _turns(values: Floats, least: float) -> list[int]:
    """The peaks and troughs, leaving out those that noise of less than `least` could have made."""
    found, low, high, rising = [], 0, 0, None
    for k, value in enumerate(points := values.tolist()):
        low, high = k if value < points[low] else low, k if value > points[high] else high
        if rising is not False and points[high] - value > least:
            found.append(high)
            rising, low = False, k
        elif rising is not True and value - points[low] > least:
            found.append(low)
            rising, high = True, k
    return found


def _clear_turns(values: Floats, floor: float) -> list[int]:
    least = max(floor, FAINT * float(np.ptp(values)), 1e-6 * float(np.abs(values).max()))
    return _turns(values, least)[1:]  # the first may be only where the window begins


def comes_to_rest(values: Floats, floor: float = 0.0) -> bool:
    """Whether the signal is nearly still over its last third, or never turns back by more than `floor`."""
    at_last = float(np.ptp(values[-len(values) // 3 :]))
    return not _clear_turns(values, floor) or at_last <= max(floor, RESTING * float(np.ptp(values)))


def oscillation(time_s: Floats, values: Floats, floor: float = 0.0) -> tuple[float, float] | None:
    """Its decay in 1/s and its frequency in rad/s, from the sizes of successive swings. None if it does not swing."""
    turns = _clear_turns(values, floor)
    if len(turns) <= FEWEST_SWINGS:
        return None
    # The mean of two swings in a row is free of any drift under them.
    swings, times = np.abs(np.diff(values[turns])), time_s[turns]
    slope = np.polyfit(times[1:-1], np.log((swings[1:] + swings[:-1]) / 2), 1)[0]
    return -float(slope), math.pi * (len(turns) - 1) / float(times[-1] - times[0])
