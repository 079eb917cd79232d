"""What grid-forming inverters share. Each model supplies the outer loop of this chain:

    power filter -> outer loop -> voltage loop -> current loop -> LC filter -> coupling

Without inner loops, the terminal voltage is what the outer loop asks for.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from gridkeel.files.keys import PAIR, NonNegative, Positive, Section
from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.units.equations import Context, VoltageSource
from gridkeel.units.interface import Converted, FormingModel
from gridkeel.units.keys import Base, CommonKeys, Impedance

GAIN_KEYS = (("hz_per_kw", "p_pu"), ("v_per_kvar", "q_pu"))


class Droop(Section):
    hz_per_kw: Positive | None = None
    v_per_kvar: NonNegative | None = None
    p_pu: Positive | None = None
    q_pu: NonNegative | None = None

    def problems(self) -> list[str]:
        return self._one_of(*GAIN_KEYS)


class DroopRange(Section):
    hz_per_kw: Annotated[list[Positive], *PAIR] | None = None
    v_per_kvar: Annotated[list[NonNegative], *PAIR] | None = None
    p_pu: Annotated[list[Positive], *PAIR] | None = None
    q_pu: Annotated[list[NonNegative], *PAIR] | None = None

    def problems(self) -> list[str]:
        return self._one_of(*GAIN_KEYS, required=False)


class InnerLoopKeys(Section):
    lf_mh: Positive
    rf_ohm: NonNegative
    cf_uf: Positive
    feedforward: Annotated[float, Field(ge=0, le=2)]
    kpv: NonNegative
    kiv: Positive
    kpc: NonNegative
    kic: Positive


class InverterKeys(CommonKeys):
    coupling: Impedance | None = None
    power_filter_rad_s: Positive | None = None
    droop: Droop | None = None
    droop_range: DroopRange | None = None
    inner_loops: InnerLoopKeys | None = None


@dataclass(frozen=True)
class InnerLoops:
    """The LC filter and the PI loops, in per unit. Reactance and susceptance are at nominal frequency."""

    xf: float
    rf: float
    bf: float
    feedforward: float
    kpv: float
    kiv: float
    kpc: float
    kic: float


def _inner_loops(given: InnerLoopKeys, base: Base) -> InnerLoops:
    lc_filter = base.reactance(given.lf_mh), given.rf_ohm / base.ohm, base.susceptance(given.cf_uf)
    gains = given.kpv * base.ohm, given.kiv * base.ohm, given.kpc / base.ohm, given.kic / base.ohm
    return InnerLoops(*lc_filter, given.feedforward, *gains)


@dataclass(frozen=True)
class FormingInverter(FormingModel):
    """A model extends this with its `outer_loop`, and with fields for whatever `parameters` gives."""

    control = "grid-forming"
    filters_p: ClassVar[bool] = True  # if not, the power filter is on q alone

    power_filter_rad_s: float | None
    inner: InnerLoops | None

    @abstractmethod
    def outer_loop(self, context: Context, power: Phasor) -> tuple[Expr, Expr]:
        """The frequency and terminal voltage to make, from the measured `power`. It drives the states it declares."""

    @classmethod
    def parameters(cls, keys: Any, base: Base) -> dict[str, float]:
        """The model's further fields, in per unit."""
        return {}

    @classmethod
    def conflicts(cls, keys: InverterKeys) -> Iterator[str]:
        for key in Droop.model_fields if keys.droop and keys.droop_range else ():
            gain, allowed = getattr(keys.droop, key), getattr(keys.droop_range, key)
            if allowed and gain is None:
                yield f"droop_range.{key} needs droop.{key}: give both in the same unit"
            elif allowed and not allowed[0] <= gain <= allowed[1]:
                yield f"droop.{key} ({gain:g}) is outside droop_range.{key} {allowed}"

    @classmethod
    def from_keys(cls, keys: InverterKeys, base: Base) -> Converted:
        assert keys.coupling
        gains: dict[str, Any] = {}
        for symbol, choices in zip("mn", GAIN_KEYS, strict=True):
            for key in choices:
                if (gain := getattr(keys.droop, key)) is not None:
                    gains[symbol] = base.gain(key, gain)
                if allowed := getattr(keys.droop_range, key, None):
                    gains[f"{symbol}_range"] = tuple(base.gain(key, end) for end in allowed)
        inner = _inner_loops(keys.inner_loops, base) if keys.inner_loops else None
        model = cls(keys.power_filter_rad_s, inner, **cls.parameters(keys, base))
        return Converted(model, base.impedance(keys.coupling), **gains)

    def equations(self, context: Context) -> VoltageSource:
        return _Chain(context, self)


