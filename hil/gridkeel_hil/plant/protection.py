"""The plant's protection. The thresholds are ours, typical of inverter relays, and no vendor's."""

import numpy as np

from gridkeel.dynamics.simulation import Sample
from gridkeel.network.model import Control, Network

OVERCURRENT = 1.5  # of the rating
VOLTAGE = (0.7, 1.25)
FREQUENCY = 0.05  # either side of nominal
PICKUP_S = 0.1
MACHINE_PICKUP_S = 2.0  # windings take far longer to overheat than transistors


class Protection:
    """Trips once a unit has spent PICKUP_S outside its bounds. Time inside them counts back, but only slowly, so an
    oscillation whose peaks alone are outside still trips it. A source that passes half a turn from its island's
    reference trips it at once."""

    def __init__(self, network: Network) -> None:
        self._network, self._units = network, network.units_with(Control.FORMING, Control.FOLLOWING)
        units = [network.units[k] for k in self._units]
        self._nodes = [unit.node for unit in units]
        self._rating = np.array([unit.rating for unit in units])
        self._outside_s = np.zeros(len(units))
        self._pickup_s = np.array([MACHINE_PICKUP_S if unit.rotating else PICKUP_S for unit in units])
        self._rotors = np.ones(len(units), dtype=complex)

    def watch(self, sample: Sample, seconds: float) -> str | None:
        """The reason to trip, if there is one."""
        before, self._rotors = self._rotors, np.exp(1j * sample.unit_angle[self._units])
        slipped = (before.real < 0) & (self._rotors.real < 0) & (before.imag * self._rotors.imag < 0)
        if slipped.any():
            return f"{self._network.units[self._units[int(np.argmax(slipped))]].name} lost synchronism"
        vm, w = sample.vm[self._nodes], sample.unit_w[self._units]
        current = np.abs(sample.unit_power[self._units]) / np.maximum(vm, 1e-6) / self._rating
        overloaded, off_frequency = current > OVERCURRENT, np.abs(w - 1) > FREQUENCY
        outside = overloaded | off_frequency | ~((vm >= VOLTAGE[0]) & (vm <= VOLTAGE[1]))
        outside &= w != 0  # a unit that is out, or in the dark, has nothing to trip
        self._outside_s = np.maximum(self._outside_s + np.where(outside, seconds, -seconds / 10), 0)
        if not (self._outside_s >= self._pickup_s).any():
            return None
        k = int(np.argmax(self._outside_s / self._pickup_s))
        name = self._network.units[self._units[k]].name
        if overloaded[k]:
            return f"{name} carried {current[k]:.2f} times its rated current"
        return f"{name} ran at " + (
            f"{w[k] * self._network.frequency_hz:.2f} Hz" if off_frequency[k] else f"{vm[k]:.3f} pu"
        )
