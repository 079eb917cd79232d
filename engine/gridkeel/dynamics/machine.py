"""The differential equations of a synchronous machine with its exciter and governor (Sauer and Pai, chapters 5 and 7).

Torque is taken as power, and stator losses do not brake the rotor.
"""

import casadi as ca

from gridkeel.dynamics.circuit import Saliency
from gridkeel.dynamics.inverters import AtRest, Command
from gridkeel.dynamics.states import States
from gridkeel.network.machines import Exciter, Governor, Machine
from gridkeel.network.model import Unit
from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.powerflow.droop import regulator_output, rotor_at, voltage_reference

STOP_S = 2e-3  # a limited state closes on its limit with this time constant, so that its rate stays continuous


def rotor_angle(machine: Machine, rest: AtRest) -> Expr:
    power = rest.voltage * rest.current.conj()
    return rest.voltage.angle() + rotor_at(machine, power.re, power.im, ca.sqrt(rest.voltage.abs2())).load_angle


def _within(rate: Expr, state: Expr, low: float, high: float) -> Expr:
    """A limit without wind-up."""
    rate = rate if high == ca.inf else ca.fmin(rate, (high - state) / STOP_S)
    return rate if low == -ca.inf else ca.fmax(rate, (low - state) / STOP_S)


class SynchronousMachine:
    """`limited` adds the limits of regulator and valve. With `fixed_speed`, the others' speeds are relative to it."""

    def __init__(
        self,
        states: States,
        unit: Unit,
        owner: int,
        command: Command,
        rest: AtRest,
        *,
        is_frame: bool,
        fixed_speed: bool,
        limited: bool,
        w_nominal: float,
    ) -> None:
        assert unit.machine
        name, data, power = unit.name, unit.machine, rest.voltage * rest.current.conj()
        self._states, self._data, self._command, self._w_nominal = states, data, command, w_nominal
        self._is_frame, self._fixed_speed = is_frame, fixed_speed
        vm = ca.sqrt(rest.voltage.abs2())
        rotor = rotor_at(data, power.re, power.im, vm)
        self.angle = states.angle(f"{name}.angle", None if is_frame else rotor_angle(data, rest))
        self.w = 1.0 if fixed_speed else states.real(f"{name}.speed", rest.w, owner)
        self._reference = voltage_reference(unit, command.p, command.q, command.v, command.n)
        self._emf = Phasor(
            states.real(f"{name}.emf_q", rotor.emf.re, owner) if data.td1_s else self._reference,
            states.real(f"{name}.emf_d", rotor.emf.im, owner) if data.tq1_s else 0,
        )
        self._exciter = data.exciter and _Exciter(states, name, owner, data.exciter, rotor.field, vm, limited)
        shaft = power.re + data.damping * (rest.w - 1)
        self._governor = data.governor and _Governor(states, name, owner, data.governor, shaft, limited)
        self.saliency = Saliency(Phasor.polar(1, self.angle), data.xq1 - data.xd1)
        self.voltage = self._emf * self.saliency.turn

    def acceleration(self, current: Phasor) -> Expr:
        data = self._data
        inner = self.voltage - self.saliency.drop(current)
        load = (inner * current.conj()).re - data.r * current.abs2()
        shaft = self._governor.shaft if self._governor else self._command.p
        return (shaft - load - data.damping * (self.w - 1)) / (2 * data.inertia_s)

    def drive(self, current: Phasor, terminal: Phasor, w_frame: Expr, common_acceleration: Expr) -> None:
        data, command, evolve = self._data, self._command, self._states.evolve
        own, field = current * self.saliency.turn.conj(), self._exciter.field if self._exciter else self._reference
        if not self._is_frame:
            evolve(self.angle, self._w_nominal * (self.w - w_frame))
        if not self._fixed_speed:
            evolve(self.w, self.acceleration(current) - common_acceleration)
        if data.td1_s:
            evolve(self._emf.re, (field - self._emf.re + (data.xd - data.xd1) * own.im) / data.td1_s)
        if data.tq1_s:
            evolve(self._emf.im, (-self._emf.im - (data.xq - data.xq1) * own.re) / data.tq1_s)
        if self._exciter:
            compensation = command.n * (terminal * current.conj()).im
            self._exciter.drive(self._reference - compensation, ca.sqrt(terminal.abs2() + 1e-30))
        if self._governor:
            self._governor.drive(command.p - (self.w - 1) / command.m)


class _Exciter:
    def __init__(
        self, states: States, name: str, owner: int, data: Exciter, field: Expr, vm: Expr, limited: bool
    ) -> None:
        self._states, self._data = states, data
        self._limits = (data.vr_min, data.vr_max) if limited else (-ca.inf, ca.inf)
        self.field = states.real(f"{name}.field", field, owner)
        self._output = states.real(f"{name}.regulator", regulator_output(data, field), owner)
        self._lagged = states.real(f"{name}.rate_feedback", field, owner) if data.kf else None
        self._sensed = states.real(f"{name}.sensed_voltage", vm, owner) if data.tr_s else None

    def drive(self, reference: Expr, vm: Expr) -> None:
        data, evolve = self._data, self._states.evolve
        error = reference - (vm if self._sensed is None else self._sensed)
        if self._sensed is not None:
            evolve(self._sensed, (vm - self._sensed) / data.tr_s)
        if self._lagged is not None:
            rise = (self.field - self._lagged) / data.tf_s
            evolve(self._lagged, rise)
            error -= data.kf * rise
        evolve(self._output, _within((data.ka * error - self._output) / data.ta_s, self._output, *self._limits))
        evolve(self.field, (self._output - regulator_output(data, self.field)) / data.te_s)


class _Governor:
    def __init__(self, states: States, name: str, owner: int, data: Governor, power: Expr, limited: bool) -> None:
        self._states, self._data = states, data
        self._limits = (data.valve_min, data.valve_max) if limited else (-ca.inf, ca.inf)
        self.shaft = self._valve = states.real(f"{name}.valve", power, owner)
        self._lagged = states.real(f"{name}.turbine", power, owner) if data.lag_s != data.lead_s else None
        if self._lagged is not None:
            self.shaft = self._lagged + data.lead_s / data.lag_s * (self._valve - self._lagged)

    def drive(self, wanted: Expr) -> None:
        data, evolve = self._data, self._states.evolve
        evolve(self._valve, _within((wanted - self._valve) / data.valve_s, self._valve, *self._limits))
        if self._lagged is not None:
            evolve(self._lagged, (self._valve - self._lagged) / data.lag_s)
