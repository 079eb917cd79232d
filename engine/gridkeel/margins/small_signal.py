"""The small-signal margin: every mode decays at least as fast as exp(-rate t)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.dynamics.linear import Linearisation, Modes, linearise
from gridkeel.dynamics.lyapunov import certify, with_network
from gridkeel.errors import ModelError
from gridkeel.margins import Margin
from gridkeel.numerics.arrays import dense
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint
from gridkeel.result import Certificate, Check, Mode

SMALLEST_SHARE = 0.01
SHOWN = 12


def has_modes(point: OperatingPoint) -> bool:
    """An island that has no inverter or machine, as the grid's side of an open tie, has nothing to go unstable."""
    return any(unit.dynamics for unit in point.network.units)


def critical(modes: Modes) -> Mode:
    """The first of these modes as a result shows it, in 1/s, rad/s and Hz."""
    value = complex(modes.values[0])
    shares = sorted(modes.participation(0).items(), key=lambda item: -item[1])
    return Mode(
        real_per_s=value.real,
        imag_rad_s=value.imag,
        frequency_hz=value.imag / (2 * np.pi),
        damping_ratio=-value.real / abs(value) if value else 0.0,
        participation={name: share for name, share in shares if share >= SMALLEST_SHARE},
    )


def named(mode: Mode, detail: Detail) -> str:
    """A mode's frequency and its main units, as the subject of a sentence."""
    which = f"a {mode.frequency_hz:.3g} Hz mode" if mode.frequency_hz else "a non-oscillating mode"
    return f"{which} of {', '.join(list(mode.participation)[:3]) or 'the lines'} on the {detail} model"


@dataclass(frozen=True)
class SmallSignal(Margin):
    rate: float
    detail: Detail
    name: str = "small-signal"

    def assess(self, point: OperatingPoint) -> Check:
        common: dict[str, Any] = {"name": self.name, "limit": self.rate, "unit": "1/s", "model": self.detail}
        if not has_modes(point):
            return Check(passed=True, **common)
        try:
            linear = linearise(point, self.detail)
            modes = linear.rightmost(SHOWN)
        except ModelError as error:
            return Check(passed=False, reason=str(error), **common)
        decay = -(mode := critical(modes)).real_per_s
        common["eigenvalues"] = [(value.real, value.imag) for value in modes.values.round(4).tolist()]
        common["spare"] = (decay - self.rate) / self.scale
        certificate = self._certificate(linear) if decay > self.rate else None
        reason = None if certificate else self._shortfall(mode)
        return Check(passed=reason is None, value=decay, reason=reason, mode=mode, certificate=certificate, **common)

    def holds(self, point: OperatingPoint) -> bool:
        """The certificate proves the decay, so the modes are not needed."""
        try:
            if not has_modes(point):
                return True
            return bool((linear := linearise(point, self.detail)).states and self._certificate(linear))
        except ModelError:
            return False

    def _certificate(self, linear: Linearisation) -> Certificate | None:
        certificate = certify(linear.matrix, self.rate, linear.states)
        if certificate and any(unit.rotating for unit in linear.point.network.units):
            return with_network(certificate, dense(linear.whole), self.rate)
        return certificate

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        if not has_modes(point):
            return []
        linear = linearise(point, self.detail)
        # Each unit brings a slow mode. All of them can end up on the margin, and a step that lifts one drops another.
        modes = linear.rightmost(2 + len(point.network.units))
        return [Cuts((-modes.values.real - self.rate) / self.scale, -linear.sensitivities(modes) / self.scale)]

    @property
    def scale(self) -> float:
        """The decay rate that one unit of a cut stands for."""
        return max(self.rate, 0.1)

    def _shortfall(self, mode: Mode) -> str:
        decay, subject = -mode.real_per_s, named(mode, self.detail)
        if decay > self.rate:
            return f"{subject} is so near decay_rate_per_s that no Lyapunov matrix could be checked"
        trend = f"grows at {-decay:.4g}/s" if decay < 0 else f"decays at only {decay:.4g}/s"
        return f"{subject} {trend}, and decay_rate_per_s is {self.rate:g}"
