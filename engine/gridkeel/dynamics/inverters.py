"""The differential equations of grid-forming and grid-following inverters.

Phasors are in the common frame unless a comment says that they are in the inverter's own. Time is in seconds.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from gridkeel.dynamics.circuit import SAGGED
from gridkeel.dynamics.states import States
from gridkeel.network.model import FollowingDynamics, FormingDynamics, InnerLoops
from gridkeel.numerics.symbolic import Expr, Phasor

PLL_DAMPING = np.sqrt(0.5)


@dataclass(frozen=True)
class Command:
    """One unit's setpoints and gains."""

    p: Expr
    q: Expr
    v: Expr
    m: Expr
    n: Expr


@dataclass(frozen=True)
class AtRest:
    """One unit's terminal at an equilibrium."""

    voltage: Phasor
    current: Phasor
    w: Expr


class FormingInverter:
    """Droop on filtered power: w = 1 - m (p - p_set) and |e| = v_set - n (q - q_set)."""

    def __init__(
        self,
        states: States,
        name: str,
        owner: int,
        data: FormingDynamics,
        command: Command,
        rest: AtRest,
        *,
        is_frame: bool,
        w_nominal: float,
    ) -> None:
        self._states, self._data, self._w_nominal = states, data, w_nominal
        power = rest.voltage * rest.current.conj()
        self._power = Phasor(states.real(f"{name}.p", power.re, owner), states.real(f"{name}.q", power.im, owner))
        # Angles have no owner: they are relative to the frame's unit, which would be left out of every mode.
        self._is_frame = is_frame
        self.angle = states.angle(f"{name}.angle", None if is_frame else rest.voltage.angle())
        self._turn = Phasor.polar(1, self.angle)
        self.w = 1 - command.m * (self._power.re - command.p)
        self._wanted = Phasor(command.v - command.n * (self._power.im - command.q), 0)
        self._inner = data.inner and _FilterAndLoops(states, name, owner, data.inner, rest)
        self.voltage = (self._inner.v_o if self._inner else self._wanted) * self._turn

    def drive(self, current: Phasor, w_frame: Expr) -> None:
        """Give the states their derivatives, now that the output current is known."""
        self._states.evolve(self._power, (self.voltage * current.conj() - self._power) * self._data.power_filter_rad_s)
        if not self._is_frame:
            self._states.evolve(self.angle, self._w_nominal * (self.w - w_frame))
        if self._inner:
            self._inner.drive(self._wanted, current * self._turn.conj(), self.w, self._w_nominal)


class _FilterAndLoops:
    """An LC filter under cascaded voltage and current PI loops, all in the inverter's own frame."""

    def __init__(self, states: States, name: str, owner: int, data: InnerLoops, rest: AtRest) -> None:
        self._states, self._data = states, data
        v_o = Phasor(ca.sqrt(rest.voltage.abs2()), 0)
        i_o = rest.current * v_o / rest.voltage
        i_l = i_o + v_o.times_j() * (rest.w * data.bf)
        voltage_integral = i_l - i_o * data.feedforward - v_o.times_j() * data.bf
        current_integral = v_o + i_l * Phasor(data.rf, (rest.w - 1) * data.xf)
        self.v_o = states.own_phasor(f"{name}.v_o", v_o, owner)
        self._i_l = states.own_phasor(f"{name}.i_l", i_l, owner)
        self._voltage_integral = states.own_phasor(f"{name}.voltage_integral", voltage_integral, owner)
        self._current_integral = states.own_phasor(f"{name}.current_integral", current_integral, owner)

    def drive(self, wanted: Phasor, i_o: Phasor, w: Expr, w_nominal: float) -> None:
        data, v_o, i_l, evolve = self._data, self.v_o, self._i_l, self._states.evolve
        v_error = wanted - v_o
        i_wanted = i_o * data.feedforward + v_o.times_j() * data.bf + v_error * data.kpv + self._voltage_integral
        i_error = i_wanted - i_l
        v_bridge = i_l.times_j() * data.xf + i_error * data.kpc + self._current_integral
        evolve(self._voltage_integral, v_error * data.kiv)
        evolve(self._current_integral, i_error * data.kic)
        evolve(i_l, (v_bridge - v_o - i_l * Phasor(data.rf, w * data.xf)) * (w_nominal / data.xf))
        evolve(v_o, (i_l - i_o - v_o.times_j() * (w * data.bf)) * (w_nominal / data.bf))


class FollowingInverter:
    """A current source with a first-order current loop, aligned by a second-order phase-locked loop (PLL)."""

    def __init__(
        self, states: States, name: str, owner: int | None, data: FollowingDynamics, command: Command, rest: AtRest
    ) -> None:
        self._states, self._data, self._command = states, data, command
        self.current = states.phasor(f"{name}.i", rest.current, owner)
        self._angle = states.angle(f"{name}.pll_angle", rest.voltage.angle(), owner)
        self._magnitude = states.real(f"{name}.pll_voltage", ca.sqrt(rest.voltage.abs2()), owner)
        self.w = states.real(f"{name}.pll_frequency", rest.w, owner)

    def drive(self, voltage: Phasor, w_frame: Expr, w_nominal: float, common_acceleration: Expr) -> Phasor:
        """Give the states their derivatives, and return that of the current."""
        data, turn, evolve = self._data, Phasor.polar(1, self._angle), self._states.evolve
        seen = voltage * turn.conj()
        slip = w_nominal * (self.w - w_frame) + 2 * PLL_DAMPING * data.pll_rad_s * seen.im
        evolve(self._angle, slip)
        evolve(self.w, data.pll_rad_s**2 / w_nominal * seen.im - common_acceleration)
        evolve(self._magnitude, data.pll_rad_s * (seen.re - self._magnitude))
        wanted = Phasor(self._command.p, -self._command.q) * turn * (1 / ca.fmax(self._magnitude, SAGGED))
        rate: Phasor = (wanted - self.current) * (1 / data.current_loop_s) + self.current.times_j() * slip
        evolve(self.current, rate)
        return rate
