"""What is random in a simulated plant: how its loads wander and how its meters err."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridkeel.network.model import Control, Network
from gridkeel.numerics.arrays import Complexes, Floats
from gridkeel_drivers.signals import quantity_of

LOAD_MEMORY_S = 120.0
# Meters are better at voltage than at power, and better still at frequency.
NOISE_SHARE = {"p_kw": 1.0, "q_kvar": 1.0, "v_pu": 0.2, "frequency_hz": 0.005, "running": 0.0, "closed": 0.0}
NOISE_SHARE["soc_pct"] = 0.0  # a charge is counted, not sampled, so it does not jitter


@dataclass(frozen=True)
class Conditions:
    noise: float = 0.002  # the standard deviation of a power reading, as a part of it
    load_variation: float = 0.05  # the long-run standard deviation of each load, as a part of its rating
    seed: int = 0

    def random(self, stream: int) -> np.random.Generator:
        """Separate streams, so that how often the meters are read does not change the loads."""
        return np.random.default_rng(self.seed).spawn(2)[stream]


class Wander:
    """Random walks that forget, with a standard deviation of one in the long run."""

    def __init__(self, conditions: Conditions, count: int) -> None:
        self._random, self._values = conditions.random(0), np.zeros(count)

    def next(self, seconds: float) -> Floats:
        """Advance every walk by so many seconds, and return their values."""
        kept = math.exp(-seconds / LOAD_MEMORY_S)
        self._values = kept * self._values + math.sqrt(1 - kept**2) * self._random.standard_normal(len(self._values))
        return self._values


class Meters:
    def __init__(self, conditions: Conditions) -> None:
        self._random, self._noise = conditions.random(1), conditions.noise

    def noisy(self, truth: Mapping[str, float]) -> dict[str, float]:
        """The true values, by signal, each with a random relative error that depends on its quantity."""
        errors = (self._noise * self._random.standard_normal(len(truth))).tolist()
        return {
            signal: value * (1 + error * NOISE_SHARE[quantity_of(signal)])
            for (signal, value), error in zip(truth.items(), errors, strict=True)
        }


def metered(
    network: Network, vm: Floats, unit_power: Complexes, unit_w: Floats, load_power: Complexes
) -> dict[str, float]:
    """The signals of every unit and load. A unit at zero frequency is out."""
    values: dict[str, float] = {}
    names = [*(unit.name for unit in network.units), *network.loads.names]
    powers = np.append(unit_power, load_power) * network.base_kva
    voltages = vm[[*(unit.node for unit in network.units), *network.loads.node]]
    for name, s, v in zip(names, powers.tolist(), voltages.tolist(), strict=True):
        values |= {f"{name}.p_kw": s.real, f"{name}.q_kvar": s.imag, f"{name}.v_pu": v}
    for unit, w in zip(network.units, unit_w.tolist(), strict=True):
        values[f"{unit.name}.frequency_hz"] = w * network.frequency_hz
        values[f"{unit.name}.{'closed' if unit.control is Control.STIFF else 'running'}"] = float(w != 0)
    return values
