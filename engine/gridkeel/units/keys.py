"""The site keys that every unit has, and the per-unit base that a model converts its own keys to."""

import math
from dataclasses import dataclass

from gridkeel.files.keys import Name, NonNegative, Number, Positive, Section, Voltage


class PartialTable(Section):
    """A table that a dyr file, [generators] and [[generator]] fill in key by key, so any key may be left out of one."""


class Impedance(Section):
    r_ohm: NonNegative | None = None
    l_mh: NonNegative | None = None
    x_ohm: NonNegative | None = None
    r_pu: NonNegative | None = None
    x_pu: NonNegative | None = None

    def problems(self) -> list[str]:
        found = self._one_of(("r_ohm", "r_pu"), ("l_mh", "x_ohm", "x_pu"))
        if not found and max(getattr(self, key) or 0 for key in Impedance.model_fields) < 1e-9:
            return ["the impedance is zero: give it a resistance or an inductance"]
        return found


class Cost(Section):
    per_kw2_h: NonNegative = 0.0
    per_kwh: Number = 0.0
    per_h: Number = 0.0


class Setpoint(Section):
    p_kw: Number = 0.0
    q_kvar: Number = 0.0
    v_pu: Voltage = 1.0


class CommonKeys(Section):
    """A model's keys extend these. Each must have the default None, which stands for "not given"."""

    control: str | None = None
    model: Name | None = None
    p_min_kw: Number | None = None
    p_max_kw: Number | None = None
    q_min_kvar: Number | None = None
    q_max_kvar: Number | None = None
    s_max_kva: Positive | None = None
    cost: Cost | None = None
    setpoint: Setpoint | None = None


class NoVoltageError(Exception):
    """Ohms, volts or amperes were given at a bus whose nominal voltage is not known."""


@dataclass(frozen=True)
class Base:
    """The per-unit base at one bus."""

    kva: float
    given_kv: float
    hz: float
    unit_kva: float = 0.0  # the rating that a network file gives the unit being converted, if it does

    @property
    def kv(self) -> float:
        """The nominal voltage. Raises `NoVoltageError` if the network file gives none."""
        if not self.given_kv:
            raise NoVoltageError
        return self.given_kv

    @property
    def ohm(self) -> float:
        """The ohms in one per unit of impedance."""
        return 1e3 * self.kv**2 / self.kva

    def power(self, value: float | None, absent: float = math.inf) -> float:
        """kW, kvar or kVA in per unit, or `absent` for None."""
        return absent if value is None else value / self.kva

    def current(self, amperes: float | None) -> float:
        """A line current in per unit, infinite for None."""
        return math.inf if amperes is None else amperes * math.sqrt(3) * self.kv / self.kva

    def reactance(self, millihenry: float) -> float:
        """An inductance as its reactance at nominal frequency, in per unit."""
        return 2 * math.pi * self.hz * millihenry * 1e-3 / self.ohm

    def susceptance(self, microfarad: float) -> float:
        """A capacitance as its susceptance at nominal frequency, in per unit."""
        return microfarad and 2 * math.pi * self.hz * microfarad * 1e-6 * self.ohm

    def impedance(self, given: Impedance) -> complex:
        """r + jx in per unit, from whichever keys give them."""
        z = complex(given.r_pu or 0, given.x_pu or 0)
        if given.r_ohm or given.x_ohm or given.l_mh:
            z += complex(given.r_ohm or 0, given.x_ohm or 0) / self.ohm + 1j * self.reactance(given.l_mh or 0)
        return z

    def gain(self, key: str, value: float) -> float:
        """A droop gain in per unit, from its value under the site key `key`."""
        if key == "hz_per_kw":
            return value * self.kva / self.hz
        return value * self.kva / (1e3 * self.kv) if key == "v_per_kvar" else value
