"""A synchronous machine with its exciter and governor (Sauer and Pai, chapters 5 and 7). docs/machines.md has its keys.

Torque is taken as power, and stator losses do not brake the rotor. A name that ends in 1 is a transient value: xd1 is
x'd. The setpoints are an operating point at the terminal. From them the controller works out the reference that keeps
that point, as a simulator does when it initialises an exciter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import casadi as ca
from pydantic import Field

from gridkeel.files.keys import NonNegative, Number
from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.units.equations import AtRest, Context, Saliency, VoltageSource
from gridkeel.units.interface import Converted, FormingModel, Governor, OwnLimit, SwingConstants
from gridkeel.units.keys import Base, CommonKeys, PartialTable

STOP_S = 2e-3  # a limited state closes on its limit with this time constant, so that its rate stays continuous
Seconds = Annotated[float, Field(ge=0, le=1000)]
Lag = Annotated[float, Field(ge=1e-4, le=1000)]
Reactance = Annotated[float, Field(ge=1e-5, le=100)]
_NEEDED = {"rotor": ("inertia_s", "xd1_pu"), "exciter": ("ka", "ta_s", "te_s"), "governor": ("droop_pct", "valve_s")}


class RotorKeys(PartialTable):
    base_kva: Annotated[float, Field(ge=1e-3, le=1e9)] | None = None
    inertia_s: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None
    damping_pu: NonNegative = 0.0
    r_pu: Annotated[float, Field(ge=0, le=1)] = 0.0
    xd1_pu: Reactance | None = None
    xd_pu: Reactance | None = None
    xq_pu: Reactance | None = None
    xq1_pu: Reactance | None = None
    td1_s: Lag | None = None
    tq1_s: Lag | None = None


class Exciter(PartialTable):
    """IEEE type 1. Its keys need no conversion, so they serve as its parameters too."""

    ka: Annotated[float, Field(ge=1e-2, le=1e5)] | None = None
    ta_s: Lag | None = None
    ke: Annotated[float, Field(ge=-10, le=10)] = 1.0
    te_s: Lag | None = None
    kf: Annotated[float, Field(ge=0, le=100)] = 0.0
    tf_s: Lag = 1.0
    tr_s: Seconds = 0.0
    vr_min_pu: Number | None = None
    vr_max_pu: Number | None = None
    saturation: Literal["exponential", "quadratic"] = "exponential"
    saturation_a: Annotated[float, Field(ge=-100, le=100)] = 0.0
    saturation_b: Annotated[float, Field(ge=0, le=100)] = 0.0
    droop_pct: Annotated[float, Field(ge=0, le=100)] = 0.0

    def regulator_output(self, field: Expr) -> Expr:
        """The one that keeps this field voltage steady, in per unit."""
        a, b = self.saturation_a, self.saturation_b
        lost = b * ca.fmax(field - a, 0) ** 2 if self.saturation == "quadratic" else a * field * ca.exp(b * field)
        return self.ke * field + lost


class GovernorKeys(PartialTable):
    droop_pct: Annotated[float, Field(ge=1e-3, le=100)] | None = None
    valve_s: Lag | None = None
    lead_s: Seconds = 0.0
    lag_s: Seconds = 0.0
    valve_min_pu: Number | None = None
    valve_max_pu: Number | None = None


class MachineKeys(CommonKeys):
    rotor: RotorKeys | None = None
    exciter: Exciter | None = None
    governor: GovernorKeys | None = None


def _between(low: float | None, high: float | None, scale: float = 1.0) -> tuple[float, float]:
    return -math.inf if low is None else low * scale, math.inf if high is None else high * scale


@dataclass(frozen=True)
class Rotor:
    """At rest. In the rotor's frame a phasor is q - jd."""

    load_angle: Expr  # ahead of the terminal voltage
    emf: Phasor  # behind the transient reactances
    field: Expr


