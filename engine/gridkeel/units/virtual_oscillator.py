"""Dispatchable virtual oscillator control (dVOC), after Colombino, Gross and Doerfler, tuned for inductive lines.

    v' = j w0 v + j eta ((p_set - j q_set) / v_set² v - i) + eta alpha (1 - |v|² / v_set²) v

The two droop gains set eta = w0 m and alpha = v_set² / (2 n), which makes them the slopes at no load and nominal
voltage. In polar form, the equation is

    w = 1 + m (p_set / v_set² - p / vm²)
    vm' = w0 (m / n) vm (r(q_set, v_set) - r(q, vm)),   with r(q, vm) = vm² / 2 + n q / vm²

An alpha that did not follow v_set would be a third reference, which no operating point reveals: see `FormingModel`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.units.equations import Context
from gridkeel.units.interface import SwingConstants
from gridkeel.units.inverter import FormingInverter, InverterKeys


@dataclass(frozen=True)
class VirtualOscillator(FormingInverter):
    name = "dvoc"
    label = "a virtual oscillator"
    keys = InverterKeys
    required = ("coupling", "droop")
    voltage_exponent = 2
    classical = False  # its voltage falls within cycles of a fault, and its droop steepens with that

    @classmethod
    def conflicts(cls, keys: InverterKeys) -> Iterator[str]:
        yield from super().conflicts(keys)
        for key in "v_per_kvar", "q_pu":
            if getattr(keys.droop, key, None) == 0:
                yield f"droop.{key} must be above 0 on {cls.label}, whose voltage gain is one over it"
            elif 0 in (getattr(keys.droop_range, key, None) or ()):
                yield f"droop_range.{key} must start above 0 on {cls.label}, whose voltage gain is one over it"

    @property
    def swing(self) -> SwingConstants:
        return SwingConstants(droop_lag_s=1 / self.power_filter_rad_s if self.power_filter_rad_s else 0.0)

    def voltage_reference(self, p: Expr, q: Expr, vm: Expr, n: Expr) -> Expr:
        return vm**2 / 2 + n * q / vm**2

    def voltage_droop(self, q: Expr, vm: Expr, n: Expr) -> Expr:
        return n * vm / (vm**4 - 2 * n * q)

    def outer_loop(self, context: Context, power: Phasor) -> tuple[Expr, Expr]:
        command, vm = context.command, context.state("amplitude", context.rest.vm)
        wanted = self.voltage_reference(command.p, command.q, command.v, command.n)
        error = wanted - self.voltage_reference(power.re, power.im, vm, command.n)
        context.states.evolve(vm, context.w_nominal * command.m / command.n * vm * error)
        return 1 + command.m * (self.power_reference(command.p, command.v) - self.power_reference(power.re, vm)), vm
