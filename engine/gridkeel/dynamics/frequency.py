"""How an island's grid-forming units share a step in power, with one frequency for the whole island.

This is the multi-machine system frequency response model. A droop inverter acts as a damper of 1/m with an inertia of
1/(m wc), so it carries most of a step until the governors have caught up, and all that their valves cannot give.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkeel.network.model import Unit
from gridkeel.numerics.arrays import Bools, Floats

HORIZON, MOST_STEPS = 3.0, 100  # times the slowest governor's lags
STEP_PART, SHORTEST_STEP_S, LONGEST_STEP_S = 0.1, 0.03, 0.15  # of the fastest governor's lags
FAINT = 1e-6  # stands in for no inertia or damping at all


@dataclass(frozen=True)
class Response:
    """Changes from before the step. The last axis is the unit, and a machine's peak is where it settles."""

    settled: Floats
    peak: Floats
    w: Floats  # the furthest that the frequency moves


def response(units: Sequence[Unit], p: Floats, m: Floats, running: Bools, step: Floats) -> Response:
    """Of units with outputs `p` and droop gains `m`, of which those `running` meet `step` more demand.

    The arrays may have any leading axes that broadcast.
    """
    inverter, swings = np.array([not unit.rotating for unit in units]), [unit.forming.swing for unit in units]
    governors = [own.governor for own in swings]
    *rotors, filter_s = np.array([(own.inertia, own.damping, own.droop_lag_s) for own in swings]).T
    droop = running / np.where(m > 0, m, np.inf)
    inertia, damping = running * rotors[0] + filter_s * droop, running * rotors[1] + inverter * droop
    gain = droop * np.array([own is not None for own in governors])
    valves = np.array([(own.valve_min, own.valve_max) if own else (0, 0) for own in governors]).T
    low, high = np.minimum(valves[0] - p, 0), np.maximum(valves[1] - p, 0)
    step, all_damping = step[..., None], damping.sum(axis=-1, keepdims=True) + FAINT

    fall = step / (all_damping + gain.sum(axis=-1, keepdims=True))
    for _ in filter(None, governors):  # each round finds at least one more valve that is at its end
        opened = np.clip(gain * fall, low, high)
        if (free := opened == gain * fall).all():
            break
        left = step - (opened * ~free).sum(axis=-1, keepdims=True)
        fall = left / (all_damping + (gain * free).sum(axis=-1, keepdims=True))
    settled = damping * fall + np.clip(gain * fall, low, high)
    if not any(governors):  # the frequency moves one way only, and a virtual rotor's share of the step starts at this
        first = step * (inverter & (rotors[0] > 0)) * inertia / (inertia.sum(axis=-1, keepdims=True) + FAINT)
        return Response(settled, np.where(np.abs(first) > np.abs(settled), first, settled), -fall[..., 0])

    valve_s, lead_s, lag_s = np.array([(g.valve_s, g.lead_s, g.lag_s) if g else (np.inf, 0, 0) for g in governors]).T
    dt = float(np.clip(STEP_PART * (valve_s + lag_s).min(), SHORTEST_STEP_S, LONGEST_STEP_S))
    valve_part, lag_part = -np.expm1(-dt / valve_s), -np.expm1(-dt / np.maximum(lag_s, FAINT))
    at_once = np.where(lag_s > 0, lead_s / np.maximum(lag_s, FAINT), 1.0)
    swing_part = -np.expm1(-dt * all_damping / (inertia.sum(axis=-1, keepdims=True) + FAINT))
    valve = lagged = np.zeros(settled.shape)
    falls = [np.zeros(fall.shape)]
    slowest_s = max(own.valve_s + own.lag_s for own in governors if own)
    kept, pull, drive, shafts = 1 - swing_part, swing_part / all_damping, valve_part * gain, 1 - at_once
    for _ in range(min(max(round(HORIZON * slowest_s / dt), 20), MOST_STEPS)):
        falls.append(kept * falls[-1] + pull * (step - (lagged @ shafts + valve @ at_once)[..., None]))
        valve = np.minimum(np.maximum(valve - valve_part * valve + drive * falls[-1], low), high)
        lagged = lagged + lag_part * (valve - lagged)
    sign = np.where(step < 0, -1.0, 1.0)
    path = sign * np.array(falls)
    carried = damping * (path[1:] + path[:-1]) / 2 + inertia * np.diff(path, axis=0) / dt
    peak = np.where(inverter, sign * np.maximum(carried.max(axis=0), sign * settled), settled)
    return Response(settled, peak, -(sign * np.maximum(path.max(axis=0), sign * fall))[..., 0])