@dataclass(frozen=True)
class Machine(FormingModel):
    """The two-axis model. An axis whose time constant is zero has no state, and with neither it is the classical."""

    control = "machine"
    name = "two-axis"
    label = "a machine"
    keys = MachineKeys
    rotating = True

    inertia_s: float
    damping: float
    r: float
    xd: float
    xq: float
    xd1: float
    xq1: float
    td1_s: float
    tq1_s: float
    exciter: Exciter | None
    governor: Governor | None

    @classmethod
    def missing(cls, keys: MachineKeys, rated: bool) -> Iterator[str]:
        rotor, exciter, governor = keys.rotor or RotorKeys(), keys.exciter, keys.governor
        for name, table in ("rotor", rotor), ("exciter", exciter), ("governor", governor):
            yield from (f"{name}.{key} is missing" for key in _NEEDED[name] if table and getattr(table, key) is None)
        if not (rated or rotor.base_kva or keys.s_max_kva):
            yield "rotor.base_kva is missing: it is the rating that the machine's per-unit values are on"
        for group in ("xd_pu", "xq_pu", "td1_s"), ("xq1_pu", "tq1_s"):
            if 0 < sum(getattr(rotor, key) is not None for key in group) < len(group):
                yield f"rotor: give all of {', '.join(group)}, or none"
        if not rotor.td1_s and (exciter or rotor.tq1_s):
            yield f"{'an exciter' if exciter else 'rotor.tq1_s'} needs the two-axis model: give xd_pu, xq_pu and td1_s"
        yield from (f"rotor: {problem}" for problem in rotor.misordered(("xd1_pu", "xd_pu"), ("xq1_pu", "xq_pu")))
        if exciter:
            yield from (f"exciter: {problem}" for problem in exciter.misordered(("vr_min_pu", "vr_max_pu")))
        if governor:
            yield from (f"governor: {problem}" for problem in governor.misordered(("valve_min_pu", "valve_max_pu")))
        if governor and governor.lead_s and not governor.lag_s:
            yield "governor.lead_s needs a lag_s above zero"
        if governor and (kva := rotor.base_kva or (not rated and keys.s_max_kva)):
            lowest, highest = _between(governor.valve_min_pu, governor.valve_max_pu, kva)
            p_min, p_max = _between(keys.p_min_kw, keys.p_max_kw)
            if lowest > p_max or highest < p_min:
                yield f"governor: the valve gives {lowest:g} to {highest:g} kW, none of it within p_min_kw and p_max_kw"

    @classmethod
    def from_keys(cls, keys: MachineKeys, base: Base) -> Converted:
        rotor, m, governor = keys.rotor, 0.0, None
        assert rotor and rotor.inertia_s and rotor.xd1_pu  # noqa: PT018
        size = (rotor.base_kva or base.unit_kva or keys.s_max_kva or math.nan) / base.kva
        if (own := keys.governor) and own.droop_pct and own.valve_s:
            valve = _between(own.valve_min_pu, own.valve_max_pu, size)
            m, governor = own.droop_pct / 100 / size, Governor(own.valve_s, own.lead_s, own.lag_s, *valve)
        xq = rotor.xq_pu or rotor.xd1_pu
        machine = cls(
            inertia_s=rotor.inertia_s * size,
            damping=rotor.damping_pu * size,
            r=rotor.r_pu / size,
            xd=(rotor.xd_pu or rotor.xd1_pu) / size,
            xq=xq / size,
            xd1=rotor.xd1_pu / size,
            xq1=(rotor.xq1_pu or xq) / size,
            td1_s=rotor.td1_s or 0.0,
            tq1_s=rotor.tq1_s or 0.0,
            exciter=keys.exciter,
            governor=governor,
        )
        return Converted(machine, m=m, n=keys.exciter.droop_pct / 100 / size if keys.exciter else 0.0)

    @property
    def swing(self) -> SwingConstants:
        # Without the stator's resistance: its loss would brake the rotor in a fault, which errs on the unsafe side.
        return SwingConstants(2 * self.inertia_s, self.damping, reactance=self.xd1, governor=self.governor)

    def rotor_at(self, p: Expr, q: Expr, vm: Expr) -> Rotor:
        """The rotor's steady state for this power and voltage at the terminal, in per unit and radians."""
        current = Phasor(p / vm, -q / vm)
        on_q_axis = Phasor(vm, 0) + current * Phasor(self.r, self.xq)
        size = ca.sqrt(on_q_axis.abs2())
        own = current * on_q_axis.conj() * (1 / size)
        field = size - (self.xd - self.xq) * own.im
        emf = Phasor(field + (self.xd - self.xd1) * own.im, -(self.xq - self.xq1) * own.re)
        return Rotor(on_q_axis.angle(), emf, field)

    def voltage_reference(self, p: Expr, q: Expr, vm: Expr, n: Expr) -> Expr:
        field = self.rotor_at(p, q, vm).field
        return vm + n * q + self.exciter.regulator_output(field) / self.exciter.ka if self.exciter else field

    def voltage_setpoints(self, p_set: Expr, p: Expr, q: Expr, vm: Expr, n: Expr) -> tuple[Expr, Expr]:
        symbols = ca.SX.sym("setpoints", 4)
        value = self.voltage_reference(*ca.vertsplit(symbols))
        evaluate = ca.Function("reference", [symbols], [value, ca.gradient(value, symbols)[1:3]])
        wanted, found = self.voltage_reference(p, q, vm, n), ca.vertcat(q, vm)
        for _ in range(4):  # Newton steps of least length
            reached, slope = evaluate(ca.vertcat(p_set, found, n))
            found = found + slope * (wanted - reached) / ca.sumsqr(slope)
        return found[0], found[1]

    def angle(self, rest: AtRest) -> Expr:
        return rest.voltage.angle() + self.rotor_at(rest.power.re, rest.power.im, rest.vm).load_angle

    def limits(self, p: Expr, q: Expr, vm: Expr) -> Iterator[OwnLimit]:
        if exciter := self.exciter:
            output = exciter.regulator_output(self.rotor_at(p, q, vm).field)
            yield "excitation", ("vr_min_pu", "vr_max_pu"), *_between(exciter.vr_min_pu, exciter.vr_max_pu), output

    def equations(self, context: Context) -> VoltageSource:
        return _Equations(context, self)


