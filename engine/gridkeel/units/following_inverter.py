"""A grid-following inverter: a current source with a first-order current loop, aligned by a phase-locked loop (PLL)."""

import math
from dataclasses import dataclass

import casadi as ca

from gridkeel.files.keys import Positive
from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.units.equations import SAGGED, Context, CurrentSource
from gridkeel.units.interface import Converted, FollowingModel
from gridkeel.units.keys import Base, CommonKeys

PLL_DAMPING = math.sqrt(0.5)


class FollowingKeys(CommonKeys):
    current_loop_ms: Positive | None = None
    pll_hz: Positive | None = None


@dataclass(frozen=True)
class FollowingInverter(FollowingModel):
    control = "grid-following"
    name = "pll"
    label = "a grid-following inverter"
    keys = FollowingKeys

    current_loop_s: float
    pll_rad_s: float

    @classmethod
    def from_keys(cls, keys: FollowingKeys, base: Base) -> Converted:
        lag_s = keys.current_loop_ms / 1e3 if keys.current_loop_ms else TYPICAL.current_loop_s
        return Converted(cls(lag_s, 2 * math.pi * keys.pll_hz if keys.pll_hz else TYPICAL.pll_rad_s))

    def equations(self, context: Context) -> CurrentSource:
        return _Equations(context, self)


TYPICAL = FollowingInverter(current_loop_s=0.01, pll_rad_s=2 * math.pi * 5)


class _Equations:
    def __init__(self, context: Context, data: FollowingInverter) -> None:
        self._context, self._data, rest = context, data, context.rest
        self.current = context.states.phasor(f"{context.name}.i", rest.current, context.owner)
        self._angle = context.states.angle(f"{context.name}.pll_angle", rest.voltage.angle(), context.owner)
        self._magnitude = context.state("pll_voltage", rest.vm)
        self.w = context.state("pll_frequency", rest.w)

    def drive(self, bus_voltage: Phasor, w_frame: Expr, drift: Expr) -> Phasor:
        data, context, evolve = self._data, self._context, self._context.states.evolve
        turn = Phasor.polar(1, self._angle)
        seen = bus_voltage * turn.conj()
        slip = context.w_nominal * (self.w - w_frame) + 2 * PLL_DAMPING * data.pll_rad_s * seen.im
        evolve(self._angle, slip)
        evolve(self.w, data.pll_rad_s**2 / context.w_nominal * seen.im - drift)
        evolve(self._magnitude, data.pll_rad_s * (seen.re - self._magnitude))
        wanted = Phasor(context.command.p, -context.command.q) * turn * (1 / ca.fmax(self._magnitude, SAGGED))
        rate: Phasor = (wanted - self.current) * (1 / data.current_loop_s) + self.current.times_j() * slip
        evolve(self.current, rate)
        return rate
