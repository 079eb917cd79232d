"""The simulated microgrid: physics, wandering loads, meters and protection. It knows nothing of the optimiser."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridkeel.dynamics.simulation import Sample, Simulation
from gridkeel.errors import ModelError
from gridkeel.margins.contingency import Event
from gridkeel.network import Control
from gridkeel.setpoints import from_settings, standing, to_settings
from gridkeel.site import Site
from gridkeel_hil.protection import Protection

STEP_S = 0.02
LOAD_MEMORY_S = 120.0
LOAD_CHANGE_S = 1.0
# Meters are better at voltage than at power, and better still at frequency.
NOISE_SHARE = {"p_kw": 1.0, "q_kvar": 1.0, "v_pu": 0.2, "frequency_hz": 0.005, "running": 0.0}


@dataclass(frozen=True)
class Conditions:
    noise: float = 0.002  # the standard deviation of a power reading, as a part of it
    load_variation: float = 0.05  # the long-run standard deviation of each load, as a part of its rating
    seed: int = 0


class Plant:
    def __init__(self, site: Site, conditions: Conditions) -> None:
        self._network, self._conditions = site.network, conditions
        setpoints = standing(site.network)
        self.settings = to_settings(site.network, setpoints)
        self.simulation = Simulation(site.network, setpoints, site.detail)
        self.tripped: str | None = None
        self._protection = Protection(site.network)
        # Separate streams, so that how often the meters are read does not change the loads.
        self._load_random, self._meter_random = np.random.default_rng(conditions.seed).spawn(2)
        self._wander, self._next_change = np.zeros(len(site.network.loads.names)), LOAD_CHANGE_S

    def command(self, settings: Mapping[str, float]) -> None:
        """Put settings in force. Like a real controller it takes any finite ones, however unwise."""
        self.settings |= settings
        self.simulation.setpoints = from_settings(self._network, self.settings)

    def suffer(self, event: Event) -> None:
        """Trip units, open lines and step loads, on top of whatever has happened before."""
        self.simulation.switch(self.simulation.outage | event.outage, event.loaded(self.simulation.network))

    def step(self, seconds: float = STEP_S) -> None:
        """Advance in time. A trip blacks out the whole plant, for good."""
        if self.tripped:
            return
        if self.simulation.time >= self._next_change and self._conditions.load_variation:
            self._change_loads()
        try:
            self.tripped = self._protection.watch(self.simulation.step(seconds), seconds)
        except ModelError:
            self.tripped = "voltages and currents ran away"

    def _change_loads(self) -> None:
        kept = math.exp(-LOAD_CHANGE_S / LOAD_MEMORY_S)
        shock = self._load_random.standard_normal(len(self._wander))
        self._wander = kept * self._wander + math.sqrt(1 - kept**2) * self._conditions.load_variation * shock
        self.simulation.load_level = np.exp(self._wander)
        self._next_change += LOAD_CHANGE_S

    def truth(self) -> dict[str, float]:
        """Every measurable signal, without noise."""
        network = self._network
        sample = Sample.dark(network) if self.tripped else self.simulation.sample
        values: dict[str, float] = {}
        names = [*(unit.name for unit in network.units), *network.loads.names]
        powers = np.append(sample.unit_power, sample.load_power) * network.base_kva
        voltages = sample.vm[[*(unit.node for unit in network.units), *network.loads.node]]
        for name, s, vm in zip(names, powers.tolist(), voltages.tolist(), strict=True):
            values |= {f"{name}.p_kw": s.real, f"{name}.q_kvar": s.imag, f"{name}.v_pu": vm}
        for unit, w in zip(network.units, sample.unit_w.tolist(), strict=True):
            values[f"{unit.name}.frequency_hz"] = w * network.frequency_hz
            if unit.control is not Control.STIFF:
                values[f"{unit.name}.running"] = float(w != 0)
        return values

    def readings(self) -> dict[str, float]:
        """What the devices show: measurements with noise, and the settings in force."""
        truth = self.truth()
        errors = (self._conditions.noise * self._meter_random.standard_normal(len(truth))).tolist()
        noisy = {
            signal: value * (1 + error * NOISE_SHARE[signal.rpartition(".")[2]])
            for (signal, value), error in zip(truth.items(), errors, strict=True)
        }
        return noisy | self.settings
