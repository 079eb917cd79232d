"""Readings, control laws and priors as the rows of a least-squares problem, each with its standard deviation."""

from collections.abc import Mapping
from statistics import median

import numpy as np

from gridkeel.errors import EstimationError, quoted
from gridkeel.estimation.wls import rows
from gridkeel.network.model import Control, Network
from gridkeel.numerics.arrays import Complexes, Floats
from gridkeel.schema.site import Estimation

PLAUSIBLE_VOLTAGE = (0.5, 1.5)
PLAUSIBLE_FREQUENCY = (0.92, 1.08)
PLAUSIBLE_POWER = 20  # times the element's rating
FREQUENCY_ERROR_HZ = 0.02
# Control laws hold only in steady state. They are loose, and decide between two meters that contradict each other.
LAW_POWER, LAW_VOLTAGE, GRID_VOLTAGE = 0.06, 0.01, 0.05
SWING = 3.0  # power swings this much more than the filtered power that frequency shows
PRIOR_ANGLE, PRIOR_COMMON = 0.2, 2.0


def ratings(network: Network) -> Complexes:
    """The loads as the site file has them; one that it gives as nothing is taken as small and slightly inductive."""
    s = network.loads.s
    return np.where(s == 0, (0.1 * np.abs(s).max(initial=0) or 0.1) * (1 + 0.3j), s)


class Observations:
    """`ignored` holds each reading that is not used, with the reason."""

    def __init__(self, network: Network, measurements: Mapping[str, float], errors: Estimation) -> None:
        self._network, self._errors, self._at = network, errors, rows(network)
        at = self._at
        self.seen, self._sigma = np.zeros(at.size), np.full(at.size, np.inf)
        self.signals: dict[int, str] = {}
        self.ignored: dict[str, str] = {}
        load_size = np.abs(ratings(network))
        unit_size = np.array([u.rating if np.isfinite(u.rating) else load_size.sum() or 1.0 for u in network.units])
        for names, sizes, places in (
            ([unit.name for unit in network.units], unit_size, (at.unit_p, at.unit_q, at.unit_v)),
            (network.loads.names, load_size, (at.load_p, at.load_q, at.load_v)),
        ):
            for k, name in enumerate(names):
                for quantity, place in zip(("p_kw", "q_kvar", "v_pu"), places, strict=True):
                    if (signal := f"{name}.{quantity}") in measurements:
                        self._add(place.start + k, signal, measurements[signal], max(sizes[k], 0.01 * sizes.max()))
        if not self.signals:
            raise EstimationError("there is no usable reading")
        self.offered = len(self.signals) + len(self.ignored)
        swing = self._add_frequency(measurements)
        for k, unit in enumerate(network.units):
            stiff, forming = unit.control is Control.STIFF, unit.control is Control.FORMING
            power = LAW_POWER * unit_size[k]
            self._sigma[at.p_law.start + k] = np.inf if stiff else power
            self._sigma[at.v_law.start + k] = GRID_VOLTAGE if stiff else LAW_VOLTAGE if forming else power
            if forming and swing:
                # While the units swing against each other, their outputs are not those of any steady state.
                reach = np.inf if unit.forming.swing.inertia else SWING * swing / unit.m  # a rotor swings without droop
                unsteady = [place.start + k for place in (at.unit_p, at.unit_q, at.p_law)]
                self._sigma[unsteady] = np.hypot(self._sigma[unsteady], min(reach, unit_size[k] / 5))

    def _add(self, row: int, signal: str, reading: float, size: float) -> None:
        if signal.endswith(".v_pu"):
            value, sigma = reading, self._errors.voltage_error
            plausible = PLAUSIBLE_VOLTAGE[0] <= value <= PLAUSIBLE_VOLTAGE[1]
        else:
            value = reading / self._network.base_kva
            sigma = self._errors.power_error * max(abs(value), size / 2)
            plausible = abs(value) <= PLAUSIBLE_POWER * size
        if plausible:
            self.seen[row], self._sigma[row], self.signals[row] = value, sigma, signal
        else:
            self.ignored[signal] = f"reads {reading:.6g}, which is not plausible"

    def _add_frequency(self, measurements: Mapping[str, float]) -> float:
        """Returns how far the units' frequencies are apart, beyond noise."""
        network, row = self._network, self._at.w.start
        nominal, signals = network.frequency_hz, (f"{unit.name}.frequency_hz" for unit in network.units)
        readings = {signal: measurements[signal] for signal in signals if signal in measurements}
        sane = {k: hz for k, hz in readings.items() if PLAUSIBLE_FREQUENCY[0] <= hz / nominal <= PLAUSIBLE_FREQUENCY[1]}
        if len(sane) < len(readings) / 2:
            raise EstimationError(f"the frequency reads {median(readings.values()):.6g} Hz on a {nominal:g} Hz site")
        self.ignored |= {k: f"reads {hz:.6g}, which is not plausible" for k, hz in readings.items() if k not in sane}
        self.seen[row] = median(sane.values()) / nominal if sane else 1.0
        if network.islanded:
            self._sigma[row] = FREQUENCY_ERROR_HZ / nominal if sane else 0.05
        return max(0.0, float(np.ptp([*sane.values()] or [0])) - FREQUENCY_ERROR_HZ / 4) / nominal

    @property
    def sigma(self) -> Floats:
        """Each row's standard deviation, infinite if it is unused. A prior serves only a load with no reading."""
        at, sigma = self._at, self._sigma.copy()
        no_p, no_q = np.isinf(sigma[at.load_p]), np.isinf(sigma[at.load_q])
        sigma[at.prior_size] = np.where(no_p, self._errors.load_error, np.inf)
        sigma[at.prior_angle] = np.where(no_p | no_q, PRIOR_ANGLE * self._errors.load_error, np.inf)
        sigma[at.prior_common] = PRIOR_COMMON
        return sigma

    def distrust_power_law(self, unit: int) -> None:
        """Leave out the active power law of the unit with this number, so that it need not give its setpoint."""
        self._sigma[self._at.p_law.start + unit] = np.inf

    def discard(self, row: int) -> None:
        """Leave out the reading in this row as bad data, and note it in `ignored`."""
        signal, self._sigma[row] = self.signals.pop(row), np.inf
        reading = self.seen[row] * (1 if signal.endswith(".v_pu") else self._network.base_kva)
        self.ignored[signal] = f"reads {reading:.5g}, against the other readings"

    def describe(self, row: int) -> str:
        """What it means if this row, which is no reading, does not fit: a clause for a message."""
        at, network = self._at, self._network
        for place in (at.p_law, at.v_law):
            if place.start <= row < place.stop:
                return f"{quoted(network.units[row - place.start].name)} does not act as its settings say"
        for place in (at.prior_size, at.prior_angle):
            if place.start <= row < place.stop:
                return f"load {quoted(network.loads.names[row - place.start])} would be nothing like its rating"
        if row == at.w.start:
            return "the frequency does not fit the units' outputs"
        return "the loads are far off their ratings"
