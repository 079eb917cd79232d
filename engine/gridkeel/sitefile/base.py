"""The per-unit base at one bus."""

import math
from dataclasses import dataclass

from gridkeel.schema import site as schema


class NoVoltageError(Exception):
    """Ohms, volts or amperes were given at a bus whose nominal voltage is not known."""


@dataclass(frozen=True)
class Base:
    kva: float
    given_kv: float
    hz: float

    @property
    def kv(self) -> float:
        if not self.given_kv:
            raise NoVoltageError
        return self.given_kv

    @property
    def ohm(self) -> float:
        return 1e3 * self.kv**2 / self.kva

    def power(self, value: float | None, absent: float = math.inf) -> float:
        return absent if value is None else value / self.kva

    def current(self, amperes: float | None) -> float:
        return math.inf if amperes is None else amperes * math.sqrt(3) * self.kv / self.kva

    def reactance(self, millihenry: float) -> float:
        return 2 * math.pi * self.hz * millihenry * 1e-3 / self.ohm

    def susceptance(self, microfarad: float) -> float:
        return microfarad and 2 * math.pi * self.hz * microfarad * 1e-6 * self.ohm

    def impedance(self, given: schema.Impedance) -> complex:
        z = complex(given.r_pu or 0, given.x_pu or 0)
        if given.r_ohm or given.x_ohm or given.l_mh:
            z += complex(given.r_ohm or 0, given.x_ohm or 0) / self.ohm + 1j * self.reactance(given.l_mh or 0)
        return z

    def gain(self, key: str, value: float) -> float:
        """A droop gain that is given under this key."""
        if key == "hz_per_kw":
            return value * self.kva / self.hz
        return value * self.kva / (1e3 * self.kv) if key == "v_per_kvar" else value