def _limited(context: Context, rate: Expr, state: Expr, low: float, high: float) -> Expr:
    """The rate of a state that stops at its limits, without wind-up."""
    rate = ca.fmin(rate, (high - state) / STOP_S) if context.limited and high < math.inf else rate
    return ca.fmax(rate, (low - state) / STOP_S) if context.limited and low > -math.inf else rate


class _Equations(VoltageSource):
    saliency: Saliency

    def __init__(self, context: Context, data: Machine) -> None:
        self._context, self._data, rest, command = context, data, context.rest, context.command
        rotor = data.rotor_at(rest.power.re, rest.power.im, rest.vm)
        self.angle = context.angle(data.angle(rest))
        self.w = 1.0 if context.fixed_speed else context.state("speed", rest.w)
        self._reference = data.voltage_reference(command.p, command.q, command.v, command.n)
        self._emf = Phasor(
            context.state("emf_q", rotor.emf.re) if data.td1_s else self._reference,
            context.state("emf_d", rotor.emf.im) if data.tq1_s else 0,
        )
        self._exciter = data.exciter and _Exciter(context, data.exciter, rotor.field)
        self._governor = data.governor and _Governor(
            context, data.governor, rest.power.re + data.damping * (rest.w - 1)
        )
        self.impedance = complex(data.r, data.xd1)
        self.saliency = Saliency(Phasor.polar(1, self.angle), data.xq1 - data.xd1)
        self.voltage = self._emf * self.saliency.turn

    def acceleration(self, current: Phasor) -> Expr:
        data, inner = self._data, self.voltage - self.saliency.drop(current)
        load = (inner * current.conj()).re - data.r * current.abs2()
        shaft = self._governor.shaft if self._governor else self._context.command.p
        return (shaft - load - data.damping * (self.w - 1)) / (2 * data.inertia_s)

    def drive(self, current: Phasor, bus_voltage: Phasor, drift: Expr) -> None:
        data, command, evolve = self._data, self._context.command, self._context.states.evolve
        own, field = current * self.saliency.turn.conj(), self._exciter.field if self._exciter else self._reference
        if not self._context.fixed_speed:
            evolve(self.w, self.acceleration(current) - drift)
        if data.td1_s:
            evolve(self._emf.re, (field - self._emf.re + (data.xd - data.xd1) * own.im) / data.td1_s)
        if data.tq1_s:
            evolve(self._emf.im, (-self._emf.im - (data.xq - data.xq1) * own.re) / data.tq1_s)
        if self._exciter:
            compensation = command.n * (bus_voltage * current.conj()).im
            self._exciter.drive(self._reference - compensation, ca.sqrt(bus_voltage.abs2() + 1e-30))
        if self._governor:
            self._governor.drive(command.p - (self.w - 1) / command.m)


class _Exciter:
    """Turns the error of the terminal voltage into the `field` voltage."""

    def __init__(self, context: Context, data: Exciter, field: Expr) -> None:
        self._context, self._data = context, data
        self.field = context.state("field", field)
        self._output = context.state("regulator", data.regulator_output(field))
        self._lagged = context.state("rate_feedback", field) if data.kf else None
        self._sensed = context.state("sensed_voltage", context.rest.vm) if data.tr_s else None

    def drive(self, reference: Expr, vm: Expr) -> None:
        data, evolve = self._data, self._context.states.evolve
        error = reference - (vm if self._sensed is None else self._sensed)
        if self._sensed is not None:
            evolve(self._sensed, (vm - self._sensed) / data.tr_s)
        if self._lagged is not None:
            rise = (self.field - self._lagged) / data.tf_s
            evolve(self._lagged, rise)
            error -= data.kf * rise
        rate = (data.ka * error - self._output) / data.ta_s
        evolve(self._output, _limited(self._context, rate, self._output, *_between(data.vr_min_pu, data.vr_max_pu)))
        evolve(self.field, (self._output - data.regulator_output(self.field)) / data.te_s)


class _Governor:
    """Turns the power that the droop asks for into the power on the `shaft`."""

    def __init__(self, context: Context, data: Governor, power: Expr) -> None:
        self._context, self._data = context, data
        self.shaft = self._valve = context.state("valve", power)
        self._lagged = context.state("turbine", power) if data.lag_s != data.lead_s else None
        if self._lagged is not None:
            self.shaft = self._lagged + data.lead_s / data.lag_s * (self._valve - self._lagged)

    def drive(self, wanted: Expr) -> None:
        data, evolve, valve = self._data, self._context.states.evolve, self._valve
        evolve(valve, _limited(self._context, (wanted - valve) / data.valve_s, valve, data.valve_min, data.valve_max))
        if self._lagged is not None:
            evolve(self._lagged, (valve - self._lagged) / data.lag_s)