class _Chain(VoltageSource):
    """Joins the parts. A delay belongs beside the power filter, and a current limiter between the two inner loops."""

    def __init__(self, context: Context, model: FormingInverter) -> None:
        self._meter, inner = _PowerFilter(context, model), model.inner if context.full else None
        self.w, vm = model.outer_loop(context, self._meter.power)
        self.angle = context.angle(context.rest.voltage.angle())
        self._turn, self._wanted = Phasor.polar(1, self.angle), Phasor(vm, 0)
        self._loops = inner and _CascadedLoops(context, inner, _LcFilter(context, inner))
        self.voltage = (self._loops.lc.v_o if self._loops else self._wanted) * self._turn

    def drive(self, current: Phasor, bus_voltage: Phasor, drift: Expr) -> None:
        self._meter.drive(self.voltage * current.conj())
        if loops := self._loops:
            i_o = current * self._turn.conj()
            loops.lc.drive(loops.bridge_voltage(loops.current_reference(self._wanted, i_o)), i_o, self.w)


class _PowerFilter:
    """A first-order filter on p and on q. One with no cut-off has no state, and passes its input at once."""

    def __init__(self, context: Context, model: FormingInverter) -> None:
        self._context, rest = context, context.rest.power
        self._cut_offs = model.power_filter_rad_s if model.filters_p else None, model.power_filter_rad_s
        self.power = Phasor(*map(self._output, "pq", (rest.re, rest.im), self._cut_offs))

    def _output(self, name: str, at_rest: Expr, cut_off: float | None) -> Expr:
        context = self._context
        return context.state(name, at_rest) if cut_off else context.states.declare(name, at_rest, None, algebraic=True)

    def drive(self, power: Phasor) -> None:
        error, (of_p, of_q) = power - self.power, self._cut_offs
        self._context.states.evolve(self.power, Phasor(error.re * (of_p or 1), error.im * (of_q or 1)))


class _LcFilter:
    """The inductor's current i_l and the capacitor's voltage v_o, in the inverter's own frame. i_o is the output."""

    def __init__(self, context: Context, data: InnerLoops) -> None:
        self._context, self._data, rest = context, data, context.rest
        v_o = Phasor(rest.vm, 0)
        i_o = rest.current * v_o / rest.voltage
        i_l = i_o + v_o.times_j() * (rest.w * data.bf)
        self.v_o, self.i_l = context.own_phasor("v_o", v_o), context.own_phasor("i_l", i_l)
        self.at_rest = v_o, i_o, i_l

    def drive(self, v_bridge: Phasor, i_o: Phasor, w: Expr) -> None:
        data, evolve, w_nominal = self._data, self._context.states.evolve, self._context.w_nominal
        evolve(self.i_l, (v_bridge - self.v_o - self.i_l * Phasor(data.rf, w * data.xf)) * (w_nominal / data.xf))
        evolve(self.v_o, (self.i_l - i_o - self.v_o.times_j() * (w * data.bf)) * (w_nominal / data.bf))


class _CascadedLoops:
    """The PI loops on the filter's voltage and on its current. Each step gives its own integral the derivative."""

    def __init__(self, context: Context, data: InnerLoops, lc: _LcFilter) -> None:
        self._evolve, self._data, self.lc = context.states.evolve, data, lc
        v_o, i_o, i_l = lc.at_rest
        voltage_integral = i_l - i_o * data.feedforward - v_o.times_j() * data.bf
        current_integral = v_o + i_l * Phasor(data.rf, (context.rest.w - 1) * data.xf)
        self._voltage_integral = context.own_phasor("voltage_integral", voltage_integral)
        self._current_integral = context.own_phasor("current_integral", current_integral)

    def current_reference(self, wanted: Phasor, i_o: Phasor) -> Phasor:
        data, error = self._data, wanted - self.lc.v_o
        self._evolve(self._voltage_integral, error * data.kiv)
        return i_o * data.feedforward + self.lc.v_o.times_j() * data.bf + error * data.kpv + self._voltage_integral

    def bridge_voltage(self, wanted: Phasor) -> Phasor:
        data, error = self._data, wanted - self.lc.i_l
        self._evolve(self._current_integral, error * data.kic)
        return self.lc.i_l.times_j() * data.xf + error * data.kpc + self._current_integral
